"""Find cell states that reach across batches, so that like cells can be compared.

In a small PCA, a batch moves all of its cells by about the same vector:

    scores(cell) = position(cell's type) + shift(cell's batch) + noise.

`align` estimates the shifts from nearest neighbours in other batches, and `find_states` clusters
the scores without them. doubts.py tells which shifts may be biology instead.
"""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2

from ..types import Floats, Ints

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
