"""What each name in `model` stands for, and what that asks of the reading of the data.

A statement is `left operator right` in lavaan's syntax: =~ gives a factor an indicator, ~ is a
regression, and ~~ is a variance or a covariance. An item's *position* j counts from 0 among the
`Columns` that are given. A *trait* is an ordinary first-order factor: one with items, which is
neither a facet nor acquiescence.
"""

from collections.abc import Hashable, Iterable, Mapping
from itertools import combinations
from typing import Any

from pybjme._errors import InputError, message_of
from pybjme._responses import Responses
from pybjme._responses.formula import formula_of, variables
from pybjme._responses.selection import Columns, Selection
from pybjme._syntax.statements import MEAN, ROLES, Statement, statements
from pybjme._wording import arg, listing, show


class NamedModel(Selection):
    """The option `model`, with its statements sorted by kind. It selects the items that it names.

    A name is a factor if it stands before =~, and an item if it follows one. Any other is an
    outcome if it is regressed, or covaries with a factor or an outcome, and else a covariate.

    Attributes
    ----------
    roles
        For every factor's name: "facet", "acquiescence", or an empty text for any other factor.
    traits, second_order, outcomes
        The names of these variables, in the order in which they first appear.
    indicators, covariates
        The names of the items after =~ (none for a mapping), and of the covariates' columns.
    loadings, second_order_loadings
        The =~ statements with items on the right, and those with a factor there.
    paths, effects
        The ~ statements with a factor or an outcome on the right, and those with a covariate.
    item_covariances, pairs
        The ~~ statements about items alone, and those of them that join two different items.
    formula
        The regression formula that reads all covariates' terms, and then the outcomes.
    """

    def __init__(self, model: str | Mapping[Hashable, Any]) -> None:
        self.is_mapping = isinstance(model, Mapping)
        self.statements = statements(model)

        # The factors and their indicators. In a mapping no factor can be an indicator.
        measurements = self.having("=~")
        self.roles = {statement.left: "" for statement in measurements}
        self.second_order_loadings: list[Statement] = []
        self.loadings: list[Statement] = []
        for statement in measurements:
            if statement.role in ROLES:
                self.roles[statement.left] = statement.role
            if not self.is_mapping and statement.right in self.roles:
                self.second_order_loadings.append(statement)
            else:
                self.loadings.append(statement)
        self.traits = [name for name in _left_names(self.loadings) if not self.roles[name]]
        self.second_order = _left_names(self.second_order_loadings)
        if not self.traits:
            raise measurements[0].refusal("no factor has items of its own. Add one.")
        self.indicators = set() if self.is_mapping else {loading.right for loading in self.loadings}
        self._refuse_unknown_targets()

        # The regressions.
        self.outcomes = self._find_outcomes()
        modelled = {*self.roles, *self.outcomes}
        regressions = self.having("~")
        self.paths = [
            statement for statement in regressions if statement.right.strip("`") in modelled
        ]
        self.effects = [statement for statement in regressions if statement not in self.paths]
        self.covariates = {
            name for effect in self.effects for name in self._covariate_columns(effect)
        }

        # The items' residual variances and covariances.
        non_items = modelled | self.covariates
        self.item_covariances = [
            statement
            for statement in self.having("~~")
            if not {statement.left, statement.right} & non_items
        ]
        self.pairs = [
            statement for statement in self.item_covariances if statement.left != statement.right
        ]

        terms = [term_of(effect) for effect in self.effects if not effect.is_zero]
        terms += [formula_of([outcome]) for outcome in self.outcomes]
        self.formula = " + ".join(dict.fromkeys(terms))

    def having(self, operator: str) -> list[Statement]:
        """The statements that have this operator, in the model's order."""
        return [statement for statement in self.statements if statement.operator == operator]

    def _refuse_unknown_targets(self) -> None:
        """Refuse an equal() that refers to a loading or a regression which no other line states.

        Variances, means and thresholds exist unnamed, but those two exist only if they are stated.
        """
        if self.is_mapping:  # it has no modifiers
            return
        stated = {
            (statement.left, statement.operator, statement.right)
            for statement in self.statements
            if statement.role != "target"
        }
        for target in self.statements:
            must_be_stated = target.role == "target" and target.operator in ("=~", "~")
            if must_be_stated and (target.left, target.operator, target.right) not in stated:
                name = show(target.settings[0].equal_to)
                raise target.refusal(f"equal() names {name}, which is not in the model. Add it.")

    def _find_outcomes(self) -> list[Hashable]:
        """List the outcomes: the observed variables other than items that the model explains.

        First come those on the left of ~. Then come those that a chain of ~~, none fixed at zero,
        joins to a factor or an outcome. An item on the left of ~ is refused.
        """
        outcomes: dict[Hashable, None] = {}  # a set that keeps its order
        for statement in self.having("~"):
            if statement.left in self.indicators:
                raise statement.refusal(
                    f"{show(statement.left)} cannot be both an item and an outcome. To find items "
                    f"that depend on a variable beyond the factors, give it as {arg.groups}."
                )
            if statement.left not in self.roles:
                outcomes[statement.left] = None
        pairs = [
            (statement.left, statement.right)
            for statement in self.having("~~")
            if not statement.is_zero
        ]
        for _ in pairs:  # each sweep follows the chains at least one link further
            for pair in pairs:
                if any(name in self.roles or name in outcomes for name in pair):
                    others = (n for n in pair if n not in self.roles and n not in self.indicators)
                    outcomes |= dict.fromkeys(others)
        return list(outcomes)

    def _covariate_columns(self, statement: Statement) -> list[str]:
        """The names of the data's columns in the right side of a regression, such as `age:sex`.

        A term that is 0, or that holds an item, a factor or an outcome, is refused.
        """
        if statement.right == "0":
            raise statement.refusal("0 is no variable. To fix a mean at zero, write ~ 0*1.")
        names = list(variables(term_of(statement)))
        for name in names:
            if name in self.indicators:
                raise statement.refusal(
                    f"{show(name)} cannot be both an item and a covariate. Take it out of one of "
                    "the two lines."
                )
            if name in self.roles or name in self.outcomes:
                raise statement.refusal(
                    f"there is no support for interactions or functions of {show(name)}, which is "
                    "a factor or an outcome. Give it by itself."
                )
        return names

    def reading(self, given: Mapping[str, Any], data: Any = None) -> dict[str, Any]:
        """Complete the `given` options of `read_responses` with the model's items and covariates.

        Unless `items` is given, the model selects them. `covariates` becomes the model's formula,
        which reads the outcomes too, unless `data` are `Responses` that were read with that
        formula. Covariates from both the model and elsewhere are refused.
        """
        reading = dict(given)
        already_read = data.covariates if isinstance(data, Responses) else None
        if reading.get("items") is None:
            reading["items"] = self
        if self.formula and not (already_read and already_read.formula == self.formula):
            if already_read or reading.get("covariates") is not None:
                blamed = (self.effects or self.paths or self.having("~~"))[0]
                raise blamed.refusal(
                    f"the covariates are also given by {arg.covariates}. Name all in the model."
                )
            reading["covariates"] = _CheckedFormula(self.formula, self)
        return reading

    def positions(self, columns: Columns) -> list[int]:
        """The sorted positions of the items that load on a factor or have a residual covariance."""
        self.refuse_products(columns)
        named = {j for statement in self.loadings for j, _ in self.items_of(statement, columns)}
        named |= {
            position_of(statement, name, columns)
            for statement in self.pairs
            for name in (statement.left, statement.right)
        }
        return sorted(named)

    def check_observed(self, columns: Columns) -> None:
        """Refuse, by their lines, the covariates and outcomes that the data do not have."""
        self.refuse_products(columns)
        factors = Columns(list(self.roles))
        for statement in (*self.having("~"), *self.having("~~"), *self.having(MEAN)):
            needed: list[Any] = []
            if statement in self.effects and not statement.is_zero:
                needed += self._covariate_columns(statement)
            needed += [name for name in (statement.left, statement.right) if name in self.outcomes]
            for name in needed:
                if columns.get(name) is None:
                    hint = factors.hint(name) or columns.hint(name)
                    raise statement.refusal(f"there is no column or factor {show(name)}.{hint}")

    def refuse_products(self, columns: Columns) -> None:
        """Refuse a regression whose label is the name of a factor, or of a column that is no item.

        A term such as `age*A` was probably meant as an interaction, but lavaan's syntax takes `age`
        for a label.
        """
        for statement in self.having("~"):
            if statement.label in self.roles:
                raise statement.refusal(
                    f"{show(statement.label)} is a factor, but before a * it would be a label. "
                    "There is no support for interactions with factors. For a label, "
                    "choose another name."
                )
            if statement.label in columns.names and statement.label not in self.indicators:
                raise statement.refusal(
                    f"{show(statement.label)} is a column, but before a * it would be a label. For "
                    "an interaction of covariates write age + sex + age:sex, or else choose "
                    "another label."
                )

    def items_of(self, statement: Statement, columns: Columns) -> list[tuple[int, int]]:
        """List (position, sign) for each item on the right of an =~ statement.

        Text names one item, whose sign is 1. A mapping gives a selection of items, as a list or as
        text with commas. There the sign is −1 for an entry with a leading "-", unless that is a
        column's very name.
        """
        if not self.is_mapping:
            if columns.get(statement.left) is not None:
                raise statement.refusal(
                    f"{show(statement.left)} is also a column. Give the factor another name."
                )
            return [(position_of(statement, statement.right, columns), 1)]
        selection, signed_positions = statement.right, []
        if isinstance(selection, str):
            selection = selection.split(",") if columns.get(selection) is None else [selection]
        for entry in selection if isinstance(selection, Iterable) else [selection]:
            is_reversed = isinstance(entry, str) and entry.strip().startswith("-")
            is_reversed = is_reversed and columns.get(entry) is None
            try:
                chosen = columns.select(entry.strip()[1:] if is_reversed else entry, "model")
            except InputError as error:
                raise InputError(
                    message_of(error) + f" The mistake is {statement.where}."
                ) from None
            signed_positions += [(j, -1 if is_reversed else 1) for j in chosen]
        return signed_positions

    def facets(self, columns: Columns) -> dict[Hashable, list[Hashable]]:
        """Map the name of each facet to its items' names.

        The facets are the factors with the comment "facet", and the pairs or triples of items with
        residual covariances, which get names such as "x1~~x2". Statements that are fixed at zero
        add no item. An item in two facets is refused, and so is a covariance at another fixed
        value.
        """
        # Each membership is a statement, the facet's name, and the items that it puts there.
        memberships = [
            (loading, loading.left, [loading.right])
            for loading in self.loadings
            if self.roles[loading.left] == "facet"
        ]
        for pair in self.pairs:
            if any(setting.value for setting in pair.settings):
                raise pair.refusal("two items' residual covariance can be fixed only at zero.")
            joined = sorted(self.joined_by(pair), key=lambda name: position_of(pair, name, columns))
            memberships.append((pair, "~~".join(joined), joined))

        items_by_facet: dict[Hashable, dict[Hashable, None]] = {}  # sets that keep their order
        facet_by_item: dict[int, Hashable] = {}
        for statement, facet, items in memberships:
            if statement.is_zero:
                continue
            for item in items:
                j = position_of(statement, item, columns)
                if facet_by_item.setdefault(j, facet) != facet:
                    raise statement.refusal(
                        f"{show(columns.names[j])} is already in {show(facet_by_item[j])}. An item "
                        "can be in one pair, in one triple with all three pairs, or in one facet. "
                        "Join them, as in 'Same =~ q1 + q2 + q3 + q4 # facet'."
                    )
                items_by_facet.setdefault(facet, {})[columns.names[j]] = None
        return {facet: list(items) for facet, items in items_by_facet.items()}

    def joined_by(self, pair: Statement) -> list[str]:
        """The two items of a residual covariance, and any third that covaries with both.

        The three covariances of such a triple are as many parameters as its slopes on one facet.
        """
        free_pairs = {
            frozenset((str(statement.left), statement.right))
            for statement in self.pairs
            if not statement.is_zero
        }
        two_items = [str(pair.left), pair.right]
        for third in sorted({name for names in free_pairs for name in names}):
            if all(
                frozenset(names) in free_pairs for names in combinations([*two_items, third], 2)
            ):
                return [*two_items, third]
        return two_items


