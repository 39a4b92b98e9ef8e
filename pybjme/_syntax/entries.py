"""The entries of the parameter table that a model gives: its defaults, and then its statements.

An `Entry` gives a place in a block a status, a value and a label, and a later entry replaces an
earlier one. FREE is estimated, FIXED is held at the value, and TIED is estimated with one value for
all groups. The block "dif" has the axes (group, item, slope or threshold), and holds what differs
from the reference group. An entry there that is FIXED at NaN allows no difference.

A named `Parameter` has one cell for each group, and `cells[0]` is the reference group's. A cell's
`value` is None unless it is fixed, and its `label` is 0 for none. A label is *binding* if it joins
two parameters or occurs in a definition. The syntax speaks of thresholds, and the table holds
intercepts, which are their opposites.
"""

from collections.abc import Hashable, Iterator
from itertools import combinations

import numpy as np

from pybjme._model.factor_model import generations
from pybjme._model.specification import Entry, Variable
from pybjme._model.table import FIXED, FREE, TIED
from pybjme._syntax.named_model import NamedModel
from pybjme._syntax.parameters import Cell, NamedParameters, Parameter
from pybjme._wording import listing, show

_ALL = slice(None)


def item_entries(parameters: NamedParameters) -> Iterator[Entry]:
    """Yield the entries of the items' slopes and thresholds that have a modifier.

    A slope with a value, a label or c() gets no DIF from the data. With such a threshold, its whole
    item gets none. Where c() makes a later group differ from the reference group, that group's
    parameter becomes an entry of "dif", and the rest of the item gets no DIF.
    """
    group_entries: list[Entry] = []
    for parameter in parameters.of("loadings", "intercepts"):
        if _is_acquiescence_slope(parameter):
            continue
        reference = parameter.cells[0]
        item, position = parameter.place  # the position is a factor, or a threshold's number
        is_slope = parameter.block == "loadings"
        sign = 1 if is_slope else -1
        is_constrained = parameter.is_by_group or reference.label or reference.value is not None
        if is_constrained or reference.start is not None:
            yield _entry(parameter.block, parameter.place, reference, sign)
        if is_constrained:
            # A shift of the item would move a threshold too.
            yield Entry("dif", (_ALL, item, position if is_slope else _ALL), FIXED, np.nan)
        if not parameter.is_by_group:
            continue
        for g, cell in enumerate(parameter.cells[1:], 1):
            has_same_label = cell.label != 0 and cell.label == reference.label
            has_same_value = cell.value is not None and cell.value == reference.value
            if has_same_label or has_same_value:
                continue
            if is_slope and position.kind == "facet":
                raise parameter.statement.refusal("a facet has the same slopes in all groups.")
            if cell.value is None and not cell.label:
                cell.label = parameters.new_label()
            place = position if is_slope else Variable("threshold", position)
            entry = _entry("dif", (g, item, place), cell, sign)
            group_entries.append(entry._replace(start=None))
    for item in {entry.place[1] for entry in group_entries}:
        yield Entry("dif", (_ALL, item, _ALL), FIXED, np.nan)
    yield from group_entries


def _is_acquiescence_slope(parameter: Parameter) -> bool:
    """Whether the parameter is an item's slope on the response style acquiescence."""
    return parameter.block == "loadings" and parameter.place[1].kind == "style"


def _entry(block: str, place: tuple, cell: Cell, sign: int = 1) -> Entry:
    """Make the entry of one cell, with its label: FIXED at its value, or else FREE with any start.

    The value and the start are multiplied by `sign`. That is −1 for an intercept, which is the
    opposite of its threshold.
    """
    start = None if cell.start is None else sign * cell.start
    if cell.value is None:
        return Entry(block, place, FREE, 0.0, cell.label, start)
    return Entry(block, place, FIXED, sign * cell.value + 0.0, cell.label)


def default_correlations(model: NamedModel, variables: dict[Hashable, Variable]) -> Iterator[Entry]:
    """Yield the default correlations that differ from the table's, in which only traits correlate.

    The factors that are under no other correlate freely. If the model regresses anything on a
    factor, or has outcomes, lavaan's rule holds. The factors that are not regressed correlate, and
    so do the residuals of the variables that are regressed and predict nothing.
    """
    under_another = {
        loading.right for loading in model.second_order_loadings if not loading.is_zero
    }
    top_factors = {*model.traits, *model.second_order} - under_another
    correlated_sets = [top_factors]
    if model.paths or model.outcomes:
        regressed = {regression.left for regression in model.having("~")}
        predictors = {path.right.strip("`") for path in model.paths}
        correlated_sets = [top_factors - regressed, regressed - predictors - under_another]
    for pair in combinations([*model.traits, *model.second_order, *model.outcomes], 2):
        is_free = any(set(pair) <= names for names in correlated_sets)
        first, second = (variables[name] for name in pair)
        is_free_in_table = first.kind == second.kind == "trait"
        if is_free != is_free_in_table:
            for place in ((first, second), (second, first)):
                yield Entry("covariances", (_ALL, *place), FREE if is_free else FIXED)


