"""The values of the plots, which R draws in its own graphics."""

from collections.abc import Callable
from typing import Any

PLOT_ACTIONS: dict[str, Callable[..., Any]] = {}
