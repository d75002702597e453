"""Find the value that stands for one count in each row of a normalised matrix.

Normalising divides a row of whole counts by one number d, so all its values are multiples of
1 / d. We call 1 / d the row's *step*. To find it, we suppose that the row's smallest value stands
for a count of k = 1, 2, 3, …, and take the first k for which every value x passes the test

    |x / step - round(x / step)| <= tolerance × round(x / step),   where step = smallest / k.

An arbitrary value near the count c passes with probability 2 × tolerance × c. A row's *evidence*
adds up minus the log of that probability over distinct counts, less a penalty for trying many k.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._model.compress.count_grid import MAX_COUNT
from ..._model.kernels.jit import strict_kernel
from ..._model.types import Block, Floats, Ints

#: The relative error allowed in a count. It covers a few roundings in float32.
TOLERANCE = 6e-7
#: The same after undoing a log, which magnifies the rounding by the size of the log.
LOGGED_TOLERANCE = 4e-6
#: We believe in the steps only if chance would produce them less than once in e**MIN_EVIDENCE.
MIN_EVIDENCE = 20.0
#: The largest k that is tried.
_MAX_SMALLEST_COUNT = 1000


class Steps(NamedTuple):
    """The result of the search. Each field has one entry for each row."""

    #: The largest number of which all the row's values are multiples, or 0 if there is none.
    step: Floats
    #: The log odds that the step is real, and not chance.
    evidence: Floats
    #: The sum of the counts that dividing by the step gives.
    total: Floats
    #: The smallest of those counts.
    smallest: Floats
    #: The number of values that are not zero.
    n_detected: Floats

    @property
    def found(self) -> bool:
        """Whether every row that is not empty has a step."""
        return bool((self.step > 0).all(where=self.n_detected > 0))


def find_steps(block: Block, tolerance: float) -> Steps:
    """Find the step of each row, allowing each value this relative error."""
    return Steps(*_find_steps(block.indptr, block.data, tolerance))


@strict_kernel
def _find_steps(indptr: Ints, data: Floats, tolerance: float) -> Floats:
    """Give the fields of `Steps` as the rows of one array."""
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
