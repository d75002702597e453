"""Recognise depths that are not the library sizes of the counts beside them.

Two such columns are common. One is the sums of logged values, which Seurat and scanpy store under
the usual names if they are given a logged matrix. The other is the original library sizes, left
beside counts from which the differences in depth have been removed.
"""

import math

import numpy as np

from ..._model.block_matrix import per_entry
from ..._model.types import Block, Floats
from ..recover.detect_transforms import MAX_LOGGED

#: A column is the sums of some logs if it is within this share of them in most cells.
_SAME_SUMS = 0.01
#: The factors from natural logs to those in the usual bases: e, 2 and 10.
_LOG_SCALES = (1.0, 1 / math.log(2), 1 / math.log(10))
#: Sums of logs vary less than this share of what the total counts do, and follow the number of
#: genes detected that much more closely. On public data, both ratios are mostly 0.1 to 0.55.
_LOGS_VARY_LESS = 0.6

#: Downsampling caps the total counts, so perhaps only this share of the cells was corrected.
_SHARES_OF_DEEPEST_CELLS = (1.0, 0.5, 0.25)
#: Depths whose quartiles are closer than this, in natural logs, have nothing to be corrected for.
_MIN_SPREAD_OF_DEPTHS = 0.1
#: Corrected totals vary less than this share of what the depths do. Totals that were not corrected
#: vary as much as the depths or more, even in a subset of the genes.
_CORRECTED_SPREAD = 0.45
#: With fewer cells than this, spreads are uncertain, so the totals must be nearly equal.
_MANY_CELLS, _CORRECTED_SPREAD_IN_FEW = 30, 0.1
#: Fewer cells than this tell nothing.
_MIN_CELLS = 5
#: Totals below this are so coarse that they may be equal by chance.
_MIN_TOTAL = 50


def are_sums_of_logs(depth: Floats, counts: Block, divisor: Floats | None) -> bool:
    """Tell whether the depths of some cells are the row sums of their logged counts.

    `divisor` is what the user divided these cells by, if they were normalised.
    """
    has_counts = np.diff(counts.indptr) > 0
    if has_counts.sum() < _MIN_CELLS or not (depth % 1).any():
        return False
    depth, counts = depth[has_counts], counts[has_counts]
    divisor = None if divisor is None else divisor[has_counts]
    return _equal_sums_of_logs(depth, counts, divisor) or _resemble_sums_of_logs(depth, counts)


def _equal_sums_of_logs(depth: Floats, counts: Block, divisor: Floats | None) -> bool:
    """Repeat the usual ways of normalising and logging, and compare the sums."""
    totals = counts.sum(axis=1)
    divisors = [totals / target for target in (1e4, 1e6, np.median(totals))]
    divisors.append(np.ones(totals.size) if divisor is None else divisor)
    for row_divisor in divisors:
        logs = np.log1p(counts.data / per_entry(counts, row_divisor))
        ratio = depth / np.add.reduceat(logs, counts.indptr[:-1])
        if any(np.median(np.abs(ratio / scale - 1)) < _SAME_SUMS for scale in _LOG_SCALES):
            return True
    return False


def _resemble_sums_of_logs(depth: Floats, counts: Block) -> bool:
    """Recognise such sums after genes were dropped, or after an unusual normalisation.

    Each gene that is detected adds a similar, small amount to a sum of logs, whatever its count.
    """
    totals, n_detected = counts.sum(axis=1), np.diff(counts.indptr)
    if depth.size < _MANY_CELLS or np.median(depth / n_detected) > MAX_LOGGED:
        return False
    vary_little = _spread(depth) < _LOGS_VARY_LESS * _spread(totals)
    follow_detection = _spread(depth / n_detected) < _LOGS_VARY_LESS * _spread(depth / totals)
    # So do size factors that leave out a dominant gene. But like any real depth they vary more
    # than the number of genes does, because detection saturates.
    return vary_little and follow_detection and _spread(depth) < _spread(n_detected)


def were_corrected_for(depth: Floats, totals: Floats) -> bool:
    """Tell whether the cells' total counts have been made nearly independent of these depths."""
    has_counts = totals > 0
    depth, totals = depth[has_counts], totals[has_counts]
    if depth.size < _MIN_CELLS or np.median(totals) < _MIN_TOTAL:
        return False
    if depth.size < _MANY_CELLS:
        return _vary_less(totals, depth, _CORRECTED_SPREAD_IN_FEW)
    for share in _SHARES_OF_DEEPEST_CELLS:
        is_deep = depth >= np.quantile(depth, 1 - share)
        has_enough_cells = is_deep.sum() >= _MANY_CELLS
        if has_enough_cells and _vary_less(totals[is_deep], depth[is_deep], _CORRECTED_SPREAD):
            return True
    return False


def _vary_less(totals: Floats, depth: Floats, share: float) -> bool:
    spread = _spread(depth)
    return spread > _MIN_SPREAD_OF_DEPTHS and _spread(totals) < share * spread


def _spread(values: Floats) -> float:
    """Give the interquartile range of the logs of positive values."""
    low, high = np.log(np.quantile(values, [0.25, 0.75]))
    return float(high - low)
