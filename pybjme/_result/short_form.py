"""Short forms of a fit's scales, as labelled tables.

A scale is the set of items in one factor's sum score. For J items and K factors, the `keys` (J, K)
are 1 where an item is in a scale, −1 where it is reversed there, and otherwise 0.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pybjme._assessment.classical import keyed
from pybjme._assessment.short_forms import short_forms
from pybjme._errors import FitWarning, InputError, warn
from pybjme._kernels.layout import Floats
from pybjme._options import whole_number
from pybjme._responses.selection import Columns
from pybjme._result.record import Record
from pybjme._wording import arg, count, listing, show

# Forms are tabulated up to this length, or up to twice the one that was asked for if that is more.
_LENGTHS = 12
_FIGURES = ["correlation", "reliability", "alpha"]


@dataclass(frozen=True, eq=False, repr=False)
class ShortForm:
    """The result of `Fit.short_form`.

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
        `alpha` is Cronbach's. All three are what to expect in other respondents.
    """

    items_by_factor: dict[Hashable, list[Hashable]]
    keys: dict[Hashable, list[Hashable]]
    lengths: pd.DataFrame

    def __repr__(self) -> str:
        """The chosen items, their figures, and the correlation with the whole scale by length."""

        def text(table: pd.DataFrame) -> str:
            return table.to_string(float_format="{:.2f}".format, na_rep="", index_names=False)

        lines = [f"{name}: {', '.join(map(str, items))}" for name, items in self.keys.items()]
        chosen = self.lengths[self.lengths.chosen].set_index("factor")[["n_items", *_FIGURES]]
        by_length = self.lengths.pivot(index="factor", columns="n_items", values="correlation")
        parts = [
            "\n".join(["Short form (a minus marks a reversed item)", *lines]),
            f"What to expect in other respondents\n{text(chosen)}",
            "Correlation with the whole scale, by length\n"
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
    items = np.fromiter(record.codebook.items, object)
    keys = record.keys.copy()
    if (general := record.table.general_factor(record.parameters)) is not None:
        keys[:, general] = 0
    forced = _selected_items(record, include, "include")
    banned = _selected_items(record, exclude, "exclude")
    if (forced & banned).any():
        clash = listing(items[forced & banned])
        raise InputError(f"{arg.include:name} and {arg.exclude:name} both have {clash}. Keep one.")
    if (loose := forced & ~keys.any(axis=1)).any():
        raise InputError(f"No scale has {listing(items[loose])}. Take that out of {arg.include}.")

    rows, chosen, signed = [], {}, {}
    for k, wanted_length in _lengths(n_items, record.factors, keys).items():
        name = record.factors[k]
        members = np.flatnonzero(keys[:, k])
        is_forced, is_allowed = forced[members], ~banned[members]
        length = _possible_length(wanted_length, name, int(is_forced.sum()), int(is_allowed.sum()))
        covariances = keyed(moments["covariances"].astype(np.float64), keys[:, k])
        if np.isnan(covariances).any():
            raise InputError(
                f"Some items of {show(name)} were never answered together, so nothing tells how "
                "their sum would do. Choose by fit.information(by_item=True) instead."
            )
        is_apart = _pairs_without_common_facet(record.table.facets[members])
        pair_sizes = moments["sizes"][np.ix_(members, members)]
        errors = np.sqrt(_kurtosis(record, moments["counts"], members) / pair_sizes)
        longest = min(max(2 * length, _LENGTHS), is_allowed.sum())
        for is_in_form, figures in short_forms(
            covariances, errors, is_apart, (is_forced, is_allowed), longest, record.control
        ):
            form = members[is_in_form]
            is_chosen = len(form) == length
            rows.append((name, len(form), *figures, is_chosen, items[form].tolist()))
            if is_chosen:
                chosen[name] = items[form].tolist()
                signed[name] = [f"-{items[j]}" if keys[j, k] < 0 else items[j] for j in form]
    columns = ["factor", "n_items", *_FIGURES, "chosen", "items"]
    return ShortForm(chosen, signed, pd.DataFrame(rows, columns=columns))


def _selected_items(record: Record, selection: Any, option: str) -> np.ndarray:
    """A mask (J,) of the items that the user's `option` selects; None or [] selects none."""
    mask = np.zeros(len(record.codebook.items), bool)
    is_empty_list = isinstance(selection, list | tuple) and not selection
    if selection is not None and not is_empty_list:
        mask[Columns(record.codebook.items).select(selection, option)] = True
    return mask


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
