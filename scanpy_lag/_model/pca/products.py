"""Products of one wide block M of `SparsePlusLowRank`, which add up over blocks."""

import numpy as np

from ..compress.depth_basis import N_NODES
from ..counts import Block
from ..kernels.jit import kernel
from ..kernels.parallel import spans
from ..types import Floats, Ints

_DENSE = 0.25  # from this density on, BLAS beats the sparse product
_TILE_ENTRIES = 2**22


def gram(wide: Block) -> Floats:
    """Give the upper triangle of M'M, with the column sums in one more row."""
    n_rows, width = wide.shape
    out = np.zeros((width + 1, width))
    if wide.nnz > _DENSE * n_rows * width:
        for rows in spans(n_rows, max(1, _TILE_ENTRIES // width)):
            tile = wide[rows].toarray().astype(np.float64)
            out[:-1] += tile.T @ tile
        out[:-1] = np.triu(out[:-1])
    else:
        wide.sum_duplicates()  # an empty cell's weights share a column
        _sparse_gram(wide.indptr, wide.indices, wide.data, out)
    out[-1] = np.bincount(wide.indices, wide.data, width)
    return out


def gram_times(vector: Floats, wide: Block) -> Floats:
    """Give M'(M v)."""
    unsigned = wide.indices.view(f"u{wide.indices.itemsize}")
    return _gram_times(wide.indptr, unsigned, wide.data, vector)


def sums_and_squares(by_gene: Floats, table_gram: Floats, wide: Block) -> Floats:
    """Give the column sums, then the sum of the squared values that the block stands for.

    `by_gene` is the transposed table, and `table_gram` the table times that.
    """
    basis = wide[:, len(by_gene) :].astype(np.float64)
    of_zeros = (basis.T @ basis).multiply(table_gram).sum()
    return np.append(
        np.bincount(wide.indices, wide.data, wide.shape[1]),
        of_zeros + _excess_squares(wide.indptr, wide.indices, wide.data, by_gene),
    )


@kernel
def _sparse_gram(indptr: Ints, indices: Ints, data: Floats, out: Floats) -> None:
    """Fill one row of the result at a time, so that it stays in cache.

    Each row of M waits in a linked list for the column of its next entry.
    """
    cursor = indptr[:-1].copy()
    waiting, behind = np.full(out.shape[1], -1), np.empty(cursor.size, np.int64)
    for row in range(cursor.size):
        if cursor[row] < indptr[row + 1]:
            behind[row], waiting[indices[cursor[row]]] = waiting[indices[cursor[row]]], row
    for column in range(out.shape[1]):
        target, row = out[column], waiting[column]
        while row >= 0:
            first, stop, following = cursor[row], indptr[row + 1], behind[row]
            value = np.float64(data[first])
            for at in range(np.uint64(first), np.uint64(stop)):
                target[np.uint32(indices[at])] += value * data[at]
            if first + 1 < stop:
                cursor[row] = first + 1
                behind[row], waiting[indices[first + 1]] = waiting[indices[first + 1]], row
            row = following


@kernel
def _gram_times(indptr: Ints, indices: Ints, data: Floats, vector: Floats) -> Floats:
    """Read each row once from memory. Unsigned indices spare the checks for negative ones."""
    out = np.zeros(vector.size)
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for row in range(indptr.size - 1):
        at, stop = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
        a = b = c = d = 0.0  # four sums, so that no addition waits for the one before
        while at + four <= stop:
            a += data[at] * vector[indices[at]]
            b += data[at + one] * vector[indices[at + one]]
            c += data[at + two] * vector[indices[at + two]]
            d += data[at + three] * vector[indices[at + three]]
            at += four
        while at < stop:
            a += data[at] * vector[indices[at]]
            at += one
        product = (a + b) + (c + d)
        for entry in range(np.uint64(indptr[row]), stop):
            out[indices[entry]] += data[entry] * product
    return out


@kernel
def _excess_squares(indptr: Ints, indices: Ints, data: Floats, by_gene: Floats) -> float:
    """Sum (zero + excess)² - zero² over the non-zeros."""
    n_genes, n_nodes = by_gene.shape
    total = 0.0
    for row in range(indptr.size - 1):
        basis = indptr[row + 1] - (N_NODES if n_nodes else 0)
        for at in range(np.uint64(indptr[row]), np.uint64(basis)):
            zero = 0.0
            for k in range(np.uint64(basis), np.uint64(indptr[row + 1])):
                zero += data[k] * by_gene[np.uint32(indices[at]), np.uint32(indices[k] - n_genes)]
            total += data[at] * (data[at] + 2.0 * zero)
    return total
