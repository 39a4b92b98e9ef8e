"""What each name in `model` stands for, and what that asks of the reading of the data."""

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
    """The option `model`. As a selection, it stands for the items that it names.

    A name is a factor if it stands before =~, and an item if it follows one. Any other is an
    outcome if it is regressed, or covaries with a factor or an outcome, and else a covariate.
    """

    def __init__(self, model: str | Mapping[Hashable, Any]) -> None:
        self.is_mapping, self.statements = isinstance(model, Mapping), statements(model)
        of_factors = self.having("=~")
        self.roles = {own.left: "" for own in of_factors}
        self.roles |= {own.left: own.role for own in of_factors if own.role in ROLES}
        factors = () if self.is_mapping else self.roles
        self.higher = [own for own in of_factors if factors and own.right in factors]
        self.loadings = [own for own in of_factors if not factors or own.right not in factors]
        self.traits = list(dict.fromkeys(s.left for s in self.loadings if not self.roles[s.left]))
        self.second_order = list(dict.fromkeys(own.left for own in self.higher))
        if not self.traits:
            raise of_factors[0].refusal("no factor has items of its own. Add one.")
        self.indicators = set() if self.is_mapping else {own.right for own in self.loadings}
        self._refuse_unknown_targets()

        self.outcomes = self._outcomes()
        modelled = {*self.roles, *self.outcomes}
        self.paths = [own for own in self.having("~") if own.right.strip("`") in modelled]
        self.effects = [own for own in self.having("~") if own not in self.paths]
        self.covariates = {name for own in self.effects for name in self._columns_of(own)}
        observed = modelled | self.covariates
        self.of_items = [own for own in self.having("~~") if not {own.left, own.right} & observed]
        self.pairs = [own for own in self.of_items if own.left != own.right]
        terms = [term_of(own) for own in self.effects if not own.is_zero]
        self.formula = " + ".join(dict.fromkeys([*terms, *map(formula_of, zip(self.outcomes))]))

    def having(self, operator: str) -> list[Statement]:
        """The statements with one operator."""
        return [own for own in self.statements if own.operator == operator]

    def _refuse_unknown_targets(self) -> None:
        """A loading or a regression is a parameter only if the model names it."""
        named = {own[:3] for own in self.statements if own.role != "target" and not self.is_mapping}
        for own in self.statements:
            if own.role == "target" and own.operator in ("=~", "~") and own[:3] not in named:
                name = show(own.settings[0].equal_to)
                raise own.refusal(f"equal() names {name}, which is not in the model. Add it.")

    def _outcomes(self) -> list[Hashable]:
        outcomes: dict[Hashable, None] = {}  # a set that keeps its order
        for own in self.having("~"):
            if own.left in self.indicators:
                raise own.refusal(
                    f"{show(own.left)} cannot be both an item and an outcome. To find items that "
                    f"depend on a variable beyond the factors, give it as {arg.groups}."
                )
            if own.left not in self.roles:
                outcomes[own.left] = None
        pairs = [(own.left, own.right) for own in self.having("~~") if not own.is_zero]
        for _ in pairs:
            for pair in pairs:
                if any(name in self.roles or name in outcomes for name in pair):
                    others = (n for n in pair if n not in self.roles and n not in self.indicators)
                    outcomes |= dict.fromkeys(others)
        return list(outcomes)

    def _columns_of(self, own: Statement) -> list[str]:
        """Those in the term of a covariate."""
        if own.right == "0":
            raise own.refusal("0 is no variable. To fix a mean at zero, write ~ 0*1.")
        names = list(variables(term_of(own)))
        for name in names:
            if name in self.indicators:
                raise own.refusal(
                    f"{show(name)} cannot be both an item and a covariate. Take it out of one of "
                    "the two lines."
                )
            if name in self.roles or name in self.outcomes:
                raise own.refusal(
                    f"there is no support for interactions or functions of {show(name)}, which is "
                    "a factor or an outcome. Give it by itself."
                )
        return names

    def reading(self, given: Mapping[str, Any], data: Any = None) -> dict[str, Any]:
        """The options for reading the data. Outcomes are read as covariates are."""
        reading, read = dict(given), data.covariates if isinstance(data, Responses) else None
        if reading.get("items") is None:
            reading["items"] = self
        if self.formula and not (read and read.formula == self.formula):
            if read or reading.get("covariates") is not None:
                raise (self.effects or self.paths or self.having("~~"))[0].refusal(
                    f"the covariates are also given by {arg.covariates}. Name all in the model."
                )
            reading["covariates"] = _Formula(self.formula, self)
        return reading

    def positions(self, columns: Columns) -> list[int]:
        """Those of the named items, in the table's order."""
        self.refuse_products(columns)
        named = {j for own in self.loadings for j, _ in self.items_of(own, columns)}
        named |= {
            position_of(own, name, columns) for own in self.pairs for name in (own.left, own.right)
        }
        return sorted(named)

    def check_observed(self, columns: Columns) -> None:
        """Refuse, by their lines, the covariates and outcomes that the data do not have."""
        self.refuse_products(columns)
        factors = Columns(list(self.roles))
        for own in (*self.having("~"), *self.having("~~"), *self.having(MEAN)):
            names = self._columns_of(own) if own in self.effects and not own.is_zero else []
            for name in (*names, *(n for n in (own.left, own.right) if n in self.outcomes)):
                if columns.get(name) is None:
                    hint = factors.hint(name) or columns.hint(name)
                    raise own.refusal(f"there is no column or factor {show(name)}.{hint}")

    def refuse_products(self, columns: Columns) -> None:
        """Refuse a term such as `age*A`, in which lavaan's syntax takes `age` for a label."""
        for own in self.having("~"):
            if own.label in self.roles:
                raise own.refusal(
                    f"{show(own.label)} is a factor, but before a * it would be a label. There is "
                    "no support for interactions with factors. For a label, choose another name."
                )
            if own.label in columns.names and own.label not in self.indicators:
                raise own.refusal(
                    f"{show(own.label)} is a column, but before a * it would be a label. For an "
                    "interaction of covariates write age + sex + age:sex, or else choose another "
                    "label."
                )

    def items_of(self, own: Statement, columns: Columns) -> list[tuple[int, int]]:
        """The position of each item in a statement, with −1 for one that a mapping reverses."""
        if not self.is_mapping:
            if columns.get(own.left) is not None:
                raise own.refusal(
                    f"{show(own.left)} is also a column. Give the factor another name."
                )
            return [(position_of(own, own.right, columns), 1)]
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

    def facets(self, columns: Columns) -> dict[Hashable, list[Hashable]]:
        """The items of each facet, and of each pair or triple with residual covariances."""
        sets: dict[Hashable, dict[Hashable, None]] = {}
        owners: dict[int, Hashable] = {}
        said = [(s, s.left, [s.right]) for s in self.loadings if self.roles[s.left] == "facet"]
        for own in self.pairs:
            if any(setting.value for setting in own.settings):
                raise own.refusal("two items' residual covariance can be fixed only at zero.")
            joined = sorted(self.joined_by(own), key=lambda name: position_of(own, name, columns))
            said.append((own, "~~".join(joined), joined))
        for own, name, items in said:
            for j in (position_of(own, item, columns) for item in items if not own.is_zero):
                if owners.setdefault(j, name) != name:
                    raise own.refusal(
                        f"{show(columns.names[j])} is already in {show(owners[j])}. An item can be "
                        "in one pair, in one triple with all three pairs, or in one facet. Join "
                        "them, as in 'Same =~ q1 + q2 + q3 + q4 # facet'."
                    )
                sets.setdefault(name, {})[columns.names[j]] = None
        return {name: list(items) for name, items in sets.items()}

    def joined_by(self, pair: Statement) -> list[str]:
        """The two items of a residual covariance, and any third that covaries with both.

        The three covariances of such a triple are as many parameters as its slopes on one facet.
        """
        free = {frozenset((str(own.left), own.right)) for own in self.pairs if not own.is_zero}
        both = [str(pair.left), pair.right]
        for third in sorted({name for names in free for name in names}):
            if all(frozenset(names) in free for names in combinations([*both, third], 2)):
                return [*both, third]
        return both


class _Formula(str, Selection):
    """A model's covariates and outcomes, which checks them against the data's columns."""

    _model: NamedModel

    def __new__(cls, text: str, model: NamedModel) -> "_Formula":
        formula = super().__new__(cls, text)
        formula._model = model
        return formula

    def positions(self, columns: Columns) -> list[int]:
        self._model.check_observed(columns)
        return [columns.find(name, "model") for name in variables(self)]


def position_of(own: Statement, name: Any, columns: Columns) -> int:
    """That of an item that a statement names."""
    if (position := columns.get(name)) is None:
        if why := columns.why_left_out(name):
            raise own.refusal(why)
        hint = columns.hint(name) or f" The names are {listing(columns.names)}."
        raise own.refusal(f"there is no item or factor {show(name)}.{hint}")
    return position


def term_of(own: Statement) -> str:
    """The right side of a regression, as formulaic reads it. A name from R may have dots."""
    if "(" in own.right or "`" in own.right:
        return own.right
    return ":".join(f"`{name.strip()}`" for name in own.right.split(":"))
