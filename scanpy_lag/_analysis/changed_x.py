"""Tell from a sample of cells what has been done to X, which our steps do not read."""

import numpy as np
from anndata import AnnData

from .._checks.messages import warn
from .._matrix.block_matrix import BlockMatrix, shared_rows
from .._matrix.open import open_matrix
from .._model.types import Floats, Ints
from .find_counts import FoundCounts

_SAMPLE_ENTRIES = 2**20
_MIN_ROWS = 100


def sample_pair(matrix: BlockMatrix, counts: BlockMatrix) -> tuple[Ints, Floats, Floats]:
    """Give some rows, and their dense values in both matrices."""
    rows = shared_rows(max(_MIN_ROWS, _SAMPLE_ENTRIES // counts.shape[1]), matrix, counts)
    return rows, matrix.take(rows).toarray(), counts.take(rows).toarray()


def warn_if_corrected(adata: AnnData, found: FoundCounts, genes: Ints) -> None:
    """Normalising, logging and scaling leave a gene's zeros tied. Corrections do not."""
    source, model = found.source, found.model
    if adata.X is None or (source.layer is None and not source.is_raw):
        return
    if model.options.shown.remove_covariates:
        return
    matrix = open_matrix(adata.X, "adata.X", n_jobs=model.checked.counts.n_jobs)
    _, values, counts = sample_pair(matrix.select(genes), model.checked.counts.select(genes))
    zero = counts == 0
    high, low = np.where(zero, values, -np.inf).max(0), np.where(zero, values, np.inf).min(0)
    if not (high - low > 1e-5).any():
        return
    start = f'layer="{source.layer}"' if source.layer else "..."
    warn(
        "adata.X has been corrected or imputed, and this PCA ignores that: it reads the counts in "
        f"{source.name}. To remove a batch or another covariate, first run sl.pp.latent_log(adata, "
        f"{start}, covariates=[...], remove_covariates=True). For the PCA of X, use sc.pp.pca."
    )