def factor_entries(parameters: NamedParameters, has_effects: bool) -> Iterator[Entry]:
    """Yield, group by group, the entries of the named parameters of the factors and outcomes.

    These are means, variances, covariances (in both orders), second-order loadings, paths and the
    covariates' effects. If the model names any such effect (`has_effects`), all others are first
    fixed at zero. A free effect without a label or c() is the same in all groups.

    The table's default stays for a second-order factor's mean and variance, for a facet's variance
    that is only named, and for a factor's variance in the reference group that is neither freed,
    fixed nor labelled.
    """
    if has_effects:
        yield Entry("regression", (_ALL, _ALL, _ALL), FIXED)
    for parameter in parameters.of("means", "covariances", "regression", "second_order", "paths"):
        is_variance = parameter.block == "covariances" and parameter.place[0] == parameter.place[1]
        for g, cell in enumerate(parameter.cells):
            entry = _entry(parameter.block, (g, *parameter.place), cell)
            if (
                parameter.block == "regression"
                and entry.status == FREE
                and not parameter.is_by_group
            ):
                entry = entry._replace(status=FREE if cell.label else TIED)
            if is_variance or parameter.block == "means":
                kind = parameter.place[0].kind
                sets_unit = is_variance and g == 0 and kind != "outcome" and not cell.is_freed
                if kind == "second_order" or (sets_unit and cell.value is None and not cell.label):
                    continue
                if parameter.is_bare and kind == "facet" and is_variance:
                    continue
            if parameter.block == "means" and entry.status == FIXED and not entry.label:
                # By this label the table tells a mean that the model fixes from a default zero.
                entry = entry._replace(label=parameters.new_label())
            yield entry
            if parameter.block == "covariances" and not is_variance:
                yield entry._replace(place=(g, *parameter.place[::-1]))


def refuse_loops(parameters: NamedParameters, variables: dict[Hashable, Variable]) -> None:
    """Refuse a model in which a variable depends on itself, by paths or second-order loadings."""
    numbers = {variable: n for n, variable in enumerate(variables.values())}
    links = [link for link in parameters.of("paths", "second_order") if not link.statement.is_zero]
    has_parent = np.zeros((len(numbers), len(numbers)), bool)
    for link in links:
        child, parent = link.place
        has_parent[numbers[child], numbers[parent]] = True
    # A topological sort reaches all that no loop leads to, and backward all that lead to no loop.
    on_loop = np.ones(len(numbers), bool)
    for direction in (has_parent, has_parent.T):
        for rows in generations(direction):
            on_loop[rows] = False
    if on_loop.any():
        names = [name for name, variable in variables.items() if on_loop[numbers[variable]]]
        loop_links = [link for link in links if all(on_loop[numbers[end]] for end in link.place)]
        blamed = max(loop_links, key=lambda link: link.block)
        raise blamed.statement.refusal(
            f"the regressions of {listing(names)} form a loop, and only recursive models are "
            "supported. Remove one of them, or write ~~ in its place."
        )


def refuse_other_meanings(parameters: NamedParameters, binding: set[int]) -> None:
    """Refuse values and labels that are impossible, or that mean something else in lavaan.

    `binding` has the numbers of the labels that join two parameters or occur in a definition.
    """
    with_paths = {path.place[0] for path in parameters.of("paths") if not path.statement.is_zero}
    regressed = with_paths | {effect.place[1] for effect in parameters.of("regression")}
    for parameter in parameters:
        block, place = parameter.block, parameter.place
        values = _fixed_values(parameter)
        is_bound = any(cell.label in binding for cell in parameter.cells)
        if block == "pairs":
            _check_item_covariance(parameter, is_bound)
        elif block == "item_variances":
            _check_item_variance(parameter, parameters, binding)
        elif _is_acquiescence_slope(parameter):
            if any(value != 1 for value in values) or parameter.is_by_group:
                raise parameter.statement.refusal(
                    "acquiescence has one slope for all items, which cannot be fixed."
                )
        elif block == "covariances" and place[0] != place[1]:
            if any(abs(value) >= 1 for value in values):
                raise parameter.statement.refusal("a correlation must lie between −1 and 1.")
        elif block in ("covariances", "means") and place[0].kind in ("facet", "style"):
            _check_standard_moment(parameter)
        elif block == "covariances":
            _check_variance(parameter, place[0] in regressed, is_bound)
        elif block == "means":
            _check_mean(parameter, place[0] in with_paths, place[0] in regressed, is_bound)


