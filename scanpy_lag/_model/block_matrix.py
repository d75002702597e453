"""How the model reads a count matrix: in passes over blocks of rows.

A *block* is some consecutive cells as a CSR array of counts, and a *pass* applies a function to
every block. The model never sees the user's container, so one code serves them all: `_matrix/`
implements `BlockMatrix` for matrices in memory, in files and in Dask arrays.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import getitem
from typing import Protocol, Self, TypeVar

import numpy as np
from scipy import sparse

from .kernels.parallel import threads_for
from .row_scaling import RowScaling
from .types import Block, Ints

R = TypeVar("R")


class PerCell(Protocol):
    """Anything with one entry for each cell, which a pass cuts to the rows of each block."""

    def __getitem__(self, rows: slice, /) -> object: ...


@dataclass(frozen=True)
class BlockMatrix(ABC):
    """A cells × genes matrix of the user's, read as blocks of counts. It is never written to."""

    shape: tuple[int, int]
    n_jobs: int
    #: The rows of each block.
    rows: list[slice]
    #: The columns of the user's matrix to read, or None for all.
    genes: Ints | None = field(default=None, kw_only=True)
    #: What turns the stored values into counts.
    scaling: RowScaling = field(default=RowScaling(), kw_only=True)

    @abstractmethod
    def map(self, function: Callable[..., R], *per_cell: PerCell, label: str) -> Iterable[R]:
        """Call `function(block, *per_cell)` on every block, and give the results in order.

        Each of `per_cell` is first cut to the rows of the block. `label` names the progress bar.
        """

    @abstractmethod
    def reduce(
        self, function: Callable[..., R], merge: Callable[[R, R], R], *per_cell: PerCell, label: str
    ) -> R:
        """Make a pass as `map` does, and combine its results with `merge`, two at a time."""

    @abstractmethod
    def head(self) -> Block:
        """Read the first block alone."""

    @property
    def in_memory(self) -> bool:
        """Whether a pass is cheap, with no file or scheduler in the way."""
        return False

    def select(self, genes: Ints) -> Self:
        """Keep the genes at these positions, which must be distinct."""
        if np.array_equal(genes, np.arange(self.shape[1])):
            return self
        chosen = genes if self.genes is None else self.genes[genes]
        return replace(self, shape=(self.shape[0], len(genes)), genes=chosen)

    def scaled_by(self, scaling: RowScaling) -> Self:
        """Read the same matrix, but turn its values into counts in another way."""
        return replace(self, scaling=scaling)

    def in_blocks_of(self, n_rows: int) -> Self:
        """Cut the matrix into blocks of this many rows. A Dask array keeps its own chunks."""
        return self

    def for_tasks_of(self, n_bytes: int) -> Self:
        """Use no more threads than there is room for, if each task needs this much memory."""
        return replace(self, n_jobs=threads_for(n_bytes, self.n_jobs))

    def gather(self, rows: Ints) -> Block:
        """Read the rows at these ascending positions. Unless in memory, that takes a whole pass."""
        chosen = np.isin(np.arange(self.shape[0]), rows)
        return sparse.vstack(list(self.map(getitem, chosen, label="Sampling cells")), format="csr")

    def to_csr(self, dtype: type[np.floating] = np.float64) -> sparse.csr_array:
        """Read all the counts into memory."""
        blocks = self.map(partial(_cast, dtype=dtype), label="Reading counts")
        return sparse.vstack(list(blocks), format="csr")


def _cast(block: Block, dtype: type[np.floating]) -> Block:
    return block.astype(dtype, copy=False)


def with_data(block: Block, data: np.ndarray) -> Block:
    """Put other values at the non-zero positions of `block`."""
    return sparse.csr_array((data, block.indices, block.indptr), shape=block.shape)


def per_entry(block: Block, per_row: np.ndarray) -> np.ndarray:
    """Repeat a value of each row for that row's non-zeros."""
    return np.repeat(per_row, np.diff(block.indptr), axis=0)
