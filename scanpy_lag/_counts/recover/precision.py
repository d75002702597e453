"""Find out how coarsely values were stored: as float16, or rounded to a few decimals.

A stored value x may be off by `relative × x + absolute`. Counts that are recovered from such values
need to be whole only within that error.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._model.block_matrix import per_entry
from ..._model.row_scaling import RowScaling
from ..._model.types import Block, Floats
from ..summary import scan_block
from .common_step import TOLERANCE

#: The error of storage is widened by this factor, because the target sum is only estimated.
SLACK = 1.3
#: Rounding to more decimals than this cannot be told from the error of float32.
_MAX_DECIMALS = 6
#: The relative error of a decimal number that was stored in float32.
_FLOAT32_ERROR = 2e-7
#: If a cell has this many genes, some of its real counts are 1.
_MANY_GENES = 20
#: A row's smallest value stands for a count of 1 if over this share of its genes have that value.
_SHARE_OF_ONES = 0.2
#: A matrix looks rounded if over this share of its rows do.
_ROUNDED_ROWS = 0.05


class Precision(NamedTuple):
    """The error of stored values. The default is that of float32."""

    relative: float = TOLERANCE
    absolute: float = 0.0

    @property
    def coarse(self) -> bool:
        """Whether the values are less precise than float32."""
        return self != Precision()

    def error(self, values: Floats) -> Floats:
        """Give the largest error that each of these values may have."""
        return self.relative * values + self.absolute

    def error_after_undoing(self, scaling: RowScaling, values: Floats) -> Floats:
        """Give the error to allow once each value is undone by its own row of `scaling`."""
        error = SLACK * self.error(values)
        if scaling.log_base is not None:
            error_of_natural_log, slope = (
                error * math.log(scaling.log_base),
                scaling.log_base**values,
            )
            error = error_of_natural_log * (slope + scaling.damping) + TOLERANCE * slope
        return error if scaling.factor is None else error * scaling.factor


def find_precision(values: Floats) -> Precision:
    """Find the precision at which a sample of positive values was stored."""
    for decimals in range(_MAX_DECIMALS + 1):
        if _has_decimals(values, decimals):
            return Precision(absolute=0.5 / 10**decimals)
    float16 = np.finfo(np.float16)
    if values.max() <= float(float16.max) and (values.astype(np.float16) == values).all():
        # This is twice the error of one rounding, as the values may have been computed in float16.
        return Precision(relative=float(float16.eps), absolute=float(float16.smallest_subnormal))
    return Precision()


def _has_decimals(values: Floats, decimals: int) -> bool:
    """Tell whether the values were rounded to this many decimals."""
    shifted = values * 10.0**decimals
    error = _FLOAT32_ERROR * shifted
    if not (np.abs(shifted - np.rint(shifted)) <= error).all():
        return False
    return bool(np.median(error) < 0.1)  # with a larger error, any value would pass


def looks_rounded(sample: Block) -> bool:
    """Tell whether whole numbers are in fact counts that were normalised and then rounded.

    Many of a cell's real counts are 1. After normalising, as many share a smallest value above 1.
    """
    rows = scan_block(sample)
    n_rows = sample.shape[0]
    is_smallest = sample.data == per_entry(sample, rows.smallest)
    n_smallest = np.bincount(per_entry(sample, np.arange(n_rows)), is_smallest, n_rows)
    ones_were_scaled = (rows.smallest > 1) & (n_smallest > _SHARE_OF_ONES * rows.n_detected)
    is_tested = rows.n_detected >= _MANY_GENES
    return bool((ones_were_scaled & is_tested).sum() > _ROUNDED_ROWS * is_tested.sum())
