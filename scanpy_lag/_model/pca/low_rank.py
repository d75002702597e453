"""The matrix of latent logs as sparse plus low rank."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..compress.depth_basis import N_NODES, CellCoordinates
from ..counts import Block, with_data
from ..types import Floats
from ..values.latent_logs import LatentLogs


@dataclass(frozen=True)
class SparsePlusLowRank:
    """Latent logs less mu and less a trend in depth, as `[excess | basis] @ [I; table]`.

    The excess is what each non-zero adds to a zero in the same cell. A wide block holds it next to
    the cell's few basis weights, so that one sparse product serves both. Where too few cells share
    a prior mean, the table is empty and the excess is the whole value.
    """

    transform: LatentLogs
    #: Takes log offsets and returns a row of genes for each; it must vanish as depth goes to 0.
    trend: Callable[[Floats], Floats] | None = None
    #: What each gene's column is multiplied by in the end.
    weight: Floats | float = 1.0

    @cached_property
    def table(self) -> Floats:
        """A zero's value at each node of each stratum, then an empty cell's for each pattern."""
        transform = self.transform
        if not transform.strata.compress:
            return np.zeros((0, self.n_genes))
        zeros = transform.zeros().reshape(-1, self.n_genes)
        if self.trend is not None:
            zeros -= self.trend(transform.strata.nodes.ravel())
        empties = transform.empties(np.arange(transform.design.n_patterns))
        return (np.vstack([zeros, empties]) - self._origin) * self.weight

    @property
    def n_genes(self) -> int:
        return self.transform.prior.mu.size

    @property
    def _origin(self) -> Floats:
        return self.transform.prior.mu * self.transform.scale

    def widen(self, block: Block, cells: CellCoordinates) -> Block:
        """Turn a block of counts into a wide block, in float32."""
        transform = self.transform
        if not transform.strata.compress:
            values = transform(block, cells, np.empty(block.shape)) - self._origin
            if self.trend is not None:
                values[~cells.empty] -= self.trend(cells.log_offset[~cells.empty])
            return sparse.csr_array((values * self.weight).astype(np.float32))
        excess = transform.non_zeros(block, cells)
        excess -= transform.non_zeros(block, cells, np.zeros(block.nnz))
        excess *= np.broadcast_to(self.weight, self.n_genes)[block.indices]
        columns = np.where(
            cells.empty[:, None],
            transform.strata.nodes.size + cells.pattern[:, None],
            cells.stratum[:, None] * N_NODES + np.arange(N_NODES),
        ).astype(np.int32)  # an empty cell's weights all fall on one row, and add up to 1
        indptr = np.arange(0, columns.size + 1, N_NODES, dtype=np.int32)
        basis = sparse.csr_array(
            (cells.basis().astype(np.float32).ravel(), columns.ravel(), indptr),
            shape=(len(columns), len(self.table)),
        )
        return sparse.hstack([with_data(block, excess.astype(np.float32)), basis], format="csr")

    def lift(self, vectors: Floats) -> Floats:
        """Give `[I; table] @ vectors`."""
        return np.concatenate([vectors, self.table @ vectors])

    def lower(self, wide: Floats) -> Floats:
        """Give `wide @ [I; table]`."""
        return wide[..., : self.n_genes] + wide[..., self.n_genes :] @ self.table
