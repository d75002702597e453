"""The first pass: a summary of each row, and the errors that need no more than that."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._checks.messages import some_cells
from ..._matrix.block_matrix import BlockMatrix
from ..._model.compress.count_grid import MAX_COUNT
from ..._model.counts import Block, Counts
from ..._model.kernels.jit import strict_kernel
from ..._model.types import Floats, Ints

_EQUAL_TOTALS = 1e-3  # covers float32 sums and tables rounded to two decimals
_ROUGHLY_EQUAL = 0.05  # covers coarser rounding, and a few dropped genes
SAMPLE_ROWS = 256


class RowSummary(NamedTuple):
    """One entry for each row."""

    total: Floats
    #: Of the non-zeros; infinite in an empty row.
    smallest: Floats
    largest: Floats
    n_fractional: Floats
    n_detected: Floats

    @property
    def whole(self) -> bool:
        return not self.n_fractional.any()

    @property
    def plausible(self) -> bool:
        """Whether there are values, and all of them could be counts at some scale."""
        in_range = (self.smallest > 0).all() and (self.total <= MAX_COUNT).all()
        return bool(in_range and self.total.any())

    @property
    def common_total(self) -> float | None:
        return common_total(self.total)

    @property
    def rough_total(self) -> float | None:
        """The sum that nearly all of many rows are close to. Depths never agree so well."""
        totals = self.total[self.total > 0]
        if totals.size < 20:
            return None
        low, middle, high = np.percentile(totals, [5, 50, 95])
        return float(middle) if high - low < _ROUGHLY_EQUAL * middle else None


class Sample(NamedTuple):
    """A few rows, by which to judge a matrix before any pass."""

    rows: Ints
    block: Block
    summary: RowSummary


def take_sample(matrix: BlockMatrix) -> Sample:
    rows = matrix.sample_rows(SAMPLE_ROWS)
    block = matrix.take(rows)
    return Sample(rows, block, scan_block(block))


def common_total(totals: Floats) -> float | None:
    """Give the sum that all non-empty rows share, if there are several and they do."""
    totals = totals[totals > 0]
    if totals.size < 2 or not np.ptp(totals) <= _EQUAL_TOTALS * totals.max():
        return None
    return float(np.median(totals))


def scan_block(block: Block) -> RowSummary:
    return RowSummary(*_scan(block.indptr, block.data))


def row_sums(counts: Counts) -> Floats:
    return np.concatenate([rows.total for rows in counts.map(scan_block, label="Summing counts")])


def scan(counts: Counts, name: str, obs_names: pd.Index, hint: object = "") -> RowSummary:
    """Summarise all rows, and refuse values that no count can have."""
    rows = RowSummary(*np.hstack(list(counts.map(scan_block, label="Checking counts"))))
    if (bad := ~np.isfinite(rows.total)).any():
        msg = (
            f"{name} has NaN or infinite values in {some_cells(bad, obs_names)}. "
            f"Replace them with counts, or drop those cells.{hint}"
        )
    elif (bad := rows.smallest < 0).any():
        msg = (
            f"{name} has negative values in {some_cells(bad, obs_names)}, so it is not counts: "
            f"it may be scaled, logged or regressed. Pass the raw counts.{hint}"
        )
    elif (bad := rows.largest > MAX_COUNT).any():
        msg = (
            f"{name} has values above {MAX_COUNT:g} in {some_cells(bad, obs_names)}, which is more "
            f"than the model can resolve. Pass the raw counts.{hint}"
        )
    else:
        return rows
    raise ValueError(msg)


@strict_kernel
def _scan(indptr: Ints, data: Floats) -> Floats:
    out = np.empty((5, indptr.size - 1))
    for row in range(indptr.size - 1):
        values = data[indptr[row] : indptr[row + 1]]
        total, smallest, largest, n_fractional = 0.0, math.inf, 0.0, 0
        for i in range(values.size):
            value = values[i]
            total += value
            smallest = value if value < smallest else smallest
            largest = value if value > largest else largest
            n_fractional += value != np.rint(value)
        out[0, row], out[1, row], out[2, row] = total, smallest, largest
        out[3, row], out[4, row] = n_fractional, values.size
    return out
