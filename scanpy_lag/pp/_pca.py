from typing import Any

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from .._fit.reuse import find_model
from .._input import newer_names
from .._input.arguments import check_key
from .._input.genes import UNSET, Unset, with_highly_variable
from .._input.source import require_anndata
from .._steps.pca import check_other_arguments, pca_fields
from .._store.commit import commit
from .._store.ownership import require_free
from .._store.pca_record import pca_keys
from .._store.stored import read_stored


def pca(
    adata: AnnData,
    n_comps: int | None = None,
    *,
    mask_var: ArrayLike | str | Unset | None = UNSET,
    correct: bool = True,
    reference: AnnData | None = None,
    key_added: str | None = None,
    random_state: int | np.random.Generator | None = 0,
    lag_key: str = "lag",
    n_jobs: int | None = None,
    copy: bool = False,
    layer: str | None = None,
    batch_key: str | None = None,
    **scanpy_arguments: Any,  # noqa: ANN401
) -> AnnData | None:
    """Compute principal components of the latent logs that do not follow depth.

    Shallow cells shrink toward the mean, so plain PCA of latent logs separates cells by depth.
    This undoes the shrinkage in each cell's scores, and damps components that are mostly noise.
    It works from the counts. It removes what the import's `regress_out` and `combat` removed from
    `X`, and refuses an `X` that was corrected in any other way. See :doc:`/model`.

    Parameters
    ----------
    adata
        With counts, raw or log-normalised: see :doc:`/input`. A prior is fitted if it has none.
    n_comps
        How many components. The default is 50, or one less than the number of cells or genes.
    mask_var
        The genes to use: a boolean array, a column of `var`, or None for all. The default is
        ``var["highly_variable"]`` if it exists.
    correct
        False switches off all corrections, and equals ``sc.pp.pca(adata, layer="lag")``.
    reference
        An AnnData that this function has run on with the same `key_added`. The cells of `adata`
        are then projected into its space, with its genes, prior and corrections.
    key_added
        Store the result under this one key, instead of ``"X_pca"``, ``"PCs"`` and ``"pca"``.
    random_state
        Seeds the solver's starting vectors.
    lag_key
        The `key_added` of :func:`latent_log`.
    n_jobs
        Threads. The default is ``sl.settings.n_jobs``.
    copy
        Return a changed copy, and leave `adata` alone.
    layer
        Work on the counts behind this layer, and not those behind `X`.
    batch_key
        A column of `obs`, whose batches' effects are measured within cell states and removed. With
        `reference`, new batches are measured against it. See :doc:`/batches`.
    **scanpy_arguments
        `use_highly_variable`, `dtype`, `rng`, and scanpy 1.13's `use`, `mask` and `out` are
        obeyed. `svd_solver`, `chunked` and `zero_center=True` change nothing.

    Returns
    -------
    None, or the copy, with scanpy's fields:

    ``obsm["X_pca"]``
        The cells' scores.
    ``varm["PCs"]``
        The loadings; 0 for genes that were not used.
    ``uns["pca"]``
        ``variance`` and ``variance_ratio`` along each axis, before the scores are corrected;
        ``params``; and under ``lag``, what a later projection needs.
    ``varm["pca_batch_effects"]``
        With batches: their effects, named in ``uns["pca"]["params"]["batches"]``.

    Examples
    --------
    >>> import scanpy_lag as sl
    >>> adata = sl.datasets.pbmc700()
    >>> reference, query = adata[:600].copy(), adata[600:].copy()
    >>> sl.pp.latent_log(reference, depth_key="n_counts")
    >>> sl.pp.pca(reference, n_comps=20)
    >>> sl.pp.latent_log(query, depth_key="n_counts", prior=reference)
    >>> sl.pp.pca(query, reference=reference)
    >>> query.obsm["X_pca"].shape
    (100, 20)
    """
    given = newer_names.take_newer(
        scanpy_arguments,
        {"layer": layer, "mask_var": mask_var, "key_added": key_added},
        use=newer_names.layer,
        mask=newer_names.gene_mask,
        out=newer_names.stored_pca,
    )
    layer, mask_var, key_added = given["layer"], given["mask_var"], given["key_added"]
    dtype = scanpy_arguments.pop("dtype", "float32")
    random_state = scanpy_arguments.pop("rng", random_state)
    mask_var = with_highly_variable(mask_var, scanpy_arguments.pop("use_highly_variable", None))
    check_other_arguments(scanpy_arguments)
    if key_added is not None:
        check_key(key_added, "key_added")
    require_anndata(adata)

    stored = read_stored(adata, lag_key)
    require_free(stored.records, zip(("obsm", "varm", "uns"), pca_keys(key_added), strict=True))
    changes = pca_fields(
        adata,
        stored,
        find_model(stored, layer, n_jobs=n_jobs),
        n_comps,
        mask_var=mask_var,
        key_added=key_added,
        batch_key=batch_key,
        seed=random_state,
        dtype=dtype,
        correct=correct,
        reference=reference,
    )
    return commit(adata, changes, copy=copy)
