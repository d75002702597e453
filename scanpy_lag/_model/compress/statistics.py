"""The one pass over the counts that a fit needs. It finds the weights of every gene's points.

For a gene, a stratum, a count node j and a depth node k,

    weight = Σ_i L_j(count_i) basis[i, k],

over the stratum's cells with a non-zero count. `count_grid.py` defines L, and `depth_basis.py` the
strata and the basis. These weights are the fit's sufficient statistics: their number does not grow
with the number of cells, and those of two blocks add up. Zeros are never visited, because their
weights are those of all cells less those of the non-zeros.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.jit import kernel
from ..kernels.parallel import ceil_div
from ..kernels.simd import vector_adder
from ..types import Block, Floats, Ints, Mask
from .count_grid import NODES, STENCIL, locate, stencil_weights
from .depth_basis import N_NODES, CellCoordinates

N_COUNT_NODES = NODES.size
#: The genes are summed in *tiles* of this many, whose weights on the commonest counts stay in the
#: cache.
TILE = 512
# The table grows by this many rows for each gene and stratum, which is enough for most UMI counts.
_ROWS_PER_GENE = 4
_add_row = vector_adder(N_NODES)


class RowsByGene(NamedTuple):
    """The rows of `Statistics`, sorted by gene and then by stratum."""

    gene: Ints
    #: Each row's stratum * N_COUNT_NODES + count node.
    slot: Ints
    #: Where each row is in `Statistics.weights`.
    order: Ints


class Statistics(NamedTuple):
    """A sparse table of weights, with a row for each gene, stratum and count node that occurs."""

    #: The rows' flat indices, ascending, into (tile, stratum, gene within the tile, count node).
    keys: Ints
    #: Rows × depth nodes.
    weights: Floats
    #: Strata × depth nodes of the weights of all cells, whatever their counts.
    all_cells: Floats

    def by_gene(self) -> RowsByGene:
        tile_and_stratum, gene_and_node = np.divmod(self.keys, TILE * N_COUNT_NODES)
        tile, stratum = np.divmod(tile_and_stratum, len(self.all_cells))
        gene_in_tile, count_node = np.divmod(gene_and_node, N_COUNT_NODES)
        gene, slot = tile * TILE + gene_in_tile, stratum * N_COUNT_NODES + count_node
        order = np.argsort(gene, kind="stable")
        return RowsByGene(gene[order], slot[order], order)


def gather(block: Block, cells: CellCoordinates, *, n_strata: int) -> Statistics:
    """Compute the statistics of one block."""
    basis, sequenced = cells.basis(), np.flatnonzero(~cells.empty)
    all_cells = np.zeros((n_strata, N_NODES))
    _add_rows(basis[sequenced].ravel(), cells.stratum[sequenced], all_cells.ravel())

    rows = sequenced[np.argsort(cells.stratum[sequenced], kind="stable")]
    bounds = np.searchsorted(cells.stratum[rows], np.arange(n_strata + 1))
    matrix, cursor = (block.indptr, block.indices, block.data), block.indptr[:-1].copy()
    sums = np.zeros(N_COUNT_NODES * TILE * N_NODES)  # most of its pages are never touched
    work = sums, np.zeros(N_COUNT_NODES * TILE, bool), np.empty(STENCIL)

    # The size of the table is not known beforehand, so the kernel stops when it runs out of room.
    n_runs, run = ceil_div(block.shape[1], TILE) * n_strata, 0
    room = min(_ROWS_PER_GENE * block.shape[1] * n_strata, block.nnz) + TILE * N_COUNT_NODES
    keys, weights = [], []
    while run < n_runs:
        some_keys, some_weights = np.empty(room, np.int64), np.empty((room, N_NODES))
        run, size = _tabulate(
            matrix, cursor, rows, bounds, basis.ravel(), work, run, n_runs, some_keys, some_weights
        )
        keys.append(some_keys[:size])
        weights.append(some_weights[:size])
    table = weights[0] if len(weights) == 1 else np.concatenate(weights)
    return Statistics(np.concatenate(keys), table, all_cells)


def merge(left: Statistics, right: Statistics) -> Statistics:
    """Add the statistics of two sets of cells."""
    from_left, from_right = np.empty_like(left.keys), np.empty_like(right.keys)
    keys = np.empty(from_left.size + from_right.size, np.int64)
    keys = keys[: _union(left.keys, right.keys, keys, from_left, from_right)]
    weights = np.zeros((keys.size, N_NODES))
    _add_rows(left.weights.ravel(), from_left, weights.ravel())
    _add_rows(right.weights.ravel(), from_right, weights.ravel())
    return Statistics(keys, weights, left.all_cells + right.all_cells)


@kernel
def _tabulate(
    matrix: tuple[Ints, Ints, Floats],
    cursor: Ints,
    rows: Ints,
    bounds: Ints,
    basis: Floats,
    work: tuple[Floats, Mask, Floats],
    run: int,
    n_runs: int,
    keys: Ints,
    weights: Floats,
) -> tuple[int, int]:
    """Write rows of the table into `keys` and `weights`, from `run` on, while there is room.

    A *run* is one stratum's cells in one tile of genes. The cells of stratum s are
    `rows[bounds[s]:bounds[s + 1]]`, and `cursor` holds each cell's next unread entry. `work` is
    scratch space. Return the next run and the number of rows written.
    """
    indptr, indices, counts = matrix
    sums, used, shares = work
    size = 0
    while run < n_runs and size + TILE * N_COUNT_NODES <= keys.size:
        tile, stratum = divmod(run, bounds.size - 1)
        first, low, high = tile * TILE, N_COUNT_NODES, 0
        for row in rows[bounds[stratum] : bounds[stratum + 1]]:
            at, stop = np.uint64(cursor[row]), np.uint64(indptr[row + 1])
            while at < stop and indices[at] < first + TILE:
                node, exact = locate(counts[at])
                slot = node * TILE + (indices[at] - first)
                if exact:
                    _add_row(sums, slot * N_NODES, 1.0, basis, row * N_NODES)
                    used[np.uint64(slot)] = True
                else:
                    stencil_weights(counts[at], node, shares)
                    for k in range(STENCIL):
                        _add_row(sums, (slot + k * TILE) * N_NODES, shares[k], basis, row * N_NODES)
                        used[np.uint64(slot + k * TILE)] = True
                low, high = min(low, node), max(high, node + (1 if exact else STENCIL))
                at += np.uint64(1)
            cursor[row] = at
        for gene in range(TILE):
            for node in range(low, high):
                slot = node * TILE + gene
                if used[np.uint64(slot)]:
                    keys[size] = (run * TILE + gene) * N_COUNT_NODES + node
                    for k in range(N_NODES):
                        weights[size, k] = sums[np.uint64(slot * N_NODES + k)]
                        sums[np.uint64(slot * N_NODES + k)] = 0.0
                    used[np.uint64(slot)] = False
                    size += 1
        run += 1
    return run, size


@kernel
def _union(left: Ints, right: Ints, keys: Ints, from_left: Ints, from_right: Ints) -> int:
    """Merge two ascending arrays into `keys`, and return its length.

    `from_left` and `from_right` receive the position in `keys` of each entry of `left` and `right`.
    """
    i = j = n = 0
    while i < left.size or j < right.size:
        key = left[i] if j == right.size or (i < left.size and left[i] < right[j]) else right[j]
        if i < left.size and left[i] == key:
            from_left[i] = n
            i += 1
        if j < right.size and right[j] == key:
            from_right[j] = n
            j += 1
        keys[n] = key
        n += 1
    return n


@kernel
def _add_rows(source: Floats, rows: Ints, target: Floats) -> None:
    """Do `target[rows[i]] += source[i]`, for flattened matrices with N_NODES columns."""
    for i in range(rows.size):
        _add_row(target, rows[i] * N_NODES, 1.0, source, i * N_NODES)
