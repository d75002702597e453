from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._analysis.find_counts import find_counts
from .._checks.options import positive_integer
from .._checks.scanpy_arguments import Rule, check_scanpy_arguments
from .._input.columns.covariates import encode, learn_covariate
from .._model.genes.variation import latent_variation
from .._model.observations import Observations
from .._model.types import Floats, Ints
from .._store.commit import Changes, commit, merged

# Columns of an earlier call, ours or scanpy's, that would contradict the new ones.
_STALE = ("highly_variable_nbatches", "highly_variable_intersection", "variances", "variances_norm")
_IGNORED = ("span", "n_bins", "check_values", "filter_unexpressed_genes")
_NO_CUT_OFFS = Rule((None,), "It ranks genes, and takes as many as n_top_genes.")
_RULES = {
    "flavor": Rule((None, "lag"), "It ranks genes by the variance of their latent logs."),
    **dict.fromkeys(("min_mean", "max_mean", "min_disp", "max_disp"), _NO_CUT_OFFS),
}


def highly_variable_genes(
    adata: AnnData,
    n_top_genes: int | None = 2000,
    *,
    batch_key: str | None = None,
    subset: bool = False,
    inplace: bool = True,
    lag_key: str = "lag",
    n_jobs: int | None = None,
    layer: str | None = None,
    **scanpy_arguments: Any,  # noqa: ANN401
) -> pd.DataFrame | None:
    """Select the genes whose latent logs vary most.

    Latent logs shrink sampling noise away, so their variance needs no correction for the mean. It
    is computed from the counts, with the prior refitted to the cells that `adata` has now. The
    effect of covariates that :func:`latent_log` removed does not count as variation.

    Parameters
    ----------
    adata
        With counts, raw or log-normalised: see :doc:`/input`. A prior is fitted if it has none.
    n_top_genes
        How many genes to select.
    batch_key
        A column of `obs`. Genes are then ranked within each batch, and ordered by the number of
        batches that select them, then by their median rank, as in scanpy.
    subset
        Keep only the selected genes.
    inplace
        Write to `adata`. Otherwise return the columns.
    lag_key
        The `key_added` of :func:`latent_log`.
    n_jobs
        Threads. The default is ``sl.settings.n_jobs``.
    layer
        The layer with the counts, if they are not in `X`, ``layers["counts"]`` or `.raw`.
    **scanpy_arguments
        `flavor="lag"`, `span`, `n_bins` and `check_values` change nothing.

    Returns
    -------
    None, or a DataFrame if not `inplace`. The columns of `var` have scanpy's names:

    ``highly_variable``, ``highly_variable_rank``
        The selection, and its order from 0; NaN for other genes.
    ``means``, ``dispersions``, ``dispersions_norm``
        log1p of the mean count, σ², and the variance of the latent logs.
    ``highly_variable_nbatches``, ``highly_variable_intersection``
        With `batch_key`: how many batches select the gene, and whether all do.

    Examples
    --------
    >>> import scanpy_lag as sl
    >>> adata = sl.datasets.pbmc700()
    >>> sl.pp.latent_log(adata, depth_key="n_counts")
    >>> sl.pp.highly_variable_genes(adata, n_top_genes=50)
    >>> adata.var.loc[["LYZ", "NKG7"], "highly_variable"].tolist()
    [True, True]
    """
    check_scanpy_arguments("pp.highly_variable_genes", scanpy_arguments, _IGNORED, _RULES)
    n_top_genes = positive_integer(2000 if n_top_genes is None else n_top_genes, "n_top_genes")
    found = find_counts(adata, lag_key, layer=layer, n_jobs=n_jobs)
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
