from typing import Any, get_args

import pandas as pd
from anndata import AnnData

from .._analysis.counts.find_counts import find_counts
from .._analysis.variable_genes import N_TOP_GENES, Ranking, select_variable_genes
from .._checks.messages import require_choice
from .._checks.options import positive_integer
from .._checks.scanpy_arguments import Rule, check_scanpy_arguments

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
    rank_by: Ranking = "variance",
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
    rank_by
        ``"variance"``, or ``"shared"`` for only the part of it that 30 principal components of all
        genes explain, on at most 10,000 cells. That gives a better PCA: see :doc:`/benchmarks`.
    **scanpy_arguments
        `flavor="lag"`, `span`, `n_bins` and `check_values` change nothing.

    Returns
    -------
    None, or a DataFrame if not `inplace`. The columns of `var` have scanpy's names:

    ``highly_variable``, ``highly_variable_rank``
        The selection, and its order from 0; NaN for other genes.
    ``means``, ``dispersions``, ``dispersions_norm``
        log1p of the mean count, σ², and the variance by which genes are ranked.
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
    n_top_genes = positive_integer(
        N_TOP_GENES if n_top_genes is None else n_top_genes, "n_top_genes"
    )
    require_choice(rank_by, get_args(Ranking), "rank_by")
    found = find_counts(adata, lag_key, layer=layer, n_jobs=n_jobs)
    return select_variable_genes(
        adata,
        found,
        n_top_genes,
        batch_key=batch_key,
        subset=subset,
        inplace=inplace,
        rank_by=rank_by,
    )
