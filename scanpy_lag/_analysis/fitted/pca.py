"""PCA of a model's latent logs, and the projection of other cells into it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from anndata import AnnData

from ..._checks.messages import RefusalError, listing, warn
from ..._checks.options import positive_integer
from ..._input.columns.covariates import encode
from ..._input.source import obs_column
from ..._matrix.memory import available_memory
from ..._model.kernels.parallel import one_blas_thread
from ..._model.observations import Observations
from ..._model.pca.axes import Axes
from ..._model.pca.depth_model import fit_depth_model
from ..._model.pca.embedding import MIN_COMPONENTS, embed, excess_drift, fit_embedding
from ..._model.types import Floats, Ints
from ..._store.commit import Changes
from ..._store.formats.pca_record import PcaSpace, Regression, pca_keys, store_space
from ..._store.value_options import ValueOptions
from .model import LatentModel


def count_components(n_comps: int | None, most: int) -> int:
    if n_comps is None:
        n_comps = max(1, min(MIN_COMPONENTS, most - 1))
    if positive_integer(n_comps, "n_comps") > most:
        msg = (
            f"n_comps is {n_comps}, and these cells and genes allow at most {most}. Ask for fewer."
        )
        raise RefusalError(msg)
    return int(n_comps)


def fit_space(
    model: LatentModel,
    n_comps: int,
    rng: np.random.Generator,
    *,
    correct: bool = True,
    regress: Sequence[str] = (),
    rough: bool = False,
) -> tuple[PcaSpace, Axes, Floats]:
    """Give the space of all the model's genes, its axes, and the cells' scores.

    `regress` names numeric columns of obs to take out of both by linear regression.
    """
    numbers = _numbers(model.adata, regress) if regress else None
    data, shown, depth = model.observations, model.options.shown, None
    if np.count_nonzero(data.offset) < 2:
        msg = (
            "PCA needs at least two cells with counts. To place one in another's PCA, pass "
            "reference."
        )
        raise RefusalError(msg)
    prior = model.prior.parameters
    with one_blas_thread:
        if correct:
            shown = ValueOptions(shown.target_sum, remove_covariates=shown.remove_covariates)
            depth = fit_depth_model(data, prior, remove_covariates=shown.remove_covariates)
            prior = depth.prior
        logs = shown.latent_logs(prior, data)
        solve = partial(
            fit_embedding,
            data,
            logs,
            n_comps=n_comps,
            rng=rng,
            keep=_fits(data),
            regress=numbers,
            rough=rough,
        )
        embedding, axes, scores = solve(depth)
        if (
            depth is not None
            and (excess := excess_drift(data, embedding, axes, scores)) is not None
        ):
            embedding, axes, scores = solve(replace(depth, drift=depth.drift + excess))
    regression = None
    if numbers is not None:
        centre = numbers.mean(axis=0)
        regression = Regression([*regress], centre, np.linalg.lstsq(numbers - centre, scores)[0])
        scores -= (numbers - centre) @ regression.coefficients
    named = replace(model.prior, parameters=prior, factors=None)
    return PcaSpace(named, shown, embedding, regression), axes, scores


def _numbers(adata: AnnData, names: Sequence[str]) -> Floats:
    return np.column_stack([obs_column(adata, name, "keys").to_numpy(float) for name in names])


def _fits(data: Observations) -> bool:
    """Tell whether the matrix may stay in memory between passes, which only saves time."""
    n_cells, n_genes = map(int, data.counts.shape)
    if not data.counts.in_memory:
        return False
    room = available_memory() / 2
    if 8 * n_cells * n_genes < room:
        return True
    head = data.counts.head()
    return n_cells * (8 * head.nnz / head.shape[0] if data.strata.compress else 4 * n_genes) < room


def project(model: LatentModel, space: PcaSpace) -> tuple[Ints, Floats, Floats]:
    """Give the model's genes that the space has, their loadings, and the cells' scores."""
    counts, known = model.checked.counts, len(space.embedding.loadings)
    rows = space.prior.locate(model.genes, counts.shape[1])
    genes = np.flatnonzero(rows >= 0)
    if genes.size < known:
        warn(
            f"adata lacks {known - genes.size} of the {known} genes of the reference's PCA; it is "
            "projected without them."
        )
    offset = model.checked.depth / space.shown.target_sum
    data = Observations(counts.select(genes), offset, *encode(model.adata, space.prior.covariates))
    embedding = space.embedding.select(rows[genes])
    logs = space.shown.latent_logs(space.prior.parameters[rows[genes]], data)
    with one_blas_thread:
        scores = embed(data, logs, embedding)
    if (regression := space.regression) is not None:
        if set(regression.columns) <= set(model.adata.obs.columns):  # type: ignore[union-attr]
            numbers = _numbers(model.adata, regression.columns) - regression.centre
            scores -= np.nan_to_num(numbers) @ regression.coefficients
        else:
            warn(
                f"The reference's PCA has {listing(regression.columns)} regressed out, which "
                "adata.obs lacks; it is projected as if it had their means."
            )
    return genes, embedding.loadings, scores


def describe(space: PcaSpace, axes: Axes, n_comps: int, mask_var: object) -> dict[str, Any]:
    """Give the entry of `uns`, in scanpy's layout."""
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


def pca_changes(
    adata: AnnData,
    key_added: str | None,
    record: dict[str, Any],
    genes: Ints,
    loadings: Floats,
    scores: Floats,
) -> Changes:
    """List scanpy's three fields, with as many components as `record` has."""
    n_comps = len(record["variance"])
    obsm_key, varm_key, uns_key = pca_keys(key_added)
    all_loadings = np.zeros((adata.n_vars, n_comps))
    all_loadings[genes] = loadings[:, :n_comps]
    return {
        "obsm": {obsm_key: np.ascontiguousarray(scores[:, :n_comps])},
        "varm": {varm_key: all_loadings},
        "uns": {uns_key: record},
    }
