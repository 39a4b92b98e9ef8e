"""Choosing the number of factors, by the eigenvalues' gaps or by BIC."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from pybjme._control import Control
from pybjme._fitting.common_space import CommonSpace
from pybjme._refinement.pipeline import Refined

Candidates = tuple[int, ...] | None  # None stands for "auto"


def by_gaps(space: CommonSpace, candidates: Candidates, control: Control) -> pd.DataFrame:
    """The evidence for each K, with the number of major factors chosen and a finer one marked."""
    allowed = candidates or range(1, len(space.spectrum.common))
    chosen = _major_factors(space, allowed, control)
    finer = _finer_solution(space, chosen, allowed)
    last = min(max(chosen, finer or 0, space.spectrum.horn) + 2, allowed[-1])
    return _evidence(space, candidates or range(1, last + 1), chosen, finer, control)


def by_bic(
    space: CommonSpace, candidates: Candidates, control: Control, fit: Callable[[int], Refined]
) -> pd.DataFrame:
    """The evidence for each K that parallel analysis leaves open, with the lowest BIC chosen."""
    if candidates is None or len(candidates) > control.fit_all_up_to:
        candidates = _nearest(candidates, space.spectrum.plausible(control))
    fits = bic_table(candidates, fit)
    # A fit with empty factors counts as a fit of the number that it uses.
    best = fits.iloc[int(fits.bic.argmin())]
    chosen = int(fits.n_factors[fits.n_factors >= best.n_factors - best.n_empty].min())
    return _evidence(space, candidates, chosen, None, control).merge(fits)


def chosen_number(evidence: pd.DataFrame) -> int:
    """K."""
    return int(evidence.n_factors[evidence.chosen].iloc[0])


def worth_fitting(evidence: pd.DataFrame, control: Control) -> list[int]:
    """The numbers of factors whose BIC is set beside the eigenvalues."""
    if len(evidence) <= control.fit_all_up_to:
        return evidence.n_factors.tolist()
    near = evidence.chosen | evidence.chosen.shift(1, fill_value=False) | evidence.finer
    return evidence.n_factors[near | evidence.chosen.shift(-1, fill_value=False)].tolist()


def bic_table(numbers: Sequence[int], fit_of: Callable[[int], Refined]) -> pd.DataFrame:
    """One row for the coarse fit of each number of factors."""
    fits = list(map(fit_of, numbers))
    return pd.DataFrame(
        {
            "n_factors": numbers,
            "n_empty": np.subtract(numbers, [fit.parameters.traits.in_use.sum() for fit in fits]),
            "n_parameters": [fit.n_parameters for fit in fits],
            "bound": [fit.bound for fit in fits],
            "bic": [fit.criterion for fit in fits],
        }
    )


def _major_factors(space: CommonSpace, allowed: Sequence[int], control: Control) -> int:
    """The K before the widest gap, among those whose factors are no doublets and no noise."""
    spectrum = space.spectrum
    widths = dict(enumerate(np.log(spectrum.gaps(control)), 1))
    widths[1] *= control.first_gap_share
    possible = [k for k in allowed if k <= max(spectrum.n_beyond_noise, 1)]
    if not possible:
        return allowed[0]
    # The factors before the widest gap may include doublets or a response style.
    last = max(possible, key=lambda k: widths[k])
    widest = next((k for k in reversed(possible) if k <= last and space.has_whole_factors(k)), last)
    # A later gap wins if it is nearly as wide, or if it ends a new trait and only noise follows.
    for k in reversed([k for k in possible if k > last]):
        is_near = widths[k] > control.near_gap_share * widths[last]
        is_new = k == spectrum.n_beyond_noise and space.explains_further_items(k, widest)
        if (is_new or is_near) and space.has_whole_factors(k):
            return k
    return widest


def _finer_solution(space: CommonSpace, chosen: int, allowed: Sequence[int]) -> int | None:
    """The most factors, near Horn's count, that are each the main one of several items."""
    horn, most = space.spectrum.horn, space.spectrum.n_beyond_noise
    if horn <= chosen:
        return None
    finer = [k for k in allowed if chosen < k <= max(most, horn)]
    below, above = [k for k in finer if k <= horn], [k for k in finer if k > horn]
    found = next((k for k in reversed(below) if space.has_whole_factors(k)), None)
    for k in above if found == horn else []:
        if not space.has_whole_factors(k):
            break
        found = k
    return found


def _nearest(candidates: Candidates, plausible: range) -> tuple[int, ...]:
    """The candidates that are plausible, or else the three nearest to being so."""
    if candidates is None:
        return tuple(plausible)
    distances = [max(plausible[0] - k, k - plausible[-1], 0) for k in candidates]
    limit = sorted(distances)[2]
    return tuple(k for k, distance in zip(candidates, distances, strict=True) if distance <= limit)


def _evidence(
    space: CommonSpace, numbers: Sequence[int], chosen: int, finer: int | None, control: Control
) -> pd.DataFrame:
    spectrum = space.spectrum
    columns = {
        "eigenvalue": spectrum.components,
        "parallel": spectrum.shuffled,
        "common_eigenvalue": spectrum.common,
        "gap": spectrum.gaps(control),
    }
    # The core of an incomplete design can have fewer eigenvalues than were asked for.
    table = pd.DataFrame({name: pd.Series(values) for name, values in columns.items()})
    table = table.reindex([k - 1 for k in numbers]).reset_index(drop=True)
    table.insert(0, "n_factors", list(numbers))
    return table.assign(chosen=table.n_factors == chosen, finer=table.n_factors == finer)
