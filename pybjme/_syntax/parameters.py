"""The parameters that a model names, with what it says of each in each group, and their labels.

A `Parameter` has one `Cell` for each group, the reference group first. Cells are made equal by
*names*: the labels that the user wrote, the targets of equal(), and tuples for ties that have no
label. The name (label, g) is group g's separate copy of a label. Each set of equal cells gets one
`Label` of the parameter table, and those are numbered from 1. A sign of −1 means "the opposite of".
"""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from pybjme._model.definitions import FUNCTIONS, Definition, evaluate, with_names_replaced
from pybjme._model.table import Label
from pybjme._responses.selection import Columns
from pybjme._syntax.modifiers import ModifierError, Setting, Settings, merged, read_modifier
from pybjme._syntax.statements import Statement
from pybjme._wording import arg, count, listing, show

# A label can join only parameters that the same half of the M-step estimates.
_KIND_OF_BLOCK = {
    "loadings": "an item's slope",
    "intercepts": "a threshold",
    "pairs": "two items' covariance",
    "item_variances": "an item's residual variance",
}
_FACTORS_KIND = "a parameter of the factors"


@dataclass
class Cell:
    """One parameter in one group."""

    value: float | None = None  # if it is fixed, in the metric of the syntax
    is_freed: bool = False
    start: float | None = None
    names: list[Hashable] = field(default_factory=list)  # of its labels, and of unnamed ties
    sign: int = 1  # against the other cells with its label
    label: int = 0  # the number of that label in the table


@dataclass(eq=False)
class Parameter:
    """A parameter that the model names, with all that its statements say of it."""

    block: str
    place: tuple  # along the block's axes, without any for the groups
    statement: Statement  # the first that names it
    settings: Settings
    cells: list[Cell] = field(default_factory=list)  # one for each group

    @property
    def is_by_group(self) -> bool:
        """Whether the parameter has a setting for each group, from a modifier of the form c()."""
        return len(self.settings) > 1

    @property
    def is_bare(self) -> bool:
        """Whether the model only names the parameter, with no modifier other than a start."""
        return all(setting._replace(start=None) == Setting() for setting in self.settings)


