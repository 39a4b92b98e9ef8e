"""What the statements of `model` ask of the reading, and the model that they make of the items."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pybjme._api.named_paths import read_paths
from pybjme._api.syntax import Statement, statements
from pybjme._errors import InputError, message_of
from pybjme._fitting.request import Model
from pybjme._model.table import Named
from pybjme._responses import Responses
from pybjme._responses.covariates import Terms
from pybjme._responses.formula import variables
from pybjme._responses.responses import item_columns
from pybjme._responses.selection import Columns, Selection
from pybjme._wording import Option, arg, listing, show


class NamedModel(Selection):
    """The option `model`. As a selection, it stands for the items that it names."""

    def __init__(self, model: str | Mapping[Hashable, Any]) -> None:
        self.is_mapping, said = isinstance(model, Mapping), statements(model)
        of_factors = [own for own in said if own.operator == "=~"]
        self.roles = {own.left: "" for own in of_factors}
        self.roles |= {own.left: own.role for own in of_factors if own.role}
        factors = () if self.is_mapping else self.roles
        self.higher = [own for own in of_factors if factors and own.right in factors]
        self.loadings = [own for own in of_factors if not factors or own.right not in factors]
        self.traits = list(dict.fromkeys(s.left for s in self.loadings if not self.roles[s.left]))
        self.effects = [own for own in said if own.operator == "~"]
        both = [own for own in said if own.operator == "~~"]
        self.pairs = [own for own in both if not {own.left, own.right} & set(self.roles)]
        self.covariances = [own for own in both if own not in self.pairs]
        if not self.traits:
            raise of_factors[0].refusal("no factor has items of its own. Add one.")
        self.formula = _formula(self.effects, self)

    def reading(self, given: Mapping[str, Any], data: Any = None) -> dict[str, Any]:
        """The options for reading the data, with the model's items and covariates."""
        reading, read = dict(given), data.covariates if isinstance(data, Responses) else None
        if reading.get("items") is None:
            reading["items"] = self
        if self.formula and not (read and read.formula == self.formula):
            if read or reading.get("covariates") is not None:
                raise self.effects[0].refusal(
                    f"the covariates are also given by {arg.covariates}. Keep one of the two."
                )
            reading["covariates"] = self.formula
        return reading

    def positions(self, columns: Columns) -> list[int]:
        """Those of the named items, in the table's order."""
        named = {j for own in self.loadings for j, _ in self._items(own, columns)}
        named |= {
            _found(own, name, columns) for own in self.pairs for name in (own.left, own.right)
        }
        return sorted(named)

    def _items(self, own: Statement, columns: Columns) -> list[tuple[int, int]]:
        """The position and the sign of each item in a statement."""
        if not self.is_mapping:
            if columns.get(own.left) is not None:
                raise own.refusal(
                    f"{show(own.left)} is also a column. Give the factor another name."
                )
            return [(_found(own, own.right, columns), -1 if (own.value or 0) < 0 else 1)]
        wanted, found = own.right, []
        if isinstance(wanted, str):
            wanted = wanted.split(",") if columns.get(wanted) is None else [wanted]
        for entry in wanted if isinstance(wanted, Iterable) else [wanted]:
            is_reversed = isinstance(entry, str) and entry.strip().startswith("-")
            is_reversed = is_reversed and columns.get(entry) is None
            try:
                chosen = columns.select(entry.strip()[1:] if is_reversed else entry, "model")
            except InputError as error:
                raise InputError(message_of(error) + f" The mistake is {own.where}.") from None
            found += [(j, -1 if is_reversed else 1) for j in chosen]
        return found

    def as_options(self, options: Mapping[str, Any], responses: Responses) -> tuple[dict, Named]:
        """The other options of `fit` that say the same, and what those cannot say."""
        columns, traits, n_traits = item_columns(responses), self.traits, len(self.traits)
        if options["n_factors"] not in (None, (n_traits,)):
            raise InputError(
                f"{arg.model:name} has {n_traits} first-order factors, and {arg.n_factors:name} "
                f"asks for {listing(options['n_factors'])}. Leave {arg.n_factors:name} out."
            )
        keys, ties, labels, zeros = self._slopes(columns)
        pattern = np.where(
            zeros, 0, np.where(keys != 0, 1, np.nan if options["cross_loadings"] else 0)
        )
        items, factors = (
            pd.Index(list(own), tupleize_cols=False) for own in (columns.names, traits)
        )
        said: dict[str, Any] = {
            "n_factors": (n_traits,),
            "pattern": pd.DataFrame(pattern, items, factors),
        }
        named = Named(keys, ties, labels, None, self.is_mapping)
        paths = read_paths(self, bool(named.sharing.any()))
        if isinstance(paths, np.ndarray):
            said["factor_cov"] = "identity" if np.array_equal(paths, np.eye(n_traits)) else paths
        elif paths is not None:
            named = named._replace(paths=paths)
        if sets := self._facets(columns):
            said["facets"] = sets
        if "acquiescence" in self.roles.values():
            said["response_styles"] = tuple(sorted({*options["response_styles"], "acquiescence"}))
        self._refuse_conflicts(options, said, named, responses)
        return said, named

    def _slopes(self, columns: Columns) -> tuple[np.ndarray, np.ndarray, tuple[str, ...], Any]:
        """The named slopes' signs, the numbers of their labels, those labels, and the zeros."""
        keys = np.zeros((len(columns.names), len(self.traits)))
        zeros, sharing = np.zeros(keys.shape, bool), dict[Any, dict[Any, None]]()
        is_standard = {own.left for own in self.covariances if own.left == own.right and own.value}
        markers: dict[Hashable, float] = {}
        for own in (own for own in self.loadings if not self.roles[own.left]):
            k = self.traits.index(own.left)
            size = abs(own.value or 0)
            # One fixed size only sets the factor's unit, and makes the slopes that have it equal.
            if size and (own.left in is_standard or markers.setdefault(own.left, size) != size):
                raise own.refusal(
                    "a loading can be fixed only at zero, or as the marker that sets a factor's "
                    "unit. To make loadings equal, give them one label."
                )
            for j, sign in self._items(own, columns):
                if keys[j, k] == -sign or (zeros[j, k] if own.value != 0 else keys[j, k]):
                    raise own.refusal(f"{show(columns.names[j])} is named in two ways. Keep one.")
                keys[j, k], zeros[j, k] = sign * (own.value != 0), own.value == 0
                if keys[j, k] and (own.label or size):
                    sharing.setdefault(own.label or (own.left,), {})[j, k] = None
        ties, labels = np.zeros(keys.shape, np.intp), list[str]()
        for label, places in sharing.items():
            if len(places) > 1:
                labels.append(label if isinstance(label, str) else f"equal{len(labels) + 1}")
                where = tuple(np.transpose(list(places)))
                if ties[where].any():
                    raise InputError(f"In {arg.model:name}, a loading has two labels. Keep one.")
                ties[where] = len(labels)
        return keys, ties, tuple(labels), zeros

    def _facets(self, columns: Columns) -> dict[Hashable, list[Hashable]]:
        sets: dict[Hashable, list[Hashable]] = {}
        owners: dict[int, Hashable] = {}
        said = [(s, s.left, [s.right]) for s in self.loadings if self.roles[s.left] == "facet"]
        for own in self.pairs:
            if own.left == own.right:
                raise own.refusal("an item's residual variance is fixed by its model. Remove it.")
            if own.value:
                raise own.refusal("two items' residual covariance can be fixed only at zero.")
            name: Hashable = "~~".join(
                sorted((str(own.left), own.right), key=lambda n: _found(own, n, columns))
            )
            said.append((own, name, [own.left, own.right]))
        labels = [s.label for s in (*self.loadings, *self.higher, *self.covariances, *self.pairs)]
        for own, name, items in said:
            if own.label and labels.count(own.label) > 1:
                raise own.refusal("there is no support for equalities in a facet or a pair.")
            for j in (_found(own, item, columns) for item in items if own.value != 0):
                if owners.setdefault(j, name) != name:
                    raise own.refusal(
                        f"{show(columns.names[j])} is already in {show(owners[j])}, and can be in "
                        "one pair or facet only. Join them, as in 'Same =~ q1 + q2 + q3 # facet'."
                    )
                sets.setdefault(name, []).append(columns.names[j])
        return sets

    def _refuse_conflicts(
        self, options: Mapping[str, Any], said: dict[str, Any], named: Named, responses: Responses
    ) -> None:
        sets_correlations = named.paths is not None or "factor_cov" in said
        is_fixed = not isinstance(options["factor_cov"], str) or options["factor_cov"] == "identity"
        needs_refinement = named.paths or named.labels or {"facets", "response_styles"} & set(said)
        conflicts = [
            (sets_correlations and is_fixed, "says how the factors are related", "factor_cov"),
            (
                sets_correlations and options["general_factor"],
                "relates the factors",
                "general_factor",
            ),
            ("facets" in said and options["facets"], "has facets or pairs of items", "facets"),
        ]
        for what, name in ((what, name) for is_met, what, name in conflicts if is_met):
            raise InputError(f"{arg.model:name} {what}. Leave {Option(name):name} out.")
        if needs_refinement and not options["refine"]:
            raise InputError(
                f"The labels, pairs and second-order factors of {arg.model:name} need the "
                f"refinement. Drop {arg.refine(False)}."
            )
        if named.sharing.any() and responses.covariates is not None:
            raise InputError(
                f"With {arg.covariates:name}, the factors of {arg.model:name} cannot share a "
                "label. Give each factor labels of its own."
            )

    def with_effects(self, model: Model, responses: Responses) -> Model:
        """With only those effects of the covariates that the statements name."""
        if not self.effects:
            return model
        assert model.terms is not None
        assert responses.covariates is not None
        factors, names = model.factor_names(len(self.traits)), model.terms.names
        is_asked, known = np.zeros((len(names), len(factors)), bool), responses.covariates.variables
        for k, factor in enumerate(factors):
            own = [s for s in self.effects if s.left == factor and s.value != 0]
            if formula := " + ".join(map(_term, own)):
                columns = {name: known[name] for name in variables(formula)}
                some = replace(responses.covariates, formula=formula, variables=columns)
                terms = Terms.learned(some, responses.index)[0].names
                if not set(terms) <= set(names):
                    raise own[0].refusal("an interaction needs its main effects. Add them.")
                is_asked[:, k] = np.isin(names, terms)
        return replace(model, terms=replace(model.terms, is_asked=is_asked))


