"""Tell which batches' shifts may as well be differences between cell types.

We can trust a shift if it lays several distinct states on their counterparts at once. A batch of
one type could be laid on any other type. So a batch is doubtful in either of two cases:

1. Its shift is large:  shift² > 4 × the variance between states that it shares with the others.
2. It has a shift, and covers little of the others:  overlap < 0.2, where

       overlap = Σ √(p q) × trace(A B) / trace(B B).

   p and q are the shares of a state in the batch and in the others, and A and B are their
   covariance matrices of scores. Each factor is 1 for a batch that is like the others.

The first case finds a type far from all others, and the second a stage of a continuum, which lands
on the next stage after a small shift.
"""

import numpy as np

from ..types import Floats, Ints, Mask

_MAX_SHIFT_PER_SHARED_VARIANCE = 4.0
# In public studies, real batches that had a shift overlapped by 0.23 or more, and batches of one
# cell type by 0.18 or less.
_MIN_OVERLAP = 0.2
# Squared shifts below these shares of the cells' variance are harmless, in the first case and in
# the second.
_HARMLESS_SHIFT, _HARMLESS_SHIFT_WITHOUT_OVERLAP = 0.1, 0.02
# Chance alone gives a batch of n cells a squared shift of up to this / n of the cells' variance.
_SAMPLING_ERROR = 3.0


def doubtful_batches(scores: Floats, shifts: Floats, state: Ints, batch: Ints) -> Ints:
    """List the batches that fall under either case. `scores` still hold the shifts."""
    sizes = np.bincount(batch)
    n_others = np.maximum(batch.size - sizes, 1)[:, None]
    shift_of_others = (sizes @ shifts - sizes[:, None] * shifts) / n_others
    variance = scores.var(axis=0).sum()
    by_chance = variance * _SAMPLING_ERROR / np.maximum(sizes, 1)
    squared_shift = ((shifts - shift_of_others) ** 2).sum(axis=1) - by_chance

    supported = _MAX_SHIFT_PER_SHARED_VARIANCE * _shared_variance(scores, state, batch)
    is_large = squared_shift > supported + _HARMLESS_SHIFT * variance
    has_shift = squared_shift > _HARMLESS_SHIFT_WITHOUT_OVERLAP * variance
    aligned = scores - shifts[batch]
    doubtful = [
        each
        for each in np.flatnonzero(has_shift & (sizes > 0) & (sizes < batch.size))
        if is_large[each] or _overlap(aligned, state, batch == each) < _MIN_OVERLAP
    ]
    return np.array(doubtful, np.int64)


def _overlap(aligned: Floats, state: Ints, in_batch: Mask) -> float:
    """Give the overlap of one batch with the others, as defined at the top."""
    p, q = (
        np.bincount(state[cells], minlength=state.max() + 1) / cells.sum()
        for cells in (in_batch, ~in_batch)
    )
    own, others = (np.cov(aligned[cells].T, bias=True) for cells in (in_batch, ~in_batch))
    shared_variation = np.sum(own * others) / max(float(np.sum(others**2)), 1e-30)
    return float(np.sqrt(p * q).sum() * shared_variation)


def _shared_variance(scores: Floats, state: Ints, batch: Ints) -> Floats:
    """Give for each batch the variance between states that both it and the other batches show.

    That is the covariance of the states' mean scores in the batch with those in the rest. A state
    is weighted by the geometric mean of its two shares. Arrays are batches × states × components.
    """
    shape = batch.max() + 1, state.max() + 1
    group, n_groups = np.ravel_multi_index((batch, state), shape), shape[0] * shape[1]
    own_cells = np.bincount(group, minlength=n_groups).reshape(*shape, 1)
    own_sums = np.column_stack([np.bincount(group, each, n_groups) for each in scores.T])
    own_sums = own_sums.reshape(*shape, -1)
    other_sums, other_cells = own_sums.sum(axis=0) - own_sums, own_cells.sum(axis=0) - own_cells

    n_pairs = own_cells.sum(axis=1, keepdims=True) * other_cells.sum(axis=1, keepdims=True)
    weight = np.sqrt(own_cells * other_cells / np.maximum(n_pairs, 1))
    own = _centred_over_states(own_sums / np.maximum(own_cells, 1), weight)
    other = _centred_over_states(other_sums / np.maximum(other_cells, 1), weight)
    return (weight * own * other).sum(axis=(1, 2))


def _centred_over_states(means: Floats, weight: Floats) -> Floats:
    total_weight = np.maximum(weight.sum(axis=1, keepdims=True), 1e-9)
    return means - (weight * means).sum(axis=1, keepdims=True) / total_weight
