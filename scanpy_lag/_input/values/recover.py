"""Undo `normalize_total`: find each row's factor, and check that the counts come out whole."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..._checks.messages import some_cells, warn
from ..._model.counts import Block, Counts, per_entry
from ..._model.kernels.jit import kernel
from ..._model.types import Floats, Ints
from .scan import RowSummary

# Relative error allowed in a count: a few roundings in float32.
TOLERANCE = 6e-7
_MAX_SMALLEST_COUNT = 1000  # a row's smallest count is looked for up to here
#: Values pass as multiples of a step only if chance would do that less than once in e**this.
MIN_EVIDENCE = 20.0
_FEW_GENES = 3  # in a row with so few counts, all may share a divisor
_USUAL_TARGETS = (1e6, 1e4)


def find_steps(block: Block, tolerance: float = TOLERANCE) -> Floats:
    """Give each row's largest common step (0 if none) and the log odds against chance."""
    return _find_steps(block.indptr, block.data, tolerance)


def comes_out_whole(block: Block, factor: Floats) -> bool:
    counts = block.data * per_entry(block, factor)
    return bool((np.abs(counts - np.rint(counts)) <= TOLERANCE * np.abs(counts)).all())


def recover(
    counts: Counts, rows: RowSummary, depths: Iterable[Floats], obs_names: pd.Index
) -> Floats | None:
    """Find the factors that make all rows whole, if they were normalised counts.

    Each of `depths` may be what the rows were divided by. It is preferred to the rows' own steps,
    which cannot tell the counts (2, 4) from (1, 2).
    """
    head = counts.head()
    if not (find_steps(head)[0] > 0).all(where=np.diff(head.indptr) > 0):
        return _from_depths(counts, head, rows, depths, np.zeros(counts.shape[0]))
    step, evidence = np.hstack(list(counts.map(find_steps, label="Recovering counts")))
    if (factor := _from_depths(counts, head, rows, depths, step)) is not None:
        return factor
    filled = rows.total > 0
    if (
        not (step[filled] > 0).all()
        or evidence.sum() < MIN_EVIDENCE
        or _rounded(step[filled], rows)
    ):
        return None
    if (unsure := filled & (rows.n_detected <= _FEW_GENES)).any():
        warn(
            f"Counts were recovered from normalised values, but {some_cells(unsure, obs_names)} "
            "have too few genes to be sure of their scale, and were given the smallest counts that "
            "fit. Pass the raw counts, or give the library sizes as depth_key."
        )
    return 1 / np.where(filled, step, np.median(step[filled]))


def _from_depths(
    counts: Counts, head: Block, rows: RowSummary, depths: Iterable[Floats], step: Floats
) -> Floats | None:
    for depth in depths:
        targets = [rows.common_total, *_USUAL_TARGETS, np.median(depth)]
        if step.any():
            targets.insert(0, np.median((step * depth)[step > 0]))
        for target in filter(None, targets):
            factor = np.where(depth > 0, depth, np.median(depth)) / target
            # Half the true target would give whole counts too, but twice as many as the depth.
            plausible = (rows.total * factor <= depth * 1.001).all()
            # Counts above 1 / TOLERANCE always look whole, so some must be well below.
            testable = (rows.smallest * factor).min() < 0.01 / TOLERANCE
            if not (plausible and testable and comes_out_whole(head, factor[: head.shape[0]])):
                continue
            if all(counts.map(comes_out_whole, factor, label="Checking recovered counts")):
                return factor
    return None


def _rounded(step: Floats, rows: RowSummary) -> bool:
    """Tell whether all rows share one step because they were rounded, not normalised."""
    multiple = step / step.min()
    if step.size == 1 or np.allclose(multiple, np.rint(multiple), rtol=1e-5, atol=0):
        decimals = -math.log10(step.min())
        if decimals > 0.5 and abs(decimals - round(decimals)) < 1e-5:
            return True
        return step.size > 1 and rows.common_total is None
    return False


@kernel
def _find_steps(indptr: Ints, data: Floats, tolerance: float) -> Floats:
    out = np.zeros((2, indptr.size - 1))
    for row in range(indptr.size - 1):
        values = data[indptr[row] : indptr[row + 1]]
        if values.size == 0:
            continue
        smallest = values[0]
        for value in values:
            smallest = min(smallest, value)
        for smallest_count in range(1, _MAX_SMALLEST_COUNT + 1):
            factor = smallest_count / smallest
            evidence, total, total_count, previous = 0.0, 0.0, 0.0, 0.0
            for value in values:
                count = np.rint(value * factor)
                if abs(value * factor - count) > tolerance * count:
                    break
                if tolerance * count < 0.01:  # surely rounded to the right count
                    total, total_count = total + value, total_count + count
                    # Repeats are no news, and the first few distinct values are news enough.
                    if count > max(previous, smallest_count) and evidence < 2 * MIN_EVIDENCE:
                        evidence, previous = evidence - math.log(2 * tolerance * count), count
            else:
                out[0, row] = total / total_count
                out[1, row] = max(0.0, evidence - 2 * math.log(smallest_count) - 3.0)
                break
    return out
