"""The M-step: the items, their effects in the groups, and then the factors' distribution."""

from dataclasses import replace

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import EStep, Iterate, step_items
from pybjme._engine.sample import Sample
from pybjme._model.blocks import Blocks
from pybjme._model.table import Marks, ParameterTable
from pybjme._refinement.constrained_items import ConstrainedItems
from pybjme._refinement.factor_step import FactorStep
from pybjme._refinement.item_models import ItemModels, OriginTerms


class MStep:
    """The steps for one table."""

    def __init__(self, table: ParameterTable, everyone: Sample, control: Control) -> None:
        self._table, self._control = table, control
        self._of_factors = FactorStep(table, everyone, control)
        self._constrained = None
        if table.constrained_items.any():
            self._constrained = ConstrainedItems(table, control)

    def take(self, attentive: Sample, expected: EStep, models: ItemModels, kept: Marks) -> Iterate:
        """One step, in which the `kept` slopes and the models' active effects are estimated."""
        table, control, old = self._table, self._control, expected.iterate.parameters
        lasso, ridge = np.where(kept, 0, np.inf), np.full(kept.shape, control.slope_precision)
        moved = step_items(expected, models.of_loadings, lasso, ridge, table)
        new, of_items = moved.parameters, OriginTerms.none(table.n_factors)
        if models.has_effects:
            dif, of_items = models.step_effects(new, control.longest_effect_step)
            new = replace(new, dif=dif)
        if self._constrained is not None:
            estimated, largest = (kept, models.active), expected.sums.largest_means
            new = self._constrained.step(old, new, models.by_group, estimated, largest)

        moved = replace(moved, parameters=new)
        moved = self._of_factors.take(attentive, moved, expected.by_group, of_items)
        new = moved.parameters
        if models.has_effects or table.by_group.any():
            # A new origin turns a part of an effect on a slope into a shift, which may be inactive.
            is_kept = (models.active & new.dif_possible) | table.by_group
            new = replace(new, dif=new.dif * is_kept + 0.0)
        if self._constrained is not None:
            new = self._constrained.held(new)
        return replace(moved, parameters=new)

    def open_gain(self, models: ItemModels) -> float:
        """The most that an item, or the constrained ones together, could gain by a full step."""
        if self._constrained is None:
            return models.open_gains.max()
        return models.open_gains[~self._constrained.items].max(initial=self._constrained.gain)

    def curvatures(self, expected: EStep, models: ItemModels) -> Blocks:
        """Roughly those of the log-likelihood given θ, in the blocks that move."""
        parameters, k = expected.iterate.parameters, self._table.n_factors
        curvatures = {
            "loadings": np.abs(models.of_loadings.diagonal(axis1=1, axis2=2)[:, :k]),
            "intercepts": np.abs(expected.sums.thresholds[:, :, -2]),
        }
        if parameters.n_groups > 1:
            curvatures["dif"] = models.effect_curvatures
        if self._table.by_group.any():
            of_own = np.abs(models.by_group.diagonal(axis1=2, axis2=3)[:, :, :-1])
            curvatures["dif"] += np.insert(of_own, k, 0, axis=2) * self._table.by_group
        return curvatures | self._of_factors.curvatures(parameters, expected.by_group)
