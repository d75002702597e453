"""Find cell states that reach across batches, so that like cells can be compared.

In a small PCA, a batch moves all of its cells by about the same vector:

    scores(cell) = position(cell's type) + shift(cell's batch) + noise.

`align` estimates the shifts from nearest neighbours in other batches, and `find_states` clusters
the scores without them. `doubtful_batches` lists the batches whose shift may be biology instead.
The cells of a new batch are assigned to known states by their counts, in `likeliest_states`.
"""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2

from ..types import Block, Floats, Ints

_MAX_STATES = 20
_MIN_CELLS_PER_STATE = 20  # on average; a small data set gets fewer states
_KMEANS_ITERATIONS = 15

# A shift is estimated from at most so many cells of the batch, and of the batches already aligned.
_MOVED_CELLS, _FIXED_CELLS = 300, 2000
# The first steps of an alignment use mutual nearest neighbours only.
_MUTUAL_STEPS, _MAX_STEPS = 4, 50
# Later steps use each pair whose squared distance is at most this many times the mutual pairs'.
_MAX_PAIR_DISTANCE = 3.0
# An alignment ends when a step is below this share of the distance between mutual neighbours.
_TOLERANCE = 0.02

# A shift is doubtful if its square exceeds this many times the variance that its batch shares with
# the others, plus this share of the variance of all cells.
_MAX_SHIFT_PER_SHARED_VARIANCE, _HARMLESS_SHIFT = 4.0, 0.1

# A cell of any state may show this share of a gene's mean rate, as ambient RNA.
_AMBIENT_SHARE = 0.05


def align(scores: Floats, batch: Ints, rng: np.random.Generator) -> Floats:
    """Give batches × components of shifts. Subtracting them lays like cells on each other.

    The batch with the most variation stays in place, and the others join it one by one. The
    batches' means would be no guide, since they also differ by the shares of the cell types.
    """
    shifts = np.zeros((batch.max() + 1, scores.shape[1]))
    members = [rng.permutation(np.flatnonzero(batch == k))[:_MOVED_CELLS] for k in np.unique(batch)]
    placed, *waiting = sorted(members, key=lambda rows: -rows.size * scores[rows].var(axis=0).sum())
    for rows in waiting:
        fixed = rng.permutation(placed)[:_FIXED_CELLS]
        fixed_shifts = shifts[batch[fixed]]
        start = fixed_shifts.mean(axis=0)
        shifts[batch[rows[0]]] = _shift_onto(scores[rows], scores[fixed] - fixed_shifts, start)
        placed = np.append(placed, rows)
    return shifts


def _shift_onto(cells: Floats, others: Floats, shift: Floats) -> Floats:
    """Improve `shift` until the shifted cells lie, on average, on their nearest `others`.

    Mutual nearest neighbours are the safest pairs, so they come first. Two clouds without clusters
    touch only at their edges, though, and need more pairs and many steps to coincide.
    """
    squared_norms = (others**2).sum(axis=1)
    for step in range(_MAX_STEPS):
        moved = cells - shift
        distances = moved @ (-2 * others.T)  # all distances here are squared
        distances += squared_norms
        distances += (moved**2).sum(axis=1, keepdims=True)
        nearest, to_nearest = distances.argmin(axis=1), distances.min(axis=1)
        mutual = to_nearest <= distances.min(axis=0)[nearest]
        typical = max(np.median(to_nearest[mutual]), 0)
        paired = mutual if step < _MUTUAL_STEPS else to_nearest <= _MAX_PAIR_DISTANCE * typical
        gaps = (moved - others[nearest])[paired]
        move = gaps.sum(axis=0) / (len(gaps) + 2)  # the 2 damps a move that rests on few pairs
        shift = shift + move
        if step >= _MUTUAL_STEPS and move @ move <= _TOLERANCE**2 * typical:
            break
    return shift


def find_states(scores: Floats, rng: np.random.Generator) -> Ints:
    """Cluster the aligned scores by k-means, and give each cell's state, numbered from 0."""
    n_distinct = len(np.unique(scores, axis=0))
    n_states = int(np.clip(n_distinct // _MIN_CELLS_PER_STATE, 1, _MAX_STATES))
    with warnings.catch_warnings(action="ignore"):  # of an empty cluster, which does no harm
        _, cluster = kmeans2(scores, n_states, _KMEANS_ITERATIONS, minit="++", seed=rng)
    return np.unique(cluster, return_inverse=True)[1]


def likeliest_states(
    block: Block, offset: Floats, batch: Ints, rates: Floats, effects: Floats, weight: Floats
) -> Ints:
    """Give the state under which each cell's counts are likeliest.

    `rates` is genes × states, `effects` is genes × batches, and `weight` weighs the genes. A count
    t of mean m is taken to be geometric, which forgives more than Poisson does:

        log p(t) = t log m − (t + 1) log(1 + m).

    Offsets are rounded to powers of √e, so that many cells share one table of means.
    """
    rates = rates + _AMBIENT_SHARE * rates.mean(axis=1, keepdims=True) + 1e-30
    rounded_log_offset = np.rint(2 * np.log(offset)) / 2
    state = np.zeros(batch.size, np.int64)
    for each_batch, log_offset in set(zip(batch, rounded_log_offset, strict=True)):
        rows = np.flatnonzero((batch == each_batch) & (rounded_log_offset == log_offset))
        mean = rates * np.exp(effects[:, each_batch, None] + log_offset)
        of_a_zero = -weight[:, None] * np.log1p(mean)
        per_count = weight[:, None] * np.log(mean) + of_a_zero
        log_likelihood = block[rows] @ per_count + of_a_zero.sum(axis=0)
        state[rows] = log_likelihood.argmax(axis=1)
    return state


def doubtful_batches(scores: Floats, shifts: Floats, state: Ints, batch: Ints) -> Ints:
    """List the batches whose shift may as well be a difference in their cells' types.

    We can trust a shift if it lays several distinct states on their counterparts at once. A batch
    of one type could be laid on any other type.
    """
    sizes = np.bincount(batch)
    n_others = np.maximum(batch.size - sizes, 1)[:, None]
    shift_of_others = (sizes @ shifts - sizes[:, None] * shifts) / n_others
    squared_shift = ((shifts - shift_of_others) ** 2).sum(axis=1)
    # The second term allows for the sampling error of a small batch's shift.
    harmless = scores.var(axis=0).sum() * (_HARMLESS_SHIFT + 3 / np.maximum(sizes, 1))
    supported = _MAX_SHIFT_PER_SHARED_VARIANCE * _shared_variance(scores, state, batch)
    is_large = squared_shift > supported + harmless
    return np.flatnonzero(is_large & (sizes > 0) & (sizes < batch.size))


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
