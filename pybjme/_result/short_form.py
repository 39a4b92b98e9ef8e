"""Short forms of the scales of a fit or a bank, as labelled tables.

A scale is the set of items in one factor's sum score. For J items and K factors, the `keys` (J, K)
are 1 where an item is in a scale, −1 where it is reversed there, and otherwise 0.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pybjme._assessment.classical import keyed
from pybjme._assessment.short_forms import short_forms
from pybjme._bank.calibration import Calibration, parameters_of_items
from pybjme._bank.targeted_forms import targeted_forms
from pybjme._errors import FitWarning, InputError, warn
from pybjme._kernels.layout import Floats
from pybjme._options import refusal, whole_number
from pybjme._responses.selection import selected_items
from pybjme._result.record import Record
from pybjme._result.reporting_scale import checked_scale, finite_numbers
from pybjme._wording import arg, count, listing, show

# Forms are tabulated up to this length, or up to twice the one that was asked for if that is more.
_LENGTHS = 12
_FIGURES = ["correlation", "reliability", "alpha"]
_TARGETED_FIGURES = ["information", "se"]
_RANGE_POINTS = 21  # at which a range of θ is judged
_USUAL_RANGE = np.array([-2, 2])  # in the population's standard deviations
FAR_OUTSIDE = 4  # of those, from its mean
_ABSURD = 10

# From a factor, its items, the masks of those that must and may be chosen, and the longest length,
# to the best form of each length, as a mask with its figures.
Search = Callable[
    [int, np.ndarray, np.ndarray, np.ndarray, int], Iterator[tuple[np.ndarray, Floats]]
]


@dataclass(frozen=True, eq=False, repr=False)
class ShortForm:
    """The result of `Fit.short_form` and `Bank.short_form`.

    Attributes
    ----------
    items_by_factor : dict of lists
        The chosen items of each factor.
    keys : dict of lists
        The chosen items with "-" before a reversed one, as `model` and psych take them.
    lengths : DataFrame
        One row for each `factor` and length `n_items`, with the best `items` and whether that form
        was `chosen`. `correlation` is that of its sum with the whole scale's, which includes it.
        `reliability` is the share of its variance that is due to what the whole scale shares, and
        `alpha` is Cronbach's. All three are what to expect in other respondents. A form that aims
        at a range of θ has instead its mean `information` there, and `se`, the largest standard
        error there of a score that uses no prior.
    """

    items_by_factor: dict[Hashable, list[Hashable]]
    keys: dict[Hashable, list[Hashable]]
    lengths: pd.DataFrame

    def __repr__(self) -> str:
        """The chosen items, their figures, and the first of those figures by length."""

        def text(table: pd.DataFrame) -> str:
            return table.to_string(float_format="{:.2f}".format, na_rep="", index_names=False)

        lines = [f"{name}: {', '.join(map(str, items))}" for name, items in self.keys.items()]
        figures, headings = _FIGURES, ("in other respondents", "Correlation with the whole scale")
        if "information" in self.lengths:
            figures, headings = _TARGETED_FIGURES, ("in the range aimed at", "Mean information")
        chosen = self.lengths[self.lengths.chosen].set_index("factor")[["n_items", *figures]]
        by_length = self.lengths.pivot(index="factor", columns="n_items", values=figures[0])
        parts = [
            "\n".join(["Short form (a minus marks a reversed item)", *lines]),
            f"What to expect {headings[0]}\n{text(chosen)}",
            f"{headings[1]}, by length\n"
            + text(by_length.loc[chosen.index].rename_axis(columns=None)),
        ]
        return "\n\n".join(parts)


def short_form(
    record: Record, moments: Mapping[str, Floats], n_items: Any, include: Any, exclude: Any
) -> ShortForm:
    """Choose for each scale the `n_items` whose sum best measures what its items share.

    `moments` holds the answers' `counts` by category, and the `sizes` and `covariances` of their
    pairs. `include` and `exclude` select the items that must and must not be chosen. A general
    factor gets no form. The result also tabulates the best forms of other lengths.
    """

    def search(
        k: int, members: np.ndarray, forced: np.ndarray, allowed: np.ndarray, longest: int
    ) -> Iterator[tuple[np.ndarray, Floats]]:
        """Choose by the covariances of the answers."""
        covariances = keyed(moments["covariances"].astype(np.float64), record.keys[:, k])
        if np.isnan(covariances).any():
            raise InputError(
                f"Some items of {show(record.factors[k])} were never answered together, so nothing "
                f"tells how their sum would do. Choose by information instead, with {arg.theta}."
            )
        is_apart = _pairs_without_common_facet(record.table.facets[members])
        pair_sizes = moments["sizes"][np.ix_(members, members)]
        errors = np.sqrt(_kurtosis(record, moments["counts"], members) / pair_sizes)
        return short_forms(
            covariances, errors, is_apart, (forced, allowed), longest, record.control
        )

    keys = record.keys.copy()
    if (general := record.table.general_factor(record.parameters)) is not None:
        keys[:, general] = 0
    scales = _Scales(record.codebook.items, record.factors, keys)
    return _best_forms(scales, n_items, include, exclude, search, _FIGURES)


def targeted_form(
    calibration: Calibration,
    keys: Floats,
    n_items: Any,
    include: Any,
    exclude: Any,
    theta: Any,
    scale: Any,
) -> ShortForm:
    """Choose for each scale the `n_items` that measure its factor best over the range `theta`.

    That range is on the reporting `scale`, and None stands for most of the population. The other
    arguments and the result are those of `short_form`.
    """
    parameters = calibration.parameters
    origin, unit = checked_scale(scale)
    ends = None if theta is None else (_checked_range(theta) - origin) / unit

    def search(
        k: int, members: np.ndarray, forced: np.ndarray, allowed: np.ndarray, longest: int
    ) -> Iterator[tuple[np.ndarray, Floats]]:
        """Choose by the items' information."""
        mean, deviation = parameters.prior.means[0, k], parameters.covariance[k, k] ** 0.5
        low, high = mean + deviation * _USUAL_RANGE if ends is None else ends
        if ends is not None:
            _refuse_other_units(theta, mean, deviation, origin, unit)
        model = parameters_of_items(parameters, members.tolist())
        points = np.linspace(low, high, _RANGE_POINTS)
        for form, information in targeted_forms(model, k, points, forced, allowed, longest):
            largest_error = unit / np.sqrt(max(information.min(), 1e-300))
            yield form, np.array([information.mean(), largest_error])

    is_general = np.array(parameters.roles[: keys.shape[1]]) == "general"
    scales = _Scales(calibration.codebook.items, calibration.factors, keys * ~is_general)
    return _best_forms(scales, n_items, include, exclude, search, _TARGETED_FIGURES)


