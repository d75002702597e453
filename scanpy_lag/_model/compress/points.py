"""Each gene as a list of weighted points, which stands in for its cells in any smooth sum:

    Σ_cells f(count, log offset, covariates)  ≈  Σ_points weight f(count, log offset, covariates).

Usually the points are a few dozen interpolation nodes. For a stratum, a count node j and a depth
node k, a gene's point has the weight

    Σ_i L_j(count_i) basis[i, k],

summed over the stratum's cells. `count_grid.py` defines L, and `depth_basis.py` the strata and the
basis. One pass finds the weights (`gather`), and those of two blocks add up (`merge`). Zeros are
never visited, because their weights are those of all cells less those of the non-zeros.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from ..block_matrix import BlockMatrix
from ..kernels.jit import kernel
from ..kernels.parallel import ceil_div, even_size, map_in_threads, spans
from ..kernels.simd import vector_adder
from ..types import Block, Floats, Ints, Mask
from .count_grid import NODES, STENCIL, locate, stencil_weights
from .depth_basis import AT_FEW, N_NODES, TO_FEW, CellCoordinates, Strata

N_COUNT_NODES = NODES.size
#: The genes are summed in *tiles* of this many, whose weights on the commonest counts stay in the
#: cache.
TILE = 512
# The table grows by this many rows for each gene and stratum, which is enough for most UMI counts.
_ROWS_PER_GENE = 4
_POINTS_PER_TASK = 2**17  # enough work to outweigh the Python that drives it
_add_row = vector_adder(N_NODES)


class Points(NamedTuple):
    """Points of consecutive genes; gene `g` has those from `start[g]` to `start[g + 1]`.

    Weights come from polynomial interpolation, so some are negative.
    """

    start: Ints
    counts: Floats
    log_offset: Floats
    #: How many cells the point stands for.
    weight: Floats
    #: The number of the point's row of the design.
    pattern: Ints
    #: Whether the points are cells: all of them, or those that `cells.py` chooses.
    are_cells: bool = False
    #: Whether the points come in groups of N_NODES, which are the depth nodes of one stratum.
    are_nodes: bool = False

    def rough(self) -> "Points":
        """Give five points for every twelve, with sums that are good to 1e-3. Needs `are_nodes`."""
        n, shape = len(AT_FEW), (-1, N_NODES)
        return Points(
            self.start // N_NODES * n,
            self.counts.reshape(shape)[:, :n].ravel(),
            (self.log_offset.reshape(shape) @ AT_FEW.T).ravel(),
            (self.weight.reshape(shape) @ TO_FEW).ravel(),
            self.pattern.reshape(shape)[:, :n].ravel(),
        )

    def gene(self) -> Ints:
        """Give the gene of each point, counting from 0."""
        return np.repeat(np.arange(self.start.size - 1), np.diff(self.start))

    def total(self, values: Floats | float) -> Floats:
        """Sum over each gene's cells a function that has these values at the points."""
        return np.add.reduceat(self.weight * values, self.start[:-1])

    def totals(self, group: Ints, n_groups: int, *values: Floats | float) -> Floats:
        """Do as `total` for several functions and groups, giving functions × groups × genes.

        `group` holds the group of each point.
        """
        n_genes = self.start.size - 1
        bins = group * n_genes + self.gene()
        sums = [np.bincount(bins, self.weight * each, n_groups * n_genes) for each in values]
        return np.reshape(sums, (len(values), n_groups, n_genes))


R = TypeVar("R")
#: A function of the points of some genes, and of those genes' columns in the count matrix.
PerGene = Callable[[Points, slice], R]


class Statistics(NamedTuple):
    """A sparse table of weights, with a row for each gene, stratum and count node that occurs."""

    #: The rows' flat indices, ascending, into (tile, stratum, gene within the tile, count node).
    keys: Ints
    #: Rows × depth nodes.
    weights: Floats
    #: Strata × depth nodes of the weights of all cells, whatever their counts.
    all_cells: Floats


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


def map_nodes(
    function: PerGene[R],
    non_zeros: Statistics,
    strata: Strata,
    all_cells: Callable[[slice], Floats] | None,
    counts: BlockMatrix,
    label: str,
) -> Iterator[R]:
    """Apply `function` to all genes, a slice at a time, with interpolation nodes as the points.

    Under batch effects, the weights of all cells differ between genes. `all_cells` then takes some
    genes, and gives those weights as genes × strata × nodes.
    """
    n_genes, n_strata = counts.shape[1], strata.pattern.size
    tile_and_stratum, gene_and_node = np.divmod(non_zeros.keys, TILE * N_COUNT_NODES)
    tile, stratum = np.divmod(tile_and_stratum, n_strata)
    gene_in_tile, count_node = np.divmod(gene_and_node, N_COUNT_NODES)
    gene, slot = tile * TILE + gene_in_tile, stratum * N_COUNT_NODES + count_node
    by_gene = np.argsort(gene, kind="stable")
    first_row = np.searchsorted(gene[by_gene], np.arange(n_genes + 1))

    def task(genes: slice) -> R:
        rows = by_gene[first_row[genes.start] : first_row[genes.stop]]
        bounds = first_row[genes.start : genes.stop + 1] - first_row[genes.start]
        # A gene has N_NODES points for each of its rows, and for the zeros of each stratum.
        start = (bounds + np.arange(bounds.size) * n_strata) * N_NODES
        size, weights = start[-1], non_zeros.weights[rows]
        points = Points(start, np.empty(size), np.empty(size), np.empty(size), np.empty(size, int))
        of_all = non_zeros.all_cells[None] if all_cells is None else all_cells(genes)
        _expand(bounds, slot[rows], weights, of_all, strata.nodes, strata.pattern, points)
        return function(points._replace(are_nodes=True), genes)

    points_per_gene = (gene.size // n_genes + 1 + n_strata) * N_NODES
    tasks = spans(n_genes, even_size(n_genes, max(1, _POINTS_PER_TASK // points_per_gene)))
    return map_in_threads(task, tasks, n_jobs=counts.n_jobs, label=label)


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


@kernel
def _expand(
    bounds: Ints,
    slot: Ints,
    weights: Floats,
    all_cells: Floats,
    nodes: Floats,
    pattern: Ints,
    points: Points,
) -> None:
    """Fill `points` for each gene: first the zeros of every stratum, then its rows of the table.

    The zeros start with the weights of all cells, and those of each row are subtracted from them.
    """
    n_strata = pattern.size
    for gene in range(bounds.size - 1):
        zeros = at = points.start[gene]
        for i in range(-n_strata, bounds[gene + 1] - bounds[gene]):
            row = bounds[gene] + i
            stratum, node = divmod(slot[row], N_COUNT_NODES) if i >= 0 else (i + n_strata, 0)
            for k in range(N_NODES):
                points.counts[at] = NODES[node]
                points.log_offset[at] = nodes[stratum, k]
                points.pattern[at] = pattern[stratum]
                if i < 0:
                    points.weight[at] = all_cells[min(gene, len(all_cells) - 1), stratum, k]
                else:
                    points.weight[at] = weights[row, k]
                    points.weight[zeros + stratum * N_NODES + k] -= weights[row, k]
                at += 1
