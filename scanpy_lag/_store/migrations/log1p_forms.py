"""The two forms of `sl.pp.log1p` in releases 0.4 and 0.5, which gave each gene its own function.

Stored values are turned back into counts by `inverse`. `forward` is needed too, because a pickled
Dask array of such values holds these classes and computes the values only when it is read.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ..._model.paper import count_of_mode
from ..._model.parameters import Parameters
from ..._model.types import Block, Floats, InMemory, Ints
from ..._model.values.damped_log1p import damped_logs
from ..._model.values.posterior import mode


@dataclass(frozen=True)
class DenseForm:
    """Each value x was read as the count t = x · factor of one typical cell, whose offset is o:

    y = log1p(o exp(mode(t, o)) / factor).
    """

    prior: Parameters
    log_offset: float
    factor: float
    #: The factor that turns natural logs into logs in the user's base.
    scale: float
    dtype: type[np.floating] = np.float32

    def forward(self, inputs: Floats, genes: slice | Ints = slice(None)) -> Floats:
        log_offset, prior = np.array(self.log_offset), self.prior[genes]
        modes = mode(inputs * self.factor, log_offset, prior.mu, prior.sigma2)
        return np.log1p(np.exp(modes + log_offset) / self.factor) * self.scale

    def inverse(self, values: Floats, genes: Ints) -> Floats:
        modes = np.log(np.expm1(values / self.scale) * self.factor) - self.log_offset
        mu, sigma2 = self.prior.mu[genes], self.prior.sigma2[genes]
        return count_of_mode(modes, np.exp(self.log_offset), mu, sigma2) / self.factor

    def __call__(self, counts: Block, divisor: Floats) -> Floats:
        """Compute one chunk of a pickled Dask array."""
        return self.forward(counts.toarray() / divisor[:, None]).astype(self.dtype)


@dataclass(frozen=True)
class SparseForm:
    """Today's damped log1p, but with a damping for each gene."""

    damping: Floats
    scale: float

    @classmethod
    def of_prior(cls, prior: Parameters, log_offset: float, divisor: float, scale: float) -> Self:
        """The damping was 1.5 ((1 / mean + mean²) / σ²)^(1/6) / divisor^(3/4), within bounds."""
        above_mu = np.minimum(prior.sigma2 / 2 - prior.mu_bias, np.log1p(prior.sigma2))
        log_mean = prior.mu + log_offset + above_mu
        of_gene = np.logaddexp(-log_mean, 2 * log_mean) - np.log(prior.sigma2)
        log_damping = np.log(1.5) + of_gene / 6 - 0.75 * np.log(divisor)
        return cls(np.exp(np.clip(log_damping, -20, 20)), scale)

    def forward(self, inputs: Floats, genes: slice | Ints = slice(None)) -> Floats:
        return damped_logs(inputs, self.damping[genes]) * self.scale

    def inverse(self, values: Floats, genes: Ints) -> Floats:
        logs = values / self.scale
        return np.expm1(logs) + self.damping[genes] * logs


@dataclass(frozen=True)
class SparseFormTask:
    """What a pickled Dask array of the sparse form applies to each chunk."""

    function: SparseForm
    dtype: type[np.floating]
    multiplier: float


def chunk_of_sparse_form(chunk: InMemory, task: SparseFormTask) -> InMemory:
    entries = sparse.coo_matrix(chunk, dtype=float, copy=True)
    entries.sum_duplicates()
    entries.data = task.function.forward(entries.data * task.multiplier, entries.col)
    entries = entries.astype(task.dtype)
    return entries.toarray() if isinstance(chunk, np.ndarray) else type(chunk)(entries)
