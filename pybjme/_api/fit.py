"""The fitted model."""

from pybjme._result.fit import Fit
from pybjme._saving import from_bytes, load

__all__ = ["Fit", "from_bytes", "load"]
