"""Is a matrix what scanpy's steps make of some counts, gene by gene?

On a sample, each gene must be a rising linear function of its log-normalised counts: within each
batch after `combat`, and together with the covariates after `regress_out`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import optimize

from .._input.source import column
from .._model.types import Floats, Ints, Mask
from .._store.corrections import read_corrections
from .candidate import CountsCandidate, Removed
from .summary import MANY_ROWS, MatrixSummary

# Two samples: many cells in some genes, and some cells in all genes.
_SOME_GENES, _SOME_CELLS = 400, 100
_TELLING_GENES = 10  # the best detected, on which the target of the normalisation is found
_LOG_TARGETS = np.arange(-8.0, 17.0, 2.0)  # of the median cell's value for a count of 1
_TOLERANCE = 5e-3  # on values of order 1

_NOT_LOGGED = 1e-12  # a target at which log1p is linear
_MOST_NOTES = 4  # every subset of the last so many is tried


class _Sample(NamedTuple):
    rows: Ints
    genes: Ints
    values: Floats
    counts: Floats


def by_genes(
    survey: MatrixSummary,
    reading: CountsCandidate,
    divisors: Iterable[Floats],
    genes: Ints | None,
    *,
    any_rise: bool,
) -> CountsCandidate | None:
    """Find the divisor and the corrections. `any_rise` allows for the values of `sl.pp.log1p`."""
    adata = survey.source.adata
    samples = list(_samples(survey, reading, genes))
    if not all(np.isfinite(each.values).all() for each in samples):
        return None
    tried: list[Floats] = []
    for divisor in divisors:
        usable = np.where(divisor > 0, divisor, 1) / np.median(divisor[divisor > 0])
        if any(np.allclose(usable, each, rtol=1e-4) for each in tried):
            continue
        tried.append(usable)
        for removed in _corrections(adata):
            if target := _linear_target(adata, samples, usable, removed):
                logged = target > _NOT_LOGGED
                return replace(reading, divisor=divisor, logged=logged, removed=removed)
        if any_rise and all(_rises(each, usable) for each in samples):
            return replace(reading, divisor=divisor, logged=True)
    return None


def _samples(
    survey: MatrixSummary, reading: CountsCandidate, genes: Ints | None
) -> Iterator[_Sample]:
    genes = np.arange(survey.matrix.shape[1]) if genes is None else genes
    some = genes[:: -(-genes.size // _SOME_GENES)]
    for n_rows, chosen in ((MANY_ROWS, some), (_SOME_CELLS, genes))[: 1 + (some.size < genes.size)]:
        rows, values = survey.take(n_rows, chosen)
        yield _Sample(rows, chosen, values.toarray(), reading.take(n_rows, chosen).toarray())


def _corrections(adata: AnnData) -> Iterator[Removed]:
    """Any of the noted calls may have been on another matrix, or undone since. Fewest go first."""
    notes = [each for each in read_corrections(adata) if {*each.keys} <= {*adata.obs.columns}]
    for size in range(min(len(notes), _MOST_NOTES) + 1):
        for chosen in combinations(notes[-_MOST_NOTES:], size):
            keys = {key: step for step, each in chosen for key in each}
            batches = tuple(key for key in keys if keys[key] == "combat")
            others = [key for key in keys if key not in batches]
            numbers = tuple(key for key in others if column(adata.obs, key).dtype.kind in "biuf")
            yield Removed(tuple(key for key in others if key not in numbers), numbers, batches)


def _rises(sample: _Sample, divisor: Floats) -> bool:
    order = np.argsort(sample.counts / divisor[sample.rows, None], axis=0)
    steps = np.diff(np.take_along_axis(sample.values, order, axis=0), axis=0)
    return bool(steps.min(initial=0) > -_TOLERANCE and sample.values[sample.counts == 0].all())


def _linear_target(
    adata: AnnData, samples: list[_Sample], divisor: Floats, removed: Removed
) -> float | None:
    """Give the target of the normalisation if these account for the samples."""
    target = None
    for sample in samples:
        size = np.abs(sample.values)
        unclipped = size < size.max() * (1 - 1e-6)
        if 2 * unclipped[sample.counts > 0].sum() <= np.count_nonzero(sample.counts):
            return None
        keys = [key for keys in removed for key in keys]
        obs = {key: column(adata.obs, key).array[sample.rows] for key in keys}
        model = _LinearModel(pd.DataFrame(obs, range(sample.rows.size)), removed)
        rates = sample.counts / divisor[sample.rows, None]
        target = target or _best_target(model, sample.values, rates, unclipped)
        logs = np.log1p(target * rates) / min(target, 1)
        residual, slope = model.fit(sample.values, logs, unclipped)
        if not np.abs(residual).max() <= _TOLERANCE * max(1.0, size.max() / 10):
            return None
        if (slope <= 0).any() or not (removed.batches or _is_scanpys_scaling(adata, sample, slope)):
            return None
    return target


class _LinearModel:
    """Each gene on its own logs and the numeric covariates, within each combination of labels."""

    def __init__(self, obs: pd.DataFrame, removed: Removed) -> None:
        numbers = obs[list(removed.numbers)].to_numpy(float)
        numbers = (numbers - numbers.mean(axis=0)) / np.maximum(numbers.std(axis=0), 1e-300)
        self.design = np.column_stack([np.ones(len(obs)), numbers])
        self.groups = [np.arange(len(obs))]
        if labels := [*removed.labels, *removed.batches]:
            self.groups = list(obs.groupby(labels, observed=True).indices.values())

    def fit(self, values: Floats, logs: Floats, used: Mask) -> tuple[Floats, Floats]:
        """Give the residuals, and each group's slopes: NaN where its logs do not vary."""
        residual, slopes = np.zeros(values.shape), []
        for rows in self.groups:
            design, weight = self.design[rows], used[rows].astype(float)
            pairs = (design[:, :, None] * design[:, None]).reshape(rows.size, -1)
            gram = (weight.T @ pairs).reshape(-1, design.shape[1], design.shape[1])
            inverse = np.linalg.inv(gram + 1e-9 * np.eye(design.shape[1]))
            y, x = (
                weight
                * (each - design @ np.einsum("gij,jg->ig", inverse, design.T @ (weight * each)))
                for each in (values[rows], logs[rows])
            )
            spread = (x * x).sum(axis=0)
            varies = spread > 1e-6 * (weight * logs[rows] ** 2).sum(axis=0) + 1e-30
            slope = np.divide((x * y).sum(axis=0), spread, out=np.zeros(varies.size), where=varies)
            residual[rows] = y - slope * x
            slopes.append(np.where(varies, slope, np.nan))
        return residual, np.array(slopes)


