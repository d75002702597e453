"""Recover counts by undoing `normalize_total` and `log1p`.

Those steps give value = log1p(count / factor), with one factor for each row. There are three ways
to find the factors:

1. From the values alone, which are all multiples of 1 / factor (see `common_step.py`).
2. From a column of depths, as factor = depth / target sum. This also works for values that were
   stored as float16 or rounded.
3. From library sizes, if all rows have the same sum. This also works for fractional counts.

`recover` tries the first two, and accepts them only if all counts come out whole. Nothing can
verify the third, `by_library_size`, so its caller decides when to trust it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._messages import option, some_cells
from ..._model.block_matrix import per_entry
from ..._model.row_scaling import RowScaling
from ..._model.types import Block, Floats, Ints, Mask
from ..counts import Counts, undone
from ..summary import MatrixSummary, Sample, common_total, row_sums, scan_block
from .common_step import LOGGED_TOLERANCE, MIN_EVIDENCE, TOLERANCE, Steps, find_steps
from .detect_transforms import MAX_LOGGED
from .precision import SLACK, Precision, find_precision

#: If a cell has no more genes than this, its counts may all share a divisor by chance.
_FEW_GENES = 3
#: A column is taken for what the rows were divided by if it agrees with this share of their steps.
_ROWS_THAT_AGREE = 0.9
#: A column holds the library sizes if it is typically less than so many times the cells' counts.
_MAX_SURPLUS = 1.5
#: A step that is at most this many times the error of storage is the last decimal place itself.
_STEP_OF_ROUNDING = 2.001
#: In normalised counts, the smallest value of a typical row is no more steps than this.
_MAX_USUAL_SMALLEST_COUNT = 20
_USUAL_TARGETS = (1e6, 1e4)
#: A known target sum is tried before the estimated one, unless that is larger by this factor.
_PREFERENCE_FOR_KNOWN_TARGET = 1.05
#: In this share of the rows, the values must be precise enough to tell one count from two.
_RESOLVED_ROWS = 0.9

SCALED_TO_LIBRARY_SIZES = (
    "They are not whole numbers, so each cell was scaled to a library size such as "
    'obs["total_counts"]. If those sizes are from before ambient RNA or genes were removed, the '
    "counts are too large."
)
_STORED_COARSELY = "The values were rounded, so large counts are only approximate."


def recover(
    summary: MatrixSummary, logs: Sequence[RowScaling], depths: Sequence[Floats]
) -> Counts | None:
    """Give the whole counts behind a matrix, or None if there are none.

    `logs` are the ways to undo a log1p that are tried. `depths` are columns by which the rows may
    have been divided.
    """
    precision = find_precision(summary.sample.block.data)
    for log in logs:
        counts = _from_steps(summary, log, precision, depths)
        if counts is not None:
            return counts
    for log in logs:
        for depth in depths:
            counts = _from_depths(summary, log, precision, depth)
            if counts is not None:
                return counts
    return None


def by_library_size(summary: MatrixSummary, log: RowScaling, depth: Floats) -> Counts | None:
    """Scale rows that all have the same sum back to the library sizes in `depth`.

    The counts need not come out whole. The result is None if the sums differ, or if `depth` cannot
    be the library sizes.
    """
    sampled = scan_block(log[summary.sample.rows](summary.sample.block))
    sampled_depth = depth[summary.sample.rows]
    if not sampled.common_total or not sampled_depth.all(where=sampled.total > 0):
        return None
    if common_total(sampled_depth):  # the column was computed after normalising
        return None
    largest_count = (sampled.largest * sampled_depth).max() / sampled.common_total
    if largest_count < MAX_LOGGED:
        return None
    sums = row_sums(summary.matrix.scaled_by(log))
    target_sum = common_total(sums)
    if not target_sum:
        return None
    factor = np.where(depth > 0, depth, np.median(depth)) / target_sum
    found = undone(summary, replace(log, factor=factor), sums * factor)
    are_sums_of_fractions = (depth % 1).any()  # and so of these very counts
    return found if are_sums_of_fractions else replace(found, estimate=SCALED_TO_LIBRARY_SIZES)


def _from_steps(
    summary: MatrixSummary, log: RowScaling, precision: Precision, depths: Sequence[Floats]
) -> Counts | None:
    """Recover counts from the values alone, by taking each row's common step for one count."""
    steps = _steps_of_all_rows(summary, log)
    if steps is None or (log.log_base is None and _steps_come_from_rounding(steps, precision)):
        return None
    has_counts = steps.n_detected > 0
    factor: Floats = 1 / np.where(has_counts, steps.step, np.median(steps.step[has_counts]))
    multiple, is_settled = _multiples_from_depths(factor, steps, depths)
    were_divided = not np.allclose(factor, 1)
    is_unsure = has_counts & (steps.n_detected <= _FEW_GENES) & ~is_settled
    scaling = replace(log, factor=multiple * factor, whole=True)
    found = undone(summary, scaling, multiple * steps.total)
    if not (were_divided and is_unsure.any()):
        return found
    estimate = (
        f"{some_cells(is_unsure, summary.source.obs_names)} have too few genes to be sure of their "
        "scale, and were given the smallest counts that fit. To settle that, give the library "
        f"sizes as {option('depth_key')}."
    )
    return replace(found, estimate=estimate)


