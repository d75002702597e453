"""Verify, gene by gene, that a matrix is some counts after scanpy's scaling or corrections.

`scale`, `regress_out` and `combat` leave each gene a rising linear function of its logs:

    value = intercept + slope × log1p(target × count / divisor) + effects of covariates.

After `combat`, each batch has an intercept and a slope of its own. We try each possible divisor and
each set of corrections, search for the target, and accept if the model leaves no residual on a
sample of the matrix. Values that `scale(max_value=...)` may have clipped are left out.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from ..._input.source import column, read_numbers
from ..._model.types import Floats, Ints, Mask
from ..._model.values.damped_log1p import damped_logs
from ..._store.notes import Correction
from ..._store.stored import Stored
from ..._store.written_values import WrittenValues
from ..counts import Counts, Kind, Removed
from ..depths.kinds import genes_among_other_kinds
from ..search import Search
from ..summary import MANY_ROWS
from .linear_model import LinearFit, LinearModel

#: The first sample has many cells in this many genes. The second has this many cells in all genes.
_SOME_GENES, _SOME_CELLS = 400, 100
#: The target is searched for on this many genes, which are the most often detected.
_GENES_FOR_TARGET = 10
#: The search starts from the best of these logs of the target. Divisors have a median of 1, so the
#: target is what a count of 1 becomes in the median cell.
_GRID_STEP = 2.0
_LOG_TARGETS = np.arange(-8.0, 17.0, _GRID_STEP)
#: At so small a target log1p is linear, so this stands for values that were not logged.
_NOT_LOGGED = 1e-12
#: The residual allowed in values up to 10. It grows in proportion for larger values.
_TOLERANCE = 5e-3
#: Values that this package wrote are unchanged if they are within this of the exact ones.
_SAME_VALUE = 2e-3
#: A gene whose values have a smaller SD than this is all rounding error after scaling.
_NEARLY_CONSTANT = 0.02
#: Every subset of the last so many noted corrections is tried.
_MAX_CORRECTIONS = 4
#: Slopes that differ by less than this share are equal.
_EQUAL_SLOPES = 0.02
#: A gene's variance can be judged from a sample if over this share of the cells have a count.
_WELL_DETECTED = 0.1
#: A matrix is scaled if over this share of the well-detected genes have unit variance.
_GENES_AT_UNIT_VARIANCE = 0.8


class _DenseSample(NamedTuple):
    """The values of the matrix and the counts, in the same rows and genes."""

    rows: Ints
    genes: Ints
    values: Floats
    counts: Floats


def by_genes(search: Search, kept: Counts, divisors: Iterable[Floats]) -> Counts | None:
    """Give `kept` with the divisor and corrections that reproduce the matrix, or else None.

    `divisors` are what the rows may have been divided by, up to a common factor.
    """
    samples = _take_samples(search, kept)
    if not _are_finite(samples):
        return None
    for divisor, relative_divisor in _distinct_divisors(divisors):
        for removed in _possible_corrections(search.stored):
            target = _target_if_linear(search, samples, relative_divisor, removed)
            if target is not None:
                kind: Kind = "scaled logs" if target > _NOT_LOGGED else "scaled counts"
                return kept.behind(kind, divisor, removed=removed)
    return None


def by_damped_logs(search: Search, kept: Counts) -> Counts | None:
    """Do the same where the logs are ours, with the divisor and the damping that were noted."""
    divisor, damping = search.stored.notes.size_factor, search.stored.notes.damping
    if divisor is None or damping is None:
        return None
    samples = _take_samples(search, kept)
    expected = [
        damped_logs(each.counts / divisor[each.rows, None], damping[each.rows, None])
        for each in samples
    ]
    removed = _corrections_that_give(search, samples, expected)
    return None if removed is None else kept.behind("scaled logs", divisor, removed=removed)


def by_written_values(
    search: Search, kept: Counts, written: WrittenValues, *, may_be_scaled: bool
) -> Counts | None:
    """Do the same where the logs are the latent logs that a stored fit wrote."""
    if (genes := genes_among_other_kinds(search.source)) is not None:
        # `written` knows only the genes' depths, so it cannot repeat the values of antibodies.
        needed = genes if search.genes is None else np.intersect1d(genes, search.genes)
        search = replace(search, genes=needed if needed.size else genes)
    samples = _take_samples(search, kept)
    expected = [written.from_counts(each.counts, each.rows, each.genes) for each in samples]
    pairs = zip(samples, expected, strict=True)
    if all(np.allclose(sample.values, logs, atol=_SAME_VALUE) for sample, logs in pairs):
        return kept.behind("logged", written.divisor, written_by=written.key)
    removed = _corrections_that_give(search, samples, expected) if may_be_scaled else None
    if removed is None:
        return None
    return kept.behind("scaled logs", written.divisor, removed=removed, written_by=written.key)


def by_ranks(search: Search, kept: Counts, divisors: Sequence[Floats]) -> Counts | None:
    """Accept any function of each gene's normalised counts that rises."""
    samples = _take_samples(search, kept) if divisors else []
    if not _are_finite(samples):
        return None
    for divisor, relative_divisor in _distinct_divisors(divisors):
        if all(_rises_with_rate(sample, relative_divisor) for sample in samples):
            return kept.behind("scaled logs", divisor)
    return None


