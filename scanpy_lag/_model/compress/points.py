"""Each gene as a short list of weighted points that stands in for its cells in any smooth sum."""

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
from .depth_basis import FROM_FEW, N_NODES, TO_FEW, CellCoordinates, Strata
from .statistics import N_COUNT_NODES, Statistics

_POINTS_PER_TASK = 2**17  # enough work to outweigh the Python that drives it
_CELLS_PER_TASK = 2**17  # where they are the points, most are binned or zeros
_ENTRIES_PER_PASS = 2**26  # whole columns held at once: 0.8 GB


class Points(NamedTuple):
    """Points of consecutive genes; gene `g` has those from `start[g]` to `start[g + 1]`.

    Weights come from polynomial interpolation, so some are negative.
    """

    start: Ints
    counts: Floats
    log_offset: Floats
    weight: Floats
    pattern: Ints
    #: Whether every gene has one point for each cell.
    are_cells: bool = False
    #: Whether they come in runs of the depth nodes of one panel.
    are_nodes: bool = False

    def rough(self) -> "Points":
        """Give fewer points, whose sums are about the same. These must be nodes."""
        n, shape = len(FROM_FEW), (-1, N_NODES)
        return Points(
            self.start // N_NODES * n,
            self.counts.reshape(shape)[:, :n].ravel(),
            (self.log_offset.reshape(shape) @ FROM_FEW.T).ravel(),
            (self.weight.reshape(shape) @ TO_FEW).ravel(),
            self.pattern.reshape(shape)[:, :n].ravel(),
        )

    def gene(self) -> Ints:
        """Number each point by its gene."""
        return np.repeat(np.arange(self.start.size - 1), np.diff(self.start))

    def total(self, values: Floats | float) -> Floats:
        """Sum a function of the points over each gene's cells."""
        return np.add.reduceat(self.weight * values, self.start[:-1])

    def totals(self, group: Ints, n_groups: int, *values: Floats | float) -> Floats:
        """Sum functions over each gene's cells in each group: functions × groups × genes."""
        n_genes = self.start.size - 1
        bins = group * n_genes + self.gene()
        sums = [np.bincount(bins, self.weight * each, n_groups * n_genes) for each in values]
        return np.reshape(sums, (len(values), n_groups, n_genes))


R = TypeVar("R")
#: Takes the points of some genes, and those genes' positions.
PerGene = Callable[[Points, slice], R]


class Table(NamedTuple):
    summed: Statistics
    strata: Strata
    #: Gives the weights of all cells, as genes × strata × nodes; one row if all genes share it.
    all_cells: Callable[[slice], Floats]


def map_table(function: PerGene[R], whole: Table, counts: BlockMatrix, label: str) -> Iterator[R]:
    """Apply `function` to the interpolation nodes of all genes, a run of genes at a time."""
    table, strata = whole.summed, whole.strata
    n_genes = counts.shape[1]
    gene, slot, order = table.by_gene()
    first = np.searchsorted(gene, np.arange(n_genes + 1))

    def task(genes: slice) -> R:
        bounds = first[genes.start : genes.stop + 1]
        start = (bounds - bounds[0] + np.arange(bounds.size) * strata.pattern.size) * N_NODES
        size = start[-1]
        points = Points(start, np.empty(size), np.empty(size), np.empty(size), np.empty(size, int))
        rows = slice(bounds[0], bounds[-1])
        weights, all_cells = table.weights[order[rows]], whole.all_cells(genes)
        _expand(
            bounds - bounds[0], slot[rows], weights, all_cells, strata.nodes, strata.pattern, points
        )
        return function(points._replace(are_nodes=True), genes)

    per_gene = (gene.size // n_genes + 1 + strata.pattern.size) * N_NODES
    tasks = spans(n_genes, even_size(n_genes, max(1, _POINTS_PER_TASK // per_gene)))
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
    """Lay out each gene's points: the zeros of every stratum, then its rows of the table."""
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
    """Apply `function` to all genes, with each cell as a point."""
    seen = np.flatnonzero(~cells.empty)
    per_task = max(1, _CELLS_PER_TASK // seen.size)
    log_offset = np.tile(cells.log_offset[seen], per_task)
    weight, pattern = np.ones(log_offset.size), np.tile(cells.pattern[seen], per_task)

    def task(columns: sparse.csc_array, first: int, genes: slice) -> R:
        n = genes.stop - genes.start
        own, offsets = slice(first + genes.start, first + genes.stop), log_offset[: n * seen.size]
        if effects is not None:
            offsets = offsets + effects[:, own].T.take(cells.batch[seen], axis=1).ravel()
        points = Points(
            np.arange(n + 1) * seen.size,
            columns[:, genes].T.toarray(order="C").ravel(),
            offsets,
            weight[: n * seen.size],
            pattern[: n * seen.size],
            are_cells=True,
        )
        return function(points, own)

    for batch in _column_batches(counts):
        columns = counts.select(batch).to_csr()[seen].tocsc()
        tasks = spans(batch.size, per_task)
        work = partial(task, columns, int(batch[0]))
        yield from map_in_threads(work, tasks, n_jobs=counts.n_jobs, label=label)


def _column_batches(counts: BlockMatrix) -> list[Ints]:
    """Split the genes into runs whose non-zeros fit in memory together."""
    genes = np.arange(counts.shape[1])
    if counts.shape[0] * genes.size <= _ENTRIES_PER_PASS:
        return [genes]
    filled = np.cumsum(counts.reduce(_non_zeros, add, label="Sizing genes")) // _ENTRIES_PER_PASS
    return np.split(genes, np.flatnonzero(np.diff(filled)) + 1)


def _non_zeros(block: Block) -> Ints:
    return np.bincount(block.indices, minlength=block.shape[1])
