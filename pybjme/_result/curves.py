"""The curves that both a plot and the report draw."""

import numpy as np

from pybjme._assessment.reliability import information as factor_information
from pybjme._kernels.layout import Floats
from pybjme._result.fit import FitTables, results_of


def information_curves(
    fit: FitTables, n_points: int
) -> list[tuple[Floats, Floats, Floats, Floats]]:
    """For each factor: θ, the information there, and a histogram's edges and relative heights."""
    record, curves = results_of(fit).record, []
    scores = record.scores.means[record.scores.answered]
    deviations = np.sqrt(record.parameters.covariance.diagonal())[: len(record.factors)]
    if record.factor_units is not None:
        deviations = deviations * np.maximum(record.factor_units, 1e-3)
    for k, deviation in enumerate(deviations):
        theta = np.linspace(-4, 4, n_points) * deviation
        values = factor_information(record.parameters, theta, k)[1].sum(axis=1)
        counts, edges = np.histogram(scores[:, k], 32, (theta[0], theta[-1]))
        curves.append((theta, values, edges, counts / max(counts.max(), 1)))
    return curves


def item_curve(fit: FitTables, j: int) -> Floats:
    """By group of `item_fit`: its place, observed and expected mean answer, and standard error."""
    groups = results_of(fit).post.get("item_fit").groups[j]
    return groups[~np.isnan(groups[:, 0]), 1:].T
