"""The paper's fit: iterated conditional modes, from the paper's start.

The iteration is not accelerated. Where σ² collapses, μ stops wherever its path had taken it, so
only the paper's own path gives the paper's answer.
"""

import math

import numpy as np

from ..compress.points import Points
from ..kernels.jit import kernel
from ..kernels.special import log_omega
from ..types import Floats

#: σ² at which a collapsing gene is stopped: its values no longer differ in float32.
MIN_VARIANCE = 1e-12
_TOLERANCE = 1e-9
_MAX_ITERATIONS = 20_000


@kernel
def solve(points: Points) -> Floats:
    """Return μ, σ² and whether they are a fixed point with σ² > 0, a row for each gene."""
    out = np.zeros((points.start.size - 1, 3))
    for gene in range(out.shape[0]):
        span = slice(points.start[gene], points.start[gene + 1])
        counts, log_offset, weight = (
            points.counts[span],
            points.log_offset[span],
            points.weight[span],
        )
        argument, shift = np.empty(counts.size), np.empty(counts.size)
        for i in range(counts.size):
            shift[i] = math.log1p(counts[i] * math.exp(-log_offset[i]))
        mu, sigma2 = _mean_and_variance(shift, weight)
        for _ in range(_MAX_ITERATIONS):
            if sigma2 <= MIN_VARIANCE:
                break
            start = math.log(sigma2) + mu
            for i in range(counts.size):
                argument[i] = start + log_offset[i] + sigma2 * counts[i]
            log_omega(argument, shift, np.int64(2))
            for i in range(counts.size):
                shift[i] -= start + log_offset[i]
            move, variance = _mean_and_variance(shift, weight)
            change = max(abs(move), abs(variance / sigma2 - 1.0))
            mu, sigma2 = mu + move, variance
            if change < _TOLERANCE:
                out[gene, 2] = 1.0
                break
        out[gene, 0], out[gene, 1] = mu, max(sigma2, MIN_VARIANCE)
    return out


@kernel
def _mean_and_variance(values: Floats, weight: Floats) -> tuple[float, float]:
    """The variance divides by n - 1, as the author's code does."""
    n = total = squares = 0.0
    for i in range(values.size):
        n += weight[i]
        total += weight[i] * values[i]
    for i in range(values.size):
        squares += weight[i] * (values[i] - total / n) ** 2
    return total / n, squares / max(n - 1.0, 1.0)
