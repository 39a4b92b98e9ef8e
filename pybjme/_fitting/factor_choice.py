"""Choosing the number of factors K, by how clear each solution is, by BIC or by held-out error.

A "level" is the rotated solution for one K. An item's "main" factor is the one on which it loads
most. A factor's "strength" is the variance that it explains beyond the others. A "gap" is the ratio
of one variance to the next, after a small offset is added to both. A level's "score" rates how
clear it is, from its gaps and from Newman's modularity of its sets of items. Horn's count is the K
of parallel analysis. A `CommonSpace` holds the sample's correlations, eigenvalues and levels.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pybjme._control import Control
from pybjme._fitting.common_space import CommonSpace
from pybjme._joint.tuning import ValidationCurve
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
    """Choose the number of major factors as the level with the best score, and mark a finer one.

    Unless it `rates_all` candidates, the search ends a few levels past the best.

    Where traits correlate highly, all solutions but the first can be passed over, for two reasons,
    and each gets a retry. Oblimin can leave nearly all items on the first factor, and the factors
    are then turned by oblique varimax, which spreads them. Or a scale of two items takes a factor
    of every solution, and is then let pass.
    """
    choice = _search_levels(space, candidates, control, rates_all, _has_enough_items)
    if _has_scored_multifactor(choice) or space.spectrum.n_beyond_noise < 2:
        return choice
    varimax_space = space.rotated_by(oblique_varimax)
    retry = _search_levels(varimax_space, candidates, control, rates_all, _has_enough_items)
    if _has_scored_multifactor(retry):
        assert retry.evidence is not None
        return retry._replace(evidence=retry.evidence.assign(rotation="oblique varimax"))
    retry = _search_levels(space, candidates, control, rates_all, _has_two_full_factors)
    return retry if _has_scored_multifactor(retry) else choice


def _has_scored_multifactor(choice: Choice) -> bool:
    """Whether any solution with several factors has a score."""
    assert choice.evidence is not None
    return bool(choice.evidence.score[choice.evidence.n_factors > 1].notna().any())


def _search_levels(
    space: CommonSpace, candidates: Candidates, control: Control, rates_all: bool, is_usable: Usable
) -> Choice:
    """Rate the levels from the fewest factors up, and choose the one with the highest score.

    `is_usable` says whether a level's factors have enough items to get a score. Unless it
    `rates_all`, the search ends `control.further_levels` past both the best level and the last wide
    gap of the eigenvalues, or one past the factors that exceed noise. The result holds the table of
    evidence and the rated levels.
    """
    spectrum = space.spectrum
    allowed = candidates or range(1, len(spectrum.common))
    n_possible = max(spectrum.n_beyond_noise, 1)
    log_gaps = np.log(spectrum.gaps(control))[:n_possible]
    log_gaps[0] = 0  # correlated factors always make it wide
    last_wide = int(np.flatnonzero(log_gaps >= log_gaps.max() / 2)[-1]) + 1
    rows: list[dict[str, float]] = []
    chosen, best_score = allowed[0], -np.inf
    for k in allowed:
        furthest = min(max(chosen, last_wide) + control.further_levels, n_possible + 1)
        if k > furthest and rows and not rates_all:
            break
        rows.append(_rating(space, k, control, is_usable))
        if rows[-1]["score"] > best_score:
            chosen, best_score = k, rows[-1]["score"]
    finer = _finer_solution(space, chosen, allowed, control)
    last = max(chosen, finer or 0, spectrum.horn) + 2
    last = min(max(last, int(rows[-1]["n_factors"])), allowed[-1])
    evidence = _eigenvalue_table(space, candidates or range(1, last + 1), chosen, finer, control)
    levels = in_tree_order([space.level(k) for k in allowed[: len(rows)]])
    return Choice(chosen, evidence.merge(pd.DataFrame(rows), how="left"), levels)


def by_bic(
    space: CommonSpace, candidates: Candidates, control: Control, fit: Callable[[int], Refined]
) -> Choice:
    """Choose the number of factors whose coarse `fit` has the lowest BIC.

    If the candidates are many or not given, parallel analysis narrows them first.
    """
    if candidates is None or len(candidates) > control.fit_all_up_to:
        candidates = _nearest_candidates(candidates, space.spectrum.plausible(control))
    fits = bic_table(candidates, fit)
    # A fit with empty factors counts as a fit of the number that it uses.
    best = fits.iloc[int(fits.bic.argmin())]
    chosen = int(fits.n_factors[fits.n_factors >= best.n_factors - best.n_empty].min())
    return Choice(chosen, _eigenvalue_table(space, candidates, chosen, None, control).merge(fits))


def by_validation(
    space: CommonSpace, curves: Mapping[int, ValidationCurve], control: Control
) -> Choice:
    """Choose the number of factors whose curve reaches the least held-out error.

    The `curves`, by K, come from the same folds. The table has each K's best λ, its error there,
    and the standard error of that error's excess over the chosen one's, from the folds.
    """
    numbers = list(curves)
    errors = np.array([curve.errors_at_best for curve in curves.values()])  # (numbers, folds)
    totals = errors.sum(axis=1)
    # As with BIC, a fit with empty factors counts as a fit of the number that it uses.
    least = curves[numbers[totals.argmin()]]
    n_used = least.path[least.penalties == least.best][0].any(axis=0).sum()
    best = int(np.searchsorted(numbers, n_used))
    excess_se = (errors - errors[best]).std(axis=1, ddof=1) * np.sqrt(errors.shape[1])
    evidence = _eigenvalue_table(space, numbers, numbers[best], None, control)
    penalties = [curve.best for curve in curves.values()]
    return Choice(
        numbers[best], evidence.assign(penalty=penalties, cv_error=totals, cv_se=excess_se)
    )


def worth_fitting(evidence: pd.DataFrame, control: Control) -> list[int]:
    """The numbers of factors in the table `evidence` whose BIC is to be shown.

    These are all in a short table, and else the chosen one, its two neighbours and any finer one.
    """
    if len(evidence) <= control.fit_all_up_to:
        return evidence.n_factors.tolist()
    is_worth = evidence.chosen | evidence.chosen.shift(1, fill_value=False) | evidence.finer
    return evidence.n_factors[is_worth | evidence.chosen.shift(-1, fill_value=False)].tolist()


def bic_table(numbers: Sequence[int], fit_of: Callable[[int], Refined]) -> pd.DataFrame:
    """Fit each of these `numbers` of factors by `fit_of`, and tabulate the results.

    A row has the numbers of factors, empty factors and parameters, the variational bound and BIC.
    """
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
    """The row of evidence for k factors.

    It has the fewest main items of any factor, the weakest factor's strength, the modularity and
    the score. The score is NaN unless k is one, or the level is usable and all its factors exceed
    noise.
    """
    level = space.level(k)
    figures = {"n_factors": k, "fewest_items": fewest_main_items(level)}
    is_possible = k == 1 or (k <= space.spectrum.n_beyond_noise and is_usable(level, control))
    return figures | {
        "weakest": level.strengths.min(),
        "modularity": space.modularity(k),
        "score": _score(space, k, control, is_usable) if is_possible else np.nan,
    }


def _score(space: CommonSpace, k: int, control: Control, is_usable: Usable) -> float:
    """The score of the level with k factors: the mean of two log gaps, plus weighted modularity.

    One gap is from the kth common eigenvalue to the next. The other is from this level's weakest
    factor to the weakest of the level with k + 1. For one factor the gaps count only in part. The
    score is NaN if the next level shows a trait that this one overlooks.
    """
    spectrum = space.spectrum
    level = space.level(k)
    this_and_next_gap = spectrum.gaps(control)[k - 1 : k + 1]
    eigenvalue_gap = this_and_next_gap[0]
    next_weakest = 0.0
    if k + 1 < len(spectrum.common):
        following = space.level(k + 1)
        next_weakest = following.strengths.min()
        next_exceeds_noise = k < spectrum.n_beyond_noise
        if next_exceeds_noise and not is_usable(following, control):
            # A doublet or a response style can stand between the last trait and the gap.
            eigenvalue_gap = this_and_next_gap.max()
        elif next_exceeds_noise and overlooks_a_trait(level, following, control):
            return np.nan
    mean_log_gap = np.log(eigenvalue_gap * gap(level.strengths.min(), next_weakest, control)) / 2
    if k == 1:
        mean_log_gap *= control.first_gap_share
    return mean_log_gap + control.modularity_weight * np.nan_to_num(space.modularity(k))


def _has_enough_items(level: Solution, control: Control) -> bool:
    """Whether every factor is the main one of at least `control.fewest_main_items` items."""
    return fewest_main_items(level) >= control.fewest_main_items


def _has_two_full_factors(level: Solution, control: Control) -> bool:
    """Whether two factors have `control.fewest_main_items` main items, and all at least two."""
    sizes = main_item_counts(level)
    return bool(sizes.min() >= 2 and np.count_nonzero(sizes >= control.fewest_main_items) >= 2)


def _finer_solution(
    space: CommonSpace, chosen: int, allowed: Sequence[int], control: Control
) -> int | None:
    """A number of factors above the `chosen` one at which every factor has enough main items.

    It is the largest such number up to Horn's count. If that is Horn's count itself, it rises
    further while the factors exceed noise and keep enough items. None if there is no such number.
    """
    horn, most = space.spectrum.horn, space.spectrum.n_beyond_noise
    if horn <= chosen:
        return None
    finer = [k for k in allowed if chosen < k <= max(most, horn)]
    below = [k for k in finer if k <= horn]
    above = [k for k in finer if k > horn]
    n_finer = next((k for k in reversed(below) if _has_enough_items(space.level(k), control)), None)
    if n_finer != horn:
        return n_finer
    for k in above:
        if not _has_enough_items(space.level(k), control):
            break
        n_finer = k
    return n_finer


def _nearest_candidates(candidates: Candidates, plausible: range) -> tuple[int, ...]:
    """The candidates in the `plausible` range, filled up to three with the nearest outside it.

    Ties are all kept. Without candidates it is the whole range.
    """
    if candidates is None:
        return tuple(plausible)
    distances = [max(plausible[0] - k, k - plausible[-1], 0) for k in candidates]
    limit = sorted(distances)[2]
    return tuple(k for k, distance in zip(candidates, distances, strict=True) if distance <= limit)


def _eigenvalue_table(
    space: CommonSpace, numbers: Sequence[int], chosen: int, finer: int | None, control: Control
) -> pd.DataFrame:
    """A table with a row for each of these `numbers` of factors.

    A row has that factor's eigenvalue, the one of shuffled answers, the common eigenvalue and its
    gap to the next, and marks for the `chosen` and the `finer` number.
    """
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
