"""Correct the depths of libraries for their composition, in two steps.

When some genes take a larger share of a library, all others seem to fall. So first the depth of
library l is multiplied by a factor f, with

    log f[l] = the trimmed mean over genes g of log(count[l, g] / expected[l, g]).

The expected count is the library's depth times the gene's rate in all libraries together. That
makes replicates comparable. But it is biased between the sides if more genes rise than fall, or the
reverse, and the unchanged genes then all show the same log fold change s. The second step finds s.
It fits the genes' log fold changes b, whose variances are v, as the mixture

    b[g] ~ Σ over k of π[k] Normal(s + d[k], v[g] + (0.3 d[k])² + τ²),    d = 0, ±0.5, ±1, ±2, ±4.

The class with d = 0 holds the unchanged genes, and τ is 0 as long as they are the majority. In a
strong response most genes change a little, and so narrow a class would settle on any chance bump
of their distribution. τ is then fitted too, and s is the centre of the genes that change least.
"""

from typing import NamedTuple

import numpy as np

from ..types import Floats, Ints, Mask

# The log ratio of a smaller expected count is too noisy and too skewed to be used.
_LEAST_EXPECTED_COUNT = 8.0
_LEAST_GENES = 8
_TRIMMED_SHARE = 0.3  # at each end, as in edgeR's TMM
_ROUNDS = 3  # the expected counts depend on the factors, but only weakly

# The classes of the mixture: d, and the spread of the true changes as a share of d.
_CLASS_CHANGES = np.array([0, 0.5, -0.5, 1, -1, 2, -2, 4, -4])
_RELATIVE_SPREAD = 0.3
_START_SHARES = np.array([0.6, *[0.05] * 8])
# These are added to π in each step. Without its bonus, the unchanged class may lose its place to a
# neighbour where the fold changes are noisy. The tiny ones keep the other classes from dying out.
_CLASS_BONUS = np.array([0.05, *[1e-6] * 8])
_LEAST_GENES_FOR_MIXTURE = 30
_MOST_EM_STEPS = 100
_TOLERANCE = 1e-5  # on a step of s and τ²
_TINY = 1e-30


def composition_factors(counts: Floats, depth: Floats, side: Ints) -> Floats:
    """Give a factor for the depths of each library. Their geometric mean is 1.

    `counts` and `depth` are libraries × genes. A library with too few counts for a trimmed
    mean takes the median of the others on its side of the comparison.
    """
    log_factor = np.zeros(len(counts))
    for _ in range(_ROUNDS):
        scaled = depth * np.exp(log_factor)[:, None]
        expected = scaled * counts.sum(axis=0) / scaled.sum(axis=0)
        change = np.array([_trimmed_mean(*pair) for pair in zip(counts, expected, strict=True)])
        for on_side in (side == 0, side == 1):
            known = change[on_side & ~np.isnan(change)]
            change[on_side & np.isnan(change)] = np.median(known) if known.size else 0
        log_factor += change
    return np.exp(log_factor - log_factor.mean())


def _trimmed_mean(counts: Floats, expected: Floats) -> float:
    """Give one library's trimmed mean of log ratios, or NaN if too few genes are measured."""
    genes = np.flatnonzero(expected >= _LEAST_EXPECTED_COUNT)
    if genes.size < _LEAST_GENES:
        return np.nan
    # The median of a Poisson count is 1/6 below its mean.
    ratios = np.sort((counts[genes] + 1 / 6) / expected[genes])
    n_trimmed = int(_TRIMMED_SHARE * genes.size)
    return float(np.log(ratios[n_trimmed:-n_trimmed]).mean())


def is_measured_on_both_sides(counts: Floats, depth: Floats, side: Floats) -> Mask:
    """Tell which genes expect enough counts on each side for their fold changes to be unbiased.

    The counts that a side happens to have play no part, since that would favour the genes that
    rose by chance on a side of few cells.
    """
    tested_share = side @ depth / depth.sum(axis=0)
    return counts.sum(axis=0) * np.minimum(tested_share, 1 - tested_share) >= _LEAST_EXPECTED_COUNT


class _Mixture(NamedTuple):
    #: s, τ² and π.
    shift: float
    extra_variance: float
    shares: Floats


def change_of_unchanged_genes(change: Floats, variance: Floats) -> float:
    """Fit the mixture to log fold changes, and give s. With too few genes, give 0."""
    if change.size < _LEAST_GENES_FOR_MIXTURE:
        return 0.0
    start = _Mixture(float(np.median(change)), 0.0, _START_SHARES)
    mixture = _fit_mixture(change, variance, start, widen=False)
    if mixture.shares[0] < 0.5:
        mixture = _fit_mixture(change, variance, mixture, widen=True)
    return mixture.shift


def _fit_mixture(change: Floats, variance: Floats, start: _Mixture, *, widen: bool) -> _Mixture:
    """Run EM, and fit τ only with `widen`. Tables are classes × genes."""
    shift, extra_variance, shares = start
    shift_if_in_class = change - _CLASS_CHANGES[:, None]
    class_variance = variance + (_RELATIVE_SPREAD * _CLASS_CHANGES[:, None]) ** 2
    precision = 1 / (class_variance + extra_variance)
    for _ in range(_MOST_EM_STEPS):
        error = shift_if_in_class - shift
        log_density = -0.5 * precision * error * error
        membership = np.exp(log_density - log_density.max(axis=0)) * np.sqrt(precision)
        membership *= (shares + _CLASS_BONUS)[:, None]
        membership /= membership.sum(axis=0)

        shares, weights = membership.mean(axis=1), membership * precision
        step = float(np.vdot(weights, error) / weights.sum())
        shift, previous_variance = shift + step, extra_variance
        if widen:
            excess, unchanged = (change - shift) ** 2 - variance, weights[0] * precision[0] + _TINY
            extra_variance = max(float(unchanged @ excess / unchanged.sum()), 0.0)
            precision = 1 / (class_variance + extra_variance)
        if max(abs(step), abs(extra_variance - previous_variance)) < _TOLERANCE:
            break
    return _Mixture(shift, extra_variance, shares)
