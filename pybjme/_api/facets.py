"""Checking the option `facets` against the data.

A facet is a minor factor of a small set of items, which is uncorrelated with all other factors.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._fitting.request import Model
from pybjme._limits import MAX_FACETS, MAX_FACTORS, MOST_ITEMS_FOR_POLYCHORICS
from pybjme._responses import Responses
from pybjme._responses.responses import item_columns
from pybjme._wording import arg, listing, show


def with_facets(
    model: Model,
    responses: Responses,
    facets: bool | Mapping[Hashable, Any],
    of_bank: Collection[Hashable] = (),
) -> Model:
    """Return the model with the option `facets`: False for none, or True to have them found.

    A mapping of names to selections of items becomes a mask of shape (items, facets). Each set
    needs a new name and at least two but not all of the items, and no item may be in two sets.
    The sets `of_bank` have fixed slopes, and so may be of any size.
    """
    if not facets:
        return model
    if responses.n_items > MOST_ITEMS_FOR_POLYCHORICS:
        raise InputError(
            f"{arg.facets:name} looks at all pairs of items, and takes at most "
            f"{MOST_ITEMS_FOR_POLYCHORICS:,} items, not {responses.n_items:,}. Fit some of them."
        )
    if facets is True:
        return replace(model, facets=True)
    names = tuple(facets)
    items = pd.Index(responses.items, tupleize_cols=False)
    if len(names) > MAX_FACETS:
        raise InputError(
            f"{arg.facets:name} has {len(names):,} sets, and the limit is {MAX_FACETS}. Leave out "
            "the weakest, or fit some of the items."
        )
    factors = model.factor_names(max(model.candidates or [MAX_FACTORS]))
    taken = {str(name) for name in (*factors, "acquiescence", "careless")}
    members = np.zeros((len(items), len(names)), bool)
    columns = item_columns(responses)
    for is_member, name in zip(members.T, names, strict=True):
        if str(name) in taken:
            raise InputError(
                f"{arg.facets:name} has a set named {show(name)}, which is also the name of a "
                "factor or of another set. Rename it."
            )
        taken.add(str(name))
        is_member[columns.select(facets[name], "facets")] = True
        if name not in of_bank and (is_member.sum() < 2 or is_member.all()):
            content = "every item" if is_member.all() else f"only {listing(items[is_member])}"
            raise InputError(
                f"The facet {show(name)} has {content}. A set in {arg.facets:name} needs at least "
                "two items, and others outside it."
            )
    if in_several := np.flatnonzero(members.sum(axis=1) > 1).tolist():
        j = in_several[0]
        its_facets = listing(names[f] for f in np.flatnonzero(members[j]))
        raise InputError(
            f"{show(items[j])} is in the facets {its_facets}, and an item can be in only one. "
            "Merge those sets, or leave it in one of them."
        )
    return replace(model, facets=members, facet_names=names)
