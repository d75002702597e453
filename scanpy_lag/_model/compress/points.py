"""Each gene as a list of weighted points, which stands in for its cells in any smooth sum:

    Σ_cells f(count, log offset, covariates)  ≈  Σ_points weight f(count, log offset, covariates).

Usually the points are interpolation nodes, and a gene has a few dozen (`map_table`). Where that
would not be quicker or not precise enough, each cell is a point of weight 1 (`map_columns`). Code
that takes `Points` need not know which.
"""

from collections.abc import Callable, Iterator
from functools import partial
from operator import add
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from ..block_matrix import BlockMatrix
from ..kernels.jit import kernel
from ..kernels.parallel import even_size, map_in_threads, spans
from ..types import Block, Floats, Ints
from .count_grid import NODES
from .depth_basis import AT_FEW, N_NODES, TO_FEW, CellCoordinates, Strata
from .statistics import N_COUNT_NODES, Statistics

_POINTS_PER_TASK = 2**17  # enough work to outweigh the Python that drives it
_CELLS_PER_TASK = 2**17  # the same, in genes × cells, where each cell is a point
_ENTRIES_PER_PASS = 2**26  # the non-zeros that `map_columns` holds at once, which take 0.8 GB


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
    #: Whether the points are cells: all of them, or those that `representatives.py` chooses.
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


class WeightTable(NamedTuple):
    """All that is needed to lay out the points of any gene, without reading the counts again."""

    non_zeros: Statistics
    strata: Strata
    #: Takes some genes, and gives the weights of all cells as genes × strata × nodes. Without batch
    #: effects these are the same for every gene, and the first axis has length 1.
    all_cells: Callable[[slice], Floats]


def map_table(
    function: PerGene[R], table: WeightTable, counts: BlockMatrix, label: str
) -> Iterator[R]:
    """Apply `function` to all genes, a slice at a time, with interpolation nodes as the points."""
    n_genes, strata = counts.shape[1], table.strata
    n_strata = strata.pattern.size
    rows = table.non_zeros.by_gene()
    first_row = np.searchsorted(rows.gene, np.arange(n_genes + 1))

    def task(genes: slice) -> R:
        own_rows = slice(first_row[genes.start], first_row[genes.stop])
        bounds = first_row[genes.start : genes.stop + 1] - own_rows.start
        # A gene has N_NODES points for each of its rows, and for the zeros of each stratum.
        start = (bounds + np.arange(bounds.size) * n_strata) * N_NODES
        size = start[-1]
        points = Points(start, np.empty(size), np.empty(size), np.empty(size), np.empty(size, int))
        slot, weights = rows.slot[own_rows], table.non_zeros.weights[rows.order[own_rows]]
        _expand(bounds, slot, weights, table.all_cells(genes), strata.nodes, strata.pattern, points)
        return function(points._replace(are_nodes=True), genes)

    points_per_gene = (rows.gene.size // n_genes + 1 + n_strata) * N_NODES
    tasks = spans(n_genes, even_size(n_genes, max(1, _POINTS_PER_TASK // points_per_gene)))
    return map_in_threads(task, tasks, n_jobs=counts.n_jobs, label=label)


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


def map_columns(
    function: PerGene[R],
    counts: BlockMatrix,
    cells: CellCoordinates,
    effects: Floats | None,
    label: str,
) -> Iterator[R]:
    """Apply `function` to all genes, a slice at a time, with each non-empty cell as a point."""
    sequenced = np.flatnonzero(~cells.empty)
    genes_per_task = max(1, _CELLS_PER_TASK // sequenced.size)
    # These are the same for every gene, so all tasks share them.
    log_offset = np.tile(cells.log_offset[sequenced], genes_per_task)
    pattern = np.tile(cells.pattern[sequenced], genes_per_task)
    weight = np.ones(log_offset.size)

    def task(columns: sparse.csc_array, first_gene: int, part: slice) -> R:
        genes = slice(first_gene + part.start, first_gene + part.stop)
        start = np.arange(part.stop - part.start + 1) * sequenced.size
        size = start[-1]
        shifted = log_offset[:size]
        if effects is not None:
            shifted = shifted + effects[:, genes].T.take(cells.batch[sequenced], axis=1).ravel()
        dense = columns[:, part].T.toarray(order="C").ravel()
        points = Points(start, dense, shifted, weight[:size], pattern[:size], are_cells=True)
        return function(points, genes)

    for genes in genes_of_each_pass(counts):
        columns = counts.select(genes).to_csr()[sequenced].tocsc()
        work, parts = partial(task, columns, int(genes[0])), spans(genes.size, genes_per_task)
        yield from map_in_threads(work, parts, n_jobs=counts.n_jobs, label=label)


def genes_of_each_pass(counts: BlockMatrix) -> list[Ints]:
    """Split the genes into consecutive sets whose non-zeros fit in memory together."""
    genes = np.arange(counts.shape[1])
    if counts.shape[0] * genes.size <= _ENTRIES_PER_PASS:
        return [genes]
    filled = np.cumsum(counts.reduce(_non_zeros, add, label="Sizing genes")) // _ENTRIES_PER_PASS
    return np.split(genes, np.flatnonzero(np.diff(filled)) + 1)


def _non_zeros(block: Block) -> Ints:
    return np.bincount(block.indices, minlength=block.shape[1])
