"""The tails of the sum of a random group of cells.

On one side the sum can jump, as when a small group holds a gene's few large counts. That tail is
a Poisson variable's. On the other it is bounded, as no count is below 0. There a gene's cells are
replaced by four values with the same first seven moments, and the group is drawn from those without
replacement, by Skovgaard's double saddlepoint.
"""

import numpy as np
from scipy import special

from ..types import Floats

_N_VALUES = 4
#: The highest moment that the tails need.
ORDER = 2 * _N_VALUES - 1
# At least this part of the sum's variance is taken as normal, since groups differ in depth.
_NORMAL_PART = 0.1
# A bounded tail raises a score by at most this factor. For Poisson counts that are all 0 it is √2.
_MOST_GAIN = 2.0
_NORMAL_SKEW = 1e-4  # a floor that keeps the Poisson tail defined; it is normal by then
_SMALLEST_TAIL = 1e-280
_MOST_STEPS, _TOLERANCE = 60, 1e-6
_NEAR_MEAN = 1.0  # within so many SDs, a bounded tail is taken as normal


def tail_score(z: Floats, moments: Floats, n: Floats, share: Floats, normal: Floats) -> Floats:
    """Give the normal score whose tail equals that of a sum `z` SDs from its mean.

    The `n` cells have these standardised moments, of order 0 on, and the group is a `share` of
    them. The part `normal` of the sum's variance comes from elsewhere.
    """
    spread, size = share * (1 - share), np.abs(z)
    skew = moments[3] * np.sign(z) * (1 - 2 * share) / np.sqrt(spread * n)
    kurtosis = (moments[4] - 3) * np.maximum(1 - 6 * spread, 0) / (spread * n)
    # A Poisson sum has kurtosis = skew². More than that comes from a few large jumps.
    heavy = np.maximum(np.maximum(skew**2, kurtosis) * (skew > 0), _NORMAL_SKEW**2)
    score = _poisson_score(size, np.sqrt(heavy))
    if (own := np.flatnonzero((skew <= 0) & (size > _NEAR_MEAN))).size:
        values, shares = _gauss_rule(moments[:, own])
        normal = np.maximum(normal[own], _NORMAL_PART)
        values *= np.sign(z[own]) * np.sqrt((1 - normal) / (spread * n)[own])
        bounded = _saddlepoint_score(size[own], values, shares * n[own], share[own], normal)
        score[own] = np.minimum(bounded, _MOST_GAIN * size[own])
    return np.sign(z) * score


def _poisson_score(z: Floats, skew: Floats) -> Floats:
    """Give the normal score whose tail equals that of a Poisson variable `z` SDs above its mean."""
    expected, excess = skew**-2, z * skew
    observed = expected * (1 + excess)
    # The mid-p tail: half of the chance of exactly the observed value counts.
    tail = (special.gammainc(observed, expected) + special.gammainc(observed + 1, expected)) / 2
    deviance = 2 * expected * np.maximum((1 + excess) * np.log1p(excess) - excess, 0)
    exact = -special.ndtri(np.maximum(tail, _SMALLEST_TAIL))
    # Where the tail underflows, its leading term; where it exceeds a half, a trace keeps the order.
    return np.maximum(
        np.where(tail > _SMALLEST_TAIL, exact, np.sqrt(deviance)), 1e-3 * np.sqrt(deviance)
    )


def _gauss_rule(moments: Floats) -> tuple[Floats, Floats]:
    """Give values × genes, and their shares, from the standardised moments of order 0 to 7."""
    jacobi = np.zeros((moments.shape[1], _N_VALUES, _N_VALUES))
    # Chebyshev's algorithm: row j is the mean of x^j times the current orthonormal polynomial.
    before, current, alpha, beta = np.zeros_like(moments), moments, moments[1], 0 * moments[0]
    for k in range(1, _N_VALUES):
        following = current[1:] - alpha * current[:-1] - beta * before[: len(current) - 1]
        # Where fewer values do, rounding leaves this at about 0, and the others get no share.
        alive = following[k] > 1e-9 * np.abs(current[k - 1])
        beta = np.where(alive, following[k], 0) / np.where(alive, current[k - 1], 1)
        ratios = (
            np.divide(rows[j + 1], rows[j], out=np.zeros(alpha.size), where=alive)
            for rows, j in ((following, k), (current, k - 1))
        )
        alpha = np.subtract(*ratios)
        before, current = current * alive, following * alive
        jacobi[:, k, k], jacobi[:, k, k - 1] = alpha, np.sqrt(beta)
    values, vectors = np.linalg.eigh(jacobi)
    return values.T, vectors[:, 0].T ** 2


def _saddlepoint_score(
    z: Floats, x: Floats, cells: Floats, share: Floats, normal: Floats
) -> Floats:
    """There are `cells` at each value of `x`. Normal noise brings the sum's variance to 1."""
    spread = cells.sum(axis=0) * share * (1 - share)
    state = np.zeros((2, z.size))  # the tilts of the group's size and of its sum
    curvature, active = spread.copy(), np.arange(z.size)
    step, best = np.zeros_like(state), np.zeros(z.size)
    for _ in range(_MOST_STEPS):
        given = (each[..., active] for each in (x, cells, share, normal, z))
        gain, move, slope, determinant = _newton(*(state + step)[:, active], *given)
        better = gain >= best[active] - 1e-12
        moved = active[better]
        state[:, moved] += step[:, moved]
        best[moved], curvature[moved] = gain[better], determinant[better]
        step[:, active] = np.where(better, move, step[:, active] / 4)
        if not (active := active[~better | (slope > _TOLERANCE)]).size:
            break
    root = np.sqrt(2 * np.maximum(best, 1e-12))
    wald = np.maximum(state[1] * np.sqrt(curvature / spread), 1e-12)
    # The second term may only weaken: it knows nothing of the steps between small counts.
    return np.clip(root + np.log(wald / root) / root, np.minimum(root, _NEAR_MEAN), root)


def _newton(
    a: Floats, t: Floats, x: Floats, cells: Floats, share: Floats, normal: Floats, z: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """For t z - K(a, t), give its value, Newton's step, that step's slope, and det K''."""
    tilt, start = a + t * x, special.logit(share)
    chance = special.expit(start + tilt)
    each = np.logaddexp(0, start + tilt) + np.log1p(-share) - share * tilt
    gain = t * z - (cells * each).sum(axis=0) - normal * t * t / 2
    excess, weight = cells * (chance - share), cells * chance * (1 - chance)
    by_a, by_t = -excess.sum(axis=0), z - (excess * x).sum(axis=0) - normal * t
    total = weight.sum(axis=0) + 1e-9
    centre = (weight * x).sum(axis=0) / total
    spread = (weight * (x - centre) ** 2).sum(axis=0) + normal
    along_t = (by_t - centre * by_a) / spread
    along_a = by_a / total - centre * along_t
    return gain, np.array([along_a, along_t]), along_a * by_a + along_t * by_t, total * spread
