"""The M-step: the items, their effects in the groups, and then the factors' distribution.

Notation: J items and K factors θ. An *effect* is what a group adds to an item's parameter (DIF).
`ItemModels` hold the items' gradients and curvatures from the E-step. A *constrained* item has a
fixed or tied intercept, or parameters that the model states by group.
"""

from dataclasses import replace

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import EStep, Iterate, step_items
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import Blocks
from pybjme._model.table import Marks, ParameterTable
from pybjme._refinement.constrained_items import ConstrainedItems
from pybjme._refinement.factor_step import FactorStep
from pybjme._refinement.item_models import ItemModels, OriginTerms


class MStep:
    """Takes the M-steps for one parameter table. `everyone` includes any careless respondents."""

    def __init__(self, table: ParameterTable, everyone: Sample, control: Control) -> None:
        self._table = table
        self._control = control
        self._factor_step = FactorStep(table, everyone, control)
        self._constrained = None
        if table.constrained_items.any():
            self._constrained = ConstrainedItems(table, control)

    def take(
        self, attentive: Sample, expected: EStep, models: ItemModels, estimated_slopes: Marks
    ) -> Iterate:
        """Return the iterate after one M-step from the E-step `expected`.

        The items and their active effects get a safeguarded Newton step, and the factors'
        distribution is updated. Slopes outside the mask `estimated_slopes` (J, K) become zero,
        unless they are tied or fixed at another value.
        """
        table, control = self._table, self._control
        old = expected.iterate.parameters

        # 1. Each item by itself. An infinite lasso holds a slope at its fixed or tied value.
        lasso = np.where(estimated_slopes, 0, np.inf)
        ridge = np.full(estimated_slopes.shape, control.slope_precision)
        slope_models = self._with_centred_prior(models.slope_models, old.loadings, estimated_slopes)
        iterate = step_items(expected, slope_models, lasso, ridge, table)
        new = iterate.parameters

        # 2. The groups' effects, and then the constrained items, whose first step is replaced.
        origin_terms = OriginTerms.zeros(table.n_factors)
        if models.has_effects:
            dif, origin_terms = models.step_effects(new, control.longest_effect_step)
            new = replace(new, dif=dif)
        if self._constrained is not None:
            largest_means = expected.sums.largest_means
            new = self._constrained.step(
                old, new, models.by_group, estimated_slopes, models.active, largest_means
            )

        # 3. The factors, whose new origin and unit change the items once more.
        iterate = replace(iterate, parameters=new)
        iterate = self._factor_step.take(attentive, iterate, expected.by_group, origin_terms)
        new = iterate.parameters
        if models.has_effects or table.by_group.any():
            # A new origin turns a part of an effect on a slope into a shift, which may be inactive.
            is_kept = (models.active & new.dif_possible) | table.by_group
            new = replace(new, dif=new.dif * is_kept + 0.0)  # adding zero turns −0.0 into 0.0
        if self._constrained is not None:
            new = self._constrained.with_exact_constraints(new)
        return replace(iterate, parameters=new)

    def _with_centred_prior(self, models: Floats, slopes: Floats, estimated: Marks) -> Floats:
        """The slopes' models, with their prior centred on their mean size where a bank sets a unit.

        Centred on zero, the prior of many new items would shrink them all and widen the factor,
        against which only the bank's items hold. With 46 and 2, that was 0.4 standard errors.
        """
        table = self._table
        if not table.banked.any():
            return models
        has_bank_unit = table.values["loadings"][table.banked].any(axis=0)
        centres = neutral_centres(slopes, estimated) * has_bank_unit
        models = models.copy()
        models[:, : table.n_factors, -1] += self._control.slope_precision * centres
        return models

    def largest_remaining_gain(self, models: ItemModels) -> float:
        """Return the most log-likelihood that a full Newton step promises any one item.

        That is a step of its intercepts and effects. The constrained items count together as one,
        with a step of all their parameters.
        """
        if self._constrained is None:
            return models.remaining_gains.max()
        unconstrained = models.remaining_gains[~self._constrained.items]
        return unconstrained.max(initial=self._constrained.gain)

    def curvatures(self, expected: EStep, models: ItemModels) -> Blocks:
        """Return, for each block that moves, its parameters' rough curvatures if θ were known.

        They are those of the log-likelihood, and serve to measure a step in standard errors.
        """
        k = self._table.n_factors
        curvatures = {
            "loadings": np.abs(models.slope_models.diagonal(axis1=1, axis2=2)[:, :k]),
            # An intercept's curvature with the item's linear predictor stands in for its diagonal.
            "intercepts": np.abs(expected.sums.thresholds[:, :, -2]),
        }
        parameters = expected.iterate.parameters
        if parameters.n_groups > 1:
            curvatures["dif"] = models.effect_curvatures
        if self._table.by_group.any():
            within_groups = np.abs(models.by_group.diagonal(axis1=2, axis2=3)[:, :, :-1])
            # Effects have one more place than slopes and intercepts: the shift, at k.
            curvatures["dif"] += np.insert(within_groups, k, 0, axis=2) * self._table.by_group
        return curvatures | self._factor_step.curvatures(parameters, expected.by_group)


def neutral_centres(slopes: Floats, estimated: Marks) -> Floats:
    """Centres for the slopes' normal prior with which it leaves each factor's unit alone; (J, K).

    They have the slopes' signs and the size Σ a² / Σ |a| over a factor's `estimated` slopes a. The
    prior's gradient is then zero for a stretch of all of them.
    """
    sizes = np.abs(slopes) * estimated
    return np.sign(slopes) * (sizes**2).sum(axis=0) / np.maximum(sizes.sum(axis=0), 1e-9)