def _corrections_that_give(
    search: Search, samples: list[_DenseSample], logs: list[Floats]
) -> Removed | None:
    """Find the corrections with which scaling these logs gives the samples, if there are any."""
    pairs = list(zip(samples, logs, strict=True))
    for removed in _possible_corrections(search.stored):
        if all(_is_scaled_from(search, sample, of_sample, removed) for sample, of_sample in pairs):
            return removed
    return None


def _are_finite(samples: list[_DenseSample]) -> bool:
    return all(np.isfinite(sample.values).all() for sample in samples)


def _take_samples(search: Search, kept: Counts) -> list[_DenseSample]:
    """Sample many cells in some genes and, if that leaves genes out, some cells in all genes."""
    summary, genes = search.summary, search.genes

    def take(n_rows: int, columns: Ints) -> _DenseSample:
        rows, values = summary.take(n_rows, columns)
        counts = kept.sample(n_rows, columns)
        return _DenseSample(rows, columns, values=values.toarray(), counts=counts.toarray())

    if genes is None:
        genes = np.arange(summary.matrix.shape[1])
    some_genes = genes[:: math.ceil(genes.size / _SOME_GENES)]
    samples = [take(MANY_ROWS, some_genes)]
    if some_genes.size < genes.size:
        samples.append(take(_SOME_CELLS, genes))
    return samples


def _distinct_divisors(divisors: Iterable[Floats]) -> Iterator[tuple[Floats, Floats]]:
    """Give each divisor, and the same relative to its median. Skip multiples of earlier ones."""
    earlier: list[Floats] = []
    for divisor in divisors:
        relative = np.where(divisor > 0, divisor, 1) / np.median(divisor[divisor > 0])
        if not any(np.allclose(relative, other, rtol=1e-4) for other in earlier):
            earlier.append(relative)
            yield divisor, relative


def _possible_corrections(stored: Stored) -> Iterator[Removed]:
    """Give what each subset of the noted `regress_out` and `combat` calls removes, smallest first.

    Any of those calls may have been made on another matrix, or have been undone since.
    """
    obs: pd.DataFrame = stored.obs
    noted = [(step, keys) for step, keys in stored.notes.corrections if {*keys} <= {*obs.columns}]
    recent = noted[-_MAX_CORRECTIONS:]
    for size in range(len(recent) + 1):
        for calls in combinations(recent, size):
            yield _removed_by(obs, calls)


def _removed_by(obs: pd.DataFrame, calls: Sequence[Correction]) -> Removed:
    """Sort the columns of obs that these calls name into batches, numbers and labels."""
    last_step = {key: step for step, keys in calls for key in keys}
    batches, numbers, labels = [], [], []
    for key, step in last_step.items():
        if step == "combat":
            batches.append(key)
        elif column(obs, key).dtype.kind in "biuf":
            numbers.append(key)
        else:
            labels.append(key)
    return Removed(labels=tuple(labels), numbers=tuple(numbers), batches=tuple(batches))


def _rises_with_rate(sample: _DenseSample, divisor: Floats) -> bool:
    """Tell whether each gene's values rise with count / divisor."""
    order = np.argsort(sample.counts / divisor[sample.rows, None], axis=0)
    rises = np.diff(np.take_along_axis(sample.values, order, axis=0), axis=0)
    return bool(rises.min(initial=0) > -_TOLERANCE)


