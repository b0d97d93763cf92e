"""The exponential and the logarithm for inner loops. Unlike libm's, they run in SIMD lanes."""

import math

from models.jit.compiler import inline_kernel
from models.jit.simd import Real, from_exponent, to_exponent

LN2 = math.log(2.0)
MIN_EXPONENT = -600.0
_ROUNDER = 1.5 * 2.0**52  # adding it leaves a number's nearest integer in the lowest bits
_BIAS = 1023.0


@inline_kernel
def exp(x: Real) -> Real:
    """For x <= 700, to 1e-8 of itself. It is never quite 0: below FLOOR it stays level."""
    x = max(x, MIN_EXPONENT)
    twos = x * (1.0 / LN2) + (_ROUNDER + _BIAS)
    r = x - (twos - (_ROUNDER + _BIAS)) * LN2
    r2 = r * r
    tail = 1 / 24 + r * (1 / 120) + r2 * (1 / 720 + r * (1 / 5040))
    return (1.0 + r + r2 * (0.5 + r * (1 / 6) + r2 * tail)) * to_exponent(twos)


@inline_kernel
def log(x: Real) -> Real:
    """For 1e-300 < x < 1e300, to 1e-9: split off a power of two, and sum atanh's series."""
    twos = from_exponent(x * math.sqrt(2.0)) - (2.0**52 + _BIAS)
    near_one = x * to_exponent(_ROUNDER + _BIAS - twos)
    u = (near_one - 1.0) / (near_one + 1.0)
    u2 = u * u
    return twos * LN2 + u * (2.0 + u2 * (2 / 3) + u2 * u2 * (2 / 5 + u2 * (2 / 7 + u2 * (2 / 9))))
