"""The curves that both a plot and the report draw.

θ is a factor's value. A curve along one factor holds the others at their means, which like its
standard deviation are those of the reference group. On a bank's scale they need not be 0 and 1.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._assessment.item_information import information as factor_information
from pybjme._bank.metric import to_difficulties
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._responses.codebook import Category
from pybjme._result.choices import main_factor_numbers, named_places
from pybjme._result.fit import FitTables, results_of
from pybjme._result.record import Record

N_BINS = 32  # of a histogram of the scores


def centred(parameters: Parameters) -> tuple[Parameters, Floats]:
    """The items rewritten for factors less their means, and those means."""
    means = parameters.prior.means[0]
    if not means.any():
        return parameters, means
    return parameters.restandardized(means, np.ones(len(means))), means


def _grid(record: Record, k: int, n_points: int) -> Floats:
    """Values of θ from 4 standard deviations below the mean of factor k to 4 above."""
    deviation = np.sqrt(record.parameters.covariance[k, k])
    if record.factor_units is not None:
        deviation *= max(record.factor_units[k], 1e-3)
    return record.parameters.prior.means[0, k] + np.linspace(-4, 4, n_points) * deviation


def score_histogram(record: Record, k: int) -> tuple[Floats, Floats]:
    """The 33 edges of a histogram of factor k's scores, and its 32 heights over the highest."""
    scores = record.scores.means[record.scores.answered, k]
    counts, edges = np.histogram(scores, _grid(record, k, N_BINS + 1))
    return edges, counts / max(counts.max(), 1)


def information_curves(
    fit: FitTables, n_points: int
) -> list[tuple[Floats, Floats, Floats, Floats]]:
    """Each factor's test information on a grid of θ, with a histogram of its scores.

    The grid has `n_points` within 4 standard deviations of the factor's mean. A factor's tuple
    holds the grid, the information summed over the items there, and the `score_histogram`.
    """
    record = results_of(fit).record
    parameters, means = centred(record.parameters)
    curves = []
    for k in range(len(record.factors)):
        theta = _grid(record, k, n_points)
        values = factor_information(parameters, theta - means[k], k)[1].sum(axis=1)
        curves.append((theta, values, *score_histogram(record, k)))
    return curves


def item_locations(record: Record, k: int) -> tuple[NDArray[np.intp], Floats]:
    """The items of factor k from the lowest on its scale to the highest, and their difficulties.

    They are the items that load most on it, or for a general factor all that load on it. The
    difficulties have a row for each, which is padded with NaN.
    """
    parameters, means = centred(record.parameters)
    is_member = parameters.loadings[:, k] != 0
    if record.table.has_general:
        is_member &= (record.keys[:, k] != 0) | (k == 0)
    else:
        is_member &= main_factor_numbers(record) == k
    kinds = parameters.kinds
    difficulties = to_difficulties(kinds, parameters.loadings[:, [k]], parameters.intercepts)
    # A category that nobody chose has no place, and neither has the step out of it.
    is_placed = ~np.isnan(difficulties) & kinds.is_estimated
    is_placed[:, 1:] &= kinds.is_estimated[:, :-1]
    items = np.flatnonzero(is_member & is_placed.any(axis=1))
    difficulties = np.where(is_placed, difficulties + means[k], np.nan)[items]
    order = np.argsort(np.nanmean(difficulties, axis=1), kind="stable")
    return items[order], difficulties[order]


def item_curve(fit: FitTables, j: int) -> Floats:
    """Item j's observed and expected mean answers in the bins of respondents of `Fit.item_fit`.

    The shape is (4, bins). The rows are the mean predicted η, the observed mean answer, the
    expected one, and the standard error of their difference.
    """
    bins = results_of(fit).post.get("item_fit").groups[j]
    return bins[~np.isnan(bins[:, 0]), 1:].T


class OptionCurves(NamedTuple):
    """The share of each option of one item, in bands of respondents along its main factor."""

    factor: int
    theta: Floats  # (bands,): their mean scores
    options: list[Category]  # with "omitted" last, if that counts as wrong
    is_key: list[bool]
    shares: Floats  # (options, bands)


def option_curves(fit: FitTables, j: int) -> OptionCurves:
    """The options of the multiple-choice item j, in the bands in which somebody answered it."""
    results = results_of(fit)
    record, figures = results.record, results.post.get("distractors")
    key, sums = record.codebook.keys[record.codebook.items[j]], figures["sums"][j]
    names = named_places(key, sums)
    names.pop(len(sums) - 1, None)  # the missing answers
    counts = sums[list(names), 4:]
    sizes = counts.sum(axis=0)
    k = int(main_factor_numbers(record)[j])
    is_key = [name in key.right and place < len(key.options) for place, name in names.items()]
    shares = counts[:, sizes > 0] / sizes[sizes > 0]
    return OptionCurves(k, figures["centres"][k, sizes > 0], list(names.values()), is_key, shares)
