"""A score test for a difference in latent log rate between groups of cells.

A cell's distance d of the mode from the prior mean is its score for that mean, so the statistic is
the group's sum of d, less its share of everyone's. Three things set it apart from a t-test:

- The share is of information R, not of cells: a deep cell's d varies more than a shallow one's.
- The mean of d at any depth is taken to be a R + b R², which is right for very shallow and very
  deep cells. The sum of d fixes a, and the measured drift of d with depth fixes b.
- The tail is that of a Poisson sum with the same skewness. In a small group, a rare or bursty
  gene's statistic is a handful of jumps and far from normal.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..compress.points import Points
from ..design import Design
from ..observations import Observations
from ..parameters import Parameters
from ..types import Floats, Ints
from ..values.posterior import at_points, reliability, thinning_slope

_NORMAL_SKEW = 1e-4  # a floor that keeps the Poisson tail defined; it is normal by then
_SMALLEST_TAIL = 1e-280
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
    d3: Floats
    d4: Floats


def group_sums(data: Observations, group: Ints, n_groups: int, prior: Parameters) -> Floats:
    """Give the fields of `Sums` as fields × groups × genes."""

    def summarise(points: Points, genes: slice) -> Floats:
        mean, sigma2 = at_points(points, prior[genes], Design.intercept())
        modes, drift = thinning_slope(points, mean, sigma2, data.quantum)
        d, share = modes - mean, reliability(mean + points.log_offset, sigma2)
        d2, r2 = d * d, share * share
        terms = (1.0, share, r2, r2 * share, drift, drift**2, drift * d, d, d2, d2 * d, d2**2)
        return points.totals(points.pattern, n_groups, *terms)

    parts = replace(data, pattern=group).map_genes(summarise, label="Scoring genes")
    return np.concatenate(parts, axis=2)


def score(group_rows: Floats, reference_rows: Floats) -> Floats:
    """Give each gene's signed normal score for one comparison."""
    group, pool = Sums(*group_rows), Sums(*(group_rows + reference_rows))
    share, slope = group.r1 / pool.r1, pool.r1 - pool.r2  # dR / dx is R (1 - R)
    # How much of the group's sum one unit of drift accounts for, beyond what the share does.
    bend = 2 * (pool.r2 - pool.r3) - slope * pool.r2 / pool.r1
    defined = bend > _LEAST_BEND * pool.r2
    leverage = np.divide(group.r2 - share * pool.r2, bend, out=np.zeros(bend.size), where=defined)
    statistic = group.d1 - share * pool.d1 - leverage * (pool.drift - pool.d1 * slope / pool.r1)
    drift_noise = pool.drift_squared - pool.drift_times_d**2 / np.maximum(pool.d2, 1e-30)

    mean, m2, m3, m4 = (each / pool.n for each in (pool.d1, pool.d2, pool.d3, pool.d4))
    variance = np.maximum(m2 - mean**2, 1e-30)
    skew = (m3 - mean * (3 * m2 - 2 * mean**2)) / variance**1.5
    kurtosis = (m4 - mean * (4 * m3 - mean * (6 * m2 - 3 * mean**2))) / variance**2 - 3
    # The same three of a random group's sum.
    spread = np.maximum(share * (1 - share), 1e-30)
    noise = spread * variance * pool.n**2 / (pool.n - 1) + leverage**2 * np.maximum(drift_noise, 0)
    z = statistic / np.sqrt(noise)
    skew *= np.sign(z) * (1 - 2 * share) / np.sqrt(spread * pool.n)
    kurtosis *= np.maximum(1 - 6 * spread, 0) / (spread * pool.n)
    # A Poisson sum has kurtosis = skew². More than that comes from a few large jumps.
    heavy = np.where(skew > 0, np.maximum(skew**2, kurtosis), kurtosis - skew**2)
    return np.sign(z) * _poisson_score(np.abs(z), np.sqrt(np.maximum(heavy, _NORMAL_SKEW**2)))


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


def log2_fold_change(totals: tuple[Floats, Floats], exposures: tuple[float, float]) -> Floats:
    """Compare counts per unit depth. The prior count is split by depth, so it favours neither."""
    floor = _PRIOR_COUNT / sum(exposures)
    return np.log2((totals[0] / exposures[0] + floor) / (totals[1] / exposures[1] + floor))
