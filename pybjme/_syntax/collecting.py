"""Which parameter each statement of a model is about.

A parameter is known by its block and its place. With j an item's position, c a threshold's number
and p a covariate term's number, all from 0, and with factors and outcomes as `Variable`, these are:

    "loadings"        (j, factor)                 from  F =~ item
    "second_order"    (trait, factor above it)    from  G =~ F
    "intercepts"      (j, c)                      from  item | t1
    "means"           (variable,)                 from  F ~ 1
    "covariances"     two variables, sorted       from  F ~~ G
    "paths"           (regressed, predictor)      from  F ~ G
    "regression"      (p, regressed)              from  F ~ covariate
    "pairs"           two items' names, sorted    from  item ~~ other item
    "item_variances"  (j,)                        from  item ~~ item

The last two are no blocks of the parameter table, and are kept only for checks and notes.
"""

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
    """Map the name of each factor and outcome to its kind and its number within that kind.

    `facets` has the names of all facets that are given, in their order. A facet of the model that
    is not among them gets the number after the last, which no table has.
    """
    by_name = {name: Variable("trait", n) for n, name in enumerate(model.traits)}
    by_name |= {name: Variable("second_order", n) for n, name in enumerate(model.second_order)}
    by_name |= {name: Variable("outcome", n) for n, name in enumerate(model.outcomes)}
    for name, role in model.roles.items():
        if role == "acquiescence":
            by_name[name] = Variable("style", 0)
        elif role:
            by_name[name] = Variable("facet", facets.index(name) if name in facets else len(facets))
    return by_name


