"""A fit as the option `model`: the structure that it found, to be confirmed on other answers.

The structure is which items load on which factors, each factor's direction, and any general factor,
facets and acquiescence. The key of the sums and the answer scales come with it. No estimate is
carried over.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._errors import InputError
from pybjme._files.cells import fold
from pybjme._files.table import Log
from pybjme._fitting.request import Model
from pybjme._model.table import FIXED
from pybjme._responses import Codebook, Responses
from pybjme._responses.earlier import with_earlier_scales
from pybjme._responses.known import KnownCategories
from pybjme._responses.read import with_remarks
from pybjme._responses.responses import item_columns
from pybjme._responses.selection import Columns
from pybjme._result.record import Record
from pybjme._syntax.named_model import NamedModel, position_of
from pybjme._syntax.statements import Statement
from pybjme._wording import Option, arg, in_a_row, listing, show

# The syntax calls an item by this and its position, since an item may be named "F1" like a factor.
_ITEM = "item@"


class ModelOfFit(NamedModel):
    """The model that a fit's structure amounts to. It selects all the items of that fit."""

    def __init__(self, record: Record) -> None:
        _refuse_more_than_structure(record)
        super().__init__(_as_keys(record) or _as_syntax(record))
        self._record = record
        self.statements = self.loadings = list(map(self._in_the_fits_terms, self.statements))
        if not self.is_mapping:
            self.indicators = {loading.right for loading in self.loadings}

    def _in_the_fits_terms(self, statement: Statement) -> Statement:
        """The statement with its item's name, and without a line, which the user never wrote."""
        if not self.is_mapping:
            j = int(statement.right.removeprefix(_ITEM))
            statement = statement._replace(right=self._record.codebook.items[j])
        return statement._replace(where=f"the fit's factor {show(statement.left)}")

    def items_of(self, statement: Statement, columns: Columns) -> list[tuple[int, int]]:
        """As for any model, except that a factor may have the name of a column."""
        if self.is_mapping:
            return super().items_of(statement, columns)
        return [(position_of(statement, statement.right, columns), 1)]

    def positions(self, columns: Columns) -> list[int]:
        """The sorted positions of the fit's items, also of those that load on no named factor."""
        return sorted(columns.find(item, "model") for item in self._record.codebook.items)

    def reading(self, given: Mapping[str, Any], data: Any = None) -> dict[str, Any]:
        """As for any model, and with the fit's order of the answers if `data` are still unread."""
        reading = super().reading(given, data)
        if not isinstance(data, Responses):
            categories = KnownCategories.of(reading.get("categories"))
            reading["categories"] = categories._replace(earlier=self._record.codebook)
        return reading

    def on_its_scales(self, responses: Responses) -> Responses:
        """The responses with the fit's answer scales, and a warning of answers beyond those."""
        first, log = self._record.codebook, Log()
        rows = list(map(item_columns(responses).get, first.items))
        codebook, beyond = with_earlier_scales(responses.codebook, first, rows)
        as_read = responses.codebook
        if codebook.scales != as_read.scales or codebook.assumed != as_read.assumed:
            log.notes.append(
                f"Items without a declared answer scale keep that of the fit in {arg.model:name}."
            )
        if beyond:
            log.warnings.append(
                f"The answer scale of {listing(beyond, 6)} goes beyond that of the fit in "
                f"{arg.model:name}, so the two fits' sums may count them differently. Code both "
                f"samples alike, and give both fits the whole scale as {arg.categories}."
            )
        return with_remarks(replace(responses, codebook=codebook), log)

    def options(self, given: Mapping[str, Any], has_waves: bool) -> dict[str, Any]:
        """The checked options of `fit`, with any general factor of this model.

        Parts of the structure that the other options leave no room for are refused.
        """
        has_general = self._record.table.has_general
        parts = {
            "a general factor": has_general,
            "facets": "facet" in self.roles.values(),
            "acquiescence": "acquiescence" in self.roles.values(),
        }
        if any(parts.values()) and (has_waves or not given["refine"]):
            raise InputError(
                f"The fit in {arg.model:name} has {in_a_row(p for p in parts if parts[p])}, which "
                f"a fit with {arg.waves if has_waves else arg.refine(False)} cannot have. Leave "
                "that option out, or give a fit with ordinary factors alone."
            )
        return {**given, "general_factor": given["general_factor"] or has_general}

    def refuse_left_out(self, responses: Responses) -> None:
        """Refuse responses that were read without some item that loads on one of the factors."""
        record, columns = self._record, item_columns(responses)
        loadings = record.parameters.loadings[:, int(record.table.has_general) :]
        left_out = [
            item
            for item, row in zip(record.codebook.items, loadings, strict=True)
            if row.any() and columns.get(item) is None and not columns.why_left_out(item)
        ]
        if left_out:
            raise InputError(
                f"{arg.items:name} leaves out {listing(left_out)}, which the fit in "
                f"{arg.model:name} has. Choose all its items, or make it again with fewer."
            )

    def completed(self, model: Model, responses: Responses) -> Model:
        """Give the call's `model` the fit's key and signs, and warnings of what else differs."""
        record, specification = self._record, model.specification
        assert specification is not None
        traits = record.table.having("trait")
        keys = np.zeros((responses.n_items, len(traits)))
        carried = np.zeros((responses.n_items, 1 + len(traits)))
        signs = np.sign(record.parameters.traits.loadings)
        # A row here for each of the fit's items, or None.
        rows = list(map(item_columns(responses).get, record.codebook.items))
        for j, row in enumerate(rows):
            if row is not None:
                keys[row] = record.keys[j, traits]
                carried[row, -signs.shape[1] :] = signs[j]
        named = specification.named._replace(keys=keys, is_key=True, carried=carried)
        warnings = self._about_options(model, responses)
        warnings += _about_categories(record.codebook, responses.codebook, rows)
        return replace(
            model,
            specification=replace(specification, named=named, first_indicators=()),
            warnings=(*model.warnings, *warnings),
        )

    def _about_options(self, model: Model, responses: Responses) -> list[str]:
        """Warnings of the options that the fit had, and the call lacks."""
        record = self._record
        had_and_has = {
            "item_type": (
                set(record.parameters.kinds.types) != {"graded"},
                set(model.kinds.types) != {"graded"},
            ),
            "key": (record.codebook.has_key.any(), responses.codebook.has_key.any()),
            "response_styles": (
                "careless" in record.response_styles,
                "careless" in model.response_styles,
            ),
        }
        warnings = []
        if lacked := [name for name, (had, has) in had_and_has.items() if had and not has]:
            options = in_a_row(f"{Option(name):name}" for name in lacked)
            warnings.append(
                f"{arg.model:name} takes only a fit's structure. That fit also had {options}, "
                "which this one lacks. Give the same again if you want the same model."
            )
        # A fit does not say whether the option or its model's text fixed them.
        kind = record.settings.get("factor_cov")
        was_fixed = kind not in (None, "polychoric", "psych") and not record.table.has_general
        if was_fixed and model.covariance_kind in ("polychoric", "psych"):
            is_zero = kind == "identity"
            cure = f"{arg.factor_cov('identity')}" if is_zero else f"them as {arg.factor_cov}"
            warnings.append(
                f"The factors' covariances were fixed{' at zero' * is_zero} in the fit in "
                f"{arg.model:name}, and are estimated here. To keep them fixed, give {cure}."
            )
        return warnings


