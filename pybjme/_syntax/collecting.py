"""Which parameter each statement of a model is about."""

import re
from collections.abc import Hashable
from dataclasses import replace

from pybjme._model.specification import Variable
from pybjme._responses import Responses
from pybjme._responses.covariates import CovariateTerms
from pybjme._responses.formula import variables
from pybjme._responses.responses import item_columns
from pybjme._responses.selection import Columns
from pybjme._syntax.modifiers import Setting
from pybjme._syntax.named_model import NamedModel, position_of, term_of
from pybjme._syntax.parameters import NamedParameters
from pybjme._syntax.statements import MEAN, Statement
from pybjme._wording import count, listing, show


def variables_of(model: NamedModel, facets: tuple[Hashable, ...]) -> dict[Hashable, Variable]:
    """The factors and outcomes by name. `facets` are all that are given, in their order."""
    found = {name: Variable("trait", n) for n, name in enumerate(model.traits)}
    found |= {name: Variable("second_order", n) for n, name in enumerate(model.second_order)}
    found |= {name: Variable("outcome", n) for n, name in enumerate(model.outcomes)}
    for name, role in model.roles.items():
        if role == "acquiescence":
            found[name] = Variable("style", 0)
        elif role:
            found[name] = Variable("facet", facets.index(name) if name in facets else len(facets))
    return found


