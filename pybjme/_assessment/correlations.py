"""The items' polychoric correlations against those that a model implies.

For J items with standardised loadings Λ and factor correlations Φ, the model implies ΛΦΛᵀ. A
residual is the polychoric correlation minus the implied one.
"""

import numpy as np

from pybjme._assessment.curves import ImpliedMoments
from pybjme._control import Control
from pybjme._engine.sample import LocalSample, Sample
from pybjme._engine.subsample import draw_subsample
from pybjme._kernels.layout import Floats
from pybjme._model.latent_correlations import latent_correlations
from pybjme._model.parameters import Parameters
from pybjme._start.correlations import ObservedAnswers, polychoric_pairs


def residuals(polychorics: Floats, parameters: Parameters) -> Floats:
    """The `polychorics` minus the correlations ΛΦΛᵀ that a one-group model implies.

    The result has the shape (J, J) and a zero diagonal. Guessing lowers an item's polychorics, so
    its pairs get those that the model's answers would have.
    """
    guessed = parameters.kinds.has_guessing
    if guessed.all():
        implied = _of_answers(parameters)
    else:
        implied = parameters.standardized @ parameters.correlations @ parameters.standardized.T
        implied = (implied + implied.T) / 2
        if guessed.any():
            implied = np.where(guessed | guessed[:, None], _of_answers(parameters), implied)
    differences = polychorics - implied
    np.fill_diagonal(differences, 0)
    return differences


def _of_answers(parameters: Parameters) -> Floats:
    """The polychoric correlations (J, J) that endless answers from a one-group model would have."""
    moments = ImpliedMoments(parameters)
    return latent_correlations(1e6 * moments.shares, moments.covariances)


def residuals_within(
    sample: Sample, models: list[list[Parameters]], control: Control
) -> list[dict[str, Floats]]:
    """For each model, the `means` and mean `squares` over groups of the residual correlations.

    Both have the shape (J, J). Each of the `models` is a list with a one-group model for every
    group. The polychorics are computed within each group, on a capped subsample. A group counts by
    its number of answers to the pair, unless those are too few.
    """
    n_answers = control.pair_answers(control.residual_work, len(sample.counts)) * len(models[0])
    return sample.on_rows(
        draw_subsample(sample, n_answers, n_answers), _pooled_residuals, models, control
    )


def srmr(squares: Floats) -> float:
    """The standardised root mean square residual, from the squared residuals (J, J).

    The mean is over the entries below the diagonal that are not NaN. Without any, it is NaN.
    """
    known_squares = squares[np.tri(len(squares), k=-1, dtype=bool) & ~np.isnan(squares)]
    return float(np.sqrt(known_squares.mean())) if len(known_squares) else np.nan


def _pooled_residuals(
    sample: LocalSample, models: list[list[Parameters]], control: Control
) -> list[dict]:
    """Average each model's residual correlations, and their squares, over the groups.

    A group's weight for a pair is its number of respondents to that pair, or zero if that is under
    `control.fewest_respondents`. Returns a dict of `means` and `squares` (J, J) for each model,
    with NaN for a pair that has no weight in any group.
    """
    n_items = len(sample.counts)
    sums = np.zeros((len(models), 2, n_items, n_items))
    total_weights = np.eye(n_items)
    for g in range(len(models[0])):
        polychorics = polychoric_pairs(
            ObservedAnswers.of(sample.of_group(g)), sample.workers, control
        )
        is_usable = (polychorics.pair_sizes >= control.fewest_respondents) & ~np.isnan(
            polychorics.matrix
        )
        weights = polychorics.pair_sizes * is_usable
        total_weights += weights
        for model_sums, model in zip(sums, models, strict=True):
            group_residuals = np.nan_to_num(residuals(polychorics.matrix, model[g]))
            model_sums += weights * np.array([group_residuals, group_residuals**2])
    sums /= np.where(total_weights > 0, total_weights, np.nan)
    return [{"means": means, "squares": squares} for means, squares in sums]
