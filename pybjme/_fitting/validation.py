"""The joint stage's cross-validation as a call asks for it: of λ, and of the number of factors K.

λ is the weight of the lasso on the slopes A. At the joint mode Σ θᵀΣ⁻¹θ = λ ‖A‖₁, so the same
slopes need λ in proportion to the number of respondents. The folds are those of a subsample, and
every λ that goes in or comes out here is on the scale of all respondents.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pybjme._engine.sample import LocalSample
from pybjme._engine.subsample import draw_subsample
from pybjme._errors import FitWarning
from pybjme._fitting.diagnosis import Finding
from pybjme._fitting.request import Model, Settings
from pybjme._joint.tuning import Folds, Validation, ValidationCurve, keys_of_items
from pybjme._model.parameters import Parameters
from pybjme._wording import arg


class Tuner:
    """One set of folds, on which models with any number of factors are cross-validated."""

    def __init__(
        self, sample: LocalSample, size: float, model: Model, settings: Settings, start: Parameters
    ) -> None:
        """Deal the folds on a subsample, for a fit to respondents whose weights sum to `size`.

        `start` serves only to tell the items apart.
        """
        n_answers = settings.control.tuning_answers(model.n_items)
        tuning = sample.subset(draw_subsample(sample, n_answers, 0, settings.seed))
        self._folds = Folds(tuning, settings.seed, keys_of_items(start), settings.n_folds)
        self._scale = size / tuning.size
        self._model, self._settings = model, settings

    def curve(self, start: Parameters, is_to_be_drawn: bool = False) -> ValidationCurve:
        """The held-out errors of the model that begins at `start`, at the λ of the settings.

        Without given values λ is searched for, and a curve that `is_to_be_drawn` gets some more.
        """
        settings = self._settings
        # Folds run to convergence would collapse, and their errors say nothing about λ.
        tol = max(settings.tol, 0.01)
        table = self._model.table(start.n_factors)
        validation = Validation(self._folds, start, table, settings.control, tol)
        if settings.penalty is None:
            curve = validation.search()
            return (validation.filled(curve) if is_to_be_drawn else curve).scaled(self._scale)
        grid = np.atleast_1d(settings.penalty)
        # Scaling there and back would not return the user's very numbers.
        return replace(validation.measure((grid / self._scale).tolist()), penalties=grid)


def about_grid(curve: ValidationCurve | None) -> list[Finding]:
    """A warning if the best λ is at an end of the grid that chose it, and a better may lie beyond.

    Beyond a λ that leaves no slope, nothing changes. If the paper's coarse grid has already been
    beyond that end and found more error there, the warning proposes values between the two grids'.
    """
    if curve is None:
        return []
    *earlier, grid = curve.grids()
    best = grid.best
    if best == grid.penalties[0]:
        end, factors = "smallest", (0.1, 0.2, 0.5, 1, 2)
    elif best == grid.penalties[-1] and grid.path[-1].any():
        end, factors = "largest", (0.5, 1, 2, 5, 10)
    else:
        return []
    if earlier and earlier[0].penalties[0] < best < earlier[0].penalties[-1]:
        return [(_between_grids(earlier[0], grid, end), FitWarning)]
    wider = _as_grid([best * factor for factor in factors], 3)
    message = (
        f"The best penalty, {best:,.4g}, is the {end} of its grid, so a better one may lie beyond. "
        f"Give a grid around it, such as {arg.penalty(wider)}."
    )
    return [(message, FitWarning)]


def _between_grids(coarse: ValidationCurve, fine: ValidationCurve, end: str) -> str:
    """The warning for a best λ at the "smallest" or "largest" `end` of the paper's fine grid.

    The grids have different folds, so the errors of one are not compared with those of the other.
    The span that it proposes holds the best λ of both, and ends at values that lost to them.
    """
    best = fine.best
    if end == "smallest":
        beyond = coarse.penalties[coarse.penalties < best][-1]
        low, high = beyond, fine.penalties[fine.penalties > coarse.best][0]
    else:
        beyond = coarse.penalties[coarse.penalties > best][0]
        low, high = fine.penalties[0], beyond
    closer = _as_grid(np.geomspace(low, high, 8).tolist(), 2)
    return (
        f"The penalty, {best:,.4g}, is the {end} of the paper's fine grid, which chose it. The "
        f"coarse grid has its least error at {coarse.best:,.4g}, which the fine one skips, and "
        f"more at {beyond:,.4g}. A better penalty may lie between {low:,.4g} and {high:,.4g}, so "
        f"compare those in one grid, such as {arg.penalty(closer)}."
    )


def _as_grid(values: list[float], digits: int) -> list[float]:
    """Values of λ as a user would type them, rounded to so many significant `digits`."""
    rounded = [float(f"{value:.{digits}g}") for value in values]
    return [int(value) if value.is_integer() else value for value in rounded]


def about_range(evidence: pd.DataFrame | None) -> list[Finding]:
    """A warning if cross-validation chose the most factors of those in the table `evidence`."""
    if evidence is None or "cv_error" not in evidence or not evidence.chosen.iloc[-1]:
        return []
    message = (
        f"The held-out error still falls at {evidence.n_factors.iloc[-1]} factors, the most that "
        f"were tried. It rewards every factor that predicts, however minor. Widen "
        f"{arg.n_factors:name}, or count the major factors with {arg.factor_criterion('auto')}."
    )
    return [(message, FitWarning)]
