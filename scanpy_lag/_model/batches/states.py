"""Find cell states that reach across batches, so that like cells can be compared.

In a small PCA, a batch moves all of its cells by about the same vector:

    scores(cell) = position(cell's type) + shift(cell's batch) + noise.

`align` estimates the shifts from nearest neighbours in other batches, and `find_states` clusters
the scores without them. `sorted_batches` tells which shifts may be biology instead.
"""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2

from ..types import Floats, Ints, Mask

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

# A batch is narrow if it shows less than this share of the other batches' variation. In public
# studies, whole batches showed 0.35 or more, and most batches of one cell type under 0.2.
_MIN_COVERAGE = 0.25
# A squared shift is harmless up to this share of the cells' variance. In a batch of n cells, chance
# adds up to _SAMPLING_ERROR / n to that share.
_HARMLESS_SHIFT, _SAMPLING_ERROR = 0.02, 3.0
# It is also a usual batch effect up to this many times the largest among the wide batches.
_USUAL_SHIFT = 2.0
_MIN_SORTED_CELLS = 10  # fewer cells look narrow by chance, and get effects near 0 in any case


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


def sorted_batches(scores: Floats, shifts: Floats, batch: Ints) -> Mask:
    """Tell which batches look like a sorted population that the other batches lack.

    We can trust a shift that lays several cell types on their counterparts at once, but a narrow
    batch could be laid on any type. So a batch is named if it is narrow, and its shift is larger
    than those of the wide batches. If most cells are in narrow batches, the study itself is of one
    cell type, and none is named.
    """
    sizes = np.bincount(batch, minlength=len(shifts))
    is_narrow = _coverage(scores - shifts[batch], batch, sizes) < _MIN_COVERAGE
    if sizes[is_narrow].sum() >= sizes[~is_narrow].sum():
        return np.zeros(sizes.size, bool)
    usual_shift = np.average(shifts[~is_narrow], axis=0, weights=sizes[~is_narrow])
    squared_shift = ((shifts - usual_shift) ** 2).sum(axis=1)
    harmless = (_HARMLESS_SHIFT + _SAMPLING_ERROR / np.maximum(sizes, 1)) * scores.var(axis=0).sum()
    largest_trusted = squared_shift[~is_narrow].max()
    is_far = squared_shift > harmless + _USUAL_SHIFT * largest_trusted
    return is_narrow & is_far & (sizes >= _MIN_SORTED_CELLS)


def _coverage(aligned: Floats, batch: Ints, sizes: Ints) -> Floats:
    """Give how much of the other batches' variation each batch shows: trace(A B) / trace(B B).

    A is the covariance matrix of the batch's scores, and B is that within the other batches.
    """
    members = np.split(aligned[np.argsort(batch, kind="stable")], np.cumsum(sizes)[:-1])
    centred = (each - each.sum(axis=0) / max(len(each), 1) for each in members)
    squares = np.array([each.T @ each for each in centred])
    own = squares / np.maximum(sizes - 1, 1)[:, None, None]
    others = (squares.sum(axis=0) - squares) / np.maximum(batch.size - sizes, 1)[:, None, None]
    return (own * others).sum(axis=(1, 2)) / np.maximum((others**2).sum(axis=(1, 2)), 1e-30)


def find_states(scores: Floats, rng: np.random.Generator) -> Ints:
    """Cluster the aligned scores by k-means, and give each cell's state, numbered from 0."""
    n_distinct = len(np.unique(scores, axis=0))
    n_states = int(np.clip(n_distinct // _MIN_CELLS_PER_STATE, 1, _MAX_STATES))
    with warnings.catch_warnings(action="ignore"):  # of an empty cluster, which does no harm
        _, cluster = kmeans2(scores, n_states, _KMEANS_ITERATIONS, minit="++", seed=rng)
    return np.unique(cluster, return_inverse=True)[1]
