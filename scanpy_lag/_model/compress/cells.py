"""Cells as a gene's points, where interpolation would not be quicker or not precise enough.

`map_cells` makes each cell a point of weight 1. `map_representatives` needs fewer under a numeric
covariate, where each cell has its own prior mean and zeros cannot be summed by depth alone.

What a zero adds to the likelihood of `_model/paper.py` is a smooth function f of the cell's log
offset and covariates. So for weights w that are the same for all genes,

    Σ over the zeros of f  ≈  Σ over the representatives of w f  -  Σ over the non-zeros of f.

A gene then costs about twice its non-zeros, and not all of the cells.

The representatives are the pivots of a Cholesky factorisation of a Gaussian kernel between the
cells: each is the cell that those before it predict worst, so an outlier stands for itself. Their
weights are those with which interpolation by that kernel gives the sum over all cells.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from operator import add
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import linalg, sparse

from ..block_matrix import BlockMatrix
from ..design import Design
from ..kernels.jit import kernel
from ..kernels.parallel import map_in_threads, one_blas_thread, spans
from ..types import Block, Floats, Ints, Mask
from .depth_basis import CellCoordinates
from .points import PerGene, Points

R = TypeVar("R")

_CELLS_PER_TASK = 2**17  # the same, in genes × cells, where each cell is a point
_ENTRIES_PER_PASS = 2**26  # the non-zeros that are held at once, which take 0.8 GB

# The SD of the Gaussian kernel, in natural logs of depth and in SDs of a numeric covariate.
_DEPTH_WIDTH, _COVARIATE_WIDTH = 2.0, 2.0
_LEVEL_DISTANCE = 100.0  # in such SDs: cells in different levels of a category share nothing
_UNEXPLAINED = 1e-11  # representatives are added until they leave this share of any cell's variance
# f varies too quickly for the representatives if the numeric covariates' effects, in natural logs
# per SD, have a root sum of squares above this.
_MAX_EFFECT = 1.0
_CELLS_AT_ONCE = 4096
_MAX_REPRESENTATIVES = 600  # of so many cells; finding more would cost what they save
_MIN_SAVING = 3  # there must be this many cells for each representative
_POINTS_PER_TASK = 2**18
_MIN_TASK_IN_CELLS = 8  # a task has at least this many points for each cell, to repay its set-up


class Representatives(NamedTuple):
    #: Positions among the cells that are not empty.
    cells: Ints
    weight: Floats


def map_cells(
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

    for genes in _genes_of_each_pass(counts):
        columns = counts.select(genes).to_csr()[sequenced].tocsc()
        work, parts = partial(task, columns, int(genes[0])), spans(genes.size, genes_per_task)
        yield from map_in_threads(work, parts, n_jobs=counts.n_jobs, label=label)


def _genes_of_each_pass(counts: BlockMatrix) -> list[Ints]:
    """Split the genes into consecutive sets whose non-zeros fit in memory together."""
    genes = np.arange(counts.shape[1])
    if counts.shape[0] * genes.size <= _ENTRIES_PER_PASS:
        return [genes]
    filled = np.cumsum(counts.reduce(_non_zeros, add, label="Sizing genes")) // _ENTRIES_PER_PASS
    return np.split(genes, np.flatnonzero(np.diff(filled)) + 1)


def _non_zeros(block: Block) -> Ints:
    return np.bincount(block.indices, minlength=block.shape[1])


def find_representatives(cells: CellCoordinates, design: Design) -> Representatives | None:
    """Return None if no covariate is numeric, or if too many cells would be needed."""
    numeric, seen = design.numeric_slots, cells[np.flatnonzero(~cells.empty)]
    if not numeric.any():
        return None
    by_pattern = np.where(
        numeric, design.values / _COVARIATE_WIDTH, design.columns * _LEVEL_DISTANCE
    )
    places = np.column_stack([seen.log_offset / _DEPTH_WIDTH, by_pattern[seen.pattern, 1:]])
    found = Representatives(np.arange(len(places)), np.ones(len(places)))
    # Many cells are reduced part by part, and then the parts' representatives are reduced again.
    with one_blas_thread:
        while True:
            parts = spans(found.cells.size, _CELLS_AT_ONCE)
            reduced = []
            for part in parts:
                reduced.append(_reduce(places, found.cells[part], found.weight[part]))
                if reduced[-1] is None:
                    return None
            found = Representatives(*map(np.concatenate, zip(*reduced, strict=True)))
            if len(parts) == 1:
                return found if found.cells.size * _MIN_SAVING <= len(places) else None


def _reduce(places: Floats, cells: Ints, weight: Floats) -> Representatives | None:
    """Return the representatives of some weighted cells, or None if there would be too many."""
    places = np.ascontiguousarray(places[cells].T)
    factor, unexplained = np.empty((_MAX_REPRESENTATIVES, cells.size)), np.ones(cells.size)
    pivots: list[int] = []
    while unexplained.max() > _UNEXPLAINED:
        n, pivot = len(pivots), int(unexplained.argmax())
        if n == _MAX_REPRESENTATIVES:
            return None
        similarity = np.exp(-0.5 * ((places - places[:, [pivot]]) ** 2).sum(axis=0))
        factor[n] = (similarity - factor[:n, pivot] @ factor[:n]) / np.sqrt(unexplained[pivot])
        unexplained -= factor[n] ** 2
        pivots.append(pivot)
    factor = factor[: len(pivots)]
    new_weight = linalg.solve_triangular(factor[:, pivots], factor @ weight)
    return Representatives(cells[pivots], new_weight)


def is_too_steep(beta: Floats, design: Design) -> Mask:
    """Tell which genes' effects of covariates are too large for the representatives."""
    numeric_terms = design.columns[0, design.numeric_slots] - 1
    return np.linalg.norm(beta[:, numeric_terms], axis=1) > _MAX_EFFECT


