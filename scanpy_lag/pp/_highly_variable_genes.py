from typing import Any

import pandas as pd
from anndata import AnnData

from .._fit.reuse import find_model
from .._input import newer_names
from .._input.source import require_anndata
from .._steps.variable_genes import Ranking, check_selection, select_variable_genes
from .._store.stored import read_stored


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
        Work on the counts behind this layer, and not those behind `X`.
    rank_by
        ``"variance"``, or ``"shared"`` for only the part of it that 30 principal components
        explain. That is measured on at most 10,000 cells, for the 4,000 or more genes that exceed
        Poisson noise most. Those with a very large σ² are selected too, since they mark rare
        types. It gives a better PCA: see :doc:`/benchmarks`.
    **scanpy_arguments
        `flavor="lag"`, `span`, `n_bins` and `check_values` change nothing. scanpy 1.13's `use`,
        `batch` and `out` are obeyed.

    Returns
    -------
    None, or a DataFrame if not `inplace`. The columns of `var` have scanpy's names:

    ``highly_variable``, ``highly_variable_rank``
        The selection, and its order from 0; NaN for other genes.
    ``means``, ``dispersions``, ``dispersions_norm``
        log1p of the mean count, σ², and the variance by which genes are ranked.
    ``lag_variance``
        That variance again, under the name that it has in ``scanpy_lag.scanpy``.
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
    given = newer_names.take_newer(
        scanpy_arguments,
        {"layer": layer, "batch_key": batch_key, "inplace": inplace},
        use=newer_names.layer,
        batch=newer_names.columns("batch_key", text="accessor"),
        out=newer_names.returned,
    )
    layer, batch_key, inplace = given["layer"], given["batch_key"], given["inplace"]
    n_top_genes = check_selection(n_top_genes, rank_by, scanpy_arguments)
    require_anndata(adata)
    stored = read_stored(adata, lag_key)
    return select_variable_genes(
        adata,
        stored,
        find_model(stored, layer, n_jobs=n_jobs),
        n_top_genes,
        batch_key=batch_key,
        subset=subset,
        inplace=inplace,
        rank_by=rank_by,
    )
