"""Finding the factors' orientation, and with it a first choice of the zeros."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.passes import Iterate
from pybjme._engine.sample import Sample
from pybjme._fitting.bifactor import fit_bifactor, schmid_leiman
from pybjme._fitting.common_space import CommonSpace
from pybjme._fitting.request import Model, Settings
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._refinement.em import VariationalEM
from pybjme._refinement.search import explore_starts, without_surplus
from pybjme._refinement.selection import Refined, select_coarsely
from pybjme._result.record import Selection
from pybjme._start.orientation import Orientation, orient
from pybjme._start.rotation import Solution
from pybjme._start.values import in_logistic_metric, refinement_starts, under_fixed_covariance


@dataclass(frozen=True)
class Structure:
    """What the fit to all respondents begins from."""

    estimates: Parameters
    table: ParameterTable  # with any zeros that the rotation has settled
    selection: Selection
    movers: NDArray[np.intp]  # items that load otherwise in a solution that is as good


class StructureSearch:
    """The starts come from the correlations in `space`, and are fitted to `sample`."""

    def __init__(
        self, space: CommonSpace, sample: Sample, model: Model, settings: Settings
    ) -> None:
        self.space, self.sample, self._model, self._settings = space, sample, model, settings
        self._oriented = cache(self._orient)
        self.explored = cache(self._explore)

    def structure(self, n_factors: int) -> Structure:
        """That of the model which was asked for."""
        found = self._correlated(n_factors)
        if not self._model.has_general:
            return found
        table, control = self._model.table(n_factors).with_general_factor(), self._settings.control
        start = schmid_leiman(found.estimates, control)
        selection = self._selection(n_factors + 1, table)._replace(
            orientation=found.selection.orientation
        )
        if selection.orientation == "rotation":
            # The group factors keep the rotation's zeros.
            table = table.without(start.traits.loadings == 0)
        table = self._with_styles(table)
        estimates = fit_bifactor(self.sample, start, table, control).parameters
        return replace(found, estimates=estimates, table=table, selection=selection)

    def _correlated(self, n_factors: int) -> Structure:
        """By a smooth rotation if there is model error, and by penalised fits if there is none."""
        table, control = self._model.table(n_factors), self._settings.control
        selection = self._selection(n_factors, table)
        if selection.orientation == "rotation":
            return self._rotated(table, selection)
        found = self.explored(n_factors)
        if table.is_exploratory and self._model.covariance_kind != "matrix":
            found = without_surplus(found, self.explored, control)
        n_used = int(found.parameters.traits.loadings.any(axis=0).sum())
        is_free = table.is_exploratory and table.fixed_covariance is None and n_used > 1
        movers = self._oriented(n_used).movers if is_free else np.zeros(0, np.intp)
        return Structure(found.parameters, self._with_styles(table), selection, movers)

    def coarse_fit(self, n_factors: int) -> Refined:
        """A quick version of the fit that this many correlated factors would get."""
        table = self._model.table(n_factors)
        selection = self._selection(n_factors, table)
        if selection.orientation != "rotation":
            return self.explored(n_factors)
        found = self._rotated(table, selection)
        start, control = Iterate(found.estimates), self._settings.control
        return select_coarsely(VariationalEM(self.sample, start, found.table, control, coarse=True))

    def _explore(self, n_factors: int) -> Refined:
        """The best of the penalised fits from several starts."""
        table, control = self._model.table(n_factors), self._settings.control
        oriented = self._oriented(n_factors).solution if table.is_exploratory else None
        more_axes, unrotated = self._settings.more_axes(n_factors), self.space.unrotated(n_factors)
        starts = refinement_starts(unrotated, self.sample, table, control, more_axes, oriented)
        starts = [start.with_acquiescence(self.space.acquiescence_slope) for start in starts]
        return explore_starts(self.sample, starts, self._with_styles(table), control)

    def _with_styles(self, table: ParameterTable) -> ParameterTable:
        return table.with_acquiescence() if self.space.acquiescence_slope else table

    def _orient(self, n_factors: int) -> Orientation:
        settings, workers = self._settings, self.sample.workers
        unrotated, misfit = self.space.unrotated(n_factors), self.space.misfit(n_factors)
        return orient(unrotated, misfit, settings.more_axes(n_factors), workers, settings.control)

    def _selection(self, n_factors: int, table: ParameterTable) -> Selection:
        if not table.penalised.any():
            return Selection("pattern", 0.0, 0.0)
        misfit, floor = self.space.misfit(n_factors), self._settings.min_loading
        floor = misfit.min_loading(self._settings.control) if floor is None else floor
        is_rotated = misfit.model_error > 0 and table.is_exploratory
        return Selection("rotation" if is_rotated else "penalty", floor, misfit.model_error)

    def _rotated(self, table: ParameterTable, selection: Selection) -> Structure:
        solution, movers = self._oriented(table.n_factors)
        if table.fixed_covariance is not None:
            solution = under_fixed_covariance(
                solution, self.space.unrotated(table.n_factors), table
            )
        table = zeros_of_rotation(solution, table, selection.min_loading)
        estimates = in_logistic_metric(solution, self.sample, table, self._settings.control)
        estimates = estimates.with_acquiescence(self.space.acquiescence_slope)
        return Structure(estimates, self._with_styles(table), selection, movers)


def zeros_of_rotation(solution: Solution, table: ParameterTable, floor: float) -> ParameterTable:
    """The table with the rotation's small loadings fixed at zero, and its correlations noted."""
    # If small loadings could come back, the refit would turn the factors toward the zeros that
    # happen to fit best. An item's largest gets a second chance.
    sizes = np.abs(solution.loadings)
    is_small = (sizes < floor) & (sizes < sizes.max(axis=1, keepdims=True))
    return table.without(is_small).anchored_at(solution.correlations)
