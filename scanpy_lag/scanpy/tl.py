"""scanpy's `tl`, with the latent logarithm in PCA, markers, ingest, clusters and pseudotime."""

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
from .._drop_in.scores import score_genes, score_genes_cell_cycle
from .._drop_in.trajectories import diffmap, dpt, paga
from ..tl import compare_conditions, gene_correlation

__all__ = [
    "compare_conditions",
    "diffmap",
    "dpt",
    "filter_rank_genes_groups",
    "gene_correlation",
    "ingest",
    "leiden",
    "paga",
    "pca",
    "rank_genes_groups",
    "score_genes",
    "score_genes_cell_cycle",
]
if hasattr(scanpy.tl, "louvain"):
    from .._drop_in.clusters import louvain

    __all__ += ["louvain"]
__getattr__, __dir__ = forward(scanpy.tl, __all__)
