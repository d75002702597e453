"""The default fit of each gene's prior, in two stages of Newton steps.

With θ = (coefficients of the prior mean, s = log σ²), and L the likelihood with the log rates
integrated out (see `likelihood.py`):

1. Maximise Σ_cells log L(θ) - (s - m)² / (2 sd²) over all of θ, where (m, sd) is the hyperprior.
   This gives σ², and replaces the paper's update of it.
2. Keep σ², and find the coefficients that equal the regression of the modes on the design. This is
   the fixed point of the paper's update of mu (`paper.update_prior`).

In both stages, the coefficients of covariates also have the weak prior `Design.penalty`.
"""

from typing import NamedTuple

import numpy as np

from ..compress.points import Points
from ..design import Design
from ..parameters import Parameters
from ..types import Floats, Ints, Mask
from .information import solve_information
from .objective import Derivatives, Objective, binned_objective, can_bin, plain_objective

#: Bounds on log σ². The lower is the Poisson noise of a count of ten million.
LOG_VARIANCE_RANGE = (-16.0, 6.0)
_MAX_ITERATIONS = 200
# A stage ends with a step below its tolerance. The error that is left is about that step squared.
_VARIANCE_TOLERANCE = 2e-3
_MEAN_TOLERANCE = _VARIANCE_TOLERANCE / 4
_BINNED_TOLERANCE = 1e-2  # binned cells err by the square of this anyway
# The first steps are taken on `Points.rough`, so that about one is left to take on all points.
_ROUGH_TOLERANCE, _ROUGH_ITERATIONS = 0.02, 5
# Steps below this are taken on trust: their gain can be less than the objective's rounding.
_TRUSTED_STEP = 0.02
# Far from the maximum Newton's steps overshoot, so those of log σ² and of the mean are capped.
_MAX_VARIANCE_STEP = 1.5
_MAX_MEAN_STEP = 4.0
# The second stage starts at most this far above the mean that the first stage found.
_MAX_GUESSED_BIAS = 2
# Without covariates, it also starts at most this far below the log of the gene's mean rate.
_MAX_START_BELOW_RATE = 5
_MIN_CURVATURE = 1e-12  # keeps a divisor above 0


class Estimates(NamedTuple):
    """The state of a fit, with a row for each gene. `solve` writes into these arrays."""

    #: Genes × columns of the design, the intercept first.
    coefficients: Floats
    log_variance: Floats
    converged: Mask
    mu_bias: Floats
    mu_se: Floats
    #: The log of the gene's total count over the total offset. It is only read.
    log_mean_rate: Floats

    def as_parameters(self, design: Design) -> Parameters:
        return Parameters(
            mu=_mu(self.coefficients, design),
            sigma2=np.exp(self.log_variance),
            converged=self.converged,
            mu_bias=self.mu_bias,
            mu_se=self.mu_se,
            beta=self.coefficients[:, 1:].copy(),
        )


def solve(
    points: Points, design: Design, hyperprior: tuple[float, float] | None, estimates: Estimates
) -> None:
    """Improve `estimates` in place, for the genes that have not converged yet.

    Without a hyperprior, the first stage is skipped. σ² then stays as it is, and `mu_bias` has no
    meaning, because there is no marginal estimate to compare mu with.
    """
    genes = np.flatnonzero(~estimates.converged)
    theta = np.column_stack([estimates.coefficients, estimates.log_variance])
    binned = can_bin(points, design)
    objective = binned_objective(points, design) if binned else plain_objective(points, design)
    rough = plain_objective(points.rough(), design) if points.are_nodes else None

    def run_stage(
        hyperprior: tuple[float, float] | None, tolerance: float
    ) -> tuple[Mask, Derivatives]:
        if rough is not None:
            _maximise(rough, design, genes, theta, hyperprior, _ROUGH_TOLERANCE, _ROUGH_ITERATIONS)
        tolerance = _BINNED_TOLERANCE if binned else tolerance
        return _maximise(objective, design, genes, theta, hyperprior, tolerance, _MAX_ITERATIONS)

    variance_converged = np.ones(genes.size, bool)
    variance_of_s: Floats = np.zeros(genes.size)
    marginal_mu: Floats = np.zeros(genes.size)
    if hyperprior is not None:
        variance_converged, last = run_stage(hyperprior, _VARIANCE_TOLERANCE)
        variance_of_s = 1 / _profile_out_coefficients(last, design)[0]
        marginal_mu = _mu(theta[genes, :-1], design)
        theta[:, 0] = _guess_intercept_of_modes(theta, points, estimates.log_mean_rate)
    mean_converged, last = run_stage(None, _MEAN_TOLERANCE)

    estimates.coefficients[genes] = theta[genes, :-1]
    estimates.log_variance[genes] = theta[genes, -1]
    estimates.converged[genes] = variance_converged & mean_converged
    estimates.mu_bias[genes] = _mu(theta[genes, :-1], design) - marginal_mu
    estimates.mu_se[genes] = _standard_error_of_mu(last, design, variance_of_s)


def _mu(coefficients: Floats, design: Design) -> Floats:
    """Give the prior mean at the mean row of the design."""
    return (coefficients * design.centre).sum(axis=1)


