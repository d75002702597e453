"""Find the supposed samples of a table whose values do not behave like the others'.

No list of headings knows every annotation, but the numbers of an id, a length or a GC content give
them away. A library can be unusual too, so the caller only names what is found here, and leaves
it among the counts. The constants were chosen on the public bulk, 16S and single-cell sets.
"""

import re
from collections.abc import Sequence

import numpy as np
from scipy import stats

from ..._model.types import Floats, Mask

_GENES_SAMPLED = 3000
#: With fewer genes, a correlation between two samples says too little.
_MIN_GENES = 20
#: If more columns than this stand apart, they are another kind of cell or sample.
_MAX_ANNOTATIONS = 30
#: The samples' weights hardly change after this many rounds (see `_agreement`).
_ROUNDS = 6
#: A sample keeps this much of its weight even if no other agrees with it.
_LEAST_SUPPORT = 0.1
_TINY = 1e-12
#: A column's first weight is this power of its Gini coefficient. That is 0.85 for a library, and
#: about 0.4 for a length or a position, which so weigh a twentieth as much.
_POWER_OF_GINI = 4

#: A column that is 0 for more of the genes may be a shallow library, which agrees with nothing.
_MAX_ZEROS = 0.7
#: A trait is usual if the columns that have it carry this share of the weight.
_USUAL = 0.8
#: Libraries usually have at least this share of zeros, and a Gini coefficient above the second.
_MANY_ZEROS, _UNEVEN = 0.1, 0.7
#: A column is far from those traits below these values.
_FEW_ZEROS, _EVEN = 0.005, 0.6
#: A column that lacks a usual trait is a sample all the same if it has this correlation.
_MIN_AGREEMENT = 0.65
#: If the usual correlation is above the first number, a column stands out whose own is lower by the
#: second. Gene lengths reach about 0.4 among replicates that reach 0.95.
_ALIKE, _GAP = 0.7, 0.42
#: A table may give each sample as counts, FPKM and TPM, so that only a third of it is whole.
_MIN_SHARE_WHOLE = 0.3
#: Estimated counts are whole for many genes, so fractions mark a gene only if they are this rare.
_MAX_SHARE_OF_ODD_GENES = 0.05
#: With fewer samples, a gene may be constant or the sum of the others by chance.
_MIN_SAMPLES = 4
#: Counts of this size are practically never equal in all samples.
_LARGE_COUNT = 20
#: Headings such as "age" and "days_in_culture", and ones such as "Age" and "Passage number".
#: Shorter words are left out, because "a" and "pk" are genes that end a sorted table.
_KINDS_OF_WORDS = (r"[a-z]{3,}([ _.][A-Za-z]+)*", r"[A-Z][a-z]{2,}([ _.][A-Za-z]+)*")
#: Columns that describe the samples are among this many at either end of a table.
_COLUMNS_AT_AN_END = 10
#: Genes are not named by a kind of word if it heads at most this share of the other columns.
_RARE_KIND = 0.01

_NEGATIVE = "Negative values"
_FRACTIONS = "Fractions among whole numbers"
_UNRELATED = "Values that do not follow the samples' from gene to gene"
_SUMS = "The sum of the others"
_CONSTANT = "The same value in every sample"
_WORD = "Headed by a word, unlike the genes"