def _about_categories(first: Codebook, new: Codebook, rows: list[int | None]) -> list[str]:
    """One warning, or none, of the items whose answers the `new` codebook has in another order.

    `rows` has the position there of each item of the `first`. Only common answers are compared.
    """
    reordered = []
    for j, row in enumerate(rows):
        if row is None:
            continue
        before, now = (list(map(fold, c)) for c in (first.categories[j], new.categories[row]))
        if [code for code in before if code in now] != [code for code in now if code in before]:
            reordered.append(j)
    if not reordered:
        return []
    items = [first.items[j] for j in reordered]
    example = arg.categories({items[0]: list(first.whole_scale(reordered[0]))})
    return [
        f"The answers to {listing(items)} have another order than in the fit in {arg.model:name}. "
        f"To keep that fit's order, read the data with {example}."
    ]


def _refuse_more_than_structure(record: Record) -> None:
    """Refuse a fit with an empty factor, and one whose own model said more than its zeros."""
    table, named = record.table, record.table.named
    is_empty = ~record.parameters.traits.loadings.any(axis=0)
    if empty := [record.factors[k] for k in np.flatnonzero(is_empty)]:
        raise InputError(
            f"No item loads on {listing(empty)} of the fit in {arg.model:name}. Give a fit with "
            "fewer factors."
        )
    if named is None:
        return
    if named.banked is not None and named.banked.any():
        raise InputError(
            f"The fit in {arg.model:name} holds items of a bank, whose parameters cannot be "
            f"carried over. Give it as {arg.fixed}."
        )
    traits = table.having("trait")
    is_fixed = table.statuses["loadings"] == FIXED
    among_traits = np.ix_(traits, traits)
    # A trait's variance is fixed, and its correlations are free, unless the model says otherwise.
    is_usual = (table.statuses["covariances"][0] == FIXED)[among_traits] == np.eye(len(traits))
    has_own_covariances = record.settings.get("factor_cov") == "polychoric" and not is_usual.all()
    parts = {
        "second-order factors": bool(named.second_order),
        "regressions": table.has_regressions,
        "defined figures": bool(named.definitions),
        "fixed or equal parameters": (
            (is_fixed & table.is_present("loadings"))[:, traits].any()
            or any(labels.any() for labels in table.shared_labels.values())
            or table.tied[:, traits].any()
            or not np.isnan(table.values["intercepts"]).all()
            or table.by_group.any()
            or table.stated_means.any()
            or record.has_stated_units
            or (has_own_covariances and not (named.second_order or table.has_regressions))
        ),
    }
    if any(parts.values()):
        raise InputError(
            f"The fit in {arg.model:name} has {in_a_row(part for part in parts if parts[part])}, "
            "which cannot be carried over. Give the text of its model again."
        )


