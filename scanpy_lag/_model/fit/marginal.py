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
from ..kernels.jit import inline, kernel
from ..parameters import Parameters
from ..types import Floats, Ints, Mask
from .objective import Derivatives, Objective
from .own_means import BinnedObjective, can_bin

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


class _Maximum(NamedTuple):
    """Where Newton's steps ended, with a row for each gene that took them."""

    converged: Mask
    #: The last information matrix, factored as L D L'. D is on the diagonal, and L is below it.
    ldl: Floats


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
    objective = BinnedObjective(points, design) if binned else Objective(points, design)
    rough = Objective(points.rough(), design) if points.are_nodes else None

    def run_stage(hyperprior: tuple[float, float] | None, tolerance: float) -> _Maximum:
        if rough is not None:
            _maximise(rough, design, genes, theta, hyperprior, _ROUGH_TOLERANCE, _ROUGH_ITERATIONS)
        tolerance = _BINNED_TOLERANCE if binned else tolerance
        return _maximise(objective, design, genes, theta, hyperprior, tolerance, _MAX_ITERATIONS)

    variance_converged = np.ones(genes.size, bool)
    variance_of_s: Floats = np.zeros(genes.size)
    marginal_mu: Floats = np.zeros(genes.size)
    if hyperprior is not None:
        first = run_stage(hyperprior, _VARIANCE_TOLERANCE)
        variance_converged = first.converged
        variance_of_s = 1 / first.ldl[:, -1, -1]
        marginal_mu = _mu(theta[genes, :-1], design)
        theta[:, 0] = _guess_intercept_of_modes(theta, points, estimates.log_mean_rate)
    second = run_stage(None, _MEAN_TOLERANCE)

    estimates.coefficients[genes] = theta[genes, :-1]
    estimates.log_variance[genes] = theta[genes, -1]
    estimates.converged[genes] = variance_converged & second.converged
    estimates.mu_bias[genes] = _mu(theta[genes, :-1], design) - marginal_mu
    estimates.mu_se[genes] = _standard_error_of_mu(second.ldl, design.centre, variance_of_s)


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


def _standard_error_of_mu(ldl: Floats, centre: Floats, variance_of_s: Floats) -> Floats:
    """Combine the error of mu at a known σ² with what the error of s = log σ² moves mu by."""
    p = centre.size
    solved = np.empty((len(ldl), p))  # L⁻¹ centre, by forward substitution
    for k in range(p):
        solved[:, k] = centre[k] - (ldl[:, k, :k] * solved[:, :k]).sum(axis=1)
    at_known_s = (solved**2 / ldl.diagonal(axis1=1, axis2=2)[:, :p]).sum(axis=1)
    slope_in_s = (solved * ldl[:, p, :p]).sum(axis=1)
    return np.sqrt(at_known_s + slope_in_s**2 * variance_of_s)


def _maximise(
    objective: Objective | BinnedObjective,
    design: Design,
    genes: Ints,
    theta: Floats,
    hyperprior: tuple[float, float] | None,
    tolerance: float,
    max_steps: int,
) -> _Maximum:
    """Take Newton steps in these genes' rows of `theta`, in place.

    With a hyperprior this is the first stage, and without one it is the second.
    """
    n, size = theta.shape
    marginal = hyperprior is not None
    # The normal prior on θ has this precision matrix and this mean.
    penalty, middle = np.zeros((size, size)), np.zeros(size)
    penalty[:-1, :-1] = design.penalty
    if hyperprior is not None:
        mean, sd = hyperprior
        middle[-1], penalty[-1, -1] = mean, sd**-2.0

    sums = Derivatives(np.zeros(n), np.zeros((n, size)), np.zeros((n, size, size)))
    steps, ldl = np.zeros((n, size)), np.zeros((n, size, size))
    best, last_size = np.full(n, -1e300), np.zeros(n)  # kernels must not meet -inf
    # Neighbouring points share the cost of the widest integral among them, so sort the genes by σ².
    active = genes[np.argsort(theta[genes, -1], kind="stable")]
    for _ in range(max_steps):
        if not active.size:
            break
        objective.add(active, theta, sums, marginal=marginal)
        _advance(active, *sums, penalty, middle, marginal, theta, steps, ldl, best, last_size)
        active = active[last_size[active] >= tolerance]
    return _Maximum(last_size[genes] < tolerance, ldl[genes])


@kernel
def _advance(
    genes: Ints,
    value: Floats,
    gradient: Floats,
    information: Floats,
    penalty: Floats,
    middle: Floats,
    free_variance: bool,
    theta: Floats,
    steps: Floats,
    factors: Floats,
    best: Floats,
    last_size: Floats,
) -> None:
    """Move each gene's θ by a Newton step, or half of the way back if its last step went downhill.

    First the normal prior on θ, with precision `penalty` and mean `middle`, is added to the value
    and its derivatives. They are cleared afterwards, for the next sum. `steps`, `best` and
    `last_size` carry each gene's last step, highest value and last step size from call to call.
    `factors` receives the L D L' factors of the information.
    """
    size = middle.size
    for gene in genes:
        own, step, slope, matrix = theta[gene], steps[gene], gradient[gene], factors[gene]
        for j in range(size):
            for k in range(size):
                pull = penalty[j, k] * (own[k] - middle[k])
                slope[j] -= pull
                value[gene] -= 0.5 * pull * (own[j] - middle[j])
                matrix[j, k], information[gene, j, k] = information[gene, j, k] + penalty[j, k], 0.0
        overshot = value[gene] < best[gene] and last_size[gene] > _TRUSTED_STEP
        if overshot:
            last_size[gene] *= 0.5
        else:
            best[gene] = value[gene]
            last_size[gene] = _newton_step(own[-1], free_variance, slope, matrix, step)
        for k in range(size):
            step[k] *= 0.5 if overshot else 1.0
            own[k] += -step[k] if overshot else step[k]
            slope[k] = value[gene] = 0.0


@inline
def _newton_step(
    s: float, free_variance: bool, gradient: Floats, information: Floats, step: Floats
) -> float:
    """Write a capped uphill step, and return its size. `information` is overwritten by its L D L'.

    The objective is concave in the coefficients. So only the last entry of D, which is the
    curvature in log σ² with the coefficients profiled out, can have the wrong sign. We use its
    absolute value.
    """
    p = step.size - 1
    for i in range(p + 1):
        for j in range(i + 1):
            entry = information[i, j]
            for k in range(j):
                entry -= information[i, k] * information[j, k] * information[k, k]
            information[i, j] = entry / information[j, j] if j < i else max(abs(entry), 1e-12)
        step[i] = gradient[i]
        for k in range(i):
            step[i] -= information[i, k] * step[k]
    low = max(-_MAX_VARIANCE_STEP, LOG_VARIANCE_RANGE[0] - s)
    high = min(_MAX_VARIANCE_STEP, LOG_VARIANCE_RANGE[1] - s)
    step[p] = min(max(step[p] / information[p, p], low), high) if free_variance else 0.0
    size = abs(step[p])
    for i in range(p - 1, -1, -1):
        step[i] /= information[i, i]
        for k in range(i + 1, p + 1):
            step[i] -= information[k, i] * step[k]
        size = max(size, abs(step[i]))
    if size > _MAX_MEAN_STEP:
        for i in range(p + 1):
            step[i] *= _MAX_MEAN_STEP / size
    return min(size, _MAX_MEAN_STEP)
