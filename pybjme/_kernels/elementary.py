"""The exponential and the logarithm on lanes, to the full accuracy of their precision.

Lanes are vectors of float32 or float64 (see `lanes.py`). A function marked `by_type` gets the type
of its argument when a kernel is compiled, and returns the body that is then run on the values.
"""

import math
from typing import Any

import numpy as np

from pybjme._kernels.compiling import by_type, helper
from pybjme._kernels.lanes import binary_exponent, broadcast, nearest_powers

LOG_2 = math.log(2)
# log 2 in two pieces. The first has so few bits that its product with a whole number is exact.
_LOG_2_HEAD, _LOG_2_TAIL = 0.693359375, -2.1219444005469058e-4


@helper
def _polynomial(coefficients: tuple[float, ...], x: Any) -> Any:
    """Evaluate a polynomial at the lanes x by Horner's rule; the highest power comes first."""
    value = broadcast(coefficients[0], x)
    for power in range(1, len(coefficients)):
        value = value * x + coefficients[power]
    return value


@by_type
def exp_pair(x: Any) -> Any:
    """Return eˣ and e⁻ˣ for lanes with |x| below 87 (float32) or 708 (float64).

    Write x = n log 2 + r with a whole n and |r| ≤ ½ log 2. Then e^±x = 2^±n (cosh r ± sinh r),
    where cosh r and sinh r are the even and the odd part of one polynomial for eʳ. So the two
    results share nearly all the work.
    """
    series: list[Any] = [1 / math.factorial(degree) for degree in range(14)]
    if x.dtype.bitwidth == 32:
        # Interpolation is accurate to the last bit with one term fewer than Taylor's series.
        fitted = np.polynomial.Chebyshev.interpolate(np.exp, 5, [-LOG_2 / 2, LOG_2 / 2])
        series = fitted.convert(kind=np.polynomial.Polynomial).coef.tolist()
    even_coefficients, odd_coefficients = tuple(series[-2::-2]), tuple(series[::-2])

    def evaluate(x: Any) -> Any:
        n, power, inverse_power = nearest_powers(x * (1 / LOG_2))
        remainder = x - n * _LOG_2_HEAD - n * _LOG_2_TAIL
        even = _polynomial(even_coefficients, remainder * remainder)
        odd = remainder * _polynomial(odd_coefficients, remainder * remainder)
        return (even + odd) * power, (even - odd) * inverse_power

    return evaluate


@helper
def exp(x: Any) -> Any:
    """Return eˣ for lanes with |x| below 87 (float32) or 708 (float64)."""
    return exp_pair(x)[0]


@by_type
def log(x: Any) -> Any:
    """Return the natural logarithm of lanes of positive, normal floating-point numbers.

    After a power of two is taken out, the series 2 artanh z = 2 (z + z³/3 + z⁵/5 + …) is summed
    to 4 terms in float32 and to 10 in float64.
    """
    n_terms = 4 if x.dtype.bitwidth == 32 else 10
    series = tuple(2 / (2 * power + 1) for power in range(n_terms - 1, -1, -1))
    root_2 = math.sqrt(2)

    def evaluate(x: Any) -> Any:
        # x = 2ⁿ m with m within √2 of one, and log m = 2 artanh((m − 1) / (m + 1)).
        n, power, _ = nearest_powers(binary_exponent(x * root_2))
        ratio = (x - power) / (x + power)
        return n * LOG_2 + ratio * _polynomial(series, ratio * ratio)

    return evaluate