class Collector:
    """Finds the parameter of each statement, and refuses the statements that are about none.

    The constructor does all the work. Afterwards `parameters` holds the named parameters with one
    cell for each group, and `variables` maps the names of factors and outcomes to `Variable`.
    """

    def __init__(
        self,
        model: NamedModel,
        responses: Responses,
        facets: tuple[Hashable, ...],
        terms: CovariateTerms | None,
    ) -> None:
        self._model = model
        self._responses = responses
        self._items = item_columns(responses)
        self.variables = variables_of(model, facets)
        self._names_by_formula: dict[str, tuple[str, ...]] = {}
        self.parameters = NamedParameters(responses.groups.labels if responses.groups else ())
        model.refuse_products(self._items)
        for statement in model.loadings:
            self._add_slopes(statement)
        for statement in model.pairs:
            self.parameters.add(
                "pairs", tuple(sorted(map(str, (statement.left, statement.right)))), statement
            )
        for statement in model.item_covariances:
            if statement.left == statement.right:
                self._add_item_variance(statement)
        for statement in model.second_order_loadings:
            self._add_second_order(statement)
        for statement in model.having("|"):
            self._add_threshold(statement)
        for statement in model.having(MEAN):
            self._add_mean(statement)
        for statement in model.having("~~"):
            if statement not in model.item_covariances:
                self._add_covariance(statement)
        for statement in model.paths:
            place = (
                self._regression_variable(statement, statement.left),
                self._regression_variable(statement, statement.right.strip("`")),
            )
            self.parameters.add("paths", place, statement)
        for statement in model.effects:
            self._add_effects(statement, terms)
        self.parameters.make_cells()

    def _add_slopes(self, statement: Statement) -> None:
        """Add the slope of each item on the right of an =~ statement, on the factor on its left."""
        for j, _ in self._model.items_of(statement, self._items):
            self.parameters.add("loadings", (j, self.variables[statement.left]), statement)

    def _add_item_variance(self, statement: Statement) -> None:
        """Add the residual variance `item ~~ item`. Refuse a name that is no factor's indicator."""
        if statement.left not in self._model.indicators:
            hint = Columns([*self.variables, *sorted(self._model.indicators)]).hint(statement.left)
            raise statement.refusal(
                f"{show(statement.left)} is in no factor and in no regression.{hint}"
            )
        self.parameters.add(
            "item_variances", (position_of(statement, statement.left, self._items),), statement
        )

    def _add_second_order(self, statement: Statement) -> None:
        """Add the loading of the trait on the right of =~ on the second-order factor on its left.

        A third order is refused, and so is a factor with both items and factors under it.
        """
        if statement.right not in self._model.traits or statement.right == statement.left:
            raise statement.refusal(
                f"{show(statement.right)} is no first-order factor, and there is no support for a "
                "third order."
            )
        if statement.left in self._model.traits or self._model.roles[statement.left]:
            raise statement.refusal(
                f"{show(statement.left)} can have items or factors, but not both."
            )
        place = self.variables[statement.right], self.variables[statement.left]
        self.parameters.add("second_order", place, statement)

    def _add_threshold(self, statement: Statement) -> None:
        """Add the intercept that `item | tn` names, which is the item's number n − 1 from 0.

        Thresholds are counted from t1 among the answers that were given. Any other name is refused.
        """
        j = position_of(statement, statement.left, self._items)
        codes = self._responses.codebook.categories[j]
        number = re.fullmatch(r"t([1-9]\d*)", statement.right)
        if number is None or int(number[1]) >= len(codes):
            raise statement.refusal(
                f"{show(statement.left)} has the answers {listing(codes)}, and so has "
                f"{count(len(codes) - 1, 'threshold')}, counted from t1, and no "
                f"{show(statement.right)}. An answer that nobody gave has none, so number "
                "those between the given answers."
            )
        self.parameters.add("intercepts", (j, int(number[1]) - 1), statement)

    def _add_mean(self, statement: Statement) -> None:
        """Add what `name ~ 1` is about, which depends on the kind of the name.

        For a factor or an outcome it is the mean. A covariate's mean is no parameter. An item has
        no mean: fixing it at zero says nothing, another value is refused, and otherwise the
        statement stands for all the item's thresholds, each with its own form of any label.
        """
        if statement.left in self.variables:
            self.parameters.add("means", (self.variables[statement.left],), statement)
        elif statement.left in self._model.covariates:
            self._refuse_constraint_on_covariate(statement)
        # An ordinal item's intercept is zero, as its thresholds are free.
        elif not statement.is_zero:
            j = position_of(statement, statement.left, self._items)
            if any(setting.value is not None for setting in statement.settings):
                raise statement.refusal(
                    f"an item has thresholds in place of a mean. Fix those, as in "
                    f"'{statement.left} | 0.5*t1'."
                )
            # A label makes each of the thresholds equal to its counterpart.
            for c in range(len(self._responses.codebook.categories[j]) - 1):
                settings = (_setting_for_threshold(setting, c) for setting in statement.settings)
                self.parameters.add(
                    "intercepts", (j, c), statement._replace(settings=tuple(settings))
                )

    def _add_covariance(self, statement: Statement) -> None:
        """Add the variance or covariance that a ~~ statement gives factors or outcomes.

        Nothing is added for two covariates, or for a zero that holds anyway: that with a covariate,
        an item, a facet or acquiescence. Any other covariance with one of those is refused.
        """
        names = statement.left, statement.right
        if all(name in self._model.covariates for name in names):
            self._refuse_constraint_on_covariate(statement)
            return
        if unmodelled := [name for name in names if name not in self.variables]:
            # A factor is unrelated to a covariate or an item's residual unless the model says so.
            if (
                statement.is_zero
                and unmodelled[0] in self._model.covariates | self._model.indicators
            ):
                return
            hint = Columns(list(self.variables)).hint(unmodelled[0])
            raise statement.refusal(
                f"{show(unmodelled[0])} is no factor or outcome, and ~~ joins two factors or two "
                f"items, or outcomes.{hint}"
            )
        first, second = sorted(self.variables[name] for name in names)
        if first != second and {first.kind, second.kind} & {"facet", "style"}:
            if not statement.is_zero:
                raise statement.refusal(
                    "facets and acquiescence are uncorrelated with all factors."
                )
            return
        self.parameters.add("covariances", (first, second), statement)

    def _refuse_constraint_on_covariate(self, statement: Statement) -> None:
        """Refuse a value or a label on a covariate's mean or covariance. Naming it is allowed."""
        if any(setting.value is not None or setting.label for setting in statement.settings):
            raise statement.refusal(
                "the covariates' means and covariances are those of the sample, and take no value "
                "or label. Remove it."
            )

    def _regression_variable(self, statement: Statement, name: Hashable) -> Variable:
        """The variable `name` of one side of a regression. Facets and acquiescence are refused."""
        if self.variables[name].kind in ("facet", "style"):
            raise statement.refusal("facets and acquiescence take no part in regressions.")
        return self.variables[name]

    def _add_effects(self, statement: Statement, terms: CovariateTerms | None) -> None:
        """Add the coefficients of `variable ~ term`, one for each column of the design matrix.

        `terms` describes the design matrix of the whole model. A term's columns depend on the other
        terms of the same regression, so all of those are coded together. A statement without a
        modifier adds all columns of that regression. One with a modifier adds only its term's
        column, and is refused unless there is exactly one. A term fixed at zero adds nothing.
        """
        regressed = self._regression_variable(statement, statement.left)
        if statement.is_zero:
            return
        assert terms is not None
        same_regression = [
            effect
            for effect in self._model.effects
            if effect.left == statement.left and not effect.is_zero
        ]
        all_columns = self._design_columns(same_regression)
        if not set(all_columns) <= set(terms.names):
            raise same_regression[0].refusal("an interaction needs its main effects. Add them.")
        term_names = _interacting_names(statement.right)
        term_columns = [name for name in all_columns if _interacting_names(name) == term_names]
        has_modifier = statement.settings != (Setting(),)
        if has_modifier and len(term_columns) > 1:
            raise statement.refusal(
                f"{show(statement.right)} makes the terms {listing(term_columns)}, and a modifier "
                "is for one. Give each a column of its own."
            )
        if has_modifier and not term_columns:
            raise statement.refusal(
                f"{show(statement.right)} can take no modifier. Give it as a column."
            )
        # Should the columns' names not show their terms, all are at least in the model.
        for name in term_columns if has_modifier else all_columns:
            self.parameters.add("regression", (terms.names.index(name), regressed), statement)

    def _design_columns(self, effects: list[Statement]) -> tuple[str, ...]:
        """The names of the design matrix's columns for just these terms, cached by formula."""
        covariates = self._responses.covariates
        assert covariates is not None
        formula = " + ".join(map(term_of, effects))
        if formula not in self._names_by_formula:
            columns = {name: covariates.variables[name] for name in variables(formula)}
            subset = replace(covariates, formula=formula, variables=columns)
            terms = CovariateTerms.learned(subset, self._responses.index)[0]
            self._names_by_formula[formula] = terms.names
        return self._names_by_formula[formula]


def _interacting_names(term: str) -> set[str]:
    """The names between the colons of a term or a column, without levels, backticks and spaces.

    Both the term "age:sex" and its column "age:sex[T.m]" give {"age", "sex"}.
    """
    return set(re.sub(r"\[.*?\](?=:|$)|[`\s]", "", term).split(":"))


def _setting_for_threshold(setting: Setting, number: int) -> Setting:
    """Turn a setting of an item's mean into that of its threshold `number`, counted from 0.

    The label "a" becomes "a.t1" for the first threshold, and a target of equal() is numbered too,
    so that only the corresponding thresholds of two items are tied. Any start is dropped.
    """
    label = f"{setting.label}.t{number + 1}" if setting.label else ""
    equal_to = f"{setting.equal_to}|{number}" if setting.equal_to else ""
    return Setting(is_freed=setting.is_freed, label=label, equal_to=equal_to)