def _target_if_linear(
    search: Search, samples: list[_DenseSample], divisor: Floats, removed: Removed
) -> float | None:
    """Give the target with which the linear model reproduces all samples, or None if none does."""
    target = None
    for sample in samples:
        is_unclipped = _unclipped_entries(sample)
        if is_unclipped is None:
            return None
        model = LinearModel(search.stored.obs, sample.rows, removed)
        rates = sample.counts / divisor[sample.rows, None]
        if target is None:
            target = _best_target(model, sample.values, rates, is_unclipped)
        logs = np.log1p(target * rates) / min(target, 1)  # a tiny target leaves the rates
        if not _is_accepted(search, sample, model.fit(sample.values, logs, is_unclipped), removed):
            return None
    return target


def _is_scaled_from(search: Search, sample: _DenseSample, logs: Floats, removed: Removed) -> bool:
    """Tell whether the linear model in these `logs` reproduces the sample."""
    varies = logs.std(axis=0) > _NEARLY_CONSTANT
    sample = sample._replace(values=np.where(varies, sample.values, 0))  # the others may be NaN
    if not (varies.any() and _are_finite([sample])):
        return False
    if (is_unclipped := _unclipped_entries(sample)) is None:
        return False
    model = LinearModel(search.stored.obs, sample.rows, removed)
    fit = model.fit(sample.values, logs - logs.mean(axis=0), is_unclipped & varies)
    return _is_accepted(search, sample, fit, removed)


def _unclipped_entries(sample: _DenseSample) -> Mask | None:
    """Mark the values below the largest. Give None if that leaves too few counts to verify."""
    magnitude = np.abs(sample.values)
    is_unclipped = magnitude < magnitude.max() * (1 - 1e-6)
    if is_unclipped[sample.counts > 0].sum() <= np.count_nonzero(sample.counts) / 2:
        return None
    return is_unclipped


def _is_accepted(search: Search, sample: _DenseSample, fit: LinearFit, removed: Removed) -> bool:
    """Tell whether a fit leaves no residual, and has the slopes that scanpy's steps give."""
    tolerance = _TOLERANCE * max(1.0, np.abs(sample.values).max() / 10)
    if not np.abs(fit.residuals).max() <= tolerance or (fit.slopes <= 0).any():
        return False
    return bool(removed.batches) or _is_scanpys_scaling(search, sample, fit.slopes)


def _best_target(model: LinearModel, values: Floats, rates: Floats, is_used: Mask) -> float:
    """Find the target that leaves the smallest residuals in the most often detected genes."""
    genes = np.argsort(-(rates > 0).sum(axis=0))[:_GENES_FOR_TARGET]
    values, rates, is_used = values[:, genes], rates[:, genes], is_used[:, genes]

    def squared_error(log_target: float) -> float:
        logs = np.log1p(np.exp(log_target) * rates)
        return float((model.fit(values, logs, is_used).residuals ** 2).sum())

    start = min(_LOG_TARGETS, key=squared_error)
    if start == _LOG_TARGETS[0]:
        return _NOT_LOGGED
    bounds = (start - _GRID_STEP, start + _GRID_STEP)
    best = optimize.minimize_scalar(squared_error, bounds=bounds, options={"xatol": 1e-5})
    return float(np.exp(best.x))


def _is_scanpys_scaling(search: Search, sample: _DenseSample, slopes: Floats) -> bool:
    """Tell whether the genes were either not scaled, or scaled to unit variance.

    Any other slopes are weights that the user gave to the genes, which our steps would ignore.
    """
    if _are_equal(slopes, np.isfinite(slopes)):
        return True
    std = read_numbers(search.source.var, "std")  # `sc.pp.scale` stores there what it divided by
    if std is not None and _are_equal(slopes * std[sample.genes], np.isfinite(slopes)):
        return True
    is_well_detected = (sample.counts > 0).mean(axis=0) > _WELL_DETECTED
    sampled_std = sample.values[:, is_well_detected].std(axis=0)
    has_unit_variance = np.abs(sampled_std - 1) < 3 / np.sqrt(sample.rows.size)
    return bool(sampled_std.size and np.mean(has_unit_variance) > _GENES_AT_UNIT_VARIANCE)


def _are_equal(slopes: Floats, is_known: Mask) -> bool:
    slopes = slopes[is_known]
    return bool(not slopes.size or np.ptp(slopes) < _EQUAL_SLOPES * np.median(slopes))
