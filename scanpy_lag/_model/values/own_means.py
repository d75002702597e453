"""Float32 latent logs where each cell has a prior mean of its own, so that every entry is solved.

With m the prior mean and a = log σ² + log offset + m, the mode of `_model/paper.py` is

    m - omega(a)                                     for a zero,
    log omega(a + σ² t) - log σ² - log offset        for a count t.

The first form loses nothing in float32, so the zeros are solved in that. The second subtracts
numbers that can be large, so the non-zeros are solved in float64. Both are good to the rounding of
the float32 result.
"""

from typing import TYPE_CHECKING

import numpy as np

from ..compress.depth_basis import CellCoordinates
from ..kernels import single
from ..kernels.jit import kernel
from ..kernels.parallel import spans
from ..kernels.special import log_omega
from ..types import Block, Floats, Ints, Mask

if TYPE_CHECKING:
    from .latent_logs import LatentLogs

_ENTRIES_AT_ONCE = 2**20  # with fewer rows than this makes, the product W u would be slow
_FEW_COLUMNS = 16  # a design with no more columns is multiplied as a dense matrix


def solve_in_float32(
    logs: "LatentLogs",
    block: Block,
    cells: CellCoordinates,
    out: Floats,
    factors_and_loadings: tuple[Floats, Floats] | None = None,
) -> Floats:
    """Write the values of a block to `out`, more quickly than `LatentLogs.solve`.

    For a prior with factors, pass them as cells × factors and the loadings as genes × factors.
    """
    mu, sigma2, by_column = logs.prior.mu, logs.prior.sigma2, logs.coefficients.T
    by_column = np.vstack([by_column[0] - mu, by_column[1:]], dtype=np.float32)
    genes = np.array([sigma2, np.log(sigma2), mu])
    single_genes = np.array([mu, mu + np.log(sigma2)], np.float32)
    added = logs.formula.added_offset(cells.log_offset, cells.empty)
    if factors_and_loadings is not None:
        factors, loadings = factors_and_loadings
        factors, loadings = factors.astype(np.float32), loadings.T.astype(np.float32, order="C")

    for rows in spans(len(out), max(1, _ENTRIES_AT_ONCE // out.shape[1])):
        own, kept = cells[rows], out[rows]
        if factors_and_loadings is None:
            kept[:] = 0
        else:
            np.matmul(factors[rows], loadings, out=kept)
        removed = _add_effects(logs, own, by_column, kept)
        counts = block.indptr[rows.start :], block.indices, block.data
        per_cell = own.log_offset, own.empty, added[rows]
        _to_values(kept, removed, counts, per_cell, genes, single_genes, float(logs.scale))
    return out


def _add_effects(
    logs: "LatentLogs", cells: CellCoordinates, by_column: Floats, kept: Floats
) -> Floats:
    """Add to `kept` the effects that stay in the values, and return those that are removed.

    `by_column` turns a row of the design into each gene's prior mean less mu.
    """
    removed = np.zeros((1, kept.shape[1]), np.float32)
    if len(by_column) > 1:
        rows = logs.design.matrix(cells.pattern).astype(np.float32)
        effect = (rows.toarray() if len(by_column) <= _FEW_COLUMNS else rows) @ by_column
        if logs.remove_covariates:
            removed = effect
        else:
            kept += effect
    if logs.effects is not None:
        removed = np.add(removed, logs.effects[cells.batch], dtype=np.float32, order="C")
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
