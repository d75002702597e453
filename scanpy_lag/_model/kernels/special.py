"""exp, log and the log of Wright's omega function, written so that loops over them use SIMD.

`log_omega(a)` is the v that solves

    exp(v) + v = a,

which gives the posterior mode in closed form (see `paper.mode_at_log_offset`). It is about seven
times as fast as `paper.log_omega`, which uses SciPy, and is tested against that.

A call to the C library's exp or log would keep a loop scalar, and so would a branch. These
functions therefore use only polynomials and the bits of a double.
"""

import math

import numpy as np

from ..types import Floats
from .jit import inline, kernel

_LN2 = math.log(2.0)
# ln 2 in two parts; the first has 21 trailing zero bits, so its integer multiples are exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
# Adding 1.5 * 2**52 rounds a double to an integer and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_MAX_EXPONENT = 700.0  # exp(±700) is a normal double


@inline
def _reduce(x: float) -> tuple[float, float]:
    """Reduce the range of exp: return (r, 2**k) with x = r + k ln 2 and |r| <= ln 2 / 2."""
    x = min(max(x, -_MAX_EXPONENT), _MAX_EXPONENT)
    shifted = x * (1.0 / _LN2) + _ROUNDER
    k = shifted - _ROUNDER
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return x - k * _LN2_HIGH - k * _LN2_LOW, power


@inline
def exp(x: float) -> float:
    """Give e**x to rounding, by its Taylor series to degree 12 in Estrin's scheme."""
    r, power = _reduce(x)
    r2 = r * r
    r4 = r2 * r2
    low = (1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120))
    middle = (1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320 + r * (1 / 362880))
    high = (1 / 3628800 + r * (1 / 39916800)) + r2 * (1 / 479001600)
    return (1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))) * power


@inline
def decay(x: float) -> float:
    """e**-x for x >= 0, within 1e-11 of itself up to x = 200 and negligible beyond."""
    x = min(x, 200.0)
    shifted = _ROUNDER - x * (1.0 / _LN2)
    r = -x - (shifted - _ROUNDER) * _LN2
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    r2 = r * r
    low = (1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120))
    high = (1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320 + r * (1 / 362880))
    return ((1.0 + r) + r2 * (low + r2 * r2 * high)) * power


@inline
def _rough_exp(x: float) -> float:
    """Give e**x to about 1%, which is enough for a first guess."""
    r, power = _reduce(x)
    return (1.0 + r * (1.0 + 0.5 * r)) * power


@inline
def _split(x: float) -> tuple[float, float]:
    """Return (m, k) with x = m * 2**k and m between the roots of 1/2 and 2."""
    bits = np.float64(x).view(np.int64)
    k = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (k << 52)).view(np.float64)
    return mantissa, np.int64(k + _ROUNDER_BITS).view(np.float64) - _ROUNDER


@inline
def log(x: float) -> float:
    """ln x for positive x, within 2e-14: the series of 2 atanh((m - 1) / (m + 1))."""
    mantissa, k = _split(x)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    q = s * s
    tail = 1 / 9 + q * (1 / 11 + q * (1 / 13 + q * (1 / 15)))
    return k * _LN2 + 2.0 * s * (1.0 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * tail))))


@inline
def _rough_log(x: float) -> float:
    """Give ln x to about 0.01, which is enough for a first guess."""
    mantissa, k = _split(x)
    r = mantissa - 1.0
    return k * _LN2 + r * (1.0 + r * (-0.5 + r * (1 / 3)))


@inline
def first_omega(a: float) -> float:
    """Guess the v that solves e**v + v = a, to within 0.06."""
    small = _rough_exp(min(a, 1.0))
    top = a * _rough_log(max(a, 1.0)) if a > 1.0 else -small
    bottom = a + 1.0 if a > 1.0 else 1.0 + 0.66 * small
    return top / bottom + (0.0 if a > 1.0 else a)


@inline
def refined_omega(a: float, v: float) -> float:
    """Improve a guess v at the root of e**v + v = a, by a step of fourth order.

    From `first_omega`, one step ends within 1e-6 of the root, and two end within rounding.
    """
    omega = exp(v)
    slope = 1.0 / (1.0 + omega)
    newton, bend = (a - v - omega) * slope, omega * slope
    return v + newton * (1.0 - newton * bend * (0.5 - newton * (0.5 * bend - 1 / 6)))


@kernel
def log_omega(a: Floats, v: Floats, steps: int | np.int64) -> None:
    """Solve e**v + v = a into `v`. One step is enough for float32, and float64 needs two."""
    for i in range(a.size):
        v[i] = first_omega(a[i])
    for _ in range(steps):
        for i in range(a.size):
            v[i] = refined_omega(a[i], v[i])
