import numpy as np
import pandas as pd
from anndata import AnnData

from .._analysis.find_counts import find_counts
from .._checks.options import positive_integer
from .._input.columns.covariates import encode, learn_covariate
from .._model.genes.variation import latent_variation
from .._model.types import Floats, Ints
from .._store.commit import Changes, commit

# Columns of an earlier call, ours or scanpy's, that would contradict the new ones.
_STALE = ("highly_variable_nbatches", "highly_variable_intersection", "variances", "variances_norm")


def highly_variable_genes(
    adata: AnnData,
    n_top_genes: int = 2000,
    *,
    batch_key: str | None = None,
    subset: bool = False,
    inplace: bool = True,
    lag_key: str = "lag",
    n_jobs: int | None = None,
) -> pd.DataFrame | None:
    """Select the genes whose latent logs vary most.

    Latent logs shrink sampling noise away, so their variance needs no correction for the mean. It
    is computed from the counts, with the prior refitted to the cells that `adata` has now. The
    effect of covariates that :func:`latent_log` removed does not count as variation.

    Parameters
    ----------
    adata
        After :func:`latent_log` or :func:`log1p`.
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
    n_top_genes = positive_integer(n_top_genes, "n_top_genes")
    result, counts = find_counts(adata, lag_key, n_jobs)
    covariates = result.prior.covariates if result.view.remove_covariates else ()
    if batch_key is not None:
        batches = learn_covariate(adata, batch_key, "batch_key", as_labels=True)
        covariates = (*(each for each in covariates if each.name != batch_key), batches)
    design, pattern = encode(adata, covariates)
    # The batch is the design's last slot, where each level has a column of its own.
    batch = design.columns[:, -1 if batch_key is not None else 0]
    mean, sigma2, variance = latent_variation(
        counts,
        result.offset,
        design,
        pattern,
        np.unique(batch, return_inverse=True)[1],
        result.hyperprior,
    )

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
    commit(adata, changes, genes=selected if subset else None)
    return None


def _rank(variance: Floats, n_top_genes: int) -> tuple[Floats, Ints]:
    """Combine the batches' rankings; also count the batches that select each gene."""
    within = np.argsort(np.argsort(-variance, axis=1, kind="stable"), axis=1)
    n_batches = ((within < n_top_genes) & (variance > 0)).sum(axis=0)
    order = np.lexsort((-variance.mean(axis=0), np.median(within, axis=0), -n_batches))
    return np.argsort(order).astype(float), n_batches
