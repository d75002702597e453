"""Preprocessing: the transform, variable genes and PCA. It may import `_prior` and all below."""

from ._highly_variable_genes import highly_variable_genes
from ._latent_log import latent_log
from ._log1p import log1p
from ._pca import pca

__all__ = ["highly_variable_genes", "latent_log", "log1p", "pca"]
