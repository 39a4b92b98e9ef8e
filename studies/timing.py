"""CPU time."""

import time
from collections.abc import Callable
from functools import cache
from typing import Any

import pybjme


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    """A call's result and this process's CPU seconds, which other jobs disturb little."""
    before = time.process_time()
    result = function(*args, **options)
    return result, time.process_time() - before


@cache
def warm_up(estimator: Callable[..., pybjme.Fit], n_factors: int, n_categories: int) -> None:
    """Load or compile the kernels, so that the first replication does not pay for it."""
    small = pybjme.simulate(200, 6 * n_factors, n_factors, n_categories)
    estimator(small.responses, n_factors, threads=1, progress=False)
