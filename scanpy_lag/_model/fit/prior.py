"""Learn a prior for every gene."""

from typing import Literal

import numpy as np
from scipy import special

from ..compress.points import Points
from ..design import Design
from ..kernels.jit import kernel
from ..kernels.special import exp, log
from ..observations import Observations
from ..parameters import Parameters
from ..types import Floats, Ints
from . import icm, marginal

Method = Literal["marginal", "icm"]

#: Mean and SD of the normal hyperprior on log σ²: 95% of it lies between σ² = 0.14 and 7.
DEFAULT_HYPERPRIOR = (0.0, 1.0)
# A gene that was never seen is given the rate of half a count in the whole data set.
_UNSEEN_TOTAL = 0.5
# Below this total, real-valued counts say nothing about σ².
_FAINT_TOTAL = 1e-3
# Interpolation errs by about 1e-6 of a count per cell, which matters only where counts are above
# the first figure and vary by little more than Poisson noise: σ² × count below the second.
_LARGE_COUNT = 300.0
_NEAR_POISSON = 30.0
_GAP = 2.5  # a mean log count of the non-zeros that leaves a gap above the zeros


def fit(
    data: Observations,
    method: Method = "marginal",
    hyperprior: tuple[float, float] = DEFAULT_HYPERPRIOR,
) -> Parameters:
    """Fit each gene on its own. Cells with an offset of 0 take no part."""
    design = data.design

    def solve(points: Points, _: slice) -> Parameters:
        return _fit_icm(points) if method == "icm" else fit_marginal(points, design, hyperprior)

    prior = Parameters.concatenate(data.map_genes(solve, label="Fitting genes"))
    if data.is_compressed and method == "marginal":
        count = np.exp(prior.mu) * data.offset.mean()
        redo = np.flatnonzero((count > _LARGE_COUNT) & (prior.sigma2 * count < _NEAR_POISSON))
        if redo.size:
            exact = data.select(redo).map_genes(solve, label="Refining genes", exact=True)
            prior.assign(redo, Parameters.concatenate(exact))
    return prior


def fit_marginal(points: Points, design: Design, hyperprior: tuple[float, float]) -> Parameters:
    """Fit σ² and the prior mean of some genes."""
    n, total, exposure, excess, *detected = _moments(points).T
    # Start from the moment estimate of σ², weighed against the hyperprior by a rough precision.
    mean, sd = hyperprior
    moment = np.log1p(np.maximum(excess, 0.1))
    reliability = np.where(total < _FAINT_TOTAL, 0, 1 - 1 / (1 + total / n * moment))
    precision = 0.5 * n * reliability**2
    s = (precision * np.log(moment) + mean / sd**2) / (precision + 1 / sd**2)
    start = _start(total, exposure, np.clip(s, *marginal.LOG_VARIANCE_RANGE), design)
    _start_from_censoring(start, n, *detected)
    return _unpack(marginal.solve(points, design, hyperprior, start), design)


def _start_from_censoring(
    start: Floats, n: Floats, n_detected: Floats, log_counts: Floats, log_rates: Floats
) -> None:
    """Where zeros stand beside large counts, start from a normal that is censored at half a count.

    Moments would start these genes a dozen Newton steps from the answer.
    """
    gapped = (n_detected > 0.5) & (n_detected < 0.9 * n) & (log_counts > _GAP * n_detected)
    n_detected = n_detected[gapped]
    share, above = n_detected / n[gapped], log_counts[gapped] / n_detected + np.log(2)
    cut = -special.ndtri(share)
    tail_mean = np.exp(-0.5 * cut**2) / np.sqrt(2 * np.pi) / share
    # With few detections the hyperprior holds σ back.
    sigma = (above / (tail_mean - cut)) ** (n_detected / (n_detected + 3))
    log_variance = np.minimum(2 * np.log(sigma), marginal.LOG_VARIANCE_RANGE[1])
    start[gapped, marginal.LOG_VARIANCE] = log_variance
    start[gapped, marginal.N_FIELDS] = (
        log_rates[gapped] / n_detected - above - cut * np.exp(log_variance / 2)
    )