def _guess_intercept_of_modes(theta: Floats, points: Points, log_mean_rate: Floats) -> Floats:
    """Guess where the second stage will end, from the result of the first.

    The mean of the modes lies above the marginal mean: by about σ² / 2 for a rare gene, and by
    less for an abundant one. With a very wide prior, it lies far above.
    """
    mean_count = points.total(points.counts) / points.total(1.0)
    usual_bias = 0.5 * np.exp(theta[:, -1]) / (1 + 3 * mean_count)
    intercept = theta[:, 0] + np.minimum(usual_bias, _MAX_GUESSED_BIAS)
    has_covariates = theta.shape[1] > 2
    if has_covariates:
        return intercept
    return np.maximum(intercept, log_mean_rate - _MAX_START_BELOW_RATE)


def _standard_error_of_mu(sums: Derivatives, design: Design, variance_of_s: Floats) -> Floats:
    """Combine the error of mu at a known σ² with what the error of s = log σ² moves mu by."""
    solved = _solve(sums, design, np.tile(design.centre, (variance_of_s.size, 1)))
    slope_in_s = (solved * sums.with_s[:, :-1]).sum(axis=1)
    return np.sqrt(np.abs(solved @ design.centre) + slope_in_s**2 * variance_of_s)


def _maximise(
    objective: Objective,
    design: Design,
    genes: Ints,
    theta: Floats,
    hyperprior: tuple[float, float] | None,
    tolerance: float,
    max_steps: int,
) -> tuple[Mask, Derivatives]:
    """Take Newton steps in these genes' rows of `theta`, in place.

    With a hyperprior this is the first stage, and without one it is the second. Give whether each
    gene converged, and its last derivatives.
    """
    last = Derivatives.zeros(genes.size, design)
    # Neighbouring points share the cost of the widest integral among them, so group the genes by σ.
    # Within a group they keep their order, in which their points are quickest to read.
    group = np.zeros(genes.size) if hyperprior is None else 2 * np.exp(theta[genes, -1] / 2)
    active = np.argsort(group.astype(np.int8), kind="stable")
    # These three have a column or an entry for each active gene.
    step = np.zeros((theta.shape[1], genes.size))
    size, best = np.zeros(genes.size), np.full(genes.size, -np.inf)
    for _ in range(max_steps):
        if not active.size:
            break
        own = genes[active]
        at = theta.take(own, axis=0)
        sums = objective(own, at, hyperprior is not None)
        _add_priors(sums, at, design, hyperprior)
        last.information[active], last.with_s[active] = sums.information, sums.with_s

        # A gene whose last step went downhill goes half of the way back.
        overshot = (sums.value < best) & (size > _TRUSTED_STEP)
        newton = _newton_step(sums, design, None if hyperprior is None else at[:, -1])
        step = np.where(overshot, step / 2, newton)
        theta[own] = at + np.where(overshot, -step, step).T
        size, best = np.abs(step).max(axis=0), np.where(overshot, best, sums.value)

        going = np.flatnonzero(size >= tolerance)
        active, step, size, best = active[going], step.take(going, axis=1), size[going], best[going]
    return np.bincount(active, minlength=genes.size) == 0, last


def _add_priors(
    sums: Derivatives, theta: Floats, design: Design, hyperprior: tuple[float, float] | None
) -> None:
    """Add the log priors of the coefficients and of s. `_solve` adds the former's information."""
    if design.centre.size > 1:
        coefficients, (diagonal, level_means) = theta[:, :-1], design.penalty
        pull = coefficients * diagonal - coefficients @ level_means.T @ level_means
        sums.value[:] -= 0.5 * (pull * coefficients).sum(axis=1)
        sums.gradient[:, :-1] -= pull
    if hyperprior is not None:
        mean, sd = hyperprior
        distance = (theta[:, -1] - mean) / sd
        sums.value[:] -= 0.5 * distance**2
        sums.gradient[:, -1] -= distance / sd
        sums.with_s[:, -1] += sd**-2.0


def _newton_step(sums: Derivatives, design: Design, s: Floats | None) -> Floats:
    """Give a capped uphill step in θ, as a column for each gene. Without `s`, σ² stays fixed."""
    step = np.zeros(sums.gradient.shape[::-1])
    step[:-1] = _solve(sums, design, sums.gradient[:, :-1]).T
    if s is not None:
        curvature, response = _profile_out_coefficients(sums, design)
        slope = sums.gradient[:, -1] - (sums.with_s[:, :-1].T * step[:-1]).sum(axis=0)
        lowest = np.maximum(-_MAX_VARIANCE_STEP, LOG_VARIANCE_RANGE[0] - s)
        highest = np.minimum(_MAX_VARIANCE_STEP, LOG_VARIANCE_RANGE[1] - s)
        step[-1] = np.clip(slope / curvature, lowest, highest)
        step[:-1] += response.T * step[-1]
    return step * (_MAX_MEAN_STEP / np.maximum(np.abs(step).max(axis=0), _MAX_MEAN_STEP))


def _profile_out_coefficients(sums: Derivatives, design: Design) -> tuple[Floats, Floats]:
    """Give the curvature in s if the coefficients follow it, and their slopes in s as they do.

    The objective is concave in the coefficients, so only this curvature can have the wrong sign. We
    use its absolute value.
    """
    response = -_solve(sums, design, sums.with_s[:, :-1])
    curvature = sums.with_s[:, -1] + (response * sums.with_s[:, :-1]).sum(axis=1)
    return np.maximum(np.abs(curvature), _MIN_CURVATURE), response


def _solve(sums: Derivatives, design: Design, right: Floats) -> Floats:
    """Divide each gene's row of `right` by the information among its coefficients."""
    if design.centre.size == 1:
        return right / np.maximum(np.abs(sums.information), _MIN_CURVATURE)
    return solve_information(design, sums.information, right)
