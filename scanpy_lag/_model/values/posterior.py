"""The posterior of a latent log rate, as functions of NumPy arrays."""

import numpy as np

from ..compress.points import Points
from ..design import Design
from ..kernels.special import log_omega
from ..parameters import Parameters
from ..types import Floats


def mode(counts: Floats | float, log_offset: Floats, mean: Floats, sigma2: Floats) -> Floats:
    """Compute the posterior mode to rounding. The arguments broadcast."""
    log_scale = np.log(sigma2) + log_offset
    argument = np.ascontiguousarray(log_scale + mean + sigma2 * counts)
    result = np.empty_like(argument)
    log_omega(argument.ravel(), result.ravel(), 2)
    return result - log_scale


def at_points(points: Points, prior: Parameters, design: Design) -> tuple[Floats, Floats]:
    """Give the prior mean and σ² at each point, for `prior` of the points' own genes."""
    gene, coefficients = points.gene(), prior.coefficients(design.centre)
    if design.centre.size == 1:
        return prior.mu[gene], prior.sigma2[gene]
    terms = coefficients[gene[:, None], design.columns[points.pattern]]
    return (terms * design.values[points.pattern]).sum(axis=1), prior.sigma2[gene]


def thinning_slope(
    points: Points, mean: Floats, sigma2: Floats, quantum: float
) -> tuple[Floats, Floats]:
    """Give the modes, and terms whose mean is how the mean mode drifts with log depth.

    For Poisson counts t with any distribution of rates, the derivative of E f(t, x) in the log
    depth x is E[t (f(t, x) - f(t - 1, x)) + ∂f/∂x]. So the drift that sequencing alone causes can
    be measured without trusting the prior, and apart from any biology that goes with depth.
    Where a molecule adds `quantum` to a count, that takes the place of 1.
    """
    counts, log_offset = points.counts, points.log_offset
    modes = mode(counts, log_offset, mean, sigma2)
    one_fewer = mode(np.maximum(counts - quantum, 0), log_offset, mean, sigma2)
    return modes, np.maximum(counts / quantum, 1) * (modes - one_fewer) - reliability(
        modes + log_offset, sigma2
    )


def reliability(log_count: Floats, sigma2: Floats) -> Floats:
    """λσ² / (1 + λσ²): the share of a true difference that the mode keeps at a latent count λ."""
    signal = np.exp(log_count) * sigma2
    return signal / (1 + signal)
