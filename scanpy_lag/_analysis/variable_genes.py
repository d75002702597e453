"""Rank a model's genes by how much they vary, and write scanpy's columns."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._input.columns.covariates import encode, learn_covariate
from .._model.genes.variation import latent_variation
from .._model.observations import Observations
from .._model.types import Floats, Ints
from .._store.commit import Changes, commit, merged
from .find_counts import FoundCounts

N_TOP_GENES = 2000
# Columns of an earlier call, ours or scanpy's, that would contradict the new ones.
_STALE = ("highly_variable_nbatches", "highly_variable_intersection", "variances", "variances_norm")


def select_variable_genes(
    adata: AnnData,
    found: FoundCounts,
    n_top_genes: int,
    *,
    batch_key: str | None = None,
    subset: bool = False,
    inplace: bool = True,
) -> pd.DataFrame | None:
    checked, options = found.model.checked, found.model.options
    covariates = options.covariates if options.shown.remove_covariates else ()
    if batch_key is not None:
        batches = learn_covariate(adata, batch_key, "batch_key", as_labels=True)
        covariates = (*(each for each in covariates if each.name != batch_key), batches)
    offset = checked.depth / options.shown.target_sum
    data = Observations(checked.counts, offset, *encode(adata, covariates))
    # The batch is the design's last slot, where each level has a column of its own.
    batch = np.unique(data.design.columns[:, -1 if batch_key else 0], return_inverse=True)[1]
    mean, sigma2, variance = latent_variation(data, batch, options.hyperprior)

    rank, n_batches = _rank(variance, n_top_genes)
    selected = (rank < n_top_genes) & (mean > 0)
    columns = {
        "highly_variable": selected,
        "highly_variable_rank": np.where(selected, rank, np.nan),
        "means": np.log1p(mean),
        "dispersions": sigma2,
        "dispersions_norm": variance.mean(axis=0),
    }
    if batch_key is not None:
        columns["highly_variable_nbatches"] = n_batches
        columns["highly_variable_intersection"] = n_batches == len(variance)
    if not inplace:
        table = pd.DataFrame(columns, index=adata.var_names)
        return table[selected] if subset else table
    changes: Changes = {"var": dict.fromkeys(_STALE) | columns, "uns": {"hvg": {"flavor": "lag"}}}
    commit(adata, merged(found.new_fields(), changes), genes=selected if subset else None)
    return None


def _rank(variance: Floats, n_top_genes: int) -> tuple[Floats, Ints]:
    """Combine the batches' rankings; also count the batches that select each gene."""
    within = np.argsort(np.argsort(-variance, axis=1, kind="stable"), axis=1)
    n_batches = ((within < n_top_genes) & (variance > 0)).sum(axis=0)
    order = np.lexsort((-variance.mean(axis=0), np.median(within, axis=0), -n_batches))
    return np.argsort(order).astype(float), n_batches
