"""The option `fixed`: matching a bank with the data, and with the other options of the call.

The *bank items* are those of the bank that the data have, and all others are *new*. The data have J
items. `fixed_model.py` then writes the bank items into the model.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pybjme._api.bank import Bank, calibration_of, item_bank
from pybjme._api.fit import Fit, load
from pybjme._bank.calibration import Calibration
from pybjme._errors import InputError
from pybjme._files.cells import fold
from pybjme._kernels.layout import Floats
from pybjme._responses import Responses
from pybjme._responses.codebook import as_labelled
from pybjme._responses.like import advise_neighbour
from pybjme._responses.parts import recode
from pybjme._responses.responses import item_columns
from pybjme._responses.selection import by_column, near_misses
from pybjme._wording import Option, arg, count, listing, show

FREE_THEM = "To estimate such an item, drop it from the bank."


def as_calibration(source: Any) -> Calibration:
    """The items of a bank, of a fit, or of either one saved at a path. All else is refused."""
    if isinstance(source, str | PathLike):
        source = load(source)
    if isinstance(source, Fit):
        source = item_bank(source)
    if not isinstance(source, Bank):
        raise InputError(
            f"{arg.fixed:name} takes a bank, not a {type(source).__name__}. Make one from a table "
            "of item parameters with item_bank."
        )
    return calibration_of(source)


@dataclass(frozen=True)
class FixedItems:
    """A bank's items that the data have, and where they stand among the data's items.

    `bank` is the `whole` one cut down to those items, and to the factors on which they load.
    """

    bank: Calibration
    whole: Calibration
    positions: NDArray[np.intp]
    n_items: int  # of the data
    longer: tuple[Hashable, ...]  # the bank items whose declared scale has more steps than the bank

    @classmethod
    def among(cls, responses: Responses, bank: Calibration) -> "FixedItems":
        """Find the bank's items among the responses by name. Refuse a bank that has none there."""
        columns = item_columns(responses)
        places = {j: columns.get(item) for j, item in enumerate(bank.codebook.items)}
        found = {j: place for j, place in places.items() if place is not None}
        if not found:
            raise InputError(
                f"The bank in {arg.fixed:name} has the items {listing(bank.codebook.items, 6)}, "
                f"and the fit has none of them: {listing(responses.items, 6)}. Rename the "
                f"columns, or include them in any {arg.items}."
            )
        matched = bank.of_items(list(found))
        parameters = matched.parameters
        if "style" in parameters.roles:
            raise InputError(
                f"{arg.fixed:name} cannot hold a bank with acquiescence. Make the bank from a fit "
                f"without {arg.response_styles:name}."
            )
        if not parameters.traits.in_use.any():
            raise InputError(
                f"The bank's items in the data, {listing(matched.codebook.items)}, have no slopes, "
                "so they set no scale. Add others of its items to the data."
            )
        matched = matched.of_factors(np.flatnonzero(parameters.in_use))
        longer = tuple(
            responses.items[j]
            for j, in_bank in zip(found.values(), matched.codebook.categories, strict=True)
            if len(responses.codebook.scales.get(responses.items[j], ())) > len(in_bank)
        )
        return cls(matched, bank, np.array(list(found.values())), responses.n_items, longer)

    @property
    def unmeasured(self) -> tuple[Hashable, ...]:
        """The names of the factors and facets that have items in the bank, but none in the data."""
        names, in_use = (*self.whole.factors, *self.whole.facets), self.whole.parameters.in_use
        measured = (*self.bank.factors, *self.bank.facets)
        return tuple(names[k] for k in np.flatnonzero(in_use) if names[k] not in measured)

    @property
    def mask(self) -> NDArray[np.bool_]:
        """Which of the data's items are bank items, shape (J,)."""
        return np.isin(np.arange(self.n_items), self.positions)

    @property
    def has_general(self) -> bool:
        """Whether the bank's first factor is a general one."""
        return "general" in self.bank.parameters.roles

    @property
    def traits(self) -> tuple[Hashable, ...]:
        """The names of the bank's factors, without any general one."""
        return self.bank.factors[1:] if self.has_general else self.bank.factors

    @property
    def trait_slopes(self) -> Floats:
        """The bank items' slopes on the `traits`."""
        parameters = self.bank.parameters
        return parameters.loadings[:, np.array(parameters.roles) == "trait"]

    def recoded(self, responses: Responses) -> Responses:
        """Return the responses with each bank item's answers numbered as the bank numbers them.

        An item with a declared scale of as many steps as the bank's is matched step by step, and
        any other by its codes.
        """
        book = responses.codebook
        categories = list(book.categories)
        scales = dict(book.scales)
        codes: list[Any] = [range(1, len(chosen) + 1) for chosen in categories]
        for row, j in enumerate(self.positions):
            item, in_bank = book.items[j], self.bank.codebook.categories[row]
            scale = scales.get(item, ())
            if len(scale) != len(in_bank):
                scale = as_labelled(in_bank, categories[j])
            steps = [fold(step) for step in scale]
            if unknown := [code for code in categories[j] if fold(code) not in steps]:
                cure = advise_neighbour(self.bank.codebook, row, unknown[0]) or (
                    f"If the data code them otherwise, list all {len(in_bank)} in "
                    f"{arg.categories}. Declare a code for no answer with {arg.missing}."
                )
                raise InputError(
                    f"Item {show(item)} has the answer {show(unknown[0])}, and its categories in "
                    f"the bank are {listing(in_bank)}. {cure} {FREE_THEM}"
                )
            codes[j] = [steps.index(fold(code)) + 1 for code in categories[j]]
            categories[j] = scale
            if item not in book.keys:
                scales[item] = scale
        assumed = {item: scale for item, scale in book.assumed.items() if item not in scales}
        book = replace(book, categories=tuple(categories), scales=scales, assumed=assumed)
        parts = recode(responses.parts, list(range(self.n_items)), codes)
        return replace(responses, codebook=book, parts=parts)

    def options(self, given: Mapping[str, Any], responses: Responses) -> dict[str, Any]:
        """Complete the options of `fit` with what the bank says, and refuse those that conflict.

        The bank gives its items' families, any general factor and facets, and without `model` the
        default number of factors.
        """
        options = dict(given)
        _refuse_conflicts(options, self.has_general)
        options["general_factor"] = self.has_general
        options["item_type"] = self._item_types(options["item_type"], responses)
        options["facets"] = self._facets(options["facets"], responses)
        if options["model"] is not None:
            return options
        candidates = options["n_factors"] or (len(self.traits),)
        if len(candidates) > 1 or candidates[0] < len(self.traits):
            raise InputError(
                f"The items of {arg.fixed:name} measure {count(len(self.traits), 'factor')}. Give "
                f"{arg.n_factors:name} as that number, or as a larger one if the new items "
                "measure more, or leave it out."
            )
        options["n_factors"] = candidates
        return options

    def _item_types(self, item_type: Any, responses: Responses) -> dict[Hashable, Any]:
        """Each item's family by its name: the bank's, or for a new item that of the option."""
        is_by_item = isinstance(item_type, Mapping)
        if is_by_item:
            types = dict(by_column(item_type, item_columns(responses), "item_type"))
        else:
            types = dict.fromkeys(range(self.n_items), item_type)
        for j, family in zip(self.positions, self.bank.parameters.kinds.types, strict=True):
            if is_by_item and types.get(j, family) != family:
                raise InputError(
                    f"{arg.item_type:name} makes {show(responses.items[j])} {types[j]!r}, and in "
                    f"the bank it is {family!r}. {FREE_THEM}"
                )
            types[j] = family
        return {responses.items[j]: family for j, family in types.items()}

    def _facets(self, facets: Any, responses: Responses) -> Any:
        """The bank's facets and then the given ones, as a mapping of names to items."""
        members = self.bank.parameters.loadings[:, self.bank.parameters.n_dense :] != 0
        of_bank = {}
        for name, is_member in zip(self.bank.facets, members.T, strict=True):
            of_bank[name] = [responses.items[j] for j in self.positions[is_member]]
        if not of_bank:
            return facets
        if twice := [name for name in facets or () if name in of_bank]:
            raise InputError(
                f"The bank has the facet {show(twice[0])} already. Leave it out of "
                f"{arg.facets:name}."
            )
        return of_bank | dict(facets or {})

    def about_longer_scales(self) -> list[str]:
        """A warning, or none, of bank items whose answer scale has more steps than in the bank."""
        if not self.longer:
            return []
        return [
            f"The answer scale of {listing(self.longer)} has more steps than in the bank. These "
            "items keep the bank's categories, also where sum scores reverse them. If they were "
            f"asked on the longer scale, drop them from the bank; otherwise mend {arg.categories}."
        ]

    def about_misnamed(self, items: tuple[Hashable, ...]) -> list[str]:
        """A warning, or none, of new items that have nearly the names of absent bank items."""
        if pairs := near_misses(items, self.whole.codebook.items):
            return [
                f"The data have {listing(pairs)}, and lack the bank's {listing(pairs.values())}. "
                "Names must match exactly, so those columns were estimated as new items. If they "
                "are the bank's items, rename them."
            ]
        return []


def _refuse_conflicts(options: Mapping[str, Any], has_general: bool) -> None:
    """Refuse the options that would change what the bank's parameters mean."""
    refused = {
        "general_factor": options["general_factor"] and not has_general,
        "facets": options["facets"] is True,
        "response_styles": "acquiescence" in options["response_styles"],
    }
    cures = {
        "general_factor": "Leave it out.",
        "facets": "Name the facets of the new items, or leave it out.",
        "response_styles": f"Give {arg.response_styles('careless')}, or leave it out.",
    }
    for name, is_refused in refused.items():
        if is_refused:
            raise InputError(
                f"{Option(name):name} would give the items of {arg.fixed:name} slopes that the "
                f"bank does not have. {cures[name]}"
            )
    if not isinstance(options["factor_cov"], str):
        raise InputError(
            f"With {arg.fixed:name} the factors' variances are estimated. Leave "
            f"{arg.factor_cov:name} out, or fix correlations in {arg.model:name}."
        )
