"""PCA of a model's latent logs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from anndata import AnnData

from .._input.arguments import positive_integer
from .._input.source import obs_column
from .._matrix.memory import available_memory
from .._messages import RefusalError
from .._model.kernels.parallel import one_blas_thread
from .._model.observations import Observations
from .._model.pca.axes import Axes
from .._model.pca.depth_model import fit_depth_model
from .._model.pca.embedding import MIN_COMPONENTS, excess_drift, fit_embedding
from .._model.types import Floats
from .._store.pca_record import PcaSpace, Regression
from .._store.value_options import ValueOptions
from .model import LatentModel

_COLLINEAR = 1e-8  # as the square of a column with two values is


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

    `regress` names numeric columns of obs to take out of both, with their squares: a mode is
    convex in the rate, so a line leaves the square of a programme behind.
    """
    regression = terms = None
    if regress:
        numbers = read_numbers(model.adata, regress)
        regression = Regression([*regress], numbers.mean(axis=0), np.empty(0), numbers.std(axis=0))
        terms = regression.terms(numbers)
        size = np.where(terms.std(axis=0) > _COLLINEAR, terms.std(axis=0), np.inf)
        terms /= size
    data, shown, depth = model.observations, model.options.value_options, None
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
            if model.batches is not None:
                depth = replace(depth, gene_weight=depth.gene_weight * model.batches.weight)
            prior = depth.prior
        logs = shown.latent_logs(prior, data)
        solve = partial(
            fit_embedding,
            data,
            logs,
            n_comps=n_comps,
            rng=rng,
            keep=_fits(data),
            regress=terms,
            rough=rough,
        )
        embedding, axes, scores = solve(depth)
        if (
            depth is not None
            and (excess := excess_drift(data, embedding, axes, scores)) is not None
        ):
            embedding, axes, scores = solve(replace(depth, drift=depth.drift + excess))
    if regression is not None and terms is not None:
        coefficients = np.linalg.pinv(terms, _COLLINEAR).astype(np.float32) @ scores
        regression = regression._replace(coefficients=coefficients / size[:, None])
        scores -= terms.astype(np.float32) @ coefficients
    named = replace(model.prior, parameters=prior, factors=None)
    return PcaSpace(named, shown, embedding, regression), axes, scores


def read_numbers(adata: AnnData, names: Sequence[str]) -> Floats:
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
