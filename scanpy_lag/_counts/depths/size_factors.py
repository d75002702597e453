"""Turn the numbers that the user divided the rows by into depths.

Normalising divides a cell's counts by its divisor = depth / target sum. The divisors can be read
from the matrix, but the target sum cannot, and samples that were normalised apart may each have had
their own. This module finds the target sums, so that the depths are in counts again.
"""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from ..._model.types import Floats, Mask

#: Sums that were made equal in float32 agree within this share.
_SAME = 2e-5
#: The relative error of a divisor that was recovered from values in float32.
_DIVISOR_ERROR = 4e-7
#: A column can hold library sizes only if it is at least this share of every cell's total count.
_MIN_SHARE_OF_TOTAL = 0.95
#: A sample is expected to have at least this many cells with distinct divisors.
_MIN_CELLS_PER_SAMPLE = 10
#: A target sum is believed if it makes the library sizes of this many cells whole.
_N_TEST_CELLS = 10
#: This share of the cells may fit none of the target sums.
_MAX_UNEXPLAINED = 0.02
_MAX_SAMPLES = 200
#: Every multiple of 0.5 below this is tried as a target sum. Above it, only powers of ten are.
_MAX_TARGET = 1e5
#: A library size above this is too imprecise in float32 to tell whether it is whole.
_MAX_TESTABLE_DEPTH = 1e5


def is_flat(divisor: Floats | None, totals: Floats) -> bool:
    """Tell whether all rows with counts were divided by the same number, or not divided at all."""
    if divisor is None or not totals.any():
        return True
    return bool(np.ptp(divisor[totals > 0]) <= _SAME * divisor.max())


def depths_from_divisors(
    divisor: Floats | None, totals: Floats, columns: Iterable[Floats], stored: Iterable[Floats] = ()
) -> Floats:
    """Give the depths of cells that were divided by `divisor`, and whose counts sum to `totals`.

    The depths are the first of these that is proportional to the divisors within each sample:

    1. The totals. The very array that was passed is then returned.
    2. One of the `stored` depths of an earlier fit, or one of the `columns` of library sizes.
    3. The whole library sizes that the cells had before genes were dropped.
    4. The divisors themselves, scaled to the total count. They are then size factors, as scran's.
    """
    if divisor is None or is_flat(divisor, totals):
        return totals
    has_counts = totals > 0
    n_distinct_divisors = np.unique(np.rint(np.log(divisor[divisor > 0]) / _SAME)).size
    max_samples = max(1, n_distinct_divisors // _MIN_CELLS_PER_SAMPLE)
    divisor = divisor[has_counts]
    library_sizes = (each for each in columns if (each >= _MIN_SHARE_OF_TOTAL * totals).all())
    for depth in chain([totals], stored, library_sizes):
        if _takes_few_values(depth[has_counts] / divisor, at_most=max_samples):
            return depth
    target_sums = _find_target_sums(divisor, row_sums=totals[has_counts] / divisor)
    depth = np.zeros(totals.size)
    if target_sums is None:
        depth[has_counts] = divisor * totals.sum() / divisor.sum()
    else:
        depth[has_counts] = np.rint(divisor * target_sums)
    return depth


def _takes_few_values(ratios: Floats, *, at_most: int) -> bool:
    """Tell whether there are at most so many distinct ratios, allowing for rounding."""
    # Sort the ratios, and cut them into runs wherever two neighbours differ.
    logs = np.sort(np.log(ratios))
    run_starts = np.flatnonzero(np.diff(logs, prepend=-np.inf) > _SAME)
    run_widths = np.maximum.reduceat(logs, run_starts) - logs[run_starts]
    return run_starts.size <= at_most and bool(run_widths.max() < 3 * _SAME)


def _find_target_sums(divisor: Floats, row_sums: Floats) -> Floats | None:
    """Give each cell the target sum that makes its library size whole, if nearly all have one.

    `row_sums` are those of the normalised matrix. Dropping genes has left them below the targets.
    """
    targets = _targets_of_samples(divisor, row_sums)
    if targets is None:
        return None
    is_possible = targets >= row_sums[:, None] * (1 - _SAME)  # cells × targets
    if not is_possible.any(axis=1).all():
        return None
    fits = is_possible & _is_integer(divisor[:, None] * targets)
    # A cell takes the smallest target that fits. If none does, it takes the smallest possible one.
    return targets[np.where(fits.any(axis=1), fits.argmax(axis=1), is_possible.argmax(axis=1))]


def _targets_of_samples(divisor: Floats, row_sums: Floats) -> Floats | None:
    """Find target sums one by one until they explain nearly all cells, and give them in order."""
    targets: list[float] = []
    unexplained = np.argsort(-row_sums, kind="stable")
    while unexplained.size > _MAX_UNEXPLAINED * divisor.size:
        if len(targets) == _MAX_SAMPLES:
            return None
        # The cells with the largest sums are likely to be of one sample, and so are adjacent cells.
        largest, adjacent = unexplained[:_N_TEST_CELLS], np.sort(unexplained)[:_N_TEST_CELLS]
        target = _common_target(divisor[largest], row_sums[largest])
        if target is None:
            target = _common_target(divisor[adjacent], row_sums[adjacent])
        if target is None:
            return None
        targets.append(target)
        unexplained = unexplained[~_is_integer(divisor[unexplained] * target)]
    return np.sort(targets)


def _common_target(divisor: Floats, row_sums: Floats) -> float | None:
    """Give the smallest target sum that makes the library sizes of all these cells whole.

    A target is a round number or, by scanpy's default, the median of whole library sizes. So it is
    a multiple of 0.5.
    """
    if divisor.size <= 2:  # some target would fit so few cells by chance
        return None
    targets = np.union1d(np.arange(1, 2 * _MAX_TARGET) / 2, 10.0 ** np.arange(5, 8))
    is_possible = targets >= float(row_sums.max()) * (1 - _SAME)
    is_testable = targets * divisor.min() < _MAX_TESTABLE_DEPTH
    targets = targets[is_possible & is_testable]
    for cell_divisor in divisor:
        targets = targets[_is_integer(cell_divisor * targets)]
    if not targets.size:
        return None
    library_sizes = np.rint(divisor * targets[0]).astype(np.int64)
    if np.gcd.reduce(library_sizes) > 1:
        # The true target is a fraction of this one, and so below the row sums. The rows were then
        # divided by something other than their library sizes.
        return None
    return float(targets[0])


def _is_integer(values: Floats) -> Mask:
    return np.abs(values - np.rint(values)) <= _DIVISOR_ERROR * values
