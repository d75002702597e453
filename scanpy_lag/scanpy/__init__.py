"""scanpy, with the steps that read log1p values replaced by those of the latent logarithm.

    import scanpy_lag.scanpy as sc

Every other name is scanpy's own object, and scanpy itself is not changed. See :doc:`/drop-in`.
This folder may import all but `_cli`.
"""

import sys
from types import ModuleType
from typing import TYPE_CHECKING

import scanpy

from .._drop_in.forward import forward

if TYPE_CHECKING:
    from scanpy import *  # noqa: F403

from .. import Prior, fit_prior, lag, nlag
from . import pl, pp, tl  # type: ignore[no-redef]

plotting, preprocessing, tools = pl, pp, tl

__all__ = ["Prior", "fit_prior", "lag", "nlag", "pl", "pp", "tl"]
__getattr__, __dir__ = forward(scanpy, __all__)

# So that `import scanpy_lag.scanpy.external as sce` and the like work too.
sys.modules.update(
    {
        f"{__name__}.{name}": globals().get(name, module)
        for name, module in vars(scanpy).items()
        if isinstance(module, ModuleType) and module.__name__.startswith("scanpy.")
        if not name.startswith("_")
    }
)
