"""The entries of the parameter table that a model gives: its defaults, and then its statements."""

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
    """Those of the slopes and thresholds. A parameter with a value or a label gets no DIF."""
    named = [own for own in parameters.of("loadings", "intercepts") if not _is_style(own)]
    of_groups: list[Entry] = []
    for own in named:
        first, (item, position) = own.cells[0], own.place
        is_slope = own.block == "loadings"
        if own.is_by_group or first.label or first.value is not None or first.start is not None:
            yield _entry(own.block, own.place, first, 1 if is_slope else -1)
        if own.is_by_group or first.label or first.value is not None:
            # A shift of the item would move a threshold too.
            yield Entry("dif", (_ALL, item, position if is_slope else _ALL), FIXED, np.nan)
        for g, cell in enumerate(own.cells if own.is_by_group else []):
            is_same = cell.label == first.label != 0 or (cell.value == first.value is not None)
            if g == 0 or is_same:
                continue
            if is_slope and position.kind == "facet":
                raise own.statement.refusal("a facet has the same slopes in all groups.")
            if cell.value is None and not cell.label:
                cell.label = parameters.new_label()
            place = position if is_slope else Variable("threshold", position)
            of_groups.append(
                _entry("dif", (g, item, place), cell, 1 if is_slope else -1)._replace(start=None)
            )
    for item in {entry.place[1] for entry in of_groups}:
        yield Entry("dif", (_ALL, item, _ALL), FIXED, np.nan)
    yield from of_groups


def _is_style(own: Parameter) -> bool:
    return own.block == "loadings" and own.place[1].kind == "style"


def _entry(block: str, place: tuple, cell: Cell, sign: int = 1) -> Entry:
    """`sign` is −1 for an intercept, which is the opposite of its threshold."""
    start = None if cell.start is None else sign * cell.start
    if cell.value is None:
        return Entry(block, place, FREE, 0.0, cell.label, start)
    return Entry(block, place, FIXED, sign * cell.value + 0.0, cell.label)


def default_correlations(model: NamedModel, variables: dict[Hashable, Variable]) -> Iterator[Entry]:
    """Where they differ from the table's own, in which only the traits correlate.

    The factors that are under no other correlate freely. If the model regresses anything on a
    factor, or has outcomes, lavaan's rule holds. The factors that are not regressed correlate, and
    so do the residuals of the variables that are regressed and predict nothing.
    """
    under = {own.right for own in model.higher if not own.is_zero}
    tops = {*model.traits, *model.second_order} - under
    sets = [tops]
    if model.paths or model.outcomes:
        regressed = {own.left for own in model.having("~")}
        predictors = {own.right.strip("`") for own in model.paths}
        sets = [tops - regressed, regressed - predictors - under]
    for pair in combinations([*model.traits, *model.second_order, *model.outcomes], 2):
        is_free = any(set(pair) <= own for own in sets)
        first, second = (variables[name] for name in pair)
        if is_free != (first.kind == second.kind == "trait"):
            for place in ((first, second), (second, first)):
                yield Entry("covariances", (_ALL, *place), FREE if is_free else FIXED)


def factor_entries(parameters: NamedParameters, has_effects: bool) -> Iterator[Entry]:
    """Those of the statements about factors and outcomes. `has_effects` if they name any."""
    if has_effects:
        yield Entry("regression", (_ALL, _ALL, _ALL), FIXED)
    for own in parameters.of("means", "covariances", "regression", "second_order", "paths"):
        is_variance = own.block == "covariances" and own.place[0] == own.place[1]
        for g, cell in enumerate(own.cells):
            entry = _entry(own.block, (g, *own.place), cell)
            if own.block == "regression" and entry.status == FREE and not own.is_by_group:
                entry = entry._replace(status=FREE if cell.label else TIED)
            if is_variance or own.block == "means":
                kind = own.place[0].kind
                is_unit = is_variance and g == 0 and kind != "outcome" and not cell.is_freed
                if kind == "second_order" or (is_unit and cell.value is None and not cell.label):
                    continue
                if own.is_bare and kind == "facet" and is_variance:
                    continue
            if own.block == "means" and entry.status == FIXED and not entry.label:
                entry = entry._replace(label=parameters.new_label())  # see `stated_means`
            yield entry
            if own.block == "covariances" and not is_variance:
                yield entry._replace(place=(g, *own.place[::-1]))


