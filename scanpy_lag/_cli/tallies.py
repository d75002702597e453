"""Recognise the tallies of reads that HTSeq and STAR gave to no gene."""

import re

import numpy as np
import pandas as pd

from .._model.types import Mask

#: Names that only these tools use. Before version 0.6, HTSeq wrote no leading underscores.
_ONLY_A_TALLY = re.compile(
    r"__(no_feature|ambiguous|not_aligned)|(__)?(too_low_aQual|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature)"
)
#: Names of tallies that a cell or a sample could also have.
_MAYBE_A_TALLY = re.compile(r"__[a-z].*|N_ambiguous|no_feature|ambiguous|not_aligned")
#: What is left at the end of an old HTSeq table once its rows of zeros have been removed.
_END_OF_OLD_HTSEQ = ["no_feature", "ambiguous"]


def find_tallies(names: pd.Index) -> Mask:
    """Mark the tallies among `names`. A name such as "ambiguous" is one only beside the others."""
    is_certain = np.array([bool(_ONLY_A_TALLY.fullmatch(name)) for name in names], bool)
    if not is_certain.any() and list(names[-2:]) != _END_OF_OLD_HTSEQ:
        return is_certain
    return is_certain | np.array([bool(_MAYBE_A_TALLY.fullmatch(name)) for name in names])
