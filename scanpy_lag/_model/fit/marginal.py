"""The default fit: σ² from the marginal likelihood, then the prior mean from the modes."""

import math

import numpy as np

from ..compress.bins import find_planes
from ..compress.points import Points
from ..design import Design
from ..kernels.jit import kernel
from ..types import Floats, Ints
from . import likelihood as lk
from .own_means import BinnedCells, add_bins, bin_at, prepare_bins

#: Bounds on log σ². The lower is the Poisson noise of a count of ten million.
LOG_VARIANCE_RANGE = (-16.0, 6.0)
_MAX_ITERATIONS = 200
# Newton's error after a step is about that step squared.
_TOLERANCE = 1e-3
_BINNED_TOLERANCE = 1e-2  # the bins themselves err by its square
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
    rows = (design.columns, design.values, design.penalty)
    bins = prepare_bins(points, design)
    work = np.empty(
        (lk.N_ROWS, max(np.diff(points.start).max(), bins.counts.size * bool(bins.eta.size)))
    )
    _solve(points, rows, bins, design.centre, np.array(hyperprior or (), float), work, start)
    return start


DesignRows = tuple[Ints, Floats, Floats]


@kernel
def _solve(
    points: Points,
    rows: DesignRows,
    bins: BinnedCells,
    centre: Floats,
    hyperprior: Floats,
    work: Floats,
    out: Floats,
) -> None:
    p = centre.size
    theta, step, gradient = np.empty(p + 1), np.empty(p + 1), np.empty(p + 1)
    information = np.empty((p + 1, p + 1))
    for gene in range(out.shape[0]):
        if out[gene, CONVERGED]:
            continue
        first, stop = points.start[gene], points.start[gene + 1]
        planes = find_planes(points.counts[first : first + bins.eta.size])
        for k in range(p):
            theta[k] = out[gene, N_FIELDS + k]
        theta[p] = out[gene, LOG_VARIANCE]
        converged, s_variance, bias = True, 0.0, 0.0
        for stage in range(0 if hyperprior.size else 1, 2):
            marginal = stage == 0
            tolerance = _TOLERANCE if marginal else _TOLERANCE**2
            if bins.eta.size:
                tolerance = _BINNED_TOLERANCE
            best, size = -1e300, 0.0
            for _ in range(_MAX_ITERATIONS):
                value = _evaluate(
                    points,
                    first,
                    stop,
                    rows,
                    bins,
                    planes,
                    theta,
                    marginal,
                    work,
                    gradient,
                    information,
                )
                if marginal:
                    pull = (theta[p] - hyperprior[0]) / hyperprior[1] ** 2
                    value -= 0.5 * pull * (theta[p] - hyperprior[0])
                    gradient[p] -= pull
                    information[p, p] += 1.0 / hyperprior[1] ** 2
                if value < best and size > _TRUSTED_STEP:  # overshot: go half the way back
                    size *= 0.5
                    for k in range(p + 1):
                        step[k] *= 0.5
                        theta[k] -= step[k]
                    continue
                best = value
                size = _newton_step(theta[p], marginal, gradient, information, step)
                for k in range(p + 1):
                    theta[k] += step[k]
                if size < tolerance:
                    break
            else:
                converged = False
            if marginal:
                s_variance = 1.0 / information[p, p]
            for k in range(p):
                bias += (-1.0 if marginal else 1.0) * centre[k] * theta[k]
            if marginal and p == 1:  # with a very wide prior, the mean of the modes is far above
                theta[0] = max(theta[0], out[gene, MODES_START])
            elif marginal and bins.eta.size:  # steps are dear: start from the usual bias
                mean_count = points.counts[first:stop].mean()
                theta[0] += min(0.5 * math.exp(theta[p]) / (1.0 + 3.0 * mean_count), 2.0)
        # The error of the mean at a known σ², plus what the error of σ² moves it by.
        direct = drift = 0.0
        for k in range(p):
            step[k] = centre[k]
            for j in range(k):
                step[k] -= information[k, j] * step[j]
            direct += step[k] ** 2 / information[k, k]
            drift += step[k] * information[p, k]
        out[gene, SE] = math.sqrt(direct + drift**2 * s_variance)
        out[gene, LOG_VARIANCE], out[gene, CONVERGED], out[gene, BIAS] = theta[p], converged, bias
        for k in range(p):
            out[gene, N_FIELDS + k] = theta[k]


@kernel
def _evaluate(
    points: Points,
    first: int,
    stop: int,
    rows: DesignRows,
    bins: BinnedCells,
    planes: tuple[Ints, Ints],
    theta: Floats,
    marginal: bool,
    work: Floats,
    gradient: Floats,
    information: Floats,
) -> float:
    """Sum a gene's objective at θ = (coefficients, log σ²), its gradient and negative Hessian.

    The objective is the marginal likelihood, or the joint density at the modes. The latter is
    stationary in the coefficients exactly where they are the regression of the modes.
    """
    columns, values, penalty = rows
    n, p = stop - first, theta.size - 1
    weight, pattern = points.weight[first:stop], points.pattern[first:stop]
    log_offset, mean = points.log_offset[first:stop], 0.0
    counts = points.counts[first:stop]
    if bins.eta.size:
        n = bin_at(counts, planes, log_offset, theta, bins, work)
        counts = bins.counts[:n]
    else:
        for i in range(n):
            if i == 0 or pattern[i] != pattern[i - 1]:
                mean = 0.0
                for k in range(columns.shape[1]):
                    mean += values[pattern[i], k] * theta[columns[pattern[i], k]]
            work[lk.ETA, i] = log_offset[i] + mean
    lk.at_modes(counts, theta[p], work)
    if marginal:
        lk.integrate(n, theta[p], work)
    else:
        for i in range(n):
            work[lk.D_S, i] = work[lk.D_S_S, i] = 0.0
            work[lk.D_ETA_S, i] = work[lk.D_ETA_ETA, i] * work[lk.SHIFT, i]

    value = d_s = d_s_s = d_eta = d_eta_eta = d_eta_s = 0.0
    for j in range(p):
        gradient[j] = information[p, j] = 0.0
        for k in range(p):
            gradient[j] -= penalty[j, k] * theta[k]
            information[j, k] = penalty[j, k]
        value += 0.5 * gradient[j] * theta[j]
    if bins.eta.size:
        gradient[p] = information[p, p] = 0.0
        return value + add_bins(n, bins.binned_terms, work, gradient, information)
    for i in range(n):
        value += weight[i] * work[lk.VALUE, i]
        d_s += weight[i] * work[lk.D_S, i]
        d_s_s += weight[i] * work[lk.D_S_S, i]
        d_eta += weight[i] * work[lk.D_ETA, i]
        d_eta_eta += weight[i] * work[lk.D_ETA_ETA, i]
        d_eta_s += weight[i] * work[lk.D_ETA_S, i]
        if i + 1 < n and pattern[i + 1] == pattern[i]:
            continue
        for j in range(columns.shape[1]):
            column, x = columns[pattern[i], j], values[pattern[i], j]
            gradient[column] += x * d_eta
            information[p, column] -= x * d_eta_s
            for k in range(j + 1):
                information[column, columns[pattern[i], k]] -= x * values[pattern[i], k] * d_eta_eta
        d_eta = d_eta_eta = d_eta_s = 0.0
    gradient[p], information[p, p] = d_s, -d_s_s
    return value


@kernel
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
