"""Items that the fit shows not to be ordinal measures of its factors.

Ids, display positions, unscored multiple choice and undeclared missing codes all load on nothing
or have categories out of order, whatever their names and codes.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtri

from pybjme._errors import DataWarning, FitWarning
from pybjme._fitting.diagnosis import Finding
from pybjme._kernels.layout import Floats
from pybjme._responses import Responses
from pybjme._responses.parts import Codes, map_parts, spread_out
from pybjme._result.record import Record
from pybjme._wording import arg, listing, show

_MOST_PARTS = 4
_SHOWN = 3


def about_items(responses: Responses, record: Record) -> list[Finding]:
    """Warnings for the items that load on nothing, and for those with unordered categories."""
    codebook, loads = record.codebook, record.parameters.loadings.any(axis=1)
    findings: list[Finding] = []
    # Zeros that the user fixed are no finding, and the joint stage's depend on its penalty.
    may_load = record.settings.get("pattern") is not True and record.method == "refined"
    if may_load and (idle := [codebook.items[j] for j in np.flatnonzero(~loads)]):
        message = (
            f"These items load on no factor: {listing(idle)}. If they are not questions, but such "
            f"columns as ids or display positions, leave them out with {arg.items}. If their "
            f"answers are unordered, as in multiple choice, give the right options with {arg.key}. "
            "Otherwise they are weak items, or need more factors."
        )
        if record.grouping:
            message += " An item that is coded backwards in some of the groups also loads on none."
        findings.append((message, FitWarning))
    sizes = np.abs(record.parameters.traits.standardized)
    is_weak = loads & (sizes.max(axis=1) < record.control.weak_loading)
    if record.method == "refined" and sizes.any(axis=0).sum() == 1 and is_weak.any():
        message = (
            f"These items are weak: {listing(codebook.items[j] for j in np.flatnonzero(is_weak))}. "
            f"They keep their standardised loadings, which are under {record.control.weak_loading}"
            ". If they are not questions, but such columns as ids or display positions, leave them "
            f"out with {arg.items}. If they are multiple choice, check their {arg.key}."
        )
        findings.append((message, FitWarning))
    if reversals := _reversals(responses, record):
        examples = [
            f"in {show(codebook.items[j])}, {show(codebook.categories[j][c + 1])} ranks below "
            f"{show(codebook.categories[j][c])}"
            for j, c in list(reversals.items())[:_SHOWN]
        ]
        message = (
            f"The answers to {listing(codebook.items[j] for j in reversals)} look unordered: by "
            f"the respondents' other answers, {'; '.join(examples)}. If these are the options of "
            f'multiple choice, give the right ones with {arg.key}. If a code means "no answer", '
            f"declare it with {arg.missing}; if the order is another, give it with "
            f"{arg.categories}."
        )
        findings.append((message, DataWarning))
    return findings


def _reversals(responses: Responses, record: Record) -> dict[int, int]:
    """Find the items in which category c + 1 clearly lies below c; return c by item."""
    parameters, control = record.parameters, record.control
    n_categories = parameters.n_categories
    tested = (n_categories > 2) & parameters.loadings.any(axis=1)
    if not tested.any():
        return {}
    chosen = spread_out(len(responses.parts), _MOST_PARTS)
    starts = np.cumsum([0, *(part.n_rows for part in responses.parts)])
    weights = responses.weights
    work = partial(
        _category_sums,
        loadings=parameters.standardized,
        correlations=parameters.correlations,
        width=int(n_categories.max()),
        most_cells=max(control.tuning_cells, control.trial_answers * len(tested)) // len(chosen),
    )
    by_part = [None if weights is None else weights[starts[i] : starts[i + 1]] for i in chosen]
    sums = np.sum(map_parts(work, [responses.parts[i] for i in chosen], by_part), axis=0)

    # Each cut compares the two categories beside it, and each of them with all on the other side.
    below = sums.cumsum(axis=2)
    above = below[:, :, -1:] - below
    lower, upper = sums[:, :, :-1], sums[:, :, 1:]
    sides = ((lower, upper), (lower, above[:, :, :-1]), (below[:, :, :-1], upper))
    n_tests = len(sides) * (n_categories[tested] - 1).sum()
    critical = -ndtri(control.order_level / n_tests)
    found = np.zeros(lower.shape[1:])
    for low, high in sides:
        drop, error = _difference(low, high)
        found = np.maximum(found, np.where(tested[:, None] & (drop > critical * error), drop, 0))
    sizes = found.max(axis=1)
    named = sizes > control.order_common_reversal
    if named.sum() < max(3, tested.sum() / 10):
        named = sizes > control.order_reversal
    return {int(j): int(found[j].argmax()) for j in np.flatnonzero(named)}


def _difference(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """The difference of two groups' mean rest scores and its standard error, or NaN."""
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = [np.where(group[0] > 1e-9, group[0], np.nan) for group in (first, second)]
        drop = first[2] / sizes[0] - second[2] / sizes[1]
        return drop, np.sqrt(np.abs(first[1] / sizes[0] ** 2 + second[1] / sizes[1] ** 2))


def _category_sums(
    codes: Codes,
    weights: Floats | None,
    loadings: Floats,
    correlations: Floats,
    width: int,
    most_cells: int,
) -> Floats:
    """Sum the weights, their squares and the weighted rest scores by category; shape (3, J, C).

    An item's rest score adds the other standardised answers, each times its correlation with the
    item under the model. The factor score would not do, since the item's own answer raises it.
    """
    n_items = len(loadings)
    rows, items, answers, cell_weights = _some_cells(codes, weights, most_cells)
    values = _standardized(answers.astype(float), items, cell_weights, n_items)
    structure = loadings @ correlations
    rest = -values * (structure * loadings).sum(axis=1)[items]
    for k in range(loadings.shape[1]):
        rest += np.bincount(rows, values * loadings[items, k])[rows] * structure[items, k]
    rest = _standardized(rest, items, cell_weights, n_items)
    places = items * width + answers - 1
    terms = (cell_weights, cell_weights**2, cell_weights * rest)
    sums = [np.bincount(places, term, n_items * width) for term in terms]
    return np.array(sums, dtype=float).reshape(3, n_items, width)


def _some_cells(
    codes: Codes, weights: Floats | None, most: int
) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.int8], Floats]:
    """The row, item, code and weight of each answer in evenly spaced rows."""
    rows = np.arange(codes.shape[0]) if weights is None else np.flatnonzero(weights)
    a_row = codes.size / codes.shape[0]  # a sparse matrix counts only its answers
    rows = rows[spread_out(len(rows), max(1, int(most / max(a_row, 1))))]
    cells = sparse.coo_array(codes[rows])
    cell_weights = np.ones(cells.nnz) if weights is None else weights[rows][cells.row]
    return cells.row.astype(np.intp), cells.col.astype(np.intp), cells.data, cell_weights


def _standardized(values: Floats, items: NDArray[np.intp], weights: Floats, n_items: int) -> Floats:
    """The values with mean 0 and variance 1 within each item."""
    sizes = np.maximum(np.bincount(items, weights, n_items), 1e-300)
    centred = values - (np.bincount(items, weights * values, n_items) / sizes)[items]
    variances = np.bincount(items, weights * centred**2, n_items) / sizes
    return centred / np.sqrt(np.maximum(variances, 1e-12))[items]
