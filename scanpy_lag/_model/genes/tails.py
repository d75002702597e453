"""The p-value of a sum over a random group of cells, where that sum is far from normal.

For a standardised sum Z that was observed at z, we give the z-score with the same tail,

    score = Φ⁻¹(1 - P(Z ≥ z))    for z > 0, and likewise below 0.

The two tails differ, and each has its own approximation:

- On the side to which the sum is skewed, it can jump, as when a small group holds a gene's few
  large counts. We use the tail of a Poisson variable with that skewness.
- On the other side it is bounded, because no count is below 0. We replace the gene's values by four
  that have the same first seven moments, and draw the group from those without replacement. The
  tail is then Skovgaard's double saddlepoint approximation.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..types import Floats, Ints

_N_VALUES = 4  # that stand in for a gene's cells
#: The highest moment that the tails need.
ORDER = 2 * _N_VALUES - 1
# At least this part of the sum's variance is taken as normal, since groups differ in depth.
_NORMAL_PART = 0.1
# A bounded tail raises a score by at most this factor. For Poisson counts that are all 0 it is √2.
_MAX_GAIN = 2.0
_NORMAL_SKEW = 1e-4  # a floor that keeps the Poisson tail defined; it is normal by then
_SMALLEST_TAIL = 1e-280  # a smaller one is about to underflow
# The search for the saddlepoint ends after so many steps, or when a step promises less gain.
_MAX_STEPS, _TOLERANCE = 60, 1e-6
_NEAR_MEAN = 1.0  # within so many SDs, a bounded tail is taken as normal


class _Urn(NamedTuple):
    """What a random group is drawn from, scaled so that its sum has a variance of 1."""

    #: Values × genes, and how many cells have each value.
    values: Floats
    cells: Floats
    #: The share of the cells that is drawn.
    share: Floats
    #: The variance of normal noise that is added to the sum.
    normal: Floats

    def select(self, genes: Ints) -> "_Urn":
        return _Urn(*(each[..., genes] for each in self))


class _NewtonStep(NamedTuple):
    """The state of the search for the saddlepoint at one pair of tilts, for each gene."""

    value: Floats
    #: 2 × genes: Newton's step in the two tilts.
    step: Floats
    #: The derivative of the value along that step.
    slope: Floats
    #: The determinant of the Hessian of K.
    determinant: Floats


def tail_score(z: Floats, moments: Floats, n: Floats, share: Floats, normal: Floats) -> Floats:
    """Give the z-score whose tail equals that of a sum which lies `z` SDs from its mean.

    Every argument has one entry or column for each gene. The values of the `n` cells have these
    standardised `moments`, from order 0 to ORDER, and the group is a `share` of the cells. The
    fraction `normal` of the sum's variance comes from elsewhere, and is taken to be normal.
    """
    size, spread = np.abs(z), share * (1 - share)
    # These are of the sum. The skewness is positive if the long tail is on the side of z.
    skew = moments[3] * np.sign(z) * (1 - 2 * share) / np.sqrt(spread * n)
    kurtosis = (moments[4] - 3) * np.maximum(1 - 6 * spread, 0) / (spread * n)
    # A Poisson variable has an excess kurtosis of skew². More than that means a few large jumps.
    skew_squared = np.where(skew > 0, np.maximum(skew**2, kurtosis), 0)
    score = _poisson_score(size, np.sqrt(np.maximum(skew_squared, _NORMAL_SKEW**2)))

    bounded = np.flatnonzero((skew <= 0) & (size > _NEAR_MEAN))
    if bounded.size:
        values, weights = _gauss_rule(moments[:, bounded])
        normal = np.maximum(normal[bounded], _NORMAL_PART)
        values *= np.sign(z[bounded]) * np.sqrt((1 - normal) / (spread * n)[bounded])
        urn = _Urn(values, weights * n[bounded], share[bounded], normal)
        score[bounded] = np.minimum(
            _saddlepoint_score(size[bounded], urn), _MAX_GAIN * size[bounded]
        )
    return np.sign(z) * score


def _poisson_score(z: Floats, skew: Floats) -> Floats:
    """Give the z-score of a Poisson variable with this skewness, at `z` SDs above its mean."""
    expected, excess = skew**-2, z * skew
    observed = expected * (1 + excess)
    # The mid-p tail: half of the chance of exactly the observed value counts.
    tail = (special.gammainc(observed, expected) + special.gammainc(observed + 1, expected)) / 2
    deviance = 2 * expected * np.maximum((1 + excess) * np.log1p(excess) - excess, 0)
    exact = -special.ndtri(np.maximum(tail, _SMALLEST_TAIL))
    # Where the tail underflows, the root of the deviance is the leading term of the score.
    score = np.where(tail > _SMALLEST_TAIL, exact, np.sqrt(deviance))
    # A tail above one half would flip the sign. A small positive score keeps the genes in order.
    return np.maximum(score, 1e-3 * np.sqrt(deviance))


def _gauss_rule(moments: Floats) -> tuple[Floats, Floats]:
    """Find four values and their probabilities that have these moments, of order 0 to 7.

    Both results are values × genes. They are the Gauss quadrature rule of the distribution.
    """
    jacobi = np.zeros((moments.shape[1], _N_VALUES, _N_VALUES))
    # Chebyshev's algorithm: row j is the mean of x^j times the current orthonormal polynomial.
    before, current, alpha, beta = np.zeros_like(moments), moments, moments[1], 0 * moments[0]
    for k in range(1, _N_VALUES):
        following = current[1:] - alpha * current[:-1] - beta * before[: len(current) - 1]
        # If k values already match the moments, this is 0 but for rounding, and the remaining
        # values get a probability of 0.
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


def _saddlepoint_score(z: Floats, urn: _Urn) -> Floats:
    """Give the z-score of a sum `z` of draws from the urn, by Skovgaard's approximation.

    Let K(a, t) be the cumulant generating function of the group's size and its sum, if each cell
    were drawn independently. The saddlepoint is the pair of *tilts* (a, t) that maximises
    t z - K(a, t). We find it by Newton steps, and shorten any step that goes downhill.
    """
    variance_of_size = urn.cells.sum(axis=0) * urn.share * (1 - urn.share)
    tilts, step = np.zeros((2, z.size)), np.zeros((2, z.size))
    best, determinant = np.zeros(z.size), variance_of_size.copy()
    active = np.arange(z.size)
    for _ in range(_MAX_STEPS):
        trial = _newton((tilts + step)[:, active], z[active], urn.select(active))
        better = trial.value >= best[active] - 1e-12
        moved = active[better]
        tilts[:, moved] += step[:, moved]
        best[moved], determinant[moved] = trial.value[better], trial.determinant[better]
        step[:, active] = np.where(better, trial.step, step[:, active] / 4)
        active = active[~better | (trial.slope > _TOLERANCE)]
        if not active.size:
            break
    root = np.sqrt(2 * np.maximum(best, 1e-12))
    wald = np.maximum(tilts[1] * np.sqrt(determinant / variance_of_size), 1e-12)
    # The correction treats the sum as continuous, which small counts are not. So we let it lower
    # the score, but never raise it.
    return np.clip(root + np.log(wald / root) / root, np.minimum(root, _NEAR_MEAN), root)


def _newton(tilts: Floats, z: Floats, urn: _Urn) -> _NewtonStep:
    """Evaluate t z - K(a, t) at `tilts` = (a, t), and find Newton's step from there."""
    (a, t), (x, cells, share, normal) = tilts, urn
    tilt = a + t * x
    log_odds = special.logit(share) + tilt  # that a cell with the value x is drawn
    k_of_cell = np.logaddexp(0, log_odds) + np.log1p(-share) - share * tilt
    value = t * z - (cells * k_of_cell).sum(axis=0) - normal * t * t / 2

    chance = special.expit(log_odds)
    excess, weight = cells * (chance - share), cells * chance * (1 - chance)
    by_a, by_t = -excess.sum(axis=0), z - (excess * x).sum(axis=0) - normal * t
    # Solving with the Hessian is a weighted regression on x.
    total = weight.sum(axis=0) + 1e-9
    centre = (weight * x).sum(axis=0) / total
    spread = (weight * (x - centre) ** 2).sum(axis=0) + normal
    along_t = (by_t - centre * by_a) / spread
    along_a = by_a / total - centre * along_t
    slope = along_a * by_a + along_t * by_t
    return _NewtonStep(value, np.array([along_a, along_t]), slope, total * spread)
