"""The option `fixed`: a bank whose items keep their parameters, and so set the factors' scale.

The *bank items* are those of the bank that the data have, and all others are *new*. There are J
items and K traits. A *pattern* (J, K) has 0 for a slope that is zero, 1 for one that is in the
model, and NaN for one that the data may set to zero.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pybjme._api.bank import Bank, calibration_of, item_bank
from pybjme._api.fit import Fit, load
from pybjme._bank.calibration import Calibration
from pybjme._bank.extending import HeldBank
from pybjme._errors import InputError
from pybjme._files.cells import fold
from pybjme._fitting.request import Model
from pybjme._kernels.layout import Floats
from pybjme._model.specification import Entry, Specification, Variable
from pybjme._model.table import FIXED, FREE, NamedStructure
from pybjme._naming import factor_names
from pybjme._responses import Responses
from pybjme._responses.codebook import as_labelled
from pybjme._responses.known import KnownCategories
from pybjme._responses.like import advise_neighbour
from pybjme._responses.parts import recode
from pybjme._responses.responses import item_columns
from pybjme._responses.selection import Columns, Selection, by_column, near_misses
from pybjme._syntax.named_model import NamedModel
from pybjme._wording import Option, arg, count, listing, show

_ALL = slice(None)
_FREE_THEM = "To estimate such an item, drop it from the bank."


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
class _NamedOrBanked(Selection):
    """The items that a model names, and the bank's items, unless it has another use for them."""

    model: NamedModel
    bank: Calibration

    def positions(self, columns: Columns) -> list[int]:
        """The sorted positions of those items."""
        others = map(columns.get, (*self.model.covariates, *self.model.outcomes))
        banked = set(map(columns.get, self.bank.codebook.items)).difference(others)
        return sorted({*self.model.positions(columns), *(j for j in banked if j is not None)})


