"""exp and log on lanes, to the full accuracy of their precision."""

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
    value = broadcast(coefficients[0], x)
    for power in range(1, len(coefficients)):
        value = value * x + coefficients[power]
    return value


@by_type
def exp_pair(x: Any) -> Any:
    """eˣ and e⁻ˣ, for |x| below 87 (float32) or 708 (float64). They share nearly all the work."""
    series: list[Any] = [1 / math.factorial(power) for power in range(14)]
    if x.dtype.bitwidth == 32:
        # Interpolation is accurate to the last bit with one term fewer than Taylor's series.
        fitted = np.polynomial.Chebyshev.interpolate(np.exp, 5, [-LOG_2 / 2, LOG_2 / 2])
        series = fitted.convert(kind=np.polynomial.Polynomial).coef.tolist()
    of_even, of_odd = tuple(series[-2::-2]), tuple(series[::-2])

    def evaluate(x: Any) -> Any:
        n, up, down = nearest_powers(x * (1 / LOG_2))
        rest = x - n * _LOG_2_HEAD - n * _LOG_2_TAIL
        even, odd = _polynomial(of_even, rest * rest), rest * _polynomial(of_odd, rest * rest)
        return (even + odd) * up, (even - odd) * down

    return evaluate


@helper
def exp(x: Any) -> Any:
    """eˣ in the same range."""
    return exp_pair(x)[0]


@by_type
def log(x: Any) -> Any:
    """The natural logarithm of positive, normal numbers."""
    terms = 4 if x.dtype.bitwidth == 32 else 10
    series = tuple(2 / (2 * power + 1) for power in range(terms - 1, -1, -1))
    root_2 = math.sqrt(2)

    def evaluate(x: Any) -> Any:
        # x = 2ⁿ m with m within √2 of one, and log m = 2 artanh((m − 1) / (m + 1)).
        n, power, _ = nearest_powers(binary_exponent(x * root_2))
        ratio = (x - power) / (x + power)
        return n * LOG_2 + ratio * _polynomial(series, ratio * ratio)

    return evaluate
