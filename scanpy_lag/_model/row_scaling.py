"""Rows of any dense or sparse matrix become one kind of block."""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np
from scipy import sparse

from .kernels.jit import strict_kernel
from .kernels.special import exp
from .types import Block, Floats, Ints

#: A matrix that is held in memory, dense or sparse.
InMemory: TypeAlias = np.ndarray | sparse.sparray | sparse.spmatrix


@dataclass(frozen=True)
class RowScaling:
    """How to get counts from rows of the user's matrix, which is only ever read."""

    #: What to multiply each row by.
    factor: Floats | None = None
    #: Whether to round the products.
    whole: bool = False
    #: The base of a log1p that is undone first.
    log_base: float | None = None
    #: What to divide each row by in the end: its reads per molecule.
    amplification: Floats | None = None

    def __getitem__(self, rows: slice | Ints) -> "RowScaling":
        factor, amplification = (
            None if each is None else each[rows] for each in (self.factor, self.amplification)
        )
        return replace(self, factor=factor, amplification=amplification)

    def of_each_row(self, values: Floats) -> Floats:
        """Turn one value of each row into its count, as it was sequenced."""
        if self.log_base is not None:
            values = np.expm1(values * math.log(self.log_base))
        if self.factor is None:
            return values
        return np.rint(values * self.factor) if self.whole else values * self.factor

    def __call__(
        self, matrix: InMemory, rows: slice = slice(None), genes: Ints | None = None
    ) -> Block:
        """Make a block of some rows of an array in memory."""
        block = _to_block(matrix, rows)
        if genes is not None:
            block = _select(block, genes)
        if self.log_base is not None:
            _undo_log1p(block.data, math.log(self.log_base))
        if self.factor is not None and _rescale(block.indptr, block.data, self.factor, self.whole):
            block.eliminate_zeros()
        if self.amplification is not None:
            _rescale(block.indptr, block.data, 1 / self.amplification, False)
        return block


def _select(block: Block, genes: Ints) -> Block:
    """Keep some columns, in the block's own buffers."""
    position = np.full(block.shape[1], -1, np.int32)
    position[genes] = np.arange(genes.size)
    indptr, indices, data = block.indptr, block.indices, block.data
    _keep_columns(indptr, indices, data, position)
    shape, size = (block.shape[0], genes.size), indptr[-1]
    block = sparse.csr_array((data[:size], indices[:size], indptr), shape=shape)
    if (np.diff(genes) < 0).any():
        block.sort_indices()
    return block


def _to_block(matrix: InMemory, rows: slice) -> Block:
    if not sparse.issparse(matrix):
        dense = _readable(np.asarray(matrix)[rows])
        shape, indptr = dense.shape, np.zeros(len(dense) + 1, np.int32)
        size = np.count_nonzero(dense != 0) + 1
        indices, data = np.empty(size, np.int32), np.empty(size)
        _copy_dense(dense, indptr, indices, data)
        ordered = True
    else:
        csr = cast("sparse.sparray", matrix).tocsr()
        start, stop, _ = rows.indices(csr.shape[0])
        bounds = csr.indptr[start : stop + 1].astype(np.int64)
        span = slice(bounds[0], bounds[-1])
        shape, indptr = (stop - start, csr.shape[1]), (bounds - bounds[0]).astype(np.int32)
        indices = csr.indices[span].astype(np.int32)
        data = csr.data[span].astype(np.float64)
        ordered = _is_clean(indptr, indices, data)
    block = sparse.csr_array((data[: indptr[-1]], indices[: indptr[-1]], indptr), shape=shape)
    if not ordered:
        block.sum_duplicates()
        block.eliminate_zeros()
    return block


def _readable(dense: np.ndarray) -> np.ndarray:
    """Bring any dtype and layout to one of two, so that few variants are compiled."""
    dtype = np.float32 if dense.dtype == np.float32 else np.float64
    view = np.ascontiguousarray(dense, dtype).view()
    view.flags.writeable = False
    return view


@strict_kernel
def _copy_dense(dense: Floats, indptr: Ints, indices: Ints, data: Floats) -> None:
    """Every entry is written and only non-zeros advance, so the outputs need one spare slot."""
    at = np.uint64(0)
    for row in range(dense.shape[0]):
        for gene in range(dense.shape[1]):
            indices[at], data[at] = gene, dense[row, gene]
            at += np.uint64(dense[row, gene] != 0)
        indptr[row + 1] = at


@strict_kernel
def _is_clean(indptr: Ints, indices: Ints, data: Floats) -> bool:
    """Tell whether indices ascend within each row and no zero is stored."""
    faults = 0
    for row in range(indptr.size - 1):
        genes = indices[indptr[row] : indptr[row + 1]]
        for i in range(genes.size - 1):
            faults += genes[i] >= genes[i + 1]
    for at in range(data.size):
        faults += data[at] == 0
    return faults == 0


@strict_kernel
def _keep_columns(indptr: Ints, indices: Ints, data: Floats, position: Ints) -> None:
    size = start = np.uint64(0)
    for row in range(indptr.size - 1):
        stop = np.uint64(indptr[row + 1])
        for at in range(start, stop):
            column = position[np.uint32(indices[at])]
            indices[size], data[size] = column, data[at]
            size += np.uint64(column >= 0)
        start, indptr[row + 1] = stop, size


@strict_kernel
def _undo_log1p(data: Floats, log_base: float) -> None:
    for at in range(data.size):
        value = data[at]
        data[at] = exp(value * log_base) - 1.0 if value == value else value


@strict_kernel
def _rescale(indptr: Ints, data: Floats, factor: Floats, whole: bool) -> int:
    """Return how many entries have become 0."""
    zeros = 0
    for row in range(factor.size):
        values, multiple = data[indptr[row] : indptr[row + 1]], factor[row]
        for i in range(values.size):
            values[i] = np.rint(values[i] * multiple) if whole else values[i] * multiple
            zeros += values[i] == 0
    return zeros