def _refuse_other_units(
    theta: Any, mean: float, deviation: float, origin: float, unit: float
) -> None:
    """Refuse a range far outside the population, as when T scores and θ are mixed up.

    `theta` is on the reporting scale of this `origin` and `unit`. An extreme range may be meant, so
    short of the absurd it is refused only if it would lie in the population as values of θ.
    """

    def distance(ends: Floats) -> float:
        """From the mean to the nearest point of a range of θ, in standard deviations."""
        return abs(np.clip(mean, *ends) - mean) / deviation

    given = _checked_range(theta)
    as_given = distance((given - origin) / unit)
    is_theta = as_given > FAR_OUTSIDE >= distance(given)
    if is_theta or as_given > _ABSURD:
        cure = f"If it is on a reporting scale, give that, as in {arg.scale((50, 10))}."
        if (origin, unit) != (0, 1):
            cure = f"Give it in the units of {arg.scale:name}, and not in those of θ."
        raise InputError(
            f"{arg.theta(theta)} lies far outside the population, which has the mean "
            f"{origin + unit * mean:z.2f} and the standard deviation {unit * deviation:.2f}. {cure}"
        )


def _checked_range(theta: Any) -> Floats:
    """The two ends of the user's `theta`, which is one number or a rising pair."""
    values = finite_numbers(theta)
    if len(values) not in (1, 2) or values[0] > values[-1]:
        raise refusal("theta", "a number, or the lower and the upper end of a range", theta)
    return values[[0, -1]]


class _Scales(NamedTuple):
    """The names of all items and factors, and the keys of the scales that get a form."""

    items: tuple[Hashable, ...]
    factors: tuple[Hashable, ...]
    keys: Floats


