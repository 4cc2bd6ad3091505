"""The logarithm and the arctangent in single precision, as plain arithmetic.

A call to the C library keeps a loop scalar. These have no calls and no jumps, so a loop
that holds them compiles to vector instructions. Each is good to a few roundings.
"""

import math

import numpy as np

from ..._base.jit import inlined_kernel

_MANTISSA = 23  # bits
_HALF_STEP = 1 << (_MANTISSA - 1)
_ZERO, _ONE, _TINY, _LOG_2 = (np.float32(x) for x in (0, 1, 1e-30, math.log(2)))
_EIGHTH, _QUARTER, _HALF = (np.float32(2 * math.pi / n) for n in (8, 4, 2))  # of a turn
_TAN_EIGHTH = np.float32(math.tan(math.pi / 8))
# Of x, x^3, x^5 and so on, by Chebyshev interpolation: 2 artanh x up to 0.21, and
# arctan x up to the tangent of 22.5 degrees.
_ARTANH = tuple(np.float32(x) for x in (2, 0.66667179, 0.3994229, 0.30633144))
_ARCTAN = tuple(
    np.float32(x)
    for x in (0.99999998, -0.33332786, 0.19974082, -0.1384849, 0.079762918)
)


@inlined_kernel
def log_ratio(above: np.float32, below: np.float32) -> np.float32:
    """Return log(above / below) for above >= below > 0."""
    # The bits of a number, read as an integer, are nearly its logarithm to base 2.
    bits = np.float32(below).view(np.int32)
    apart = np.int32(np.float32(above).view(np.int32) - bits + _HALF_STEP)
    doublings = np.int32(apart >> _MANTISSA)
    near = np.int32(bits + (doublings << _MANTISSA)).view(np.float32)
    x, p = (above - near) / (above + near), _ARTANH
    x2 = x * x
    rest = x * (p[0] + x2 * (p[1] + x2 * (p[2] + x2 * p[3])))
    return rest + np.float32(doublings) * _LOG_2


@inlined_kernel
def angle(y: np.float32, x: np.float32) -> np.float32:
    """Return atan2(y, x)."""
    steep = abs(y) > abs(x)
    small = abs(x) if steep else abs(y)
    large = abs(y) if steep else abs(x)
    turned = _ONE if small > _TAN_EIGHTH * large else _ZERO
    t, p = (small - turned * large) / (large + turned * small + _TINY), _ARCTAN
    t2 = t * t
    found = t * (p[0] + t2 * (p[1] + t2 * (p[2] + t2 * (p[3] + t2 * p[4]))))
    found += turned * _EIGHTH
    found = _QUARTER - found if steep else found
    found = _HALF - found if x < _ZERO else found
    return -found if y < _ZERO else found
