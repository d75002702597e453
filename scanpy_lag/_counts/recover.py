"""Undo `normalize_total` and `log1p`, and check that the counts come out whole."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np

from .._model.block_matrix import per_entry
from .._model.row_scaling import RowScaling
from .._model.types import Block, Floats
from .candidate import CountsCandidate, undone
from .common_step import LOGGED_TOLERANCE, MIN_EVIDENCE, TOLERANCE, Steps, find_steps
from .detect_transforms import MAX_LOGGED, undo_log
from .precision import SLACK, Precision, find_precision
from .summary import MatrixSummary, Sample, common_total, row_sums, scan_block

_FEW_GENES = 3  # in a row with so few counts, all may share a divisor
_USUAL_TARGETS = (1e6, 1e4)
_RESOLVED = 0.9  # the share of rows in which coarse values must tell one count from two


def recover(
    survey: MatrixSummary, bases: Sequence[float | None], depths: Sequence[Floats]
) -> CountsCandidate | None:
    """Try each base of a log1p, or None for no log. Each of `depths` may have divided the rows."""
    precision = find_precision(survey.sample.block.data)
    by_steps = (_by_steps(survey, base, precision, depths) for base in bases)
    by_depth = (_by_depth(survey, base, precision, depth) for base in bases for depth in depths)
    return next(filter(None, chain(by_steps, by_depth)), None)


def by_library_size(
    survey: MatrixSummary, base: float | None, depth: Floats
) -> CountsCandidate | None:
    """Give rows that all have one sum their library sizes back, whether whole or not."""
    summary, own = scan_block(undo_log(survey.sample.block, base)), depth[survey.sample.rows]
    # A column that was computed after normalising holds the common sum.
    if not summary.common_total or common_total(own) or not own.all(where=summary.total > 0):
        return None
    if (summary.largest * own).max() / summary.common_total < MAX_LOGGED:
        return None
    sums = row_sums(survey.matrix.scaled_by(RowScaling(log_base=base)))
    if not (total := common_total(sums)):
        return None
    factor = np.where(depth > 0, depth, np.median(depth)) / total
    return undone(survey, RowScaling(factor, False, base), sums * factor)


def _by_steps(
    survey: MatrixSummary, base: float | None, precision: Precision, depths: Sequence[Floats]
) -> CountsCandidate | None:
    """Take each row's common step for one count."""
    find = partial(find_steps, tolerance=TOLERANCE if base is None else LOGGED_TOLERANCE)
    if not find(undo_log(survey.sample.block, base)).found:
        return None
    values = survey.matrix.scaled_by(RowScaling(log_base=base))
    steps = Steps(*np.hstack(list(values.map(find, label="Recovering counts"))))
    if not steps.found or steps.evidence.sum() < MIN_EVIDENCE:
        return None
    if base is None and _are_decimals(steps, precision):
        return None
    filled = steps.n_detected > 0
    factor: Floats = 1 / np.where(filled, steps.step, np.median(steps.step[filled]))
    totals = steps.total
    unsure = filled & (steps.n_detected <= _FEW_GENES) & (not np.allclose(factor, 1))
    # A step cannot tell the counts (2, 4) from (1, 2). A depth can, and so can a divisor of 1.
    for depth in (*depths, np.ones(factor.size)):
        multiple = depth / factor / (np.median((depth / factor)[filled]) or 1)
        whole = np.rint(multiple)
        settled = filled & (whole >= 1) & np.isclose(multiple, whole, rtol=1e-4, atol=0)
        if settled.sum() > 0.9 * filled.sum():
            factor, totals = (np.where(settled, whole, 1) * each for each in (factor, totals))
            unsure &= ~settled
            break
    doubt = np.flatnonzero(unsure) if unsure.any() else None
    return undone(survey, RowScaling(factor, True, base), totals, doubt)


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
    survey: MatrixSummary, base: float | None, precision: Precision, depth: Floats
) -> CountsCandidate | None:
    """Take each row to be counts / depth × some target, within the precision of its values."""
    sample = survey.sample
    if not (depth[sample.rows][sample.summary.n_detected > 0] > 0).all():
        return None
    depth = np.where(depth > 0, depth, np.median(depth[depth > 0]))
    totals_if_whole = partial(_totals_if_whole, base, precision)
    values = undo_log(sample.block, base)
    error = precision.undone_error(sample.block.data, base)
    for target in _targets(values, error, depth[sample.rows], float(np.median(depth))):
        factor = depth / target
        if not _can_tell(sample, base, precision, factor[sample.rows]):
            continue
        if np.isnan(totals_if_whole(sample.block, factor[sample.rows])).any():
            continue
        parts = survey.matrix.map(totals_if_whole, factor, label="Recovering counts")
        if not np.isnan(totals := np.concatenate(list(parts))).any():
            return undone(survey, RowScaling(factor, True, base), totals)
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


def _can_tell(sample: Sample, base: float | None, precision: Precision, factor: Floats) -> bool:
    """Coarse or huge values always look whole. Most rows must have one that need not."""
    filled = sample.summary.n_detected > 0
    chance = 2 * precision.undone_error(sample.summary.smallest[filled], base) * factor[filled]
    evidence = -np.log(np.minimum(chance, 1)).sum()
    return bool(np.mean(chance < SLACK) >= _RESOLVED and evidence >= MIN_EVIDENCE / 2)


def _totals_if_whole(
    base: float | None, precision: Precision, block: Block, factor: Floats
) -> Floats:
    """Give the counts' row sums, or NaN if any value is not a count."""
    factors = per_entry(block, factor)
    with np.errstate(invalid="ignore", over="ignore"):
        counts = undo_log(block, base).data * factors
        whole = np.rint(counts)
        fits = np.abs(counts - whole) <= precision.undone_error(block.data, base) * factors
    if not (fits & (whole >= 1)).all():
        return np.full(factor.size, np.nan)
    return np.bincount(per_entry(block, np.arange(factor.size)), whole, factor.size)