def _best_forms(
    scales: _Scales, n_items: Any, include: Any, exclude: Any, search: Search, names: list[str]
) -> ShortForm:
    """Check the user's choices, and tabulate what the `search` finds under these `names`."""
    items, keys = np.fromiter(scales.items, object), scales.keys
    forced = selected_items(scales.items, include, "include")
    banned = selected_items(scales.items, exclude, "exclude")
    if (forced & banned).any():
        clash = listing(items[forced & banned])
        raise InputError(f"{arg.include:name} and {arg.exclude:name} both have {clash}. Keep one.")
    if (loose := forced & ~keys.any(axis=1)).any():
        raise InputError(f"No scale has {listing(items[loose])}. Take that out of {arg.include}.")

    rows, chosen, signed = [], {}, {}
    for k, wanted_length in _lengths(n_items, scales.factors, keys).items():
        name = scales.factors[k]
        members = np.flatnonzero(keys[:, k])
        is_forced, is_allowed = forced[members], ~banned[members]
        length = _possible_length(wanted_length, name, int(is_forced.sum()), int(is_allowed.sum()))
        longest = min(max(2 * length, _LENGTHS), int(is_allowed.sum()))
        for is_in_form, figures in search(k, members, is_forced, is_allowed, longest):
            form = members[is_in_form]
            is_chosen = len(form) == length
            rows.append((name, len(form), *figures, is_chosen, items[form].tolist()))
            if is_chosen:
                chosen[name] = items[form].tolist()
                signed[name] = [f"-{items[j]}" if keys[j, k] < 0 else items[j] for j in form]
    columns = ["factor", "n_items", *names, "chosen", "items"]
    return ShortForm(chosen, signed, pd.DataFrame(rows, columns=columns))


def _pairs_without_common_facet(in_facet: np.ndarray) -> np.ndarray:
    """A mask (n, n) of the pairs of distinct items that share no facet, from one of (n, facets).

    If that would leave some item without any partner, all pairs of distinct items are marked.
    """
    is_distinct = ~np.eye(len(in_facet), dtype=bool)
    is_apart = ~(in_facet @ in_facet.T) & is_distinct
    return is_apart if is_apart.any(axis=1).all() else is_distinct


def _lengths(n_items: Any, factors: tuple[Hashable, ...], keys: Floats) -> dict[int, int]:
    """The length of form that was asked for, by the position of each factor that is to get one.

    `n_items` is one number for all factors that have items, or a mapping from factors' names.
    """
    scales = np.flatnonzero(keys.any(axis=0)).tolist()
    if not isinstance(n_items, Mapping):
        return dict.fromkeys(scales, whole_number("n_items", n_items))
    positions = {str(factors[k]): k for k in scales}
    if not n_items or (unknown := [name for name in n_items if str(name) not in positions]):
        what = f"names {listing(unknown)}" if n_items else "is empty"
        raise InputError(f"{arg.n_items:name} {what}, and the scales are {listing(positions)}.")
    return {positions[str(name)]: whole_number("n_items", n) for name, n in n_items.items()}


def _possible_length(n: int, name: Hashable, n_forced: int, n_allowed: int) -> int:
    """The length n, cut down with a warning to the `n_allowed` items that are not excluded.

    An InputError is raised if over n items of the scale `name` are forced in, or none is allowed.
    """
    if n_forced > n:
        raise InputError(
            f"{arg.include:name} has {n_forced} items of {show(name)}, which is more than the "
            f"form's {n}. Raise {arg.n_items:name}."
        )
    if not n_allowed:
        raise InputError(f"{arg.exclude:name} leaves no item of {show(name)}. Exclude fewer.")
    if n_allowed < n:
        warn(f"{show(name)} has only {count(n_allowed, 'item')}, so all are kept.", FitWarning)
    return min(n, n_allowed)


def _kurtosis(record: Record, counts: Floats, items: np.ndarray) -> float:
    """The mean kurtosis of these items' answers over the normal's 3, and at least 1.

    That is the factor by which skewed answers raise the sampling variance of their covariances.
    `counts` has a row for each item and a column for each category.
    """
    shares = counts[items] / counts[items].sum(axis=1, keepdims=True)
    values = record.scoring.values[items]
    means = (shares * values).sum(axis=1, keepdims=True)
    squares = (values - means) ** 2
    kurtoses = (shares * squares**2).sum(axis=1) / (shares * squares).sum(axis=1) ** 2
    return max(float(kurtoses.mean()) / 3, 1)


def lengths_as_text(form: ShortForm) -> pd.DataFrame:
    """`lengths` with each row's items in one string, for a file or for R."""
    return form.lengths.assign(
        items=[", ".join(map(str, items)) for items in form.lengths["items"]]
    )