class NamedParameters:
    """Collects the parameters that a model names, and then settles which of them are equal.

    Call `add` for each statement, then `make_cells`, then `settle`, and then `definitions`.
    """

    def __init__(self, groups: tuple[Hashable, ...]) -> None:
        self.groups = groups
        self.n_groups = max(len(groups), 1)
        self._by_place: dict[tuple, Parameter] = {}
        self.labels: list[Label] = []  # label number n is `labels[n − 1]`
        # For each label that the user wrote: the table's label, as "a" or if opposite as "(-a)".
        self._aliases: dict[str, str] = {}

    def add(self, block: str, place: tuple, statement: Statement) -> None:
        """Record what a statement says of a parameter, merged with what earlier ones said.

        Contradictions are refused. So is a slope that only one of its statements fixes at zero.
        """
        settings = self._checked_settings(statement)
        parameter = self._by_place.get((block, place))
        if parameter is None:
            self._by_place[block, place] = Parameter(block, place, statement, settings)
            return
        was_zero = all(setting.value == 0 for setting in parameter.settings)
        is_zero = all(setting.value == 0 for setting in settings)
        if block == "loadings" and was_zero != is_zero:
            raise statement.refusal(f"{show(statement.right)} is named in two ways. Keep one.")
        try:
            parameter.settings = merged(parameter.settings, settings)
        except ModifierError as error:
            raise statement.refusal(str(error)) from None

    def of(self, *blocks: str) -> list[Parameter]:
        """The parameters of these blocks, in the order in which they were first added."""
        return [parameter for parameter in self._by_place.values() if parameter.block in blocks]

    def get(self, block: str, *place: Hashable) -> Parameter | None:
        """The parameter at this place of a block, or None if the model does not name it."""
        return self._by_place.get((block, place))

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self._by_place.values())

    def _checked_settings(self, statement: Statement) -> Settings:
        """The statement's settings, one for all groups or one for each. Other counts are refused.

        For data without groups, a c() is cut to its first entry if all others repeat that or are
        NA.
        """
        settings = statement.settings
        if len(settings) in (1, self.n_groups):
            return settings
        # What goes for the first group and is free or the same in any others needs no groups.
        is_later_open = all(
            setting in (settings[0], Setting(is_freed=True)) for setting in settings[1:]
        )
        if self.n_groups == 1 and is_later_open:
            return settings[:1]
        cure = f"Give {arg.groups}." if self.n_groups == 1 else f"They are {listing(self.groups)}."
        raise statement.refusal(
            f"c() has {len(settings)} entries for {count(self.n_groups, 'group')}. {cure}"
        )

    def make_cells(self) -> None:
        """Give every parameter one cell for each group. No parameter may be added after this.

        A single label ties a parameter across the groups, except a correlation or a second-order
        loading: there group g > 0 gets the name (label, g), so it ties only within each group.
        """
        for parameter in self:
            for g in range(self.n_groups):
                setting = parameter.settings[g if parameter.is_by_group else 0]
                names: list[Hashable] = [name for name in (setting.label, setting.equal_to) if name]
                # Each group has its own second-order loadings and correlations, unless c() says no.
                is_standardised = parameter.block == "second_order" or (
                    parameter.block == "covariances" and len(set(parameter.place)) == 2
                )
                if g and is_standardised and not parameter.is_by_group:
                    names = [(name, g) for name in names]
                parameter.cells.append(Cell(setting.value, setting.is_freed, setting.start, names))

    def settle(self, equalities: list[Statement]) -> None:
        """Give each set of equal cells one label's number, and any value that one of them has.

        Cells are equal, or opposite, if they share a name or if the == statements in `equalities`
        join their names.
        """
        sets = _SignedSets()
        named_cells = [
            (parameter, cell) for parameter in self for cell in parameter.cells if cell.names
        ]
        for _, cell in named_cells:
            for name in cell.names:
                sets.join(cell.names[0], name, 1)
        fixed_labels = self._join_equalities(sets, equalities)

        members_by_root: dict[Hashable, list[tuple[Parameter, Cell]]] = defaultdict(list)
        for parameter, cell in named_cells:
            root, sign = sets.find(cell.names[0])
            cell.sign *= sign
            members_by_root[root].append((parameter, cell))
        for root, members in members_by_root.items():
            signs = {str(name): sign for name, sign in sets.members(root) if _is_label(name)}
            root_values = [value * signs[name] for name, value in fixed_labels if name in signs]
            self._add_label(members, signs, root_values)

    def _join_equalities(
        self, sets: "_SignedSets", equalities: list[Statement]
    ) -> list[tuple[str, float]]:
        """Join in `sets` the labels of each `a == b` or `a == -b`, and each group's copies of them.

        Returns (label, value) for each equality of a label and a number, such as `a == 0.5`.
        """
        fixed_labels = []
        for equality in equalities:
            sides = [
                _side_of_equality(equality, text, sets)
                for text in (str(equality.left), equality.right)
            ]
            sides.sort(key=lambda side: not side[0])  # a label comes before a number
            (first, first_sign), (second, second_multiple) = sides
            if not first:
                raise equality.refusal("== needs a label on one side.")
            multiple = first_sign * second_multiple
            if not second:
                fixed_labels.append((first, multiple))
                continue
            pairs: list[tuple[Hashable, Hashable]] = [(first, second)]
            pairs += [((first, g), (second, g)) for g in range(1, self.n_groups)]
            for left, right in pairs:
                if left in sets and right in sets and not sets.join(left, right, int(multiple)):
                    raise equality.refusal("this contradicts another equality. Remove one.")
        return fixed_labels

    def _add_label(
        self, members: list[tuple[Parameter, Cell]], signs: dict[str, int], root_values: list[float]
    ) -> None:
        """Append one label for a set of equal cells, and give them its number and any fixed value.

        `signs` has the user's labels in the set, of which the first names it, each with its sign
        against the set's root. `root_values` are the values that == gives the root. Refused are a
        set with different kinds of parameter or different fixed values, and opposite signs on
        anything but slopes that all groups share.
        """
        statement = members[-1][0].statement
        name = next(iter(signs), "")
        kinds = list(
            dict.fromkeys(
                _KIND_OF_BLOCK.get(parameter.block, _FACTORS_KIND) for parameter, _ in members
            )
        )
        if len(kinds) > 1:
            raise statement.refusal(
                f"the label {show(name)} is that of {kinds[0]} and of {kinds[1]}, which cannot be "
                "made equal. Give them different labels."
            )
        is_opposed = len({cell.sign for _, cell in members}) > 1
        are_shared_slopes = all(
            parameter.block == "loadings" and not parameter.is_by_group for parameter, _ in members
        )
        if is_opposed and not are_shared_slopes:
            raise statement.refusal("only slopes that all groups share can be opposite to others.")
        cell_values = [cell.value * cell.sign for _, cell in members if cell.value is not None]
        values = {*root_values, *cell_values}
        if len(values) > 1:
            raise statement.refusal(
                f"the parameters with the label {show(name)} are fixed at different values. "
                "Keep one."
            )
        n_parameters = len({id(parameter) for parameter, _ in members})
        if not name and n_parameters > 1 and kinds[0] == _KIND_OF_BLOCK["loadings"]:
            name = f"equal{len(self.labels) + 1}"

        # The label's value is read from the cell that comes first in the table, times this sign.
        if kinds[0] == _FACTORS_KIND:
            _, first_cell = members[0]
        else:
            _, first_cell = min(members, key=lambda member: member[0].place)
        sign = signs.get(name, 1) * first_cell.sign
        if members[0][0].block == "intercepts":  # the label is on a threshold, which is −intercept
            sign = -sign
        self.labels.append(Label(name, sign))
        for alias, alias_sign in signs.items():
            self._aliases[alias] = name if alias_sign == signs[name] else f"(-{name})"
        fixed_value = values.pop() if values else None
        for _, cell in members:
            cell.label = len(self.labels)
            if fixed_value is not None:
                cell.value = fixed_value * cell.sign + 0.0  # adding zero turns -0.0 into 0.0

    def new_label(self) -> int:
        """Append a label without a name, and return its number."""
        self.labels.append(Label(""))
        return len(self.labels)

    def definitions(self, statements: list[Statement]) -> tuple[Definition, ...]:
        """Check the := statements, and rewrite their expressions in terms of the table's labels.

        Each expression is evaluated once with all labels at 1, only to refuse unknown names and
        anything but arithmetic. A definition may use the earlier ones.
        """
        trial_values = dict.fromkeys(self._aliases, np.float64(1))
        definitions = []
        for statement in statements:
            name = str(statement.left)
            if not _is_label(name) or name in FUNCTIONS or name in trial_values:
                raise statement.refusal(
                    f"{show(name)} cannot name a definition. Choose a new, plain name."
                )
            try:
                trial_values[name] = evaluate(statement.right, trial_values)
            except KeyError as error:
                hint = Columns(list(trial_values)).hint(error.args[0])
                raise statement.refusal(
                    f"{show(error.args[0])} is no label and no earlier definition.{hint}"
                ) from None
            except ValueError:
                raise statement.refusal(
                    "a definition can hold only labels, numbers, + - * / ^, parentheses and the "
                    f"functions {listing(FUNCTIONS)}."
                ) from None
            definitions.append(
                Definition(name, with_names_replaced(statement.right, self._aliases))
            )
        return tuple(definitions)

    def used_labels(self, definitions: Iterable[Definition]) -> set[int]:
        """The numbers of the labels that the definitions use."""
        words = {
            word
            for definition in definitions
            for word in re.findall(r"[\w.]+", definition.expression)
        }
        return {n for n, label in enumerate(self.labels, 1) if label.name in words}

    def binding_labels(self, definitions: Iterable[Definition]) -> set[int]:
        """The numbers of the labels that join two different parameters or occur in a definition."""
        n_parameters = Counter(
            n for parameter in self for n in {cell.label for cell in parameter.cells}
        )
        shared = {n for n, n_sharing in n_parameters.items() if n and n_sharing > 1}
        return shared | self.used_labels(definitions)


