"""Recognise an embedding or a graph again, so that a note about it is not taken for another's.

A fingerprint is a sample of the result's numbers: those whose last four bits, as float32, are 0.
Because the choice depends on the number alone, any subset of the cells, in any order and with fewer
components, gives a part of the same sample. Another embedding gives numbers that are not in it.
Each entry is such a number's bits, with its column modulo 16 in place of the four zeros.
"""

import numpy as np
from numpy.typing import NDArray

from ..._model.kernels.parallel import spans
from ..._model.types import Floats

Fingerprint = NDArray[np.uint32]

_LAST_BITS = np.uint32(0b1111)
_ALL_BUT_THE_SIGN = np.uint32(2**31 - 1)
_ROWS_AT_ONCE = 2**14


def fingerprint_of(values: Floats) -> Fingerprint:
    """Take the fingerprint of cells × components, or of a graph's weights as one column."""
    entries = [np.empty(0, np.uint32)]
    for rows in spans(len(values), _ROWS_AT_ONCE):
        bits = np.ascontiguousarray(values[rows], np.float32).view(np.uint32).ravel()
        chosen = np.flatnonzero(bits & _LAST_BITS == 0)
        columns = (chosen % values.shape[1]).astype(np.uint32)
        entries.append(bits[chosen] | (columns & _LAST_BITS))
    # `np.unique` gives the same, but hashes, which is many times slower here.
    ordered = np.sort(np.concatenate(entries))
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def is_part_of(part: Fingerprint, whole: Fingerprint, *, ignore_signs: bool = False) -> bool:
    """Tell whether the numbers behind `part` can have been taken from those behind `whole`."""
    whole = np.asarray(whole).astype(np.uint32)
    if ignore_signs:
        part, whole = part & _ALL_BUT_THE_SIGN, whole & _ALL_BUT_THE_SIGN
    return bool(np.isin(part, whole).all())
