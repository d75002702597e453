"""exp and Wright's omega in float32, for loops over every entry of a dense block.

They mirror the float64 functions in `special.py`. A SIMD register holds twice as many float32
numbers, and the series are half as long. Every constant must be a float32, because one Python
float would turn the whole expression into float64.
"""

import math

import numpy as np
from numpy import float32

from .jit import inline

ONE = float32(1)
_HALF, _THIRD, _SIXTH = float32(1 / 2), float32(1 / 3), float32(1 / 6)
_LN2, _PER_LN2 = float32(math.log(2)), float32(1 / math.log(2))
# ln 2 in two parts. The first has few enough bits that its multiples are exact.
_LN2_HIGH = float32(355 / 512)
_LN2_LOW = float32(math.log(2) - 355 / 512)
# Adding 1.5 * 2**23 rounds a float32 to an integer, and leaves that integer in the low bits.
_ROUNDER = float32(1.5 * 2**23)
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
_SQRT_HALF_BITS = int(float32(math.sqrt(0.5)).view(np.int32))
# Products of exp(±40) with the model's other numbers stay far from overflow and from subnormal
# numbers, which are slow.
_MAX_EXPONENT = float32(40)
# 1 / k! for k from 4 to 7.
_TAYLOR_4, _TAYLOR_5, _TAYLOR_6, _TAYLOR_7 = (float32(1 / math.factorial(k)) for k in range(4, 8))
# The same constant as in `special.first_omega`: it makes the two branches meet at a = 1.
_BRANCH_FIT = float32(0.66)


@inline
def _reduce(x: float32) -> tuple[float32, float32]:
    """Return (r, 2**k) with x = r + k ln 2 and |r| <= ln 2 / 2."""
    x = min(max(x, -_MAX_EXPONENT), _MAX_EXPONENT)
    shifted = x * _PER_LN2 + _ROUNDER
    k = shifted - _ROUNDER
    bits = (float32(shifted).view(np.int32) + _EXPONENT_BIAS) << _MANTISSA_BITS
    return x - k * _LN2_HIGH - k * _LN2_LOW, np.int32(bits).view(float32)


@inline
def exp(x: float32) -> float32:
    """Return e**x to float32 rounding, by the Taylor series to degree 7. x is clipped to ±40."""
    r, power = _reduce(x)
    r2 = r * r
    high = (_TAYLOR_4 + r * _TAYLOR_5) + r2 * (_TAYLOR_6 + r * _TAYLOR_7)
    return (ONE + (r + r2 * ((_HALF + r * _SIXTH) + r2 * high))) * power


@inline
def _rough_log(x: float32) -> float32:
    bits = float32(x).view(np.int32)
    k = np.int32(np.int32(bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS)
    r = np.int32(bits - (k << _MANTISSA_BITS)).view(float32) - ONE
    return float32(k) * _LN2 + r * (ONE + r * (r * _THIRD - _HALF))


@inline
def first_log_omega(a: float32) -> float32:
    """Solve e**v + v = a within 0.06. That v is the log of Wright's omega function at `a`."""
    r, power = _reduce(min(a, ONE))
    small = (ONE + r * (ONE + _HALF * r)) * power
    top = a * _rough_log(max(a, ONE)) if a > ONE else -small
    bottom = a + ONE if a > ONE else ONE + _BRANCH_FIT * small
    return top / bottom + (float32(0) if a > ONE else a)


@inline
def refined_omega(a: float32, v: float32) -> float32:
    """Return omega(a) itself, by one step of fourth order from v = `first_log_omega(a)`."""
    omega = exp(v)
    slope = ONE / (ONE + omega)
    newton, bend = (a - v - omega) * slope, omega * slope
    # The series of omega * (e**step - 1) in Newton's step for v.
    cubic = _SIXTH - _HALF * bend
    return omega + omega * newton * (ONE + newton * slope * (_HALF + newton * cubic))
