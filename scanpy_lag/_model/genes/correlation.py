"""Correlations of latent log rates, from the two halves of each count.

Split a count at random, and the halves are independent Poisson samples of one rate. So the
covariances of their logs are free of sampling noise, a gene's own variance included, whatever
the distribution of rates. All splits are averaged over, and nothing is drawn.
"""

import numpy as np
from numpy.polynomial import polynomial
from scipy import linalg

from ..block_matrix import with_data
from ..kernels.parallel import spans
from ..types import Block, Floats

# The mean of log(half + this) follows the log rate further down than that of a mode does.
_PSEUDOCOUNT = 0.05
# Where a share z of counts is 0 it still bends, which moves r by about this × z² |r| (1 - r).
_BEND = 0.45
_NODES = 5  # of Gauss's rule for the binomial, which is exact for counts up to 4
_DEPTH_DEGREE = 3  # of the polynomial in log depth that is regressed out
_TILE_ENTRIES = 2**20
# A gene is too rare to tell if its variance is not this many standard errors above 0, or if fewer
# cells than this have more than one count of it.
_MIN_CERTAINTY, _MIN_REPEATS = 2.0, 5


def latent_correlation(counts: Block, depth: Floats) -> tuple[Floats, Floats]:
    """Give genes × genes of correlations, and their errors. All depths are positive."""
    n_cells, n_genes = counts.shape
    products, squares, mixed, owns = _moments(counts, np.log(depth))
    variance = products.diagonal()
    doubt = np.sqrt(np.maximum(owns.diagonal() - variance**2 / n_cells, 0))
    repeats = np.bincount(counts.indices, counts.data > 1, n_genes)
    known = (variance > _MIN_CERTAINTY * doubt) & (repeats >= _MIN_REPEATS)
    variance = np.where(known, variance, np.nan)
    scale = np.sqrt(np.outer(variance, variance))
    r = products / scale

    # A cell's influence on r is x y / scale - r (own x / variance x + own y / variance y) / 2.
    mixed, relative = mixed / variance[:, None] / scale, owns / scale**2
    both = relative.diagonal()[:, None] + relative.diagonal() + 2 * relative
    sampling = np.maximum(squares / scale**2 - r * (mixed + mixed.T) + r**2 * both / 4, 0)
    r, zeros = np.clip(r, -1, 1), 1 - np.bincount(counts.indices, minlength=n_genes) / n_cells
    error = np.hypot(np.sqrt(sampling), _BEND * (zeros[:, None] ** 2 + zeros**2) / 2 * r * (1 - r))
    np.fill_diagonal(error, 0 * variance)
    return r, error


def _moments(counts: Block, log_depth: Floats) -> Floats:
    """Sum x y, x² y², own(x) x y and own(x) own(y), where own(x) is x² without its noise."""
    basis = linalg.orth(polynomial.polyvander(log_depth - log_depth.mean(), _DEPTH_DEGREE), 1e-6)
    values, noise = (with_data(counts, each) for each in _halves(counts.data))
    trend, sums = basis.T @ values, np.zeros((4, counts.shape[1], counts.shape[1]))
    for rows in spans(len(basis), max(1, _TILE_ENTRIES // counts.shape[1])):
        x = values[rows].toarray() - basis[rows] @ trend
        own = x * x - noise[rows].toarray()
        sums += x.T @ x, (x * x).T @ (x * x), (x * own).T @ x, own.T @ own
    sums[0] -= np.diag(noise.sum(axis=0))
    return sums


def _halves(counts: Floats) -> tuple[Floats, Floats]:
    """Give the mean log of a half, and how far its square exceeds the two halves' mean product.

    The means are over all splits, by Golub and Welsch's rule, which takes counts that are not
    whole too.
    """
    distinct, which = np.unique(counts, return_inverse=True)
    k, jacobi = np.arange(1, _NODES), np.zeros((distinct.size, _NODES, _NODES))
    jacobi[:, k, k - 1] = np.sqrt(k * np.maximum(distinct[:, None] - k + 1, 0)) / 2
    nodes, vectors = np.linalg.eigh(jacobi)
    half, chance = np.clip(nodes + distinct[:, None] / 2, 0, distinct[:, None]), vectors[:, 0] ** 2
    logs = np.log1p(half / _PSEUDOCOUNT)
    mean = (chance * logs).sum(axis=1)
    return mean[which], (mean**2 - (chance * logs * logs[:, ::-1]).sum(axis=1))[which]