def _is_label(name: Hashable) -> bool:
    """Whether a cell's name is one that the user can write in an expression."""
    return isinstance(name, str) and re.fullmatch(r"(?!\d)[\w.]+", name) is not None


def _side_of_equality(statement: Statement, text: str, sets: "_SignedSets") -> tuple[str, float]:
    """Parse one side of == into (label, 1 or −1), or for a number into ("", that number).

    Any other expression is refused, and so is a label that is not in `sets`.
    """
    name = text.lstrip("- ")
    try:
        (setting,) = read_modifier(name)
    except ValueError:
        setting = Setting()
    sign = -1 if text.startswith("-") else 1
    if setting.value is not None:
        return "", sign * setting.value
    if not setting.label:
        raise statement.refusal(
            "there is no support for constraints other than a == b, a == -b and a == 0.5, between "
            "labels and numbers."
        )
    if setting.label not in sets:
        raise statement.refusal(f"no parameter has the label {show(setting.label)}.")
    return setting.label, sign


class _SignedSets:
    """Disjoint sets of names that stand for the same value or for opposite ones (union-find).

    Each name is stored with its set's root and a sign, such that name = sign × root.
    """

    def __init__(self) -> None:
        self._roots: dict[Hashable, tuple[Hashable, int]] = {}

    def __contains__(self, name: Hashable) -> bool:
        return name in self._roots

    def find(self, name: Hashable) -> tuple[Hashable, int]:
        """The root of the name's set and the name's sign against it. A new name starts a set."""
        return self._roots.setdefault(name, (name, 1))

    def members(self, root: Hashable) -> list[tuple[Hashable, int]]:
        """The names in the set with this root, each with its sign against the root."""
        return [(name, sign) for name, (its_root, sign) in self._roots.items() if its_root == root]

    def join(self, first: Hashable, second: Hashable, sign: int) -> bool:
        """Record that second = sign × first, by merging the second's set into the first's.

        Returns False, and changes nothing, if the two are already in one set with the other sign.
        """
        (root, first_sign), (second_root, second_sign) = self.find(first), self.find(second)
        sign_between_roots = first_sign * sign * second_sign
        if root == second_root:
            return sign_between_roots == 1
        for name, old_sign in self.members(second_root):
            self._roots[name] = root, old_sign * sign_between_roots
        return True
