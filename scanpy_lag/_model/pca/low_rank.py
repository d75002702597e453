"""The dense matrix of latent logs, written as a sparse matrix plus one of low rank.

A zero's value is a smooth function of its cell's depth, so it can be interpolated from twelve depth
nodes (see `compress/depth_basis.py`). For cells × genes of values X,

    X = excess + basis @ table = [excess | basis] @ [I; table].

- `table` holds the value of a zero at each node of each stratum, for every gene.
- `basis` holds each cell's twelve weights on those nodes.
- `excess` is what each non-zero adds to the value that a zero would have in the same cell.

Some rows of `[excess | basis]` are called a *wide block*. It is nearly as sparse as the counts, and
one sparse product with it serves both terms. Where too few cells share a stratum, as with a numeric
covariate, the table is empty and a wide block is just the dense rows of X, unless `probe_genes.py`
finds another table.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ..compress.depth_basis import N_NODES, CellCoordinates, over_depths
from ..kernels.jit import kernel
from ..kernels.parallel import map_in_threads, spans
from ..kernels.special import log_omega
from ..types import Block, Floats, Ints, Mask
from ..values.latent_logs import LatentLogs

#: Rows of `[excess | basis]` in float32: sparse, or dense where there is no low-rank part.
WideBlock: TypeAlias = sparse.csr_array | np.ndarray

_TILE_ENTRIES = 2**21  # of a dense block, whose trend is computed at once


@dataclass(frozen=True)
class SparsePlusLowRank:
    """The matrix X = (latent logs - mu - trend in depth) × each gene's weight, in that form."""

    logs: LatentLogs
    #: Takes log offsets, as a column or as rows × genes, and gives rows × genes to subtract. It
    #: must vanish as depth goes to 0, because nothing is subtracted from an empty cell.
    trend: Callable[[Floats], Floats] | None = None
    #: What each gene's column is multiplied by in the end.
    weight: Floats | float = 1.0
    n_jobs: int = 1

    @cached_property
    def table(self) -> Floats:
        """A zero's value at each node of each stratum, then an empty cell's for each pattern."""
        logs = self.logs
        if not self.is_sparse:
            return np.zeros((0, self.n_genes), np.float32)
        strata, n_patterns = logs.strata, logs.design.n_patterns
        table = np.empty((strata.nodes.size + n_patterns, self.n_genes), np.float32)

        def fill(stratum: int) -> None:
            zeros = logs.zeros(stratum) - self._origin
            if self.trend is not None:
                zeros -= self.trend(
                    strata.nodes[stratum, :, None] + logs.shifts(strata.batch[[stratum]])
                )
            table[stratum * N_NODES : (stratum + 1) * N_NODES] = zeros * self.weight

        list(map_in_threads(fill, range(len(strata.nodes)), n_jobs=self.n_jobs, label="Zeros"))
        table[-n_patterns:] = (logs.empties(np.arange(n_patterns)) - self._origin) * self.weight
        return table

    @property
    def is_sparse(self) -> bool:
        return self.logs.strata.compress

    @property
    def n_genes(self) -> int:
        return self.logs.prior.mu.size

    @property
    def width(self) -> int:
        """The number of columns of a wide block."""
        return self.n_genes + len(self.table)

    @property
    def _origin(self) -> Floats:
        """What is subtracted from each gene's values, so that float32 keeps their differences."""
        return self.logs.prior.mu * self.logs.scale

    def select(self, genes: Ints) -> "SparsePlusLowRank":
        """Keep some columns of X. There must be no batch effects."""
        trend = None if self.trend is None else partial(_columns_of, self.trend, genes)
        weight = np.broadcast_to(self.weight, self.n_genes)[genes]
        return SparsePlusLowRank(self.logs.select(genes), trend, weight, self.n_jobs)

    def widen(self, block: Block, cells: CellCoordinates) -> WideBlock:
        """Turn a block of counts into a wide block."""
        if not self.is_sparse:
            return self.dense(block, cells)
        logs, n_rows = self.logs, block.shape[0]
        first_basis_column = self.n_genes + np.where(
            cells.empty, logs.strata.nodes.size + cells.pattern, cells.stratum * N_NODES
        )
        indptr = block.indptr + N_NODES * np.arange(n_rows + 1, dtype=np.int32)
        indices, data = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.float32)
        _widen(
            (block.indptr, block.indices, block.data),
            (cells.log_offset, cells.stratum, cells.empty, first_basis_column, cells.basis()),
            *self._per_gene,
            indices,
            data,
        )
        return sparse.csr_array((data, indices, indptr), shape=(n_rows, self.width))

    @cached_property
    def _per_gene(self) -> tuple[Floats, Floats, Floats]:
        """What `_widen` needs of the genes: σ², each one's factor, and `LatentLogs.arguments`."""
        logs = self.logs
        factor = np.broadcast_to(self.weight, self.n_genes) * logs.scale
        return np.array(logs.prior.sigma2), factor, logs.arguments

    def dense(self, block: Block, cells: CellCoordinates) -> Floats:
        """Give the rows of X for a block of counts."""
        values = self.logs(block, cells, np.empty(block.shape, np.float32))
        values -= self._origin.astype(np.float32)
        if self.trend is not None:
            trend = self._trend_of_cells(self.trend, cells)
            for rows in spans(len(values), max(1, _TILE_ENTRIES // self.n_genes)):
                values[rows] -= trend(rows)
        values *= np.asarray(self.weight, np.float32)
        return values

    def _trend_of_cells(
        self, trend: Callable[[Floats], Floats], cells: CellCoordinates
    ) -> Callable[[slice], Floats]:
        """Make a function that gives the trend for a slice of the cells."""
        if self.logs.effects is None:
            return over_depths(lambda nodes: trend(nodes[:, None]), cells)
        return lambda rows: (
            ~cells.empty[rows, None]
            * trend(cells.log_offset[rows, None] + self.logs.shifts(cells.batch[rows]))
        )

    def table_products(self) -> Floats:
        """Give the dot products of each row of the table with the N_NODES rows of its stratum.

        An empty cell's row has no stratum, so its product with itself is repeated.
        """
        table = self.table
        n_nodes = self.logs.strata.nodes.size if self.is_sparse else 0
        products = np.empty((len(table), N_NODES))
        for rows in spans(n_nodes, N_NODES):
            of_stratum = table[rows].astype(np.float64)
            products[rows] = of_stratum @ of_stratum.T
        products[n_nodes:] = (table[n_nodes:].astype(np.float64) ** 2).sum(axis=1, keepdims=True)
        return products

    def lift(self, vectors: Floats) -> Floats:
        """Give `[I; table] @ vectors`, so that `X @ vectors` is a wide block times the result."""
        return np.concatenate([vectors, self.table @ vectors])

    def lower(self, wide: Floats) -> Floats:
        """Give `[I; table]' @ wide`, which turns `wide_block.T @ Y` into `X.T @ Y`."""
        return wide[: self.n_genes] + self.table.T @ wide[self.n_genes :]


def _columns_of(trend: Callable[[Floats], Floats], genes: Ints, log_offset: Floats) -> Floats:
    return trend(log_offset)[:, genes]


@kernel
def _widen(
    matrix: tuple[Ints, Ints, Floats],
    cells: tuple[Floats, Ints, Mask, Ints, Floats],
    sigma2: Floats,
    factor: Floats,
    means: Floats,
    indices: Ints,
    data: Floats,
) -> None:
    """Write the `indices` and `data` of a wide block: each cell's excesses, then its basis.

    The excess is `paper.mode` of the count less that of a zero. All terms but log omega cancel.
    """
    indptr, all_genes, all_counts = matrix
    log_offset, stratum, empty, first, basis = cells
    argument, solved = np.empty(2 * sigma2.size), np.empty(2 * sigma2.size)
    for row in range(log_offset.size):
        span = slice(indptr[row], indptr[row + 1])
        genes, counts, mean = all_genes[span], all_counts[span], means[stratum[row]]
        n, at = genes.size, indptr[row] + row * N_NODES
        of_zero, of_count = argument[:n], argument[n : 2 * n]
        for i in range(n):
            gene = np.uint32(genes[i])
            of_zero[i] = log_offset[row] + mean[gene]
            of_count[i] = of_zero[i] + sigma2[gene] * counts[i]
        log_omega(argument[: 2 * n], solved, np.int64(1))
        columns, values, with_count = indices[at:], data[at:], solved[n:]
        for i in range(n):
            columns[i] = genes[i]
            values[i] = (with_count[i] - solved[i]) * factor[np.uint32(genes[i])]
        for k in range(N_NODES):  # an empty cell's weights all fall on one row, and add up to 1
            columns[n + k], values[n + k] = first[row] + (0 if empty[row] else k), basis[row, k]
