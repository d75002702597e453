"""From counts and a prior to latent logs: a series in log depth for zeros, omega for the rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from ..compress.depth_basis import N_NODES, CellCoordinates, Strata
from ..counts import Block
from ..design import Design
from ..kernels.jit import kernel
from ..kernels.parallel import spans
from ..kernels.special import log_omega
from ..parameters import Parameters
from ..types import Floats, Ints, Mask
from .posterior import mode

_TILE = 256  # genes whose series coefficients fit in the first-level cache
_TILE_ROWS = 8  # rows that share a tile while it is there
#: Entries solved at once where there is no series.
DIRECT_ENTRIES = 2**18


class DenseRecipe(Protocol):
    """A recipe for dense values: call it with a block, that block's per-cell data, and `out`."""

    @property
    def dtype(self) -> type[np.floating]: ...

    @property
    def __call__(self) -> Callable[..., Floats]: ...

    def select(self, genes: slice) -> Self: ...


@dataclass(frozen=True)
class LatentLogs:
    """The values `scale * (mode [- covariates' effect] [+ log offset])` under one prior."""

    prior: Parameters
    design: Design
    strata: Strata
    remove_covariates: bool = False
    #: None for rates. For counts, the log offset that an empty cell is shown at.
    empty_log_offset: float | None = None
    scale: float = 1.0
    dtype: type[np.floating] = np.float32

    def select(self, genes: slice | Ints) -> Self:
        return replace(self, prior=self.prior[genes])

    @cached_property
    def coefficients(self) -> Floats:
        return self.prior.coefficients(self.design.centre)

    def means(self, patterns: Ints) -> Floats:
        """Give the prior means of these design patterns, patterns × genes."""
        return self.design.matrix(patterns) @ self._by_column

    def zeros(self) -> Floats:
        """Give the value of a zero count at every node, strata × nodes × genes."""
        mean, nodes = self.means(self.strata.pattern)[:, None], self.strata.nodes[:, :, None]
        return self._finish(mode(0.0, nodes, mean, self.prior.sigma2), mean, nodes)

    def non_zeros(self, block: Block, cells: CellCoordinates) -> Floats:
        """Give the values at the block's non-zeros, within 1e-6."""
        out = np.empty(block.nnz)
        _non_zeros(
            (block.indptr, block.indices, block.data),
            cells.log_offset,
            self.design.columns[cells.pattern],
            self.design.values[cells.pattern],
            self._per_gene,
            self.remove_covariates,
            self.empty_log_offset is not None,
            self.scale,
            out,
        )
        return out

    def __call__(self, block: Block, cells: CellCoordinates, out: Floats | None = None) -> Floats:
        """Compute the dense values of a block."""
        out = np.empty(block.shape, self.dtype) if out is None else out
        # The series is good to float32, and needs cells that share a prior mean.
        direct = np.arange(len(out))
        if self.strata.compress and out.dtype == np.float32 and out.shape[1] >= _TILE:
            sparse = (block.indptr, block.indices, self.non_zeros(block, cells))
            _fill(cells.basis().astype(np.float32), cells.stratum, self._tiles, sparse, out)
            direct = direct[cells.empty]
        for span in spans(direct.size, max(1, DIRECT_ENTRIES // out.shape[1])):
            rows = direct[span]
            self.solve(block, rows, cells[rows], out)
        return out

    def solve(
        self,
        block: Block,
        rows: Ints,
        cells: CellCoordinates,
        out: Floats,
        shift: Floats | None = None,
    ) -> None:
        """Solve for every entry of a few rows. `shift` is added to the prior means, and spent."""
        means = self.means(cells.pattern) if self.design.centre.size > 1 else self.prior.mu
        modes = np.zeros((rows.size, out.shape[1])) if shift is None else shift
        modes += means
        steps = 1 if out.dtype == np.float32 else 2
        matrix, sigma2 = (block.indptr, block.indices, block.data), self._variances
        _to_modes(matrix, rows, cells.log_offset, cells.empty, sigma2, steps, modes)
        shown = np.where(cells.empty, self.empty_log_offset or 0.0, cells.log_offset)
        out[rows] = self._finish(modes, means, shown[:, None])

    def empties(self, patterns: Ints) -> Floats:
        """Give the values of an empty cell, patterns × genes."""
        mean = self.means(patterns)
        return self._finish(mean.copy(), mean, np.array(self.empty_log_offset or 0.0))

    def _finish(self, modes: Floats, mean: Floats, log_offset: Floats) -> Floats:
        if self.remove_covariates:
            modes -= mean
            modes += self.prior.mu
        if self.empty_log_offset is not None:
            modes += log_offset
        if self.scale != 1:
            modes *= self.scale
        return modes

    @cached_property
    def _by_column(self) -> Floats:
        return np.ascontiguousarray(self.coefficients.T)

    @cached_property
    def _variances(self) -> Floats:
        return np.array([self.prior.sigma2, np.log(self.prior.sigma2)])

    @cached_property
    def _per_gene(self) -> Floats:
        prior = self.prior
        return np.column_stack([prior.sigma2, np.log(prior.sigma2), prior.mu, self.coefficients])

    @cached_property
    def _tiles(self) -> Floats:
        """`zeros` as strata × tiles × (nodes × genes of the tile). The last tile overlaps."""
        n_genes = self.prior.mu.size
        starts = np.minimum(np.arange(0, n_genes, _TILE), n_genes - _TILE)
        tiles = self.zeros().astype(np.float32)[:, :, starts[:, None] + np.arange(_TILE)]
        return np.ascontiguousarray(tiles.swapaxes(1, 2)).reshape(-1, starts.size, N_NODES * _TILE)


@kernel
def _to_modes(
    matrix: tuple[Ints, Ints, Floats],
    rows: Ints,
    log_offset: Floats,
    empty: Mask,
    variances: Floats,
    steps: int,
    means: Floats,
) -> None:
    """Replace the prior means of these rows by the modes. An empty cell keeps them."""
    indptr, indices, data = matrix
    sigma2, log_sigma2, argument = variances[0], variances[1], np.empty(means.shape[1])
    for k in range(rows.size):
        if empty[k]:
            continue
        values, x = means[k], log_offset[k]
        for gene in range(values.size):
            argument[gene] = log_sigma2[gene] + x + values[gene]
        for at in range(np.uint64(indptr[rows[k]]), np.uint64(indptr[rows[k] + 1])):
            argument[np.uint32(indices[at])] += sigma2[np.uint32(indices[at])] * data[at]
        log_omega(argument, values, steps)
        for gene in range(values.size):
            values[gene] -= log_sigma2[gene] + x


@kernel
def _non_zeros(
    matrix: tuple[Ints, Ints, Floats],
    log_offset: Floats,
    columns: Ints,
    values: Floats,
    per_gene: Floats,
    remove_covariates: bool,
    add_offset: bool,
    scale: float,
    out: Floats,
) -> None:
    """mode = log omega(log σ² + log offset + mean + σ² count) - log σ² - log offset."""
    indptr, indices, data = matrix
    argument, subtract = np.empty(per_gene.shape[0]), np.empty(per_gene.shape[0])
    for row in range(log_offset.size):
        span = slice(indptr[row], indptr[row + 1])
        genes, counts, result = indices[span], data[span], out[span]
        x = log_offset[row]
        for i in range(genes.size):
            gene = np.uint32(genes[i])
            mean = per_gene[gene, 3]
            for k in range(1, columns.shape[1]):
                mean += values[row, k] * per_gene[gene, 3 + columns[row, k]]
            argument[i] = per_gene[gene, 1] + x + mean + per_gene[gene, 0] * counts[i]
            subtract[i] = per_gene[gene, 1] + (mean - per_gene[gene, 2] if remove_covariates else 0)
        log_omega(argument[: genes.size], result, 1)
        for i in range(genes.size):
            result[i] = (result[i] - subtract[i] - (0.0 if add_offset else x)) * scale


@kernel
def _fill(
    basis: Floats, stratum: Ints, tiles: Floats, sparse: tuple[Ints, Ints, Floats], out: Floats
) -> None:
    """Write the zeros' series a few rows at a time, then the non-zeros while those are cached."""
    indptr, indices, values = sparse
    n_rows, n_genes = out.shape
    for first in range(0, n_rows, _TILE_ROWS):
        stop = min(first + _TILE_ROWS, n_rows)
        for tile in range(tiles.shape[1]):
            start = min(tile * _TILE, n_genes - _TILE)
            for row in range(first, stop):
                group = np.uint64(max(stratum[row], 0))
                b = (
                    basis[row, 0], basis[row, 1], basis[row, 2], basis[row, 3],
                    basis[row, 4], basis[row, 5], basis[row, 6], basis[row, 7],
                    basis[row, 8], basis[row, 9], basis[row, 10], basis[row, 11],
                )  # fmt: skip
                for j in range(_TILE):
                    total = b[0] * tiles[group, tile, j]
                    for k in range(1, N_NODES):
                        total += b[k] * tiles[group, tile, np.uint64(k * _TILE + j)]
                    out[row, np.uint64(start + j)] = total
        for row in range(first, stop):
            for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                out[row, np.uint32(indices[at])] = values[at]
