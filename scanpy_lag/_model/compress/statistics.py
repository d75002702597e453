"""Sufficient statistics: the weight of each gene on each (stratum, count node, depth node).

They take one pass over the non-zeros, their size does not grow with the number of cells, and
those of two blocks add up.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.jit import kernel
from ..kernels.simd import vector_adder
from ..types import Block, Floats, Ints, Mask
from .count_grid import NODES, STENCIL, locate, stencil_weights
from .depth_basis import N_NODES, CellCoordinates

N_COUNT_NODES = NODES.size
# Genes summed at once. Their weights on the commonest counts stay in the first-level cache.
TILE = 256
_ROWS_PER_GENE = 4  # room made at a time; enough for most UMI counts
_add_row = vector_adder(N_NODES)


class Statistics(NamedTuple):
    """The rows of the table that are in use."""

    #: Ascending numbers of (tile of genes, stratum, gene within the tile, count node).
    keys: Ints
    #: Keys × depth nodes.
    weights: Floats
    #: Strata × depth nodes, for all cells. What a gene's rows leave of this is its zeros.
    all_cells: Floats

    def by_gene(self) -> tuple[Ints, Ints, Ints]:
        """Sort the rows by gene, then by stratum.

        Give each one's gene, its stratum * N_COUNT_NODES + count node, and its row of `weights`.
        """
        run, within = np.divmod(self.keys, TILE * N_COUNT_NODES)
        tile, stratum = np.divmod(run, len(self.all_cells))
        gene = tile * TILE + within // N_COUNT_NODES
        order = np.argsort(gene, kind="stable")
        return gene[order], (stratum * N_COUNT_NODES + within % N_COUNT_NODES)[order], order


def gather(block: Block, cells: CellCoordinates, *, n_strata: int) -> Statistics:
    """Compute the statistics of one block."""
    basis, seen = cells.basis(), np.flatnonzero(~cells.empty)
    rows = seen[np.argsort(cells.stratum[seen], kind="stable")]
    bounds = np.searchsorted(cells.stratum[rows], np.arange(n_strata + 1))
    all_cells = np.zeros((n_strata, N_NODES))
    _add_rows(basis[seen].ravel(), cells.stratum[seen], all_cells.ravel())
    matrix, cursor = (block.indptr, block.indices, block.data), block.indptr[:-1].copy()
    sums = np.zeros(N_COUNT_NODES * TILE * N_NODES)  # most of its pages are never touched
    work = sums, np.zeros(N_COUNT_NODES * TILE, bool), np.empty(STENCIL)
    n_runs, run = -(-block.shape[1] // TILE) * n_strata, 0
    room = _ROWS_PER_GENE * block.shape[1] + TILE * N_COUNT_NODES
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
    """Sum one stratum's cells in one tile of genes at a time, from `run` on while there is room.

    Return the next run and the number of rows written.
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
    """Merge two ascending arrays, note where the entries of each went, and give the size."""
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
    for i in range(rows.size):
        _add_row(target, rows[i] * N_NODES, 1.0, source, i * N_NODES)
