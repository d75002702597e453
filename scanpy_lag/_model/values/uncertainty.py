"""Error bars on the latent logs."""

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
    """The root mean square distance of the true log rate from the mode.

    With k = 1 / (1 + σ² λ) the weight that the mode gives the prior, the posterior variance is
    about σ² k. The mode lies above the posterior mean by σ² k (1 - k) / 2, from the posterior's
    skew, and by k times the bias of mu. Both count, so that mode ± 1.96 SD covers the truth.
    """

    #: Plain modes: no offset added, covariates kept, natural logs.
    modes: LatentLogs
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
        """Replace modes by their errors. `mean_variance` gives that of some rows' prior means."""
        sigma2, bias = (
            each.astype(out.dtype) for each in (self.modes.prior.sigma2, self.modes.prior.mu_bias)
        )
        log_offset = np.where(cells.empty, -np.inf, cells.log_offset).astype(out.dtype)
        for rows in spans(len(out), max(1, _TILE_ENTRIES // out.shape[1])):
            shifted = log_offset[rows, None] + self.modes.shifts(cells.batch[rows]).astype(
                out.dtype
            )
            weight = 1 / (1 + sigma2 * np.exp(out[rows] + shifted))
            distance = weight * (bias + 0.5 * sigma2 * (1 - weight))
            variance = sigma2 * weight + distance**2
            if mean_variance is not None:
                variance += weight**2 * mean_variance(rows)
            out[rows] = abs(self.scale) * np.sqrt(variance)
        return out
