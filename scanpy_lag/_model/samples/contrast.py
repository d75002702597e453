"""Test one side against the other, within samples, between them, or both."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..kernels.parallel import map_in_threads, one_blas_thread, spans
from ..types import Floats, Ints
from .moderation import moderate
from .regression import Regression, regress
from .sums import BinnedSums, composition

_TILE_ENTRIES = 2**18
_PRIOR_COUNT = 0.125  # added to the average unit for fold changes, so that they are finite
# The common dispersion makes the median variance of so many of the most abundant genes 1.
_ABUNDANT_GENES, _DISPERSION_RANGE, _START_DISPERSION = 400, (1e-4, 4.0), 0.02


class Part(NamedTuple):
    """Units that share no sample with those of another part."""

    #: Blocks × the units of each.
    units: Ints
    #: Units of a block × columns. The last is 1 on the tested side.
    design: Floats


def contrast(
    sums: BinnedSums, unit: Ints, side: Ints, parts: Sequence[Part], n_jobs: int
) -> tuple[Floats, Floats]:
    """Give each gene's signed normal score and log2 fold change.

    `unit` is each bin's, or -1, and `side` each unit's. Parts are joined by their precisions.
    """
    tiles = spans(sums.counts.shape[1], max(256, 16 * _TILE_ENTRIES // unit.size))
    pieces = map_in_threads(partial(sums.weighted, unit), tiles, n_jobs=n_jobs, label="Weighing")
    counts, depth = map(np.hstack, zip(*pieces, strict=True))
    depth *= composition(counts, depth, side)[:, None]
    with one_blas_thread:
        tested = [_test(counts[units], depth[units], design, n_jobs) for units, design in parts]
    score, effect, precision = np.swapaxes(tested, 0, 1)
    share = (precision + 1e-30) / (precision + 1e-30).sum(axis=0)
    return (np.sqrt(share) * score).sum(axis=0), (share * effect).sum(axis=0) / np.log(2)


def _test(counts: Floats, depth: Floats, design: Floats, n_jobs: int) -> Floats:
    """Give scores, effects and the effects' precisions; all 0 for a gene without counts."""
    out, abundance = np.zeros((3, counts.shape[2])), counts.sum(axis=(0, 1))
    if not (seen := np.flatnonzero(abundance > 0)).size:
        return out
    top = seen[np.argsort(-abundance[seen], kind="stable")[:_ABUNDANT_GENES]]
    dispersion = _common_dispersion(counts[:, :, top], depth[:, :, top], design)

    def fit(tile: slice) -> Floats:
        own, exposure = counts.take(seen[tile], axis=2), depth.take(seen[tile], axis=2)
        padded = own + _PRIOR_COUNT * exposure / exposure.mean(axis=(0, 1))
        models = (own, design), (own, design[:, :-1]), (padded, design)
        return np.array([regress(y, exposure, x, dispersion) for y, x in models])

    tiles = spans(seen.size, max(16, _TILE_ENTRIES // (len(counts) * design.size)))
    fits = np.dstack(list(map_in_threads(fit, tiles, n_jobs=n_jobs, label="Testing genes")))
    full, null, shown = (Regression(*each) for each in fits)
    ratio = np.maximum(null.deviance - full.deviance, 0)
    score, variance = moderate(ratio, full.residual, full.freedom, abundance[seen])
    out[:, seen] = np.sign(shown.effect) * score, shown.effect, 1 / (variance * shown.variance)
    return out


def _common_dispersion(counts: Floats, depth: Floats, design: Floats) -> float:
    dispersion = _START_DISPERSION
    for _ in range(5):
        fit = regress(counts, depth, design, dispersion)
        middle = special.chdtri(np.maximum(fit.freedom, 0.1), 0.5)
        dispersion = np.clip(
            dispersion * np.median(fit.residual / middle) ** 1.3, *_DISPERSION_RANGE
        )
    return float(dispersion)
