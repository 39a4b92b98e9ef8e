"""Writing a bank's items into the model of a call with `fixed`, where they set the factors' scale.

The *bank items* are those of the bank that the data have, and all others are *new*. There are J
items and K traits. A *pattern* (J, K) has 0 for a slope that is zero, 1 for one that is in the
model, and NaN for one that the data may set to zero.
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np

from pybjme._api.fixed import FREE_THEM, FixedItems
from pybjme._bank.extending import HeldBank
from pybjme._errors import InputError
from pybjme._fitting.request import Model
from pybjme._kernels.layout import Floats
from pybjme._model.specification import Entry, Specification, Variable
from pybjme._model.table import FIXED, FREE, NamedStructure
from pybjme._naming import factor_names
from pybjme._wording import arg, listing, show

_ALL = slice(None)


def with_bank_pattern(fixed: FixedItems, model: Model) -> Model:
    """Give a model without statements the bank's factors, and its items' zeros.

    The bank's factors come first, unless a pattern names them elsewhere. The new items' slopes
    are as in any pattern, and otherwise left to the data.
    """
    assert model.candidates is not None
    n_traits = model.candidates[0]
    names = model.names or _with_further_names(fixed.traits, n_traits, fixed.unmeasured)
    pattern = model.pattern
    if pattern is None:
        pattern = np.full((fixed.n_items, n_traits), np.nan if n_traits > 1 else 1.0)
    columns = [names.index(name) for name in fixed.traits if name in names]
    if len(columns) < len(fixed.traits):
        raise InputError(
            f"The bank's factors are {listing(fixed.traits)}, and the pattern's are "
            f"{listing(names)}. Give it a column for each of the bank's."
        )
    pattern = _with_bank_zeros(fixed, pattern, columns)
    keys = np.where(np.isin(np.arange(n_traits), columns), 0.0, pattern != 0)
    specification = Specification(NamedStructure.of_keys(keys, is_key=False), is_written=False)
    return replace(model, names=names, pattern=pattern, specification=specification)


def with_fixed_items(fixed: FixedItems, model: Model, items: tuple[Hashable, ...]) -> Model:
    """Return the model with the bank items fixed, and their factors' means and variances free.

    What the model's statements say of those means and variances holds instead. A statement on
    a bank item's own parameters is refused.
    """
    assert model.specification is not None
    assert model.pattern is not None
    specification = model.specification
    _refuse_taken_names(fixed, model)
    columns = _matched_traits(fixed, model, items)
    _refuse_statements(fixed, model, items, columns)
    signs = np.zeros((fixed.n_items, len(columns)))
    signs[fixed.positions] = np.sign(fixed.trait_slopes)
    pattern = _with_bank_zeros(fixed, model.pattern, columns)

    # The bank's slopes set their factors' directions, as markers do.
    named = specification.named
    markers = named.markers.copy()
    markers[: fixed.n_items, columns] = signs
    named = named._replace(markers=markers, banked=fixed.mask)
    if specification.is_written:
        # A bank item that the model does not name counts toward its factor's sum all the same.
        keys = named.keys.copy()
        unnamed = np.flatnonzero(fixed.mask & ~keys.any(axis=1))
        as_keyed = np.where(named.is_signed[columns], signs, np.abs(signs))
        keys[unnamed[:, None], columns] = as_keyed[unnamed]
        named = named._replace(keys=keys)
    set_by_bank = {Variable("trait", k) for k in columns}
    firsts = tuple(p for p in specification.first_indicators if p[1] not in set_by_bank)

    variables = _variables(fixed, columns)
    entries = (
        *_factor_entries(fixed, variables),
        *specification.entries,
        *_item_entries(fixed, variables),
    )
    return replace(
        model,
        pattern=pattern,
        specification=replace(specification, named=named, entries=entries, first_indicators=firsts),
        may_differ=None if model.may_differ is None else model.may_differ & ~fixed.mask,
        bank_covariances=_covariances_by_item(fixed, columns),
        bank=_held_bank(fixed, columns),
        warnings=(
            *model.warnings,
            *fixed.about_misnamed(items),
            *_about_factors(fixed, model),
            *fixed.about_longer_scales(),
        ),
    )


def _with_bank_zeros(fixed: FixedItems, pattern: Floats, columns: list[int]) -> Floats:
    """The pattern in which the bank items have just their own slopes, on the traits `columns`."""
    pattern = pattern.copy()
    pattern[fixed.positions] = 0
    pattern[fixed.positions[:, None], columns] = fixed.trait_slopes != 0
    return pattern


def _about_factors(fixed: FixedItems, model: Model) -> list[str]:
    """A warning, or none, of the bank's factors that no fixed item measures.

    It matters only to new items. A factor whose items were all dropped from the bank is no
    surprise if the model has a further one in its place.
    """
    assert model.names is not None
    has_further = len(model.names) > len(fixed.traits)
    absent = [name for name in fixed.whole.factors if name not in fixed.bank.factors]
    if has_further:
        absent = [name for name in absent if name in fixed.unmeasured]
    if not absent or fixed.mask.all():
        return []
    message = f"No fixed item in the data measures the bank's {listing(absent)}, so "
    if has_further:
        return [
            f"{message}the further factors of this fit are not on its scale. To put new items "
            "there, add some of its items from the bank to the data."
        ]
    more = f"give {arg.n_factors(len(fixed.traits) + len(absent))}"
    if model.specification and model.specification.is_written:
        more = f"add a factor to {arg.model:name}"
    return [
        f"{message}the fit lacks that, and new items can load only on {listing(model.names)}. "
        "If some of them measure what is lacking, add bank items that do so to the data, or "
        f"{more} to estimate it on a scale of its own."
    ]


def _refuse_taken_names(fixed: FixedItems, model: Model) -> None:
    """Refuse a factor or a facet with the name of one in the bank whose scale it cannot get."""
    if taken := [n for n in (*(model.names or ()), *model.facet_names) if n in fixed.unmeasured]:
        raise InputError(
            f"The data have none of the bank's items of {show(taken[0])}, so nothing can put a "
            "factor of that name on the bank's scale. Add some of those items, or give the "
            "factor another name."
        )


def _matched_traits(fixed: FixedItems, model: Model, items: tuple[Hashable, ...]) -> list[int]:
    """For each of the bank's traits, the number of the model's trait that stands for it.

    That is the one of its name or, failing that, the only one that has all those of its
    items that the model names.
    """
    assert model.names is not None
    assert model.pattern is not None
    columns = []
    for name, slopes in zip(fixed.traits, fixed.trait_slopes.T, strict=True):
        its_items = fixed.positions[slopes != 0]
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


def _refuse_statements(fixed: FixedItems, model: Model, items: tuple, columns: list[int]) -> None:
    """Refuse a model that constrains a bank item, or gives it a slope that the bank lacks."""
    assert model.specification is not None
    assert model.pattern is not None
    is_stated = np.zeros(fixed.n_items, bool)
    for entry in model.specification.entries:
        if entry.block in ("loadings", "intercepts"):
            is_stated[entry.place[0]] = True  # type: ignore[index]
        elif entry.block == "dif":
            is_stated[entry.place[1]] = True  # type: ignore[index]
    is_added = model.pattern == 1
    is_added[fixed.positions[:, None], columns] &= fixed.trait_slopes == 0
    is_stated |= is_added.any(axis=1)
    if not isinstance(model.facets, bool):
        is_stated |= model.facets[:, len(fixed.bank.facets) :].any(axis=1)
    if stated := [items[j] for j in np.flatnonzero(is_stated & fixed.mask)]:
        raise InputError(
            f"The parameters of {listing(stated)} are those of the bank, so {arg.model:name} "
            f"and {arg.facets:name} can give them no value, label or further slope. "
            f"{FREE_THEM}"
        )


def _variables(fixed: FixedItems, columns: list[int]) -> list[Variable]:
    """The model's variable for each of the bank's factors, whose traits are in `columns`."""
    general = [Variable("general", 0)] if fixed.has_general else []
    facets = [Variable("facet", number) for number in range(len(fixed.bank.facets))]
    return [*general, *(Variable("trait", k) for k in columns), *facets]


def _factor_entries(fixed: FixedItems, variables: list[Variable]) -> Iterator[Entry]:
    """Yield free means and variances for the bank's factors, its facets apart.

    Two factors that the fit behind the bank held uncorrelated stay so.
    """
    parameters = fixed.bank.parameters
    # Items without errors came from a table, whose factors are uncorrelated only by default.
    covariances = fixed.whole.item_covariances
    is_from_fit = covariances is not None and covariances.any(axis=(1, 2)).all()
    for k, variable in enumerate(variables[: parameters.n_traits]):
        yield Entry("means", (_ALL, variable), FREE)
        yield Entry("covariances", (_ALL, variable, variable), FREE)
        for m, other in enumerate(variables[: parameters.n_traits]):
            if is_from_fit and parameters.covariance[k, m] == 0:
                yield Entry("covariances", (_ALL, variable, other), FIXED)


def _item_entries(fixed: FixedItems, variables: list[Variable]) -> Iterator[Entry]:
    """Yield an entry that fixes each slope and each intercept of the bank items."""
    parameters = fixed.bank.parameters
    for row, j in enumerate(fixed.positions.tolist()):
        for variable, slope in zip(variables, parameters.loadings[row], strict=True):
            yield Entry("loadings", (j, variable), FIXED, slope)
        for t in np.flatnonzero(parameters.has_intercept[row]).tolist():
            yield Entry("intercepts", (j, t), FIXED, parameters.intercepts[row, t])


def _held_bank(fixed: FixedItems, columns: list[int]) -> HeldBank:
    """The whole bank, whose traits are those in `columns` of the model's."""
    places = [0, *(k + 1 for k in columns)] if fixed.has_general else columns
    place_of = dict(zip(fixed.bank.factors, places, strict=True))
    return HeldBank(fixed.whole, tuple(place_of.get(name, -1) for name in fixed.whole.factors))


