from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike, DTypeLike

from .._counts import policies
from .._fit.find_step_input import find_step_input
from .._fit.pca_space import count_components
from .._fit.query_batches import check_known_batches
from .._fit.reference_states import with_states
from .._fit.step_input import StepInput
from .._input import newer_names
from .._input.arguments import check_key
from .._input.genes import UNSET, Unset, read_mask, with_highly_variable
from .._input.source import require_anndata
from .._messages import RefusalError, warn
from .._steps.embedding_origin import lies_in_pca
from .._steps.pca import check_other_arguments, compute_pca, pca_changes
from .._steps.projection import project
from .._store.commit import Changes, commit
from .._store.ownership import require_free
from .._store.pca_record import pca_keys, read_space
from .._store.records import in_memory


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
    It works from the counts, never from the layer or a corrected `X`. See :doc:`/model`.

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
    require_free(adata, zip(("obsm", "varm", "uns"), pca_keys(key_added), strict=True))

    corrects = reference is not None or batch_key is not None
    policy = policies.CORRECTING_STEP if corrects else policies.STEP
    step = find_step_input(adata, policy, key=lag_key, layer=layer, n_jobs=n_jobs)
    if reference is not None:
        if mask_var is not UNSET or not correct:
            msg = (
                "A projection takes its genes and corrections from reference. Omit mask_var and "
                "correct."
            )
            raise RefusalError(msg)
        changes = _projection_fields(step, reference, n_comps, batch_key, key_added, dtype)
        return commit(adata, changes, copy=copy)

    mask_name, genes = read_mask(adata, mask_var)
    changes = compute_pca(
        step,
        genes,
        n_comps,
        mask_name=mask_name,
        key_added=key_added,
        batch_key=batch_key,
        rng=np.random.default_rng(random_state),
        dtype=dtype,
        correct=correct,
    )
    return commit(adata, changes, copy=copy)


def _projection_fields(
    query: StepInput,
    reference: AnnData,
    n_comps: int | None,
    batch_key: str | None,
    key_added: str | None,
    dtype: DTypeLike,
) -> Changes:
    """Project the query into the reference's PCA, and list the fields to write."""
    require_anndata(reference)
    obsm_key, _, uns_key = pca_keys(key_added)
    space, record = read_space(reference, uns_key), in_memory(reference.uns[uns_key])
    if obsm_key in reference.obsm and not lies_in_pca(reference, obsm_key, uns_key):
        warn(
            f'reference.obsm["{obsm_key}"] has been changed or replaced since its PCA. The cells '
            "are projected into that PCA, so the two objects' scores cannot be compared. Run the "
            "PCA of the reference again, and keep other embeddings under other keys."
        )
    n_comps = count_components(n_comps or len(record["variance"]), len(record["variance"]))
    record |= {name: record[name][:n_comps] for name in ("variance", "variance_ratio")}
    if batch_key is not None:
        prior = with_states(space.prior, reference, query.key, query.counts.matrix.n_jobs)
        space = replace(space, prior=prior)
    check_known_batches(query.model, space.prior, batch_key)
    projection = project(query.model, space, batch_key)
    return pca_changes(
        query.model.adata,
        key_added,
        record,
        genes=projection.genes,
        loadings=projection.loadings,
        scores=projection.scores.astype(dtype, copy=False),
        batches=projection.batches,
    )
