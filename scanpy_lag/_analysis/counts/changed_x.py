"""Notice on a sample of cells that X, which our PCA does not read, has been corrected."""

import numpy as np
from anndata import AnnData

from ..._checks.messages import warn
from ..._matrix.block_matrix import shared_rows
from ..._matrix.open import open_matrix
from ..._model.types import Ints
from .find_counts import FoundCounts

_SAMPLE_ENTRIES = 2**20
_MIN_ROWS = 100


def warn_if_corrected(adata: AnnData, found: FoundCounts, genes: Ints) -> None:
    """Normalising, logging and scaling leave a gene's zeros tied. Corrections do not."""
    source, model = found.source, found.model
    if adata.X is None or (source.layer is None and not source.is_raw):
        return
    if model.options.shown.remove_covariates:
        return
    matrix = open_matrix(adata.X, "adata.X", n_jobs=model.checked.counts.n_jobs)
    kept = model.checked.counts
    rows = shared_rows(max(_MIN_ROWS, _SAMPLE_ENTRIES // genes.size), matrix, kept)
    values, counts = (each.select(genes).take(rows).toarray() for each in (matrix, kept))
    zero = counts == 0
    high, low = np.where(zero, values, -np.inf).max(0), np.where(zero, values, np.inf).min(0)
    if not (high - low > 1e-5).any():
        return
    start = f'adata, layer="{source.layer}"' if source.layer else "adata.raw.to_adata()"
    warn(
        "adata.X has been corrected or imputed, and this PCA ignores that: it reads the counts in "
        f"{source.name}. To remove a batch or another covariate, first run "
        f"sl.pp.latent_log({start}, covariates=[...], remove_covariates=True). For the PCA of X, "
        "use sc.pp.pca."
    )
