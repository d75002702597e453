"""Negative binomial regression of all genes at once.

For one gene, row u has a count with the mean m[u] and the variance m[u] (1 + α m[u]):

    m[u] = depth[u] exp(intercept[block of u] + columns[u] · β).

A block is a run of rows that share an intercept. The two pseudobulks of a paired sample are one
block. Unpaired samples are one block, or one for each level of a covariate. The intercepts are
eliminated by centring the columns within each block, so the cost grows only linearly with them.

β may have a normal prior with the mean 0 and the precision matrix P. The fit then minimises the
deviance plus βᵀ P β.

Counts and depths are rows × genes. In the subscripts of `einsum`, these are u and g, and the
columns are p and q.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ..types import Floats, Ints

_MOST_STEPS = 30
_LARGEST_STEP = 2.0  # in the log of any mean
_TOLERANCE = 1e-4  # on the deviance that a step gains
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


class BlockDesign(NamedTuple):
    """A design matrix, and an intercept for each block of rows."""

    #: Each row's block. The numbers start at 0, and rise by 1 from one block to the next.
    block: Ints
    #: Rows × columns.
    columns: Floats
    #: Whether each block is the two pseudobulks of one sample.
    is_paired: bool = False

    def sum_blocks(self, values: Floats) -> Floats:
        """Sum the rows of each block. Rows are the first axis."""
        if self.is_paired:
            return values[::2] + values[1::2]
        if self.block[-1] == 0:
            return values.sum(axis=0, keepdims=True)
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.block, prepend=-1)), axis=0)

    def block_total(self, values: Floats) -> Floats:
        """Give each row the sum of its block, in a shape that broadcasts against `values`."""
        sums = self.sum_blocks(values)
        return sums if len(sums) == 1 else sums[self.block]

    def without_last_column(self) -> "BlockDesign":
        return self._replace(columns=self.columns[:, :-1])


class Information(NamedTuple):
    """What the counts tell about β, if they have certain means."""

    design: BlockDesign
    #: Rows × genes: the Fisher weights.
    weight: Floats
    #: Rows × columns × genes: the columns, centred within each block.
    centred: Floats
    #: Genes × columns × columns: the covariance of β.
    covariance: Floats

    def leverage(self) -> Floats:
        """Give how much of each fitted mean is due to the row's own count."""
        spread = np.einsum("upg,gpq->uqg", self.centred, self.covariance)
        of_columns = (spread * self.centred).sum(axis=1)
        return self.weight * (of_columns + 1 / self.design.block_total(self.weight))

    def influence(self) -> Floats:
        """Give the weight of each row in the last coefficient of a weighted regression."""
        return self.weight * np.einsum("upg,gp->ug", self.centred, self.covariance[:, -1])

    def residuals(self, values: Floats) -> Floats:
        """Give what a weighted regression leaves of `values`, which are rows × genes."""
        weighted, total = self.weight * values, self.design.block_total
        sums = np.einsum("upg,ug->gp", self.centred, weighted)
        fitted = np.einsum(
            "upg,gp->ug", self.centred, np.einsum("gpq,gq->gp", self.covariance, sums)
        )
        return values - total(weighted) / total(self.weight) - fitted

    def log_determinant(self) -> Floats:
        """Give that of each gene's information on the intercepts and β."""
        of_intercepts = np.log(self.design.sum_blocks(self.weight)).sum(axis=0)
        return of_intercepts - np.linalg.slogdet(self.covariance)[1]


class NegativeBinomialFit(NamedTuple):
    """The regression of each gene."""

    #: Genes × columns: β.
    coefficients: Floats
    #: Rows × genes: the fitted means, and each count's deviance.
    mean: Floats
    row_deviance: Floats
    #: Each gene's deviance, with the prior's βᵀ P β.
    deviance: Floats


class Residuals(NamedTuple):
    """A fit, with how far its counts scatter. The last three fields are rows × genes."""

    fit: NegativeBinomialFit
    leverage: Floats
    #: Each count's deviance, scaled to be a multiple of a χ² variable even if the count is small,
    #: and the degrees of freedom of that variable.
    squares: Floats
    freedom: Floats


