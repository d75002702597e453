"""Tell samples that were joined after different transforms from a matrix that was corrected.

A correction or an imputation changes all cells alike. After such a join, some cells hold their
counts as scanpy normalises or logs them, and the others hold something else.
"""

import math

import numpy as np

from ..._model.types import Floats
from ..counts import Counts
from ..summary import FEW_ROWS, MatrixSummary

#: scanpy's transforms of a normalised row, by the base of the log1p. None stands for no log.
_BASES = (None, math.e, 2.0, 10.0)
#: A cell is judged if this many of its counts are above its smallest one.
_MIN_LARGER_COUNTS = 5
#: This covers arithmetic in float32.
_TOLERANCE = 1e-4
_UNKNOWN_TRANSFORM = -1


def has_mixed_transforms(counts: Counts) -> bool:
    """Tell whether the cells of the step's matrix differ in what was done to their counts."""
    values = MatrixSummary(counts.source, counts.matrix.n_jobs).take(FEW_ROWS)[1]
    kept = counts.origin.take(FEW_ROWS)
    transforms = set()
    for row in range(kept.shape[0]):
        of_cell = kept[[row]].toarray().ravel()
        is_detected = of_cell > 0
        detected = of_cell[is_detected]
        if np.count_nonzero(detected > detected.min(initial=np.inf)) >= _MIN_LARGER_COUNTS:
            transforms.add(_transform_of(values[[row]].toarray().ravel()[is_detected], detected))
    return len(transforms) > 1


def _transform_of(values: Floats, counts: Floats) -> int:
    """Give the position in `_BASES` of the transform that most of a cell's values follow.

    The smallest count gives the cell's divisor, and the larger ones test it.
    """
    smallest = counts.argmin()
    is_larger = counts > counts[smallest]
    for position, base in enumerate(_BASES):
        with np.errstate(all="ignore"):  # the values may be anything
            unlogged = values if base is None else np.expm1(values * math.log(base))
            divisor = counts / unlogged
            agrees = np.abs(divisor / divisor[smallest] - 1) < _TOLERANCE
        if divisor[smallest] > 0 and agrees[is_larger].mean() > 0.5:
            return position
    return _UNKNOWN_TRANSFORM
