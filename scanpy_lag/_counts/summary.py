"""Summarise a matrix: a few numbers for every row, and all values of a random sample of rows.

Every decision on what a matrix holds is made from these two, so that a matrix on disk is read once.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._input.source import Source
from .._matrix.open import open_matrix
from .._model.block_matrix import BlockMatrix
from .._model.compress.count_grid import MAX_COUNT
from .._model.kernels.jit import strict_kernel
from .._model.kernels.parallel import map_in_threads
from .._model.types import Block, Floats, Ints, Mask
from .._store.fingerprints.cells import spot_checked_genes

#: The number of rows that are sampled, and the smaller number that most checks look at.
MANY_ROWS, FEW_ROWS = 2048, 256

#: Row sums within this share of each other are equal. It covers sums in float32, and tables that
#: were rounded to two decimals.
_EQUAL_TOTALS = 1e-3
#: Row sums within this share are roughly equal. It covers coarser rounding and a few dropped genes.
_ROUGHLY_EQUAL = 0.05
#: Fewer rows than this may have roughly equal depths by chance.
_MIN_ROWS_FOR_ROUGH_TOTAL = 20
_LABEL = "Checking counts"  # of the progress bar


class RowSummary(NamedTuple):
    """A few numbers that describe each row. Each field has one entry for each row."""

    #: The sum of the row.
    total: Floats
    #: The smallest value that is not zero. It is infinite in an empty row.
    smallest: Floats
    largest: Floats
    #: The number of values that are not whole numbers.
    n_fractional: Floats
    #: The number of values that are not zero.
    n_detected: Floats
    #: One value that is not zero, and the position of its gene. Which one is picked depends only on
    #: where the row's zeros are, so it is the same in the counts and in their normalised logs.
    picked: Floats
    picked_gene: Floats
    #: The value of the gene that the cell's stored spot check names (`_store/fingerprints/`).
    at_spot_check: Floats

    @property
    def is_integer(self) -> bool:
        """Whether all values are whole numbers."""
        return not self.n_fractional.any()

    @property
    def plausible(self) -> bool:
        """Whether the values could be counts at some scale: none is negative, missing or huge."""
        return bool((self.smallest > 0).all() and (self.total <= MAX_COUNT).all())

    @property
    def common_total(self) -> float | None:
        """The sum that all rows share, as they do after `normalize_total`, or else None."""
        return common_total(self.total)

    @property
    def rough_total(self) -> float | None:
        """The sum that nine in ten rows are close to, or else None. Real depths vary far more."""
        totals = self.total[self.total > 0]
        if totals.size < _MIN_ROWS_FOR_ROUGH_TOTAL:
            return None
        low, middle, high = np.percentile(totals, [5, 50, 95])
        return float(middle) if high - low < _ROUGHLY_EQUAL * middle else None


class Sample(NamedTuple):
    """Some randomly chosen rows of a matrix."""

    #: Their positions in the matrix, in ascending order.
    rows: Ints
    #: Their values.
    block: Block
    summary: RowSummary


class _FullPass(NamedTuple):
    """What is kept of one pass over the whole matrix."""

    rows: RowSummary
    #: The values of the sampled rows. It is None if the matrix is in memory.
    sampled: Block | None


class MatrixSummary:
    """The summary of every row of one matrix, and a sample of its rows. Both are read on demand.

    `spot_checks` are those of a stored fit. Each names one gene of a cell, whose value is then
    recorded in `rows.at_spot_check`.
    """

    def __init__(self, source: Source, n_jobs: int | None, spot_checks: Ints | None = None) -> None:
        self.source = source
        self.matrix: BlockMatrix = open_matrix(source.matrix, source.name, n_jobs=n_jobs)
        self.spot_checks = spot_checks
        n_cells = self.matrix.shape[0]
        rng = np.random.default_rng(0)
        self._sampled_rows = rng.choice(n_cells, min(n_cells, MANY_ROWS), replace=False)

    def of(self, source: Source) -> "MatrixSummary":
        """Look at another matrix of the same object in the same way."""
        return MatrixSummary(source, self.matrix.n_jobs, self.spot_checks)

    @cached_property
    def spot_checked_genes(self) -> Ints:
        """The position of the gene that each cell's spot check names, or -1 if there is none."""
        return spot_checked_genes(self.source.var_names, self.spot_checks, self.matrix.shape[0])

    @property
    def rows(self) -> RowSummary:
        """The summary of every row. The first use takes a pass over the matrix."""
        return self._full_pass.rows

    @cached_property
    def sample(self) -> Sample:
        """The small sample of rows that most checks look at."""
        rows, block = self.take(FEW_ROWS)
        return Sample(rows=rows, block=block, summary=scan_block(block))

    def take(self, n: int, genes: Ints | None = None) -> tuple[Ints, Block]:
        """Give the positions and the values of `n` sampled rows, in all genes or in `genes`.

        The rows are the same for every matrix of an AnnData, so their samples can be compared.
        """
        rows = np.sort(self._sampled_rows[:n])
        if self.matrix.in_memory:
            matrix = self.matrix if genes is None else self.matrix.select(genes)
            return rows, matrix.gather(rows)
        assert self._full_pass.sampled is not None
        block = self._full_pass.sampled[np.searchsorted(np.sort(self._sampled_rows), rows)]
        return rows, block if genes is None else block[:, genes]

    @cached_property
    def _full_pass(self) -> _FullPass:
        """Summarise every row. If the matrix is costly to read again, keep the sampled rows too."""
        if (rows := self._scan_in_place()) is not None:
            return _FullPass(rows, None)
        if self.matrix.in_memory:
            summaries = self.matrix.map(_summarise, self.spot_checked_genes, label=_LABEL)
            return _FullPass(RowSummary(*np.hstack(list(summaries))), None)
        is_kept = np.zeros(self.matrix.shape[0], bool)
        is_kept[self._sampled_rows] = True
        parts = self.matrix.map(_summarise_and_keep, self.spot_checked_genes, is_kept, label=_LABEL)
        summaries, blocks = zip(*parts, strict=True)
        return _FullPass(RowSummary(*np.hstack(summaries)), sparse.vstack(blocks, format="csr"))

    def _scan_in_place(self) -> RowSummary | None:
        """Summarise the usual CSR matrix where it lies, as copying its blocks would take longer.

        Give None for any other matrix, and for one with stored zeros or unsorted indices.
        """
        stored: Any = self.source.matrix
        is_csr = sparse.issparse(stored) and stored.format == "csr"
        if not (is_csr and stored.dtype == np.float32 and stored.indices.dtype == np.int32):
            return None
        watched_gene = self.spot_checked_genes

        def scan(rows: slice) -> Floats | None:
            indptr = stored.indptr[rows.start : rows.stop + 1]
            fields = np.zeros((len(RowSummary._fields), indptr.size - 1))
            is_clean = _scan(indptr, stored.indices, stored.data, watched_gene[rows], fields)
            return fields if is_clean else None

        matrix = self.matrix
        parts: list = list(map_in_threads(scan, matrix.rows, n_jobs=matrix.n_jobs, label=_LABEL))
        return None if any(part is None for part in parts) else RowSummary(*np.hstack(parts))


