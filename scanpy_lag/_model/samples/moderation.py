"""Turn likelihood ratios into p-values, where each gene's variance is known only roughly.

Let v be a gene's variance, relative to that of the negative binomial. If the gene does not change,

    likelihood ratio ~ v χ²(1),    residual ~ v χ²(freedom),
    p = Σ over v of P(v | residual) P(χ²(1) > likelihood ratio / v).

The prior of v is fitted by EM on a grid, among genes of similar abundance, with no assumption on
its shape. So a gene that differs wildly between donors is not shrunk to the others.
"""

import numpy as np
from scipy import special

from ..types import Floats

_GENES_PER_PRIOR = 800
# The grid of log v. Its step is the error of a gene's log v, kept within these limits.
_LOG_RANGE = (-5.0, 10.0)
_FINEST_STEP, _COARSEST_STEP = 0.06, 0.3
# A few pseudo-genes are added to each prior, so that no variance is ruled out. Their density falls
# off from v = 1 as a power of v.
_PSEUDO_GENES = 4.0
_TAIL_POWER = 0.7
_EM_STEPS = 40


def moderate(
    likelihood_ratio: Floats, residual: Floats, freedom: Floats, abundance: Floats
) -> tuple[Floats, Floats]:
    """Give each p-value as an unsigned normal score, and each posterior geometric mean of v."""
    step = np.clip(np.sqrt(2 / freedom.max(initial=1)), _FINEST_STEP, _COARSEST_STEP)
    grid = np.arange(*_LOG_RANGE, step)
    score, variance = np.empty((2, likelihood_ratio.size))
    order = np.argsort(abundance, kind="stable")
    for genes in np.array_split(order, max(1, order.size // _GENES_PER_PRIOR)):
        log_likelihood = -0.5 * (
            freedom[genes, None] * grid + residual[genes, None] * np.exp(-grid)
        )
        prior = _fit_prior(special.softmax(log_likelihood, axis=1), grid)
        log_posterior = special.log_softmax(log_likelihood + np.log(prior), axis=1)
        log_tails = special.log_ndtr(-np.sqrt(likelihood_ratio[genes, None] * np.exp(-grid)))
        score[genes] = -special.ndtri_exp(special.logsumexp(log_posterior + log_tails, axis=1))
        variance[genes] = np.exp(np.exp(log_posterior) @ grid)
    return np.maximum(score, 0), variance


def _fit_prior(likelihood: Floats, grid: Floats) -> Floats:
    """Give the expected number of genes at each point. `likelihood` is genes × points."""
    pseudo_genes = np.exp(-_TAIL_POWER * np.abs(grid))
    pseudo_genes *= _PSEUDO_GENES / pseudo_genes.sum()
    prior = pseudo_genes
    for _ in range(_EM_STEPS):
        prior = prior * ((1 / (likelihood @ prior)) @ likelihood) + pseudo_genes
    return prior
