"""Find the features of a matrix that are not genes: antibodies, guides, hashtags and ATAC peaks.

They come from libraries of their own, so their counts say nothing of how deeply a cell's RNA was
sequenced. A depth that includes them mirrors them in every gene.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._input.source import Source, column
from ..._model.types import Block, Floats, Mask

#: The columns of var that name each feature's kind. `concat` may have added a suffix to them.
_KIND_COLUMN = re.compile(r"feature[_. ]?(types?|class)|modality|assay", re.IGNORECASE)
#: The kinds that are not genes. They are listed because the same columns may hold the biotypes of
#: genes, such as "protein_coding" and "lncRNA", which belong together.
_OTHER_KIND = re.compile(
    r"antibod|antigen|crispr|guide|multiplex|hashtag|peak|atac|accessib|^custom$"
    r"|^(adt|hto|cmo|ab|s?grna|prot|proteins?|protein expression)$",
    re.IGNORECASE,
)
#: Without such a column, these names tell: a genomic interval, or an antibody's usual affix.
_OTHER_NAME = re.compile(
    r"^chr\w+[:_-]\d+[_-]\d+$|[_-]TotalSeq|^(?:ADT|HTO|adt|hto)[_-]|[_-](?:ADT|adt)$|\|pAbO$"
)
#: The depths are distorted if the others change their logs with at least this SD across cells.
_MIN_DISTORTION = 0.05


class OtherFeatures(NamedTuple):
    is_other: Mask
    #: How a message describes them.
    description: str


def find_other_features(source: Source) -> OtherFeatures | None:
    """Give the features that are not genes, if the matrix has both those and genes."""
    if source.var_names is None:
        return None
    others = _by_column(source) or _by_name(source.var_names)
    return None if others is None or others.is_other.all() else others


def distort_depths(is_other: Mask, counts: Block, depth: Floats) -> bool:
    """Tell from some cells whether the depths include the other features, and suffer from it."""
    totals, of_genes = counts.sum(axis=1), counts @ np.where(is_other, 0.0, 1.0)
    has_genes = of_genes > 0
    if not has_genes.any():
        return False
    distortion = np.log(totals[has_genes] / of_genes[has_genes]).std()
    include_others = np.log(depth[has_genes] / totals[has_genes]).std() < distortion / 2
    return bool(include_others and distortion > _MIN_DISTORTION)


def _by_column(source: Source) -> OtherFeatures | None:
    for key in () if source.var is None else source.var.columns:
        if _KIND_COLUMN.match(str(key)):
            kinds = column(source.var, key)
            other_kinds = [kind for kind in kinds.unique() if _OTHER_KIND.search(str(kind))]
            if other_kinds:
                names = " or ".join(f'"{kind}"' for kind in other_kinds)
                is_other = kinds.isin(other_kinds).to_numpy(bool)
                return OtherFeatures(is_other, f'whose var["{key}"] is {names}')
    return None


def _by_name(names: pd.Index) -> OtherFeatures | None:
    # All those names have a separator. Few genes do, so most need no search.
    is_other = np.array(
        [not name.isalnum() and bool(_OTHER_NAME.search(name)) for name in map(str, names.tolist())]
    )
    if not is_other.any():
        return None
    return OtherFeatures(is_other, f'with names like "{names[is_other.argmax()]}"')
