"""Learn each gene's prior, Normal(mu, σ²), from its counts.

`fit` hands each gene's points to `marginal.py` (the default) or to `icm.py` (the paper's method).
Most of this module finds starting values for the former. For Poisson counts with log-normal rates,
the rates have a mean of exp(mu + σ² / 2) and a squared coefficient of variation (CV²) of exp(σ²) -
1. So the method of moments gives

    σ² = log(1 + CV²),    mu = log(total count / total offset) - σ² / 2.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from .. import paper
from ..compress.points import Points
from ..design import Design
from ..kernels.jit import kernel
from ..kernels.special import exp, log
from ..observations import Observations
from ..parameters import Parameters
from ..types import Floats, Ints, Mask
from . import icm, marginal
from .marginal import LOG_VARIANCE_RANGE, Estimates

Method = Literal["marginal", "icm"]

#: Mean and SD of the normal hyperprior on log σ²: 95% of it lies between σ² = 0.14 and 7.
DEFAULT_HYPERPRIOR = (0.0, 1.0)
# A gene that was never seen is given the rate of half a count in the whole data set.
_UNSEEN_TOTAL = 0.5
# A gene is *faint* if its total is below this. Its counts say nothing about σ², so it keeps its
# starting values.
_FAINT_TOTAL = 1e-3
# Interpolation errs by about 1e-6 of a count per cell. That matters only for a gene whose mean
# count is above _LARGE_COUNT, and whose σ² is below _NEAR_POISSON times its Poisson noise.
_LARGE_COUNT = 300.0
_NEAR_POISSON = 30.0
# The estimate of CV² can be negative by chance, so we start from at least this.
_MIN_START_CV2 = 0.1
# A gene is *on or off* if fewer than this share of cells have a count, and yet the mean log of
# those counts is above _ON_LOG_COUNT (about 12 counts).
_ON_SHARE = 0.9
_ON_LOG_COUNT = 2.5
# With this many non-zero counts, the start of such a gene is halfway to σ = 1 on a log scale.
_FEW_DETECTIONS = 3


class _Moments(NamedTuple):
    """Sums over each gene's cells."""

    n_cells: Floats
    total_count: Floats
    total_offset: Floats
    #: The sum of t (t - 1) / o. Unlike that of t² / o, it is not inflated by Poisson noise.
    pairs: Floats
    #: The last three are over the cells with a count. Interpolation makes them approximate.
    n_detected: Floats
    sum_log_count: Floats
    sum_log_rate: Floats

    @classmethod
    def of(cls, points: Points) -> "_Moments":
        sums = np.zeros((points.start.size - 1, len(cls._fields)))
        _add_moments(points.start, points.counts, points.log_offset, points.weight, sums)
        return cls(*sums.T)

    @property
    def faint(self) -> Mask:
        return self.total_count < _FAINT_TOTAL

    @property
    def cv2(self) -> Floats:
        """The squared coefficient of variation of the rates, without Poisson noise."""
        return self.pairs * self.total_offset / np.maximum(self.total_count, _FAINT_TOTAL) ** 2 - 1


def fit(
    data: Observations,
    method: Method = "marginal",
    hyperprior: tuple[float, float] = DEFAULT_HYPERPRIOR,
) -> Parameters:
    """Fit each gene on its own. Cells with an offset of 0 take no part."""
    design = data.design

    def solve(points: Points, _: slice) -> Parameters:
        return _fit_icm(points) if method == "icm" else fit_marginal(points, design, hyperprior)

    prior = Parameters.concatenate(data.map_genes_for_fit(solve, label="Fitting genes"))
    if data.is_compressed and method == "marginal":
        redo = _too_precise_to_interpolate(prior, data.offset)
    else:
        redo = np.flatnonzero(data.too_steep(prior.beta))
    if redo.size:
        exact = data.select(redo).map_genes(solve, label="Refining genes", exact=True)
        prior.assign(redo, Parameters.concatenate(exact))
    return prior


def _too_precise_to_interpolate(prior: Parameters, offset: Floats) -> Ints:
    """Find the genes that must be fitted again, with each cell as a point."""
    count = np.exp(prior.mu) * offset.mean()
    return np.flatnonzero((count > _LARGE_COUNT) & (prior.sigma2 * count < _NEAR_POISSON))


def fit_marginal(points: Points, design: Design, hyperprior: tuple[float, float]) -> Parameters:
    """Fit σ² and the prior mean of some genes, by the default method."""
    moments = _Moments.of(points)
    estimates = _start(moments, _start_of_log_variance(moments, hyperprior), design)
    _restart_on_or_off_genes(estimates, moments)
    marginal.solve(points, design, hyperprior, estimates)
    return estimates.as_parameters(design)


