"""Find cell states that reach across batches, from the cells' scores."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2

from ..types import Block, Floats, Ints

_MOST_STATES = 20
_CELLS_PER_STATE = 20
_MOVED_CELLS, _FIXED_CELLS = 300, 2000  # of a batch and of the others, that a shift is judged on
_MUTUAL_STEPS, _MOST_STEPS = 4, 50
_SETTLED = 0.02  # a last move, as a share of the distance between like cells
_WIDER = 3.0  # times the median squared gap of mutual neighbours: beyond it, cells are unlike
# A shift is doubtful if its square exceeds this many times the structure that its batch shares,
# plus this share of the cells' variance.
_TOO_LITTLE, _HARMLESS = 4.0, 0.1
_AMBIENT = 0.05  # of a gene's mean rate, which a cell of any state may show


def align(scores: Floats, batch: Ints, rng: np.random.Generator) -> Floats:
    """Give each batch's shift, which lays its cells on like ones.

    The most varied batch stays, and the others join it one by one. Their means are no guide:
    those differ by composition too.
    """
    shifts = np.zeros((batch.max() + 1, scores.shape[1]))
    members = [rng.permutation(np.flatnonzero(batch == k))[:_MOVED_CELLS] for k in np.unique(batch)]
    placed, *waiting = sorted(members, key=lambda rows: -rows.size * scores[rows].var(axis=0).sum())
    for rows in waiting:
        fixed = rng.permutation(placed)[:_FIXED_CELLS]
        moved = shifts[batch[fixed]]
        shifts[batch[rows[0]]] = _slide(scores[rows], scores[fixed] - moved, moved.mean(axis=0))
        placed = np.append(placed, rows)
    return shifts


def _slide(cells: Floats, others: Floats, shift: Floats) -> Floats:
    """Close the gaps between mutual nearest neighbours, then between all pairs about as near.

    Clouds without a shape touch at their edges first, and take many steps to coincide.
    """
    sizes = (others**2).sum(axis=1)
    for step in range(_MOST_STEPS):
        moved = cells - shift
        squares = moved @ (-2 * others.T)
        squares += sizes
        squares += (moved**2).sum(axis=1, keepdims=True)
        nearest, least = squares.argmin(axis=1), squares.min(axis=1)
        alike = least <= squares.min(axis=0)[nearest]
        usual = max(np.median(least[alike]), 0)
        if step >= _MUTUAL_STEPS:
            alike = least <= _WIDER * usual
        gaps = (moved - others[nearest])[alike]
        move = gaps.sum(axis=0) / (len(gaps) + 2)
        shift = shift + move
        if step >= _MUTUAL_STEPS and move @ move <= _SETTLED**2 * usual:
            break
    return shift


def find_states(scores: Floats, rng: np.random.Generator) -> Ints:
    """Number the cells by k-means."""
    n = int(np.clip(len(np.unique(scores, axis=0)) // _CELLS_PER_STATE, 1, _MOST_STATES))
    with warnings.catch_warnings(action="ignore"):  # of an empty cluster, which does no harm
        return np.unique(kmeans2(scores, n, 15, minit="++", seed=rng)[1], return_inverse=True)[1]


def likeliest_states(
    block: Block, offset: Floats, batch: Ints, rates: Floats, effects: Floats, weight: Floats
) -> Ints:
    """Give the state under which each cell's counts are likeliest, taken as geometric ones.

    `rates` is genes × states, and `effects` genes × batches. Depths are rounded to factors of √e.
    """
    rates = rates + _AMBIENT * rates.mean(axis=1, keepdims=True) + 1e-30
    level, state = np.rint(2 * np.log(offset)) / 2, np.zeros(batch.size, np.int64)
    for own, log_offset in set(zip(batch, level, strict=True)):
        rows = np.flatnonzero((batch == own) & (level == log_offset))
        mean = rates * np.exp(effects[:, own, None] + log_offset)
        zero = -weight[:, None] * np.log1p(mean)
        likelihood = block[rows] @ (weight[:, None] * np.log(mean) + zero) + zero.sum(axis=0)
        state[rows] = likelihood.argmax(axis=1)
    return state


def doubtful_batches(scores: Floats, shifts: Floats, state: Ints, batch: Ints) -> Ints:
    """List the batches whose shift may as well be a difference in their cells' types."""
    sizes = np.bincount(batch)
    others = (sizes @ shifts - sizes[:, None] * shifts) / np.maximum(batch.size - sizes, 1)[:, None]
    squares = ((shifts - others) ** 2).sum(axis=1)
    noise = scores.var(axis=0).sum() * (_HARMLESS + 3 / np.maximum(sizes, 1))
    large = squares > _TOO_LITTLE * _shared_structure(scores, state, batch) + noise
    return np.flatnonzero(large & (sizes > 0) & (sizes < batch.size))


def _shared_structure(scores: Floats, state: Ints, batch: Ints) -> Floats:
    """Give for each batch the variance between states that both it and the others show.

    Only that tells a batch's shift from a difference in its cells' types.
    """
    shape = batch.max() + 1, state.max() + 1
    group = np.ravel_multi_index((batch, state), shape)
    own_n = np.bincount(group, minlength=shape[0] * shape[1]).reshape(*shape, 1)
    own = _sums(scores, group, own_n.size).reshape(*shape, -1)
    rest, rest_n = own.sum(axis=0) - own, own_n.sum(axis=0) - own_n
    both = np.sqrt(
        own_n * rest_n / np.maximum(own_n.sum(1, keepdims=True) * rest_n.sum(1, keepdims=True), 1)
    )
    deviations = []
    for mean in (own / np.maximum(own_n, 1), rest / np.maximum(rest_n, 1)):
        centre = (both * mean).sum(1, keepdims=True) / np.maximum(both.sum(1, keepdims=True), 1e-9)
        deviations.append(mean - centre)
    return (both * deviations[0] * deviations[1]).sum(axis=(1, 2))


def _sums(scores: Floats, group: Ints, n_groups: int) -> Floats:
    return np.column_stack([np.bincount(group, each, n_groups) for each in scores.T])
