"""Negative binomial regression of all genes at once, with an intercept for each block of units.

Counts and depths are blocks × units × genes, and a design is units × columns. Paired samples are
blocks of two; independent ones are all one block.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ..types import Floats

_MOST_STEPS, _LARGEST_STEP = 30, 2.0
_TOLERANCE = 1e-5  # on what a step gains in deviance
_TINY = 1e-9
# The mean and variance of a Poisson count's deviance, which are 1 and 2 only for large counts.
_LOG_MEANS = np.linspace(-14, 4, 73)
_MEANS, _COUNTS = np.exp(_LOG_MEANS)[:, None], np.arange(150)
_CHANCES, _DEVIANCES = stats.poisson.pmf(_COUNTS, _MEANS), 2 * special.kl_div(_COUNTS, _MEANS)
_FIRST = (_CHANCES * _DEVIANCES).sum(axis=1)
_SECOND = (_CHANCES * _DEVIANCES**2).sum(axis=1) - _FIRST**2


class Regression(NamedTuple):
    """One entry for each gene."""

    #: The coefficient of the last column, and its variance at the given dispersion.
    effect: Floats
    variance: Floats
    deviance: Floats
    #: The residual deviance as a multiple of a χ² variable with these degrees of freedom.
    residual: Floats
    freedom: Floats


def regress(counts: Floats, depth: Floats, design: Floats, dispersion: float) -> Regression:
    """Fit by Fisher scoring, each gene until it has converged."""
    total, exposure = (each.sum(axis=1, keepdims=True) for each in (counts, depth))
    mean = depth * (total + _TINY) / exposure
    coefficients = np.zeros((counts.shape[2], design.shape[1]))
    active = np.arange(counts.shape[2])
    for _ in range(_MOST_STEPS):
        own = mean[:, :, active]
        weight, centred, inverse = _information(own, design, dispersion)
        slope = weight * (counts[:, :, active] / own - 1)
        step = np.einsum("gpq,gq->gp", inverse, np.einsum("buqg,bug->gq", centred, slope))
        move = slope.sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
        move = move + np.einsum("bupg,gp->bug", centred, step)
        share = _LARGEST_STEP / np.maximum(np.abs(move).max(axis=(0, 1)), _LARGEST_STEP)
        mean[:, :, active] = own * np.exp(share * move)
        coefficients[active] += share[:, None] * step
        if not (active := active[(slope * move).sum(axis=(0, 1)) > _TOLERANCE]).size:
            break

    weight, centred, inverse = _information(mean, design, dispersion)
    along = np.einsum("bupg,gpq,buqg->bug", centred, inverse, centred)
    leverage = weight * (along + 1 / weight.sum(axis=1, keepdims=True))
    deviance, log_mean = _deviance(counts, mean, dispersion), np.log(mean)
    scale = np.interp(log_mean, _LOG_MEANS, 2 * _FIRST / _SECOND)
    worth = np.interp(log_mean, _LOG_MEANS, 2 * _FIRST**2 / _SECOND)
    effect, variance = (
        (coefficients[:, -1], inverse[:, -1, -1]) if design.size else (total[0, 0],) * 2
    )
    return Regression(
        effect,
        variance,
        deviance.sum(axis=(0, 1)),
        (scale * deviance).sum(axis=(0, 1)),
        (worth * np.maximum(1 - leverage, 0)).sum(axis=(0, 1)),
    )


def _information(mean: Floats, design: Floats, dispersion: float) -> tuple[Floats, Floats, Floats]:
    """Give the weights, the design less its weighted mean in each block, and the covariances."""
    weight = mean / (1 + dispersion * mean)
    centre = np.einsum("bug,up->bpg", weight, design) / weight.sum(axis=1, keepdims=True)
    centred = design[None, :, :, None] - centre[:, None]
    matrix = np.einsum("bupg,buqg->gpq", centred * weight[:, :, None], centred)
    matrix += _TINY * np.eye(design.shape[1])
    return weight, centred, 1 / matrix if design.shape[1] < 2 else np.linalg.inv(matrix)


def _deviance(counts: Floats, mean: Floats, dispersion: float) -> Floats:
    size = 1 / dispersion
    half = special.rel_entr(counts, mean) - (counts + size) * np.log1p(
        (counts - mean) / (mean + size)
    )
    return 2 * np.maximum(half, 0)
