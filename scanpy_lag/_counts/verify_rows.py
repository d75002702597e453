"""Is each row of a matrix that of some counts, divided by one number and perhaps logged?"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._model.block_matrix import per_entry
from .._model.row_scaling import RowScaling
from .candidate import CountsCandidate
from .precision import find_precision
from .summary import FEW_ROWS, MatrixSummary

_SLACK = 1e-5  # for the arithmetic of other tools, in float32


def by_rows(
    survey: MatrixSummary, reading: CountsCandidate, bases: Sequence[float | None]
) -> CountsCandidate | None:
    """Compare three values of every row and all of a sample; give the divisors that they show."""
    ours, theirs, sample = survey.rows, reading.place.rows, survey.sample
    kept, filled = reading.take(FEW_ROWS), ours.n_detected > 0
    if not (kept.nnz and np.array_equal(ours.n_detected, theirs.n_detected)):
        return None
    if not np.array_equal(sample.block.indices, kept.indices):
        return None
    precision = find_precision(sample.block.data)
    # The first of these gives the divisor: a log magnifies relative errors, and damps rounding.
    fields = (*("largest", "smallest")[:: 1 if precision.coarse else -1], "picked")
    values = [np.where(filled, getattr(ours, name), 1) for name in fields]
    counts = [reading.scaling.of_each_row(np.where(filled, getattr(theirs, n), 1)) for n in fields]
    cells = [np.flatnonzero(filled)] * 3 + [per_entry(sample.block, sample.rows)]
    cell = np.concatenate(cells)
    value = np.concatenate([*(each[filled] for each in values), sample.block.data])
    count = np.concatenate([*(each[filled] for each in counts), kept.data])
    for base in bases:
        undo = RowScaling(log_base=base).of_each_row
        divisor = counts[0] / undo(values[0])
        doubt = precision.undone_error(values[0], base) / undo(values[0]) + _SLACK
        allowed = precision.undone_error(value, base) * divisor[cell] + count * doubt[cell]
        if (np.abs(undo(value) * divisor[cell] - count) <= allowed).all():
            divisor = np.where(filled, divisor, np.median(divisor[filled]))
            same = base is None and np.allclose(divisor, 1)
            return replace(reading, divisor=None if same else divisor, logged=base is not None)
    return None
