"""From a block of counts and a prior to the dense block of latent logs that users get.

`ValueFormula` turns a mode into a value. The mode is that of `paper.mode_at_log_offset`, with any
batch effect added to the log offset. There are three ways to compute it:

- Solve for every entry (`LatentLogs.solve`). This always works.
- Solve only for the non-zeros. A zero's value depends on nothing but the cell's depth and stratum,
  so it is interpolated from twelve depth nodes (see `compress/depth_basis.py`). This is quicker,
  and is as precise as float32.
- Where each cell has a prior mean of its own, solve for the zeros in float32 (`own_means.py`).
"""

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
from .own_means import solve_in_float32
from .posterior import ValueFormula, mode

# Zeros are written in tiles of this many genes, whose node values fit in the first-level cache.
_TILE = 256
_TILE_ROWS = 8  # so many cells use a tile while it is in the cache
#: How many entries to pass to `LatentLogs.solve` at once. Their temporaries take 2 MB each.
DIRECT_ENTRIES = 2**18


class DenseRecipe(Protocol):
    """Anything that turns a block of counts into a dense block of values, such as `LatentLogs`.

    Call it as `recipe(block, *per_cell, out=None)`, with the per-cell data of that block's rows. A
    recipe holds the fitted parameters but no counts, so a lazy layer can keep it and run it later.
    `select` gives the recipe for some of the genes.
    """

    @property
    def dtype(self) -> type[np.floating]: ...

    @property
    def __call__(self) -> Callable[..., Floats]: ...

    def select(self, genes: slice) -> Self: ...


