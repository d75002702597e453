"""What the model asks of a count matrix: one pass over its blocks of rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Protocol, Self, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from .types import Ints

R = TypeVar("R")

#: Rows of counts: float64 data, int32 indices, sorted, without duplicates or stored zeros.
Block: TypeAlias = sparse.csr_array


class PerCell(Protocol):
    """Anything with one entry for each cell, which a pass cuts to the rows of each block."""

    def __getitem__(self, rows: slice, /) -> object: ...


class Counts(ABC):
    """A cells × genes matrix, in memory, in a file or on a cluster."""

    shape: tuple[int, int]
    n_jobs: int

    @abstractmethod
    def map(self, function: Callable[..., R], *per_cell: PerCell, label: str) -> Iterable[R]:
        """Give `function(block, *per_cell cut to its rows)` for every block, in order."""

    @property
    def in_memory(self) -> bool:
        """Whether a pass is cheap, with no file or scheduler in the way."""
        return False

    @abstractmethod
    def head(self) -> Block:
        """Read the first block alone."""

    @abstractmethod
    def select(self, genes: Ints) -> Self:
        """Keep the genes at these positions, which must be distinct."""

    def in_blocks_of(self, n_rows: int) -> Self:
        """Cut the matrix into blocks of this many rows, unless its chunks are given."""
        return self

    @abstractmethod
    def for_tasks_of(self, n_bytes: int) -> Self:
        """Use no more threads than there is room for, if each task needs this much memory."""

    @abstractmethod
    def reduce(
        self, function: Callable[..., R], merge: Callable[[R, R], R], *per_cell: PerCell, label: str
    ) -> R:
        """Merge the results of `map` into one."""

    def to_csr(self, dtype: type[np.floating] = np.float64) -> sparse.csr_array:
        """Gather the blocks in memory."""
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
