"""Sparse exploratory item factor analysis by Bayesian joint modal estimation.

Public are the names in `__all__` and the modules whose names have no leading underscore.
"""

import importlib
from types import ModuleType

from ._errors import ConvergenceWarning, DataWarning, FitWarning, InputError
from ._fitting.fast import fit
from ._fitting.polychoric import polychoric
from ._fitting.published import fit_published
from ._responses import Responses, read_responses
from ._result.fit import Fit
from ._saving import load
from ._simulation import Simulation, simulate

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "FitWarning",
    "InputError",
    "Responses",
    "Simulation",
    "fit",
    "fit_published",
    "load",
    "polychoric",
    "read_responses",
    "simulate",
]


def __getattr__(name: str) -> ModuleType:
    """Import a public module on first use, so that `import pybjme` stays light."""
    if name in {"datasets", "metrics", "plots", "r", "sklearn"}:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
