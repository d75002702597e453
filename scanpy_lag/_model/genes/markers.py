"""A score test for a difference in latent log rate between groups of cells.

A cell's distance d of the mode from the prior mean is its score for that mean, so the statistic is
the group's sum of d, less its share of everyone's. Three things set it apart from a t-test:

- The share is of information R, not of cells: a deep cell's d varies more than a shallow one's.
- The mean of d at any depth is taken to be a R + b R², which is right for very shallow and very
  deep cells. The sum of d fixes a, and the measured drift of d with depth fixes b.
- The tail is that of a random group of the same share. In a small group, a rare or bursty gene's
  statistic is far from normal: it can jump up, and can fall only a little.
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

_LEAST_BEND = 1e-6  # below this all counts are large, and the drift is lost in rounding
_PRIOR_COUNT = 1.0  # shared by both sides of a fold change, so that it is finite


class Sums(NamedTuple):
    """Sums over the cells of a group, for each gene."""

    n: Floats
    #: Powers of the reliability R.
    r1: Floats
    r2: Floats
    r3: Floats
    drift: Floats
    drift_squared: Floats
    drift_times_d: Floats
    d1: Floats
    d2: Floats


def group_sums(data: Observations, group: Ints, n_groups: int, prior: Parameters) -> Floats:
    """Give the fields of `Sums`, then the higher powers of d, as fields × groups × genes."""

    def summarise(points: Points, genes: slice) -> Floats:
        mean, sigma2 = at_points(points, prior[genes], Design.intercept())
        modes, drift = modes_and_drift(points, mean, sigma2, data.quantum)
        d, share = modes - mean, reliability(mean + points.log_offset, sigma2)
        r2, powers = share * share, accumulate([d] * ORDER, np.multiply)
        terms = (share, r2, r2 * share, drift, drift**2, drift * d, *powers)
        return points.totals(points.pattern, n_groups, 1.0, *terms)

    parts = replace(data, pattern=group).map_genes(summarise, label="Scoring genes")
    return np.concatenate(parts, axis=2)


def score(group_rows: Floats, reference_rows: Floats) -> Floats:
    """Give each gene's signed normal score for one comparison."""
    pooled, named = group_rows + reference_rows, len(Sums._fields)
    group, pool = Sums(*group_rows[:named]), Sums(*pooled[:named])
    share, slope = group.r1 / pool.r1, pool.r1 - pool.r2  # dR / dx is R (1 - R)
    # How much of the group's sum one unit of drift accounts for, beyond what the share does.
    bend = 2 * (pool.r2 - pool.r3) - slope * pool.r2 / pool.r1
    defined = bend > _LEAST_BEND * pool.r2
    leverage = np.divide(group.r2 - share * pool.r2, bend, out=np.zeros(bend.size), where=defined)
    statistic = group.d1 - share * pool.d1 - leverage * (pool.drift - pool.d1 * slope / pool.r1)
    drift_noise = pool.drift_squared - pool.drift_times_d**2 / np.maximum(pool.d2, 1e-30)

    raw = np.vstack([pool.n, pooled[named - 2 :]]) / pool.n
    central = np.array(
        [
            sum(comb(k, j) * raw[j] * (-raw[1]) ** (k - j) for j in range(k + 1))
            for k in range(len(raw))
        ]
    )
    variance, share = np.maximum(central[2], 1e-30), np.clip(share, 1e-12, 1 - 1e-12)
    drawn = share * (1 - share) * variance * pool.n**2 / (pool.n - 1)
    noise = drawn + leverage**2 * np.maximum(drift_noise, 0)
    moments = central / np.sqrt(variance) ** np.arange(len(raw))[:, None]
    # The more the sides differ in depth, the less is the group like a random one.
    unlike = np.abs(special.logit(share) - special.logit(group.n / pool.n))
    normal = 1 - drawn / noise * np.exp(-unlike)
    return tail_score(statistic / np.sqrt(noise), moments, pool.n, share, normal)


def log2_fold_change(totals: tuple[Floats, Floats], exposures: tuple[float, float]) -> Floats:
    """Compare counts per unit depth. The prior count is split by depth, so it favours neither."""
    floor = _PRIOR_COUNT / sum(exposures)
    return np.log2((totals[0] / exposures[0] + floor) / (totals[1] / exposures[1] + floor))
