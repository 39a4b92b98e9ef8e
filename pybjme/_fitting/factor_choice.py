"""Choosing the number of factors, by how clear each solution is or by BIC."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pybjme._control import Control
from pybjme._fitting.common_space import CommonSpace
from pybjme._refinement.pipeline import Refined
from pybjme._start.dimension import gap
from pybjme._start.levels import (
    fewest_main_items,
    in_tree_order,
    main_item_counts,
    overlooks_a_trait,
)
from pybjme._start.rotation import Solution, oblique_varimax

Candidates = tuple[int, ...] | None  # None stands for "auto"
Usable = Callable[[Solution, Control], bool]  # whether a solution's factors have enough items


class Choice(NamedTuple):
    """K, with the table that it was chosen from and the solutions that were looked at."""

    n_factors: int
    evidence: pd.DataFrame | None = None
    levels: tuple[Solution, ...] = ()


def by_score(
    space: CommonSpace, candidates: Candidates, control: Control, rates_all: bool = False
) -> Choice:
    """The major factors, with a finer solution marked. Unless it `rates_all`, the search is cut.

    Where traits correlate highly, all solutions but the first can be passed over, for two reasons.
    Oblimin can leave nearly all items on the first factor, and they are then turned by a criterion
    that spreads them. Or a scale of two items takes a factor of every solution, and is let pass.
    """
    choice = _by_score(space, candidates, control, rates_all, _is_whole)
    if _has_rival(choice) or space.spectrum.n_beyond_noise < 2:
        return choice
    turned = space.rotated_by(oblique_varimax)
    again = _by_score(turned, candidates, control, rates_all, _is_whole)
    if _has_rival(again):
        assert again.evidence is not None
        return again._replace(evidence=again.evidence.assign(rotation="oblique varimax"))
    again = _by_score(space, candidates, control, rates_all, _has_two_whole_factors)
    return again if _has_rival(again) else choice


def _has_rival(choice: Choice) -> bool:
    """Whether any solution with several factors has a score."""
    assert choice.evidence is not None
    return bool(choice.evidence.score[choice.evidence.n_factors > 1].notna().any())


def _by_score(
    space: CommonSpace, candidates: Candidates, control: Control, rates_all: bool, is_usable: Usable
) -> Choice:
    spectrum = space.spectrum
    allowed = candidates or range(1, len(spectrum.common))
    n_possible = max(spectrum.n_beyond_noise, 1)
    gaps = np.log(spectrum.gaps(control))[:n_possible]
    gaps[0] = 0  # correlated factors always make it wide
    last_wide = int(np.flatnonzero(gaps >= gaps.max() / 2)[-1]) + 1
    rows, chosen, best = list[dict[str, float]](), allowed[0], -np.inf
    for k in allowed:
        furthest = min(max(chosen, last_wide) + control.further_levels, n_possible + 1)
        if k > furthest and rows and not rates_all:
            break
        rows.append(_rating(space, k, control, is_usable))
        if rows[-1]["score"] > best:
            chosen, best = k, rows[-1]["score"]
    finer = _finer_solution(space, chosen, allowed, control)
    last = max(chosen, finer or 0, spectrum.horn) + 2
    last = min(max(last, int(rows[-1]["n_factors"])), allowed[-1])
    evidence = _evidence(space, candidates or range(1, last + 1), chosen, finer, control)
    levels = in_tree_order([space.level(k) for k in allowed[: len(rows)]])
    return Choice(chosen, evidence.merge(pd.DataFrame(rows), how="left"), levels)


def by_bic(
    space: CommonSpace, candidates: Candidates, control: Control, fit: Callable[[int], Refined]
) -> Choice:
    """The lowest BIC among the numbers that parallel analysis leaves open."""
    if candidates is None or len(candidates) > control.fit_all_up_to:
        candidates = _nearest(candidates, space.spectrum.plausible(control))
    fits = bic_table(candidates, fit)
    # A fit with empty factors counts as a fit of the number that it uses.
    best = fits.iloc[int(fits.bic.argmin())]
    chosen = int(fits.n_factors[fits.n_factors >= best.n_factors - best.n_empty].min())
    return Choice(chosen, _evidence(space, candidates, chosen, None, control).merge(fits))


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


def _rating(space: CommonSpace, k: int, control: Control, is_usable: Usable) -> dict[str, float]:
    """One level's figures. Only one that is usable and beyond noise has a score."""
    level = space.level(k)
    figures = {"n_factors": k, "fewest_items": fewest_main_items(level)}
    is_possible = k == 1 or (k <= space.spectrum.n_beyond_noise and is_usable(level, control))
    return figures | {
        "weakest": level.strengths.min(),
        "modularity": space.modularity(k),
        "score": _score(space, k, control, is_usable) if is_possible else np.nan,
    }


def _score(space: CommonSpace, k: int, control: Control, is_usable: Usable) -> float:
    """The mean log gap after the last eigenvalue and the weakest factor, plus the modularity."""
    spectrum, level = space.spectrum, space.level(k)
    of_eigenvalues, of_next = spectrum.gaps(control)[k - 1 : k + 1], 0.0
    of_eigenvalue = of_eigenvalues[0]
    if k + 1 < len(spectrum.common):
        following = space.level(k + 1)
        of_next, is_real = following.strengths.min(), k < spectrum.n_beyond_noise
        if is_real and not is_usable(following, control):
            # A doublet or a response style can stand between the last trait and the gap.
            of_eigenvalue = of_eigenvalues.max()
        elif is_real and overlooks_a_trait(level, following, control):
            return np.nan
    gaps = np.log(of_eigenvalue * gap(level.strengths.min(), of_next, control)) / 2
    gaps *= control.first_gap_share if k == 1 else 1
    return gaps + control.modularity_weight * np.nan_to_num(space.modularity(k))


def _is_whole(level: Solution, control: Control) -> bool:
    return fewest_main_items(level) >= control.fewest_main_items


def _has_two_whole_factors(level: Solution, control: Control) -> bool:
    """And at least two items on every other factor."""
    sizes = main_item_counts(level)
    return bool(sizes.min() >= 2 and np.count_nonzero(sizes >= control.fewest_main_items) >= 2)


def _finer_solution(
    space: CommonSpace, chosen: int, allowed: Sequence[int], control: Control
) -> int | None:
    """The most factors, near Horn's count, that are each the main one of several items."""
    horn, most = space.spectrum.horn, space.spectrum.n_beyond_noise
    if horn <= chosen:
        return None
    finer = [k for k in allowed if chosen < k <= max(most, horn)]
    below, above = [k for k in finer if k <= horn], [k for k in finer if k > horn]
    found = next((k for k in reversed(below) if _is_whole(space.level(k), control)), None)
    for k in above if found == horn else []:
        if not _is_whole(space.level(k), control):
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
