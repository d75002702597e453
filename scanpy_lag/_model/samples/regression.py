"""Negative binomial regression of all genes at once.

For one gene, pseudobulk u of block b has a count with the mean m and the variance m (1 + α m):

    m[b, u] = depth[b, u] exp(intercept[b] + design[u] · β).

A block is a set of pseudobulks that share an intercept. The two pseudobulks of a paired sample are
one block, and all unpaired samples together are one. The intercepts are eliminated by centring the
design within each block, so the cost grows only linearly with the number of pairs.

Counts and depths are blocks × pseudobulks × genes, and a design is pseudobulks × columns. In the
subscripts of `einsum`, these are b, u and g, and the columns are p and q.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ..types import Floats

_MOST_STEPS = 30
_LARGEST_STEP = 2.0  # in the log of any mean
_TOLERANCE = 1e-5  # on the deviance that a step gains
_TINY = 1e-9
#: The logs of the Poisson means at which the moments of the deviance are tabulated.
_LOG_MEANS = np.linspace(-14, 4, 73)


def _poisson_deviance_as_chi2() -> tuple[Floats, Floats]:
    """Give the s and k for which s × a Poisson count's deviance has the moments of χ² on k degrees.

    Both are 1 for large means. A count with a small mean tells less about the variance.
    """
    means, counts = np.exp(_LOG_MEANS)[:, None], np.arange(150)
    chances, deviances = stats.poisson.pmf(counts, means), 2 * special.kl_div(counts, means)
    mean = (chances * deviances).sum(axis=1)
    variance = (chances * deviances**2).sum(axis=1) - mean**2
    return 2 * mean / variance, 2 * mean**2 / variance


_DEVIANCE_SCALE, _DEVIANCE_FREEDOM = _poisson_deviance_as_chi2()


class NegativeBinomialFit(NamedTuple):
    """The regression of each gene. Every field has one entry for each gene."""

    #: The coefficient of the design's last column, and its variance at the given dispersion.
    effect: Floats
    effect_variance: Floats
    deviance: Floats
    #: The deviance, scaled so that it is a multiple of a χ² variable even for small counts.
    residual: Floats
    #: The degrees of freedom of that χ² variable.
    freedom: Floats


def regress(
    counts: Floats, depth: Floats, design: Floats, dispersion: float
) -> NegativeBinomialFit:
    """Fit every gene at the dispersion α. A design without columns has an effect of 0."""
    mean, coefficients = _fisher_scoring(counts, depth, design, dispersion)
    weight, centred, covariance = _information(mean, design, dispersion)
    design_leverage = np.einsum("bupg,gpq,buqg->bug", centred, covariance, centred)
    leverage = weight * (design_leverage + 1 / weight.sum(axis=1, keepdims=True))
    deviance, log_mean = _deviance(counts, mean, dispersion), np.log(mean)
    scale = np.interp(log_mean, _LOG_MEANS, _DEVIANCE_SCALE)
    freedom = np.interp(log_mean, _LOG_MEANS, _DEVIANCE_FREEDOM) * np.maximum(1 - leverage, 0)
    zeros = np.zeros(counts.shape[2])
    return NegativeBinomialFit(
        effect=coefficients[:, -1] if design.size else zeros,
        effect_variance=covariance[:, -1, -1] if design.size else zeros,
        deviance=deviance.sum(axis=(0, 1)),
        residual=(scale * deviance).sum(axis=(0, 1)),
        freedom=freedom.sum(axis=(0, 1)),
    )


def _fisher_scoring(
    counts: Floats, depth: Floats, design: Floats, dispersion: float
) -> tuple[Floats, Floats]:
    """Give the fitted means, and β as genes × columns. Each gene stops when it has converged."""
    mean = depth * (counts.sum(axis=1, keepdims=True) + _TINY) / depth.sum(axis=1, keepdims=True)
    coefficients = np.zeros((counts.shape[2], design.shape[1]))
    active = np.arange(counts.shape[2])
    for _ in range(_MOST_STEPS):
        current = mean[:, :, active]
        weight, centred, covariance = _information(current, design, dispersion)
        gradient = weight * (counts[:, :, active] / current - 1)
        step = np.einsum("gpq,gq->gp", covariance, np.einsum("buqg,bug->gq", centred, gradient))
        intercept_step = gradient.sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
        log_mean_step = intercept_step + np.einsum("bupg,gp->bug", centred, step)
        damping = _LARGEST_STEP / np.maximum(np.abs(log_mean_step).max(axis=(0, 1)), _LARGEST_STEP)
        mean[:, :, active] = current * np.exp(damping * log_mean_step)
        coefficients[active] += damping[:, None] * step
        active = active[(gradient * log_mean_step).sum(axis=(0, 1)) > _TOLERANCE]
        if not active.size:
            break
    return mean, coefficients


def _information(mean: Floats, design: Floats, dispersion: float) -> tuple[Floats, Floats, Floats]:
    """Give the Fisher weights, the design centred within each block, and the covariance of β."""
    weight = mean / (1 + dispersion * mean)
    centre = np.einsum("bug,up->bpg", weight, design) / weight.sum(axis=1, keepdims=True)
    centred = design[None, :, :, None] - centre[:, None]
    information = np.einsum("bupg,buqg->gpq", centred * weight[:, :, None], centred)
    information += _TINY * np.eye(design.shape[1])
    covariance = 1 / information if design.shape[1] < 2 else np.linalg.inv(information)
    return weight, centred, covariance


def _deviance(counts: Floats, mean: Floats, dispersion: float) -> Floats:
    """Give twice the log likelihood ratio of each count, at itself against at its fitted mean."""
    size = 1 / dispersion
    log_ratio = np.log1p((counts - mean) / (mean + size))
    return 2 * np.maximum(special.rel_entr(counts, mean) - (counts + size) * log_ratio, 0)
