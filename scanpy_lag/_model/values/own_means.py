"""Float32 latent logs where each cell has a prior mean of its own, so that every entry is solved.

With m the prior mean and a = log σ² + log offset + m, the mode of `_model/paper.py` is

    m - omega(a)                                     for a zero,
    log omega(a + σ² t) - log σ² - log offset        for a count t.

The first form loses nothing in float32, so the zeros are solved in that. The second subtracts
numbers that can be large, so the non-zeros are solved in float64. Both are good to the rounding of
the float32 result.
"""

from dataclasses import dataclass

import numpy as np

from ..compress.depth_basis import CellCoordinates
from ..design import Design
from ..kernels import single
from ..kernels.jit import kernel
from ..kernels.parallel import spans
from ..kernels.special import log_omega
from ..parameters import Parameters
from ..types import Block, Floats, Ints, Mask

_ENTRIES_AT_ONCE = 2**20  # with fewer rows than this makes, the product W u would be slow
_FEW_COLUMNS = 16  # a design with no more columns is multiplied as a dense matrix


@dataclass(frozen=True)
class Float32Solver:
    """Solves for every entry of a block. All fields but the last are those of `LatentLogs`."""

    prior: Parameters
    design: Design
    batch_effects: Floats | None
    remove_covariates: bool
    empty_log_offset: float | None
    scale: float
    #: Factors × genes, in float32.
    loadings: Floats | None = None

    def __call__(
        self,
        block: Block,
        cells: CellCoordinates,
        out: Floats,
        factors: Floats | None = None,
    ) -> Floats:
        """Write the values to `out`. `factors` is needed if there are loadings."""
        by_column = self.prior.coefficients(self.design.centre).T
        by_column = np.vstack([by_column[0] - self.prior.mu, by_column[1:]], dtype=np.float32)
        mu, log_sigma2 = self.prior.mu, np.log(self.prior.sigma2)
        genes = np.array([self.prior.sigma2, log_sigma2, mu])
        single_genes = np.array([mu, mu + log_sigma2], np.float32)
        added = np.zeros(len(out))
        if self.empty_log_offset is not None:
            added = np.where(cells.empty, self.empty_log_offset, cells.log_offset)

        for rows in spans(len(out), max(1, _ENTRIES_AT_ONCE // out.shape[1])):
            own, kept = cells[rows], out[rows]
            if factors is None or self.loadings is None:
                kept[:] = 0
            else:
                np.matmul(factors[rows].astype(np.float32), self.loadings, out=kept)
            removed = self._add_effects(own, by_column, kept)
            counts = block.indptr[rows.start :], block.indices, block.data
            per_cell = own.log_offset, own.empty, added[rows]
            _to_values(kept, removed, counts, per_cell, genes, single_genes, float(self.scale))
        return out

    def _add_effects(self, cells: CellCoordinates, by_column: Floats, kept: Floats) -> Floats:
        """Add to `kept` the effects that stay in the values, and return those that are removed.

        `by_column` turns a row of the design into each gene's prior mean less mu.
        """
        removed = np.zeros((1, kept.shape[1]), np.float32)
        if len(by_column) > 1:
            rows = self.design.matrix(cells.pattern).astype(np.float32)
            effect = (rows.toarray() if len(by_column) <= _FEW_COLUMNS else rows) @ by_column
            if self.remove_covariates:
                removed = effect
            else:
                kept += effect
        if self.batch_effects is not None:
            removed = np.add(removed, self.batch_effects[cells.batch], dtype=np.float32, order="C")
        return removed


@kernel
def _to_values(
    kept: Floats,
    removed: Floats,
    counts: tuple[Ints, Ints, Floats],
    cells: tuple[Floats, Mask, Floats],
    genes: Floats,
    single_genes: Floats,
    scale: float,
) -> None:
    """Replace `kept` by `scale * (mode - removed + added)`, where m = mu + kept + removed.

    `kept` and `removed` are cells × genes in float32; one row of `removed` may serve all cells.
    `counts` is the arrays of a CSR matrix. `cells` has each cell's log offset, whether it is empty,
    and `added`. An empty cell's mode is m. The rows of `genes` are σ², log σ² and mu, and those of
    `single_genes` are mu and mu + log σ², in float32.
    """
    indptr, indices, data = counts
    log_offset, empty, added = cells
    sigma2, log_sigma2, mu = genes[0], genes[1], genes[2]
    single_mu, single_argument = single_genes[0], single_genes[1]
    n_genes, single_scale = kept.shape[1], np.float32(scale)
    of_counts, solved = np.empty(n_genes), np.empty(n_genes)
    of_zeros, guess = np.empty(n_genes, np.float32), np.empty(n_genes, np.float32)
    for row in range(len(kept)):
        values, less, x = kept[row], removed[min(row, len(removed) - 1)], log_offset[row]
        first = np.uint64(indptr[row])
        n_counts = np.uint64(0 if empty[row] else indptr[row + 1] - indptr[row])
        for i in range(n_counts):
            gene = np.uint32(indices[first + i])
            mean = mu[gene] + values[gene] + less[gene]
            of_counts[i] = log_sigma2[gene] + x + mean + sigma2[gene] * data[first + i]
        log_omega(of_counts[:n_counts], solved, np.int64(1))

        single_x, single_added = np.float32(x), np.float32(added[row])
        has_depth = np.float32(not empty[row])
        for j in range(n_genes):
            of_zeros[j] = (single_argument[j] + single_x) + (values[j] + less[j])
            guess[j] = single.first_log_omega(of_zeros[j])
        for j in range(n_genes):
            omega = has_depth * single.refined_omega(of_zeros[j], guess[j])
            values[j] = ((values[j] - omega) + (single_mu[j] + single_added)) * single_scale

        for i in range(n_counts):
            gene = np.uint32(indices[first + i])
            values[gene] = (solved[i] - log_sigma2[gene] - x - less[gene] + added[row]) * scale
