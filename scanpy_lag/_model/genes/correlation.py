"""Correlations of latent log rates, from the moments of Poisson-lognormal counts.

With r = t / o, E[r_a r_b] / (E r_a E r_b) is the exp of the covariance of the log rates. For a gene
with itself, t (t - 1) / o² stands for r², which leaves the sampling noise out.
"""

from operator import add

import numpy as np
from scipy import sparse

from ..counts import Block, Counts, per_entry, with_data
from ..types import Floats, Ints

_FOLDS = 50  # of the jackknife; its errors are then good to a tenth
# A gene is too rare to tell if its variance is not this many standard errors above 0, or if fewer
# cells than this have more than one count of it.
_MIN_CERTAINTY, _MIN_REPEATS = 2.0, 5


def latent_correlation(counts: Counts, depth: Floats) -> tuple[Floats, Floats]:
    """Give genes × genes of correlations, and their standard errors."""
    seen = depth > 0
    n_folds = min(_FOLDS, int(seen.sum()))
    fold = np.zeros(depth.size, np.int64)
    fold[seen] = np.random.default_rng(0).permutation(seen.sum()) % n_folds
    # A shallow cell's products are mostly noise, and a deep cell must not outvote the others.
    relative = np.where(seen, depth, 1) / np.median(depth[seen])
    weight = seen * (relative / (1 + relative)) ** 2
    scaled = sparse.vstack(list(counts.map(_rates, relative, label="Reading counts")), "csr")
    repeats = counts.reduce(_repeats, add, label="Counting repeats")

    def sums(rows: Ints) -> tuple[Floats, Floats, Floats]:
        rates, own = scaled[rows], weight[rows]
        products = (rates.T @ with_data(rates, rates.data * per_entry(rates, own))).toarray()
        products[np.diag_indices_from(products)] -= (own / relative[rows]) @ rates
        return products, own @ rates, own.sum(keepdims=True)

    total = sums(np.arange(depth.size))
    estimate = _from_sums(*total)
    first, second = np.zeros((2, *estimate.shape))
    for k in range(n_folds):
        without = _from_sums(*map(np.subtract, total, sums(np.flatnonzero(fold == k)))) - estimate
        first, second = first + without, second + without**2
    error = np.sqrt(np.maximum(second - first**2 / n_folds, 0) * (n_folds - 1) / n_folds)

    known = (estimate.diagonal() > _MIN_CERTAINTY * error.diagonal()) & (repeats >= _MIN_REPEATS)
    np.fill_diagonal(estimate, 1)
    np.fill_diagonal(error, 0)
    known = np.outer(known, known)
    return np.where(known, np.clip(estimate, -1, 1), np.nan), np.where(known, error, np.nan)


def _rates(block: Block, depth: Floats) -> Block:
    return with_data(block, block.data / per_entry(block, depth))


def _repeats(block: Block) -> Floats:
    return np.bincount(block.indices, block.data > 1, block.shape[1])


def _from_sums(products: Floats, rates: Floats, weight: Floats) -> Floats:
    """Give correlations, with the variances on the diagonal."""
    with np.errstate(divide="ignore", invalid="ignore"):
        # Two genes that are never seen together are taken to be a hundredth as often as by chance.
        covariance = np.log(np.maximum(products * weight / np.outer(rates, rates), 0.01))
        variance = covariance.diagonal()
        spread = np.sqrt(np.maximum(variance, 1e-6))
        result = covariance / np.outer(spread, spread)
    np.fill_diagonal(result, variance)
    return result
