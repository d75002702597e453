"""The function that we log X with: a log1p that damps small counts, and keeps zeros at 0.

For a normalised count x, the value y is the root of

    x = expm1(y) + b y

where b is the *damping*. With b = 0 that is log1p. It is the paper's equation for the mode (see
`paper.py`), for a count of x + 1 under a prior with mean 0 and variance 1 / b.

Small values are divided by 1 + b, and large ones approach log1p(x). Over the first few counts, y is
therefore nearly proportional to x. That is the point: the mean of a proportional function does not
depend on depth, whereas the bend of log1p gives shallow cells a lower mean in nearly every gene.

`RowScaling` in `row_scaling.py` has the inverse, and docs/model.md says how b was chosen.
"""

from dataclasses import dataclass

import numpy as np

from ..kernels.jit import kernel
from ..kernels.special import first_omega, refined_omega
from ..types import Floats, Ints
from .posterior import mode

#: The damping of rows that add up to 10,000, which is the commonest `target_sum`.
USUAL_DAMPING, _USUAL_TOTAL = 8.0, 1e4
#: Below that total, the damping grows with this power of it. A power of 1 would keep the same range
#: of counts proportional at any total, but would shrink the fold changes.
_POWER_BELOW = 0.75
#: Above it, this is the smallest power with which samples that were normalised to their own median
#: depths differ no more than after log1p. A larger one separates the cell types of deep data worse.
_POWER_ABOVE = 0.6
#: With so small a damping, the function is log1p.
_NO_DAMPING = 1e-9
#: Below this value the closed form loses digits, and two terms of its series are exact enough.
_SERIES_BELOW = 1e-5
#: The kernel works on this many entries at a time, which fit in the CPU's first cache.
_BATCH = 512
#: Multiplying by this spreads a cell's few distinct values over the slots of a table.
_SPREAD = 9973.0


def damping_for(totals: Floats) -> float:
    """Choose the damping for rows that add up to these totals. Only their median matters."""
    if not totals.any():
        return USUAL_DAMPING
    ratio = float(np.median(totals[totals > 0])) / _USUAL_TOTAL
    return round_damping(USUAL_DAMPING * ratio ** (_POWER_BELOW if ratio < 1 else _POWER_ABOVE))


def round_damping(damping: float) -> float:
    """Keep three digits, so that samples with one `target_sum` get the very same damping.

    It also lets us read the damping back from the values exactly.
    """
    return float(f"{damping:.3g}")


def damped_logs(inputs: Floats, damping: Floats) -> Floats:
    """Give the natural logs of a few values, whose dampings may differ. The arguments broadcast."""
    variance = 1 / np.maximum(damping, _NO_DAMPING)
    return np.where(inputs > 0, mode(inputs + 1, np.zeros(1), np.zeros(1), variance), 0)


@dataclass(frozen=True)
class DampedLog1p:
    """A pickled Dask array of logged values holds this class, so its fields must stay."""

    #: With 0, the values are exactly scanpy's.
    damping: float
    #: None for natural logs.
    base: float | None
    dtype: type[np.floating]

    def __call__(self, inputs: Floats, out: Floats) -> None:
        """Write the values of a vector of `inputs` to the vector `out`."""
        inputs = np.require(inputs, self.dtype, ["C_CONTIGUOUS", "WRITEABLE"])
        if self.damping:
            _solve(
                inputs, self.damping, np.empty((3, _BATCH)), np.empty((2, _BATCH), np.uint32), out
            )
        else:
            np.log1p(inputs, out=out)
        if self.base is not None:
            np.divide(out, np.log(self.base), out=out)


@kernel
def _solve(inputs: Floats, b: float, floats: Floats, indices: Ints, out: Floats) -> None:
    """Solve x = expm1(y) + b y for each input. `floats` and `indices` are work space.

    With v = y - log b, the equation is exp(v) + v = (x + 1) / b - log b.
    """
    log_b, per_b, slope = np.log(b), 1.0 / b, 1.0 / (1.0 + b)
    x, right_side, v, which = floats[0], floats[1], floats[2], indices[0]
    for start in range(0, inputs.size, _BATCH):
        batch, result = inputs[start : start + _BATCH], out[start : start + _BATCH]
        n_distinct = _find_distinct(batch, indices[1], x, which)
        for i in range(n_distinct):
            right_side[i] = (x[i] + 1.0) * per_b - log_b
            v[i] = first_omega(right_side[i])
        for _ in range(2):  # after one step, close inputs could still come out in the wrong order
            for i in range(n_distinct):
                v[i] = refined_omega(right_side[i], v[i])
        for i in range(n_distinct):
            linear = x[i] * slope
            series = linear * (1.0 - 0.5 * linear * slope)  # this is exactly 0 for an input of 0
            v[i] = series if linear < _SERIES_BELOW else v[i] + log_b
        for i in range(batch.size):
            result[i] = v[which[i]]


@kernel
def _find_distinct(values: Floats, table: Ints, distinct: Floats, which: Ints) -> int:
    """List the values without most repeats, so that values = distinct[which]. Give their number.

    Most of a cell's values stand for a count of 1 or 2, so few need to be solved for.
    """
    table[:] = 0
    distinct[0], n_distinct = values[0], 1
    for i in range(values.size):
        slot = np.uint64(np.int64(values[i] * _SPREAD)) % np.uint64(_BATCH)
        if distinct[table[slot]] != values[i]:
            distinct[n_distinct], table[slot] = values[i], n_distinct
            n_distinct += 1
        which[i] = table[slot]
    return n_distinct