def _steps_of_all_rows(summary: MatrixSummary, log: RowScaling) -> Steps | None:
    """Give each row's step after undoing the log, if all have one and it is beyond chance."""
    find = partial(find_steps, tolerance=TOLERANCE if log.log_base is None else LOGGED_TOLERANCE)
    if not find(
        log[summary.sample.rows](summary.sample.block)
    ).found:  # the sample spares a full pass
        return None
    unlogged = summary.matrix.scaled_by(log)
    steps = Steps(*np.hstack(list(unlogged.map(find, label="Recovering counts"))))
    if not steps.found or steps.evidence.sum() < MIN_EVIDENCE:
        return None
    return steps


def _multiples_from_depths(
    factor: Floats, steps: Steps, depths: Sequence[Floats]
) -> tuple[Floats, Mask]:
    """Give the number of counts that each row's step stands for, and the rows where that is known.

    The counts (2, 4) and (1, 2) have the same step. A column of depths that is proportional to the
    factors of most rows tells them apart. So does a factor that is the same for most rows.
    """
    has_counts = steps.n_detected > 0
    multiple, is_settled = np.ones(factor.size), np.zeros(factor.size, bool)
    # A column may also count control probes or dropped genes. It then still bounds the multiple,
    # and a cell with few genes gets the largest one that fits.
    for depth in depths:
        ratio = depth[has_counts] / steps.total[has_counts]
        if ratio.min() >= 1 and np.median(ratio) < _MAX_SURPLUS and not common_total(depth):
            multiple[has_counts] = np.where(
                steps.n_detected[has_counts] <= _FEW_GENES, ratio // 1, 1
            )
            is_settled = has_counts
            break
    for depth in (*depths, np.ones(factor.size)):
        ratio = depth / factor
        ratio = ratio / (np.median(ratio[has_counts]) or 1)
        whole = np.rint(ratio)
        agrees = has_counts & (whole >= 1) & np.isclose(ratio, whole, rtol=1e-4, atol=0)
        if agrees.sum() > _ROWS_THAT_AGREE * has_counts.sum():
            return np.where(agrees, whole, multiple), agrees | is_settled
    return multiple, is_settled


def _steps_come_from_rounding(steps: Steps, precision: Precision) -> bool:
    """Tell whether the rows have steps only because they were rounded to some decimals."""
    has_counts = steps.n_detected > 0
    step = steps.step[has_counts]
    if precision.coarse:
        step_is_last_decimal = np.median(step / precision.error(step)) <= _STEP_OF_ROUNDING
        counts_lack_ones = np.median(steps.smallest[has_counts]) > _MAX_USUAL_SMALLEST_COUNT
        if step_is_last_decimal or counts_lack_ones:
            return True
    # Rounding puts all rows on one grid. Normalising may do so by chance, but gives equal sums.
    ratio = step / step.min()
    share_one_grid = step.size > 1 and np.allclose(ratio, np.rint(ratio), rtol=1e-5, atol=0)
    return share_one_grid and common_total(steps.total * steps.step) is None


