"""Turn rows of the user's matrix into a block of counts, undoing log1p and normalisation.

For a stored value y in row i,

    count = round((expm1(z) + damping[i] * z) * factor[i]) / amplification[i],

where z = y ln(log_base). Each step is skipped unless its field of `RowScaling` is set. The rows are
copied first, so the user's matrix is never changed.
"""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import sparse

from .kernels.jit import strict_kernel
from .kernels.special import exp
from .types import Block, Floats, InMemory, Ints, Sparse


@dataclass(frozen=True)
class RowScaling:
    """How to get counts from rows of the user's matrix, which is only ever read."""

    #: What to multiply each row by: the size factor that normalising divided it by.
    factor: Floats | None = None
    #: Whether the counts were integers, so that the products are to be rounded.
    whole: bool = False
    #: The base of a log1p that is undone first.
    log_base: float | None = None
    #: What to divide each row by in the end: its reads per molecule.
    amplification: Floats | None = None
    #: The damping of that log1p, if it is ours (`values/damped_log1p.py`): of all rows, or of each.
    damping: Floats | float = 0.0

    def __getitem__(self, rows: slice | Ints) -> "RowScaling":
        of_rows = {name: each[rows] for name, each in vars(self).items() if np.ndim(each)}
        return replace(self, **of_rows)

    @property
    def is_damped(self) -> bool:
        return bool(np.any(self.damping))

    def of_each_row(self, values: Floats) -> Floats:
        """Turn one stored value of each row into its count, without dividing by amplification."""
        if self.log_base is not None:
            logs = values * math.log(self.log_base)
            values = np.expm1(logs) + self.damping * logs
        if self.factor is None:
            return values
        return np.rint(values * self.factor) if self.whole else values * self.factor

    def __call__(
        self, matrix: InMemory, rows: slice = slice(None), genes: Ints | None = None
    ) -> Block:
        """Make a block of counts from some rows. This scaling must already be cut to those rows."""
        block = _to_block(matrix, rows)
        if genes is not None:
            block = _select(block, genes)
        if self.log_base is not None:
            damping = np.full(block.shape[0], self.damping)
            _undo_log1p(block.indptr, block.data, math.log(self.log_base), damping)
        if self.factor is not None:
            n_new_zeros = _rescale(block.indptr, block.data, self.factor, self.whole)
            if n_new_zeros:
                block.eliminate_zeros()
        if self.amplification is not None:
            _rescale(block.indptr, block.data, 1 / self.amplification, False)
        return block


def _select(block: Block, genes: Ints) -> Block:
    """Keep some columns, in the order of `genes`. This overwrites the block's arrays."""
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
    """Copy some rows into the form that `Block` describes."""
    if sparse.issparse(matrix):
        return _from_sparse(cast("Sparse", matrix).tocsr(), rows)
    return _from_dense(_readable(np.asarray(matrix)[rows]))


def _from_dense(dense: np.ndarray) -> Block:
    size = np.count_nonzero(dense != 0)
    indptr = np.zeros(len(dense) + 1, np.int32)
    indices, data = np.empty(size + 1, np.int32), np.empty(size + 1)
    _copy_dense(dense, indptr, indices, data)
    return sparse.csr_array((data[:size], indices[:size], indptr), shape=dense.shape)


def _from_sparse(csr: sparse.csr_array | sparse.csr_matrix, rows: slice) -> Block:
    start, stop, _ = rows.indices(csr.shape[0])
    bounds = csr.indptr[start : stop + 1].astype(np.int64)
    entries = slice(bounds[0], bounds[-1])
    indptr = (bounds - bounds[0]).astype(np.int32)
    indices, data = csr.indices[entries].astype(np.int32), csr.data[entries].astype(np.float64)
    block = sparse.csr_array((data, indices, indptr), shape=(stop - start, csr.shape[1]))
    if not _is_clean(indptr, indices, data):
        block.sum_duplicates()
        block.eliminate_zeros()
    return block


def _readable(dense: np.ndarray) -> np.ndarray:
    """Give a read-only, contiguous array of float32 or float64, to compile only two kernels."""
    dtype = np.float32 if dense.dtype == np.float32 else np.float64
    view = np.ascontiguousarray(dense, dtype).view()
    view.flags.writeable = False
    return view


@strict_kernel
def _copy_dense(dense: Floats, indptr: Ints, indices: Ints, data: Floats) -> None:
    """Copy the non-zeros of `dense` into the arrays of a CSR matrix.

    To avoid a branch, every entry is written, and only a non-zero advances the position. So
    `indices` and `data` need one spare slot.
    """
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
    """Move each entry to the column `position[column]` in place, and drop it if that is -1."""
    size = start = np.uint64(0)
    for row in range(indptr.size - 1):
        stop = np.uint64(indptr[row + 1])
        for at in range(start, stop):
            column = position[np.uint32(indices[at])]
            indices[size], data[size] = column, data[at]
            size += np.uint64(column >= 0)
        start, indptr[row + 1] = stop, size


@strict_kernel
def _undo_log1p(indptr: Ints, data: Floats, log_of_base: float, damping: Floats) -> None:
    """Undo the log of each row in place. NaN stays NaN, to be refused later."""
    for row in range(damping.size):
        values, b = data[indptr[row] : indptr[row + 1]], damping[row]
        for i in range(values.size):
            z = values[i] * log_of_base
            values[i] = exp(z) - 1.0 + b * z if z == z else z


@strict_kernel
def _rescale(indptr: Ints, data: Floats, factor: Floats, whole: bool) -> int:
    """Multiply each row by its factor in place, round if `whole`, and count the resulting zeros."""
    zeros = 0
    for row in range(factor.size):
        values, multiple = data[indptr[row] : indptr[row + 1]], factor[row]
        for i in range(values.size):
            values[i] = np.rint(values[i] * multiple) if whole else values[i] * multiple
            zeros += values[i] == 0
    return zeros
