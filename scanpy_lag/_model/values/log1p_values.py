"""The values of the dense `sl.pp.log1p`: log1p of the latent abundance.

Each input value x is read as a count at one typical depth, whatever the depth of its own cell:

    t = x · factor                          the count that x would be in the typical cell
    y = log1p(o exp(mode(t, o)) / factor)   its latent count, back on the scale of the input

Here o is the typical cell's offset, and `paper.py` defines the mode. For each gene, y is one rising
function of x. So a gene's zeros tie, rank tests see what they would after log1p, and shallow cells
are not shrunk more than deep ones. A zero becomes positive; `sparse_log1p.py` keeps it at zero.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..block_matrix import per_entry
from ..paper import count_of_mode
from ..parameters import Parameters
from ..types import Block, Floats, Ints
from .posterior import mode


@dataclass(frozen=True)
class Log1pValues:
    """The function of each gene. Pickled lazy values hold this class, so its fields must stay."""

    prior: Parameters
    #: The log of the typical cell's offset, which is its depth in the unit of the prior.
    log_offset: float
    #: What the typical cell's counts were divided by to give the input.
    factor: float
    #: The factor that turns natural logs into logs in the user's base.
    scale: float
    dtype: type[np.floating]

    def select(self, genes: slice | Ints) -> Self:
        """Give the functions of these genes."""
        return replace(self, prior=self.prior[genes])

    def forward(self, inputs: Floats, genes: slice | Ints = slice(None)) -> Floats:
        """Transform input values. `genes` gives the gene of each; by default they are columns."""
        return self._of_typical_counts(np.asarray(inputs, np.float64) * self.factor, genes)

    def inverse(self, values: Floats, genes: slice | Ints = slice(None)) -> Floats:
        """Give the input values that `forward` turns into `values`, which must be positive."""
        latent_counts = np.expm1(np.asarray(values, np.float64) / self.scale) * self.factor
        modes = np.log(latent_counts) - self.log_offset
        mu, sigma2 = self.prior.mu[genes], self.prior.sigma2[genes]
        return count_of_mode(modes, np.exp(self.log_offset), mu, sigma2) / self.factor

    def __call__(self, block: Block, divisor: Floats, out: Floats | None = None) -> Floats:
        """Give the dense values of a block of counts, whose rows were divided by `divisor`."""
        out = np.empty(block.shape, self.dtype) if out is None else out
        out[:] = self._of_typical_counts(0.0, slice(None))
        typical_counts = block.data * per_entry(block, self.factor / divisor)
        rows = per_entry(block, np.arange(len(out), dtype=np.int32))
        out[rows, block.indices] = self._of_typical_counts(typical_counts, block.indices)
        return out

    def _of_typical_counts(self, counts: Floats | float, genes: slice | Ints) -> Floats:
        log_offset = np.array(self.log_offset)
        modes = mode(counts, log_offset, self.prior.mu[genes], self.prior.sigma2[genes])
        return np.log1p(np.exp(modes + log_offset) / self.factor) * self.scale
