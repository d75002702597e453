"""Each gene's batch effects, from sums of cells by state and batch.

A sum's mean is its depth × rate(state) × exp(effect(batch)). docs/batches.md gives the reasons.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..kernels.parallel import map_in_threads, spans
from ..types import Block, Floats, Ints

#: The effect of a batch in which a gene was not measured: its zeros there say next to nothing.
UNMEASURED = -8.0
#: The log rate of a gene that is not known in a state.
UNKNOWN = -50.0
_SURELY_SEEN = 12.0  # an expected count of which chance leaves none once in 160,000 times
_BETWEEN_STATES = 0.05  # the variance of one batch's effect from state to state
# A sum far above its mean may hold cells of another type, so its residual is capped at 1 / this.
_OUTLYING = 0.2
# A gene takes no part in PCA if batches with this share of the cells did not measure it.
_MOST_LACKING = 0.1
_MOST_DISPERSION = 3.0  # of a cell's count within a state
_START_VARIANCE, _MOST_VARIANCE = 0.3, 4.0  # of a gene's effects
_STEPS, _MOST_STEP = 10, 1.0
_TILE_ENTRIES = 2**17


class Sums(NamedTuple):
    #: (States × batches) × genes.
    counts: sparse.csc_array
    #: States × batches: the cells' offsets, and how many cells of equal depth they are worth.
    offset: Floats
    n_cells: Floats

    @classmethod
    def of(
        cls, block: Block, offset: Floats, state: Ints, batch: Ints, shape: tuple[int, int]
    ) -> "Sums":
        group, size = np.ravel_multi_index((state, batch), shape), shape[0] * shape[1]
        cells = np.arange(group.size, dtype=np.int32)
        member = sparse.csr_array(
            (np.ones(cells.size, block.dtype), (group.astype(np.int32), cells)), (size, cells.size)
        )
        total, squares = (np.bincount(group, offset**k, size).reshape(shape) for k in (1, 2))
        return cls((member @ block).tocsc(), total, total**2 / np.maximum(squares, 1e-300))


class Effects(NamedTuple):
    #: Genes × batches, in natural logs.
    effects: Floats
    #: Genes × states: log rates in the average batch.
    states: Floats
    #: What PCA multiplies each gene by.
    weight: Floats


def fit_effects(
    sums: Sums, sigma2: Floats, share: Floats, n_jobs: int, states: Floats | None = None
) -> Effects:
    """`share` is each batch's share of all cells. Given `states` are a reference's, and stay."""
    fit = partial(
        _fit_genes,
        sums,
        np.minimum(np.expm1(np.minimum(sigma2, 9)), _MOST_DISPERSION),
        share,
        states,
    )
    tiles = spans(sigma2.size, max(16, _TILE_ENTRIES // sums.offset.size))
    parts = map_in_threads(fit, tiles, n_jobs=n_jobs, label="Fitting batch effects")
    return Effects(*map(np.concatenate, zip(*parts, strict=True)))


def _fit_genes(
    sums: Sums, dispersion: Floats, share: Floats, states: Floats | None, genes: slice
) -> Effects:
    """Arrays are states × batches × genes."""
    counts = (
        sums.counts[:, genes].toarray(order="C").reshape(*sums.offset.shape, -1).astype(np.float32)
    )
    n_cells = np.maximum(sums.n_cells, 1)[:, :, None]
    excess = (dispersion[genes] / n_cells + _BETWEEN_STATES).astype(np.float32)
    offset = np.broadcast_to(sums.offset.astype(np.float32)[:, :, None], counts.shape)
    if states is None:
        seen = counts.sum(axis=0) > 0
        rate = counts.sum(axis=1) / np.maximum((offset * seen).sum(axis=1), 1e-30)
    else:
        rate = np.where(states[genes] > UNKNOWN, np.exp(states[genes]), 0).T.astype(np.float32)
    expected = offset * rate[:, None]
    # Sums in one state rise and fall together, so a large one is worth less than its count.
    worth = (expected / (1 + (excess - _BETWEEN_STATES) * expected)).sum(axis=0)
    measured = (counts.sum(axis=0) > 0) | (worth < _SURELY_SEEN)
    offset = offset * measured
    centre = share[:, None] * measured
    centre = (centre / np.maximum(centre.sum(axis=0), 1e-30)).astype(np.float32)

    effect = np.zeros(counts.shape[1:], np.float32)
    variance = np.full(counts.shape[2], _START_VARIANCE, np.float32)
    for _ in range(_STEPS):
        mean = offset * rate[:, None] * np.exp(effect)
        weight = 1 / (1 + excess * mean + _OUTLYING * np.maximum(counts - mean, 0))
        observed, expected = weight * counts, weight * mean
        information = expected.sum(axis=0)
        if states is None:
            in_state = np.maximum(expected.sum(axis=1), 1e-30)
            change = observed.sum(axis=1) / in_state
            # What a state's own rate can absorb tells nothing of a batch.
            information = (expected * (1 - expected / in_state[:, None])).sum(axis=0)
            rate, expected = rate * change, expected * change[:, None]
        observed, expected = observed.sum(axis=0), expected.sum(axis=0)
        slope = observed - expected - effect / variance
        step = slope / (np.maximum(observed, expected) * 0.5 + expected * 0.5 + 1 / variance)
        effect += np.clip(step, -_MOST_STEP, _MOST_STEP)
        if states is None:
            shift = (centre * effect).sum(axis=0)
            effect, rate = (effect - shift) * measured, rate * np.exp(shift)
        determined = (information * variance / (1 + information * variance)).sum(axis=0)
        variance = np.clip(
            (effect**2).sum(axis=0) / np.maximum(determined, 1e-6), 1e-4, _MOST_VARIANCE
        )

    weight = np.maximum(1 - share @ ~measured / _MOST_LACKING, 0)
    floor = 0.5 / np.maximum(sums.offset.sum(axis=1), 1e-30)[:, None]
    logs = np.log(np.maximum(rate, np.minimum(floor, rate.mean(axis=0) + 1e-3 * floor.min())))
    return Effects(
        np.where(measured, effect, UNMEASURED).T.astype(float), logs.T.astype(float), weight
    )
