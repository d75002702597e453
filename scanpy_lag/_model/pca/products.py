"""Matrix products with one wide block M (see `low_rank.py`): M V, M' Y and M' M.

The last two are sums over cells, so those of all blocks add up to those of the whole matrix. Dense
operands such as V are passed as *strips*: float32 copies of 64 columns at a time, so that a row of
a strip can stay in registers.
"""

import numpy as np
from scipy import sparse

from ..compress.depth_basis import N_NODES
from ..kernels.jit import kernel
from ..kernels.parallel import ceil_div, spans
from ..kernels.simd import row_gatherer, row_scatterer
from ..types import Floats, Ints
from .low_rank import WideBlock

#: The columns of a strip. In float32, a row of them fills eight AVX2 registers.
STRIP_WIDTH = 64
_DENSE = 0.25  # from this density on, BLAS beats the sparse product
_TILE_ENTRIES = 2**22  # `gram` makes so many entries dense at a time, which take 32 MB
# A tile of the sparse product touches this many rows of each strip: 128 kB and 256 kB, which stay
# in the second-level cache.
_TILE_CELLS, _TILE_GENES = 512, 1024
# Among variable genes the rows are denser, and a narrower tile is quicker as long as each row still
# has about this many entries in it.
_ENTRIES_IN_A_TILE, _FEWEST_TILE_GENES = 64, 256
_CACHE_LINE = 64  # bytes

_gather, _scatter = row_gatherer(STRIP_WIDTH), row_scatterer(STRIP_WIDTH)


def to_strips(vectors: Floats) -> Floats:
    """Cut columns into float32 strips, padded with zeros: strips × rows × STRIP_WIDTH."""
    strips = _aligned_zeros((ceil_div(vectors.shape[1], STRIP_WIDTH), len(vectors), STRIP_WIDTH))
    for strip, columns in zip(strips, spans(vectors.shape[1], STRIP_WIDTH), strict=True):
        strip[:, : columns.stop - columns.start] = vectors[:, columns]
    return strips


def from_strips(strips: Floats, n_columns: int) -> Floats:
    """Join strips into one matrix again, without the padding."""
    return strips.swapaxes(0, 1).reshape(strips.shape[1], -1)[:, :n_columns]


def times(strips: Floats, wide: WideBlock) -> Floats:
    """Give M V, as strips."""
    if isinstance(wide, np.ndarray):
        return wide @ strips
    out = _aligned_zeros((len(strips), wide.shape[0], STRIP_WIDTH))
    for strip, product in zip(strips, out, strict=True):
        _multiply(*_tiled(wide), strip.ravel(), product.ravel(), False)
    return out


def transposed_times(strips: Floats, wide: WideBlock) -> Floats:
    """Give M' Y, as strips."""
    if isinstance(wide, np.ndarray):
        return wide.T @ strips
    out = _aligned_zeros((len(strips), wide.shape[1], STRIP_WIDTH))
    for strip, product in zip(strips, out, strict=True):
        _multiply(*_tiled(wide), product.ravel(), strip.ravel(), True)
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
    """Sum the squares of the values that the block stands for.

    `table` and `products` come from the `SparsePlusLowRank` that made the block: its `table` and
    its `table_products`.
    """
    if isinstance(wide, np.ndarray):
        return float(np.einsum("ij,ij->i", wide, wide).sum(dtype=np.float64))
    return _sum_of_squares(wide.indptr, wide.indices, wide.data, table, products)


def _tiled(wide: sparse.csr_array) -> tuple[Ints, Ints, Floats, int]:
    """Give the arrays of a block, and the number of genes in a tile of its product."""
    density = max(wide.nnz, 1) / max(wide.shape[0] * wide.shape[1], 1)
    tile_genes = int(np.clip(_ENTRIES_IN_A_TILE / density, _FEWEST_TILE_GENES, _TILE_GENES))
    return wide.indptr, wide.indices, wide.data, tile_genes


def _aligned_zeros(shape: tuple[int, ...]) -> Floats:
    """Make float32 zeros that start at a cache line, so that a strip's row takes four lines."""
    size = int(np.prod(shape))
    buffer = np.zeros(size + _CACHE_LINE // 4, np.float32)
    skip = -buffer.ctypes.data % _CACHE_LINE // 4
    return buffer[skip : skip + size].reshape(shape)


@kernel
def _multiply(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    tile_genes: int,
    by_column: Floats,
    by_row: Floats,
    transposed: bool,
) -> None:
    """Add M times `by_column` to `by_row`, or M' times `by_row` to `by_column`."""
    cursor, n_rows = indptr[:-1].copy(), indptr.size - 1
    for first in range(0, n_rows, _TILE_CELLS):
        for limit in range(tile_genes, by_column.size // STRIP_WIDTH + tile_genes, tile_genes):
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
    """Add the upper triangle of M'M to `out`, one row at a time, so that this row stays in cache.

    Row j of the result needs the rows of M that have an entry in column j. To find them without
    transposing M, each row of M waits in a linked list for the column of its next entry. `waiting`
    holds the head of each column's list, and `behind` the links.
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
    total, nodes, weights = 0.0, np.empty(N_NODES, np.uint64), np.empty(N_NODES, np.float32)
    for row in range(indptr.size - 1):
        basis = indptr[row + 1] - N_NODES
        for k in range(N_NODES):
            nodes[k], weights[k] = indices[basis + k] - table.shape[1], data[basis + k]
        for k in range(N_NODES):
            for j in range(N_NODES):
                total += np.float64(weights[k]) * weights[j] * products[nodes[k], j]
        for at in range(np.uint64(indptr[row]), np.uint64(basis)):
            gene, zero = np.uint32(indices[at]), np.float32(0)
            for k in range(N_NODES):
                zero += weights[k] * table[nodes[k], gene]
            total += data[at] * (data[at] + 2 * zero)
    return total
