"""Passes over the matrix of latent logs."""

from collections.abc import Callable, Iterable
from functools import partial
from operator import add, iadd
from typing import TypeVar

import numpy as np

from ..block_matrix import PerCell
from ..compress.depth_basis import CellCoordinates
from ..kernels.parallel import map_in_threads, reduce_in_threads
from ..observations import Observations
from ..types import Block
from .low_rank import SparsePlusLowRank, WideBlock

R = TypeVar("R")

_DENSE_BLOCK_BYTES = 2**24  # of values that have no sparse form


class WideBlocks:
    """The wide blocks of some counts: built once and kept, or built anew in every pass."""

    def __init__(self, data: Observations, matrix: SparsePlusLowRank, *, keep: bool) -> None:
        self.matrix, self.cells, self.counts = matrix, data.cells, data.counts
        if not matrix.is_sparse:
            n_rows = max(1, _DENSE_BLOCK_BYTES // (4 * matrix.n_genes))
            self.counts = self.counts.in_blocks_of(n_rows).for_tasks_of(_DENSE_BLOCK_BYTES)
        self._kept: list[tuple[WideBlock, slice]] | None = None
        if keep:
            rows = np.arange(self.counts.shape[0])
            self._kept = list(self.map(_with_rows, rows, label="Preparing PCA"))

    def map(self, function: Callable[..., R], *per_cell: PerCell, label: str) -> Iterable[R]:
        if self._kept is None:
            work = partial(_on_wide_block, self.matrix, function)
            return self.counts.map(work, self.cells, *per_cell, label=label)
        task = partial(_on_kept_block, function, per_cell)
        return map_in_threads(task, self._kept, n_jobs=self.counts.n_jobs, label=label)

    def sum(
        self, function: Callable[..., tuple], *per_cell: PerCell, task_bytes: int, label: str
    ) -> tuple:
        """Add up the tuples of arrays that `function` gives."""
        counts = self.counts.for_tasks_of(task_bytes)
        if self._kept is None:
            work = partial(_on_wide_block, self.matrix, function)
            return counts.reduce(work, _add, self.cells, *per_cell, label=label)
        task = partial(_on_kept_block, function, per_cell)
        return reduce_in_threads(task, _add_to, self._kept, n_jobs=counts.n_jobs, label=label)


def _on_kept_block(
    function: Callable[..., R], per_cell: tuple[PerCell, ...], kept: tuple[WideBlock, slice]
) -> R:
    return function(kept[0], *(each[kept[1]] for each in per_cell))


def _with_rows(wide: WideBlock, rows: np.ndarray) -> tuple[WideBlock, slice]:
    return wide, slice(rows[0], rows[-1] + 1)


def _on_wide_block(
    matrix: SparsePlusLowRank,
    function: Callable[..., R],
    block: Block,
    cells: CellCoordinates,
    *per_cell: object,
) -> R:
    return function(matrix.widen(block, cells), *per_cell)


def _add(left: tuple, right: tuple) -> tuple:
    """Leave both as they are: Dask may run a task again."""
    return tuple(map(add, left, right))


def _add_to(left: tuple, right: tuple) -> tuple:
    return tuple(map(iadd, left, right))
