"""Turn likelihood ratios into p-values, where each gene's variance is known only roughly.

Among genes of about one abundance, the distribution of variances is fitted on a grid, with no
assumption on its shape. So a gene that differs wildly between donors is not shrunk to the others.
A p-value is the mean of the χ² tail over the gene's posterior variance.
"""

import numpy as np
from scipy import special

from ..types import Floats

_GENES_PER_PRIOR = 800
_LOG_RANGE = (-5.0, 10.0)  # of variances, relative to the negative binomial's
_FINEST, _COARSEST = 0.06, 0.3  # steps of the grid
# So many imagined genes have variances that fall off as a power, which keeps every tail open.
_IMAGINED, _TAIL = 4.0, 0.7
_EM_STEPS = 40


def moderate(
    ratio: Floats, residual: Floats, freedom: Floats, abundance: Floats
) -> tuple[Floats, Floats]:
    """Give each gene's unsigned normal score, and its typical posterior variance.

    `ratio` and `residual` are that variance times χ² variables, of 1 and of `freedom` degrees.
    """
    step = np.clip(np.sqrt(2 / freedom.max(initial=1)), _FINEST, _COARSEST)
    grid = np.arange(*_LOG_RANGE, step)
    imagined = np.exp(-_TAIL * np.abs(grid))
    imagined *= _IMAGINED / imagined.sum()
    score, variance = np.empty((2, ratio.size))
    order = np.argsort(abundance, kind="stable")
    for genes in np.array_split(order, max(1, order.size // _GENES_PER_PRIOR)):
        logs = -0.5 * (freedom[genes, None] * grid + residual[genes, None] * np.exp(-grid))
        likelihood, prior = special.softmax(logs, axis=1), imagined
        for _ in range(_EM_STEPS):
            prior = prior * ((1 / (likelihood @ prior)) @ likelihood) + imagined
        posterior = special.log_softmax(logs + np.log(prior), axis=1)
        tails = special.log_ndtr(-np.sqrt(ratio[genes, None] * np.exp(-grid)))
        score[genes] = -special.ndtri_exp(special.logsumexp(posterior + tails, axis=1))
        variance[genes] = np.exp(np.exp(posterior) @ grid)
    return np.maximum(score, 0), variance
