"""Counts in this process: in memory, or in a backed file that is read a block at a time."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Self, TypeVar, cast

import numpy as np
from scipy import sparse

from .._model.block_matrix import BlockMatrix, PerCell
from .._model.kernels.parallel import even_size, map_in_threads, reduce_in_threads, spans
from .._model.types import Block, Ints
from .types import Backed, BackedSparse, InMemory, Sparse

R = TypeVar("R")

# A block holds about this many non-zeros: enough to outweigh the fixed cost of a block, and few
# enough for the allocator to reuse its buffers. The blocks never depend on the number of threads,
# so neither do the results.
_BLOCK_NON_ZEROS = 2**20
_BLOCK_ENTRIES = 2**25  # caps a block's dense values at 128 MB
_DENSE_BLOCK_ENTRIES = 2**23  # the size of a block of a dense matrix, which may be all non-zeros
_FILE_LOCK = threading.Lock()  # anndata's backed datasets are not made for threads


@dataclass(frozen=True)
class LocalMatrix(BlockMatrix):
    """The user's matrix, worked on by a pool of threads."""

    matrix: InMemory | Backed

    @classmethod
    def open(cls, matrix: InMemory | Backed, *, n_jobs: int) -> Self:
        """Plan the blocks of a matrix. Sparse formats other than CSR are converted once."""
        n_cells, n_genes = matrix.shape
        if hasattr(matrix, "format"):  # it is sparse, in memory or backed
            matrix = _as_csr(matrix)
            block_of_row = _sparse_blocks(matrix)
        else:
            block_of_row = np.arange(n_cells) * n_genes // _DENSE_BLOCK_ENTRIES
        edges = [0, *(np.flatnonzero(np.diff(block_of_row)) + 1).tolist(), n_cells]
        rows = [slice(start, stop) for start, stop in pairwise(edges)]
        return cls((n_cells, n_genes), n_jobs, rows, matrix)

    @property
    def in_memory(self) -> bool:
        return sparse.issparse(self.matrix) or isinstance(self.matrix, np.ndarray)

    def in_blocks_of(self, n_rows: int) -> Self:
        return replace(self, rows=spans(self.shape[0], n_rows))

    def head(self) -> Block:
        return self.read(0)

    def gather(self, rows: Ints) -> Block:
        if not self.in_memory:
            return super().gather(rows)
        return self.scaling[rows](self.matrix[rows], genes=self.genes)

    def map(self, function: Callable[..., R], *per_cell: PerCell, label: str) -> Iterator[R]:
        task = partial(self._apply, function, per_cell)
        return map_in_threads(task, range(len(self.rows)), n_jobs=self.n_jobs, label=label)

    def reduce(
        self, function: Callable[..., R], merge: Callable[[R, R], R], *per_cell: PerCell, label: str
    ) -> R:
        task, blocks = partial(self._apply, function, per_cell), range(len(self.rows))
        return reduce_in_threads(task, merge, blocks, n_jobs=self.n_jobs, label=label)

    def _apply(self, function: Callable[..., R], per_cell: tuple[PerCell, ...], index: int) -> R:
        return function(self.read(index), *(each[self.rows[index]] for each in per_cell))

    def to_csr(self, dtype: type[np.floating] = np.float64) -> sparse.csr_array:
        if not sparse.issparse(self.matrix) or self.genes is not None:
            return super().to_csr(dtype)
        # No block has more entries than its rows of the source, so each thread can copy its block
        # to where those rows start. The blocks then need not all be held beside the result.
        source = cast("Sparse", self.matrix)
        indices, data = np.empty(source.nnz, source.indptr.dtype), np.empty(source.nnz, dtype)

        def copy(block: Block, starts: Ints) -> Ints:
            span = slice(starts[0], starts[0] + block.nnz)
            indices[span], data[span] = block.indices, block.data
            return np.diff(block.indptr)

        lengths = np.concatenate(list(self.map(copy, source.indptr[:-1], label="Reading counts")))
        indptr = np.concatenate([[0], np.cumsum(lengths)]).astype(source.indptr.dtype)
        for rows in self.rows:  # close the gaps that stored zeros and duplicates have left
            start, stop, copied_to = (
                indptr[rows.start],
                indptr[rows.stop],
                source.indptr[rows.start],
            )
            if copied_to != start:
                span = slice(copied_to, copied_to + (stop - start))
                indices[start:stop], data[start:stop] = indices[span], data[span]
        return sparse.csr_array((data[: indptr[-1]], indices[: indptr[-1]], indptr), self.shape)

    def read(self, index: int) -> Block:
        """Read the block with this number."""
        rows = self.rows[index]
        if self.in_memory:
            return self.scaling[rows](self.matrix, rows, self.genes)
        with _FILE_LOCK:
            part = self.matrix[rows]
        return self.scaling[rows](part, genes=self.genes)


def _as_csr(matrix: Sparse | BackedSparse) -> Sparse | BackedSparse:
    """Give a matrix whose rows are quick to read. A backed CSC matrix is loaded for that."""
    if matrix.format == "csr":
        return matrix
    return (matrix if sparse.issparse(matrix) else matrix.to_memory()).tocsr()


def _sparse_blocks(matrix: Sparse | BackedSparse) -> Ints:
    """Label the rows of a CSR matrix, so that consecutive rows with one label make a block."""
    n_cells, n_genes = matrix.shape
    indptr = matrix.indptr if sparse.issparse(matrix) else matrix.group["indptr"][...]
    by_non_zeros = indptr[:-1] // even_size(int(indptr[-1]) + 1, _BLOCK_NON_ZEROS)
    # Very sparse rows would make a block whose dense values are too large, so those are cut again.
    row_in_block = np.arange(n_cells) - np.searchsorted(by_non_zeros, by_non_zeros)
    return by_non_zeros.astype(np.int64) * n_cells + row_in_block * n_genes // _BLOCK_ENTRIES
