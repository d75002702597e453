"""From counts and a prior to latent logs: a series in log depth for zeros, omega for the rest."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from ..compress.depth_basis import N_NODES, CellCoordinates, Strata
from ..design import Design
from ..kernels.jit import kernel
from ..kernels.parallel import spans
from ..kernels.special import log_omega
from ..parameters import Parameters
from ..types import Block, Floats, Ints, Mask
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
    #: Batches × genes of what is added to the log offset. The values are free of it.
    effects: Floats | None = None

    def select(self, genes: slice | Ints) -> Self:
        effects = None if self.effects is None else self.effects[:, genes]
        return replace(self, prior=self.prior[genes], effects=effects)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle without its cached tables, which another release may lay out otherwise."""
        names = {field.name for field in fields(self)}
        vars(self).update({name: value for name, value in state.items() if name in names})

    @cached_property
    def coefficients(self) -> Floats:
        return self.prior.coefficients(self.design.centre)

    def means(self, patterns: Ints) -> Floats:
        """Give the prior means of these design patterns, patterns × genes."""
        return self.design.matrix(patterns) @ self._by_column

    def shifts(self, batches: Ints) -> Floats:
        """Give the effects of these batches, batches × genes; one column of 0 without any."""
        return np.zeros((batches.size, 1)) if self.effects is None else self.effects[batches]

    def zeros(self, stratum: int) -> Floats:
        """Give the value of a zero count at a stratum's nodes, nodes × genes."""
        own = np.array([stratum])
        mean, nodes = self.means(self.strata.pattern[own]), self.strata.nodes[stratum, :, None]
        shifted = nodes + self.shifts(self.strata.batch[own])
        return self._finish(mode(0.0, shifted, mean, self.prior.sigma2), mean, nodes)

    @cached_property
    def arguments(self) -> Floats:
        """Strata × genes of omega's argument, at a count and a log offset of 0."""
        means = self.means(self.strata.pattern) + self.shifts(self.strata.batch)
        return np.ascontiguousarray(means + self._variances[1])

    def non_zeros(self, block: Block, cells: CellCoordinates) -> Floats:
        """Give the values at the block's non-zeros, within 1e-6."""
        out = np.empty(block.nnz)
        _non_zeros(
            (block.indptr, block.indices, block.data),
            (cells.log_offset, cells.stratum),
            (self._variances[0], self.arguments, self._subtracted),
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
        if self.effects is not None:
            modes += (effects := self.effects[cells.batch])
        steps = 1 if out.dtype == np.float32 else 2
        matrix, sigma2 = (block.indptr, block.indices, block.data), self._variances
        _to_modes(matrix, rows, cells.log_offset, cells.empty, sigma2, steps, modes)
        if self.effects is not None:
            modes -= effects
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
    def _subtracted(self) -> Floats:
        kept = self.prior.mu if self.remove_covariates else self.means(self.strata.pattern)
        return self.arguments - kept

    @cached_property
    def _tiles(self) -> Floats:
        """`zeros` as strata × tiles × (nodes × genes of the tile). The last tile overlaps."""
        n_genes = self.prior.mu.size
        genes = np.minimum(np.arange(0, n_genes, _TILE), n_genes - _TILE)[:, None] + np.arange(
            _TILE
        )
        tiles = np.empty((self.strata.pattern.size, len(genes), N_NODES, _TILE), np.float32)
        for stratum, tile in enumerate(tiles):
            tile[:] = self.zeros(stratum)[:, genes].swapaxes(0, 1)
        return tiles.reshape(-1, len(genes), N_NODES * _TILE)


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
    cells: tuple[Floats, Ints],
    per_gene: tuple[Floats, Floats, Floats],
    add_offset: bool,
    scale: float,
    out: Floats,
) -> None:
    """mode = log omega(log σ² + log offset + mean + σ² count) - log σ² - log offset."""
    (indptr, indices, data), (log_offset, stratum) = matrix, cells
    sigma2, arguments, subtracted = per_gene
    argument = np.empty(sigma2.size)
    for row in range(log_offset.size):
        span = slice(indptr[row], indptr[row + 1])
        genes, counts, result = indices[span], data[span], out[span]
        x, of_zero, less = log_offset[row], arguments[stratum[row]], subtracted[stratum[row]]
        for i in range(genes.size):
            gene = np.uint32(genes[i])
            argument[i] = of_zero[gene] + x + sigma2[gene] * counts[i]
        log_omega(argument[: genes.size], result, np.int64(1))
        for i in range(genes.size):
            result[i] = (result[i] - less[np.uint32(genes[i])] - (0.0 if add_offset else x)) * scale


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
