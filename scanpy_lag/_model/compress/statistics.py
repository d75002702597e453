"""Sufficient statistics: the weight of each gene on each (stratum, count node, depth node).

They take one pass over the non-zeros, their size does not grow with the number of cells, and
those of two blocks add up.
"""

from typing import NamedTuple

import numpy as np

from ..counts import Block
from ..kernels.jit import kernel
from ..kernels.simd import vector_adder
from ..types import Floats, Ints
from .count_grid import NODES, STENCIL, locate, stencil_weights
from .depth_basis import N_NODES, CellCoordinates

N_COUNT_NODES = NODES.size
_ROWS_PER_GENE = 4  # room made at a time; enough for most UMI counts
_add_row = vector_adder(N_NODES)


class Statistics(NamedTuple):
    """The rows of the table that are in use."""

    #: Ascending values of (gene * n_strata + stratum) * N_COUNT_NODES + count node.
    keys: Ints
    #: Keys × depth nodes.
    weights: Floats
    #: Strata × depth nodes, for all cells. What a gene's rows leave of this is its zeros.
    all_cells: Floats


def gather(block: Block, cells: CellCoordinates, *, n_strata: int) -> Statistics:
    """Compute the statistics of one block."""
    basis, seen = cells.basis(), np.flatnonzero(~cells.empty)
    all_cells = np.zeros((n_strata, N_NODES))
    np.add.at(all_cells, cells.stratum[seen], basis[seen])
    # Gene by gene and stratum by stratum, the rows being summed stay in the first-level cache.
    rows = seen[np.argsort(cells.stratum[seen], kind="stable")]
    columns = _transpose(block.indptr, block.indices, block.data, block.shape[1], rows)
    room = _ROWS_PER_GENE * block.shape[1] + n_strata * N_COUNT_NODES
    keys, weights, gene = [], [], 0
    while gene < block.shape[1]:
        some_keys, some_weights = np.empty(room, np.int64), np.empty((room, N_NODES))
        cell_data = (cells.stratum, n_strata, basis.ravel())
        gene, size = _tabulate(*columns, *cell_data, gene, some_keys, some_weights)
        keys.append(some_keys[:size])
        weights.append(some_weights[:size])
    table = weights[0] if len(weights) == 1 else np.concatenate(weights)
    return Statistics(np.concatenate(keys), table, all_cells)


def merge(left: Statistics, right: Statistics) -> Statistics:
    """Add the statistics of two sets of cells."""
    keys, from_left, from_right = _union(left.keys, right.keys)
    weights = np.zeros((keys.size, N_NODES))
    _add_rows(left.weights.ravel(), from_left, weights.ravel())
    _add_rows(right.weights.ravel(), from_right, weights.ravel())
    return Statistics(keys, weights, left.all_cells + right.all_cells)


@kernel
def _transpose(
    indptr: Ints, indices: Ints, data: Floats, n_genes: int, rows: Ints
) -> tuple[Ints, Ints, Floats]:
    """Give these rows in CSC form, in their order."""
    start = np.zeros(n_genes + 2, np.uint32)
    for row in rows:
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            start[np.uint32(indices[at] + 2)] += 1
    for gene in range(n_genes):
        start[gene + 2] += start[gene + 1]
    cells, counts = np.empty(data.size, np.uint32), np.empty(data.size)
    for row in rows:
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            cursor = np.uint32(indices[at] + 1)
            cells[start[cursor]], counts[start[cursor]] = row, data[at]
            start[cursor] += 1
    return start[:-1], cells, counts


@kernel
def _tabulate(
    start: Ints,
    cells: Ints,
    counts: Floats,
    stratum: Ints,
    n_strata: int,
    basis: Floats,
    gene: int,
    keys: Ints,
    weights: Floats,
) -> tuple[int, int]:
    """Write rows from `gene` on while there is room; return the next gene and the rows written."""
    sums, shares = np.zeros(N_COUNT_NODES * N_NODES), np.empty(STENCIL)
    used = np.zeros(N_COUNT_NODES, np.bool_)
    size = 0
    while gene < start.size - 1 and size + n_strata * N_COUNT_NODES <= keys.size:
        at, stop = np.uint64(start[gene]), np.uint64(start[gene + 1])
        while at < stop:
            group, high = stratum[cells[at]], 0
            while at < stop and stratum[cells[at]] == group:
                node, exact = locate(counts[at])
                if exact:
                    _add_row(sums, node * N_NODES, 1.0, basis, cells[at] * N_NODES)
                    used[np.uint64(node)], high = True, max(high, node + 1)
                else:
                    stencil_weights(counts[at], node, shares)
                    for k in range(STENCIL):
                        _add_row(sums, (node + k) * N_NODES, shares[k], basis, cells[at] * N_NODES)
                        used[np.uint64(node + k)] = True
                    high = max(high, node + STENCIL)
                at += np.uint64(1)
            for node in range(high):
                if used[node]:
                    keys[size] = (gene * n_strata + group) * N_COUNT_NODES + node
                    for k in range(N_NODES):
                        weights[size, k] = sums[node * N_NODES + k]
                        sums[node * N_NODES + k] = 0.0
                    used[node] = False
                    size += 1
        gene += 1
    return gene, size


@kernel
def _union(left: Ints, right: Ints) -> tuple[Ints, Ints, Ints]:
    """Merge two ascending arrays, and tell where the entries of each went."""
    keys = np.empty(left.size + right.size, np.int64)
    from_left, from_right = np.empty(left.size, np.int64), np.empty(right.size, np.int64)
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
    return keys[:n], from_left, from_right


@kernel
def _add_rows(source: Floats, rows: Ints, target: Floats) -> None:
    for i in range(rows.size):
        _add_row(target, rows[i] * N_NODES, 1.0, source, i * N_NODES)
