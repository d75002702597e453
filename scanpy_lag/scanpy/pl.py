"""scanpy's `pl`, with dot plots that know our values, and this package's own plots added."""

from typing import TYPE_CHECKING

import scanpy

from .._drop_in import dotplots
from .._drop_in.modules import forward

if TYPE_CHECKING:
    from scanpy.plotting import *  # noqa: F403

from ..pl import depth_dependence, gene, prior, volcano
from ..pl._dotplot import USUAL_PLOTS

__all__ = ["depth_dependence", "dotplot", "gene", "prior", "rank_genes_groups_dotplot", "volcano"]  # noqa: F405
_from_scanpy, __dir__ = forward(scanpy.pl, __all__)


def __getattr__(name: str) -> object:
    # Our dot plots stand in only while scanpy's preset offers the plots that they wrap.
    original = _from_scanpy(name)
    is_wrapped = name in ("dotplot", "rank_genes_groups_dotplot")
    if is_wrapped and original is getattr(USUAL_PLOTS, name):
        return getattr(dotplots, name)
    return original
