"""`paper.icm`, compiled, for the weighted points of many genes. It repeats

    z = mode(t, o, mu, σ²),    mu = mean(z),    σ² = var(z),

from z = log(t / o + 1). The paper's update of mu and σ² is `paper.update_prior`.

We do not accelerate the iteration. Where σ² collapses, mu stops wherever its path had taken it, so
only the paper's own path gives the paper's answer.
"""

import math

import numpy as np

from ..compress.points import Points
from ..kernels.jit import kernel
from ..kernels.special import log_omega
from ..paper import ICM_MAX_ITERATIONS, ICM_TOLERANCE, MIN_VARIANCE
from ..types import Floats


@kernel
def solve(points: Points) -> Floats:
    """Give a row of (mu, σ², converged) for each gene.

    Within the loop, `shift` holds z - mu, which keeps its precision as σ² collapses.
    """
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
        for _ in range(ICM_MAX_ITERATIONS):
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
            if change < ICM_TOLERANCE:
                out[gene, 2] = 1.0
                break
        out[gene, 0], out[gene, 1] = mu, max(sigma2, MIN_VARIANCE)
    return out


@kernel
def _mean_and_variance(values: Floats, weight: Floats) -> tuple[float, float]:
    """Do `paper.update_prior` for weighted points."""
    n = total = squares = 0.0
    for i in range(values.size):
        n += weight[i]
        total += weight[i] * values[i]
    for i in range(values.size):
        squares += weight[i] * (values[i] - total / n) ** 2
    return total / n, squares / max(n - 1.0, 1.0)
