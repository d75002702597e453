"""The default fit: σ² from the marginal likelihood, then the prior mean from the modes."""

import numpy as np

from ..compress.points import Points
from ..design import Design
from ..kernels.jit import inline, kernel
from ..types import Floats, Ints, Mask
from .objective import Derivatives, Objective
from .own_means import BinnedObjective, can_bin

#: Bounds on log σ². The lower is the Poisson noise of a count of ten million.
LOG_VARIANCE_RANGE = (-16.0, 6.0)
_MAX_ITERATIONS = 200
# Newton's error after a step is about that step squared.
_TOLERANCE = 2e-3
_BINNED_TOLERANCE = 1e-2  # the bins themselves err by its square
# The first steps are taken on fewer points, so that about one is left to take on all.
_ROUGH_TOLERANCE, _ROUGH_ITERATIONS = 0.02, 5
# Steps below this are taken on trust: their gain can be less than the objective's rounding.
_TRUSTED_STEP = 0.02
_MAX_VARIANCE_STEP = 1.5
_MAX_MEAN_STEP = 4.0
# Columns of the result, before the coefficients.
LOG_VARIANCE, CONVERGED, BIAS, SE, MODES_START, N_FIELDS = range(6)


def solve(
    points: Points, design: Design, hyperprior: tuple[float, float] | None, start: Floats
) -> Floats:
    """Improve `start`, a row for each gene, in place. Rows with CONVERGED set are skipped.

    Without a hyperprior, σ² stays as it is.
    """
    genes, centre, binned = (
        np.flatnonzero(start[:, CONVERGED] == 0),
        design.centre,
        can_bin(points, design),
    )
    objectives = [(BinnedObjective if binned else Objective)(points, design)]
    if points.are_nodes:
        objectives.insert(0, Objective(points.rough(), design))
    theta, p = np.column_stack([start[:, N_FIELDS:], start[:, LOG_VARIANCE]]), centre.size

    def maximise(of: tuple[float, float] | None, tolerance: float) -> tuple[Mask, Floats]:
        for rough in objectives[:-1]:
            _maximise(rough, design, genes, theta, of, _ROUGH_TOLERANCE, _ROUGH_ITERATIONS)
        return _maximise(objectives[-1], design, genes, theta, of, tolerance, _MAX_ITERATIONS)

    converged = np.ones(genes.size, bool)
    s_variance, bias = np.zeros((2, genes.size))
    if hyperprior is not None:
        tolerance = _BINNED_TOLERANCE if binned else _TOLERANCE
        converged, factors = maximise(hyperprior, tolerance)
        s_variance, bias = 1 / factors[:, p, p], -(theta[genes, :p] * centre).sum(axis=1)
        # Start from the usual bias. With a very wide prior, the mean of the modes is far above.
        mean_count = points.total(points.counts) / points.total(1.0)
        theta[:, 0] += np.minimum(0.5 * np.exp(theta[:, p]) / (1 + 3 * mean_count), 2)
        if p == 1:
            theta[:, 0] = np.maximum(theta[:, 0], start[:, MODES_START])
    tolerance = _BINNED_TOLERANCE if binned else _TOLERANCE / 4
    settled, factors = maximise(None, tolerance)

    # The error of the mean at a known σ², plus what the error of σ² moves it by.
    solved = np.empty((genes.size, p))
    for k in range(p):
        solved[:, k] = centre[k] - (factors[:, k, :k] * solved[:, :k]).sum(axis=1)
    direct = (solved**2 / factors.diagonal(axis1=1, axis2=2)[:, :p]).sum(axis=1)
    start[genes, SE] = np.sqrt(direct + (solved * factors[:, p, :p]).sum(axis=1) ** 2 * s_variance)
    start[genes, BIAS] = bias + (theta[genes, :p] * centre).sum(axis=1)
    start[genes, LOG_VARIANCE], start[genes, CONVERGED] = theta[genes, p], converged & settled
    start[genes, N_FIELDS:] = theta[genes, :p]
    return start


def _maximise(
    objective: Objective | BinnedObjective,
    design: Design,
    genes: Ints,
    theta: Floats,
    hyperprior: tuple[float, float] | None,
    tolerance: float,
    most_steps: int,
) -> tuple[Mask, Floats]:
    """Take Newton steps in these rows of `theta`: of the marginal likelihood, if with a hyperprior.

    Tell which genes converged, and give L and D of their last information's LDL'.
    """
    (n, size), marginal = theta.shape, hyperprior is not None
    found = Derivatives(np.zeros(n), np.zeros((n, size)), np.zeros((n, size, size)))
    penalty, middle = np.zeros((size, size)), np.zeros(size)
    penalty[:-1, :-1] = design.penalty
    if hyperprior is not None:
        middle[-1], penalty[-1, -1] = hyperprior[0], hyperprior[1] ** -2.0
    steps, factors = np.zeros((n, size)), np.zeros((n, size, size))
    best, last_size = np.full(n, -1e300), np.zeros(n)
    # Genes of like σ² need as many nodes for their integrals.
    active = genes[np.argsort(theta[genes, -1], kind="stable")]
    for _ in range(most_steps):
        if not active.size:
            break
        objective.add(active, theta, found, marginal=marginal)
        _advance(active, *found, penalty, middle, marginal, theta, steps, factors, best, last_size)
        active = active[last_size[active] >= tolerance]
    return last_size[genes] < tolerance, factors[genes]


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
    """Add θ's normal prior to the derivatives, clear those, and step on or half the way back."""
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
    """Write a bounded uphill step and return its size; leave L and D of LDL' in `information`.

    The objective is concave in the coefficients, so only the last pivot, the curvature of the
    profile in log σ², can have the wrong sign.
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
