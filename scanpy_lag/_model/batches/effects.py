"""Fit each gene's batch effects to its counts, summed over the cells of each state and batch.

A state is a cluster of similar cells that may come from any batch (see states.py). For one gene,
the sum t over the cells of state s and batch b, whose offsets add up to o, has

    mean      m = o × rate(s) × exp(effect(b)),    with effect(b) ~ Normal(0, τ²),
    variance  m + (dispersion / cells + 0.05) × m².

Batches are compared within states, so a batch that merely holds more cells of one type gets no
effect. The rates, the effects and the gene's own τ² are updated in turn, a fixed number of times.
docs/model.md describes the whole method.

Unless a comment says otherwise, the arrays of the fit are states × batches × genes.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..kernels.parallel import map_in_threads, spans
from ..types import Block, Floats, Ints, Mask

#: The effect of a batch in which a gene was not measured. It makes the cells so shallow for that
#: gene that their zeros say next to nothing.
UNMEASURED = -8.0
#: The log rate that marks a gene of which a reference knows nothing.
UNKNOWN = -50.0

# A gene without counts in a batch was not measured there if this many were to be expected.
# Poisson sampling would leave none only once in 160,000 times.
_SURELY_SEEN = 12.0
# The variance of one batch's effect from state to state. It keeps a large state from deciding.
_VARIANCE_BETWEEN_STATES = 0.05
# A sum far above its mean may hold cells of another type. This factor on the excess count caps the
# sum's weighted residual at 1 / 0.2.
_OUTLIER_DAMPING = 0.2
# A gene takes no part in PCA if the batches that did not measure it hold this share of the cells.
_MAX_UNMEASURED_SHARE = 0.1
# A cap on the dispersion of a cell's count. The gene's σ² includes the differences between states,
# so it overstates the dispersion within one.
_MAX_DISPERSION = 3.0
# The start and the bounds of τ², the variance of a gene's effects.
_START_VARIANCE, _MIN_VARIANCE, _MAX_VARIANCE = 0.3, 1e-4, 4.0
_N_ITERATIONS = 10
_MAX_STEP = 1.0  # of an effect in one iteration, in natural logs
_TILE_ENTRIES = 2**17  # genes are fitted in tiles of about this many sums, which fit in the cache
_TINY = 1e-30  # keeps a divisor above 0 in float32


class StateBatchSums(NamedTuple):
    """The counts and offsets of the cells, summed within each pair of a state and a batch."""

    #: (States × batches) × genes.
    counts: sparse.csc_array
    #: States × batches: the sum of the cells' offsets.
    offset: Floats
    #: States × batches: how many cells of equal depth would give a sum that is as precise.
    n_cells: Floats

    @classmethod
    def of(
        cls, block: Block, offset: Floats, state: Ints, batch: Ints, shape: tuple[int, int]
    ) -> "StateBatchSums":
        """Sum the rows of `block`. `shape` is the number of states and the number of batches."""
        group, n_groups = np.ravel_multi_index((state, batch), shape), shape[0] * shape[1]
        cells = np.arange(group.size, dtype=np.int32)
        membership = sparse.csr_array(
            (np.ones(cells.size, block.dtype), (group.astype(np.int32), cells)),
            (n_groups, cells.size),
        )
        total = np.bincount(group, offset, n_groups).reshape(shape)
        squares = np.bincount(group, offset**2, n_groups).reshape(shape)
        return cls((membership @ block).tocsc(), total, total**2 / np.maximum(squares, 1e-300))


@dataclass(frozen=True)
class FittedEffects:
    """What the fit finds for each gene. Pickles hold these fields, so keep their names."""

    #: Genes × batches, in natural logs.
    effects: Floats
    #: Genes × states: the log rates in the average batch, against which a new batch is measured.
    states: Floats
    #: What PCA multiplies each gene by. It is below 1 if some batches did not measure the gene.
    weight: Floats


def fit_effects(
    sums: StateBatchSums, sigma2: Floats, share: Floats, n_jobs: int, states: Floats | None = None
) -> FittedEffects:
    """Fit the effects of all genes, whose prior variances are `sigma2`.

    `share` is each batch's share of all cells; the effects are centred with these weights. If
    `states` holds the log rates of a reference, they are kept fixed and the effects are relative to
    the reference.
    """
    dispersion = np.minimum(np.expm1(np.minimum(sigma2, 9)), _MAX_DISPERSION)
    fit = partial(_fit_genes, sums, dispersion, share, states)
    tiles = spans(sigma2.size, max(16, _TILE_ENTRIES // sums.offset.size))
    parts = list(map_in_threads(fit, tiles, n_jobs=n_jobs, label="Fitting batch effects"))
    return FittedEffects(
        effects=np.concatenate([part.effects for part in parts]),
        states=np.concatenate([part.states for part in parts]),
        weight=np.concatenate([part.weight for part in parts]),
    )


def _fit_genes(
    sums: StateBatchSums, dispersion: Floats, share: Floats, states: Floats | None, genes: slice
) -> FittedEffects:
    """Fit one tile of genes."""
    counts = sums.counts[:, genes].toarray(order="C")
    counts = counts.reshape(*sums.offset.shape, -1).astype(np.float32)
    offset = np.broadcast_to(sums.offset.astype(np.float32)[:, :, None], counts.shape)
    n_cells = np.maximum(sums.n_cells, 1)[:, :, None]
    sum_dispersion = (dispersion[genes] / n_cells + _VARIANCE_BETWEEN_STATES).astype(np.float32)
    if states is None:
        rate = _pooled_rates(counts, offset)
    else:
        rate = np.where(states[genes] > UNKNOWN, np.exp(states[genes]), 0).T.astype(np.float32)
        # A gene that the reference lacks has nothing to be compared with, so its effect stays 0.
        counts *= rate.any(axis=0)

    measured = _is_measured(counts, offset * rate[:, None], sum_dispersion)
    effect, rate = _iterate(
        counts, offset * measured, sum_dispersion, rate, measured, share, fit_rates=states is None
    )
    return FittedEffects(
        effects=np.where(measured, effect, UNMEASURED).T.astype(float),
        states=_log_rates(rate, sums.offset.sum(axis=1)).T.astype(float),
        weight=np.maximum(1 - share @ ~measured / _MAX_UNMEASURED_SHARE, 0),
    )


def _pooled_rates(counts: Floats, offset: Floats) -> Floats:
    """Give states × genes of starting rates, from the batches in which a gene has any count."""
    has_counts = counts.sum(axis=0) > 0
    return counts.sum(axis=1) / np.maximum((offset * has_counts).sum(axis=1), _TINY)


def _is_measured(counts: Floats, expected: Floats, sum_dispersion: Floats) -> Mask:
    """Give batches × genes, False where a batch lacks a gene that it would surely have shown."""
    # An overdispersed sum is 0 more often than a Poisson count of its mean, so it counts for less.
    cell_dispersion = sum_dispersion - _VARIANCE_BETWEEN_STATES
    effective_count = (expected / (1 + cell_dispersion * expected)).sum(axis=0)
    return (counts.sum(axis=0) > 0) | (effective_count < _SURELY_SEEN)


def _iterate(
    counts: Floats,
    offset: Floats,
    sum_dispersion: Floats,
    rate: Floats,
    measured: Mask,
    share: Floats,
    *,
    fit_rates: bool,
) -> tuple[Floats, Floats]:
    """Give the effects (batches × genes) and the rates (states × genes)."""
    centring = share[:, None] * measured
    centring = (centring / np.maximum(centring.sum(axis=0), _TINY)).astype(np.float32)
    effect = np.zeros(counts.shape[1:], np.float32)
    variance = np.full(counts.shape[2], _START_VARIANCE, np.float32)
    for _ in range(_N_ITERATIONS):
        mean = offset * rate[:, None] * np.exp(effect)
        weight = 1 / (1 + sum_dispersion * mean + _OUTLIER_DAMPING * np.maximum(counts - mean, 0))
        observed, expected = weight * counts, weight * mean
        if fit_rates:
            in_state = np.maximum(expected.sum(axis=1), _TINY)
            change = observed.sum(axis=1) / in_state
            # A state that only one batch has says nothing of that batch: its rate absorbs it all.
            information = (expected * (1 - expected / in_state[:, None])).sum(axis=0)
            rate, expected = rate * change, expected * change[:, None]
        else:
            information = expected.sum(axis=0)
        effect += _newton_step(observed.sum(axis=0), expected.sum(axis=0), effect, variance)
        if fit_rates:
            average = (centring * effect).sum(axis=0)
            effect, rate = (effect - average) * measured, rate * np.exp(average)
        variance = _variance_of_effects(effect, information, variance)
    return effect, rate


def _newton_step(observed: Floats, expected: Floats, effect: Floats, variance: Floats) -> Floats:
    """Give a step toward the posterior mode of each effect, from its weighted counts."""
    slope = observed - expected - effect / variance
    # The curvature grows from `expected` to `observed` on the way up, so take their mean.
    curvature = np.maximum(observed, expected) * 0.5 + expected * 0.5 + 1 / variance
    return np.clip(slope / curvature, -_MAX_STEP, _MAX_STEP)


def _variance_of_effects(effect: Floats, information: Floats, variance: Floats) -> Floats:
    """Update each gene's τ²: its squared effects, over how many of them the counts determine."""
    n_determined = (information * variance / (1 + information * variance)).sum(axis=0)
    variance = (effect**2).sum(axis=0) / np.maximum(n_determined, 1e-6)
    return np.clip(variance, _MIN_VARIANCE, _MAX_VARIANCE)


def _log_rates(rate: Floats, state_offset: Floats) -> Floats:
    """Take logs. A state without counts gets half a count, or the gene's mean rate if lower."""
    half_count = 0.5 / np.maximum(state_offset, _TINY)[:, None]
    floor = np.minimum(half_count, rate.mean(axis=0) + 1e-3 * half_count.min())
    return np.log(np.maximum(rate, floor))
