"""Each gene's loadings: a count regression on the factors, under a ridge of the gene's own.

The ridge follows MacKay's evidence update, so a gene that follows no factor keeps none.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..kernels.jit import kernel
from ..kernels.simd import vector_adder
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
_STALE = 1.2  # the costly information is kept until some cell's log rate has risen by this
_TOLERANCE = 0.05  # of the root mean square step in log rate
_LANES = 8

_add_lanes = vector_adder(_LANES)


class Regressors(NamedTuple):
    """A constant and the factors, and the products of all pairs of them."""

    columns: Floats
    pairs: Floats
    #: An orthonormal basis of smooth functions of depth, and its products with `pairs`.
    depths: Floats
    depth_pairs: Floats

    @classmethod
    def of(cls, factors: Floats, log_offset: Floats) -> "Regressors":
        columns = np.column_stack([np.ones(len(factors)), factors]).astype(np.float32)
        first, second = np.tril_indices(columns.shape[1])
        pairs, place = columns[:, first] * columns[:, second], log_offset - log_offset.mean()
        depths = linalg.orth(np.exp(np.outer(place, [0, 0.5, 1])), 1e-4).astype(np.float32)
        return cls(columns, pairs, depths, depths.T @ pairs)


def fit_loadings(
    counts: Floats, offset: Floats, sigma2: Floats, regressors: Regressors
) -> tuple[Floats, Floats]:
    """Give loadings and their standard errors, from genes × cells of counts and of log offsets."""
    (columns, pairs, depths, depth_pairs), n_genes = regressors, len(counts)
    total, eta = counts.sum(axis=1), offset.astype(np.float32, order="C")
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
        if step:
            information[active[stale]] = curvature[stale] @ pairs
        else:  # without loadings, the curvature is all but a function of depth
            information[active] = (curvature @ depths) @ depth_pairs
        drift[active[stale]] = 0
        change = _newton(score @ columns, information, active, theta, ridge, variance, evidence)
        move = change.astype(np.float32) @ columns.T
        rise = np.maximum(move.max(axis=1), 1e-9)
        scale = np.minimum(1, _MAX_RISE / rise)
        theta[active] += scale[:, None] * change
        _move_rows(eta, active, scale, move)
        drift[active] += rise
        if step:  # the first step does not yet have the gene's own ridge
            squares = np.einsum("ij,ij->i", move, move) * scale**2
            active = active[squares > _TOLERANCE**2 * move.shape[1]]
    belief = special.expit(2 * (evidence - _OCCAM))[:, None]
    loadings = theta[:, 1:]
    return belief * loadings, np.sqrt(belief * (variance[:, 1:] + (1 - belief) * loadings**2))


@kernel
def _move_rows(eta: Floats, genes: Ints, scale: Floats, move: Floats) -> None:
    for row, gene in enumerate(genes):
        own, step, share = eta[gene], move[row], np.float32(scale[row])
        for i in range(own.size):
            own[i] += share * step[i]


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

    `information` has packed lower triangles, and is inverted by sweeping, with the ridge. With A
    what the constant leaves of that, and θ the slopes after the step, the evidence against no
    loadings is (θ'Aθ - log det A + log det ridge) / 2.
    """
    size = theta.shape[1]
    width = -(-size // _LANES) * _LANES
    steps, matrix = np.zeros((genes.size, size)), np.zeros((size, width))
    flat = matrix.ravel()
    for row, gene in enumerate(genes):
        alpha, at, own, packed = ridge[gene], 0, theta[gene], information[gene]
        for i in range(size):
            for j in range(i + 1):
                matrix[i, j] = matrix[j, i] = packed[at + j]
            matrix[i, i] += alpha if i else 0.0
            at += i + 1
        log_ratio = 0.0
        for k in range(size):
            pivot = max(matrix[k, k], alpha if k else 1e-9)
            log_ratio += math.log(alpha / pivot) if k else 0.0
            matrix[k, k] = 1.0 + pivot  # which leaves -entry / pivot in column k of the others
            for j in range(width):
                matrix[k, j] *= 1.0 / pivot
            for i in range(size):
                factor = -matrix[i, k]
                for j in range(0, width if i != k else 0, _LANES):
                    _add_lanes(flat, i * width + j, factor, flat, k * width + j)
            matrix[k, k] = 1.0 / pivot
        for i in range(size):
            slope = gradient[row, i] - (alpha * own[i] if i else 0.0)
            for j in range(size):
                steps[row, j] += matrix[i, j] * slope
        squares = determined = form = along = 0.0
        for i in range(1, size):
            at, loading = i * (i + 1) // 2, own[i] + steps[row, i]
            for j in range(1, i):
                form += 2.0 * packed[at + j] * loading * (own[j] + steps[row, j])
            form += (packed[at + i] + alpha) * loading * loading
            along += packed[at] * loading
            squares += loading * loading
            variance[gene, i] = matrix[i, i]
            determined += 1.0 - alpha * matrix[i, i]
        evidence[gene] = 0.5 * (form - along * along / max(packed[0], 1e-9) + log_ratio)
        ridge[gene] = min(max(determined / max(squares, 1e-30), _MIN_RIDGE), _MAX_RIDGE)
    return steps
