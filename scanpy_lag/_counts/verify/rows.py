"""Verify, row by row, that a matrix is some counts after normalising and perhaps `log1p`.

That is so if value = log1p(count / divisor), or our damped log of it, with one divisor for each
row. One value of each row gives the divisor, and other values test it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._model.block_matrix import per_entry
from ..._model.row_scaling import RowScaling
from ..._model.types import Floats, Ints
from ..counts import Counts
from ..recover.precision import Precision, find_precision
from ..summary import MatrixSummary

#: The relative error allowed for the arithmetic of other tools, in float32.
_ARITHMETIC_ERROR = 1e-5


class _Entries(NamedTuple):
    """Some entries of the matrix, each with its row and the count in the same place."""

    rows: Ints
    values: Floats
    counts: Floats


def by_rows(summary: MatrixSummary, kept: Counts, logs: Sequence[RowScaling]) -> Counts | None:
    """Give `kept` with each row's divisor if its counts reproduce the matrix, or else None.

    `logs` are the ways to undo a log1p that are tried. We compare three values of every row, and
    all values of the sampled rows.
    """
    has_counts = summary.rows.n_detected > 0
    values, counts = summary.sample.block, kept.sample()
    have_the_same_zeros = np.array_equal(
        summary.rows.n_detected, kept.holder.rows.n_detected
    ) and np.array_equal(values.indices, counts.indices)
    if not (counts.nnz and have_the_same_zeros):
        return None

    precision = find_precision(values.data)
    smallest = _one_entry_per_row(summary, kept, "smallest")
    largest = _one_entry_per_row(summary, kept, "largest")
    picked = _one_entry_per_row(summary, kept, "picked")
    sampled = _Entries(per_entry(values, summary.sample.rows), values.data, counts.data)
    # The most precise value gives the divisor. Rounding to decimals harms large values least, while
    # undoing a log magnifies their relative error most.
    anchor = largest if precision.coarse else smallest

    for log in logs:
        unlogged = log[anchor.rows].of_each_row(anchor.values)
        error = precision.error_after_undoing(log[anchor.rows], anchor.values)
        divisor, divisor_error = np.ones(has_counts.size), np.zeros(has_counts.size)
        divisor[has_counts] = anchor.counts / unlogged
        divisor_error[has_counts] = error / unlogged + _ARITHMETIC_ERROR
        if all(
            _are_reproduced(entries, log, precision, divisor, divisor_error)
            for entries in (smallest, largest, picked, sampled)
        ):
            divisor[~has_counts] = np.median(divisor[has_counts])
            if log.log_base is not None:
                return kept.behind("logged", divisor, log=log)
            is_unchanged = np.allclose(divisor, 1)
            return (
                kept.behind("counts", None) if is_unchanged else kept.behind("normalised", divisor)
            )
    return None


def _one_entry_per_row(summary: MatrixSummary, kept: Counts, field: str) -> _Entries:
    """Give the entry that a `field` of `RowSummary` records, for each row that is not empty."""
    has_counts = summary.rows.n_detected > 0
    values = getattr(summary.rows, field)
    stored_counts = np.where(has_counts, getattr(kept.holder.rows, field), 1)
    counts = kept.matrix.scaling.of_each_row(stored_counts)
    return _Entries(np.flatnonzero(has_counts), values[has_counts], counts[has_counts])


def _are_reproduced(
    entries: _Entries,
    log: RowScaling,
    precision: Precision,
    divisor: Floats,
    divisor_error: Floats,
) -> bool:
    """Tell whether the values give back their counts, within the errors of value and divisor."""
    divisor, divisor_error = divisor[entries.rows], divisor_error[entries.rows]
    recovered = log[entries.rows].of_each_row(entries.values) * divisor
    value_error = precision.error_after_undoing(log[entries.rows], entries.values)
    allowed_error = value_error * divisor + entries.counts * divisor_error
    return bool((np.abs(recovered - entries.counts) <= allowed_error).all())
