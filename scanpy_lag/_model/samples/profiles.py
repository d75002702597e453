"""Fit each gene with and without an effect of the side, at each of a few dispersions α.

α sets how much a large sample counts beside a small one, as well as the noise of all. So the whole
fit is repeated for each α, and `moderation` interpolates between the fits.

Where α is near 1 or more, a gene differs several-fold between replicates. Real counts then have a
longer tail than the negative binomial, and the mean of a side follows its one or two largest. Such
a gene must also differ in its typical samples. Let d[u] be the signed root of row u's deviance in
the model without the effect. It grows far more slowly than the count does, and

    the likelihood ratio is at most the squared t statistic of the side in a regression of d.

As in Welch's test, the variance of d is taken from each row in proportion to its share of the
variance of the effect. The two statistics agree for a gene whose samples all move together.

A gene that switches on has next to no counts on one side. Its pairs then tell nothing of α, and a
few stray counts would seem to tell more than none. So its α is measured on its high side alone.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..types import Floats, Mask
from .outliers import leave_out
from .pseudobulks import Pseudobulks
from .regression import BlockDesign, Information, NegativeBinomialFit, information_at, regress

#: Replicates differ by 1.6% at the first of these, and by orders of magnitude at the last.
DISPERSIONS = 8.0 ** np.arange(-4, 2)
_LONG_TAILED = 1.0  # the least α at which the likelihood ratio is bounded
# The variance of d is taken to be 1 unless more rows than this share in the effect.
_PRIOR_ROWS = 4.0
_LEAST_FREE_SHARE = 0.1  # of a residual's variance, for a row that is fitted almost exactly
_TINY = 1e-30
# The fitted mean of a side without counts is some tiny number, whose log must not matter.
_LEAST_MEAN = 1e-3
_SMALL_MEAN = 10.0  # below this count, Poisson noise hides most of the variation between samples
_SWITCH_RANGE = (0.25, 0.75)  # the squared shortfalls of a 3-fold and of a 14-fold change


class FullProfile(NamedTuple):
    """The model with an effect of the side. Each field is dispersions × genes."""

    effect: Floats
    effect_variance: Floats
    deviance: Floats
    #: The log likelihood of α is `saturated` less half of `misfit`, which is usually the deviance.
    #: It has Cox and Reid's adjustment for the fitted coefficients, and no terms without α.
    misfit: Floats
    saturated: Floats


class NullProfile(NamedTuple):
    """The model without an effect of the side. Each field is dispersions × genes."""

    deviance: Floats
    #: The variance that the effect would have at this model's means.
    effect_variance: Floats
    #: The bound on the likelihood ratio, which is infinite at small dispersions.
    most_ratio: Floats


def full_profile(pseudobulks: Pseudobulks, design: BlockDesign) -> FullProfile:
    profile = _profile(pseudobulks, design)
    share, is_low = _switches(pseudobulks, design.columns[:, -1])
    genes = np.flatnonzero(share)
    high_side = leave_out(pseudobulks.select(genes), is_low[:, genes])
    one_mean = BlockDesign(0 * design.block, np.zeros((design.block.size, 1)))
    alone = _profile(high_side._replace(prior_precision=None), one_mean)
    for field, other in ((profile.misfit, alone.misfit), (profile.saturated, alone.saturated)):
        field[:, genes] += share[genes] * (other - field[:, genes])
    return profile


def _switches(pseudobulks: Pseudobulks, side: Floats) -> tuple[Floats, Mask]:
    """Tell how far each gene is a switch, from 0 to 1, and which rows are on its lower side.

    A switch has a side whose mean count is both small and far below what no change would give.
    """
    sides = np.array([1 - side, side])
    counts, depth = sides @ pseudobulks.counts, sides @ pseudobulks.depth
    expected = depth * (counts.sum(axis=0) + _TINY) / depth.sum(axis=0)
    shortfall = np.maximum(1 - counts / expected, 0)
    mean_count = counts / sides.sum(axis=1, keepdims=True)
    evidence = shortfall**2 / (1 + (mean_count / _SMALL_MEAN) ** 2)
    is_on_lower_side = side[:, None] == evidence.argmax(axis=0)
    return np.interp(evidence.max(axis=0), _SWITCH_RANGE, (0, 1)), is_on_lower_side


def _profile(pseudobulks: Pseudobulks, design: BlockDesign) -> FullProfile:
    counts, depth, prior_precision = pseudobulks
    fit, rows = None, []
    for dispersion in DISPERSIONS:
        fit = regress(counts, depth, design, dispersion, prior_precision, start=fit)
        mean = np.maximum(fit.mean, _LEAST_MEAN)
        information = information_at(mean, design, dispersion, prior_precision)
        saturated = _saturated(counts, dispersion) - information.log_determinant() / 2
        variance = information.covariance[:, -1, -1]
        rows.append((fit.coefficients[:, -1], variance, fit.deviance, fit.deviance, saturated))
    return FullProfile(*np.swapaxes(rows, 0, 1))


def null_profile(pseudobulks: Pseudobulks, design: BlockDesign) -> NullProfile:
    counts, depth, prior_precision = pseudobulks
    null_design = design.without_last_column()
    null_precision = None if prior_precision is None else prior_precision[:, :-1, :-1]
    fit, rows = None, []
    for dispersion in DISPERSIONS:
        fit = regress(counts, depth, null_design, dispersion, null_precision, start=fit)
        information = information_at(fit.mean, design, dispersion, prior_precision)
        variance = information.covariance[:, -1, -1]
        if dispersion >= _LONG_TAILED:
            most_ratio = _ratio_of_typical_samples(counts, fit, information)
        else:
            most_ratio = np.full(variance.size, np.inf)
        rows.append((fit.deviance, variance, most_ratio))
    return NullProfile(*np.swapaxes(rows, 0, 1))


def _ratio_of_typical_samples(
    counts: Floats, null: NegativeBinomialFit, information: Information
) -> Floats:
    """Give the squared t statistic of d, or 0 if d and the means move in opposite directions."""
    weight, variance = information.weight, information.covariance[:, -1, -1]
    excess = counts / null.mean - 1
    roots = np.sign(excess) * np.sqrt(null.row_deviance / weight)  # d, on the scale of `excess`
    influence = information.influence()
    # This is the effect after one step of the fit. Unlike a regression of `excess`, it heeds P.
    of_means = variance * (weight * information.centred[:, -1] * excess).sum(axis=0)
    of_roots = of_means + (influence * (roots - excess)).sum(axis=0)

    share = influence**2 / weight + _TINY
    share /= share.sum(axis=0)
    free_share = np.maximum(1 - information.leverage(), _LEAST_FREE_SHARE)
    own_scatter = (share * weight * information.residuals(roots) ** 2 / free_share).sum(axis=0)
    n_rows = 1 / (share**2).sum(axis=0)
    trust = np.maximum(1 - _PRIOR_ROWS / n_rows, 0)
    scatter = trust * own_scatter + 1 - trust
    return np.where(of_means * of_roots > 0, of_roots**2 / (variance * scatter), 0)


def _saturated(counts: Floats, dispersion: float) -> Floats:
    """Give each gene's log likelihood if every mean is its count, but for terms without α."""
    size = 1 / dispersion
    log_binomial = special.gammaln(counts + size) - special.gammaln(size) - counts * np.log(size)
    return (log_binomial - (counts + size) * np.log1p(counts / size)).sum(axis=0)