def regress(
    counts: Floats,
    depth: Floats,
    design: BlockDesign,
    dispersion: float | Floats,
    prior_precision: Floats | None = None,
    start: NegativeBinomialFit | None = None,
) -> NegativeBinomialFit:
    """Fit every gene by Fisher scoring, until it has converged.

    α and P may each be one for all genes, or one for each. `start` is a fit at another α.
    """
    n_genes = counts.shape[1]
    precision = _precision_of_each_gene(prior_precision, n_genes, design)
    dispersion = np.broadcast_to(dispersion, n_genes)
    mean: Floats
    coefficients: Floats
    if start is None:
        mean = depth * (design.block_total(counts) + _TINY) / design.block_total(depth)
        coefficients = np.zeros(precision.shape[:2])
    else:
        mean, coefficients = start.mean.copy(), start.coefficients.copy()
    active = np.arange(n_genes)
    for _ in range(_MOST_STEPS):
        current, own_precision = mean.take(active, axis=1), precision[active]
        _, weight, centred, covariance = information_at(
            current, design, dispersion[active], own_precision
        )
        mean_gradient = weight * (counts.take(active, axis=1) / current - 1)
        prior_pull = np.einsum("gpq,gq->gp", own_precision, coefficients[active])
        gradient = np.einsum("upg,ug->gp", centred, mean_gradient) - prior_pull
        step = np.einsum("gpq,gq->gp", covariance, gradient)
        intercept_step = design.block_total(mean_gradient) / design.block_total(weight)
        log_mean_step = intercept_step + np.einsum("upg,gp->ug", centred, step)
        damping = _LARGEST_STEP / np.maximum(np.abs(log_mean_step).max(axis=0), _LARGEST_STEP)
        mean[:, active] = current * np.exp(damping * log_mean_step)
        coefficients[active] += damping[:, None] * step
        gain = (mean_gradient * log_mean_step).sum(axis=0) - (prior_pull * step).sum(axis=1)
        active = active[gain > _TOLERANCE]
        if not active.size:
            break
    row_deviance = deviances(counts, mean, dispersion)
    penalty = np.einsum("gp,gpq,gq->g", coefficients, precision, coefficients)
    return NegativeBinomialFit(coefficients, mean, row_deviance, row_deviance.sum(axis=0) + penalty)


def regress_for_residuals(
    counts: Floats,
    depth: Floats,
    design: BlockDesign,
    dispersion: float,
    prior_precision: Floats | None = None,
) -> Residuals:
    """Fit every gene as `regress` does, and measure the scatter about the fit."""
    fit = regress(counts, depth, design, dispersion, prior_precision)
    leverage = information_at(fit.mean, design, dispersion, prior_precision).leverage()
    log_mean = np.log(fit.mean)
    squares = np.interp(log_mean, _LOG_MEANS, _DEVIANCE_SCALE) * fit.row_deviance
    freedom = np.interp(log_mean, _LOG_MEANS, _DEVIANCE_FREEDOM) * np.maximum(1 - leverage, 0)
    return Residuals(fit, leverage, squares, freedom)


def information_at(
    mean: Floats, design: BlockDesign, dispersion: float | Floats, prior_precision: Floats | None
) -> Information:
    weight, columns = mean / (1 + dispersion * mean), design.columns[:, :, None]
    centre = design.block_total(weight[:, None] * columns) / design.block_total(weight)[:, None]
    centred = columns - centre
    information = np.einsum("upg,uqg->gpq", centred * weight[:, None], centred)
    information += _precision_of_each_gene(prior_precision, mean.shape[1], design)
    covariance = 1 / information if columns.shape[1] < 2 else np.linalg.inv(information)
    return Information(design, weight, centred, covariance)


def _precision_of_each_gene(
    prior_precision: Floats | None, n_genes: int, design: BlockDesign
) -> Floats:
    """Give P as genes × columns × columns, with enough added that it can be inverted."""
    n_columns = design.columns.shape[1]
    precision = np.broadcast_to(_TINY * np.eye(n_columns), (n_genes, n_columns, n_columns))
    return precision if prior_precision is None else precision + prior_precision


def deviances(counts: Floats, mean: Floats, dispersion: float | Floats) -> Floats:
    """Give twice the log likelihood ratio of each count, at itself against at its fitted mean."""
    size = 1 / dispersion
    log_ratio = np.log1p((counts - mean) / (mean + size))
    return 2 * np.maximum(special.rel_entr(counts, mean) - (counts + size) * log_ratio, 0)
