"""Items that the fit shows not to be ordinal measures of its factors.

Ids, display positions, unscored multiple choice and undeclared missing codes all load on nothing or
have categories out of order, whatever their names and codes.

There are J items with at most C categories. An item's "rest score" is a weighted sum of the
respondent's other answers, which should rise with the item's category. A `Finding` is a warning's
text with its class.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtri

from pybjme._engine.blocks import as_csr
from pybjme._errors import DataWarning, FitWarning
from pybjme._fitting.diagnosis import Finding
from pybjme._kernels.layout import Floats
from pybjme._responses import Responses
from pybjme._responses.parts import Codes, evenly_spaced_positions, map_parts, some_parts
from pybjme._result.record import Record
from pybjme._wording import arg, listing, show

_SHOWN = 3


def about_items(responses: Responses, record: Record) -> list[Finding]:
    """Warnings for items that load on nothing or have unordered categories.

    In a refined fit with one factor in use, items with weak loadings are named too.
    """
    codebook = record.codebook
    loads = record.parameters.loadings.any(axis=1)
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
        weak = [codebook.items[j] for j in np.flatnonzero(is_weak)]
        cure = (
            "If they are not questions, but such columns as ids or display positions, leave them "
            f"out with {arg.items}. If they are multiple choice, check their {arg.key}."
        )
        if all(item in codebook.keys for item in weak):
            cure = "Check their key, and their wording."
        message = (
            f"These items are weak: {listing(weak)}. They keep their standardised loadings, which "
            f"are under {record.control.weak_loading}. {cure}"
        )
        findings.append((message, FitWarning))
    sums = _rest_sums(responses, record)
    is_backwards = _is_backwards(sums, record)
    if backwards := [codebook.items[j] for j in np.flatnonzero(is_backwards)]:
        cure = f"Turn them round in the data, or list them in reverse order in {arg.categories}."
        if all(item in codebook.keys for item in backwards):
            cure = "Check their key."
        message = (
            f"The answers to {listing(backwards)} seem to be scored the other way round than in "
            f"the bank, which bends the scale. {cure}"
        )
        findings.append((message, DataWarning))
    if reversals := _reversals(sums, record, ~is_backwards):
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


def _rest_sums(responses: Responses, record: Record) -> Floats:
    """The `_category_sums` of a subsample, shape (3, J, C); zeros if no item can be tested."""
    parameters, control = record.parameters, record.control
    n_categories = parameters.n_categories
    tested = ((n_categories > 2) | record.table.banked) & parameters.loadings.any(axis=1)
    if not tested.any():
        return np.zeros((3, len(tested), n_categories.max()))
    parts, spans = zip(*some_parts(responses.parts), strict=True)
    weights = responses.weights
    work = partial(
        _category_sums,
        loadings=parameters.standardized,
        correlations=parameters.correlations,
        width=int(n_categories.max()),
        most_cells=max(control.tuning_cells, control.trial_answers * len(tested)) // len(parts),
    )
    by_part = [None if weights is None else weights[span] for span in spans]
    return np.sum(map_parts(work, parts, by_part), axis=0)


def _is_backwards(sums: Floats, record: Record) -> NDArray[np.bool_]:
    """Mark the fixed items whose answers clearly fall as their rest score rises; shape (J,).

    An estimated item would get a negative slope instead, which a fixed one cannot.
    """
    banked = record.table.banked
    if not banked.any():
        return banked
    counts, squares, rest_scores = sums
    numbers = np.arange(counts.shape[1])
    means = (counts @ numbers) / np.maximum(counts.sum(axis=1), 1e-300)
    centred = numbers - means[:, None]
    errors = np.sqrt((squares * centred**2).sum(axis=1))
    critical = -ndtri(record.control.order_level / banked.sum())
    return banked & ((rest_scores * centred).sum(axis=1) < -critical * errors - 1e-6)


def _reversals(sums: Floats, record: Record, among: NDArray[np.bool_]) -> dict[int, int]:
    """Find the items in which category c + 1 clearly lies below c, as a dict from item to c.

    Categories are compared by their respondents' mean standardised rest score, from its `sums`. A
    drop must be significant after a Bonferroni correction, and exceed `control.order_reversal`, or
    the smaller `control.order_common_reversal` if many items have one. c is the place of the item's
    largest drop. Only the items `among` a mask are tested, and none that is binary or has no
    loadings.
    """
    parameters, control = record.parameters, record.control
    n_categories = parameters.n_categories
    tested = among & (n_categories > 2) & parameters.loadings.any(axis=1)
    if not tested.any():
        return {}

    # Each cut compares the two categories beside it, and each of them with all on the other side.
    below = sums.cumsum(axis=2)
    above = below[:, :, -1:] - below
    lower, upper = sums[:, :, :-1], sums[:, :, 1:]
    sides = ((lower, upper), (lower, above[:, :, :-1]), (below[:, :, :-1], upper))
    n_tests = len(sides) * (n_categories[tested] - 1).sum()
    critical = -ndtri(control.order_level / n_tests)
    drops = np.zeros(lower.shape[1:])
    for low, high in sides:
        drop, error = _mean_difference(low, high)
        drops = np.maximum(drops, np.where(tested[:, None] & (drop > critical * error), drop, 0))
    largest_drops = drops.max(axis=1)
    named = largest_drops > control.order_common_reversal
    if named.sum() < max(3, tested.sum() / 10):
        named = largest_drops > control.order_reversal
    return {int(j): int(drops[j].argmax()) for j in np.flatnonzero(named)}


def _mean_difference(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """The mean rest score of one set of respondents minus another's, and its standard error.

    Each set is given as three sums on the first axis: of the weights, their squares, and the
    weighted rest scores, which have unit variance. Both results are NaN where a set is empty.
    """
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
    item under the model, and is itself standardised. The factor score would not do, since the
    item's own answer raises it. `loadings` are standardised, `correlations` are the factors', and
    `width` is C. Only rows with about `most_cells` answers in all are used.
    """
    n_items = len(loadings)
    cells, row_weights = _some_rows(codes, weights, most_cells)
    items = cells.indices.astype(np.intp)
    row_lengths = np.diff(cells.indptr)
    places = items * width + (cells.data - 1)
    cell_weights = row_weights.repeat(row_lengths)

    def by_category(terms: Floats) -> Floats:
        """Add up one term for each answer, by item and category; shape (J, C)."""
        return np.bincount(places, terms, n_items * width).reshape(n_items, width) + 0.0

    def moments(sums: Floats, squares: Floats) -> tuple[Floats, Floats]:
        """Each item's mean and standard deviation (J, 1), from sums and squares by category."""
        size = np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
        mean, square = (
            category_totals.sum(axis=1, keepdims=True) / size for category_totals in (sums, squares)
        )
        return mean, np.sqrt(np.maximum(square - mean**2, 1e-12))

    counts = by_category(cell_weights)
    numbers = np.arange(width)
    mean, deviation = moments(counts * numbers, counts * numbers**2)
    values = ((numbers - mean) / deviation).take(places)
    structure = loadings @ correlations
    totals = sparse.csr_array((values, cells.indices, cells.indptr), cells.shape) @ loadings
    rest_scores = np.einsum(
        "ck,ck->c", totals.repeat(row_lengths, axis=0), structure.take(items, axis=0)
    )
    rest_scores -= values * (structure * loadings).sum(axis=1).take(items)
    rest_sums = by_category(cell_weights * rest_scores)
    mean, deviation = moments(rest_sums, by_category(cell_weights * rest_scores**2))
    return np.array([counts, by_category(cell_weights**2), (rest_sums - mean * counts) / deviation])


def _some_rows(codes: Codes, weights: Floats | None, most: int) -> tuple[sparse.csr_array, Floats]:
    """Evenly spaced rows that hold about `most` cells, as sparse codes, and their weights.

    Rows with a weight of zero are passed over.
    """
    rows = np.arange(codes.shape[0]) if weights is None else np.flatnonzero(weights)
    cells_per_row = codes.size / codes.shape[0]  # a sparse matrix counts only its answers
    rows = rows[evenly_spaced_positions(len(rows), max(1, int(most / max(cells_per_row, 1))))]
    return as_csr(codes[rows]), np.ones(len(rows)) if weights is None else weights[rows]