def _covariances_by_item(fixed: FixedItems, columns: list[int]) -> dict[int, Floats]:
    """The covariance of each bank item's non-zero slopes and intercepts, if the bank has it.

    The keys are the items' positions, and the slopes are in the order of the model's factors.
    """
    parameters, covariances = fixed.bank.parameters, fixed.bank.item_covariances
    if covariances is None:
        return {}
    order = np.arange(covariances.shape[1])
    first_trait = 1 if fixed.has_general else 0
    order[first_trait : parameters.n_traits] = first_trait + np.argsort(columns)
    exists = np.hstack([parameters.loadings != 0, parameters.has_intercept])
    by_item = {}
    for j, covariance, has_place in zip(fixed.positions, covariances, exists, strict=True):
        places = order[has_place[order]]
        by_item[int(j)] = np.nan_to_num(covariance[np.ix_(places, places)])
    return by_item


def _with_further_names(
    names: tuple[Hashable, ...], n_factors: int, taken: tuple[Hashable, ...]
) -> tuple[Hashable, ...]:
    """Extend the names to `n_factors` with the default ones, such as F3, that are not `taken`."""
    defaults = factor_names(2 * n_factors + len(taken))[len(names) :]
    return (*names, *(name for name in defaults if name not in (*names, *taken)))[:n_factors]
