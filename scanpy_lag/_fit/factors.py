"""A model whose prior mean has factors. Its plain prior stays, for tests and PCA."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._input.arguments import positive_integer
from .._matrix.dense import dense_values
from .._matrix.types import Matrix
from .._messages import RefusalError
from .._model.factors.prior import fit_factor_prior
from .._model.factors.values import FactorErrorBars, FactorLogs, factor_variance
from .._model.kernels.parallel import one_blas_thread
from .._model.pca.embedding import Embedding, embed
from .._model.types import Floats, Ints
from .._store.commit import Changes
from .._store.factor_prior import FactorPrior
from .._store.named_prior import NamedPrior
from .._store.value_options import ValueOptions
from .model import LatentModel
from .pca_space import fit_space

_SAMPLED_CELLS = 20_000  # that the axes, loadings and σ² are fitted on


@dataclass(frozen=True)
class FactorModel:
    """It computes and stores values as `LatentModel` does."""

    plain: LatentModel
    prior: FactorPrior
    #: Cells × factors.
    factors: Floats

    def select(self, genes: Ints) -> Self:
        return replace(self, plain=self.plain.select(genes), prior=self.prior.select(genes))

    def sample(self, n_cells: int) -> tuple[Self, Ints]:
        plain, rows = self.plain.sample(n_cells)
        return replace(self, plain=plain, factors=self.factors[rows]), rows

    def values(self, dtype: type[np.floating] = np.float32, *, lazy: bool = False) -> Matrix:
        checked, cells = self.plain.checked, self.plain.observations.cells
        logs = self._logs(self.plain.options.value_options, dtype)
        return dense_values(checked.counts, checked.totals, logs, cells, self.factors, lazy=lazy)

    def gathered_values(self, shown: ValueOptions) -> Floats:
        data, logs = self.plain.observations, self._logs(shown, np.float32)
        return np.vstack(
            list(data.counts.map(logs, data.cells, self.factors, label="Computing values"))
        )

    def error_bars(self, dtype: type[np.floating], *, lazy: bool) -> Matrix:
        checked, cells = self.plain.checked, self.plain.observations.cells
        shown, fitted = self.plain.options.value_options, self.prior.fitted
        modes = self._logs(ValueOptions(shown.target_sum), dtype)
        bars = FactorErrorBars(modes, fitted.loading_se, shown.scale)
        per_cell = cells, self.factors, factor_variance(fitted, self.prior.spread, cells)
        return dense_values(checked.counts, checked.totals, bars, *per_cell, lazy=lazy)

    def fields(self, key: str, *, values: Matrix, sd: Matrix) -> Changes:
        return self.plain.fields(key, values=values, sd=sd, factors=(self.prior, self.factors))

    def _logs(self, shown: ValueOptions, dtype: type[np.floating]) -> FactorLogs:
        logs = shown.latent_logs(self.prior.fitted.residual, self.plain.observations, dtype)
        return FactorLogs(logs, self.prior.fitted.loadings)


def check_factors(
    n_factors: int | None, shape: tuple[int, int], method: str, given: NamedPrior | None
) -> None:
    """Refuse, before any work, a number of factors that cannot be had."""
    if n_factors is None:
        return
    positive_integer(n_factors, "n_factors")
    if given is not None:
        known = 0 if given.factors is None else given.factors.n_factors
        if known == n_factors:
            return
        msg = (
            f"n_factors is {n_factors}, but the prior has {known or 'no'} factors. Omit n_factors, "
            "or fit the prior with that many."
        )
    elif method == "icm":
        msg = 'method="icm" is the paper\'s fit, which has no factors. Use method="marginal".'
    elif n_factors > (most := max(0, min(shape[0] - 1, shape[1]) - 1)):
        msg = (
            f"n_factors is {n_factors}, and {shape[0]:,} cells with counts × {shape[1]:,} genes "
            f"allow at most {most}. Ask for fewer, or omit n_factors."
        )
    else:
        return
    raise RefusalError(msg)


def with_factors(model: LatentModel, n_factors: int | None) -> LatentModel | FactorModel:
    """Apply the factors of the model's given prior if it has any, or fit as many as are asked."""
    if model.prior.factors is not None:
        prior = model.prior.factors
        return FactorModel(model, prior, _place(model, prior.embedding))
    if n_factors is None:
        return model
    n_seen = int(np.count_nonzero(model.checked.depth))
    check_factors(n_factors, (n_seen, model.checked.counts.shape[1]), "marginal", None)
    sample, rows = model.sample(_SAMPLED_CELLS)
    # The covariates have their own terms, so the factors are of what those leave.
    shown = ValueOptions(model.options.value_options.target_sum, remove_covariates=True)
    space, _, scores = fit_space(sample.showing(shown), n_factors, np.random.default_rng(0))
    found, kept = space.embedding, slice(n_factors)
    weight = found.weight[kept] / max(float(scores[:, 0].std()), 1e-12)
    embedding = Embedding(found.loadings[:, kept], found.centre[kept], weight, found.depth)
    factors = _place(model, embedding)
    fitted = fit_factor_prior(
        sample.observations, model.prior.parameters, factors[rows], model.options.hyperprior
    )
    return FactorModel(model, FactorPrior(fitted, embedding, factors[rows].var(axis=0)), factors)


def _place(model: LatentModel, embedding: Embedding) -> Floats:
    """Give each cell's factors, from its own counts alone. An empty cell's are 0."""
    data = model.observations
    shown = ValueOptions(model.options.value_options.target_sum, remove_covariates=True)
    with one_blas_thread:
        factors = embed(data, shown.latent_logs(embedding.depth.prior, data), embedding)  # type: ignore[union-attr]
    factors[data.offset == 0] = 0
    return factors.astype(float)