def _found(own: Statement, name: Any, columns: Columns) -> int:
    if (position := columns.get(name)) is None:
        if why := columns.why_left_out(name):
            raise own.refusal(why)
        hint = columns.hint(name) or f" The names are {listing(columns.names)}."
        raise own.refusal(f"there is no item or factor {show(name)}.{hint}")
    return position


def _term(own: Statement) -> str:
    """As formulaic reads it. A name from R may have dots."""
    if "(" in own.right or "`" in own.right:
        return own.right
    return ":".join(f"`{name.strip()}`" for name in own.right.split(":"))


def _formula(effects: list[Statement], model: NamedModel) -> str:
    """That of all factors' covariates."""
    for own in effects:
        if own.right in ("0", "1"):
            raise own.refusal("there is no support for intercepts and means (~ 1).")
        if own.right.strip("`") in model.roles:
            raise own.refusal("there is no support for regressions between factors. Write ~~.")
        if own.left not in model.traits:
            hint = Columns(model.traits).hint(own.left)
            raise own.refusal(
                f"only a first-order factor can be regressed, and {show(own.left)} is none.{hint}"
            )
        if own.label or own.value:
            raise own.refusal(
                "an effect takes no label, and can be fixed only at zero. For an interaction write "
                "age + sex + age:sex."
            )
    return " + ".join(dict.fromkeys(_term(own) for own in effects if own.value != 0))