def reading_with_bank(reading: Mapping[str, Any], data: Any, bank: Calibration) -> dict[str, Any]:
    """Add the bank's categories and keys to the options with which `data` are to be read.

    If a model selects the items, those of the bank are read too.
    """
    if isinstance(model := reading.get("items"), NamedModel):
        reading = {**reading, "items": _NamedOrBanked(model, bank)}
    if isinstance(data, Responses):
        return dict(reading)
    categories = KnownCategories.of(reading.get("categories"))._replace(known=bank.codebook)
    return {**reading, "categories": categories}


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
                    f"the bank are {listing(in_bank)}. {cure} {_FREE_THEM}"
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
                    f"the bank it is {family!r}. {_FREE_THEM}"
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

    def with_pattern(self, model: Model) -> Model:
        """Give a model without statements the bank's factors, and its items' zeros.

        The bank's factors come first, unless a pattern names them elsewhere. The new items' slopes
        are as in any pattern, and otherwise left to the data.
        """
        assert model.candidates is not None
        n_traits = model.candidates[0]
        names = model.names or _with_further_names(self.traits, n_traits, self.unmeasured)
        if model.pattern is not None:
            pattern = model.pattern.copy()
        else:
            pattern = np.full((self.n_items, n_traits), np.nan if n_traits > 1 else 1.0)
        columns = [names.index(name) for name in self.traits if name in names]
        if len(columns) < len(self.traits):
            raise InputError(
                f"The bank's factors are {listing(self.traits)}, and the pattern's are "
                f"{listing(names)}. Give it a column for each of the bank's."
            )
        pattern[self.positions] = 0
        pattern[self.positions[:, None], columns] = self.trait_slopes != 0
        keys = np.where(np.isin(np.arange(n_traits), columns), 0.0, pattern != 0)
        specification = Specification(NamedStructure.of_keys(keys, is_key=False), is_written=False)
        return replace(model, names=names, pattern=pattern, specification=specification)

    def held_in(self, model: Model, items: tuple[Hashable, ...]) -> Model:
        """Return the model with the bank items fixed, and their factors' means and variances free.

        What the model's statements say of those means and variances holds instead. A statement on
        a bank item's own parameters is refused.
        """
        assert model.specification is not None
        assert model.pattern is not None
        specification = model.specification
        self._refuse_taken_names(model)
        columns = self._matched_traits(model, items)
        self._refuse_statements(model, items, columns)
        signs = np.zeros((self.n_items, len(columns)))
        signs[self.positions] = np.sign(self.trait_slopes)
        pattern = model.pattern.copy()
        pattern[self.positions] = 0
        pattern[self.positions[:, None], columns] = self.trait_slopes != 0

        # The bank's slopes set their factors' directions, as markers do.
        named = specification.named
        markers = named.markers.copy()
        markers[: self.n_items, columns] = signs
        named = named._replace(markers=markers, banked=self.mask)
        if specification.is_written:
            # A bank item that the model does not name counts toward its factor's sum all the same.
            keys = named.keys.copy()
            unnamed = np.flatnonzero(self.mask & ~keys.any(axis=1))
            as_keyed = np.where(named.is_signed[columns], signs, np.abs(signs))
            keys[unnamed[:, None], columns] = as_keyed[unnamed]
            named = named._replace(keys=keys)
        set_by_bank = {Variable("trait", k) for k in columns}
        firsts = tuple(p for p in specification.first_indicators if p[1] not in set_by_bank)

        variables = self._variables(columns)
        entries = (
            *self._factor_entries(variables),
            *specification.entries,
            *self._item_entries(variables),
        )
        return replace(
            model,
            pattern=pattern,
            specification=replace(
                specification, named=named, entries=entries, first_indicators=firsts
            ),
            may_differ=None if model.may_differ is None else model.may_differ & ~self.mask,
            bank_covariances=self._covariances_by_item(model, columns),
            bank=self._held_bank(columns),
            warnings=(
                *model.warnings,
                *self._about_misnamed(items),
                *self._about_factors(model),
                *self._about_longer_scales(),
            ),
        )

    def _about_longer_scales(self) -> list[str]:
        """A warning, or none, of bank items whose answer scale has more steps than in the bank."""
        if not self.longer:
            return []
        return [
            f"The answer scale of {listing(self.longer)} has more steps than in the bank. These "
            "items keep the bank's categories, also where sum scores reverse them. If they were "
            f"asked on the longer scale, drop them from the bank; otherwise mend {arg.categories}."
        ]

    def _about_misnamed(self, items: tuple[Hashable, ...]) -> list[str]:
        """A warning, or none, of new items that have nearly the names of absent bank items."""
        if pairs := near_misses(items, self.whole.codebook.items):
            return [
                f"The data have {listing(pairs)}, and lack the bank's {listing(pairs.values())}. "
                "Names must match exactly, so those columns were estimated as new items. If they "
                "are the bank's items, rename them."
            ]
        return []

    def _about_factors(self, model: Model) -> list[str]:
        """A warning, or none, of the bank's factors that no fixed item measures.

        It matters only to new items. A factor whose items were all dropped from the bank is no
        surprise if the model has a further one in its place.
        """
        assert model.names is not None
        has_further = len(model.names) > len(self.traits)
        absent = [name for name in self.whole.factors if name not in self.bank.factors]
        if has_further:
            absent = [name for name in absent if name in self.unmeasured]
        if not absent or self.mask.all():
            return []
        message = f"No fixed item in the data measures the bank's {listing(absent)}, so "
        if has_further:
            return [
                f"{message}the further factors of this fit are not on its scale. To put new items "
                "there, add some of its items from the bank to the data."
            ]
        more = f"give {arg.n_factors(len(self.traits) + len(absent))}"
        if model.specification and model.specification.is_written:
            more = f"add a factor to {arg.model:name}"
        return [
            f"{message}the fit lacks that, and new items can load only on {listing(model.names)}. "
            "If some of them measure what is lacking, add bank items that do so to the data, or "
            f"{more} to estimate it on a scale of its own."
        ]

    def _refuse_taken_names(self, model: Model) -> None:
        """Refuse a factor or a facet with the name of one in the bank whose scale it cannot get."""
        if taken := [n for n in (*(model.names or ()), *model.facet_names) if n in self.unmeasured]:
            raise InputError(
                f"The data have none of the bank's items of {show(taken[0])}, so nothing can put a "
                "factor of that name on the bank's scale. Add some of those items, or give the "
                "factor another name."
            )

    def _matched_traits(self, model: Model, items: tuple[Hashable, ...]) -> list[int]:
        """For each of the bank's traits, the number of the model's trait that stands for it.

        That is the one of its name or, failing that, the only one that has all those of its
        items that the model names.
        """
        assert model.names is not None
        assert model.pattern is not None
        columns = []
        for name, slopes in zip(self.traits, self.trait_slopes.T, strict=True):
            its_items = self.positions[slopes != 0]
            is_on = model.pattern[its_items] == 1
            is_on = is_on[is_on.any(axis=1)]
            with_all = np.flatnonzero(is_on.all(axis=0) & is_on.any(axis=0)).tolist()
            matches = [model.names.index(name)] if name in model.names else with_all
            if len(matches) != 1 or matches[0] in columns:
                raise InputError(
                    f"The bank's factor {show(name)}, with {listing(items[j] for j in its_items)}, "
                    f"matches no single factor of {arg.model:name}. Give one of those its name, or "
                    f"name one of those items under it. To fit without them, leave them out of "
                    f"{arg.items}."
                )
            columns += matches
        return columns

    def _refuse_statements(self, model: Model, items: tuple, columns: list[int]) -> None:
        """Refuse a model that constrains a bank item, or gives it a slope that the bank lacks."""
        assert model.specification is not None
        assert model.pattern is not None
        is_stated = np.zeros(self.n_items, bool)
        for entry in model.specification.entries:
            if entry.block in ("loadings", "intercepts"):
                is_stated[entry.place[0]] = True  # type: ignore[index]
            elif entry.block == "dif":
                is_stated[entry.place[1]] = True  # type: ignore[index]
        is_added = model.pattern == 1
        is_added[self.positions[:, None], columns] &= self.trait_slopes == 0
        is_stated |= is_added.any(axis=1)
        if not isinstance(model.facets, bool):
            is_stated |= model.facets[:, len(self.bank.facets) :].any(axis=1)
        if stated := [items[j] for j in np.flatnonzero(is_stated & self.mask)]:
            raise InputError(
                f"The parameters of {listing(stated)} are those of the bank, so {arg.model:name} "
                f"and {arg.facets:name} can give them no value, label or further slope. "
                f"{_FREE_THEM}"
            )

    def _variables(self, columns: list[int]) -> list[Variable]:
        """The model's variable for each of the bank's factors, whose traits are in `columns`."""
        general = [Variable("general", 0)] if self.has_general else []
        facets = [Variable("facet", number) for number in range(len(self.bank.facets))]
        return [*general, *(Variable("trait", k) for k in columns), *facets]

    def _factor_entries(self, variables: list[Variable]) -> Iterator[Entry]:
        """Yield free means and variances for the bank's factors, its facets apart.

        Two factors that the fit behind the bank held uncorrelated stay so.
        """
        parameters = self.bank.parameters
        # Items without errors came from a table, whose factors are uncorrelated only by default.
        covariances = self.whole.item_covariances
        is_from_fit = covariances is not None and covariances.any(axis=(1, 2)).all()
        for k, variable in enumerate(variables[: parameters.n_traits]):
            yield Entry("means", (_ALL, variable), FREE)
            yield Entry("covariances", (_ALL, variable, variable), FREE)
            for m, other in enumerate(variables[: parameters.n_traits]):
                if is_from_fit and parameters.covariance[k, m] == 0:
                    yield Entry("covariances", (_ALL, variable, other), FIXED)

    def _item_entries(self, variables: list[Variable]) -> Iterator[Entry]:
        """Yield an entry that fixes each slope and each intercept of the bank items."""
        parameters = self.bank.parameters
        for row, j in enumerate(self.positions.tolist()):
            for variable, slope in zip(variables, parameters.loadings[row], strict=True):
                yield Entry("loadings", (j, variable), FIXED, slope)
            for t in np.flatnonzero(parameters.has_intercept[row]).tolist():
                yield Entry("intercepts", (j, t), FIXED, parameters.intercepts[row, t])

    def _held_bank(self, columns: list[int]) -> HeldBank:
        """The whole bank, whose `traits` are those in `columns` of the model's."""
        places = [0, *(k + 1 for k in columns)] if self.has_general else columns
        place_of = dict(zip(self.bank.factors, places, strict=True))
        return HeldBank(self.whole, tuple(place_of.get(name, -1) for name in self.whole.factors))

    def _covariances_by_item(self, model: Model, columns: list[int]) -> dict[int, Floats]:
        """The covariance of each bank item's non-zero slopes and intercepts, if the bank has it.

        The keys are the items' positions, and the slopes are in the order of the model's factors.
        """
        parameters, covariances = self.bank.parameters, self.bank.item_covariances
        if covariances is None:
            return {}
        order = np.arange(covariances.shape[1])
        first_trait = 1 if self.has_general else 0
        order[first_trait : parameters.n_traits] = first_trait + np.argsort(columns)
        exists = np.hstack([parameters.loadings != 0, parameters.has_intercept])
        by_item = {}
        for j, covariance, has_place in zip(self.positions, covariances, exists, strict=True):
            places = order[has_place[order]]
            by_item[int(j)] = np.nan_to_num(covariance[np.ix_(places, places)])
        return by_item


def _with_further_names(
    names: tuple[Hashable, ...], n_factors: int, taken: tuple[Hashable, ...]
) -> tuple[Hashable, ...]:
    """Extend the names to `n_factors` with the default ones, such as F3, that are not `taken`."""
    defaults = factor_names(2 * n_factors + len(taken))[len(names) :]
    return (*names, *(name for name in defaults if name not in (*names, *taken)))[:n_factors]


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
