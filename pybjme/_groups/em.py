"""Variational EM for several groups, with sparse differential item functioning."""

from dataclasses import replace

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import EStep, Iterate, item_models
from pybjme._engine.sample import Sample
from pybjme._groups.effects import EffectModels, Effects
from pybjme._groups.prior_step import step_priors
from pybjme._kernels.items import profile_intercepts
from pybjme._kernels.layout import Floats
from pybjme._model.table import FREE, PENALISED, ParameterTable
from pybjme._refinement.em import Expectation, VariationalEM


class GroupEM(VariationalEM):
    """The effects that are `active` are estimated. `choose_effects` changes which those are."""

    def __init__(
        self,
        sample: Sample,
        iterate: Iterate,
        table: ParameterTable,
        control: Control,
        coarse: bool,
    ) -> None:
        super().__init__(sample, iterate, table, control, coarse)
        assert table.dif is not None
        self.active: Effects = (iterate.parameters.dif != 0) | (table.dif == FREE)
        self.effect_precision = control.slope_precision
        # A category that a group lacks must not pull its intercepts, as one that all lack does.
        absent = np.where(sample.counts > 0, 1e-30, 0.5 / len(table.dif))
        self._counts = np.maximum(sample.counts_by_group, absent)

    @property
    def has_choices(self) -> bool:
        """Whether any loading or effect is penalised."""
        return super().has_choices or bool(np.any(self.table.dif == PENALISED))

    def effect_tests(self) -> tuple[Floats, Floats]:
        """See `EffectModels.tests`; from the last E-step."""
        return self._effects.tests

    def choose_effects(self, expectation: Expectation) -> Expectation:
        """Add the effects that BIC supports and that are not trivial, and drop those that fail."""
        parameters, control = self.iterate.parameters, self.control
        estimates, variances = self._effects.tests
        evidence = (
            estimates**2 / variances / (control.effect_price * np.log(max(self.sample.size, 2)))
        )
        sizes = np.abs(estimates) / parameters.response_scale[:, None] / control.smallest_effect
        # The margin keeps an effect on the edge from going in and out for ever.
        worth = np.minimum(evidence, sizes**2) * np.where(self.active, 1.05, 0.95)
        may_differ = (self.table.dif == PENALISED) & parameters.dif_possible
        wrong = may_differ & ((worth > 1) != self.active)
        if not wrong.any():
            return expectation
        # Each test assumes that the item's other effects stay, so only the clearest few change.
        urgency = np.where(wrong, np.where(self.active, 1 / (evidence + 1e-9), evidence), 0)
        by_group = urgency.max(axis=2)
        rank = (-by_group).argsort(axis=0).argsort(axis=0)
        changed = wrong & (urgency == by_group[:, :, None]) & (rank <= len(rank) // 5)[:, :, None]
        self.active = self.active ^ changed
        return self._expectation(expectation.step)

    def _expectation(self, step: EStep) -> Expectation:
        parameters, by_group = step.iterate.parameters, step.by_group
        assert by_group is not None
        models = np.array(
            [
                item_models(counts, parameters.of_group(g), by_group[g])
                for g, counts in enumerate(self._counts)
            ]
        )
        self.active = self.active & parameters.dif_possible
        self._effects = EffectModels(models, parameters, self.active, self.effect_precision)
        shared = self._effects.shared.copy()
        profile_intercepts(shared, parameters.n_factors, parameters.n_categories)
        return Expectation(step, shared)

    def _after_items(self, moved: Iterate, step: EStep, lasso: Floats) -> Iterate:
        assert step.by_group is not None
        dif = self._effects.stepped(moved.parameters, self.control.longest_effect_step)
        moved = replace(moved, parameters=replace(moved.parameters, dif=dif))
        origin = self._effects.origin_model(moved.parameters, dif)
        moved = step_priors(
            moved, step.by_group, origin, self.table, self.control, self.is_anchored
        )
        # A new origin turns a part of an effect on a slope into a shift, which may not be active.
        kept = (
            np.asarray(moved.parameters.dif) * (self.active & moved.parameters.dif_possible) + 0.0
        )
        return replace(moved, parameters=replace(moved.parameters, dif=kept))

    def _group_sizes(self) -> Floats:
        return self.sample.sizes_by_group

    def _effect_curvatures(self) -> Floats:
        return self._effects.curvatures