def fit_mean(points: Points, design: Design, sigma2: Floats, near: Parameters) -> Parameters:
    """Fit the prior mean of some genes at a given σ², starting from that of `near`."""
    moments = _Moments.of(points)
    estimates, fitted = _start(moments, np.log(sigma2), design), ~moments.faint
    estimates.coefficients[fitted] = near.coefficients(design.centre)[fitted]
    marginal.solve(points, design, None, estimates)
    return estimates.as_parameters(design)


def _fit_icm(points: Points) -> Parameters:
    """Fit some genes by the paper's iteration. A faint gene counts as collapsed."""
    moments, design = _Moments.of(points), Design.intercept()
    collapsed = np.full(moments.n_cells.size, np.log(paper.MIN_VARIANCE))
    estimates, fitted = _start(moments, collapsed, design), ~moments.faint
    mu, sigma2, converged = icm.solve(points)[fitted].T
    estimates.coefficients[fitted, 0] = mu
    estimates.log_variance[fitted] = np.log(sigma2)
    estimates.converged[:] = False
    estimates.converged[fitted] = converged > 0
    variance_of_mu = sigma2 / moments.n_cells[fitted] + 1 / moments.total_count[fitted]
    estimates.mu_se[fitted] = np.sqrt(variance_of_mu)
    return estimates.as_parameters(design)


def _start(moments: _Moments, log_variance: Floats, design: Design) -> Estimates:
    """Give the starting values that go with a log σ². For a faint gene they are final."""
    total, n_genes = moments.total_count, log_variance.size
    log_mean_rate = np.log(np.where(total > 0, total, _UNSEEN_TOTAL) / moments.total_offset)
    coefficients = np.zeros((n_genes, design.centre.size))
    coefficients[:, 0] = log_mean_rate - np.where(moments.faint, 0, np.exp(log_variance) / 2)
    return Estimates(
        coefficients,
        log_variance,
        converged=moments.faint,
        mu_bias=np.zeros(n_genes),
        mu_se=np.full(n_genes, _UNSEEN_TOTAL**-0.5),
        log_mean_rate=log_mean_rate,
    )


def _start_of_log_variance(moments: _Moments, hyperprior: tuple[float, float]) -> Floats:
    """Average the moment estimate of log σ² and the hyperprior's mean, by their precisions."""
    mean, sd = hyperprior
    sigma2 = np.log1p(np.maximum(moments.cv2, _MIN_START_CV2))
    mean_count = moments.total_count / moments.n_cells
    reliability = np.where(moments.faint, 0, 1 - 1 / (1 + mean_count * sigma2))
    precision = 0.5 * moments.n_cells * reliability**2
    log_variance = (precision * np.log(sigma2) + mean / sd**2) / (precision + 1 / sd**2)
    return np.clip(log_variance, *LOG_VARIANCE_RANGE)


def _restart_on_or_off_genes(estimates: Estimates, moments: _Moments) -> None:
    """Give better starting values to genes that have both many zeros and large counts.

    Their moments would start them a dozen Newton steps from the answer. We instead take their log
    counts to be normal, and to be seen only above half a count. The share of cells with a count
    says where that cut lies in SDs, and the mean distance of the log counts above it then gives σ.
    """
    detected = moments.n_detected
    genes = (
        (detected > 0.5)  # at least one cell, allowing for interpolation
        & (detected < _ON_SHARE * moments.n_cells)
        & (moments.sum_log_count > _ON_LOG_COUNT * detected)
    )
    n_detected = detected[genes]
    share = n_detected / moments.n_cells[genes]
    above_cut = moments.sum_log_count[genes] / n_detected + np.log(2)
    # The cut, and the mean of what lies above it, for a standard normal.
    cut = -special.ndtri(share)
    tail_mean = np.exp(-0.5 * cut**2) / np.sqrt(2 * np.pi) / share
    # With few detections, the hyperprior will hold σ back.
    sigma = (above_cut / (tail_mean - cut)) ** (n_detected / (n_detected + _FEW_DETECTIONS))
    log_variance = np.minimum(2 * np.log(sigma), LOG_VARIANCE_RANGE[1])
    log_rate_at_cut = moments.sum_log_rate[genes] / n_detected - above_cut
    estimates.log_variance[genes] = log_variance
    estimates.coefficients[genes, 0] = log_rate_at_cut - cut * np.exp(log_variance / 2)


@kernel
def _add_moments(
    start: Ints, counts: Floats, log_offset: Floats, weights: Floats, out: Floats
) -> None:
    """Fill a row of `out` for each gene with the fields of `_Moments`, in their order."""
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
