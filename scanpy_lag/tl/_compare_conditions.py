from collections.abc import Sequence

import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._fit.reuse import find_model
from .._input.covariates import as_names
from .._input.genes import read_mask
from .._input.source import require_anndata
from .._steps.markers.conditions import read_study_labels, table_of_study
from .._steps.markers.rank import warn_of_untested_genes
from .._store.stored import read_stored


def compare_conditions(
    adata: AnnData,
    condition_key: str,
    *,
    reference: str,
    sample_key: str | None = None,
    groupby: str | None = None,
    covariates: str | Sequence[str] | None = None,
    mask_var: ArrayLike | str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    lag_key: str = "lag",
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Test each condition against a reference in each cell type, with samples as the replicates.

    This is the test that :func:`rank_genes_groups` runs with `sample_key`: see :doc:`/samples`. A
    cell type with too few samples is skipped with a warning. `adata` is not changed.

    Parameters
    ----------
    adata
        With counts, raw or log-normalised: see :doc:`/input`. It may be backed, or use Dask.
    condition_key
        The column of `obs` with the conditions. Cells without one are left out.
    reference
        The condition to compare each of the others with. Unless a condition has that name,
        ``"rest"`` compares each with all the others together.
    sample_key
        The column of `obs` that names each cell's donor, or other unit of replication. A sample
        with cells in both conditions is compared with itself. It may be omitted if each row is a
        sample of its own, and fewer than 30 are compared.
    groupby
        The column of `obs` with the cell types. Cells without one are left out. Omit it for bulk
        data, or to test all cells together.
    covariates
        Columns of `obs` to adjust for. Each describes a sample, as age does, or one of its
        libraries, as the run does. Numbers are fitted as slopes.
        Integers with a few values are refused: make them categories or floats.
    mask_var
        The genes to report: a boolean array, or a column of `var`.
    layer
        Work on the counts behind this layer, and not those behind `X`.
    use_raw
        Test the genes of `.raw`. By default those of `adata` are tested, with a warning if `.raw`
        has more.
    lag_key
        The `key_added` of :func:`~scanpy_lag.pp.latent_log`.
    n_jobs
        Threads. The default is ``sl.settings.n_jobs``.

    Returns
    -------
    A row for each cell type, condition and gene, by falling score within each comparison. A gene
    is left out of a comparison if it has under 15 counts in the two conditions together.

    ``group``, ``condition``, ``names``
        The cell type (``"all"`` without `groupby`), the tested condition, and the gene.
    ``scores``
        The signed normal score of the p-value.
    ``logfoldchanges``, ``logfoldchanges_se``
        The log2 fold change and its standard error. A 95% interval is 1.96 errors to each side.
    ``pvals``, ``pvals_adj``
        Two-sided, and adjusted by Benjamini and Hochberg's method within each comparison.
    ``mean_cpm``
        The gene's counts per million in the compared cells together.
    ``n_samples``, ``n_cells``
        How many samples and cells took part. A donor that is in both conditions counts once.
    ``discounted``
        The sample, if any, whose count of this gene was left out for being far above all others.
        Several are joined by commas, and most genes have ``""``.

    Examples
    --------
    >>> import numpy as np
    >>> import scanpy_lag as sl
    >>> adata = sl.datasets.pbmc700()
    >>> adata = adata[adata.obs["bulk_labels"].isin(["Dendritic", "CD19+ B"])].copy()
    >>> del adata.obs["n_counts"]
    >>> adata.obs["donor"] = np.resize(["A", "B", "C"], adata.n_obs)
    >>> adata.obs["condition"] = np.resize(["ctrl", "stim"], adata.n_obs)
    >>> table = sl.tl.compare_conditions(
    ...     adata, "condition", reference="ctrl", sample_key="donor", groupby="bulk_labels"
    ... )
    >>> sorted(table["group"].unique())
    ['CD19+ B', 'Dendritic']
    """
    require_anndata(adata)
    labels = read_study_labels(
        adata,
        condition_key,
        str(reference),
        groupby=groupby,
        sample_key=sample_key,
        covariates=as_names(covariates),
    )
    stored = read_stored(adata, lag_key)
    model = find_model(stored, layer, use_raw=bool(use_raw), n_jobs=n_jobs)
    if use_raw is None and layer is None and mask_var is None:
        warn_of_untested_genes(stored)
    _, genes = read_mask(adata, mask_var, of_raw=model.counts.source.is_raw)
    return table_of_study(model.counts, stored, labels, genes)