class Collector:
    """Gathers the `parameters`, and refuses the statements that are about none."""

    def __init__(
        self,
        model: NamedModel,
        responses: Responses,
        facets: tuple[Hashable, ...],
        terms: CovariateTerms | None,
    ) -> None:
        self._model, self._responses, self._items = model, responses, item_columns(responses)
        self.variables = variables_of(model, facets)
        self._names_by_formula: dict[str, tuple[str, ...]] = {}
        self.parameters = NamedParameters(responses.groups.labels if responses.groups else ())
        model.refuse_products(self._items)
        for own in model.loadings:
            self._add_slopes(own)
        for own in model.pairs:
            self.parameters.add("pairs", tuple(sorted(map(str, (own.left, own.right)))), own)
        for own in model.of_items:
            if own.left == own.right:
                self._add_item_variance(own)
        for own in model.higher:
            self._add_second_order(own)
        for own in model.having("|"):
            self._add_threshold(own)
        for own in model.having(MEAN):
            self._add_mean(own)
        for own in model.having("~~"):
            if own not in model.of_items:
                self._add_covariance(own)
        for own in model.paths:
            place = self._regressed(own, own.left), self._regressed(own, own.right.strip("`"))
            self.parameters.add("paths", place, own)
        for own in model.effects:
            self._add_effects(own, terms)
        self.parameters.make_cells()

    def _add_slopes(self, own: Statement) -> None:
        for j, _ in self._model.items_of(own, self._items):
            self.parameters.add("loadings", (j, self.variables[own.left]), own)

    def _add_item_variance(self, own: Statement) -> None:
        if own.left not in self._model.indicators:
            hint = Columns([*self.variables, *sorted(self._model.indicators)]).hint(own.left)
            raise own.refusal(f"{show(own.left)} is in no factor and in no regression.{hint}")
        self.parameters.add("item_variances", (position_of(own, own.left, self._items),), own)

    def _add_second_order(self, own: Statement) -> None:
        if own.right not in self._model.traits or own.right == own.left:
            raise own.refusal(
                f"{show(own.right)} is no first-order factor, and there is no support for a third "
                "order."
            )
        if own.left in self._model.traits or self._model.roles[own.left]:
            raise own.refusal(f"{show(own.left)} can have items or factors, but not both.")
        place = self.variables[own.right], self.variables[own.left]
        self.parameters.add("second_order", place, own)

    def _add_threshold(self, own: Statement) -> None:
        j = position_of(own, own.left, self._items)
        codes = self._responses.codebook.categories[j]
        number = re.fullmatch(r"t([1-9]\d*)", own.right)
        if number is None or int(number[1]) >= len(codes):
            raise own.refusal(
                f"{show(own.left)} has the answers {listing(codes)}, and so has "
                f"{count(len(codes) - 1, 'threshold')}, counted from t1, and no {show(own.right)}. "
                "An answer that nobody gave has none, so number those between the given answers."
            )
        self.parameters.add("intercepts", (j, int(number[1]) - 1), own)

    def _add_mean(self, own: Statement) -> None:
        if own.left in self.variables:
            self.parameters.add("means", (self.variables[own.left],), own)
        elif own.left in self._model.covariates:
            self._refuse_constraint_on_covariate(own)
        elif not own.is_zero:  # an ordinal item's intercept is zero, as its thresholds are free
            j = position_of(own, own.left, self._items)
            if any(setting.value is not None for setting in own.settings):
                raise own.refusal(
                    f"an item has thresholds in place of a mean. Fix those, as in "
                    f"'{own.left} | 0.5*t1'."
                )
            # A label makes each of the thresholds equal to its counterpart.
            for c in range(len(self._responses.codebook.categories[j]) - 1):
                settings = (_of_threshold(setting, c) for setting in own.settings)
                self.parameters.add("intercepts", (j, c), own._replace(settings=tuple(settings)))

    def _add_covariance(self, own: Statement) -> None:
        names = own.left, own.right
        if all(name in self._model.covariates for name in names):
            self._refuse_constraint_on_covariate(own)
            return
        if others := [name for name in names if name not in self.variables]:
            # A factor is unrelated to a covariate or an item's residual unless the model says so.
            if own.is_zero and others[0] in self._model.covariates | self._model.indicators:
                return
            hint = Columns(list(self.variables)).hint(others[0])
            raise own.refusal(
                f"{show(others[0])} is no factor or outcome, and ~~ joins two factors or two "
                f"items, or outcomes.{hint}"
            )
        first, second = sorted(self.variables[name] for name in names)
        if first != second and {first.kind, second.kind} & {"facet", "style"}:
            if not own.is_zero:
                raise own.refusal("facets and acquiescence are uncorrelated with all factors.")
            return
        self.parameters.add("covariances", (first, second), own)

    def _refuse_constraint_on_covariate(self, own: Statement) -> None:
        if any(setting.value is not None or setting.label for setting in own.settings):
            raise own.refusal(
                "the covariates' means and covariances are those of the sample, and take no value "
                "or label. Remove it."
            )

    def _regressed(self, own: Statement, name: Hashable) -> Variable:
        if self.variables[name].kind in ("facet", "style"):
            raise own.refusal("facets and acquiescence take no part in regressions.")
        return self.variables[name]

    def _add_effects(self, own: Statement, terms: CovariateTerms | None) -> None:
        """One for each column that the statement's term adds to the others of its left side."""
        left = self._regressed(own, own.left)
        if own.is_zero:
            return
        assert terms is not None
        beside = [s for s in self._model.effects if s.left == own.left and not s.is_zero]
        names = self._term_names(beside)
        if not set(names) <= set(terms.names):
            raise beside[0].refusal("an interaction needs its main effects. Add them.")
        columns = [name for name in names if _parts(name) == _parts(own.right)]
        if own.settings != (Setting(),) and len(columns) > 1:
            raise own.refusal(
                f"{show(own.right)} makes the terms {listing(columns)}, and a modifier is for one. "
                "Give each a column of its own."
            )
        # Should the columns' names not show their terms, all are at least in the model.
        for name in names if own.settings == (Setting(),) else columns:
            self.parameters.add("regression", (terms.names.index(name), left), own)
        if not columns and own.settings != (Setting(),):
            raise own.refusal(f"{show(own.right)} can take no modifier. Give it as a column.")

    def _term_names(self, effects: list[Statement]) -> tuple[str, ...]:
        covariates, formula = self._responses.covariates, " + ".join(map(term_of, effects))
        assert covariates is not None
        if formula not in self._names_by_formula:
            columns = {name: covariates.variables[name] for name in variables(formula)}
            some = replace(covariates, formula=formula, variables=columns)
            self._names_by_formula[formula] = CovariateTerms.learned(some, self._responses.index)[
                0
            ].names
        return self._names_by_formula[formula]


def _parts(term: str) -> set[str]:
    """The factors of a term or of one of its columns, without the levels in brackets."""
    return set(re.sub(r"\[.*?\](?=:|$)|[`\s]", "", term).split(":"))


def _of_threshold(setting: Setting, number: int) -> Setting:
    """What a label on an item's mean says of one of its thresholds."""
    label = setting.label and f"{setting.label}.t{number + 1}"
    equal_to = setting.equal_to and f"{setting.equal_to}|{number}"
    return Setting(None, setting.is_freed, label, None, equal_to)
