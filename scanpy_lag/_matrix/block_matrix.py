"""What local and Dask counts have in common."""

from dataclasses import dataclass, field, replace
from operator import getitem
from typing import Self

import numpy as np
from scipy import sparse

from .._model.counts import Block, Counts
from .._model.kernels.parallel import threads_for
from .._model.types import Ints
from .blocks import RowScaling


@dataclass(frozen=True)
class BlockMatrix(Counts):
    """A matrix cut into blocks of rows, with a choice of genes, and a way to make counts of it."""

    shape: tuple[int, int]
    n_jobs: int
    rows: list[slice]
    genes: Ints | None = field(default=None, kw_only=True)
    scaling: RowScaling = field(default=RowScaling(), kw_only=True)

    def select(self, genes: Ints) -> Self:
        if np.array_equal(genes, np.arange(self.shape[1])):
            return self
        chosen = genes if self.genes is None else self.genes[genes]
        return replace(self, shape=(self.shape[0], len(genes)), genes=chosen)

    def gather(self, rows: Ints) -> Block:
        """Read any rows, which must ascend. Out of core, that takes a pass."""
        chosen = np.isin(np.arange(self.shape[0]), rows)
        return sparse.vstack(list(self.map(getitem, chosen, label="Sampling cells")), format="csr")

    def for_tasks_of(self, n_bytes: int) -> Self:
        return replace(self, n_jobs=threads_for(n_bytes, self.n_jobs))

    def scaled_by(self, scaling: RowScaling) -> Self:
        return replace(self, scaling=scaling)