def _as_keys(record: Record) -> dict[Hashable, list[Any]] | None:
    """Each factor's items, if a fit has nothing but its keys. So any name of a factor is kept."""
    named, parameters = record.table.named, record.parameters
    if named is None or not named.is_key or parameters.n_factors > parameters.n_traits:
        return None
    traits = record.table.having("trait")
    if ((parameters.loadings[:, traits] != 0) != (named.keys != 0)).any():
        return None
    items = record.codebook.items
    return {
        record.factors[k]: [items[j] for j in np.flatnonzero(key)]
        for k, key in zip(traits, named.keys.T, strict=True)
    }


def _as_syntax(record: Record) -> str:
    """A fit's structure in lavaan's syntax, without any general factor."""
    parameters, items = record.parameters, record.codebook.items
    lines = []
    for k, (name, role) in enumerate(zip(record.all_factors, parameters.roles, strict=True)):
        members = np.flatnonzero(parameters.loadings[:, k])
        if role == "trait":
            comment = ""
        elif role == "style":
            members, comment = np.arange(len(items)), "# acquiescence"
        elif role == "facet" and len(members) > 1:  # the stable part of an item over waves is none
            comment = "# facet"
        else:
            continue
        if "`" in str(name):
            raise InputError(
                f"{arg.model:name} cannot carry over the name {show(name)}, which has a backtick. "
                "Rename that factor, and fit again."
            )
        terms = " + ".join(f"`{_ITEM}{j}`" for j in members)
        lines.append(f"`{name}` =~ {terms} {comment}")
    return "\n".join(lines)