def common_total(totals: Floats) -> float | None:
    """Give the sum that all non-empty rows share. Give None if they differ or only one exists."""
    totals = totals[totals > 0]
    if totals.size >= 2 and np.ptp(totals) <= _EQUAL_TOTALS * totals.max():
        return float(np.median(totals))
    return None


def scan_block(block: Block) -> RowSummary:
    """Summarise each row of a block."""
    no_genes = np.full(block.shape[0], -1)
    return RowSummary(*_summarise(block, watched_gene=no_genes))


def row_sums(counts: BlockMatrix) -> Floats:
    """Sum each row, in one pass over the matrix."""
    return np.concatenate([rows.total for rows in counts.map(scan_block, label="Summing counts")])


def _summarise_and_keep(block: Block, watched_gene: Ints, is_kept: Mask) -> tuple[Floats, Block]:
    return _summarise(block, watched_gene), block[np.flatnonzero(is_kept)]


def _summarise(block: Block, watched_gene: Ints) -> Floats:
    """Give the fields of `RowSummary` as the rows of one array."""
    indptr = block.indptr.astype(np.int32, copy=False)
    indices = block.indices.astype(np.int32, copy=False)
    fields = np.zeros((len(RowSummary._fields), block.shape[0]))
    _scan(indptr, indices, block.data, watched_gene, fields)
    return fields


@strict_kernel
def _scan(indptr: Ints, indices: Ints, data: Floats, watched_gene: Ints, out: Floats) -> bool:
    """Write the fields of `RowSummary` to the rows of `out`.

    They are right only if no zero is stored and each row's indices ascend. Tell whether that is so.
    """
    faults = 0
    for row in range(indptr.size - 1):
        genes, values = indices[indptr[row] : indptr[row + 1]], data[indptr[row] : indptr[row + 1]]
        total, smallest, largest = 0.0, math.inf, 0.0
        for i in range(values.size):
            total += values[i]
            smallest = values[i] if values[i] < smallest else smallest
            largest = values[i] if values[i] > largest else largest
        # These loops only count, so they use SIMD as long as they stand apart from the one above.
        n_fractional = n_before_watched = 0
        for i in range(values.size):
            n_fractional += values[i] != np.rint(values[i])
            faults += values[i] == 0
            n_before_watched += genes[i] < watched_gene[row]
        for i in range(genes.size - 1):
            faults += genes[i] >= genes[i + 1]

        out[0, row], out[1, row], out[2, row] = total, smallest, largest
        out[3, row], out[4, row] = n_fractional, values.size
        if values.size:
            pick = (genes[values.size // 2] * 40503 + 7919) % values.size
            out[5, row], out[6, row] = values[pick], genes[pick]
        if n_before_watched < genes.size and genes[n_before_watched] == watched_gene[row]:
            out[7, row] = values[n_before_watched]
    return faults == 0
