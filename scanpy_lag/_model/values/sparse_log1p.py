"""The values of `sl.pp.log1p(sparse=True)`: a log1p that damps small counts, and keeps zeros at 0.

For an input value x, the value y is the root of

    x = expm1(y) + b y

where b > 0 is the gene's damping. With b = 0 that would be log1p. It is the paper's equation for
the mode (see `paper.py`), for a count of x + 1 under a prior with mean 0 and variance 1 / b.

Small values are divided by 1 + b, and large ones approach log1p(x). Over the first few counts, y is
therefore nearly proportional to x. That is the point: the mean of a proportional function does not
depend on depth, whereas the bend of log1p gives shallow cells a lower mean in nearly every gene.

Stored values are inverted with these constants, so a change to any needs a new name for the form
in `_store/log1p_record.py`. docs/model.md says how they were chosen.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..kernels.special import log_omega
from ..parameters import Parameters
from ..types import Floats, Ints

#: About the damping of a gene with a mean count of 1 and a σ² of 2, at the median depth.
_DAMPING = 1.5
#: The damping grows with this power of what one count is worth in the input. A power of 1 would
#: keep the same range of counts proportional, but shrink the fold changes of values per 10,000.
_POWER_OF_UNIT = 0.75
#: It grows with this power of (1 / mean + mean²) / σ².
_POWER_OF_GENE = 1 / 6
#: Only a prior that was given by hand reaches this bound on the log of the damping.
_MAX_LOG_DAMPING = 20.0
#: Below this value the closed form loses digits, and two terms of its series are exact enough.
_SERIES_BELOW = 1e-5
_STEPS_TO_ROUNDING = 2  # with one step, `log_omega` would not be monotonic in float32


@dataclass(frozen=True)
class SparseLog1p:
    """The function of each gene. A pickled Dask array of its values holds this class."""

    #: b for each gene.
    damping: Floats
    #: The factor that turns natural logs into logs in the user's base.
    scale: float

    @classmethod
    def of_prior(cls, prior: Parameters, log_offset: float, divisor: float, scale: float) -> Self:
        """Choose each gene's damping from its prior, and the typical cell's offset and divisor.

        A gene is damped more if it varies little (σ²), if it is so rare that its counts are mostly
        noise (1 / mean), or if it is so abundant that it would dominate a PCA (mean²).
        """
        # This is the log-normal mean. A large σ² overstates it by far, hence the cap.
        excess = np.minimum(prior.sigma2 / 2 - prior.mu_bias, np.log1p(prior.sigma2))
        log_mean = prior.mu + log_offset + excess
        of_gene = np.logaddexp(-log_mean, 2 * log_mean) - np.log(prior.sigma2)
        log_damping = np.log(_DAMPING) + _POWER_OF_GENE * of_gene - _POWER_OF_UNIT * np.log(divisor)
        return cls(np.exp(np.clip(log_damping, -_MAX_LOG_DAMPING, _MAX_LOG_DAMPING)), scale)

    def select(self, genes: slice | Ints) -> Self:
        """Give the functions of these genes."""
        return replace(self, damping=self.damping[genes])

    def forward(self, inputs: Floats, genes: slice | Ints = slice(None)) -> Floats:
        """Transform input values. `genes` gives the gene of each; by default they are columns."""
        x, b = np.asarray(inputs, np.float64), self.damping[genes]
        # With v = y - log b, the equation is exp(v) + v = (x + 1) / b - log b.
        log_b = np.log(self.damping)[genes]
        right_side = np.ascontiguousarray((x + 1) / b - log_b)
        y = np.empty_like(right_side)
        log_omega(right_side.ravel(), y.ravel(), _STEPS_TO_ROUNDING)
        y += log_b
        is_small = y < _SERIES_BELOW
        if is_small.any():  # zeros are among these, and come out as exactly 0
            slope = 1 / (1 + np.broadcast_to(b, y.shape)[is_small])
            linear = np.broadcast_to(x, y.shape)[is_small] * slope
            y[is_small] = linear * (1 - linear * slope / 2)
        y *= self.scale
        return y

    def inverse(self, values: Floats, genes: slice | Ints = slice(None)) -> Floats:
        """Give the input values that `forward` turns into `values`."""
        y = np.asarray(values, np.float64) / self.scale
        return np.expm1(y) + self.damping[genes] * y