def find_odd_samples(values: Floats) -> dict[int, str]:
    """Give the position of each odd column of genes × samples, with the reason.

    A cell that is no number is NaN.
    """
    if len(values) < _MIN_GENES or values.shape[1] < 2:
        return {}
    values = values[:: 1 + len(values) // _GENES_SAMPLED]
    is_negative, is_fractional = _has_negatives(values), _has_fractions(values)
    is_unrelated, weight = _find_unrelated(values)
    if is_unrelated.sum() > _MAX_ANNOTATIONS:
        is_unrelated[:] = False

    is_whole_sample = ~(is_fractional | is_unrelated | is_negative)
    expects_whole = np.average(is_whole_sample, weights=weight) >= _MIN_SHARE_WHOLE
    reasons = {
        _NEGATIVE: is_negative & (is_negative.mean() <= 0.5),
        _UNRELATED: is_unrelated,
        _FRACTIONS: is_fractional & expects_whole,
    }
    return _first_reasons(values, reasons)


def find_odd_genes(values: Floats, names: Sequence[str]) -> dict[int, str]:
    """Give the columns of samples × genes that seem to describe the samples, with the reason.

    Genes differ so much that a whole number which varies, such as an age, could be one. Only its
    heading tells it apart.
    """
    if len(values) < _MIN_SAMPLES:
        return {}
    is_negative, is_fractional = _has_negatives(values), _has_fractions(values)
    is_constant = (values == values[0]).all(axis=0) & (values[0] >= _LARGE_COUNT)
    reasons = {
        _NEGATIVE: is_negative,
        _FRACTIONS: is_fractional,
        _CONSTANT: is_constant,
    }
    most = max(1, _MAX_SHARE_OF_ODD_GENES * values.shape[1])
    reasons = {why: odd for why, odd in reasons.items() if odd.sum() <= most}
    return _first_reasons(values, reasons | {_WORD: _find_words_at_ends(names)})


def _find_words_at_ends(names: Sequence[str]) -> Mask:
    """Mark the first and last headings that are words of a kind that the others are not."""
    is_odd, middle = np.zeros(len(names), bool), slice(_COLUMNS_AT_AN_END, -_COLUMNS_AT_AN_END)
    if len(names[middle]) < _MIN_GENES:
        return is_odd
    for kind in _KINDS_OF_WORDS:
        is_word = np.array([bool(re.fullmatch(kind, name)) for name in names])
        if is_word[middle].mean() <= _RARE_KIND:
            is_odd |= is_word
    is_odd[middle] = False
    return is_odd


def _first_reasons(values: Floats, reasons: dict[str, Mask]) -> dict[int, str]:
    """Give the first reason of each odd column, and add a column that sums the remaining ones."""
    found: dict[int, str] = {}
    for reason, is_odd in reasons.items():
        for k in np.flatnonzero(is_odd):
            found.setdefault(int(k), reason)
    remaining = np.ones(values.shape[1], bool)
    remaining[list(found)] = False
    totals = np.nansum(values, axis=0) * remaining
    if np.count_nonzero(totals) > 2:
        largest = int(totals.argmax())
        if np.allclose(2 * values[:, largest], values.sum(axis=1, where=remaining), rtol=1e-3):
            found[largest] = _SUMS
    return dict(sorted(found.items()))


def _has_negatives(values: Floats) -> Mask:
    return (values < 0).any(axis=0)


def _has_fractions(values: Floats) -> Mask:
    return (np.floor(values) < values).any(axis=0)


def _find_unrelated(values: Floats) -> tuple[Mask, Floats]:
    """Mark the columns whose low agreement neither a low depth nor other biology explains.

    Also give each column's weight, which is high for the columns that are clearly samples.
    """
    n_known = np.maximum((~np.isnan(values)).sum(axis=0), 1)
    zeros = (values == 0).sum(axis=0) / n_known
    gini = _gini(values, n_known)
    agreement, weight = _agreement(values, n_known, gini**_POWER_OF_GINI)
    noise = 1 / np.sqrt(len(values))  # the standard error of a correlation near 0

    def is_usual(trait: Mask) -> bool:
        return bool(np.average(trait, weights=weight) >= _USUAL)

    # Samples of other tissues or habitats need not agree, but they have the traits of libraries.
    lacks_zeros = is_usual(zeros >= _MANY_ZEROS + noise) & (zeros < _FEW_ZEROS)
    is_too_even = is_usual(gini >= _UNEVEN) & (gini < _EVEN - noise / 2)
    is_no_library = (lacks_zeros | is_too_even) & (agreement < _MIN_AGREEMENT - noise)

    usual_agreement = np.average(agreement, weights=weight)
    stands_out = (usual_agreement > _ALIKE) & (agreement < usual_agreement - _GAP - noise)
    return (zeros <= _MAX_ZEROS) & (is_no_library | stands_out), weight


def _gini(values: Floats, n_known: Floats) -> Floats:
    """Give each column's Gini coefficient: 0 if its values are equal, and 1 if one has it all."""
    ordered = np.nan_to_num(np.sort(np.abs(values), axis=0))  # NaN is sorted to the end
    ranks = np.arange(1, len(values) + 1)
    mean_rank = ranks @ ordered / np.maximum(ordered.sum(axis=0), _TINY)
    return np.maximum((2 * mean_rank - 1) / n_known - 1, 0)


def _agreement(values: Floats, n_known: Floats, first_weight: Floats) -> tuple[Floats, Floats]:
    """Give each column's rank correlation with a weighted mean of the others, and the weights.

    Annotations may outnumber the samples. So each round gives more weight to the columns that the
    others agree with, until the mean is that of the samples.
    """
    ranks = stats.rankdata(values, axis=0, nan_policy="omit")
    ranks = _unit_columns(np.nan_to_num(ranks - (n_known + 1) / 2))
    weight = first_weight
    for _ in range(_ROUNDS):
        others = (ranks @ weight)[:, None] - ranks * weight
        support = np.maximum((ranks * others).sum(axis=0), 0)
        support /= max(support.max(), _TINY)
        weight = first_weight * (support + _LEAST_SUPPORT) + _TINY
    return (ranks * _unit_columns(others)).sum(axis=0), weight


def _unit_columns(values: Floats) -> Floats:
    return values / np.maximum(np.linalg.norm(values, axis=0), _TINY)
