"""Counts in a Dask array: the same blocks and kernels, as tasks on the user's scheduler."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import accumulate
from typing import Self, TypeVar, cast

import numpy as np
from scipy import sparse

from .._model.block_matrix import BlockMatrix, PerCell
from .._model.kernels.parallel import spans
from .._model.row_scaling import RowScaling
from .._model.types import Block, Ints
from .dask_graph import Key, Plan
from .types import DaskArray, InMemory, Sparse

R = TypeVar("R")

_FAN_IN = 4  # `reduce` merges results in a tree, in which each task merges this many
# Taller chunks are cut, so that a task holds at max_entries a few hundred megabytes of its own.
_MAX_DENSE_ENTRIES = 2**24
_MAX_SPARSE_ENTRIES = 2**28


@dataclass(frozen=True)
class DaskMatrix(BlockMatrix):
    """A Dask array, as blocks of rows that are read on the user's scheduler.

    `n_jobs` limits a local scheduler and our own threads, but not the workers of a cluster.
    """

    plan: Plan
    #: For each block, the keys of the chunks that lie side by side, and the rows to take from them.
    parts: list[tuple[list[Key], slice]]

    @classmethod
    def open(cls, array: DaskArray, *, n_jobs: int) -> Self:
        """Plan a block for each row of chunks, or several if the chunks are very large."""
        plan, chunks = Plan.of(array)
        max_entries = _MAX_DENSE_ENTRIES
        if sparse.issparse(array._meta):
            max_entries = _MAX_SPARSE_ENTRIES
            if array._meta.format != "csr":  # converted once, not for every span of rows
                plan, keys = plan.add("csr", [(_to_csr, key) for row in chunks for key in row])
                chunks = [keys[span] for span in spans(len(keys), len(chunks[0]))]
        rows, parts = [], []
        heights = array.chunks[0]
        for stop, height, keys in zip(accumulate(heights), heights, chunks, strict=True):
            for span in spans(height, max(1, max_entries // array.shape[1])):
                rows.append(slice(stop - height + span.start, stop - height + span.stop))
                parts.append((keys, span))
        return cls(array.shape, n_jobs, rows, plan, parts)

    def tasks(self, function: Callable[..., object], *per_cell: PerCell) -> tuple[Plan, list[Key]]:
        """Add the tasks of `map` to the plan without running them, and give each block's key."""
        plan, (shared,) = self.plan.add_values("function", [(function, self.genes)])
        tasks = []
        for rows, (chunks, span) in zip(self.rows, self.parts, strict=True):
            run = partial(_run, self.scaling[rows], span, [each[rows] for each in per_cell])
            tasks.append((run, shared, *chunks))
        return plan.add("block", tasks)

    def head(self) -> Block:
        first = replace(self, rows=self.rows[:1], parts=self.parts[:1])
        return first.map(_identity, label="Reading counts")[0]

    def map(self, function: Callable[..., R], *per_cell: PerCell, label: str) -> Sequence[R]:
        plan, keys = self.tasks(function, *per_cell)
        return plan.compute(keys, keys, n_jobs=self.n_jobs, label=label)

    def reduce(
        self, function: Callable[..., R], merge: Callable[[R, R], R], *per_cell: PerCell, label: str
    ) -> R:
        plan, leaves = self.tasks(function, *per_cell)
        level, join = leaves, partial(_merge, merge)
        while len(level) > 1:
            plan, level = plan.add("merge", [(join, *level[s]) for s in spans(len(level), _FAN_IN)])
        return plan.compute(level, leaves, n_jobs=self.n_jobs, label=label)[0]


def _run(
    scaling: RowScaling,
    span: slice,
    per_cell: list[object],
    shared: tuple[Callable[..., R], Ints | None],
    *chunks: InMemory,
) -> R:
    """Make a block from the rows `span` of some chunks, and call the function of `shared` on it.

    `shared` holds the function and the genes to read, which the graph stores once for all blocks.
    """
    function, genes = shared
    if len(chunks) == 1:
        matrix = chunks[0]
    else:  # rows are cut first, or each task would join the whole matrix
        pieces = [_to_csr(chunk)[span] for chunk in chunks]
        join = partial(sparse.hstack, format="csr") if sparse.issparse(pieces[0]) else np.hstack
        matrix, span = join(pieces), slice(None)
    return function(scaling(matrix, span, genes), *per_cell)


def _to_csr(chunk: InMemory) -> InMemory:
    """Convert a sparse chunk to CSR, and leave a dense one as it is."""
    return cast("Sparse", chunk).tocsr() if sparse.issparse(chunk) else chunk


def _merge(merge: Callable[[R, R], R], *results: R) -> R:
    return reduce(merge, results)


def _identity(value: R) -> R:
    return value
