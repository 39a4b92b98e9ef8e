"""The data generator of the paper's simulation studies.

There are N respondents, J items, K factors, C categories, G groups and F facets. An answer is drawn
from the item's family, given its linear predictor η. That is the sum of the slopes times the
respondent's scores on the factors, on acquiescence and on a facet, plus any shift by DIF.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import logit

from pybjme._errors import InputError
from pybjme._families import FAMILIES
from pybjme._families.guessing import USUAL_ASYMPTOTE
from pybjme._limits import MAX_CATEGORIES
from pybjme._naming import GENERAL, facet_names, factor_names, intercept_names, item_names
from pybjme._options import one_of, whole_number
from pybjme._start.values import with_equal_doublet_slopes
from pybjme._wording import arg

_ROWS_AT_ONCE = 8192


@dataclass(frozen=True)
class Simulation:
    """Simulated answers with the truth behind them.

    Attributes
    ----------
    responses : DataFrame, shape (N, J)
        Categories 0 to C − 1.
    loadings : DataFrame, shape (J, K)
    intercepts : DataFrame, shape (J, C − 1)
    factor_correlations : DataFrame, shape (K, K)
    scores : DataFrame, shape (N, K)
    acquiescence : Series, shape (N,), or None
        Each respondent's standard score on that style.
    careless : Series, shape (N,), or None
        True for the careless respondents.
    groups : Series, shape (N,), or None
    group_means : DataFrame, shape (G, K), or None
    dif : DataFrame, shape (G, J), or None
        The shift of each item's η in each group.
    facets : DataFrame or None
        One row for each item in a facet: `facet`, `item` and its slope `loading`.
    facet_scores : DataFrame, shape (N, F), or None
    guessing : Series, shape (J,), or None
        The lower asymptotes.
    """

    responses: pd.DataFrame
    loadings: pd.DataFrame
    intercepts: pd.DataFrame
    factor_correlations: pd.DataFrame
    scores: pd.DataFrame
    acquiescence: pd.Series | None = None
    careless: pd.Series | None = None
    groups: pd.Series | None = None
    group_means: pd.DataFrame | None = None
    dif: pd.DataFrame | None = None
    facets: pd.DataFrame | None = None
    facet_scores: pd.DataFrame | None = None
    guessing: pd.Series | None = None


def simulate(
    n_respondents: int,
    n_items: int,
    n_factors: int,
    n_categories: int | None = None,
    correlation: float = 0.1,
    seed: int = 0,
    *,
    item_type: str = "graded",
    acquiescence: float = 0.0,
    careless: float = 0.0,
    general_factor: bool = False,
    n_groups: int = 1,
    dif: float = 0.0,
    facets: int | Sequence[int] = (),
    guessing: float | Sequence[float] | None = None,
) -> Simulation:
    """Draw a data set from the design of the paper's simulation studies.

    The first 60 % of the items load on one factor, the next 20 % on two and the rest on three (or
    on all, if there are fewer), with the factors taking turns. Loadings are uniform on (0.5, 2).
    A binary item's intercept is uniform on (−1.5, 1.5). With four categories the intercepts are
    uniform on (0.75, 1.5), (−0.375, 0.375) and (−1.5, −0.75); other counts divide (−1.5, 1.5)
    in the same proportions.

    Parameters
    ----------
    n_respondents, n_items, n_factors : int
        N, J and K.
    n_categories : int, optional
        C, the same for every item. By default it is 4, and with guessing 2.
    correlation : float
        The correlation of every two factors.
    seed : int
        The same seed gives the same data.
    item_type : {"graded", "gpcm", "3pl"}
        The items' model. For partial credit, the values drawn as intercepts are the log odds of
        each category against the one below it, and `intercepts` holds their running sums.
    acquiescence : float
        The slope that all items have on a further, uncorrelated factor.
    careless : float
        The share of careless respondents. Half answer at random, and half give one answer
        throughout. With either style, every other item of each factor is reversed.
    general_factor : bool
        A bifactor design instead: a first factor with slopes uniform on (1, 2), and K group factors
        with slopes uniform on (0.8, 1.6), one for each item. All are uncorrelated.
    n_groups : int
        The respondents take turns among this many groups, named G1, G2, …. The first has factor
        means of zero, and the others' are uniform on (−0.6, 0.6).
    dif : float
        The share of the items whose η is 0.6 higher, drawn anew for each group but the first.
    facets : int or list of int
        The sizes of each factor's facets, which take its items in their order. One number gives as
        many of that size as there is room for. Their slopes are uniform on (1, 1.5), and those of
        a set of two are equal.
    guessing : float or list of float, optional
        The lower asymptote of all "3pl" items, or of each. By default it is 0.2.

    Returns
    -------
    Simulation
        `responses`, shape (N, J), and the true parameters.

    Examples
    --------
    >>> import pybjme
    >>> truth = pybjme.simulate(n_respondents=200, n_items=10, n_factors=2)
    >>> truth.responses.shape, truth.loadings.shape
    ((200, 10), (10, 2))
    """
    item_type = item_type.lower() if isinstance(item_type, str) else item_type
    if n_categories is None:
        n_categories = 2 if item_type == "3pl" else 4
    if min(n_respondents, n_items, n_factors) < 1 or not 2 <= n_categories <= MAX_CATEGORIES:
        raise InputError(
            f"Cannot simulate {n_respondents} respondents, {n_items} items, {n_factors} factors "
            f"and {n_categories} categories. Ask for at least one of each, and 2 to "
            f"{MAX_CATEGORIES} categories."
        )
    family = FAMILIES[one_of("item_type", item_type, *FAMILIES)]
    asymptotes = _asymptotes(item_type, guessing, n_items, n_categories)
    lowest = -1 / max(n_factors - 1, 1)
    if not lowest < correlation < 1:
        raise InputError(
            f"{n_factors} factors cannot all correlate at {correlation}. "
            f"Give a correlation between {lowest:.3g} and 1."
        )
    if acquiescence < 0 or not 0 <= careless < 1:
        raise InputError(
            f"Cannot simulate acquiescence={acquiescence} and careless={careless}. Give a slope of "
            "0 or more, and a share from 0 to under 1."
        )
    if not 1 <= n_groups <= n_respondents or not 0 <= dif <= (1 if n_groups > 1 else 0):
        raise InputError(
            f"Cannot simulate {arg.n_groups(n_groups)} and {arg.dif(dif)}. Give at least two "
            "groups for DIF, and a share from 0 to 1."
        )

    # The items' parameters.
    rng = np.random.default_rng(seed)
    items, factors = item_names(n_items), factor_names(n_factors)
    loadings = rng.uniform(0.5, 2.0, (n_items, n_factors)) * _loading_pattern(n_items, n_factors)
    if general_factor:
        is_group_factor = np.eye(n_factors)[np.arange(n_items) % n_factors]
        group_slopes = is_group_factor * rng.uniform(0.8, 1.6, (n_items, 1))
        loadings = np.column_stack([rng.uniform(1, 2, n_items), group_slopes])
        factors = [GENERAL, *factors]
        correlation = 0.0
    if acquiescence or careless:
        loadings[np.arange(n_items) // n_factors % 2 == 1] *= -1
    intercepts = family.from_cut_points(_draw_cut_points(n_items, n_categories, rng))
    if asymptotes is not None:
        intercepts[:, 1] = logit(asymptotes)

    # The respondents' scores, and the groups.
    correlations = correlation + (1 - correlation) * np.eye(len(factors))
    scores = rng.standard_normal((n_respondents, len(factors))) @ np.linalg.cholesky(correlations).T
    style_scores = rng.standard_normal(n_respondents) if acquiescence else np.zeros(n_respondents)
    groups = np.arange(n_respondents) % n_groups
    means, dif_shifts = np.zeros((n_groups, len(factors))), np.zeros((n_groups, n_items))
    for g in range(1, n_groups):
        means[g] = rng.uniform(-0.6, 0.6, len(factors))
        dif_shifts[g, rng.choice(n_items, round(dif * n_items), replace=False)] = 0.6
        scores[groups == g] += means[g]

    # An item's slope on its facet has the sign of the sum of its other slopes.
    members, names = _facet_members(n_items, factors[-n_factors:], facets)
    facet_slopes: np.ndarray = np.zeros(members.shape)
    facet_scores = np.zeros((n_respondents, 0))
    if names:
        facet_slopes = (
            members * rng.uniform(1, 1.5, (n_items, 1)) * np.sign(loadings.sum(axis=1))[:, None]
        )
        facet_slopes = with_equal_doublet_slopes(facet_slopes)
        facet_scores = rng.standard_normal((n_respondents, len(names)))

    # The answers.
    responses = np.zeros((n_respondents, n_items), np.int8)
    for first in range(0, n_respondents, _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        eta = (
            scores[rows] @ loadings.T
            + acquiescence * style_scores[rows, None]
            + dif_shifts[groups[rows]]
        )
        responses[rows] = family.draw(eta + facet_scores[rows] @ facet_slopes.T, intercepts, rng)
    is_careless = _make_careless(responses, careless, n_categories, rng)

    truth = Simulation(
        pd.DataFrame(responses, columns=items, copy=False),
        pd.DataFrame(loadings + 0.0, items, factors),
        pd.DataFrame(intercepts[:, : n_categories - 1], items, intercept_names(n_categories - 1)),
        pd.DataFrame(correlations, factors, factors),
        pd.DataFrame(scores, columns=factors, copy=False),
        pd.Series(style_scores, name="acquiescence") if acquiescence else None,
        pd.Series(is_careless, name="careless") if careless else None,
        guessing=None if asymptotes is None else pd.Series(asymptotes, items, name="guessing"),
    )
    if names:
        facet_rows = [(names[f], items[j], facet_slopes[j, f]) for f, j in np.argwhere(members.T)]
        table = pd.DataFrame(facet_rows, columns=["facet", "item", "loading"])
        truth = replace(truth, facets=table, facet_scores=pd.DataFrame(facet_scores, columns=names))
    if n_groups == 1:
        return truth
    labels = pd.Index([f"G{g + 1}" for g in range(n_groups)], name="group")
    return replace(
        truth,
        groups=pd.Series(pd.Categorical.from_codes(groups, labels), name="group"),
        group_means=pd.DataFrame(means, labels, factors),
        dif=pd.DataFrame(dif_shifts, labels, items),
    )


def _asymptotes(
    item_type: str, guessing: float | Sequence[float] | None, n_items: int, n_categories: int
) -> np.ndarray | None:
    """Check the option `guessing`, and return each item's lower asymptote; None without any."""
    if item_type != "3pl":
        if guessing is not None:
            raise InputError(f"{arg.guessing:name} needs {arg.item_type('3pl')}. Add that.")
        return None
    asymptotes = np.array(USUAL_ASYMPTOTE if guessing is None else guessing, float)
    has_shape = asymptotes.shape in ((), (n_items,))
    if n_categories != 2 or not has_shape or not ((asymptotes >= 0) & (asymptotes < 1)).all():
        raise InputError(
            f"Items of {arg.item_type('3pl')} have {arg.n_categories(2)}, and {arg.guessing:name} "
            "is one value from 0 to under 1, or one for each item."
        )
    return np.full(n_items, asymptotes)


