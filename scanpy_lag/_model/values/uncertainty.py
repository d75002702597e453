"""Error bars on the latent logs: the root mean square distance of the true log rate from the mode.

With λ the latent count, the mode gives the prior a weight of k = 1 / (1 + σ² λ). Then

    error² = σ² k + (k mu_bias + σ² k (1 - k) / 2)².

The first term is about the posterior variance. The second is the square of how far the mode lies
above the posterior mean, because of the bias of mu and the skew of the posterior. We count both, so
that mode ± 1.96 errors covers the truth.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..compress.depth_basis import CellCoordinates
from ..kernels.parallel import spans
from ..types import Block, Floats
from .latent_logs import LatentLogs

_TILE_ENTRIES = 2**16  # temporaries of this size stay in cache


@dataclass(frozen=True)
class ErrorBars:
    """The `DenseRecipe` that computes the error of every latent log in a block."""

    #: This must give the plain modes: in natural logs, with no offset added and covariates kept.
    modes: LatentLogs
    #: What the errors are multiplied by, as `LatentLogs.scale` is for the values.
    scale: float

    @property
    def dtype(self) -> type[np.floating]:
        return self.modes.dtype

    def select(self, genes: slice) -> Self:
        return replace(self, modes=self.modes.select(genes))

    def __call__(self, block: Block, cells: CellCoordinates, out: Floats | None = None) -> Floats:
        return self.from_modes(self.modes(block, cells, out), cells)

    def from_modes(
        self,
        out: Floats,
        cells: CellCoordinates,
        mean_variance: Callable[[slice], Floats] | None = None,
    ) -> Floats:
        """Replace the modes in `out` by their errors.

        If the prior means are uncertain too, `mean_variance` takes a slice of rows and gives their
        variances.
        """
        sigma2 = self.modes.prior.sigma2.astype(out.dtype)
        bias = self.modes.prior.mu_bias.astype(out.dtype)
        log_offset = np.where(cells.empty, -np.inf, cells.log_offset).astype(out.dtype)
        for rows in spans(len(out), max(1, _TILE_ENTRIES // out.shape[1])):
            batch_effects = self.modes.shifts(cells.batch[rows]).astype(out.dtype)
            shifted = log_offset[rows, None] + batch_effects
            weight = 1 / (1 + sigma2 * np.exp(out[rows] + shifted))
            distance = weight * (bias + 0.5 * sigma2 * (1 - weight))
            variance = sigma2 * weight + distance**2
            if mean_variance is not None:
                variance += weight**2 * mean_variance(rows)
            out[rows] = abs(self.scale) * np.sqrt(variance)
        return out
