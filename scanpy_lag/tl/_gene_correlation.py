from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._fit.reuse import find_model
from .._input.covariates import as_names
from .._input.genes import find_genes
from .._input.source import require_anndata
from .._matrix.memory import require_memory
from .._messages import RefusalError
from .._model.genes.correlation import latent_correlation
from .._store.stored import read_stored

_TABLES = 16  # genes × genes, held at once


def gene_correlation(
    adata: AnnData,
    genes: Sequence[str],
    *,
    return_se: bool = False,
    gene_symbols: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    lag_key: str = "lag",
    n_jobs: int | None = None,
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
    """Estimate the correlations of genes' latent log rates across cells.

    They come from the counts, free of sampling noise and depth. Correlations of any layer are not:
    noise weakens them, and smoothing invents them. Covariates are not adjusted for. See
    :doc:`/values`.

    Parameters
    ----------
    adata
        With counts, raw or log-normalised: see :doc:`/input`. It is not changed.
    genes
        Their names.
    return_se
        Also return the standard errors, which allow for the bias at low counts.
    gene_symbols
        A column of `var` to look `genes` up in, instead of `var_names`.
    layer
        Work on the counts behind this layer, and not those behind `X`.
    use_raw
        Take the genes from `.raw`.
    lag_key
        The `key_added` of :func:`~scanpy_lag.pp.latent_log`, whose depths are used if it has run.
    n_jobs
        Threads. The default is ``sl.settings.n_jobs``.

    Returns
    -------
    Genes × genes; with `return_se`, that and the standard errors. A gene that is too rare, or too
    even, to show a variance of its own has NaN throughout.

    Examples
    --------
    >>> import scanpy_lag as sl
    >>> adata = sl.datasets.pbmc700()
    >>> sl.pp.latent_log(adata, depth_key="n_counts")
    >>> r, se = sl.tl.gene_correlation(adata, ["CD79A", "MS4A1", "CD3D"], return_se=True)
    >>> bool(r.loc["CD79A", "MS4A1"] > 0.8 > 0 > r.loc["CD79A", "CD3D"])
    True
    """
    names = list(dict.fromkeys(as_names(genes)))
    require_anndata(adata)
    counts = find_model(read_stored(adata, lag_key), layer, use_raw=use_raw, n_jobs=n_jobs).counts
    if not names or np.count_nonzero(counts.depth) < 2:
        msg = "There is nothing to correlate. Name some genes, in two or more cells with counts."
        raise RefusalError(msg)
    positions = find_genes(adata.raw if use_raw else adata, names, gene_symbols)
    require_memory(
        8 * _TABLES * len(names) ** 2, f"Correlating {len(names):,} genes", "Name fewer."
    )
    counts = counts.select(positions)
    depths = counts.depth_by_kind
    seen = depths.all(axis=1)
    tables = latent_correlation(counts.matrix.to_csr()[seen], depths[seen])
    correlation, se = (pd.DataFrame(table, names, names) for table in tables)
    return (correlation, se) if return_se else correlation
