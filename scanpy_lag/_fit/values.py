"""From a fitted model to values: the posterior mode of each log rate, and its error.

`_model/paper.py` has the formula. The classes of `_model/values/` compute it for one block of
cells at a time, so that the same code fills an array or makes a lazy one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._counts.summary import row_sums
from .._matrix.dense import dense_values
from .._matrix.types import Matrix
from .._model.block_matrix import PerCell
from .._model.factors.values import FactorErrorBars, FactorLogs, factor_variance
from .._model.types import Floats
from .._model.values.latent_logs import DenseRecipe
from .._model.values.uncertainty import ErrorBars
from .._store.value_options import ValueOptions
from .model import Model


def posterior_modes(
    model: Model, dtype: type[np.floating] = np.float32, *, lazy: bool = False
) -> Matrix:
    """Compute the latent logs of all cells and genes: an array, or with `lazy` a Dask array."""

    def of_one_kind(part: Model, totals: Floats) -> Matrix:
        modes, per_cell = _modes(part, part.options.value_options, dtype)
        return dense_values(part.counts.matrix, totals, modes, *per_cell, lazy=lazy)

    return _kind_by_kind(model, of_one_kind)


def modes_in_memory(model: Model, value_options: ValueOptions) -> Floats:
    """Compute the latent logs of a few genes now, even if the counts are in a Dask array."""

    def of_one_kind(part: Model, _: Floats) -> Floats:
        modes, per_cell = _modes(part, value_options, np.float32)
        return np.vstack(list(part.counts.matrix.map(modes, *per_cell, label="Computing values")))

    return np.asarray(_kind_by_kind(model, of_one_kind))


def error_bars(model: Model, dtype: type[np.floating], *, lazy: bool) -> Matrix:
    """Compute the root mean square error of each latent log, in the same base."""
    return _kind_by_kind(model, partial(_error_bars, dtype=dtype, lazy=lazy))


def _kind_by_kind(model: Model, compute: Callable[[Model, Floats], Matrix]) -> Matrix:
    """Compute all columns with the genes' depths, then those of each other kind with its own.

    `compute` also gets each cell's total count in the features that it is given.
    """
    values: Any = compute(model, model.counts.molecule_totals)
    for features in model.counts.feature_kinds[1:]:
        part = model.select(features)
        values[:, features] = compute(part, row_sums(part.counts.matrix))
    return values


def _error_bars(model: Model, totals: Floats, dtype: type[np.floating], *, lazy: bool) -> Matrix:
    counts, data = model.counts, model.observations
    plain, scale = ValueOptions(model.target_sum), model.options.value_options.scale
    if model.cell_factors is None or model.prior.factors is None:
        bars = ErrorBars(plain.latent_logs(model.prior.parameters, data, dtype), scale)
        return dense_values(counts.matrix, totals, bars, data.cells, lazy=lazy)
    factors = model.prior.factors
    modes = FactorLogs(
        plain.latent_logs(factors.fitted.residual, data, dtype), factors.fitted.loadings
    )
    factor_bars = FactorErrorBars(modes, factors.fitted.loading_se, scale)
    variance = factor_variance(factors.fitted, factors.spread, data.cells)
    per_cell = data.cells, model.cell_factors, variance
    return dense_values(counts.matrix, totals, factor_bars, *per_cell, lazy=lazy)


def _modes(
    model: Model, value_options: ValueOptions, dtype: type[np.floating]
) -> tuple[DenseRecipe, tuple[PerCell, ...]]:
    """Give the function of a block of counts, and the arguments that it takes for each cell."""
    data = model.observations
    if model.cell_factors is None or model.prior.factors is None:
        return value_options.latent_logs(model.prior.parameters, data, dtype), (data.cells,)
    fitted = model.prior.factors.fitted
    modes = FactorLogs(value_options.latent_logs(fitted.residual, data, dtype), fitted.loadings)
    return modes, (data.cells, model.cell_factors)
