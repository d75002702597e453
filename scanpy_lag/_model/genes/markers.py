"""A score test for a difference in latent log rate between a group of cells and a reference.

Let d be the distance of a cell's mode from the prior mean, which is proportional to the cell's
score for that mean. With R the reliability (see `values/posterior.py`), and the *pool* being the
group and the reference together,

    statistic = Σ_group d - share × Σ_pool d - what depth alone explains,
    share = Σ_group R / Σ_pool R.

Three things set this apart from a t-test:

- The share is one of information, not of cells, because a deep cell's d varies more than a shallow
  one's.
- We take the mean of d at any depth to be a R + b R², which is right for very shallow and for very
  deep cells. The sum of d fixes a, and the measured drift of d with depth fixes b.
- The p-value is that of a random group of the same share (`tails.py`). In a small group, the
  statistic of a rare or bursty gene is far from normal: it can jump up, but can fall only a little.
"""

from dataclasses import replace
from itertools import accumulate
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import special

from ..compress.points import Points
from ..design import Design
from ..observations import Observations
from ..parameters import Parameters
from ..types import Floats, Ints
from ..values.posterior import at_points, modes_and_drift, reliability
from .tails import ORDER, tail_score

# Where the drift responds less than this to b, all counts are large and b is lost in rounding.
_MIN_SENSITIVITY = 1e-6
_PRIOR_COUNT = 1.0  # is shared by the two sides of a fold change, so that it is finite
_MIN_VARIANCE = 1e-30  # keeps the score of a constant gene finite
_MIN_SHARE = 1e-12  # keeps the logit of the share finite


class _GroupSums(NamedTuple):
    """Sums over the cells of a group, for each gene."""

    n: Floats
    #: The sums of R, R² and R³.
    r1: Floats
    r2: Floats
    r3: Floats
    #: The drift is that of `modes_and_drift`.
    drift: Floats
    drift_squared: Floats
    drift_times_d: Floats
    #: Powers × genes: the sums of d, d², and so on up to the ORDER that the tails need.
    d_powers: Floats

    @classmethod
    def of(cls, rows: Floats) -> "_GroupSums":
        """Name the rows that `group_sums` gives for one group."""
        return cls._make([*rows[:-ORDER], rows[-ORDER:]])

    @property
    def d1(self) -> Floats:
        return self.d_powers[0]

    @property
    def d2(self) -> Floats:
        return self.d_powers[1]


def group_sums(data: Observations, group: Ints, n_groups: int, prior: Parameters) -> Floats:
    """Give all that `score` needs of each group, as sums × groups × genes, in one pass.

    The sums are the fields of `_GroupSums`. Those of two groups add up to those of their union.
    """

    def summarise(points: Points, genes: slice) -> Floats:
        mean, sigma2 = at_points(points, prior[genes], Design.intercept())
        modes, drift = modes_and_drift(points, mean, sigma2, data.quantum)
        d, r = modes - mean, reliability(mean + points.log_offset, sigma2)
        r2, d_powers = r * r, accumulate([d] * ORDER, np.multiply)
        terms = (r, r2, r2 * r, drift, drift**2, drift * d, *d_powers)
        return points.totals(points.pattern, n_groups, 1.0, *terms)

    # With the groups in place of the design's patterns, no point mixes the cells of two groups.
    parts = replace(data, pattern=group).map_genes(summarise, label="Scoring genes")
    return np.concatenate(parts, axis=2)


def score(group_rows: Floats, reference_rows: Floats) -> Floats:
    """Compare two results of `group_sums`, and give each gene's z-score."""
    group, pool = _GroupSums.of(group_rows), _GroupSums.of(group_rows + reference_rows)
    share = group.r1 / pool.r1
    # The derivative of R in log depth is R (1 - R), so the term a R has this drift for a = 1.
    drift_of_r = pool.r1 - pool.r2
    unexplained_drift = pool.drift - pool.d1 * drift_of_r / pool.r1
    leverage = _leverage_of_drift(group, pool, share, drift_of_r)
    statistic = group.d1 - share * pool.d1 - leverage * unexplained_drift

    # The statistic varies with which cells are in the group, and with the error of the drift.
    central = _central_moments(pool)
    variance_of_d = np.maximum(central[2], _MIN_VARIANCE)
    share = np.clip(share, _MIN_SHARE, 1 - _MIN_SHARE)
    from_sampling = share * (1 - share) * variance_of_d * pool.n**2 / (pool.n - 1)
    drift_noise = pool.drift_squared - pool.drift_times_d**2 / np.maximum(pool.d2, _MIN_VARIANCE)
    variance = from_sampling + leverage**2 * np.maximum(drift_noise, 0)

    # The more the two sides differ in depth, the less the group is like a random one, and the more
    # of the variance we take to be normal.
    depth_imbalance = np.abs(special.logit(share) - special.logit(group.n / pool.n))
    normal_part = 1 - from_sampling / variance * np.exp(-depth_imbalance)
    standardised = central / np.sqrt(variance_of_d) ** np.arange(len(central))[:, None]
    return tail_score(statistic / np.sqrt(variance), standardised, pool.n, share, normal_part)


def _leverage_of_drift(
    group: _GroupSums, pool: _GroupSums, share: Floats, drift_of_r: Floats
) -> Floats:
    """Give how much one unit of drift adds to the group's sum of d, through the term b R²."""
    drift_per_b = 2 * (pool.r2 - pool.r3) - drift_of_r * pool.r2 / pool.r1
    sum_per_b = group.r2 - share * pool.r2
    defined = drift_per_b > _MIN_SENSITIVITY * pool.r2
    return np.divide(sum_per_b, drift_per_b, out=np.zeros(share.size), where=defined)


def _central_moments(sums: _GroupSums) -> Floats:
    """Give the central moments of d, from order 0 to ORDER, as orders × genes."""
    raw = np.vstack([sums.n, sums.d_powers]) / sums.n
    mean = raw[1]
    return np.array(
        [
            sum(comb(k, j) * raw[j] * (-mean) ** (k - j) for j in range(k + 1))
            for k in range(len(raw))
        ]
    )


def log2_fold_change(totals: tuple[Floats, Floats], exposures: tuple[float, float]) -> Floats:
    """Compare the total counts of two sides per unit of their total depths (`exposures`).

    The prior count is split between the sides by depth, so it favours neither.
    """
    floor = _PRIOR_COUNT / sum(exposures)
    return np.log2((totals[0] / exposures[0] + floor) / (totals[1] / exposures[1] + floor))
