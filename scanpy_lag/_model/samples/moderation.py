"""Turn likelihood ratios into p-values, where each gene's variance is known only roughly.

Let v be a gene's variance, relative to that of the negative binomial. If the gene does not change,

    likelihood ratio ~ v χ²(1),    residual ~ v χ²(freedom),
    p = Σ over v of P(v | residual) P(χ²(1) > likelihood ratio / v).

The prior of v is fitted by EM on a grid, among genes of similar abundance, with no assumption on
its shape. So a gene that differs wildly between donors is not shrunk to the others.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from ..types import Floats

_GENES_PER_PRIOR = 800
# The grid of log v. Its step is the error of a gene's log v, kept within these limits.
_LOG_RANGE = (-5.0, 10.0)
_STEP_RANGE = (0.06, 0.3)
# A few pseudo-genes are added to each prior, so that no variance is ruled out. Their density falls
# off from v = 1 as a power of v.
_PSEUDO_GENES = 4.0
_TAIL_POWER = 0.7
# Real genes with fewer degrees of freedom than this tell too little to overrule the pseudo-genes,
# which are then reduced in proportion.
_FULL_FREEDOM = 6.0
_EM_STEPS = 40
_Z_95 = float(special.ndtri(0.975))
_NEWTON_STEPS = 4


@dataclass(frozen=True)
class GeneVariances:
    """The posterior of each gene's v."""

    #: The values of log v.
    grid: Floats
    #: Genes × those values. The prior is not normalised.
    log_prior: Floats
    log_posterior: Floats

    @classmethod
    def fit(cls, residual: Floats, freedom: Floats, abundance: Floats) -> Self:
        most_freedom = float(freedom.max(initial=1))
        grid = np.arange(*_LOG_RANGE, np.clip(np.sqrt(2 / most_freedom), *_STEP_RANGE))
        pseudo_genes = np.exp(-_TAIL_POWER * np.abs(grid))
        pseudo_genes *= _PSEUDO_GENES * min(most_freedom / _FULL_FREEDOM, 1) / pseudo_genes.sum()

        log_likelihood = _log_likelihood(residual, freedom, grid)
        log_prior = np.empty_like(log_likelihood)
        order = np.argsort(abundance, kind="stable")
        for genes in np.array_split(order, max(1, order.size // _GENES_PER_PRIOR)):
            likelihood = special.softmax(log_likelihood[genes], axis=1)
            log_prior[genes] = np.log(_fit_prior(likelihood, pseudo_genes))
        return cls(grid, log_prior, special.log_softmax(log_prior + log_likelihood, axis=1))

    def given(self, residual: Floats, freedom: Floats) -> Self:
        """Keep the priors, and put these residuals in place of those that they were fitted to."""
        log_joint = self.log_prior + _log_likelihood(residual, freedom, self.grid)
        return replace(self, log_posterior=special.log_softmax(log_joint, axis=1))

    def typical(self) -> Floats:
        """Give each gene's posterior geometric mean of v."""
        return np.exp(np.exp(self.log_posterior) @ self.grid)

    def for_intervals(self) -> Floats:
        """Give the v at which a normal 95% interval is as wide as that averaged over the posterior.

        Like a t interval, it is wider than that at the typical v if the gene's v is uncertain.
        """
        posterior, width = np.exp(self.log_posterior), _Z_95 * np.sqrt(self.typical())
        for _ in range(_NEWTON_STEPS):  # on the log of the tail, against the log of the width
            z = width[:, None] * np.exp(-self.grid / 2)
            tail = (posterior * special.ndtr(-z)).sum(axis=1)
            slope = (posterior * z * np.exp(-z * z / 2)).sum(axis=1) / np.sqrt(2 * np.pi) / tail
            width *= np.exp(np.clip(np.log(tail / 0.025) / slope, -0.5, 0.5))
        return (width / _Z_95) ** 2

    def score(self, likelihood_ratio: Floats) -> Floats:
        """Give each gene's p-value as an unsigned normal score."""
        log_tails = special.log_ndtr(-np.sqrt(likelihood_ratio[:, None] * np.exp(-self.grid)))
        log_half_p = special.logsumexp(self.log_posterior + log_tails, axis=1)
        return np.maximum(-special.ndtri_exp(log_half_p), 0)


def _log_likelihood(residual: Floats, freedom: Floats, grid: Floats) -> Floats:
    return -0.5 * (freedom[:, None] * grid + residual[:, None] * np.exp(-grid))


def _fit_prior(likelihood: Floats, pseudo_genes: Floats) -> Floats:
    """Give the expected number of genes at each point. `likelihood` is genes × points."""
    prior = pseudo_genes
    for _ in range(_EM_STEPS):
        prior = prior * ((1 / (likelihood @ prior)) @ likelihood) + pseudo_genes
    return prior
