"""Checking `item_type="3pl"` and the option `guessing`, and setting the asymptotes' priors."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._errors import InputError
from pybjme._families.asymptotes import AsymptotePrior
from pybjme._families.kinds import ItemKinds
from pybjme._options import number
from pybjme._responses import Responses
from pybjme._responses.responses import item_columns
from pybjme._wording import BY_ITEM, arg, listing, show


def with_guessing(
    kinds: ItemKinds, responses: Responses, guessing: Any, banked: Iterable[int] = ()
) -> ItemKinds:
    """Return the kinds with a prior for each lower asymptote, or with its value in `guessing`.

    The prior's mode is the chance of a blind guess, where a key shows the item's options. A number
    fixes every asymptote, and a mapping those of the items that its keys select. The items at
    the positions `banked` have a bank's asymptotes, which neither can change.
    """
    items, keys = responses.items, responses.codebook.keys
    has_guessing = kinds.has_guessing
    if not has_guessing.any():
        if guessing is not None:
            raise InputError(
                f"{arg.guessing:name} fixes lower asymptotes, and no item has one. Add "
                f"{arg.item_type('3pl')}, or leave it out."
            )
        return kinds
    if many := [items[j] for j in np.flatnonzero(has_guessing & (kinds.n_categories > 2))]:
        raise InputError(
            f"{arg.item_type('3pl')} is for answers that are right or wrong, and {listing(many)} "
            f"have more categories. Give the right options with {arg.key}, or give "
            f"{arg.item_type:name} by item."
        )
    modes, weights = kinds.asymptote_prior.modes.copy(), kinds.asymptote_prior.weights.copy()
    for j in np.flatnonzero(has_guessing).tolist():
        key = keys.get(items[j])
        # A key for answers that are scored already, such as 1 of 0 and 1, shows no options.
        if key and key.distractors and {*key.right, *key.distractors} != {0, 1}:
            modes[j] = len(key.right) / (len(key.right) + len(key.distractors))

    expected = f"one number that is at least 0 and under 1, or {BY_ITEM}"
    for j, value in _by_position(guessing, has_guessing, responses, set(banked)):
        value = number("guessing", value, expected, 0, 1)
        if has_guessing[j]:
            modes[j], weights[j] = value, np.inf
        elif value:
            raise InputError(
                f"{arg.guessing:name} names {show(items[j])}, which is {kinds.types[j]!r} and has "
                f"no lower asymptote. Make it '3pl' in {arg.item_type:name}, or leave it out."
            )
    return replace(kinds, given_prior=AsymptotePrior(modes, weights))


def _by_position(
    guessing: Any, has_guessing: NDArray[np.bool_], responses: Responses, banked: set[int]
) -> list[tuple[int, Any]]:
    """Pair items' positions with their values in `guessing`. Refuse any for the `banked` items.

    A number is for all other items with guessing, and so is the key "*".
    """
    if guessing is None:
        return []
    if isinstance(guessing, pd.Series):
        guessing = guessing.to_dict()
    new = [j for j in np.flatnonzero(has_guessing).tolist() if j not in banked]
    columns = item_columns(responses)
    given = []
    for selector, value in (guessing if isinstance(guessing, Mapping) else {"*": guessing}).items():
        positions = new if selector == "*" else columns.select(selector, "guessing")
        if not positions:
            raise InputError(
                f"{arg.guessing:name} applies only to new items, as those of {arg.fixed:name} keep "
                f"their asymptotes, and no new item has one. Leave {arg.guessing:name} out, or "
                f"give new items {arg.item_type('3pl')}."
            )
        if held := [responses.items[j] for j in positions if j in banked]:
            raise InputError(
                f"{arg.guessing:name} names {listing(held)}, whose parameters are those of the "
                f"bank. Leave such an item out of {arg.guessing:name}, or drop it from the bank."
            )
        given += [(j, value) for j in positions]
    return given


def refuse_joint_guessing(kinds: ItemKinds, options: Mapping[str, Any]) -> None:
    """Refuse items with guessing beside any option of the joint mode, which has no guessing."""
    asked = {
        f"{arg.refine(False)}": not options["refine"],
        f"{arg.penalty:name}": options["penalty"] is not None,
        f"{arg.factor_cov('psych')}": str(options["factor_cov"]) == "psych",
    }
    for option, is_asked in asked.items():
        if is_asked and kinds.has_guessing.any():
            raise InputError(
                f"{option} is for the joint mode, which has no guessing and so cannot take "
                f"{arg.item_type('3pl')}. Drop one of the two."
            )
