"""Passes over the matrix of latent logs, as the wide blocks that `low_rank.py` defines.

`WideBlocks` does for that matrix what `BlockMatrix` does for the counts.
"""

from collections.abc import Callable, Iterable
from functools import partial
from operator import add, iadd
from typing import NamedTuple, TypeVar

import numpy as np

from ..block_matrix import PerCell
from ..compress.depth_basis import CellCoordinates
from ..kernels.parallel import map_in_threads, reduce_in_threads
from ..observations import Observations
from ..types import Block
from .low_rank import SparsePlusLowRank, WideBlock

R = TypeVar("R")

_DENSE_BLOCK_BYTES = 2**24  # the size of a wide block where the values have no sparse form


class _Kept(NamedTuple):
    """A wide block that is held in memory, and the cells that it is of."""

    wide: WideBlock
    rows: slice


class WideBlocks:
    """The wide blocks of some counts. With `keep` they are built once, or else in every pass."""

    def __init__(self, data: Observations, matrix: SparsePlusLowRank, *, keep: bool) -> None:
        self.matrix, self.cells, self.counts = matrix, data.cells, data.counts
        if not matrix.is_sparse:
            n_rows = max(1, _DENSE_BLOCK_BYTES // (4 * matrix.n_genes))
            self.counts = self.counts.in_blocks_of(n_rows).for_tasks_of(_DENSE_BLOCK_BYTES)
        self._kept: list[_Kept] | None = None
        if keep:
            rows = np.arange(self.counts.shape[0])
            self._kept = list(self.map(_with_rows, rows, label="Preparing PCA"))

    def map(self, function: Callable[..., R], *per_cell: PerCell, label: str) -> Iterable[R]:
        """Call `function(wide_block, *per_cell)` on every block, as `BlockMatrix.map` does."""
        if self._kept is None:
            work = partial(_on_wide_block, self.matrix, function)
            return self.counts.map(work, self.cells, *per_cell, label=label)
        task = partial(_on_kept_block, function, per_cell)
        return map_in_threads(task, self._kept, n_jobs=self.counts.n_jobs, label=label)

    def sum(
        self, function: Callable[..., tuple], *per_cell: PerCell, task_bytes: int, label: str
    ) -> tuple:
        """Add up the tuples of arrays that `function` gives. One call needs `task_bytes`."""
        counts = self.counts.for_tasks_of(task_bytes)
        if self._kept is None:
            work = partial(_on_wide_block, self.matrix, function)
            return counts.reduce(work, _add, self.cells, *per_cell, label=label)
        task = partial(_on_kept_block, function, per_cell)
        return reduce_in_threads(task, _add_to, self._kept, n_jobs=counts.n_jobs, label=label)


def _on_kept_block(function: Callable[..., R], per_cell: tuple[PerCell, ...], kept: _Kept) -> R:
    return function(kept.wide, *(each[kept.rows] for each in per_cell))


def _with_rows(wide: WideBlock, rows: np.ndarray) -> _Kept:
    return _Kept(wide, slice(rows[0], rows[-1] + 1))


def _on_wide_block(
    matrix: SparsePlusLowRank,
    function: Callable[..., R],
    block: Block,
    cells: CellCoordinates,
    *per_cell: object,
) -> R:
    return function(matrix.widen(block, cells), *per_cell)


def _add(left: tuple, right: tuple) -> tuple:
    """Add two tuples of arrays without changing either, because Dask may run a task again."""
    return tuple(map(add, left, right))


def _add_to(left: tuple, right: tuple) -> tuple:
    """Add the arrays of `right` to those of `left`, in place."""
    return tuple(map(iadd, left, right))
