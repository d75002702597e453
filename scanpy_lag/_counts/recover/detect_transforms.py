"""Recognise, from the values alone, a matrix that was logged or scaled."""

import math
from dataclasses import replace
from operator import add

import numpy as np

from ..._model.block_matrix import BlockMatrix, per_entry, with_data
from ..._model.row_scaling import RowScaling
from ..._model.types import Block, Floats
from ..._model.values.damped_log1p import round_damping
from ..summary import RowSummary, scan_block
from .common_step import LOGGED_TOLERANCE, MIN_EVIDENCE, find_steps

#: Logged expression stays below this, which is log2 of a million. Real counts rarely do.
MAX_LOGGED = 20.0
#: No count has a natural log as large as this.
_LARGEST_LOG = 40.0
_USUAL_BASES = (math.e, 2.0, 10.0)
#: The base is estimated only if at least this many rows tell of it.
_MIN_ROWS_FOR_BASE = 10
#: An estimate of the damping below this is the rounding error of a plain log1p.
_LEAST_DAMPING = 0.005
#: This many halvings narrow any interval down to the precision of float64.
_BISECTIONS = 60
#: Values are taken for logs if undoing the log gives a common step in this share of the rows.
_ROWS_WITH_STEP = 0.9
#: With this many cells or fewer, counts may have unit variance by chance.
_TOO_FEW_CELLS_FOR_SCALING = 10


def possible_logs(
    sample: Block, noted_base: float | None = None, noted_damping: Floats | None = None
) -> list[RowScaling]:
    """List the ways to undo a log1p that these values could have, with the likeliest first.

    The bases are the usual ones, the one that scanpy has noted, and an estimate from the values.
    The damping of our own log is the one that was noted for each cell, or else an estimate.
    """
    if not sample.nnz or scan_block(sample).is_integer:
        return []
    smallest, second = _two_smallest(sample)
    bases = dict.fromkeys([*_USUAL_BASES, noted_base or math.e])
    usual = [base for base in bases if _could_be_logs(sample, base)]
    logs = [RowScaling(log_base=base) for base in usual]
    if noted_damping is not None:
        logs = [*(replace(log, damping=noted_damping) for log in logs), *logs]
    for base in usual:
        if damping := _estimate_damping(smallest * math.log(base), second * math.log(base)):
            logs.append(RowScaling(log_base=base, damping=damping))
    for base in _estimate_base(smallest, second):
        if base > 1 and _could_be_logs(sample, base) and not np.isclose(base, usual, 1e-3).any():
            logs.append(RowScaling(log_base=base))
    return logs


def _could_be_logs(sample: Block, base: float) -> bool:
    return bool(sample.data.max() * math.log(base) < _LARGEST_LOG)


def _two_smallest(sample: Block) -> tuple[Floats, Floats]:
    """Give the two smallest values of each row in which they may be the logs of counts 1 and 2."""
    smallest = scan_block(sample).smallest
    larger = np.where(sample.data > per_entry(sample, smallest), sample.data, np.inf)
    second = scan_block(with_data(sample, larger)).smallest
    is_bent = second < 2 * smallest  # as by any log
    return smallest[is_bent], second[is_bent]


def _estimate_damping(one: Floats, two: Floats) -> float:
    """Give the damping b with which most of these natural logs stand for counts 1 and 2, or 0.

    That means expm1(two) + b two = 2 (expm1(one) + b one), which is linear in b.
    """
    if not one.size:
        return 0.0
    damping = float(np.median((np.expm1(two) - 2 * np.expm1(one)) / (2 * one - two)))
    return round_damping(damping) if damping > _LEAST_DAMPING else 0.0


def _estimate_base(x: Floats, second: Floats) -> list[float]:
    """Estimate the base of a log1p. List it rounded to four digits and then in full, or not at all.

    A row's two smallest values x and r x mostly stand for the counts 1 and 2. With y = base**x,
    that means y**r - 1 = 2 (y - 1). For r < 2 this has one root above 1, which bisection finds.
    """
    if x.size < _MIN_ROWS_FOR_BASE:
        return []
    r = second / x
    low, high = np.full(x.size, 1e-6), np.full(x.size, _LARGEST_LOG)  # the bounds of log y
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_past_root = np.expm1(r * middle) > 2 * np.expm1(middle)
        low = np.where(is_past_root, low, middle)
        high = np.where(is_past_root, middle, high)
    base = math.exp(min(float(np.median(low / x)), _LARGEST_LOG))
    return [float(f"{base:.4g}"), base]


def is_log1p(sample: Block, *, whole_counts: bool = False) -> bool:
    """Tell whether the values are certainly the log1p of counts, normalised or not.

    They are if undoing the log gives rows that have a common step, or rows with equal sums. With
    `whole_counts`, equal sums do not suffice, because fractional counts give those too.
    """
    rows = scan_block(sample)
    if not rows.plausible:
        return False
    for log in possible_logs(sample):
        unlogged = log(sample)
        if _rows_have_steps(unlogged, rows):
            return True
        if not whole_counts and scan_block(unlogged).common_total and not rows.common_total:
            return True
    return False


def _rows_have_steps(unlogged: Block, rows: RowSummary) -> bool:
    """Tell whether nearly all rows are multiples of a step, beyond what chance would give."""
    steps = find_steps(unlogged, LOGGED_TOLERANCE)
    has_step = steps.step[rows.total > 0] > 0
    is_beyond_chance = steps.evidence.sum() > MIN_EVIDENCE + has_step.size
    return bool(has_step.mean() > _ROWS_WITH_STEP and is_beyond_chance)


def is_scaled(counts: BlockMatrix) -> bool:
    """Tell whether most genes have unit variance, as after `scale(zero_center=False)`."""
    n_cells = counts.shape[0]
    sums, squares = counts.reduce(_sums_and_squares, add, label="Checking for scaling")
    variance = (squares - sums**2 / n_cells)[sums > 0] / max(n_cells - 1, 1)
    # The second term allows for tools that divide by n, and not by n - 1.
    has_unit_variance = np.abs(variance - 1) < 1e-3 + 1.5 / n_cells
    return bool(np.mean(has_unit_variance) > 0.5) and n_cells > _TOO_FEW_CELLS_FOR_SCALING


def looks_logged(rows: RowSummary) -> bool:
    """Tell whether all values are as small as logs are. This is a hint, and no proof."""
    return bool(rows.largest.max() < MAX_LOGGED)


def _sums_and_squares(block: Block) -> Floats:
    """Give each gene's sum and its sum of squares."""
    n_genes = block.shape[1]
    sums = np.bincount(block.indices, block.data, n_genes)
    squares = np.bincount(block.indices, block.data**2, n_genes)
    return np.array([sums, squares])
