"""Find the supposed samples of a table whose values do not behave like the others'.

No list of headings knows every annotation, but the numbers of an id, a length or a GC content give
them away. A library can be unusual too, so the caller asks the user about what is found here.
The constants were chosen on the public bulk, 16S and single-cell sets.
"""

import re

import numpy as np
import pandas as pd
from scipy import stats

from ..._model.types import Floats, Mask
from .table import matches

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

#: A column does not follow the samples if its correlation with them is below this. That of gene
#: lengths reaches about 0.4.
_MIN_AGREEMENT = 0.55
#: Ids, lengths and positions have fewer zeros than the first share, and most libraries more than
#: the second. A column with more than the third may be a failed library, which follows nothing.
_FEW_ZEROS, _MANY_ZEROS, _MAX_ZEROS = 0.01, 0.1, 0.7
#: Samples are alike if their usual correlation is above the first, and replicates above the second.
_ALIKE, _REPLICATES = 0.85, 0.9
#: A table may give each sample as counts, FPKM and TPM, so that only a third of it is whole.
_MIN_SHARE_WHOLE = 0.3
#: Estimated counts have some fractions, while a rate or a percentage has more than this share.
_MOSTLY = 0.5
#: A trait marks a gene as an annotation only if at most this share of the genes have it.
_MAX_SHARE_OF_ODD_GENES = 0.05
#: With fewer samples, a gene may be constant or the sum of the others by chance.
_MIN_SAMPLES = 4
#: Counts of this size are practically never equal in all samples.
_LARGE_COUNT = 20
#: With fewer samples, a gene's counts may rise from each to the next by chance.
_MIN_NUMBERED = 30
#: Headings such as "age" and "days_in_culture", and ones such as "Age" and "Passage number".
#: Shorter words are left out, because "a" and "pk" are genes that end a sorted table.
_KINDS_OF_WORDS = (
    re.compile(r"[a-z]{3,}([ _.][A-Za-z]+)*"),
    re.compile(r"[A-Z][a-z]{2,}([ _.][A-Za-z]+)*"),
)
#: Annotations stand at either end of a table, and not among these columns.
_MIDDLE = slice(10, -10)
#: Genes are not named by a kind of word if it heads at most this share of the other columns.
_RARE_KIND = 0.01

_NEGATIVE = "Negative values"
_FRACTIONS = "Fractions among whole numbers"
_UNRELATED = "Values that do not follow the samples' from gene to gene"
_FLAG = "Mostly 1 and never more, as a flag is"
_SUMS = "The sum of the others"
_NUMBERING = "The same value in every sample, or a running number"
_WORD = "Headed by a word, unlike the genes"


def find_odd_samples(values: Floats) -> dict[int, str]:
    """Give the position of each odd column of genes × samples, with the reason.

    A cell that is no number is NaN.
    """
    if len(values) < _MIN_GENES or values.shape[1] < 2:
        return {}
    values = values[:: 1 + len(values) // _GENES_SAMPLED]
    is_negative, fractions = (values < 0).any(axis=0), _share_of_fractions(values)
    is_flag = ((values == 1).mean(axis=0) > _MOSTLY) & (values <= 1).all(axis=0)
    is_unrelated, weight = _find_unrelated(values)
    is_whole_sample = (fractions == 0) & ~(is_unrelated | is_negative)
    expects_whole = np.average(is_whole_sample, weights=weight) >= _MIN_SHARE_WHOLE
    reasons = {
        _NEGATIVE: is_negative & (is_negative.mean() <= _MOSTLY),
        _UNRELATED: is_unrelated,
        _FLAG: is_flag & (is_flag.mean() <= _MOSTLY),
        _FRACTIONS: (fractions > _MOSTLY) & expects_whole,
    }
    return _first_reasons(values, reasons)


def find_odd_genes(values: Floats, names: pd.Index) -> dict[int, str]:
    """Give the columns of samples × genes that seem to describe the samples, with the reason.

    Genes differ so much that a whole number which varies, such as an age, could be one. Only its
    heading tells it apart.
    """
    if len(values) < _MIN_SAMPLES:
        return {}
    most = max(1, _MAX_SHARE_OF_ODD_GENES * values.shape[1])
    fractions = _share_of_fractions(values)
    is_constant = (values == values[0]).all(axis=0) & (values[0] >= _LARGE_COUNT)
    is_rising = (values[1:] >= values[:-1]).all(axis=0) & (values[1] > 0) & (values[-1] > values[0])
    reasons = {
        _NEGATIVE: (values < 0).any(axis=0),
        _FRACTIONS: (fractions > _MOSTLY) & (np.count_nonzero(fractions) <= most),
        _NUMBERING: is_constant | (is_rising & (len(values) >= _MIN_NUMBERED)),
    }
    reasons = {why: odd for why, odd in reasons.items() if odd.sum() <= most}
    return _first_reasons(values, reasons | {_WORD: _find_words_at_ends(names)})


def _find_words_at_ends(names: pd.Index) -> Mask:
    """Mark the first and last headings that are words of a kind that the others are not."""
    is_odd = np.zeros(len(names), bool)
    if len(names[_MIDDLE]) < _MIN_GENES:
        return is_odd
    for kind in _KINDS_OF_WORDS:
        is_word = matches(kind, names)
        if is_word[_MIDDLE].mean() <= _RARE_KIND:
            is_odd |= is_word
    is_odd[_MIDDLE] = False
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


def _share_of_fractions(values: Floats) -> Floats:
    """Give the share of each column's values, zeros aside, that are not whole."""
    return (np.floor(values) < values).sum(axis=0) / np.maximum((values != 0).sum(axis=0), 1)


def _find_unrelated(values: Floats) -> tuple[Mask, Floats]:
    """Mark the columns whose low agreement neither a low depth nor other biology explains.

    Also give each column's weight, which is high for the columns that are clearly samples.
    """
    n_known = np.maximum((~np.isnan(values)).sum(axis=0), 1)
    zeros = (values == 0).sum(axis=0) / n_known
    agreement, weight = _agreement(values, n_known, _gini(values, n_known) ** _POWER_OF_GINI)
    usual_zeros, usual_agreement = (np.average(each, weights=weight) for each in (zeros, agreement))
    noise = 1 / np.sqrt(len(values))  # the standard error of a correlation near 0

    if usual_agreement > _REPLICATES:
        is_unrelated = (zeros < _MAX_ZEROS) & (agreement < _MIN_AGREEMENT)
    else:  # cells of other types and samples of other habitats need not agree, but they have zeros
        can_tell = usual_zeros > _MANY_ZEROS + noise or usual_agreement > _ALIKE
        is_unrelated = can_tell & (zeros < _FEW_ZEROS) & (agreement < _MIN_AGREEMENT - 2 * noise)
    if is_unrelated.sum() > _MAX_ANNOTATIONS:
        is_unrelated[:] = False
    is_unrelated[_MIDDLE] = False
    return is_unrelated, weight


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
