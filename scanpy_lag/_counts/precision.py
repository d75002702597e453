"""How coarsely values were stored: as float16, or rounded to a few decimals."""

import math
from typing import NamedTuple

import numpy as np

from .._model.block_matrix import per_entry
from .._model.types import Block, Floats
from .common_step import TOLERANCE
from .summary import scan_block

_MAX_DECIMALS = 6
_FLOAT32_ERROR = 2e-7
SLACK = 1.3  # on the error of storage, for that of an estimated target
_MANY_GENES = 20  # in a row with this many, real counts include ones


class Precision(NamedTuple):
    relative: float = TOLERANCE
    absolute: float = 0.0

    @property
    def coarse(self) -> bool:
        return self != Precision()

    def error(self, values: Floats) -> Floats:
        return self.relative * values + self.absolute

    def undone_error(self, values: Floats, base: float | None) -> Floats:
        """Give the error of values after their log is undone."""
        error = SLACK * self.error(values)
        return error if base is None else (error * math.log(base) + TOLERANCE) * base**values


def find_precision(values: Floats) -> Precision:
    """Judge from a sample of positive values."""
    for decimals in range(_MAX_DECIMALS + 1):
        shifted = values * 10.0**decimals
        error = _FLOAT32_ERROR * shifted
        if np.median(error) < 0.1 and (np.abs(shifted - np.rint(shifted)) <= error).all():
            return Precision(absolute=0.5 / 10**decimals)
    half = np.finfo(np.float16)
    if values.max() <= float(half.max) and (values.astype(np.float16) == values).all():
        # Twice the error of one rounding: a step may have been computed in float16.
        return Precision(float(half.eps), float(half.smallest_subnormal))
    return Precision()


def looks_rounded(sample: Block) -> bool:
    """Tell whether whole numbers are normalised counts: a row's commonest value is not 1."""
    rows = scan_block(sample)
    tested = rows.n_detected >= _MANY_GENES
    least = sample.data == per_entry(sample, rows.smallest)
    n_least = np.bincount(per_entry(sample, np.arange(tested.size)), least, tested.size)
    stretched = (rows.smallest > 1) & (n_least > 0.2 * rows.n_detected) & tested
    return bool(stretched.sum() > 0.05 * tested.sum())
