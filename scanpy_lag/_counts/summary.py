"""One look at a matrix: a summary of every row, and a sample of rows from all over it."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._input.source import Source
from .._matrix.open import open_matrix
from .._model.block_matrix import BlockMatrix
from .._model.compress.count_grid import MAX_COUNT
from .._model.kernels.jit import strict_kernel
from .._model.types import Block, Floats, Ints, Mask
from .._store.fingerprints import fingerprint_genes

_EQUAL_TOTALS = 1e-3  # covers float32 sums and tables rounded to two decimals
_ROUGHLY_EQUAL = 0.05  # covers coarser rounding, and a few dropped genes
MANY_ROWS, FEW_ROWS = 2048, 256


class RowSummary(NamedTuple):
    """One entry for each row."""

    total: Floats
    #: Of the non-zeros; infinite in an empty row.
    smallest: Floats
    largest: Floats
    n_fractional: Floats
    n_detected: Floats
    #: One non-zero and its gene, which is chosen by the row's pattern alone.
    picked: Floats
    picked_gene: Floats
    #: The value of the gene that the stored spot check names.
    spotted: Floats

    @property
    def whole(self) -> bool:
        return not self.n_fractional.any()

    @property
    def plausible(self) -> bool:
        """Whether all values could be counts at some scale."""
        return bool((self.smallest > 0).all() and (self.total <= MAX_COUNT).all())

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
    rows: Ints
    block: Block
    summary: RowSummary


class MatrixSummary:
    """What is known of one matrix. Out of core, all of it comes from a single pass."""

    def __init__(self, source: Source, n_jobs: int | None, spots: Ints | None = None) -> None:
        self.source, self._spots = source, spots
        self.matrix: BlockMatrix = open_matrix(source.matrix, source.name, n_jobs=n_jobs)
        n_cells = self.matrix.shape[0]
        self._drawn = np.random.default_rng(0).choice(n_cells, min(n_cells, MANY_ROWS), False)

    @cached_property
    def spotted(self) -> Ints:
        return fingerprint_genes(self.source.var_names, self._spots, self.matrix.shape[0])

    @property
    def rows(self) -> RowSummary:
        return self._pass[0]

    @cached_property
    def sample(self) -> Sample:
        rows, block = self.take(FEW_ROWS)
        return Sample(rows, block, scan_block(block))

    def take(self, n: int, genes: Ints | None = None) -> tuple[Ints, Block]:
        """Read `n` sampled rows. They are the same rows for every matrix of an object."""
        rows = np.sort(self._drawn[:n])
        if self.matrix.in_memory:
            return rows, (self.matrix if genes is None else self.matrix.select(genes)).gather(rows)
        block = self._pass[1][np.searchsorted(np.sort(self._drawn), rows)]
        return rows, block if genes is None else block[:, genes]

    @cached_property
    def _pass(self) -> tuple[RowSummary, Block]:
        kept = np.zeros(self.matrix.shape[0], bool)
        kept[self._drawn] = not self.matrix.in_memory
        parts = self.matrix.map(_look, self.spotted, kept, label="Checking counts")
        summaries, blocks = zip(*parts, strict=True)
        return RowSummary(*np.hstack(summaries)), sparse.vstack(blocks, format="csr")


def _look(block: Block, spotted: Ints, kept: Mask) -> tuple[Floats, Block]:
    return _summary(block, spotted), block[np.flatnonzero(kept)]


def common_total(totals: Floats) -> float | None:
    """Give the sum that all non-empty rows share, if there are several and they do."""
    totals = totals[totals > 0]
    if totals.size < 2 or not np.ptp(totals) <= _EQUAL_TOTALS * totals.max():
        return None
    return float(np.median(totals))


def scan_block(block: Block) -> RowSummary:
    return RowSummary(*_summary(block, np.full(block.shape[0], -1)))


def _summary(block: Block, spotted: Ints) -> Floats:
    indptr, indices = (each.astype(np.int32, copy=False) for each in (block.indptr, block.indices))
    _scan(indptr, indices, block.data, spotted, out := np.zeros((8, block.shape[0])))
    return out


def row_sums(counts: BlockMatrix) -> Floats:
    return np.concatenate([rows.total for rows in counts.map(scan_block, label="Summing counts")])


@strict_kernel
def _scan(indptr: Ints, indices: Ints, data: Floats, spotted: Ints, out: Floats) -> None:
    for row in range(indptr.size - 1):
        start, stop = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
        size = indptr[row + 1] - indptr[row]
        total, smallest, largest, n_fractional, at_spot = 0.0, math.inf, 0.0, 0, 0.0
        for at in range(start, stop):
            value = data[at]
            total += value
            smallest = value if value < smallest else smallest
            largest = value if value > largest else largest
            n_fractional += value != np.rint(value)
            at_spot = value if indices[at] == spotted[row] else at_spot
        out[0, row], out[1, row], out[2, row] = total, smallest, largest
        out[3, row], out[4, row], out[7, row] = n_fractional, size, at_spot
        if size:
            pick = indptr[row] + (indices[indptr[row] + size // 2] * 40503 + 7919) % size
            out[5, row], out[6, row] = data[pick], indices[pick]
