"""R's data sets and estimators from Python, and fits for R. R starts on the first call."""

from ._data import load_data
from ._session import RError

__all__ = ["RError", "load_data"]
