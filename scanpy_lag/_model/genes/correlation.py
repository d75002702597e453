"""Correlations between the latent log rates of genes, free of sampling noise.

Split a count at random into halves A and B, and these are independent Poisson samples of one rate.
With h = log(1 + half / pseudocount), less its trend in depth,

    r(x, y) = cov(h_x, h_y) / sqrt(cov(h_x of A, h_x of B) × cov(h_y of A, h_y of B)).

Noise does not inflate any of these covariances, whatever the distribution of rates, so it does not
pull r toward 0. We average over all splits, so nothing is drawn at random.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import linalg

from ..block_matrix import with_data
from ..kernels.parallel import spans
from ..types import Block, Floats

# With so small a pseudocount, the mean of h follows the log rate further down than a mode does.
_PSEUDOCOUNT = 0.05
# It still flattens at low rates. Where a share z of the counts is 0, that moves r by about
# _BEND × z² |r| (1 - r), which we add to the error.
_BEND = 0.45
# The average over splits is Gauss's rule with this many terms, which is exact for counts up to 4.
_N_SPLITS = 5
_DEPTH_DEGREE = 3  # of the polynomial in log depth that is regressed out
_TILE_ENTRIES = 2**20  # so many entries are made dense at a time, which take 8 MB
# A gene is too rare to tell if its variance is not this many standard errors above 0, or if fewer
# cells than this have more than one count of it.
_MIN_CERTAINTY, _MIN_REPEATS = 2.0, 5


class Correlations(NamedTuple):
    """Genes × genes. A gene that is too rare to tell has NaN."""

    r: Floats
    error: Floats


class _ProductSums(NamedTuple):
    """Sums over cells for each pair of genes, whose values of h in a cell are x and y.

    own(x) is x² without its sampling noise, which is the mean product of the two halves' values.
    """

    #: Its diagonal is the sum of own(x).
    x_y: Floats
    x2_y2: Floats
    own_x_times_x_y: Floats
    own_x_own_y: Floats


def latent_correlation(counts: Block, depth: Floats) -> Correlations:
    """Correlate all pairs of genes. Depths must be positive, and may have several columns."""
    n_cells, n_genes = counts.shape
    sums = _product_sums(counts, np.log(depth))
    variance = sums.x_y.diagonal()
    variance_error = np.sqrt(np.maximum(sums.own_x_own_y.diagonal() - variance**2 / n_cells, 0))
    repeats = np.bincount(counts.indices, counts.data > 1, n_genes)
    measurable = (variance > _MIN_CERTAINTY * variance_error) & (repeats >= _MIN_REPEATS)
    variance = np.where(measurable, variance, np.nan)
    scale = np.sqrt(np.outer(variance, variance))
    r = sums.x_y / scale
    sampling_error = _sampling_error(r, sums, variance, scale)

    r = np.clip(r, -1, 1)
    zeros = 1 - np.bincount(counts.indices, minlength=n_genes) / n_cells
    error = np.hypot(sampling_error, _BEND * (zeros[:, None] ** 2 + zeros**2) / 2 * r * (1 - r))
    np.fill_diagonal(error, np.where(measurable, 0, np.nan))
    return Correlations(r, error)


def _sampling_error(r: Floats, sums: _ProductSums, variance: Floats, scale: Floats) -> Floats:
    """Give the standard error of r, as the root of the sum of squares of the cells' influences.

    A cell's influence is x y / scale - r (own(x) / variance of x + own(y) / variance of y) / 2.
    """
    mixed = sums.own_x_times_x_y / variance[:, None] / scale
    owns = sums.own_x_own_y / scale**2
    both_owns = owns.diagonal()[:, None] + owns.diagonal() + 2 * owns
    squares = sums.x2_y2 / scale**2 - r * (mixed + mixed.T) + r**2 * both_owns / 4
    return np.sqrt(np.maximum(squares, 0))


def _product_sums(counts: Block, log_depth: Floats) -> _ProductSums:
    """Regress each gene's h on a polynomial in log depth, and sum products of the residuals."""
    powers = polynomial.polyvander(log_depth - log_depth.mean(axis=0), _DEPTH_DEGREE)
    basis = linalg.orth(powers.reshape(len(powers), -1), 1e-6)
    values, noise = (with_data(counts, each) for each in _halves(counts.data))
    trend, sums = basis.T @ values, np.zeros((4, counts.shape[1], counts.shape[1]))
    for rows in spans(len(basis), max(1, _TILE_ENTRIES // counts.shape[1])):
        x = values[rows].toarray() - basis[rows] @ trend
        own = x * x - noise[rows].toarray()
        sums += x.T @ x, (x * x).T @ (x * x), (x * own).T @ x, own.T @ own
    x_y, *others = sums
    x_y -= np.diag(noise.sum(axis=0))
    return _ProductSums(x_y, *others)


def _halves(counts: Floats) -> tuple[Floats, Floats]:
    """For each count, give the mean of h over all splits, and the sampling noise in its square.

    That noise is how far the square exceeds the mean product of the two halves' h. The means are
    taken by Gauss's rule for the binomial distribution, from Golub and Welsch's algorithm. It also
    works for counts that are not integers.
    """
    distinct, which = np.unique(counts, return_inverse=True)
    k, jacobi = np.arange(1, _N_SPLITS), np.zeros((distinct.size, _N_SPLITS, _N_SPLITS))
    jacobi[:, k, k - 1] = np.sqrt(k * np.maximum(distinct[:, None] - k + 1, 0)) / 2
    nodes, vectors = np.linalg.eigh(jacobi)
    half, chance = np.clip(nodes + distinct[:, None] / 2, 0, distinct[:, None]), vectors[:, 0] ** 2
    logs = np.log1p(half / _PSEUDOCOUNT)
    mean = (chance * logs).sum(axis=1)
    return mean[which], (mean**2 - (chance * logs * logs[:, ::-1]).sum(axis=1))[which]
