"""Place the cells of a new batch in a reference's states, and tell how many of those it spans.

A new batch's effect is the log ratio of its counts to the rates of its cells' states. If the cells
are all of one type, whatever sets that type apart from the nearest state would be taken for an
effect too. That error averages out only in a batch that spans many states.

A batch's *overlap* is the variance between the states of its cells, as a share of the variance
between all states: 0 for a batch within one state, and about 1 for one like the reference.
"""

import numpy as np

from ..types import Block, Floats, Ints

# A cell of any state may show this share of a gene's mean rate, as ambient RNA.
_AMBIENT_SHARE = 0.05
# The overlap is measured on the genes that differ most between states, as many as a usual PCA has.
_N_MARKERS = 2000


def likeliest_states(
    block: Block, offset: Floats, batch: Ints, rates: Floats, effects: Floats, weight: Floats
) -> Ints:
    """Give the state under which each cell's counts are likeliest.

    `rates` is genes × states, `effects` is genes × batches, and `weight` weighs the genes. A count
    t of mean m is taken to be geometric, which forgives more than Poisson does:

        log p(t) = t log m − (t + 1) log(1 + m).

    Offsets are rounded to powers of √e, so that many cells share one table of means.
    """
    rates = _with_ambient(rates)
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


def overlap_with_states(
    block: Block, offset: Floats, batch: Ints, rates: Floats, effects: Floats, weight: Floats
) -> Floats:
    """Give each batch's overlap, from 0 to 1. The arguments are those of `likeliest_states`."""
    # A gene tells states apart as far as a typical cell has counts of it.
    typical_count = rates.mean(axis=1) * np.median(offset)
    importance = weight * typical_count / (1 + typical_count)
    profiles = _state_profiles(rates, importance)
    markers = np.argsort(-importance * profiles.var(axis=1), kind="stable")[:_N_MARKERS]

    # Noise scatters the cells of one type over several states, which would pass for overlap. Two
    # halves of the genes have independent noise, so only what both of them show is counted.
    first, second = (
        likeliest_states(block[:, half], offset, batch, rates[half], effects[half], weight[half])
        for half in (np.sort(markers[::2]), np.sort(markers[1::2]))
    )
    similarity = profiles[markers].T @ (importance[markers, None] * profiles[markers])
    overlap = np.zeros(effects.shape[1])
    for each in np.unique(batch):
        overlap[each] = _overlap(similarity, first[batch == each], second[batch == each])
    return overlap


def _with_ambient(rates: Floats) -> Floats:
    return rates + _AMBIENT_SHARE * rates.mean(axis=1, keepdims=True) + 1e-30


def _state_profiles(rates: Floats, importance: Floats) -> Floats:
    """Give genes × states of log rates, less the mean of each state and of each gene."""
    logs = np.log(_with_ambient(rates))
    logs -= importance @ logs / max(float(importance.sum()), 1e-30)
    return logs - logs.mean(axis=1, keepdims=True)


def _overlap(similarity: Floats, first: Ints, second: Ints) -> float:
    """Give the covariance of two assignments of cells to states, over the variance of all states.

    `similarity` is states × states: the inner products of the states' profiles.
    """
    n_states = len(similarity)
    first_shares = np.bincount(first, minlength=n_states) / first.size
    second_shares = np.bincount(second, minlength=n_states) / second.size
    covariance = similarity[first, second].mean() - first_shares @ similarity @ second_shares
    variance = np.trace(similarity) / n_states
    return float(np.clip(covariance / max(variance, 1e-30), 0, 1))