def map_representatives(
    function: PerGene[R],
    counts: BlockMatrix,
    cells: CellCoordinates,
    representatives: Representatives,
    too_steep: Mask,
    label: str,
) -> Iterator[R]:
    """Apply `function` to the points of all genes, a run of genes at a time.

    A gene has each cell as a point if it is `too_steep`, or if that makes fewer points.
    """
    seen = np.flatnonzero(~cells.empty)
    per_cell = cells.log_offset[seen], cells.pattern[seen]

    def task(columns: sparse.csc_array, first: int, n_points: Ints, part: slice) -> R:
        start = np.concatenate([[0], np.cumsum(n_points[part])])
        (values, log_offset, weight), pattern = np.empty((3, start[-1])), np.empty(start[-1], int)
        _lay_out(
            (columns.indptr[part.start :], columns.indices, columns.data),
            per_cell,
            (representatives.cells, representatives.weight),
            (start, values, log_offset, weight, pattern),
        )
        own = slice(first + part.start, first + part.stop)
        return function(Points(start, values, log_offset, weight, pattern, are_cells=True), own)

    for genes in _genes_of_each_pass(counts):
        columns = counts.select(genes).to_csr()[seen].tocsc()
        n_points = representatives.cells.size + 2 * np.diff(columns.indptr).astype(np.int64)
        n_points = np.where(too_steep[genes], seen.size, np.minimum(n_points, seen.size))
        task_of = np.cumsum(n_points) // max(_POINTS_PER_TASK, _MIN_TASK_IN_CELLS * seen.size)
        edges = [0, *(np.flatnonzero(np.diff(task_of)) + 1).tolist(), genes.size]
        tasks = [slice(*ends) for ends in pairwise(edges)]
        work = partial(task, columns, int(genes[0]), n_points)
        yield from map_in_threads(work, tasks, n_jobs=counts.n_jobs, label=label)


@kernel
def _lay_out(
    columns: tuple[Ints, Ints, Floats],
    cells: tuple[Floats, Ints],
    chosen: tuple[Ints, Floats],
    out: tuple[Ints, Floats, Floats, Floats, Ints],
) -> None:
    """Write the points of some CSC columns. A gene with room for all cells gets those."""
    indptr, indices, data = columns
    (log_offset, pattern), (representatives, their_weight) = cells, chosen
    start, out_counts, out_log_offset, out_weight, out_pattern = out
    for gene in range(start.size - 1):
        first, n_points = start[gene], start[gene + 1] - start[gene]
        has_all_cells = n_points == log_offset.size
        n_zeros = n_points if has_all_cells else representatives.size
        for i in range(n_zeros):
            cell, at = np.uint64(i if has_all_cells else representatives[i]), np.uint64(first + i)
            out_counts[at], out_weight[at] = 0.0, 1.0 if has_all_cells else their_weight[i]
            out_log_offset[at], out_pattern[at] = log_offset[cell], pattern[cell]
        for i in range(indptr[gene + 1] - indptr[gene]):
            cell, count = np.uint64(indices[indptr[gene] + i]), data[indptr[gene] + i]
            if has_all_cells:
                out_counts[np.uint64(first) + cell] = count
                continue
            # The cell comes twice: with its count, and to take back its part in the zeros.
            for as_zero in range(2):
                at = np.uint64(first + n_zeros + 2 * i + as_zero)
                out_counts[at], out_weight[at] = (0.0, -1.0) if as_zero else (count, 1.0)
                out_log_offset[at], out_pattern[at] = log_offset[cell], pattern[cell]
