"""The data sets of R packages."""

from typing import Any

from pybjme._files.r_data import read_r_data
from pybjme.r._session import exchange, with_warnings


def load_data(name: str, package: str | None = None) -> Any:
    """Load a data set of an installed R package, as R's `data(name, package = package)` does.

    Parameters
    ----------
    name : str
        The data set, such as "bfi", or an object that comes with one, such as "bfi.keys".
    package : str, optional
        By default the one installed package that has the name; of several, the message lists them
        unless their data are the same.

    Returns
    -------
    DataFrame, or a dict or list for what is not a table
        Row names are the index. NA and SPSS user-missing codes are missing values, factors are
        categoricals with R's level order, and dates are ISO text.

    Raises
    ------
    RError
        If R, the package or the data set is not there.
    """
    reply = with_warnings(exchange("load_data", name=name, package=package))
    if reply["is_table"]:
        return read_r_data(reply["data"], name, "value", None).frame
    return reply["value"]
