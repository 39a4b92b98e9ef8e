"""R's data sets and estimators from Python, and fits for R. R starts on the first call."""

from pybjme.r._compare import Comparison, Estimate, compare
from pybjme.r._data import load_data
from pybjme.r._object import to_r, write_rds
from pybjme.r._session import RError

__all__ = ["Comparison", "Estimate", "RError", "compare", "load_data", "to_r", "write_rds"]
