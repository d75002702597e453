"""scanpy's `tl`, with the latent logarithm in PCA, the marker test, ingest and clusters."""

from typing import TYPE_CHECKING

import scanpy

from .._drop_in.modules import forward

if TYPE_CHECKING:
    from scanpy.tools import *  # noqa: F403

from .._drop_in.clusters import leiden
from .._drop_in.detection import filter_rank_genes_groups
from .._drop_in.ingest import ingest
from .._drop_in.pca import pca
from .._drop_in.rank_genes_groups import rank_genes_groups
from ..tl import gene_correlation

__all__ = [
    "filter_rank_genes_groups",
    "gene_correlation",
    "ingest",
    "leiden",
    "pca",
    "rank_genes_groups",
]
if hasattr(scanpy.tl, "louvain"):
    from .._drop_in.clusters import louvain

    __all__ += ["louvain"]
__getattr__, __dir__ = forward(scanpy.tl, __all__)
