"""Each plot's table of values, found by the plot's name.

Beside a plot `name` stands a function `name_values`, which takes the same arguments but `ax`. It
returns one tidy DataFrame of what is drawn, in the order of drawing. What holds for the whole plot,
such as its title, is in the table's `attrs`. Python and R both draw from that table alone.
"""

import sys
from collections.abc import Callable

import pandas as pd

from pybjme import plots


def values_function(name: str) -> Callable[..., pd.DataFrame]:
    """The function that gives the values of the plot with this name in `pybjme.plots`."""
    return getattr(sys.modules[getattr(plots, name).__module__], f"{name}_values")