@dataclass(frozen=True)
class LatentLogs:
    """The `DenseRecipe` for nlag or lag under one prior. Call it with a block and its cells."""

    prior: Parameters
    design: Design
    strata: Strata
    #: These three are those of `ValueFormula`. Pickled lazy layers hold them here.
    remove_covariates: bool = False
    empty_log_offset: float | None = None
    scale: float = 1.0
    dtype: type[np.floating] = np.float32
    #: Batches × genes of batch effects. They are added to the log offsets, so the values lack them.
    effects: Floats | None = None

    def select(self, genes: slice | Ints) -> Self:
        effects = None if self.effects is None else self.effects[:, genes]
        return replace(self, prior=self.prior[genes], effects=effects)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle without its cached tables, whose layout is no part of the format."""
        names = {field.name for field in fields(self)}
        vars(self).update({name: value for name, value in state.items() if name in names})

    @cached_property
    def coefficients(self) -> Floats:
        """Genes × columns of the design, the intercept first."""
        return self.prior.coefficients(self.design.centre)

    def means(self, patterns: Ints) -> Floats:
        """Give the prior means of these design patterns, patterns × genes."""
        return self.design.matrix(patterns) @ self._by_column

    def shifts(self, batches: Ints) -> Floats:
        """Give the effects of these batches, batches × genes. Without any, give a column of 0."""
        return np.zeros((batches.size, 1)) if self.effects is None else self.effects[batches]

    def zeros(self, stratum: int) -> Floats:
        """Give the value of a zero count at each depth node of a stratum, nodes × genes."""
        own = np.array([stratum])
        mean, nodes = self.means(self.strata.pattern[own]), self.strata.nodes[stratum, :, None]
        shifted = nodes + self.shifts(self.strata.batch[own])
        return self.formula.to_values(mode(0.0, shifted, mean, self.prior.sigma2), mean, nodes)

    @cached_property
    def arguments(self) -> Floats:
        """Strata × genes of log σ² + prior mean + batch effect.

        Adding the log offset and σ² × count gives the argument of omega in the mode's formula.
        """
        means = self.means(self.strata.pattern) + self.shifts(self.strata.batch)
        _, log_sigma2 = self._variances
        return np.ascontiguousarray(means + log_sigma2)

    def non_zeros(self, block: Block, cells: CellCoordinates) -> Floats:
        """Give the values at the block's non-zeros, within 1e-6."""
        out = np.empty(block.nnz)
        sigma2, _ = self._variances
        _non_zeros(
            (block.indptr, block.indices, block.data),
            (cells.log_offset, cells.stratum),
            (sigma2, self.arguments, self._subtracted),
            self.empty_log_offset is not None,
            self.scale,
            out,
        )
        return out

    def __call__(self, block: Block, cells: CellCoordinates, out: Floats | None = None) -> Floats:
        """Compute the dense values of a block."""
        out = np.empty(block.shape, self.dtype) if out is None else out
        has_own_means = not self.strata.compress and self.design.numeric_slots.any()
        if has_own_means and out.dtype == np.float32:
            return solve_in_float32(self, block, cells, out)
        unsolved = np.arange(len(out))
        can_interpolate = self.strata.compress and out.dtype == np.float32 and out.shape[1] >= _TILE
        if can_interpolate:
            sparse = (block.indptr, block.indices, self.non_zeros(block, cells))
            _fill(cells.basis().astype(np.float32), cells.stratum, self._tiles, sparse, out)
            unsolved = unsolved[cells.empty]
        for span in spans(unsolved.size, max(1, DIRECT_ENTRIES // out.shape[1])):
            rows = unsolved[span]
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
        """Solve for every entry of these rows of `block`, and write the values to those of `out`.

        `cells` must already be cut to the rows. `shift`, rows × genes, is added to the prior means,
        and is overwritten.
        """
        means = self.means(cells.pattern) if self.design.centre.size > 1 else self.prior.mu
        modes = np.zeros((rows.size, out.shape[1])) if shift is None else shift
        modes += means
        # A batch effect on the log offset equals one on the prior mean that is undone afterwards.
        effects = None if self.effects is None else self.effects[cells.batch]
        if effects is not None:
            modes += effects
        steps = 1 if out.dtype == np.float32 else 2
        matrix = (block.indptr, block.indices, block.data)
        _to_modes(matrix, rows, cells.log_offset, cells.empty, self._variances, steps, modes)
        if effects is not None:
            modes -= effects
        added_offset = self.formula.added_offset(cells.log_offset, cells.empty)
        out[rows] = self.formula.to_values(modes, means, added_offset[:, None])

    def empties(self, patterns: Ints) -> Floats:
        """Give the values of an empty cell, patterns × genes."""
        mean = self.means(patterns)
        return self.formula.to_values(mean.copy(), mean, np.array(self.empty_log_offset or 0.0))

    @property
    def formula(self) -> ValueFormula:
        mu = self.prior.mu
        return ValueFormula(mu, self.remove_covariates, self.empty_log_offset, self.scale)

    @cached_property
    def _by_column(self) -> Floats:
        return np.ascontiguousarray(self.coefficients.T)

    @cached_property
    def _variances(self) -> Floats:
        """Two rows: σ² and log σ²."""
        return np.array([self.prior.sigma2, np.log(self.prior.sigma2)])

    @cached_property
    def _subtracted(self) -> Floats:
        """Strata × genes of what to subtract from log omega to get lag, before it is scaled."""
        return self.arguments - self.formula.kept_mean(self.means(self.strata.pattern))

    @cached_property
    def _tiles(self) -> Floats:
        """The `zeros` of all strata, as strata × tiles × (nodes × genes of the tile).

        The last tile overlaps the one before it, so that all have the same width.
        """
        n_genes = self.prior.mu.size
        first_gene = np.minimum(np.arange(0, n_genes, _TILE), n_genes - _TILE)
        genes = first_gene[:, None] + np.arange(_TILE)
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
    """Replace the prior means of these rows by `paper.mode`. An empty cell keeps them."""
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
    """Write the value of each non-zero: `paper.mode`, with the terms of `ValueFormula` added."""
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
    """Write every entry as if it were a zero, then overwrite the non-zeros with their values.

    This goes a few rows at a time, so that the rows are still in the cache for the second step.
    """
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
