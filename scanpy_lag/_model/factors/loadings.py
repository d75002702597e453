"""Each gene's loadings: a count regression on the factors, under a ridge of the gene's own.

The ridge follows MacKay's evidence update, so a gene that follows no factor keeps none.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..kernels.jit import kernel
from ..types import Floats, Ints

_STEPS = 8
# The regression is negative binomial, with this share of σ² (up to 1) as its dispersion. Under
# Poisson's, one burst can decide a gene's loadings.
_DISPERSION = 0.5
# The ridge is chosen to favour the loadings, so their log evidence is held against this.
_OCCAM = 1.0
_MIN_TOTAL = 3.0  # a gene with fewer counts can tell nothing
_START_RIDGE, _MIN_RIDGE, _MAX_RIDGE = 1.0, 0.05, 1e5
_MAX_RISE = 3.0  # of any cell's log rate in one step
_STALE = 0.7  # the costly information is kept until some cell's log rate has risen by this
_TOLERANCE = 0.03  # of the root mean square step in log rate


class Regressors(NamedTuple):
    """A constant and the factors, and the products of all pairs of them."""

    columns: Floats
    pairs: Floats

    @classmethod
    def of(cls, factors: Floats) -> "Regressors":
        columns = np.column_stack([np.ones(len(factors)), factors]).astype(np.float32)
        first, second = np.tril_indices(columns.shape[1])
        return cls(columns, columns[:, first] * columns[:, second])


def fit_loadings(
    counts: Floats, offset: Floats, sigma2: Floats, regressors: Regressors
) -> tuple[Floats, Floats]:
    """Give loadings and their standard errors, from genes × cells of counts and of log offsets."""
    (columns, pairs), n_genes = regressors, len(counts)
    total, eta = counts.sum(axis=1), offset.astype(np.float32)
    theta, variance = np.zeros((2, n_genes, columns.shape[1]))
    theta[:, 0] = np.log(np.maximum(total, _MIN_TOTAL) / np.exp(eta).sum(axis=1))
    eta += theta[:, :1].astype(np.float32)
    dispersion = _DISPERSION * np.minimum(sigma2, 1)
    ridge, evidence = np.full(n_genes, _START_RIDGE), np.zeros(n_genes)
    information, drift = np.empty((n_genes, pairs.shape[1]), np.float32), np.full(n_genes, np.inf)
    active = np.flatnonzero(total >= _MIN_TOTAL)
    for step in range(_STEPS):
        rate = eta[active]
        score, curvature = _derivatives(counts, np.exp(rate, out=rate), active, dispersion)
        stale = drift[active] > _STALE
        information[active[stale]], drift[active[stale]] = curvature[stale] @ pairs, 0
        change = _newton(score @ columns, information, active, theta, ridge, variance, evidence)
        move = change.astype(np.float32) @ columns.T
        rise = np.maximum(move.max(axis=1), 1e-9)
        scale = np.minimum(1, _MAX_RISE / rise)[:, None]
        move *= scale
        theta[active] += scale * change
        eta[active] += move
        drift[active] += rise
        if step:  # the first step does not yet have the gene's own ridge
            active = active[np.einsum("ij,ij->i", move, move) > _TOLERANCE**2 * move.shape[1]]
    belief = special.expit(2 * (evidence - _OCCAM))[:, None]
    loadings = theta[:, 1:]
    return belief * loadings, np.sqrt(belief * (variance[:, 1:] + (1 - belief) * loadings**2))


@kernel
def _derivatives(
    counts: Floats, rates: Floats, genes: Ints, dispersion: Floats
) -> tuple[Floats, Floats]:
    """Give the likelihood's slope and curvature in the log rate. The latter replaces `rates`."""
    scores, one = np.empty_like(rates), np.float32(1)
    for row, gene in enumerate(genes):
        count, rate, score, phi = (
            counts[gene],
            rates[row],
            scores[row],
            np.float32(dispersion[gene]),
        )
        for i in range(count.size):
            damping = one / (one + phi * rate[i])
            score[i] = (count[i] - rate[i]) * damping
            rate[i] *= damping * damping * (one + phi * count[i])
    return scores, rates


@kernel
def _newton(
    gradient: Floats,
    information: Floats,
    genes: Ints,
    theta: Floats,
    ridge: Floats,
    variance: Floats,
    evidence: Floats,
) -> Floats:
    """Give each gene's step; update its ridge, its posterior variances and its log evidence.

    `information` has packed lower triangles. With L L' that plus the ridge, and θ after the step,
    the evidence against no loadings is |L'θ|² / 2 - log det L + log det(ridge) / 2 over the slopes.
    """
    size = theta.shape[1]
    steps, solved = np.zeros((genes.size, size)), np.empty(size)
    lower, inverse = np.zeros((size, size)), np.zeros((size, size))
    for row, gene in enumerate(genes):
        alpha, at = ridge[gene], 0
        for i in range(size):
            penalty = alpha if i else 0.0
            for j in range(i + 1):
                entry = information[gene, at + j] + (penalty if j == i else 0.0)
                for k in range(j):
                    entry -= lower[i, k] * lower[j, k]
                lower[i, j] = entry / lower[j, j] if j < i else math.sqrt(max(entry, penalty, 1e-9))
            at += i + 1
            inverse[i] = 0.0
            for k in range(i):
                for j in range(k + 1):
                    inverse[i, j] -= lower[i, k] * inverse[k, j]
            inverse[i, i], solved[i] = 1.0, 0.0
            for j in range(i + 1):
                inverse[i, j] /= lower[i, i]
                solved[i] += inverse[i, j] * (
                    gradient[row, j] - (alpha * theta[gene, j] if j else 0.0)
                )
        variance[gene] = 0.0
        for i in range(size):
            for j in range(i + 1):
                steps[row, j] += inverse[i, j] * solved[i]
                variance[gene, j] += inverse[i, j] ** 2
        squares = determined = evidence[gene] = 0.0
        for j in range(1, size):
            whitened = 0.0
            for i in range(j, size):
                whitened += lower[i, j] * (theta[gene, i] + steps[row, i])
            evidence[gene] += 0.5 * (whitened**2 + math.log(alpha / lower[j, j] ** 2))
            squares += (theta[gene, j] + steps[row, j]) ** 2
            determined += 1.0 - alpha * variance[gene, j]
        ridge[gene] = min(max(determined / max(squares, 1e-30), _MIN_RIDGE), _MAX_RIDGE)
    return steps