def _best_target(model: _LinearModel, values: Floats, rates: Floats, used: Mask) -> float:
    genes = np.argsort(-(rates > 0).sum(axis=0))[:_TELLING_GENES]
    values, rates, used = values[:, genes], rates[:, genes], used[:, genes]

    def misfit(log_target: float) -> float:
        return float((model.fit(values, np.log1p(np.exp(log_target) * rates), used)[0] ** 2).sum())

    start = min(_LOG_TARGETS, key=misfit)
    if start == _LOG_TARGETS[0]:
        return _NOT_LOGGED
    best = optimize.minimize_scalar(misfit, bounds=(start - 2, start + 2), options={"xatol": 1e-5})
    return float(np.exp(best.x))


def _is_scanpys_scaling(adata: AnnData, sample: _Sample, slope: Floats) -> bool:
    """Genes may all be on one scale, or each at unit variance. Any other weights are the user's."""
    for scale in (
        1.0,
        *(
            [column(adata.var, "std").to_numpy()[sample.genes]]
            if "std" in adata.var.columns
            else []
        ),
    ):
        scaled = (slope * scale)[np.isfinite(slope)]
        if not scaled.size or np.ptp(scaled) < 0.02 * np.median(scaled):
            return True
    spread = sample.values[:, (sample.counts > 0).mean(axis=0) > 0.1].std(axis=0)
    return bool(spread.size and np.mean(np.abs(spread - 1) < 3 / np.sqrt(len(sample.rows))) > 0.8)
