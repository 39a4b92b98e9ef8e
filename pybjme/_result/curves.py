"""The curves that both a plot and the report draw."""

import numpy as np

from pybjme._assessment.reliability import information as factor_information
from pybjme._kernels.layout import Floats
from pybjme._result.fit import FitTables, results_of


def information_curves(
    fit: FitTables, n_points: int
) -> list[tuple[Floats, Floats, Floats, Floats]]:
    """Each factor's test information on a grid of θ, with a histogram of its scores.

    The grid has `n_points` from −4 to 4 standard deviations of the factor, with the other factors
    at zero. A factor's tuple holds the grid, the information summed over the items there, the 33
    edges of the histogram's bins, and their 32 heights relative to the highest.
    """
    record = results_of(fit).record
    scores = record.scores.means[record.scores.answered]
    deviations = np.sqrt(record.parameters.covariance.diagonal())[: len(record.factors)]
    if record.factor_units is not None:
        deviations = deviations * np.maximum(record.factor_units, 1e-3)
    curves = []
    for k, deviation in enumerate(deviations):
        theta = np.linspace(-4, 4, n_points) * deviation
        values = factor_information(record.parameters, theta, k)[1].sum(axis=1)
        counts, edges = np.histogram(scores[:, k], 32, (theta[0], theta[-1]))
        curves.append((theta, values, edges, counts / max(counts.max(), 1)))
    return curves


def item_curve(fit: FitTables, j: int) -> Floats:
    """Item j's observed and expected mean answers in the bins of respondents of `Fit.item_fit`.

    The shape is (4, bins). The rows are the mean predicted η, the observed mean answer, the
    expected one, and the standard error of their difference.
    """
    bins = results_of(fit).post.get("item_fit").groups[j]
    return bins[~np.isnan(bins[:, 0]), 1:].T