def _fixed_values(parameter: Parameter) -> list[float]:
    """The parameter's values in those groups in which it is fixed."""
    return [cell.value for cell in parameter.cells if cell.value is not None]


def _check_item_covariance(pair: Parameter, is_bound: bool) -> None:
    """Refuse two items' covariance if its label binds, or if c() would let it differ by group."""
    has_different_cells = len({(cell.value, cell.label) for cell in pair.cells}) > 1
    may_differ = pair.is_by_group and (has_different_cells or pair.cells[0].is_freed)
    if is_bound or may_differ:
        raise pair.statement.refusal(
            "two items' covariance is the same in all groups, and there is no support for "
            "equalities or definitions with it."
        )


def _check_standard_moment(moment: Parameter) -> None:
    """Refuse a facet's or style's mean other than 0, or variance other than 1, in the first group.

    A variance may also be only named, and must be positive wherever it is fixed.
    """
    if moment.block == "covariances":
        is_one = moment.cells[0].value == 1 or moment.is_bare
        is_allowed = is_one and not any(value <= 0 for value in _fixed_values(moment))
    else:
        is_allowed = moment.cells[0].value == 0
    if not is_allowed:
        raise moment.statement.refusal(
            "facets and acquiescence have a mean of zero and a variance of one in the "
            "reference group. Remove this."
        )


def _check_variance(variance: Parameter, is_regressed: bool, is_bound: bool) -> None:
    """Refuse a variance of zero or less, and a value or binding label on a regressed outcome's."""
    values = _fixed_values(variance)
    if any(value <= 0 for value in values):
        raise variance.statement.refusal(
            "a variance must be positive. It is the whole one, and no residual's."
        )
    if variance.place[0].kind == "outcome" and is_regressed and (values or is_bound):
        raise variance.statement.refusal(
            f"the residual variance of {show(variance.statement.left)} follows from its "
            "regression, and takes no value or label."
        )


def _check_item_variance(
    variance: Parameter, parameters: NamedParameters, binding: set[int]
) -> None:
    """Refuse a statement on an item's residual variance, unless it leaves the model as it is.

    That variance only scales the item's slopes and thresholds. So one that is fixed at 1 is this
    model. So is a free one, if there are no groups and none of the item's parameters has a binding
    label or a fixed value other than zero.
    """
    if all(cell.value == 1 for cell in variance.cells):
        return
    cells = list(variance.cells)
    for parameter in parameters.of("loadings", "intercepts"):
        if parameter.place[0] == variance.place[0]:
            cells += parameter.cells
    is_constrained = any(cell.value or cell.label in binding for cell in cells)
    if is_constrained or variance.cells[0].value == 0 or parameters.n_groups > 1:
        raise variance.statement.refusal(
            "an item's residual variance is that of the logistic curve. There is no support for "
            "another value, or for a free one where the item's parameters are fixed, tied or "
            "shared by groups. Without this line the model is stricter: it holds the residual "
            "variances equal too."
        )


def _check_mean(mean: Parameter, has_paths: bool, is_regressed: bool, is_bound: bool) -> None:
    """Refuse a statement `name ~ 1` that lavaan would take for a constraint on an intercept.

    Here it is about the variable's mean. So a value or a tie is refused for a variable that is
    regressed on a factor or an outcome (`has_paths`), and for an outcome that is regressed on
    anything. A factor may still have a zero in the reference group, which only sets its origin. A
    second-order factor's mean can only be fixed at zero.
    """
    kind, name = mean.place[0].kind, show(mean.statement.left)
    if kind == "second_order":
        if not mean.statement.is_zero:
            raise mean.statement.refusal(
                f"{name} has no mean of its own. Free the means of the factors under it."
            )
        return
    is_fixed = [cell.value is not None for cell in mean.cells]
    is_origin = kind != "outcome" and mean.cells[0].value == 0
    is_tied_across_groups = (
        len({cell.label for cell in mean.cells}) < len(mean.cells) and mean.cells[-1].label
    )
    is_constrained = (
        is_bound or is_tied_across_groups or any(is_fixed[1:]) or (is_fixed[0] and not is_origin)
    )
    if is_constrained and (has_paths or (kind == "outcome" and is_regressed)):
        raise mean.statement.refusal(
            f"{name} is regressed, and its intercept follows from its mean. There is no support "
            "for a value or a label on it."
        )
