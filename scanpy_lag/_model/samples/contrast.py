"""Test one side of a comparison against the other, within samples, between them, or both.

Paired and unpaired samples are tested apart. If part k gives a gene the normal score z[k] and the
log fold change β[k], and holds the share s[k] of the precision of those fold changes, then

    score = Σ √s[k] z[k],    log fold change = Σ s[k] β[k].
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..kernels.parallel import map_in_threads, one_blas_thread, spans
from ..types import Floats, Ints
from .composition import composition_factors
from .moderation import moderate
from .regression import NegativeBinomialFit, regress
from .sums import BinnedCounts

_TILE_ENTRIES = 2**18  # genes are handled in tiles, whose arrays have about this many entries
_PRIOR_COUNT = 0.125  # added to the average pseudobulk so that fold changes are finite, as in edgeR
# The dispersion that all genes share is fitted to this many of the most abundant ones.
_ABUNDANT_GENES = 400
_START_DISPERSION = 0.02
_DISPERSION_RANGE = (1e-4, 4.0)
_DISPERSION_STEPS = 5
# The residuals fall more slowly than the dispersion rises, so each step overshoots by this power.
_STEP_POWER = 1.3


class DesignPart(NamedTuple):
    """The paired or the unpaired pseudobulks of a comparison. Two parts share no sample."""

    #: The numbers of the pseudobulks, with a row for each block that shares an intercept.
    pseudobulks: Ints
    #: The pseudobulks of a block × columns. The last column is 1 on the tested side.
    design: Floats


def contrast(
    bins: BinnedCounts,
    pseudobulk_of_bin: Ints,
    side: Ints,
    parts: Sequence[DesignPart],
    n_jobs: int,
) -> tuple[Floats, Floats]:
    """Give each gene's signed normal score and log2 fold change.

    `side` is 1 for each pseudobulk of the tested group, and 0 for those of its reference.
    """
    tiles = spans(bins.counts.shape[1], max(256, 16 * _TILE_ENTRIES // pseudobulk_of_bin.size))
    weigh = partial(bins.pseudobulks, pseudobulk_of_bin)
    pieces = map_in_threads(weigh, tiles, n_jobs=n_jobs, label="Weighing")
    counts, depth = map(np.hstack, zip(*pieces, strict=True))
    depth *= composition_factors(counts, depth, side)[:, None]
    with one_blas_thread:
        results = [_test_part(counts[rows], depth[rows], design, n_jobs) for rows, design in parts]
    score, effect, precision = np.swapaxes(results, 0, 1)
    share = (precision + 1e-30) / (precision + 1e-30).sum(axis=0)
    return (np.sqrt(share) * score).sum(axis=0), (share * effect).sum(axis=0) / np.log(2)


def _test_part(counts: Floats, depth: Floats, design: Floats, n_jobs: int) -> Floats:
    """Give three rows: scores, log fold changes and their precisions. An empty gene has zeros."""
    result, abundance = np.zeros((3, counts.shape[2])), counts.sum(axis=(0, 1))
    expressed = np.flatnonzero(abundance > 0)
    if not expressed.size:
        return result
    abundant = expressed[np.argsort(-abundance[expressed], kind="stable")[:_ABUNDANT_GENES]]
    dispersion = _common_dispersion(counts[:, :, abundant], depth[:, :, abundant], design)

    def fit_tile(tile: slice) -> Floats:
        genes = expressed[tile]
        return _fit_models(
            counts.take(genes, axis=2), depth.take(genes, axis=2), design, dispersion
        )

    tiles = spans(expressed.size, max(16, _TILE_ENTRIES // (len(counts) * design.size)))
    fits = np.dstack(list(map_in_threads(fit_tile, tiles, n_jobs=n_jobs, label="Testing genes")))
    full, null, fold_change = (NegativeBinomialFit(*each) for each in fits)
    likelihood_ratio = np.maximum(null.deviance - full.deviance, 0)
    score, variance = moderate(likelihood_ratio, full.residual, full.freedom, abundance[expressed])
    precision = 1 / (variance * fold_change.effect_variance)
    result[:, expressed] = np.sign(fold_change.effect) * score, fold_change.effect, precision
    return result


def _fit_models(counts: Floats, depth: Floats, design: Floats, dispersion: float) -> Floats:
    """Fit the full model, the null model, and the full model with a prior count added."""
    with_prior_count = counts + _PRIOR_COUNT * depth / depth.mean(axis=(0, 1))
    full = regress(counts, depth, design, dispersion)
    null = regress(counts, depth, design[:, :-1], dispersion)
    fold_change = regress(with_prior_count, depth, design, dispersion)
    return np.array([full, null, fold_change])


def _common_dispersion(counts: Floats, depth: Floats, design: Floats) -> float:
    """Find the dispersion at which the median gene is as noisy as the negative binomial says."""
    dispersion = _START_DISPERSION
    for _ in range(_DISPERSION_STEPS):
        fit = regress(counts, depth, design, dispersion)
        chi2_median = special.chdtri(np.maximum(fit.freedom, 0.1), 0.5)
        excess = np.median(fit.residual / chi2_median)
        dispersion = np.clip(dispersion * excess**_STEP_POWER, *_DISPERSION_RANGE)
    return float(dispersion)
