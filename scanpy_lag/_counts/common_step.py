"""Find the step of which all values in a row are multiples: one count, after normalising."""

import math
from typing import NamedTuple

import numpy as np

from .._model.compress.count_grid import MAX_COUNT
from .._model.kernels.jit import strict_kernel
from .._model.types import Block, Floats, Ints

#: Relative error allowed in a count: a few roundings in float32.
TOLERANCE = 6e-7
#: The same after undoing a log, which magnifies the rounding by the size of the log.
LOGGED_TOLERANCE = 4e-6
#: Values pass as multiples of a step only if chance would do that less than once in e**this.
MIN_EVIDENCE = 20.0
_MAX_SMALLEST_COUNT = 1000  # a row's smallest count is looked for up to here


class Steps(NamedTuple):
    """One entry for each row."""

    #: The largest common step; 0 if there is none.
    step: Floats
    #: The log odds against chance.
    evidence: Floats
    #: The sum and the least of the counts that the step gives.
    total: Floats
    smallest: Floats
    n_detected: Floats

    @property
    def found(self) -> bool:
        return bool((self.step > 0).all(where=self.n_detected > 0))


def find_steps(block: Block, tolerance: float) -> Steps:
    return Steps(*_find_steps(block.indptr, block.data, tolerance))


@strict_kernel
def _find_steps(indptr: Ints, data: Floats, tolerance: float) -> Floats:
    out = np.zeros((5, indptr.size - 1))
    for row in range(indptr.size - 1):
        values = data[indptr[row] : indptr[row + 1]]
        out[4, row] = values.size
        smallest, usable = math.inf, values.size > 0
        for value in values:
            smallest = min(smallest, value)
            usable &= 0 < value < MAX_COUNT
        for smallest_count in range(1, _MAX_SMALLEST_COUNT + 1 if usable else 0):
            factor = smallest_count / smallest
            evidence, sure, sure_count, total, previous = 0.0, 0.0, 0.0, 0.0, float(smallest_count)
            for value in values:
                count = np.rint(value * factor)
                if abs(value * factor - count) > tolerance * count:
                    break
                total += count
                if tolerance * count < 0.01:  # surely rounded to the right count
                    sure, sure_count = sure + value, sure_count + count
                    # Repeats are no news, and the first few distinct values are news enough.
                    if count > previous and evidence < 2 * MIN_EVIDENCE:
                        evidence, previous = evidence - math.log(2 * tolerance * count), count
            else:
                if total > sure_count:  # large counts are rounded with the better step
                    total = 0.0
                    for value in values:
                        total += np.rint(value * (sure_count / sure))
                out[0, row] = sure / sure_count
                out[1, row] = max(0.0, evidence - 2 * math.log(smallest_count) - 3.0)
                out[2, row], out[3, row] = total, smallest_count
                break
    return out
