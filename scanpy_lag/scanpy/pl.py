"""scanpy's `pl`, with dot plots that know our values, and this package's own plots added."""

from typing import TYPE_CHECKING

import scanpy

from .._drop_in.forward import forward

if TYPE_CHECKING:
    from scanpy.plotting import *  # noqa: F403

from .._drop_in.dotplots import dotplot, rank_genes_groups_dotplot
from ..pl import depth_dependence, gene, prior

__all__ = ["depth_dependence", "dotplot", "gene", "prior", "rank_genes_groups_dotplot"]
__getattr__, __dir__ = forward(scanpy.pl, __all__)
