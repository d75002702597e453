"""A sparse plus low-rank form of the latent logs under a numeric covariate.

A zero's value then depends on its cell's covariates as well as its depth, so the table of
`low_rank.py` does not exist. But it depends smoothly on both, in much the same way for all genes.
So the zeros of every gene are nearly a combination of the zeros of a few dozen *probe genes*:

    X = excess + basis @ table.

- `basis` holds the value that a zero of each probe gene would have in each cell.
- `table` holds each gene's weights on the probe genes.
- `excess` is the rest of X wherever that is not negligible: at the non-zeros, and at the few zeros
  that the probe genes predict badly.

Finding the excess takes every entry of X, so this form pays only if it is kept for several passes.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, sparse

from ..compress.depth_basis import CellCoordinates
from ..kernels.parallel import spans
from ..observations import Observations
from ..types import Block, Floats, Ints
from .low_rank import SparsePlusLowRank, WideBlock
from .products import from_strips, times, to_strips

_NEGLIGIBLE = 1e-4  # the largest error of an entry of X
_SAMPLED_CELLS = 160  # on whose zeros the probe genes are chosen
_MAX_PROBES = 128  # if more are needed, so few cells cannot tell whether they are enough
_MIN_GENES = 1000  # with fewer, the dense products are as quick
_MAX_DENSITY = 0.2  # and so they are if a larger share of the counts is not 0
_ENTRIES_AT_ONCE = 2**21


@dataclass(frozen=True)
class ProbedLowRank(SparsePlusLowRank):
    """The same matrix X as a `SparsePlusLowRank`, with probe genes in place of depth nodes."""

    probes: Ints = field(kw_only=True)
    #: Probe genes × genes.
    probe_weights: Floats = field(kw_only=True)

    @property
    def table(self) -> Floats:
        return self.probe_weights

    @property
    def is_sparse(self) -> bool:
        return True

    def widen(self, block: Block, cells: CellCoordinates) -> WideBlock:
        basis = _zeros_of(self.select(self.probes), cells)
        parts = []
        for rows in spans(len(basis), max(1, _ENTRIES_AT_ONCE // self.n_genes)):
            excess = self.dense(block[rows], cells[rows])
            excess -= basis[rows] @ self.table
            parts.append(_without_negligible(excess))
        blocks = [sparse.vstack(parts, format="csr"), sparse.csr_array(basis)]
        return sparse.hstack(blocks, format="csr")

    def sum_of_squares(self, wide: sparse.csr_array) -> float:
        """Sum the squares of the values that a wide block stands for.

        With E, B and T the excess, basis and table, that is Σ E² + Σ B (2 E T' + B T T').
        """
        strips = to_strips(np.vstack([2 * self.table.T, self.table @ self.table.T]))
        basis = wide[:, self.n_genes :].toarray().astype(np.float64)
        excess_squares = np.square(wide.data).sum(dtype=np.float64) - np.square(basis).sum()
        return excess_squares + (basis * from_strips(times(strips, wide), basis.shape[1])).sum()


def with_probe_genes(matrix: SparsePlusLowRank, data: Observations) -> SparsePlusLowRank:
    """Give `matrix` a sparse form by probe genes, if it has none and that pays."""
    if matrix.is_sparse or matrix.n_genes < _MIN_GENES or data.representatives is None:
        return matrix
    head = data.counts.head()
    if head.nnz > _MAX_DENSITY * head.shape[0] * head.shape[1]:
        return matrix
    # The first representatives lie far apart, so they show all the ways in which zeros vary.
    sample = np.flatnonzero(~data.cells.empty)[data.representatives.cells[:_SAMPLED_CELLS]]
    # Each pivot is the gene whose zeros those before it predict worst.
    triangle, pivots = linalg.qr(_zeros_of(matrix, data.cells[sample]), mode="r", pivoting=True)
    n_probes = int(np.count_nonzero(np.abs(triangle.diagonal()) > _NEGLIGIBLE))
    if not 0 < n_probes <= _MAX_PROBES:
        return matrix
    weights = linalg.solve_triangular(triangle[:n_probes, :n_probes], triangle[:n_probes])
    return ProbedLowRank(
        matrix.logs,
        matrix.trend,
        matrix.weight,
        matrix.n_jobs,
        probes=pivots[:n_probes],
        probe_weights=weights.take(np.argsort(pivots), axis=1),
    )


def _zeros_of(matrix: SparsePlusLowRank, cells: CellCoordinates) -> Floats:
    """Give the rows of X that these cells would have if all of their counts were 0."""
    return matrix.dense(sparse.csr_array((cells.log_offset.size, matrix.n_genes)), cells)


def _without_negligible(values: Floats) -> sparse.csr_array:
    kept = np.flatnonzero(np.abs(values) > _NEGLIGIBLE)
    indptr = np.searchsorted(kept, np.arange(len(values) + 1) * values.shape[1]).astype(np.int32)
    indices = kept.astype(np.int32) % np.int32(values.shape[1])
    return sparse.csr_array((values.ravel()[kept], indices, indptr), values.shape)
