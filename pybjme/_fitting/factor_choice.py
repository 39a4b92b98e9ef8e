"""Choosing the number of factors by BIC."""

from collections.abc import Callable

import pandas as pd

from pybjme._fitting.common_space import CommonSpace
from pybjme._fitting.options import Model, Settings
from pybjme._refinement.selection import Refined


def choose_factors(
    model: Model, space: CommonSpace, settings: Settings, coarse_fit: Callable[[int], Refined]
) -> tuple[int, pd.DataFrame | None]:
    """K, and the table that it was chosen from unless it was given."""
    candidates = model.candidates
    if candidates is not None and len(candidates) == 1:
        return candidates[0], None
    if candidates is None or len(candidates) > settings.control.fit_all_up_to:
        candidates = _nearest(candidates, space.plausible_factors(settings.seed))
    table = _compare([coarse_fit(k) for k in candidates])
    return int(table.n_factors[table.chosen].iloc[0]), table


def _nearest(candidates: tuple[int, ...] | None, plausible: range) -> tuple[int, ...]:
    """The candidates that are plausible, or else the three nearest to being so."""
    if candidates is None:
        return tuple(plausible)
    distances = [max(plausible[0] - k, k - plausible[-1], 0) for k in candidates]
    limit = sorted(distances)[2]
    return tuple(k for k, distance in zip(candidates, distances, strict=True) if distance <= limit)


def _compare(fits: list[Refined]) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "n_factors": [fit.parameters.n_factors for fit in fits],
            "n_empty": [int((~fit.parameters.loadings.any(axis=0)).sum()) for fit in fits],
            "n_parameters": [fit.n_parameters for fit in fits],
            "bound": [fit.bound for fit in fits],
            "bic": [fit.criterion for fit in fits],
        }
    )
    # A fit with empty factors counts as a fit of the number that it uses.
    best = table.iloc[int(table.bic.argmin())]
    enough = table.n_factors[table.n_factors >= best.n_factors - best.n_empty].min()
    return table.assign(chosen=table.n_factors == enough)
