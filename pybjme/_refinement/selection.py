"""The one rule by which loadings and DIF effects are added and dropped.

A penalised parameter is in the model if it gains more than its price on its item's quadratic model,
and if it is not smaller than its floor.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.passes import POINT, EStepSums, block_sums, typical_posterior
from pybjme._engine.sample import Sample
from pybjme._engine.scoring import converge_posteriors
from pybjme._kernels.items import add_or_drop
from pybjme._kernels.layout import Floats, symmetric
from pybjme._model.parameters import Parameters
from pybjme._model.table import FREE, PENALISED, ParameterTable
from pybjme._refinement.item_models import Effects, ItemModels


class Selector:
    """Holds BIC's prices, which are those at the `start` of a phase."""

    def __init__(
        self, sample: Sample, start: Parameters, table: ParameterTable, control: Control
    ) -> None:
        self._table, self._control = table, control
        bic = np.log(np.maximum(sample.counts.sum(axis=1, keepdims=True), 2)) / 2
        self._of_loadings = bic * (
            _multiples(sample, start, control) if table.penalised.any() else 1
        )
        self._of_effects = bic * control.effect_price

    def loadings(self, models: ItemModels) -> NDArray[np.bool_]:
        """The slopes that are to be estimated, other than the tied ones; shape (J, K)."""
        table, parameters = self._table, models.parameters
        # Tied and fixed loadings stay where they are, whatever is chosen.
        statuses = table.statuses["loadings"] * ~table.tied
        values = parameters.loadings * ~table.tied * (table.values["loadings"] == 0)
        ridge = self._control.slope_precision
        kept = _choose(models.of_loadings, values, ridge, statuses, self._of_loadings, 0)[0]
        return without_lone_items(kept, table)

    def effects(self, models: ItemModels) -> Effects:
        """The effects that are to be estimated."""
        parameters, active = models.parameters, models.active.copy()
        statuses = self._table.effect_statuses * parameters.dif_possible
        _, items = pairs = np.nonzero(statuses.any(axis=2) | active.any(axis=2))
        floors = self._control.smallest_effect * parameters.response_scale[items, None]
        # One more effect must be clear enough to keep the false discovery rate among all of them.
        level = self._control.flag_level * (active.sum() + 1) / max(np.count_nonzero(statuses), 1)
        prices = np.maximum(self._of_effects[items], ndtri(min(level, 1) / 2) ** 2 / 2)
        terms = (parameters.dif[pairs], 0.0, statuses[pairs], prices, floors)
        gains = np.zeros(active.shape[:2])
        kept, gains[pairs] = _choose(models.of_effects(pairs), *terms)
        # A group's choice assumes that the other groups' effects stay, so only the clearest change.
        may_change = (-gains).argsort(axis=0).argsort(axis=0) <= len(gains) // 5
        active[pairs] = np.where(may_change[pairs][:, None], kept, active[pairs])
        return active


def _choose(
    models: Floats,
    values: Floats,
    ridge: float,
    statuses: NDArray,
    prices: Floats,
    floors: Floats | float,
) -> tuple[NDArray[np.bool_], Floats]:
    """See `add_or_drop`. The price is at least what a parameter at its floor would gain."""
    curvatures = models.diagonal(axis1=1, axis2=2)[:, : values.shape[1]]
    prices = np.maximum(prices, floors**2 * curvatures / 2)
    prices = np.select([statuses == PENALISED, statuses == FREE], [prices, 0], np.inf)
    kept, gains = add_or_drop(models, values, ridge, prices)
    return kept > 0, gains


def without_lone_items(kept: NDArray[np.bool_], table: ParameterTable) -> NDArray[np.bool_]:
    """A factor of one item is that item's residual, and its loading could take any value."""
    return kept & ((kept.sum(axis=0) > 1) | table.free.any(axis=0))


def poorly_measured(sample: Sample, parameters: Parameters, control: Control) -> NDArray[np.bool_]:
    """The factors in use, facets apart, of which a typical respondent's answers tell little."""
    # The share of each factor's own variance, given the others, that is left in the posterior.
    posterior_precision = np.linalg.inv(typical_posterior(sample, parameters))
    unknown = np.diag(parameters.prior.precisions[0]) / np.diag(posterior_precision)
    is_dense = np.arange(parameters.n_factors) < parameters.n_dense
    return (1 - unknown < control.poorly_measured) & parameters.in_use & is_dense


def _multiples(sample: Sample, parameters: Parameters, control: Control) -> Floats:
    """By how much BIC's price is raised for the information that the item models wrongly assume.

    They count a factor as observed. Usually one multiple makes up for that. On a factor that is
    weak, or that few respondents were asked about, it would make any loading look significant.
    """
    multiples = np.full(parameters.loadings.shape, control.loading_price)
    poor = poorly_measured(sample, parameters, control)
    if poor.any():
        # A cross-loading must not vouch for itself by making the factor look better measured.
        mains = np.abs(parameters.loadings[:, : parameters.n_dense]).argmax(axis=1)
        is_main = np.eye(len(poor), dtype=bool)[mains]
        has_own_items = poor & (is_main.sum(axis=0) >= control.fewest_main_items)
        own = replace(parameters, loadings=parameters.loadings * (is_main | ~has_own_items))
        ridge = 1e-3 * np.eye(len(poor))
        assumed, actual = (
            np.linalg.inv(symmetric(curvatures, len(poor)) + ridge).diagonal(axis1=1, axis2=2)
            for curvatures in sample.add_up(_curvatures, None, own)
        )
        multiples[:, poor] = np.maximum(actual / assumed, control.loading_price)[:, poor]
    return multiples


def _curvatures(block: RespondentBlock, _: None, parameters: Parameters) -> tuple[None, Floats]:
    """Each item's curvature in its loadings with the posteriors' spread, and without it."""
    parameters = parameters.of_group(block.group)
    table, _constants = parameters.tabulate(POINT, block.weights.dtype)
    state = converge_posteriors(block, None, table, parameters.normal)
    means, wanted = state[:, : parameters.n_factors].copy(), table.loadings.copy()
    wanted[:, : table.n_dense] = 1
    both: list[EStepSums] = [
        block_sums(block, table, s, block.weights, wanted) for s in (state, means)
    ]
    return None, np.array([sums.curvature for sums in both])
