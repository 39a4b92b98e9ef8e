"""exp and log on lanes, to the full accuracy of their precision."""

import math
from typing import Any

from pybjme._kernels.compiling import by_type, helper
from pybjme._kernels.lanes import binary_exponent, broadcast, nearest, power_of_two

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
def exp(x: Any) -> Any:
    """eˣ for |x| below 87 (float32) or 708 (float64)."""
    degree = 6 if x.dtype.bitwidth == 32 else 12
    series = tuple(1 / math.factorial(power) for power in range(degree, -1, -1))

    def evaluate(x: Any) -> Any:
        n = nearest(x * (1 / LOG_2))
        return _polynomial(series, x - n * _LOG_2_HEAD - n * _LOG_2_TAIL) * power_of_two(n)

    return evaluate


@by_type
def log(x: Any) -> Any:
    """The natural logarithm of positive, normal numbers."""
    terms = 4 if x.dtype.bitwidth == 32 else 10
    series = tuple(2 / (2 * power + 1) for power in range(terms - 1, -1, -1))
    root_2 = math.sqrt(2)

    def evaluate(x: Any) -> Any:
        # x = 2ⁿ m with m within √2 of one, and log m = 2 artanh((m − 1) / (m + 1)).
        n = binary_exponent(x * root_2)
        power = power_of_two(n)
        ratio = (x - power) / (x + power)
        return n * LOG_2 + ratio * _polynomial(series, ratio * ratio)

    return evaluate
