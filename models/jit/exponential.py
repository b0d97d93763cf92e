"""`exp` and `log` for inner loops. Unlike those of libm, they also work on SIMD lanes."""

import math

from models.jit.compiler import inline_kernel
from models.jit.simd import Real, from_exponent, to_exponent

LN2 = math.log(2.0)
MIN_EXPONENT = -600.0
_ROUNDER = 1.5 * 2.0**52  # adding it leaves a number's nearest integer in the lowest bits
_BIAS = 1023.0


@inline_kernel
def exp(x: Real) -> Real:
    """For x <= 700, with a relative error of 1e-8. It is never 0: x is raised to MIN_EXPONENT."""
    x = max(x, MIN_EXPONENT)
    exponent = x * (1.0 / LN2) + (_ROUNDER + _BIAS)
    r = x - (exponent - (_ROUNDER + _BIAS)) * LN2
    r2 = r * r
    tail = 1 / 24 + r * (1 / 120) + r2 * (1 / 720 + r * (1 / 5040))
    return (1.0 + r + r2 * (0.5 + r * (1 / 6) + r2 * tail)) * to_exponent(exponent)


@inline_kernel
def log(x: Real) -> Real:
    """For 1e-300 < x < 1e300, to 1e-9. It splits off a power of two and sums the atanh series."""
    exponent = from_exponent(x * math.sqrt(2.0)) - (2.0**52 + _BIAS)
    near_one = x * to_exponent(_ROUNDER + _BIAS - exponent)
    u = (near_one - 1.0) / (near_one + 1.0)
    u2 = u * u
    return exponent * LN2 + u * (
        2.0 + u2 * (2 / 3) + u2 * u2 * (2 / 5 + u2 * (2 / 7 + u2 * (2 / 9)))
    )
