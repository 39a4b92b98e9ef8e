"""R's data sets and estimators from Python, and fits for R. R starts on the first call."""

from ._compare import Comparison, Estimate, compare
from ._data import load_data
from ._object import to_r, write_rds
from ._session import RError

__all__ = ["Comparison", "Estimate", "RError", "compare", "load_data", "to_r", "write_rds"]
