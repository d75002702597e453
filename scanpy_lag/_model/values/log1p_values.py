"""log1p of the latent abundance, with each gene's zeros tied."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..block_matrix import per_entry
from ..parameters import Parameters
from ..types import Block, Floats
from .posterior import mode


@dataclass(frozen=True)
class Log1pValues:
    """Every cell's value is read as a count at one typical depth, and shrunk as that would be.

    The result is a rising function of the input for each gene. So zeros tie, rank tests see what
    they would after log1p, and shallow cells are not shrunk more than deep ones.
    """

    prior: Parameters
    #: That of the typical cell.
    log_offset: float
    #: The typical cell's counts per unit of the input.
    factor: float
    scale: float
    dtype: type[np.floating]

    def select(self, genes: slice) -> Self:
        return replace(self, prior=self.prior[genes])

    def __call__(self, block: Block, factor: Floats, out: Floats | None = None) -> Floats:
        """Take counts, and each cell's counts per unit of the input."""
        out = np.empty(block.shape, self.dtype) if out is None else out
        out[:] = self._value(0.0, slice(None))
        counts = block.data * per_entry(block, self.factor / factor)
        rows = per_entry(block, np.arange(len(out), dtype=np.int32))
        out[rows, block.indices] = self._value(counts, block.indices)
        return out

    def _value(self, counts: Floats | float, genes: np.ndarray | slice) -> Floats:
        log_offset = np.array(self.log_offset)
        latent = mode(counts, log_offset, self.prior.mu[genes], self.prior.sigma2[genes])
        return np.log1p(np.exp(latent + log_offset) / self.factor) * self.scale
