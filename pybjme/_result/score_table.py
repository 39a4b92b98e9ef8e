"""The table from sum scores to a factor's scores, for a fit or a bank.

For J items and K factors, the `keys` (J, K) are 1 where an item counts toward a factor's sum, −1
where it counts reversed, and otherwise 0.
"""

from typing import Any

import numpy as np
import pandas as pd

from pybjme._bank.calibration import Calibration
from pybjme._bank.sum_table import sum_posteriors
from pybjme._errors import DataWarning, InputError, warn
from pybjme._kernels.layout import Floats
from pybjme._options import refusal
from pybjme._responses.selection import Columns, selected_items
from pybjme._result.reporting_scale import checked_scale, finite_numbers
from pybjme._result.short_form import FAR_OUTSIDE
from pybjme._wording import arg, listing, show


def score_table(
    calibration: Calibration,
    keys: Floats,
    items: Any,
    scale: Any,
    factor: Any,
    reverse: Any,
    nodes: Any,
) -> pd.DataFrame:
    """The score and its error for each sum. The last five arguments are the user's."""
    origin, unit = checked_scale(scale)
    codebook = calibration.codebook
    chosen = None if items is None else Columns(codebook.items).select(items)
    k = _scored_factor(calibration, keys, chosen, factor)
    if chosen is None:
        chosen = np.flatnonzero(keys[:, k]).tolist()
        if not chosen:
            name = show(calibration.factors[k])
            raise InputError(f"No item counts toward {name}. Choose some with {arg.items}.")
    if reverse is None:
        is_reversed = _falls_with_factor(calibration, keys, k)[chosen]
        if is_reversed.any():
            names = [
                codebook.items[j] for j, turned in zip(chosen, is_reversed, strict=True) if turned
            ]
            warn(
                f"The sums have {listing(names)} turned round, as higher answers to them mean less "
                f"of the factor. To confirm that or to choose others, give {arg.reverse}.",
                DataWarning,
            )
    else:
        is_reversed = selected_items(codebook.items, reverse, "reverse")[chosen]
    part = calibration.of_items(chosen)
    values, ends = part.codebook.as_numbers()
    values = np.where(is_reversed[:, None], ends.sum(axis=0)[:, None] - values, values)
    nodes = _checked_nodes(nodes, calibration, k)
    sums, means, deviations = sum_posteriors(part.parameters, k, values, nodes)
    index = pd.Index(sums.astype(np.int64) if (sums == sums.round()).all() else sums, name="sum")
    return pd.DataFrame({"score": origin + unit * means, "se": unit * deviations}, index)


def _checked_nodes(nodes: Any, calibration: Calibration, k: int) -> Floats | None:
    """The user's `nodes`, which are None or evenly spaced values of factor k in its population."""
    if nodes is None:
        return None
    values = finite_numbers(nodes)
    steps = np.diff(values)
    if len(values) < 3 or steps[0] <= 0 or not np.allclose(steps, steps[0], rtol=1e-3):
        raise refusal("nodes", "three or more values of θ that rise in equal steps", nodes)
    parameters = calibration.parameters
    mean, deviation = parameters.prior.means[0, k], parameters.covariance[k, k] ** 0.5
    if abs(values.mean() - mean) > FAR_OUTSIDE * deviation:
        raise InputError(
            f"{arg.nodes:name} runs from {values[0]:g} to {values[-1]:g}, and the population has "
            f"the mean {mean:z.2f} and the standard deviation {deviation:.2f}. Give the nodes in "
            f"those units of θ, whatever {arg.scale:name} is."
        )
    return values


def _scored_factor(
    calibration: Calibration, keys: Floats, chosen: list[int] | None, factor: Any
) -> int:
    """The position of the user's `factor` or, without one, of the only one that is meant."""
    factors = calibration.factors
    if factor is not None:
        if (k := Columns(factors).get(factor)) is None:
            raise InputError(f"{arg.factor(factor)} is none of the factors, {listing(factors)}.")
        return k
    if len(factors) == 1:
        return 0
    candidates = np.flatnonzero(keys[slice(None) if chosen is None else chosen].any(axis=0))
    if len(candidates) != 1:
        raise InputError(
            f"A table scores one factor. Choose among {listing(factors)} with {arg.factor}."
        )
    return int(candidates[0])


def _falls_with_factor(calibration: Calibration, keys: Floats, k: int) -> np.ndarray:
    """Mark the items (J,) that count reversed toward factor k.

    An item outside that factor's scale does if its η and the factor correlate negatively. The right
    answer to a multiple-choice item counts 1 whatever they do.
    """
    parameters, codebook = calibration.parameters, calibration.codebook
    falls = (parameters.loadings @ parameters.covariance[k] < 0) & ~codebook.has_key
    return np.where(keys[:, k] != 0, keys[:, k] < 0, falls)
