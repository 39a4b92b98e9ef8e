"""Sparse item factor analysis.

`fit` gives a sparse marginal fit. The Bayesian joint modal estimation (BJME) of Hijikata, Oka and
Okada is `fit(refine=False)` and, with the paper's own algorithm, `fit_published`.

Public are the names in `__all__` and the modules whose names have no leading underscore.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pybjme._errors import ConvergenceWarning, DataWarning, FitWarning, InputError

if TYPE_CHECKING:
    from pybjme._api.bank import Bank, Link, item_bank
    from pybjme._api.comparing import compare_fits
    from pybjme._api.exploring import Exploration, explore
    from pybjme._api.fit import Fit, load
    from pybjme._api.fitting import fit
    from pybjme._api.polychoric import polychoric
    from pybjme._api.published import fit_published
    from pybjme._responses import Responses, read_responses
    from pybjme._result.short_form import ShortForm
    from pybjme._result.stability import Stability
    from pybjme._simulation import Simulation, simulate

__version__ = "0.4.0"

__all__ = [
    "Bank",
    "ConvergenceWarning",
    "DataWarning",
    "Exploration",
    "Fit",
    "FitWarning",
    "InputError",
    "Link",
    "Responses",
    "ShortForm",
    "Simulation",
    "Stability",
    "compare_fits",
    "explore",
    "fit",
    "fit_published",
    "item_bank",
    "load",
    "polychoric",
    "read_responses",
    "simulate",
]

_MODULE_OF_NAME = {
    "Bank": "._api.bank",
    "Exploration": "._api.exploring",
    "Fit": "._api.fit",
    "Link": "._api.bank",
    "Responses": "._responses",
    "ShortForm": "._result.short_form",
    "Simulation": "._simulation",
    "Stability": "._result.stability",
    "compare_fits": "._api.comparing",
    "explore": "._api.exploring",
    "fit": "._api.fitting",
    "fit_published": "._api.published",
    "item_bank": "._api.bank",
    "load": "._api.fit",
    "polychoric": "._api.polychoric",
    "read_responses": "._responses",
    "simulate": "._simulation",
}
_PUBLIC_MODULES = ("datasets", "metrics", "plots", "r", "sklearn")


def __getattr__(name: str) -> Any:
    """Import a public name or module when it is first used.

    The command line is then in charge before anything heavy loads.
    """
    if name in _PUBLIC_MODULES:
        return importlib.import_module(f".{name}", __name__)
    if name in _MODULE_OF_NAME:
        return getattr(importlib.import_module(_MODULE_OF_NAME[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    """List the package's names, with the public ones that have not yet been imported."""
    return sorted({*globals(), *__all__})