def fit_mean(points: Points, design: Design, sigma2: Floats, near: Parameters) -> Parameters:
    """Fit the prior mean of some genes at a given σ², starting from that of `near`."""
    _, total, exposure, *_ = _moments(points).T
    start, seen = _start(total, exposure, np.log(sigma2), design), total >= _FAINT_TOTAL
    start[seen, marginal.N_FIELDS :] = near.coefficients(design.centre)[seen]
    return _unpack(marginal.solve(points, design, None, start), design)


def _fit_icm(points: Points) -> Parameters:
    n, total, exposure, *_ = _moments(points).T
    design = Design.intercept()
    rows = _start(total, exposure, np.log(icm.MIN_VARIANCE), design)
    seen = total >= _FAINT_TOTAL
    mu, sigma2, converged = icm.solve(points)[seen].T
    rows[:, marginal.CONVERGED] = False
    rows[seen, marginal.N_FIELDS] = mu
    rows[seen, marginal.LOG_VARIANCE] = np.log(sigma2)
    rows[seen, marginal.CONVERGED] = converged
    rows[seen, marginal.SE] = np.sqrt(sigma2 / n[seen] + 1 / total[seen])
    return _unpack(rows, design)


def _start(total: Floats, exposure: Floats, log_variance: Floats, design: Design) -> Floats:
    """Lay out the solver's rows. For a faint gene these are final."""
    faint = total < _FAINT_TOTAL
    rows = np.zeros((total.size, marginal.N_FIELDS + design.centre.size))
    log_rate = np.log(np.where(total > 0, total, _UNSEEN_TOTAL) / exposure)
    rows[:, marginal.N_FIELDS] = log_rate - np.where(faint, 0, np.exp(log_variance) / 2)
    rows[:, marginal.MODES_START] = log_rate - 5
    rows[:, marginal.LOG_VARIANCE] = log_variance
    rows[:, marginal.SE] = _UNSEEN_TOTAL**-0.5
    rows[:, marginal.CONVERGED] = faint
    return rows


def _unpack(rows: Floats, design: Design) -> Parameters:
    coefficients = rows[:, marginal.N_FIELDS :]
    return Parameters(
        mu=(coefficients * design.centre).sum(axis=1),
        sigma2=np.exp(rows[:, marginal.LOG_VARIANCE]),
        converged=rows[:, marginal.CONVERGED] > 0,
        mu_bias=rows[:, marginal.BIAS].copy(),
        mu_se=rows[:, marginal.SE].copy(),
        beta=coefficients[:, 1:].copy(),
    )


def _moments(points: Points) -> Floats:
    """Give each gene's cells, total count, total offset, and squared CV beyond Poisson noise.

    Then, roughly, how many cells have a count, and their sums of log counts and log rates.
    """
    out = np.zeros((points.start.size - 1, 7))
    _add_moments(*points[:4], out)
    out[:, 3] = out[:, 3] * out[:, 2] / np.maximum(out[:, 1], _FAINT_TOTAL) ** 2 - 1
    return out


@kernel
def _add_moments(
    start: Ints, counts: Floats, log_offset: Floats, weights: Floats, out: Floats
) -> None:
    for gene in range(out.shape[0]):
        n = exposure = total = pairs = 0.0
        for i in range(np.uint64(start[gene]), np.uint64(start[gene + 1])):
            count, weight, offset = counts[i], weights[i], exp(log_offset[i])
            n += weight
            exposure += weight * offset
            if count > 0:
                total += weight * count
                pairs += weight * count * (count - 1.0) / offset
                log_count = log(count)
                out[gene, 4] += weight
                out[gene, 5] += weight * log_count
                out[gene, 6] += weight * (log_count - log_offset[i])
        out[gene, 0], out[gene, 1], out[gene, 2], out[gene, 3] = n, total, exposure, pairs