class _CheckedFormula(str, Selection):
    """A model's formula of covariates and outcomes, as text and as a selection of columns.

    It keeps the model, so that a column that the data lack is refused by the line that names it.
    """

    _model: NamedModel

    def __new__(cls, text: str, model: NamedModel) -> "_CheckedFormula":
        formula = super().__new__(cls, text)
        formula._model = model
        return formula

    def positions(self, columns: Columns) -> list[int]:
        """The positions of the formula's variables, after checking that the data have them all."""
        self._model.check_observed(columns)
        return [columns.find(name, "model") for name in variables(self)]


def _left_names(some_statements: list[Statement]) -> list[Hashable]:
    """The distinct names on the left of the statements, in the order of their first use."""
    return list(dict.fromkeys(statement.left for statement in some_statements))


def position_of(statement: Statement, name: Any, columns: Columns) -> int:
    """The position among the `columns` of the item `name`. If absent, `statement` is refused."""
    if (position := columns.get(name)) is None:
        if why := columns.why_absent(name):
            raise statement.refusal(why)
        hint = columns.hint(name) or f" The names are {listing(columns.names)}."
        raise statement.refusal(f"there is no item or factor {show(name)}.{hint}")
    return position


def term_of(statement: Statement) -> str:
    """The right side of a regression, as a term that the package formulaic reads.

    Each name of an interaction `a:b` is put in backticks, since a name from R may have dots. A term
    that already has backticks or parentheses is left as it is.
    """
    if "(" in statement.right or "`" in statement.right:
        return statement.right
    return ":".join(f"`{name.strip()}`" for name in statement.right.split(":"))
