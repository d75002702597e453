"""scanpy's `pp`, with the latent logarithm in log1p, variable genes and PCA."""

from typing import TYPE_CHECKING

import scanpy

from .._drop_in.modules import forward

if TYPE_CHECKING:
    from scanpy.preprocessing import *  # noqa: F403

from .._drop_in.detection import calculate_qc_metrics, filter_cells, filter_genes
from .._drop_in.highly_variable_genes import highly_variable_genes
from .._drop_in.neighbors import neighbors
from .._drop_in.pca import pca
from .._drop_in.recipes import recipe_seurat, recipe_weinreb17, recipe_zheng17
from .._drop_in.transforms import combat, log1p, normalize_total, regress_out, scale
from ..pp import latent_log

__all__ = [
    "calculate_qc_metrics",
    "combat",
    "filter_cells",
    "filter_genes",
    "highly_variable_genes",
    "latent_log",
    "log1p",
    "neighbors",
    "normalize_total",
    "pca",
    "recipe_seurat",
    "recipe_weinreb17",
    "recipe_zheng17",
    "regress_out",
    "scale",
]
if hasattr(scanpy.pp, "harmony_integrate"):
    from .._drop_in.harmony import harmony_integrate

    __all__ += ["harmony_integrate"]
__getattr__, __dir__ = forward(scanpy.pp, __all__)
