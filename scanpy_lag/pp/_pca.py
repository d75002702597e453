from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from .._analysis.find_counts import find_counts
from .._checks.messages import warn
from .._checks.options import check_key, positive_integer
from .._input.columns.covariates import encode
from .._input.columns.genes import UNSET, Unset, read_mask
from .._input.source import require_anndata
from .._matrix.block_matrix import BlockMatrix
from .._matrix.memory import require_memory
from .._model.kernels.parallel import blas_threads
from .._model.pca.axes import Axes, dense_bytes
from .._model.pca.embedding import MIN_COMPONENTS, embed, fit_depth_model, fit_embedding
from .._model.types import Floats, Ints
from .._store.commit import Changes, commit
from .._store.fit_fields import StoredFit
from .._store.pca_record import PcaSpace, pca_keys, read_space, store_space
from .._store.records import in_memory
from .._store.value_options import ValueOptions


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
) -> AnnData | None:
    """Compute principal components of the latent logs that do not follow depth.

    Shallow cells shrink toward the mean, so plain PCA of latent logs separates cells by depth.
    This undoes the shrinkage in each cell's scores, and damps components that are mostly noise.
    It works from the sparse counts and the stored prior, never from the layer. See :doc:`/pca`.

    Parameters
    ----------
    adata
        After :func:`latent_log` or :func:`log1p`.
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
        Seeds the solver's starting vector.
    lag_key
        The `key_added` of :func:`latent_log`.
    n_jobs
        Threads. The default is ``sl.settings.n_jobs``.
    copy
        Return a changed copy, and leave `adata` alone.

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
    if key_added is not None:
        check_key(key_added, "key_added")
    obsm_key, varm_key, uns_key = pca_keys(key_added)
    result, counts = find_counts(adata, lag_key, n_jobs)
    with blas_threads():
        if reference is None:
            mask_name, genes = read_mask(adata, mask_var)
            n_comps = _count_components(n_comps, min(adata.n_obs, genes.size))
            rng = np.random.default_rng(random_state)
            space, axes, scores = _fit(
                adata, result, counts.select(genes), genes, n_comps, rng, correct=correct
            )
            loadings = axes.loadings
            record = _record(space, axes, n_comps, mask_name)
        else:
            if mask_var is not UNSET or not correct:
                msg = (
                    "A projection takes its genes and corrections from reference. Omit mask_var "
                    "and correct."
                )
                raise ValueError(msg)
            require_anndata(reference)
            space, record = read_space(reference, uns_key), in_memory(reference.uns[uns_key])
            n_comps = _count_components(n_comps or len(record["variance"]), len(record["variance"]))
            record |= {name: record[name][:n_comps] for name in ("variance", "variance_ratio")}
            genes, loadings, scores = _project(adata, result, counts, space)

    scores = ((scores - space.embedding.centre) * space.embedding.weight)[:, :n_comps]
    all_loadings = np.zeros((adata.n_vars, n_comps))
    all_loadings[genes] = loadings[:, :n_comps]
    changes: Changes = {
        "obsm": {obsm_key: scores.astype(np.float32)},
        "varm": {varm_key: all_loadings},
        "uns": {uns_key: record},
    }
    return commit(adata, changes, copy=copy)


def _count_components(n_comps: int | None, most: int) -> int:
    if n_comps is None:
        n_comps = max(1, min(MIN_COMPONENTS, most - 1))
    if positive_integer(n_comps, "n_comps") > most:
        msg = (
            f"n_comps is {n_comps}, and these cells and genes allow at most {most}. Ask for fewer."
        )
        raise ValueError(msg)
    return int(n_comps)


def _fit(
    adata: AnnData,
    result: StoredFit,
    counts: BlockMatrix,
    genes: Ints,
    n_comps: int,
    rng: np.random.Generator,
    *,
    correct: bool,
) -> tuple[PcaSpace, Axes, Floats]:
    if np.count_nonzero(result.depth) < 2:
        msg = (
            "PCA needs at least two cells with counts. To place one in another's PCA, pass "
            "reference."
        )
        raise ValueError(msg)
    design, pattern = encode(adata, result.prior.covariates)
    prior, view, depth = result.prior.parameters[genes], result.view, None
    if correct:
        depth = fit_depth_model(
            counts,
            result.offset,
            prior.sigma2,
            design,
            pattern,
            remove_covariates=view.remove_covariates,
        )
        prior, view = (
            depth.prior,
            ValueOptions(view.target_sum, remove_covariates=view.remove_covariates),
        )
    transform, cells = view.transform(prior, result.offset, design, pattern)
    require_memory(
        dense_bytes(counts, transform),
        "With numeric covariates, PCA of this many genes",
        "Select variable genes first, with sl.pp.highly_variable_genes.",
    )
    embedding, axes = fit_embedding(counts, cells, transform, depth, n_comps, rng)
    scores = embed(counts, cells, transform, embedding, np.arange(genes.size))
    embedding = replace(embedding, centre=scores.mean(axis=0))
    named = replace(result.prior, parameters=prior, genes=adata.var_names[genes])
    return PcaSpace(named, view, embedding), axes, scores


def _project(
    adata: AnnData, result: StoredFit, counts: BlockMatrix, space: PcaSpace
) -> tuple[Ints, Floats, Floats]:
    """Give the genes of `adata` that the space has, their loadings, and the cells' scores."""
    rows = space.prior.locate(adata.var_names, adata.n_vars)
    genes = np.flatnonzero(rows >= 0)
    rows, n_known = rows[genes], len(space.embedding.loadings)
    if rows.size < n_known:
        warn(
            f"adata lacks {n_known - rows.size} of the {n_known} genes of the reference's PCA; it "
            "is projected without them."
        )
    offset = result.depth / space.view.target_sum
    transform, cells = space.view.transform(
        space.prior.parameters[rows], offset, *encode(adata, space.prior.covariates)
    )
    scores = embed(counts.select(genes), cells, transform, space.embedding, rows)
    return genes, space.embedding.loadings[rows], scores


def _record(space: PcaSpace, axes: Axes, n_comps: int, mask_var: object) -> dict[str, Any]:
    params = {
        "zero_center": True,
        "use_highly_variable": isinstance(mask_var, str) and mask_var == "highly_variable",
        "mask_var": mask_var,
        "correct": space.embedding.depth is not None,
    }
    return {
        "params": params,
        "variance": axes.variance[:n_comps],
        "variance_ratio": axes.variance[:n_comps] / max(axes.total_variance, np.finfo(float).tiny),
        "lag": store_space(space),
    }
