"""Give each kind of feature its own depths: genes, antibodies, guides, hashtags and ATAC peaks.

The kinds come from libraries of their own, so the counts of one say nothing of how deeply another
was sequenced. A depth that included antibodies would mirror them in every gene.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd
from scanpy import logging

from ..._input.source import Source, column
from ..._model.types import Floats, Ints, Mask
from ..counts import Counts, OtherKind
from ..search import Search
from ..summary import row_sums

#: The columns of var that name each feature's kind. `concat` may have added a suffix to them.
_KIND_COLUMN = re.compile(r"feature[_. ]?(types?|class)|modality|assay", re.IGNORECASE)
#: The kinds that are not genes. They are listed because the same columns may hold the biotypes of
#: genes, such as "protein_coding" and "lncRNA", which belong together.
_OTHER_KIND = re.compile(
    r"antibod|antigen|crispr|guide|multiplex|hashtag|peak|atac|accessib|^custom$"
    r"|^(adt|hto|cmo|ab|s?grna|prot|proteins?|protein expression)$",
    re.IGNORECASE,
)
#: Without such a column, the names tell: a genomic interval, or an antibody's usual affix. The
#: worm has genes such as adt-1, so that prefix must be followed by a name.
_OTHER_NAME = re.compile(
    r"(?P<peaks>^chr\w+[:_-]\d+[_-]\d+$)|(?P<hashtags>^(?:HTO|hto)[_-])"
    r"|(?P<antibodies>[_-]TotalSeq|^(?:ADT|adt)[_-]\D|[_-](?:ADT|adt)$|\|pAbO$)"
)


def with_depths_by_kind(counts: Counts, search: Search) -> Counts:
    """Take the other kinds out of the genes' depths, and give each of them its own sums.

    The genes' depths may include other kinds that the object has dropped since.
    """
    kinds = {name: _sums_of(counts, mask) for name, mask in _other_kinds(counts.source).items()}
    from_before = list(_counts_of_other_kinds_before(search))
    if not (kinds or from_before):
        return counts
    others = list(kinds.values())
    of_others = sum((kind.depth for kind in others), np.zeros(counts.totals.size))
    if sum(kind.features.sum() for kind in others) < counts.matrix.shape[1]:
        depth = _of_genes(counts.depth, counts.totals - of_others, [of_others, *from_before])
    else:  # there are no genes, so the largest kind takes their place
        largest, *others = sorted(others, key=lambda kind: -kind.features.sum())
        is_given_for_these = counts.depth_given and counts.n_genes_in_depth == largest.features.size
        depth = counts.depth if is_given_for_these or not (others or from_before) else largest.depth
    # A lone feature, or a kind without counts, has no sums to be measured against but the genes'.
    others = [kind for kind in others if kind.features.sum() > 1 and kind.depth.any()]
    if others:
        logging.info(
            f"{counts.source.name} has features of several kinds ({', '.join(kinds)}). Each kind "
            "gets depths from its own counts."
        )
    return replace(counts, depth=depth, other_kinds=tuple(others))


def genes_among_other_kinds(source: Source) -> Ints | None:
    """Give the positions of the genes, if the matrix has both genes and other features."""
    is_other = np.any(list(_other_kinds(source).values()), axis=0)
    return np.flatnonzero(~is_other) if is_other.any() and not is_other.all() else None


def _of_genes(depth: Floats, totals: Floats, counts_of_others: list[Floats]) -> Floats:
    """Subtract the others' counts if the depths then follow the genes' `totals` more closely."""
    has_counts = (totals > 0) & (depth > 0)
    if not has_counts.any():
        return depth
    reduced = [depth - each for each in counts_of_others if (depth - each >= 0.999 * totals).all()]
    return min([*reduced, depth], key=lambda d: np.log(d[has_counts] / totals[has_counts]).std())


def _counts_of_other_kinds_before(search: Search) -> Iterator[Floats]:
    """Give what each cell had of the other kinds, by our note and by `.raw`."""
    stored = search.stored
    if stored.notes.other_counts is not None:
        yield stored.notes.other_counts
    genes = None if stored.raw is None else genes_among_other_kinds(stored.raw)
    if genes is not None and (raw := search.kept_in_raw()):
        yield raw.totals - row_sums(raw.matrix.select(genes))


def _sums_of(counts: Counts, features: Mask) -> OtherKind:
    if features.all():
        return OtherKind(features, counts.totals)
    return OtherKind(features, row_sums(counts.matrix.select(np.flatnonzero(features))))


def _other_kinds(source: Source) -> dict[str, Mask]:
    """Mark the features of each kind but genes."""
    if source.var_names is None:
        return {}
    for key in () if source.var is None else source.var.columns:
        if _KIND_COLUMN.match(str(key)) and (kinds := _by_column(column(source.var, key))):
            return kinds
    return _by_name(tuple(source.var_names.tolist()))


def _by_column(kinds: pd.Series) -> dict[str, Mask]:
    others = [kind for kind in kinds.unique() if _OTHER_KIND.search(str(kind))]
    return {str(kind): kinds.isin([kind]).to_numpy(bool) for kind in others}


@lru_cache(maxsize=4)  # every step of a notebook asks about the same names
def _by_name(names: tuple[object, ...]) -> dict[str, Mask]:
    kinds: dict[str, Mask] = {}
    for position, name in enumerate(map(str, names)):
        # All those names have a separator. Few genes do, so most need no search.
        if not name.isalnum() and (found := _OTHER_NAME.search(name)):
            kind = str(found.lastgroup)
            if kind not in kinds:
                kinds[kind] = np.zeros(len(names), bool)
            kinds[kind][position] = True
    return kinds