def _from_depths(
    summary: MatrixSummary, log: RowScaling, precision: Precision, depth: Floats
) -> Counts | None:
    """Recover counts by finding a target sum for which value × depth / target is always whole."""
    sample = summary.sample
    if not (depth[sample.rows][sample.summary.n_detected > 0] > 0).all():
        return None
    depth = np.where(depth > 0, depth, np.median(depth[depth > 0]))
    totals_if_whole = partial(_totals_if_whole, precision)
    for target_sum in _possible_targets(sample, log[sample.rows], precision, depth):
        scaling = replace(log, factor=depth / target_sum, whole=True)
        if not _can_tell_whole_from_fractional(sample, scaling[sample.rows], precision):
            continue
        if np.isnan(totals_if_whole(sample.block, scaling[sample.rows])).any():
            continue
        parts = summary.matrix.map(totals_if_whole, scaling, label="Recovering counts")
        totals = np.concatenate(list(parts))
        if not np.isnan(totals).any():
            found = undone(summary, scaling, totals)
            errors = precision.error_after_undoing(scaling, summary.rows.largest)
            is_exact = not precision.coarse or errors.max() < 0.5
            return found if is_exact else replace(found, estimate=_STORED_COARSELY)
    return None


def _possible_targets(
    sample: Sample, log: RowScaling, precision: Precision, depth: Floats
) -> list[float]:
    """List the target sums to try. The largest is first, as half of it gives whole counts too."""
    unlogged = log(sample.block)
    known = [*_USUAL_TARGETS, float(np.median(depth))]
    sum_of_rows = scan_block(unlogged).common_total
    if sum_of_rows:
        known.append(sum_of_rows)
    error = precision.error_after_undoing(log[_row_of_entry(sample.block)], sample.block.data)
    estimate = _estimate_target(unlogged, error, depth[sample.rows])
    ranked = [(_PREFERENCE_FOR_KNOWN_TARGET * target, target) for target in known]
    ranked.append((estimate, estimate))
    return [target for _, target in sorted(ranked, reverse=True)]


def _estimate_target(unlogged: Block, error: Floats, depth: Floats) -> float:
    """Estimate the target sum by weighted least squares of value × depth = target × count.

    The first estimate takes each row's smallest count to be 1. Each round then makes it precise
    enough to round larger counts safely, and those refine it further.
    """
    rows = scan_block(unlogged)
    entry_depth = per_entry(unlogged, depth)
    value_times_depth = unlogged.data * entry_depth
    weight = (error * entry_depth) ** -2
    estimate = np.median((rows.smallest * depth)[rows.n_detected > 0])
    for largest_safe_count in (3, 30, 300):
        counts = np.rint(value_times_depth / estimate)
        weighted_counts = weight * counts * (counts <= largest_safe_count)
        estimate = (weighted_counts @ value_times_depth) / (weighted_counts @ counts)
    return estimate


def _can_tell_whole_from_fractional(
    sample: Sample, scaling: RowScaling, precision: Precision
) -> bool:
    """Tell whether it would mean anything if the counts came out whole.

    A count with an error of 0.5 or more is always whole within that error. So in most rows, the
    smallest value must be more precise than that.
    """
    rows = np.flatnonzero(sample.summary.n_detected)
    chance_of_passing = 2 * precision.error_after_undoing(
        scaling[rows], sample.summary.smallest[rows]
    )
    evidence = -np.log(np.minimum(chance_of_passing, 1)).sum()
    most_rows_resolve = np.mean(chance_of_passing < SLACK) >= _RESOLVED_ROWS
    return bool(most_rows_resolve and evidence >= MIN_EVIDENCE / 2)


def _totals_if_whole(precision: Precision, block: Block, scaling: RowScaling) -> Floats:
    """Give the row sums of the recovered counts, or all NaN if any count is not whole."""
    row = _row_of_entry(block)
    of_entry = replace(scaling, whole=False)[row]
    with np.errstate(invalid="ignore", over="ignore"):
        counts = of_entry.of_each_row(block.data)
        rounded = np.rint(counts)
        allowed_error = precision.error_after_undoing(of_entry, block.data)
        is_integer = np.abs(counts - rounded) <= allowed_error
    if not (is_integer & (rounded >= 1)).all():
        return np.full(block.shape[0], np.nan)
    return np.bincount(row, rounded, block.shape[0])


def _row_of_entry(block: Block) -> Ints:
    return per_entry(block, np.arange(block.shape[0]))
