"""A heap of respondents at one end of a scale, which no normal trait would give.

On a checklist of symptoms many have none at all. The fit makes up for that with steep slopes, and
so matches the size of the heap roughly. What it cannot match is how few stand just beside it. So
the respondents at the end are counted against those within two steps of it, and their ratio is
compared with that of respondents who are drawn from the model.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._errors import FitWarning
from pybjme._fitting.diagnosis import Finding
from pybjme._kernels.layout import Floats
from pybjme._responses import Responses
from pybjme._responses.parts import dense, evenly_spaced_positions, some_parts
from pybjme._result.record import Record
from pybjme._wording import show

_NEAR = 2  # steps of the sum
_N_DRAWN = 20_000
_MOST_CELLS = 400_000


def about_heaps(responses: Responses, record: Record) -> list[Finding]:
    """A warning for each scale that has far more respondents at an end than its model gives.

    At least `control.smallest_heap` of the complete rows must have the lowest or the highest sum.
    Their odds against those near that end must exceed the model's by the ratio `control.heap_odds`,
    and by `control.heap_z` standard errors. Only refined fits are checked.
    """
    control = record.control
    if record.method != "refined":
        return []
    codes, weights, groups = _some_respondents(responses, record)
    findings: list[Finding] = []
    for k, key in enumerate(record.keys.T):
        items = np.flatnonzero(key)
        # Few answers are all at an end by chance, so only complete rows count.
        rows = np.flatnonzero(codes[:, items].all(axis=1) & (weights > 0))
        if len(items) < control.fewest_main_items or not len(rows):
            continue
        total = weights[rows].sum()
        highest = record.parameters.n_categories[items] - 1
        sums = _keyed_sums(codes[np.ix_(rows, items)] - 1, key[items], highest)
        for end, value in (("lowest", 0), ("highest", highest.sum())):
            n_at, n_near = _at_and_near(sums, value, weights[rows])
            if n_at < control.smallest_heap * total:
                continue
            shares = np.bincount(groups[rows], weights[rows], len(record.sizes)) / total
            drawn = _keyed_sums(_drawn_answers(record, items, shares), key[items], highest)
            model_at, model_near = _at_and_near(drawn, value, np.ones(len(drawn))) + 0.5
            log_odds_ratio = np.log((n_at + 0.5) / (n_near + 0.5) * model_near / model_at)
            error = np.sqrt(1 / (n_at + 0.5) + 1 / (n_near + 0.5) + 1 / model_at + 1 / model_near)
            if log_odds_ratio > max(control.heap_z * error, np.log(control.heap_odds)):
                message = (
                    f"The trait {show(record.factors[k])} is far from normal: {n_at / total:.0%} "
                    f"of the respondents have the {end} possible sum, and few are close to it. The "
                    "model takes it to be normal, which makes the slopes too steep and can distort "
                    "the groups' means and any reliability. Fit again without those respondents to "
                    "see what changes."
                )
                findings.append((message, FitWarning))
    return findings


def _some_respondents(
    responses: Responses, record: Record
) -> tuple[NDArray[np.int8], Floats, NDArray[np.intp]]:
    """The codes (n, J), weights (n,) and groups (n,) of some evenly spaced respondents.

    They come from a few parts of the data, and have at most about `_MOST_CELLS` cells. A
    code is the category's number plus one, or zero if missing. A weight is multiplied by the chance
    that the respondent is attentive, so the careless weigh nothing.
    """
    chosen = some_parts(responses.parts)
    most_rows = max(_MOST_CELLS // responses.n_items // len(chosen), 1)
    codes, rows = [], []
    for part, span in chosen:
        within = np.array(evenly_spaced_positions(part.n_rows, most_rows))
        codes.append(dense(part.load()[within]))
        rows.append(span.start + within)
    taken = np.concatenate(rows)
    weights = np.ones(len(taken)) if responses.weights is None else responses.weights[taken]
    if record.careless:
        weights = weights * (1 - record.careless.probabilities[taken])
    groups = record.grouping.groups.numbers[taken] if record.grouping else np.zeros_like(taken)
    return np.concatenate(codes), weights, groups


def _keyed_sums(categories: NDArray, key: Floats, highest: NDArray) -> NDArray:
    """Each respondent's sum of the category numbers (n, items), shape (n,).

    An item whose `key` is negative is reversed, and counts as its `highest` minus its category.
    """
    return np.where(key > 0, categories, highest - categories).sum(axis=1)


def _at_and_near(sums: NDArray, end: int, weights: Floats) -> Floats:
    """The summed weights of those whose sum is `end`, and of those 1 to `_NEAR` steps from it."""
    steps = np.abs(sums - end)
    return np.array([weights @ (steps == 0), weights @ ((steps > 0) & (steps <= _NEAR))])


def _drawn_answers(record: Record, items: NDArray[np.intp], shares: Floats) -> NDArray[np.intp]:
    """Simulate answers to these items from the fit, as category numbers (n, items).

    The groups are drawn in the proportions `shares`, and the seed is fixed.
    """
    rng = np.random.default_rng(0)
    parts = []
    n_drawn = min(_N_DRAWN, _MOST_CELLS // len(items))
    for g, share in enumerate(shares):
        model = record.parameters.of_group(g)
        theta = rng.multivariate_normal(
            model.prior.means[0], model.covariance, int(n_drawn * share)
        )
        eta = theta @ model.loadings[items].T
        probabilities = model.kinds.of(items.tolist()).probabilities(eta, model.intercepts[items])
        cumulative = probabilities.cumsum(axis=2)[:, :, :-1]
        drawn = (rng.random(eta.shape)[..., None] > cumulative).sum(axis=2)
        parts.append(np.minimum(drawn, model.n_categories[items] - 1))
    return np.concatenate(parts)
