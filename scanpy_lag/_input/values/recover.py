"""Undo `normalize_total` and `log1p`, and check that the counts come out whole."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._checks.messages import some_cells, warn
from ..._matrix.block_matrix import BlockMatrix
from ..._matrix.blocks import RowScaling
from ..._model.counts import Block, per_entry
from ..._model.types import Floats
from .detect_transforms import undo_log
from .precision import Precision, find_precision
from .scan import Sample, common_total, scan_block
from .steps import LOGGED_TOLERANCE, MIN_EVIDENCE, TOLERANCE, Steps, find_steps

_FEW_GENES = 3  # in a row with so few counts, all may share a divisor
_USUAL_TARGETS = (1e6, 1e4)
_SLACK = 1.3  # on the error of storage, for that of an estimated target
_RESOLVED = 0.9  # the share of rows in which coarse values must tell one count from two


class Recovered(NamedTuple):
    scaling: RowScaling
    #: The sums of the counts' rows.
    totals: Floats


def recover(
    matrix: BlockMatrix,
    sample: Sample,
    bases: Sequence[float | None],
    depths: Sequence[Floats],
    obs_names: pd.Index,
) -> Recovered | None:
    """Try each base of a log1p, or None for no log. Each of `depths` may have divided the rows."""
    precision = find_precision(sample.block.data)
    for base in bases:
        if found := _by_steps(matrix, sample, base, precision, depths, obs_names):
            return found
    for base in bases:
        for depth in depths:
            if found := _by_depth(matrix, sample, base, precision, depth):
                return found
    return None


def _by_steps(
    matrix: BlockMatrix,
    sample: Sample,
    base: float | None,
    precision: Precision,
    depths: Sequence[Floats],
    obs_names: pd.Index,
) -> Recovered | None:
    """Take each row's common step for one count."""
    find = partial(find_steps, tolerance=TOLERANCE if base is None else LOGGED_TOLERANCE)
    if not find(undo_log(sample.block, base)).found:
        return None
    undone = matrix.scaled_by(RowScaling(log_base=base))
    steps = Steps(*np.hstack(list(undone.map(find, label="Recovering counts"))))
    if not steps.found or steps.evidence.sum() < MIN_EVIDENCE:
        return None
    if base is None and _are_decimals(steps, precision):
        return None
    filled = steps.n_detected > 0
    factor: Floats = 1 / np.where(filled, steps.step, np.median(steps.step[filled]))
    totals = steps.total
    unsure = filled & (steps.n_detected <= _FEW_GENES) & (not np.allclose(factor, 1))
    for depth in depths:  # a step cannot tell the counts (2, 4) from (1, 2), and a depth can
        multiple = depth / factor / (np.median((depth / factor)[filled]) or 1)
        whole = np.rint(multiple)
        settled = filled & (whole >= 1) & np.isclose(multiple, whole, rtol=1e-4, atol=0)
        if settled.sum() > 0.9 * filled.sum():
            factor, totals = (np.where(settled, whole, 1) * each for each in (factor, totals))
            unsure &= ~settled
            break
    if unsure.any():
        warn(
            f"Counts were recovered from normalised values, but {some_cells(unsure, obs_names)} "
            "have too few genes to be sure of their scale, and were given the smallest counts that "
            "fit. Pass the raw counts, or give the library sizes as depth_key."
        )
    return Recovered(RowScaling(factor, True, base), totals)


def _are_decimals(steps: Steps, precision: Precision) -> bool:
    """Tell whether rows have a step because they were rounded, not normalised."""
    filled = steps.n_detected > 0
    step = steps.step[filled]
    if precision.coarse and np.median(step / precision.error(step)) <= 2.001:
        return True
    if precision.coarse and np.median(steps.smallest[filled]) > 20:
        return True
    multiple = step / step.min()
    if step.size > 1 and np.allclose(multiple, np.rint(multiple), rtol=1e-5, atol=0):
        return common_total(steps.total * steps.step) is None
    return False


def _by_depth(
    matrix: BlockMatrix, sample: Sample, base: float | None, precision: Precision, depth: Floats
) -> Recovered | None:
    """Take each row to be counts / depth × some target, within the precision of its values."""
    if not (depth[sample.rows][sample.summary.n_detected > 0] > 0).all():
        return None
    depth = np.where(depth > 0, depth, np.median(depth[depth > 0]))
    totals_if_whole = partial(_totals_if_whole, base, precision)
    values = undo_log(sample.block, base)
    error = _count_error(sample.block.data, base, precision)
    for target in _targets(values, error, depth[sample.rows], float(np.median(depth))):
        factor = depth / target
        if not _can_tell(sample, base, precision, factor[sample.rows]):
            continue
        if np.isnan(totals_if_whole(sample.block, factor[sample.rows])).any():
            continue
        parts = matrix.map(totals_if_whole, factor, label="Recovering counts")
        if not np.isnan(totals := np.concatenate(list(parts))).any():
            return Recovered(RowScaling(factor, True, base), totals)
    return None


def _targets(values: Block, error: Floats, depth: Floats, median_depth: float) -> Iterator[float]:
    """Give targets from the largest down: half the true one would give whole counts too."""
    rows, scaled = scan_block(values), values.data * per_entry(values, depth)
    known = [*_USUAL_TARGETS, median_depth, *filter(None, [rows.common_total])]
    # Most rows' smallest count is 1. Ever larger counts are then safe to round, and refine that.
    estimate = np.median((rows.smallest * depth)[rows.n_detected > 0])
    weight = (error * per_entry(values, depth)) ** -2
    for most in (3, 30, 300):
        counts = np.rint(scaled / estimate)
        used = weight * counts * (counts <= most)
        estimate = (used @ scaled) / (used @ counts)
    ranked = [(1.05 * target, target) for target in known] + [(estimate, estimate)]
    yield from (target for _, target in sorted(ranked, reverse=True))


def _count_error(values: Floats, base: float | None, precision: Precision) -> Floats:
    """Give the error of values after the log is undone."""
    error = _SLACK * precision.error(values)
    return error if base is None else (error * math.log(base) + TOLERANCE) * base**values


def _can_tell(sample: Sample, base: float | None, precision: Precision, factor: Floats) -> bool:
    """Coarse or huge values always look whole. Most rows must have one that need not."""
    filled = sample.summary.n_detected > 0
    chance = 2 * _count_error(sample.summary.smallest[filled], base, precision) * factor[filled]
    evidence = -np.log(np.minimum(chance, 1)).sum()
    return bool(np.mean(chance < _SLACK) >= _RESOLVED and evidence >= MIN_EVIDENCE / 2)


def _totals_if_whole(
    base: float | None, precision: Precision, block: Block, factor: Floats
) -> Floats:
    """Give the counts' row sums, or NaN if any value is not a count."""
    factors = per_entry(block, factor)
    with np.errstate(invalid="ignore", over="ignore"):
        counts = undo_log(block, base).data * factors
        whole = np.rint(counts)
        fits = np.abs(counts - whole) <= _count_error(block.data, base, precision) * factors
    if not (fits & (whole >= 1)).all():
        return np.full(factor.size, np.nan)
    return np.bincount(per_entry(block, np.arange(factor.size)), whole, factor.size)
