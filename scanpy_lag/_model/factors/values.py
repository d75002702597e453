"""Latent logs and their error bars under a prior with factors.

Each value is the mode of `_model/paper.py` at the prior mean mu + W u, for the gene's loadings W
and the cell's factors u. Neither of those is known exactly, so the error bars add

    var(W u) = Σ over the factors of u² var(W) + W² var(u)

to the uncertainty of the prior mean.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..compress.depth_basis import CellCoordinates, over_depths
from ..kernels.parallel import spans
from ..types import Block, Floats
from ..values.latent_logs import DIRECT_ENTRIES, LatentLogs
from ..values.own_means import solve_in_float32
from ..values.posterior import reliability
from ..values.uncertainty import ErrorBars
from .prior import FactorParameters


@dataclass(frozen=True)
class FactorLogs:
    """The `DenseRecipe` for latent logs with factors."""

    #: The recipe for a cell whose factors are 0.
    logs: LatentLogs
    #: Genes × factors.
    loadings: Floats

    @property
    def dtype(self) -> type[np.floating]:
        return self.logs.dtype

    def select(self, genes: slice) -> Self:
        return replace(self, logs=self.logs.select(genes), loadings=self.loadings[genes])

    def __call__(
        self, block: Block, cells: CellCoordinates, factors: Floats, out: Floats | None = None
    ) -> Floats:
        out = np.empty(block.shape, self.dtype) if out is None else out
        if out.dtype == np.float32:
            return solve_in_float32(self.logs, block, cells, out, (factors, self.loadings))
        for span in spans(len(out), max(1, DIRECT_ENTRIES // out.shape[1])):
            rows = np.arange(span.start, span.stop)
            self.logs.solve(block, rows, cells[span], out, factors[span] @ self.loadings.T)
        return out


@dataclass(frozen=True)
class FactorErrorBars:
    """The `DenseRecipe` for their error bars: those of `ErrorBars`, with var(W u) added."""

    modes: FactorLogs
    #: The standard errors of the loadings, genes × factors.
    loading_se: Floats
    scale: float

    @property
    def dtype(self) -> type[np.floating]:
        return self.modes.dtype

    def select(self, genes: slice) -> Self:
        return replace(self, modes=self.modes.select(genes), loading_se=self.loading_se[genes])

    def __call__(
        self,
        block: Block,
        cells: CellCoordinates,
        factors: Floats,
        factor_variance: Floats,
        out: Floats | None = None,
    ) -> Floats:
        # The product of these two is var(W u).
        by_cell = np.hstack([factors**2, factor_variance]).astype(self.dtype)
        by_gene = np.hstack([self.loading_se**2, self.modes.loadings**2]).astype(self.dtype)
        out = self.modes(block, cells, factors, out)
        bars = ErrorBars(self.modes.logs, self.scale)
        return bars.from_modes(out, cells, lambda rows: by_cell[rows] @ by_gene.T)


def factor_variance(fitted: FactorParameters, spread: Floats, cells: CellCoordinates) -> Floats:
    """Give var(u), the posterior variance of each factor in each cell.

    Before a cell's counts are seen, it is `spread`, the factor's variance over the cells. Each gene
    then adds W² × reliability / σ² to the precision, at its typical rate and the cell's depth.
    """
    mu, sigma2 = fitted.residual.mu, fitted.residual.sigma2

    def information_at(log_offset: Floats) -> Floats:
        return (reliability(log_offset[:, None] + mu, sigma2) / sigma2) @ fitted.loadings**2

    information = np.maximum(over_depths(information_at, cells)(slice(None)), 0)
    return spread / (1 + spread * information)
