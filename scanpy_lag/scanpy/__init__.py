"""scanpy, with the steps that read log1p values replaced by those of the latent logarithm.

    import scanpy_lag.scanpy as sc

Every other name is scanpy's own object, and scanpy itself is not changed. See :doc:`/drop-in`.
This folder may import all but `_cli`.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

import scanpy

from .._drop_in.modules import ScanpySubmodules, forward

if TYPE_CHECKING:
    from scanpy import *  # noqa: F403

from .._arrays import fit_prior, lag, nlag
from .._prior import Prior
from . import pl, pp, tl  # type: ignore[no-redef]

plotting, preprocessing, tools = pl, pp, tl

__all__ = ["Prior", "fit_prior", "lag", "nlag", "pl", "pp", "tl"]
_from_scanpy, __dir__ = forward(scanpy, __all__)
sys.meta_path.insert(0, ScanpySubmodules())


def __getattr__(name: str) -> object:
    if name == "external":  # on demand, as in scanpy
        return import_module(".external", __name__)
    return _from_scanpy(name)
