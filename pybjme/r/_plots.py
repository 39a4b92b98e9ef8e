"""The values of the plots, which R draws in its own graphics."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import pandas as pd

from pybjme._api.fit import Fit
from pybjme._errors import InputError
from pybjme._wording import listing
from pybjme.r._values import Tagged, data_frame, strings


def _plot_values(_: None, fit: Fit, name: str, arguments: Any, unnamed: Any = None) -> Tagged:
    """The table of the plot `name` as an R data frame, with its `attrs` as attributes.

    That of a fit over waves also has the attribute `has_waves`.
    `arguments` are the plot's own by name, and `unnamed` is a value for the first of them.
    """
    from pybjme import plots  # Matplotlib is slow to load
    from pybjme.plots._register import values_function

    if name not in plots.__all__:
        raise InputError(f"This pybjme has no plot {name!r}. Run install_pybjme() again.")
    compute = values_function(name)
    table = compute(fit, **_checked(name, compute, fit, dict(arguments or {}), unnamed))
    texts = {c: strings(column) for c, column in table.items() if column.dtype.kind not in "biuf"}
    frame = data_frame(pd.DataFrame({c: texts.get(c, table[c].to_numpy()) for c in table}))
    attributes = {str(key): value for key, value in table.attrs.items()}
    return Tagged(frame, attributes | ({"has_waves": True} if fit.waves else {}))


def _checked(
    name: str, compute: Callable[..., Any], fit: Fit, arguments: dict[str, Any], unnamed: Any
) -> dict[str, Any]:
    """R's `arguments` for the function `compute`, or an InputError if it lacks or needs one."""
    _, *parameters = signature(compute).parameters.values()
    known = [parameter.name for parameter in parameters]
    takes = f"It takes {listing(known)} and" if known else "It takes only"
    if unnamed is not None:
        free = [key for key in known if key not in arguments]
        arguments[free[0] if free else "without a name"] = unnamed
    if unknown := [key for key in arguments if key not in known]:
        raise InputError(
            f'The plot "{name}" has no argument {", ".join(unknown)}. {takes} titles such as main.'
        )
    for parameter in parameters:
        if parameter.default is parameter.empty and arguments.get(parameter.name) is None:
            raise InputError(f'The plot "{name}" needs {parameter.name}. Give it by name.')
    # Names are always text in R, but may be numbers in a fit that was made in Python.
    for key, names in (("item", fit.loadings.index), ("factor", fit.loadings.columns)):
        if (value := arguments.get(key)) is not None:
            if not isinstance(value, str):
                raise InputError(f"{key} must be the name of one {key}: {listing(names, 6)}.")
            arguments[key] = {str(own): own for own in names}.get(value, value)
    return arguments


PLOT_ACTIONS: dict[str, Callable[..., Any]] = {"plot_values": _plot_values}
