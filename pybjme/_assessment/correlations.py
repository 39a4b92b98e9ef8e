"""The items' polychoric correlations against those that a model implies."""

import numpy as np

from pybjme._control import Control
from pybjme._engine.sample import LocalSample, Sample
from pybjme._engine.subsample import draw
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._start.correlations import ObservedAnswers, polychoric_pairs


def residuals(polychorics: Floats, parameters: Parameters) -> Floats:
    """For the model of one group, shape (J, J), with a zero diagonal."""
    centred = parameters.restandardized(parameters.prior.means[0], np.ones(parameters.n_factors))
    implied = centred.standardized @ centred.correlations @ centred.standardized.T
    found = polychorics - (implied + implied.T) / 2
    np.fill_diagonal(found, 0)
    return found


def residuals_within(
    sample: Sample, models: list[list[Parameters]], control: Control
) -> list[dict[str, Floats]]:
    """For each model, the `means` and mean `squares` of the groups' residuals, shape (J, J).

    A model is a list with each group's own. A group counts by its number of answers to the pair,
    unless those are too few.
    """
    answers = control.pair_answers(control.residual_work, len(sample.counts)) * len(models[0])
    return sample.on_rows(draw(sample, answers, answers), _within, models, control)


def srmr(squares: Floats) -> float:
    """From the squared residuals, of which some may be NaN."""
    known = squares[np.tri(len(squares), k=-1, dtype=bool) & ~np.isnan(squares)]
    return float(np.sqrt(known.mean())) if len(known) else np.nan


def _within(sample: LocalSample, models: list[list[Parameters]], control: Control) -> list[dict]:
    n_items = len(sample.counts)
    sums, total = np.zeros((len(models), 2, n_items, n_items)), np.eye(n_items)
    for g in range(len(models[0])):
        found = polychoric_pairs(ObservedAnswers.of(sample.of_group(g)), sample.workers, control)
        counts = (found.pair_sizes >= control.fewest_respondents) & ~np.isnan(found.matrix)
        total += (sizes := found.pair_sizes * counts)
        for own, model in zip(sums, models, strict=True):
            values = np.nan_to_num(residuals(found.matrix, model[g]))
            own += sizes * np.array([values, values**2])
    sums /= np.where(total > 0, total, np.nan)
    return [{"means": means, "squares": squares} for means, squares in sums]
