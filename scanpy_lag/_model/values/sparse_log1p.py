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
from functools import cached_property
from typing import Self

import numpy as np

from ..kernels.jit import kernel
from ..kernels.special import first_omega, refined_omega
from ..parameters import Parameters
from ..types import Floats, Ints

#: The damping of a gene with a mean count of 1 and a σ² of 2, if the input is not normalised.
_DAMPING = 1.5
#: In normalised input, a typical cell's count of 1 has the value 1 / divisor. The damping grows
#: with this power of that value. A power of 1 would keep the same range of counts proportional,
#: but shrink the fold changes of values per 10,000.
_POWER_OF_UNIT = 0.75
#: It grows with this power of (1 / mean + mean²) / σ².
_POWER_OF_GENE = 1 / 6
#: Only a prior that was given by hand reaches this bound on the log of the damping.
_MAX_LOG_DAMPING = 20.0
#: Below this value the closed form loses digits, and two terms of its series are exact enough.
_SERIES_BELOW = 1e-5
#: The kernel works on this many entries at a time, which fit in the CPU's first cache.
_BATCH = 512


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
        # A log-normal's mean lies σ² / 2 above mu, of which our mu already has `mu_bias`. A large
        # σ² overstates that by far, hence the cap.
        above_mu = np.minimum(prior.sigma2 / 2 - prior.mu_bias, np.log1p(prior.sigma2))
        log_mean = prior.mu + log_offset + above_mu
        of_gene = np.logaddexp(-log_mean, 2 * log_mean) - np.log(prior.sigma2)
        log_damping = np.log(_DAMPING) + _POWER_OF_GENE * of_gene - _POWER_OF_UNIT * np.log(divisor)
        return cls(np.exp(np.clip(log_damping, -_MAX_LOG_DAMPING, _MAX_LOG_DAMPING)), scale)

    def select(self, genes: slice | Ints) -> Self:
        """Give the functions of these genes."""
        return replace(self, damping=self.damping[genes])

    def forward(self, inputs: Floats, genes: slice | Ints = slice(None)) -> Floats:
        """Transform input values. `genes` gives the gene of each; by default they are columns."""
        inputs = np.asarray(inputs, np.float64)
        if isinstance(genes, slice):
            genes = np.arange(self.damping.size)[genes]
        inputs, genes = np.broadcast_arrays(inputs, genes)
        values = np.empty(inputs.shape)
        self.forward_into(values.ravel(), inputs.flatten(), genes.flatten())
        return values

    def forward_into(self, out: Floats, inputs: Floats, genes: Ints, multiplier: float = 1) -> None:
        """Write the values of `inputs` times `multiplier` to `out`. All three are vectors."""
        # The kernel is compiled for each combination of types, so keep those few.
        inputs = np.require(inputs, out.dtype, ["C_CONTIGUOUS", "WRITEABLE"])
        genes = np.require(genes, np.int32, ["C_CONTIGUOUS", "WRITEABLE"])
        damping, log_damping = self._damping_and_log
        work = np.empty(_BATCH), np.empty(_BATCH), np.empty(_BATCH), np.empty(_BATCH)
        _solve(inputs, genes, float(multiplier), damping, log_damping, self.scale, *work, out)

    @cached_property
    def _damping_and_log(self) -> tuple[Floats, Floats]:
        return np.array(self.damping), np.log(self.damping)

    def inverse(self, values: Floats, genes: slice | Ints = slice(None)) -> Floats:
        """Give the input values that `forward` turns into `values`."""
        y = np.asarray(values, np.float64) / self.scale
        return np.expm1(y) + self.damping[genes] * y


@kernel
def _solve(
    inputs: Floats,
    genes: Ints,
    multiplier: float,
    damping: Floats,
    log_damping: Floats,
    scale: float,
    b: Floats,
    log_b: Floats,
    right_side: Floats,
    v: Floats,
    out: Floats,
) -> None:
    """Solve x = expm1(y) + b y for each input. `b`, `log_b`, `right_side` and `v` are work space.

    With v = y - log b, the equation is exp(v) + v = (x + 1) / b - log b. The genes' numbers are
    looked up in a loop of their own, so that the other loops can use SIMD.
    """
    for start in range(0, inputs.size, _BATCH):
        stop = min(start + _BATCH, inputs.size)
        x, gene, result = inputs[start:stop], genes[start:stop], out[start:stop]
        for i in range(x.size):
            b[i], log_b[i] = damping[np.uint32(gene[i])], log_damping[np.uint32(gene[i])]
        for i in range(x.size):
            right_side[i] = (x[i] * multiplier + 1.0) / b[i] - log_b[i]
            v[i] = first_omega(right_side[i])
        for _ in range(2):  # after one step, close inputs could still come out in the wrong order
            for i in range(x.size):
                v[i] = refined_omega(right_side[i], v[i])
        for i in range(x.size):
            slope = 1.0 / (1.0 + b[i])
            linear = x[i] * multiplier * slope
            series = linear * (1.0 - 0.5 * linear * slope)  # this is exactly 0 for an input of 0
            result[i] = scale * (series if linear < _SERIES_BELOW else v[i] + log_b[i])
