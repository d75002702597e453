"""PCA of a fitted model's latent logs. `pp.pca` stores it, and batches and factors are built on it.

docs/model.md describes the corrections for depth, and `_model/pca/` computes them.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._input.arguments import positive_integer
from .._input.source import obs_column
from .._matrix.memory import available_memory
from .._messages import RefusalError
from .._model.kernels.parallel import one_blas_thread
from .._model.observations import Observations
from .._model.pca.axes import Axes
from .._model.pca.curvature import is_curved
from .._model.pca.depth_model import DepthModel, fit_depth_model
from .._model.pca.embedding import MIN_COMPONENTS, Effort, excess_drift, fit_embedding
from .._model.types import Floats
from .._store.pca_record import PcaSpace, ScoreRegression
from .._store.value_options import ValueOptions
from .model import Model

#: A column with a smaller SD than this is a constant.
_CONSTANT = 1e-8


class Pca(NamedTuple):
    #: All that it takes to place other cells.
    space: PcaSpace
    #: The loadings and variances.
    axes: Axes
    #: Cells × components. There may be more components than were asked for.
    scores: Floats


def count_components(n_comps: int | None, most: int) -> int:
    """Resolve `n_comps`, for cells and genes that allow at most `most` components."""
    if n_comps is None:
        n_comps = max(1, min(MIN_COMPONENTS, most - 1))
    if positive_integer(n_comps, "n_comps") > most:
        msg = (
            f"n_comps is {n_comps}, and these cells and genes allow at most {most}. Ask for fewer."
        )
        raise RefusalError(msg)
    return int(n_comps)


def fit_pca(
    model: Model,
    n_comps: int,
    rng: np.random.Generator,
    *,
    correct: bool = True,
    regress: Sequence[str] = (),
    effort: Effort = "full",
) -> Pca:
    """Compute the PCA of all the model's genes.

    With `correct`, the components do not follow depth. `regress` names numeric columns of obs to
    take out of the axes and the scores. Less `effort` is for a PCA that only serves another step:
    it trades precision for speed, and does not scale up the components of rare types.
    """
    data, value_options = model.observations, model.options.value_options
    if np.count_nonzero(data.offset) < 2:
        msg = (
            "PCA needs at least two cells with counts. To place one in another's PCA, pass "
            "reference."
        )
        raise RefusalError(msg)
    numbers = numeric_columns(model.obs, regress) if regress else None

    parameters, depth_model = model.prior.parameters, None
    with one_blas_thread:
        if correct:  # which works on rates in natural logs, whatever form the layer has
            value_options = replace(value_options, output="nlag", base=None)
            depth_model = _fit_depth_model(model, value_options)
            parameters = depth_model.prior
        solve = partial(
            fit_embedding,
            data,
            value_options.latent_logs(parameters, data),
            n_comps=n_comps,
            rng=rng,
            keep=_fits_in_memory(data),
            regress=None if numbers is None else _standardised(numbers)[0],
            effort=effort,
        )
        embedding, axes, scores = solve(depth_model)
        if depth_model is not None:
            excess = excess_drift(data, embedding, axes, scores)
            if excess is not None:  # a component still follows depth, so correct further
                drift = depth_model.drift + excess
                embedding, axes, scores = solve(replace(depth_model, drift=drift))

    regression = None if numbers is None else _subtract_regression(scores, regress, numbers)
    prior = replace(model.prior, parameters=parameters, factors=None)
    return Pca(PcaSpace(prior, value_options, embedding, regression), axes, scores)


def _fit_depth_model(model: Model, value_options: ValueOptions) -> DepthModel:
    """Measure how each gene's values follow depth. Genes that a batch lacks are weighed down."""
    depth_model = fit_depth_model(
        model.observations,
        model.prior.parameters,
        remove_covariates=value_options.remove_covariates,
    )
    if model.batches is None:
        return depth_model
    return replace(depth_model, gene_weight=depth_model.gene_weight * model.batches.weight)


def _subtract_regression(scores: Floats, names: Sequence[str], numbers: Floats) -> ScoreRegression:
    """Replace the scores by their residuals, and give what does the same to other cells."""
    curved = np.array([is_curved(column, scores) for column in numbers.T])
    scale = numbers.std(axis=0) * curved if curved.any() else None
    regression = ScoreRegression(list(names), numbers.mean(axis=0), np.empty(0), scale)
    terms, sd = _standardised(regression.terms(numbers))
    coefficients = np.linalg.pinv(terms, _CONSTANT).astype(np.float32) @ scores
    scores -= terms.astype(np.float32) @ coefficients
    return regression._replace(coefficients=coefficients / sd[:, None])


def _standardised(columns: Floats) -> tuple[Floats, Floats]:
    """Give the columns with a mean of 0 and an SD of 1, or 0 throughout, and their divisors."""
    sd = np.where(columns.std(axis=0) > _CONSTANT, columns.std(axis=0), np.inf)
    return (columns - columns.mean(axis=0)) / sd, sd


def numeric_columns(obs: pd.DataFrame, names: Sequence[str]) -> Floats:
    """Give numeric columns of obs as cells × columns."""
    return np.column_stack([obs_column(obs, name, "keys").to_numpy(float) for name in names])


def _fits_in_memory(data: Observations) -> bool:
    """Tell whether the values may stay in memory between the solver's passes, to save time."""
    if not data.counts.in_memory:
        return False
    n_cells, n_genes = map(int, data.counts.shape)
    room = available_memory() / 2
    if 8 * n_cells * n_genes < room:
        return True
    head = data.counts.head()
    # A non-zero takes 8 bytes where the zeros have a low-rank form, and otherwise each entry 4.
    bytes_per_cell = 8 * head.nnz / head.shape[0] if data.strata.compress else 4 * n_genes
    return n_cells * bytes_per_cell < room
