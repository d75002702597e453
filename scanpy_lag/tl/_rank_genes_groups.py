from collections.abc import Iterable, Sequence
from typing import Any, Literal

from anndata import AnnData
from numpy.typing import ArrayLike

from .._fit.reuse import find_model
from .._input import newer_names
from .._input.source import require_anndata
from .._steps.markers.rank import check_other_arguments, rank_groups, warn_of_untested_genes
from .._steps.markers.record import Correction
from .._store.stored import read_stored


def rank_genes_groups(
    adata: AnnData,
    groupby: str,
    *,
    groups: Literal["all"] | Iterable[str] = "all",
    reference: str = "rest",
    n_genes: int | None = None,
    pts: bool = False,
    key_added: str | None = None,
    mask_var: ArrayLike | str | None = None,
    lag_key: str = "lag",
    n_jobs: int | None = None,
    copy: bool = False,
    layer: str | None = None,
    use_raw: bool | None = None,
    corr_method: Correction = "benjamini-hochberg",
    rankby_abs: bool = False,
    sample_key: str | None = None,
    covariates: str | Sequence[str] | None = None,
    **scanpy_arguments: Any,  # noqa: ANN401
) -> AnnData | None:
    """Rank genes by a test on cells or on samples, which accounts for depth.

    For markers of clusters, the units are cells, as in scanpy: see :doc:`/model`. To compare
    conditions, pass `sample_key`, and the units are samples: see :doc:`/samples`. Where fewer than
    30 rows are compared, each is taken to be a sample. Both tests work from the counts.
    :func:`compare_conditions` runs the test on samples for all cell types at once.

    Parameters
    ----------
    adata
        With counts, raw or log-normalised: see :doc:`/input`.
    groupby
        The column of `obs` with the groups. Cells without a label are left out.
    groups
        The groups to test.
    reference
        The group to compare with, or ``"rest"`` for all other labelled cells.
    n_genes
        How many genes to keep for each group. The default is all.
    pts
        Also store the share of cells with a count of each gene.
    key_added
        The key in `uns`. The default is ``"rank_genes_groups"``.
    mask_var
        The genes to test: a boolean array, or a column of `var`.
    lag_key
        The `key_added` of :func:`~scanpy_lag.pp.latent_log`.
    n_jobs
        Threads. The default is ``sl.settings.n_jobs``.
    copy
        Return a changed copy, and leave `adata` alone.
    layer
        Work on the counts behind this layer, and not those behind `X`.
    use_raw
        Test the genes of `.raw`. By default those of `adata` are tested, with a warning if `.raw`
        has more.
    corr_method
        ``"benjamini-hochberg"`` or ``"bonferroni"``.
    rankby_abs
        Rank by the size of the score, whatever its sign.
    sample_key
        The column of `obs` that names each cell's donor, or other unit of replication. A sample
        with cells on both sides is compared with itself. For bulk data, name a column that
        differs in every row, or the donors of paired rows.
    covariates
        Columns of `obs` to adjust for, in the test on samples. Each describes a sample, as age
        does, or one of its libraries, as the run does. Numbers are fitted as slopes.
        Integers with a few values are refused: make them categories or floats.
    **scanpy_arguments
        scanpy 1.13's `use` and `mask` are obeyed. `method="lag"` and `tie_correct` change nothing.

    Returns
    -------
    None, or the copy, with scanpy's fields in ``uns["rank_genes_groups"]``:

    ``names``, ``scores``
        Genes by falling normal score.
    ``logfoldchanges``
        log2 of the ratio of counts per unit depth; for samples, the model's coefficient.
    ``pvals``, ``pvals_adj``
        Two-sided, and adjusted by `corr_method`.
    ``pts``, ``pts_rest``
        With `pts`: detection fractions.
    ``params``
        ``method`` is ``"lag"`` for cells and ``"lag_samples"`` for samples. ``designs`` then says
        of each group whether its test was ``"paired"``, ``"unpaired"`` or ``"mixed"``, and
        ``composition`` says :doc:`what the fold changes are relative to </samples>`.
        ``discounted`` has the columns ``group``, ``sample`` and ``n_genes``: in how many genes a
        sample's count was left out for being far above all others.

    Examples
    --------
    >>> import scanpy as sc
    >>> import scanpy_lag as sl
    >>> adata = sl.datasets.pbmc700()
    >>> sl.pp.latent_log(adata, depth_key="n_counts")
    >>> sl.tl.rank_genes_groups(adata, "bulk_labels")
    >>> "CD79A" in sc.get.rank_genes_groups_df(adata, "CD19+ B")["names"][:5].tolist()
    True
    """
    given = newer_names.take_newer(
        scanpy_arguments,
        {"layer": layer, "use_raw": use_raw, "mask_var": mask_var},
        use=newer_names.layer_not_raw,
        mask=newer_names.gene_mask,
    )
    layer, use_raw, mask_var = given["layer"], given["use_raw"], given["mask_var"]
    check_other_arguments(scanpy_arguments)
    require_anndata(adata)
    stored = read_stored(adata, lag_key)
    model = find_model(stored, layer, use_raw=bool(use_raw), n_jobs=n_jobs)
    if use_raw is None and layer is None and mask_var is None:
        warn_of_untested_genes(stored)
    return rank_groups(
        adata,
        stored,
        model,
        groupby,
        layer_for_plots=lag_key if lag_key in adata.layers and not use_raw else None,
        groups=groups,
        reference=reference,
        n_genes=n_genes,
        pts=pts,
        key_added=key_added,
        mask_var=mask_var,
        copy=copy,
        corr_method=corr_method,
        rankby_abs=rankby_abs,
        sample_key=sample_key,
        covariates=covariates,
    )
