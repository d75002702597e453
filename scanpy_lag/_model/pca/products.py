"""Products of one wide block M of `SparsePlusLowRank`, which add up over blocks."""

import numpy as np

from ..compress.depth_basis import N_NODES
from ..kernels.jit import kernel
from ..kernels.parallel import spans
from ..kernels.simd import row_gatherer, row_scatterer
from ..types import Floats, Ints
from .low_rank import WideBlock

#: Vectors that are multiplied at once: in float32 they fill eight AVX2 registers.
PANEL = 64
_DENSE = 0.25  # from this density on, BLAS beats the sparse product
_TILE_ENTRIES = 2**22
# A tile of the sparse product touches this many rows of each panel: 128 kB and 256 kB, which stay
# in the second-level cache.
_TILE_CELLS, _TILE_GENES = 512, 1024
_CACHE_LINE = 64

_gather, _scatter = row_gatherer(PANEL), row_scatterer(PANEL)


def to_panels(vectors: Floats) -> Floats:
    """Cut columns into float32 panels, padded with zeros: panels × rows × PANEL."""
    panels = _aligned_zeros((-(-vectors.shape[1] // PANEL), len(vectors), PANEL))
    for panel, columns in zip(panels, spans(vectors.shape[1], PANEL), strict=True):
        panel[:, : columns.stop - columns.start] = vectors[:, columns]
    return panels


def from_panels(panels: Floats, n_columns: int) -> Floats:
    return panels.swapaxes(0, 1).reshape(panels.shape[1], -1)[:, :n_columns]


def times(panels: Floats, wide: WideBlock) -> Floats:
    """Give M V, as panels."""
    if isinstance(wide, np.ndarray):
        return wide @ panels
    out = _aligned_zeros((len(panels), wide.shape[0], PANEL))
    for panel, product in zip(panels, out, strict=True):
        _multiply(wide.indptr, wide.indices, wide.data, panel.ravel(), product.ravel(), False)
    return out


def transposed_times(panels: Floats, wide: WideBlock) -> Floats:
    """Give M' Y, as panels."""
    if isinstance(wide, np.ndarray):
        return wide.T @ panels
    out = _aligned_zeros((len(panels), wide.shape[1], PANEL))
    for panel, product in zip(panels, out, strict=True):
        _multiply(wide.indptr, wide.indices, wide.data, product.ravel(), panel.ravel(), True)
    return out


def gram(wide: WideBlock) -> Floats:
    """Give the upper triangle of M'M."""
    n_rows, width = wide.shape
    out = np.zeros((width, width))
    if isinstance(wide, np.ndarray) or wide.nnz > _DENSE * n_rows * width:
        for rows in spans(n_rows, max(1, _TILE_ENTRIES // width)):
            tile = wide[rows] if isinstance(wide, np.ndarray) else wide[rows].toarray()
            tile = tile.astype(np.float64)
            out += tile.T @ tile
        return np.triu(out)
    wide = wide.copy()
    wide.sum_duplicates()  # an empty cell's weights share a column
    _sparse_gram(wide.indptr, wide.indices, wide.data, out)
    return out


def sum_of_squares(table: Floats, products: Floats, wide: WideBlock) -> float:
    """Sum the squares of the values that the block stands for, given `by_stratum` of its matrix."""
    if isinstance(wide, np.ndarray):
        return float(np.einsum("ij,ij->i", wide, wide).sum(dtype=np.float64))
    return _sum_of_squares(wide.indptr, wide.indices, wide.data, table, products)


def _aligned_zeros(shape: tuple[int, ...]) -> Floats:
    """Start at a cache line, so that a row of a panel takes four lines and not five."""
    size = int(np.prod(shape))
    buffer = np.zeros(size + _CACHE_LINE // 4, np.float32)
    skip = -buffer.ctypes.data % _CACHE_LINE // 4
    return buffer[skip : skip + size].reshape(shape)


@kernel
def _multiply(
    indptr: Ints, indices: Ints, data: Floats, by_column: Floats, by_row: Floats, transposed: bool
) -> None:
    """Add M times `by_column` to `by_row`, or M' times `by_row` to `by_column`."""
    cursor, n_rows = indptr[:-1].copy(), indptr.size - 1
    for first in range(0, n_rows, _TILE_CELLS):
        for limit in range(_TILE_GENES, by_column.size // PANEL + _TILE_GENES, _TILE_GENES):
            for row in range(first, min(first + _TILE_CELLS, n_rows)):
                start, stop = cursor[row], indptr[row + 1]
                if transposed:
                    cursor[row] = _scatter(
                        indices, data, start, stop, limit, by_column, by_row, row
                    )
                else:
                    cursor[row] = _gather(indices, data, start, stop, limit, by_column, by_row, row)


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
def _sum_of_squares(
    indptr: Ints, indices: Ints, data: Floats, table: Floats, products: Floats
) -> float:
    """Sum zero² over all entries, and (zero + excess)² - zero² over the non-zeros."""
    total = 0.0
    for row in range(indptr.size - 1):
        start, basis = np.uint64(indptr[row]), indptr[row + 1] - N_NODES
        for at in range(start, np.uint64(basis)):
            total += data[at] * data[at]
        for k in range(N_NODES):
            node, zeros = indices[basis + k] - table.shape[1], 0.0
            values = table[node]
            for at in range(start, np.uint64(basis)):
                zeros += data[at] * values[np.uint32(indices[at])]
            zeros *= 2.0
            for j in range(N_NODES):
                zeros += data[basis + j] * products[node, j]
            total += data[basis + k] * zeros
    return total