def _draw_cut_points(n_items: int, n_categories: int, rng: np.random.Generator) -> np.ndarray:
    """Draw each item's falling cut points, shape (J, C − 1), each uniform on its own interval.

    The intervals have one width, are half a width apart, and together span (−1.5, 1.5).
    """
    width = 3 / (1.5 * (n_categories - 1) - 0.5)
    upper_ends = 1.5 - 1.5 * width * np.arange(n_categories - 1)
    return upper_ends - rng.uniform(0, width, (n_items, n_categories - 1))


def _facet_members(
    n_items: int, factors: list[Hashable], sizes: int | Sequence[int]
) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    """Return the mask of each facet's items, shape (J, F), and the facets' names.

    Item j belongs to factor j mod K. Every factor gets facets of the same `sizes`, which take its
    items in their order. A single number is repeated as often as a factor's items allow.
    """
    n_factors = len(factors)
    items_per_factor = n_items // n_factors
    facet_sizes = [whole_number("facets", size, 2) for size in np.atleast_1d(sizes).tolist()]
    if np.ndim(sizes) == 0:
        facet_sizes *= max(items_per_factor // facet_sizes[0], 1)
    if sum(facet_sizes) > items_per_factor:
        raise InputError(
            f"Facets of {sum(facet_sizes)} items do not fit into factors of {items_per_factor}. "
            "Ask for more items, or smaller facets."
        )
    members = np.zeros((n_items, n_factors, len(facet_sizes)), bool)
    # Each round of K items holds one item of every factor.
    facet_of_round = np.repeat(np.arange(len(facet_sizes)), facet_sizes)
    for round_number, facet in enumerate(facet_of_round):
        first_item = round_number * n_factors
        members[first_item : first_item + n_factors, :, facet] = np.eye(n_factors)
    names = facet_names([factor for factor in factors for _ in facet_sizes])
    return members.reshape(n_items, -1), names


def _make_careless(
    responses: np.ndarray, share: float, n_categories: int, rng: np.random.Generator
) -> np.ndarray:
    """Overwrite a random `share` of the rows of `responses`, and return their mask, shape (N,).

    Half of them get uniformly random answers, and the others one random answer throughout.
    """
    rows = rng.choice(len(responses), round(share * len(responses)), replace=False)
    random, constant = np.array_split(rows, 2)
    responses[random] = rng.integers(n_categories, size=(len(random), responses.shape[1]))
    responses[constant] = rng.integers(n_categories, size=(len(constant), 1))
    return np.isin(np.arange(len(responses)), rows)


def _loading_pattern(n_items: int, n_factors: int) -> np.ndarray:
    """The true pattern (Q matrix), shape (J, K), with 1 where an item loads on a factor.

    Item j loads on factor j mod K. The last 40 % of the items load on a second factor too, and the
    last 20 % on a third, as far as there are that many.
    """
    item = np.arange(n_items)
    n_loadings = 1 + (item >= round(0.6 * n_items)) + (item >= round(0.8 * n_items))
    # The distance to an item's second factor changes with every round of the factors, so that no
    # two factors share more items than the others.
    second_distance = 1 + (item // n_factors) % max(n_factors - 1, 1)
    third_distance = np.where(second_distance == n_factors - 1, 1, second_distance + 1)
    design = np.zeros((n_items, n_factors))
    for needed, distance in ((1, 0), (2, second_distance), (3, third_distance)):
        rows = n_loadings >= needed
        design[item[rows], ((item + distance) % n_factors)[rows]] = 1
    return design
