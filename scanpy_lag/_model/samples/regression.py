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
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.block, prepend=-1)), axis=0)

    def block_total(self, values: Floats) -> Floats:
        """Give each row the sum of its block, in a shape that broadcasts against `values`."""
        if self.block[-1] == 0:
            return values.sum(axis=0, keepdims=True)
        return self.sum_blocks(values)[self.block]

    def without_last_column(self) -> "BlockDesign":
        return self._replace(columns=self.columns[:, :-1])


class NegativeBinomialFit(NamedTuple):
    """The regression of each gene. Genes are the first axis of the first three fields."""

    #: β, and its covariance matrix at the given dispersion.
    coefficients: Floats
    covariance: Floats
    #: The deviance, with the prior's βᵀ P β.
    deviance: Floats
    #: Rows × genes: the fitted means, and how much of each is due to the row's own count.
    mean: Floats
    leverage: Floats
    #: Rows × genes: each count's deviance, scaled to be a multiple of a χ² variable even if the
    #: count is small, and the degrees of freedom of that variable.
    row_residual: Floats
    row_freedom: Floats

    @property
    def residual(self) -> Floats:
        return self.row_residual.sum(axis=0)

    @property
    def freedom(self) -> Floats:
        return self.row_freedom.sum(axis=0)


def regress(
    counts: Floats,
    depth: Floats,
    design: BlockDesign,
    dispersion: float,
    prior_precision: Floats | None = None,
) -> NegativeBinomialFit:
    """Fit every gene at the dispersion α. `prior_precision` is P: one, or one for each gene."""
    precision = _precision_of_each_gene(prior_precision, counts.shape[1], design)
    mean, coefficients = _fisher_scoring(counts, depth, design, dispersion, precision)
    leverage, covariance = _leverage(mean, design, dispersion, precision)
    deviance = deviances(counts, mean, dispersion)
    scale = np.interp(np.log(mean), _LOG_MEANS, _DEVIANCE_SCALE)
    penalty = np.einsum("gp,gpq,gq->g", coefficients, precision, coefficients)
    return NegativeBinomialFit(
        coefficients,
        covariance,
        deviance=deviance.sum(axis=0) + penalty,
        mean=mean,
        leverage=leverage,
        row_residual=scale * deviance,
        row_freedom=_row_freedom(mean, leverage),
    )


def freedom_and_covariance_at(
    mean: Floats, design: BlockDesign, dispersion: float, prior_precision: Floats | None
) -> tuple[Floats, Floats]:
    """Give the freedom and the covariance that `regress` would, if it had fitted these means."""
    precision = _precision_of_each_gene(prior_precision, mean.shape[1], design)
    leverage, covariance = _leverage(mean, design, dispersion, precision)
    return _row_freedom(mean, leverage).sum(axis=0), covariance


def _row_freedom(mean: Floats, leverage: Floats) -> Floats:
    of_count = np.interp(np.log(mean), _LOG_MEANS, _DEVIANCE_FREEDOM)
    return of_count * np.maximum(1 - leverage, 0)


def _precision_of_each_gene(
    prior_precision: Floats | None, n_genes: int, design: BlockDesign
) -> Floats:
    """Give P as genes × columns × columns, with enough added that it can be inverted."""
    n_columns = design.columns.shape[1]
    precision = np.broadcast_to(_TINY * np.eye(n_columns), (n_genes, n_columns, n_columns))
    return precision if prior_precision is None else precision + prior_precision


def _leverage(
    mean: Floats, design: BlockDesign, dispersion: float, precision: Floats
) -> tuple[Floats, Floats]:
    """Give the leverage of each count, and the covariance of β."""
    weight, centred, covariance = _information(mean, design, dispersion, precision)
    of_columns = (np.einsum("upg,gpq->uqg", centred, covariance) * centred).sum(axis=1)
    return weight * (of_columns + 1 / design.block_total(weight)), covariance


def _fisher_scoring(
    counts: Floats, depth: Floats, design: BlockDesign, dispersion: float, precision: Floats
) -> tuple[Floats, Floats]:
    """Give the fitted means, and β as genes × columns. Each gene stops when it has converged."""
    mean = depth * (design.block_total(counts) + _TINY) / design.block_total(depth)
    coefficients = np.zeros(precision.shape[:2])
    active = np.arange(counts.shape[1])
    for _ in range(_MOST_STEPS):
        current, own_precision = mean.take(active, axis=1), precision[active]
        weight, centred, covariance = _information(current, design, dispersion, own_precision)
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
    return mean, coefficients


def _information(
    mean: Floats, design: BlockDesign, dispersion: float, precision: Floats
) -> tuple[Floats, Floats, Floats]:
    """Give the Fisher weights, the columns centred within each block, and the covariance of β."""
    weight, columns = mean / (1 + dispersion * mean), design.columns[:, :, None]
    centre = design.block_total(weight[:, None] * columns) / design.block_total(weight)[:, None]
    centred = columns - centre
    information = np.einsum("upg,uqg->gpq", centred * weight[:, None], centred) + precision
    covariance = 1 / information if columns.shape[1] < 2 else np.linalg.inv(information)
    return weight, centred, covariance


def deviances(counts: Floats, mean: Floats, dispersion: float) -> Floats:
    """Give twice the log likelihood ratio of each count, at itself against at its fitted mean."""
    size = 1 / dispersion
    log_ratio = np.log1p((counts - mean) / (mean + size))
    return 2 * np.maximum(special.rel_entr(counts, mean) - (counts + size) * log_ratio, 0)
