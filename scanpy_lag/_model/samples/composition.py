"""Correct the depths of pseudobulks for their composition.

When a few genes take a larger share of a library, all others seem to fall. So the depth of
pseudobulk u is multiplied by a factor f, with

    log f[u] = the trimmed mean over genes g of log(count[u, g] / expected[u, g]).

The expected count is the pseudobulk's depth times the gene's rate in all pseudobulks together.
"""

import numpy as np
from scipy import stats

from ..types import Floats, Ints

# The log ratio of a smaller expected count is too noisy and too skewed to be used.
_LEAST_EXPECTED_COUNT = 8.0
_LEAST_GENES = 8
_TRIMMED_SHARE = 0.3  # at each end, as in edgeR's TMM
_ROUNDS = 3  # the expected counts depend on the factors, but only weakly


def composition_factors(counts: Floats, depth: Floats, side: Ints) -> Floats:
    """Give a factor for the depths of each pseudobulk. Their geometric mean is 1.

    `counts` and `depth` are pseudobulks × genes. A pseudobulk with too few counts for a trimmed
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
    """Give one pseudobulk's trimmed mean of log ratios, or NaN if too few genes are measured."""
    genes = np.flatnonzero(expected >= _LEAST_EXPECTED_COUNT)
    if genes.size < _LEAST_GENES:
        return np.nan
    # The median of a Poisson count is 1/6 below its mean.
    return stats.trim_mean(np.log((counts[genes] + 1 / 6) / expected[genes]), _TRIMMED_SHARE)