def refuse_loops(parameters: NamedParameters, variables: dict[Hashable, Variable]) -> None:
    """No variable may depend on itself."""
    numbers = {own: n for n, own in enumerate(variables.values())}
    links = [p for p in parameters.of("paths", "second_order") if not p.statement.is_zero]
    has_parent = np.zeros((len(numbers),) * 2, bool)
    for own in links:
        has_parent[numbers[own.place[0]], numbers[own.place[1]]] = True
    on_loop = np.ones(len(numbers), bool)
    for direction in (has_parent, has_parent.T):
        for rows in generations(direction):
            on_loop[rows] = False
    if on_loop.any():
        names = [name for name, own in variables.items() if on_loop[numbers[own]]]
        last = [own for own in links if all(on_loop[numbers[at]] for at in own.place)]
        raise max(last, key=lambda own: own.block).statement.refusal(
            f"the regressions of {listing(names)} form a loop, and only recursive models are "
            "supported. Remove one of them, or write ~~ in its place."
        )


def refuse_other_meanings(parameters: NamedParameters, binding: set[int]) -> None:
    """Refuse values and labels that are impossible, or that mean something else in lavaan."""
    children = {own.place[0] for own in parameters.of("paths") if not own.statement.is_zero}
    regressed = children | {own.place[1] for own in parameters.of("regression")}
    for own in parameters:
        values = [cell.value for cell in own.cells if cell.value is not None]
        is_bound = any(cell.label in binding for cell in own.cells)
        name, refusal = show(own.statement.left), own.statement.refusal
        if own.block == "pairs" and (is_bound or own.is_by_group):
            if (
                is_bound
                or len({(c.value, c.label) for c in own.cells}) > 1
                or own.cells[0].is_freed
            ):
                raise refusal(
                    "two items' covariance is the same in all groups, and there is no support for "
                    "equalities or definitions with it."
                )
        elif own.block == "item_variances":
            _refuse_item_variance(own, parameters, binding)
        elif _is_style(own) and (values.count(1) < len(values) or own.is_by_group):
            raise refusal("acquiescence has one slope for all items, which cannot be fixed.")
        elif own.block == "covariances" and own.place[0] != own.place[1]:
            if any(abs(value) >= 1 for value in values):
                raise refusal("a correlation must lie between −1 and 1.")
        elif own.block in ("covariances", "means") and own.place[0].kind in ("facet", "style"):
            is_variance = own.block == "covariances"
            is_standard = own.cells[0].value == is_variance or (is_variance and own.is_bare)
            if not is_standard or (is_variance and any(value <= 0 for value in values)):
                raise refusal(
                    "facets and acquiescence have a mean of zero and a variance of one in the "
                    "reference group. Remove this."
                )
        elif own.block == "covariances":
            if any(value <= 0 for value in values):
                raise refusal(
                    "a variance must be positive. It is the whole one, and no residual's."
                )
            if (
                own.place[0].kind == "outcome"
                and own.place[0] in regressed
                and (values or is_bound)
            ):
                raise refusal(
                    f"the residual variance of {name} follows from its regression, and takes no "
                    "value or label."
                )
        elif own.block == "means":
            _refuse_intercept(own, own.place[0] in children, own.place[0] in regressed, is_bound)


def _refuse_item_variance(own: Parameter, parameters: NamedParameters, binding: set[int]) -> None:
    """An item's residual variance only scales its slopes and thresholds.

    So one that is fixed at 1 is this model, and so is a free one if nothing else ties the item.
    """
    if all(cell.value == 1 for cell in own.cells):
        return
    of_item = [p for p in parameters.of("loadings", "intercepts") if p.place[0] == own.place[0]]
    cells = [cell for parameter in (own, *of_item) for cell in parameter.cells]
    is_constrained = any(cell.value or cell.label in binding for cell in cells)
    if is_constrained or own.cells[0].value == 0 or parameters.n_groups > 1:
        raise own.statement.refusal(
            "an item's residual variance is that of the logistic curve. There is no support for "
            "another value, or for a free one where the item's parameters are fixed, tied or "
            "shared by groups. Without this line the model is stricter: it holds the residual "
            "variances equal too."
        )


def _refuse_intercept(own: Parameter, has_paths: bool, is_regressed: bool, is_bound: bool) -> None:
    kind, name = own.place[0].kind, show(own.statement.left)
    if kind == "second_order":
        if not own.statement.is_zero:
            raise own.statement.refusal(
                f"{name} has no mean of its own. Free the means of the factors under it."
            )
        return
    is_fixed = [cell.value is not None for cell in own.cells]
    is_origin = kind != "outcome" and own.cells[0].value == 0
    is_tied = len({cell.label for cell in own.cells}) < len(own.cells) and own.cells[-1].label
    is_constrained = is_bound or is_tied or any(is_fixed[1:]) or (is_fixed[0] and not is_origin)
    if is_constrained and (has_paths or (kind == "outcome" and is_regressed)):
        raise own.statement.refusal(
            f"{name} is regressed, and its intercept follows from its mean. There is no support "
            "for a value or a label on it."
        )
