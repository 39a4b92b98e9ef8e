"""`Bank`, a set of calibrated items, and `item_bank`, which makes one."""

from typing import Any

import pandas as pd

from pybjme._bank.calibration import Calibration
from pybjme._bank.population import with_population
from pybjme._bank.reading import read_calibration
from pybjme._bank.writing import item_table
from pybjme._errors import InputError
from pybjme._options import number
from pybjme._result.calibration import calibration_with_errors
from pybjme._result.fit import FitTables, results_of
from pybjme._wording import Option


class Bank:
    """Items with known parameters, which define a scale. It holds no respondents.

    Get one from `item_bank` or `load`; the constructor is internal.
    """

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration

    @property
    def item_parameters(self) -> pd.DataFrame:
        """Each item's slopes and difficulties."""
        return item_table(self._calibration)


def item_bank(
    source: Any,
    categories: Any = None,
    scaling: float = 1.0,
    *,
    item_type: Any = None,
    factor_means: Any = None,
    factor_cov: Any = None,
) -> Bank:
    """Make an item bank from a fit, or from a table of item parameters.

    Parameters
    ----------
    source : Fit, DataFrame or path
        A fit gives the items and the population of its reference group, and takes no other
        argument. A table has a row for each item, named in its index or in a column `item`. Its
        slopes are `a`, or `a1`, `a2`, … for several factors. It has either difficulties `b1`, `b2`,
        … or intercepts `d1`, `d2`, …, which are blank past an item's last.
    categories : list, list of lists or dict, optional
        The answers, lowest first: one list for all items, lists of different lengths of which each
        item takes the one that fits, or a dict by item. Without any, an item must be binary, and
        has the answers 0 and 1.
    scaling : float
        The constant D in D a (θ − b), which is 1.7 in some tables. It multiplies intercepts too.
    item_type : {"graded", "gpcm"} or dict, optional
        For all items or by item. By default what the table says, and else "graded".
    factor_means : array of shape (K,), optional
        The means of the K factors in the bank's population, by default zero.
    factor_cov : array of shape (K, K), optional
        Their covariance. By default they are uncorrelated, with unit variance.

    Returns
    -------
    Bank

    Raises
    ------
    InputError
        If a column is unknown, thresholds are out of order, an item has guessing, or `categories`
        does not fit an item.
    """
    scaling = number("scaling", scaling, "a positive number, such as 1.7", 1e-12)
    if not isinstance(source, FitTables | Bank):
        calibration = read_calibration(source, categories, scaling, item_type)
        return Bank(with_population(calibration, factor_means, factor_cov))
    of_tables = {
        "categories": categories,
        "scaling": None if scaling == 1 else scaling,
        "item_type": item_type,
        "factor_means": factor_means,
        "factor_cov": factor_cov,
    }
    for name, value in of_tables.items():
        if value is not None:
            raise InputError(
                f"{Option(name)} describes a table of items, and a fit or a bank has its own. "
                "Leave it out."
            )
    return source if isinstance(source, Bank) else Bank(calibration_with_errors(results_of(source)))


def calibration_of(bank: Bank) -> Calibration:
    """A bank's items and population as plain arrays, for the other modules."""
    if not isinstance(bank, Bank):
        raise InputError(
            f"Give a Bank, from pybjme.item_bank or pybjme.load, not a {type(bank).__name__}."
        )
    return bank._calibration  # noqa: SLF001
