"""Latent logs, and their errors, around a prior mean with factors."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..compress.depth_basis import CellCoordinates, over_depths
from ..kernels.parallel import spans
from ..types import Block, Floats
from ..values.latent_logs import DIRECT_ENTRIES, LatentLogs
from ..values.posterior import reliability
from ..values.uncertainty import ErrorBars
from .prior import FactorParameters


@dataclass(frozen=True)
class FactorLogs:
    #: The recipe at factors of 0.
    logs: LatentLogs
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
        for span in spans(len(out), max(1, DIRECT_ENTRIES // out.shape[1])):
            rows = np.arange(span.start, span.stop)
            self.logs.solve(block, rows, cells[span], out, factors[span] @ self.loadings.T)
        return out


@dataclass(frozen=True)
class FactorErrorBars:
    """`ErrorBars`, with the variance of the prior mean: u² var(W) + W² var(u), over the factors."""

    modes: FactorLogs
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
        by_cell = np.hstack([factors**2, factor_variance]).astype(self.dtype)
        by_gene = np.hstack([self.loading_se**2, self.modes.loadings**2]).astype(self.dtype)
        out = self.modes(block, cells, factors, out)
        bars = ErrorBars(self.modes.logs, self.scale)
        return bars.from_modes(out, cells, lambda rows: by_cell[rows] @ by_gene.T)


def factor_variance(fitted: FactorParameters, spread: Floats, cells: CellCoordinates) -> Floats:
    """Give each factor's posterior variance in each cell, for genes at their typical rates.

    `spread` is the factors' variance over cells, which is all that is known of an empty one.
    """
    mu, sigma2 = fitted.residual.mu, fitted.residual.sigma2

    def information(log_offset: Floats) -> Floats:
        return (reliability(log_offset[:, None] + mu, sigma2) / sigma2) @ fitted.loadings**2

    return spread / (1 + spread * np.maximum(over_depths(information, cells)(slice(None)), 0))
