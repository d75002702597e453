"""The posterior of a log rate z, as functions of NumPy arrays. `paper.py` states the model.

This module gives the mode, the value that users get for it, and how the mode responds to the true
rate and to depth. With λ = o exp(z) the latent count,

    reliability R = λσ² / (1 + λσ²)

is the share of a true difference in z that shows in the mode. It is near 0 in a shallow cell,
whose mode stays at the prior mean, and near 1 in a deep one.
"""

from dataclasses import dataclass

import numpy as np

from .. import paper
from ..compress.points import Points
from ..design import Design
from ..kernels.special import log_omega
from ..parameters import Parameters
from ..types import Floats, Mask

_STEPS_TO_ROUNDING = 2  # after so many refinements, the kernel's log omega is exact in float64


def mode(counts: Floats | float, log_offset: Floats, mean: Floats, sigma2: Floats) -> Floats:
    """Give the paper's mode, with our compiled omega function in place of SciPy's slower one.

    `mean` is the prior mean. The arguments broadcast.
    """
    return paper.mode_at_log_offset(counts, log_offset, mean, sigma2, _compiled_log_omega)


def _compiled_log_omega(argument: Floats) -> Floats:
    argument = np.ascontiguousarray(argument)
    result = np.empty_like(argument)
    log_omega(argument.ravel(), result.ravel(), _STEPS_TO_ROUNDING)
    return result


@dataclass(frozen=True)
class ValueFormula:
    """From the mode to the value that the user gets, and back:

        value = scale × (mode - prior mean + kept mean + added offset).

    The kept mean is mu if covariates are removed, and otherwise the prior mean itself. The added
    offset is the cell's log offset for lag, and 0 for nlag. The kernels of `latent_logs.py` and
    `own_means.py` spell out the same sum, for speed. Arguments broadcast to cells × genes.
    """

    mu: Floats
    remove_covariates: bool
    #: None asks for nlag. A number asks for lag, and is the log offset to add for an empty cell.
    empty_log_offset: float | None
    #: What the natural logs are multiplied by, which is 1 / log(base) for another base.
    scale: float

    def kept_mean(self, prior_mean: Floats) -> Floats:
        return self.mu if self.remove_covariates else prior_mean

    def added_offset(self, log_offset: Floats, is_empty: Mask) -> Floats:
        if self.empty_log_offset is None:
            return np.zeros(log_offset.shape)
        return np.where(is_empty, self.empty_log_offset, log_offset)

    def to_values(self, modes: Floats, prior_mean: Floats, added_offset: Floats) -> Floats:
        """Turn modes into values, in place. Terms that cancel or are 0 cost no pass."""
        if self.remove_covariates:
            modes -= prior_mean
            modes += self.mu
        if self.empty_log_offset is not None:
            modes += added_offset
        if self.scale != 1:
            modes *= self.scale
        return modes

    def to_modes(self, values: Floats, prior_mean: Floats, added_offset: Floats) -> Floats:
        """Undo `to_values`."""
        return values / self.scale - (self.kept_mean(prior_mean) - prior_mean + added_offset)


def reliability(log_count: Floats, sigma2: Floats) -> Floats:
    """Give the share of a true difference that the mode keeps, at this log of the latent count."""
    signal = np.exp(log_count) * sigma2
    return signal / (1 + signal)


def at_points(points: Points, prior: Parameters, design: Design) -> tuple[Floats, Floats]:
    """Give the prior mean and σ² at each point. `prior` must hold just the genes of `points`."""
    gene = points.gene()
    if design.centre.size == 1:  # there are no covariates
        return prior.mu[gene], prior.sigma2[gene]
    coefficients = prior.coefficients(design.centre)[gene[:, None], design.columns[points.pattern]]
    return (coefficients * design.values[points.pattern]).sum(axis=1), prior.sigma2[gene]


def modes_and_drift(
    points: Points, mean: Floats, sigma2: Floats, quantum: float
) -> tuple[Floats, Floats]:
    """Give the modes, and measure how they would drift if the same cells were sequenced deeper.

    The mean of the drifts over a gene's cells is the derivative of its mean mode in log depth.
    Let f(t, x) be the mode for a count t at a log depth x. For Poisson counts with any
    distribution of rates,

        d/dx E f(t, x) = E[t (f(t, x) - f(t - 1, x)) + ∂f/∂x],    where ∂f/∂x = -R.

    So the drift that sequencing alone causes can be measured without trusting the prior, and
    apart from any biology that goes with depth. `quantum` is what one molecule adds to a count:
    1 for UMIs, and otherwise the step that takes the place of 1 in this formula.
    """
    counts, log_offset = points.counts, points.log_offset
    modes = mode(counts, log_offset, mean, sigma2)
    with_one_fewer = mode(np.maximum(counts - quantum, 0), log_offset, mean, sigma2)
    molecules = np.maximum(counts / quantum, 1)
    drift = molecules * (modes - with_one_fewer) - reliability(modes + log_offset, sigma2)
    return modes, drift
