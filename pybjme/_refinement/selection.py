"""The one rule by which loadings and DIF effects are added and dropped.

A penalised parameter is in the model if it gains more log-likelihood than its *penalty*, on its
item's quadratic model, and if it is not smaller than its *floor*. The penalty is a multiple of
BIC's, which is ½ log n for an item with n answers.

Notation: G groups, J items, K factors and C categories at most. An *effect* is what a group adds to
an item's parameter; shape (G, J, K + C). A *quadratic model* is a matrix that holds the curvature
of the expected log-likelihood, bordered by its gradient as the last row and column. The status
FIXED is zero, so multiplying statuses by a mask fixes all that the mask leaves out.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.passes import POINT, block_sums, typical_posterior_covariance
from pybjme._engine.sample import Sample
from pybjme._engine.scoring import converge_posteriors
from pybjme._kernels.items import add_or_drop
from pybjme._kernels.layout import Floats, unpack_triangles
from pybjme._model.parameters import Parameters
from pybjme._model.table import FREE, PENALISED, ParameterTable
from pybjme._refinement.item_models import Effects, ItemModels


class Selector:
    """Chooses the slopes and effects to estimate, with penalties set at the `start` of a phase."""

    def __init__(
        self, sample: Sample, start: Parameters, table: ParameterTable, control: Control
    ) -> None:
        self._table = table
        self._control = control
        n_answers = sample.counts.sum(axis=1, keepdims=True)
        bic_penalties = np.log(np.maximum(n_answers, 2)) / 2  # (J, 1)
        self._loading_penalties = bic_penalties
        if table.penalised.any():
            self._loading_penalties = bic_penalties * _penalty_multiples(sample, start, control)
        self._effect_penalties = bic_penalties * control.effect_price

    def choose_loadings(self, models: ItemModels) -> NDArray[np.bool_]:
        """Mark the slopes to estimate: the free ones, and those that gain their penalty; (J, K).

        Tied slopes are not marked, and neither is one that would be alone on its factor.
        """
        table = self._table
        # Tied and fixed loadings stay where they are, whatever is chosen.
        statuses = table.statuses["loadings"] * ~table.tied
        values = models.parameters.loadings * ~table.tied * (table.values["loadings"] == 0)
        ridge = self._control.slope_precision
        kept, _ = _choose_parameters(
            models.slope_models, values, ridge, statuses, self._loading_penalties, floors=0
        )
        return without_lone_items(kept, table)

    def choose_effects(self, models: ItemModels) -> Effects:
        """Mark the effects to estimate: the free ones, and those that gain their penalty.

        The penalty is at least z² / 2 at the level that Benjamini and Hochberg's rule sets for one
        more discovery. For each item, only the G // 5 + 1 groups that gain most change their
        choice.
        """
        parameters, control = models.parameters, self._control
        active = models.active.copy()
        statuses = self._table.effect_statuses * parameters.dif_possible
        pairs = np.nonzero(statuses.any(axis=2) | active.any(axis=2))  # of a group and an item
        items = pairs[1]
        floors = control.smallest_effect * parameters.response_scale[items, None]
        # One more effect must be clear enough to keep the false discovery rate among all of them.
        level = control.flag_level * (active.sum() + 1) / max(np.count_nonzero(statuses), 1)
        critical_z = ndtri(min(level, 1) / 2)
        penalties = np.maximum(self._effect_penalties[items], critical_z**2 / 2)
        no_ridge = 0.0  # the effects' prior is a part of their models
        effect_models = models.effect_models(pairs)
        kept, pair_gains = _choose_parameters(
            effect_models, parameters.dif[pairs], no_ridge, statuses[pairs], penalties, floors
        )

        # A group's choice assumes that the other groups' effects stay, so only the clearest change.
        gains = np.zeros(active.shape[:2])
        gains[pairs] = pair_gains
        ranks = (-gains).argsort(axis=0).argsort(axis=0)
        may_change = ranks <= len(gains) // 5
        active[pairs] = np.where(may_change[pairs][:, None], kept, active[pairs])
        return active


def _choose_parameters(
    models: Floats,
    values: Floats,
    ridge: float,
    statuses: NDArray,
    penalties: Floats,
    floors: Floats | float,
) -> tuple[NDArray[np.bool_], Floats]:
    """Choose the non-zero parameters on each of n quadratic models, by greedy adding and dropping.

    The models are taken at `values` (n, m), and `ridge` is added to their curvature. A free
    parameter is always kept and a fixed one never. A penalised one must gain its penalty, and at
    least what it would gain at its floor, floor² × curvature / 2. It returns the mask (n, m) of the
    kept parameters, and what each new choice gains over the present one, shape (n,).
    """
    curvatures = models.diagonal(axis1=1, axis2=2)[:, : values.shape[1]]
    penalties = np.maximum(penalties, floors**2 * curvatures / 2)
    penalties = np.select([statuses == PENALISED, statuses == FREE], [penalties, 0], np.inf)
    kept, gains = add_or_drop(models, values, float(ridge), penalties)
    return kept > 0, gains


def without_lone_items(kept: NDArray[np.bool_], table: ParameterTable) -> NDArray[np.bool_]:
    """Return the mask of slopes `kept` (J, K), less any slope that is alone on its factor.

    A factor of one item is that item's residual, and its loading could take any value. A factor on
    which the table has a slope that always stays, be it free, tied or fixed, is left as it is.
    """
    always_stays = table.is_present("loadings") & ~table.penalised
    return kept & ((kept.sum(axis=0) > 1) | always_stays.any(axis=0))


def poorly_measured(sample: Sample, parameters: Parameters, control: Control) -> NDArray[np.bool_]:
    """Mark the factors in use, facets apart, of which a typical respondent's answers tell little.

    They are those whose variance given the other factors is smaller in the posterior than in the
    prior by less than the share `control.poorly_measured`. The shape is (K,).
    """
    posterior_precision = np.linalg.inv(typical_posterior_covariance(sample, parameters))
    share_left = np.diag(parameters.prior.precisions[0]) / np.diag(posterior_precision)
    is_dense = np.arange(parameters.n_factors) < parameters.n_dense
    return (1 - share_left < control.poorly_measured) & parameters.in_use & is_dense


def _penalty_multiples(sample: Sample, parameters: Parameters, control: Control) -> Floats:
    """Return the multiple of BIC's penalty that each loading must gain, shape (J, K).

    The item models count a factor as observed, and so assume too much information. Usually one
    constant makes up for that. On a factor that is weak, or that few respondents were asked about,
    it would make any loading look significant. There the multiple is measured, if that gives more:
    a slope's variance from the posterior means alone, over that which the models assume.
    """
    multiples = np.full(parameters.loadings.shape, control.loading_price)
    is_poor = poorly_measured(sample, parameters, control)
    if not is_poor.any():
        return multiples
    n_factors = len(is_poor)
    # A cross-loading must not vouch for itself by making the factor look better measured.
    main_factors = np.abs(parameters.loadings[:, : parameters.n_dense]).argmax(axis=1)
    is_main = np.eye(n_factors, dtype=bool)[main_factors]
    loses_cross_loadings = is_poor & (is_main.sum(axis=0) >= control.fewest_main_items)
    pruned = replace(parameters, loadings=parameters.loadings * (is_main | ~loses_cross_loadings))

    def slope_variances(packed_curvatures: Floats) -> Floats:
        """Return the diagonal of each item's inverse curvature, shape (J, K)."""
        curvatures = unpack_triangles(packed_curvatures, n_factors) + 1e-3 * np.eye(n_factors)
        return np.linalg.inv(curvatures).diagonal(axis1=1, axis2=2)

    assumed, actual = sample.add_up(_slope_curvatures, None, pruned)
    ratios = slope_variances(actual) / slope_variances(assumed)
    multiples[:, is_poor] = np.maximum(ratios, control.loading_price)[:, is_poor]
    return multiples


def _slope_curvatures(
    block: RespondentBlock, _: None, parameters: Parameters
) -> tuple[None, Floats]:
    """Sum each item's curvature in its slopes over a block of respondents, in two ways.

    With posterior means μ, covariances V and the item's curvature w in its linear predictor, the
    first is Σ w (μμᵀ + V) and the second Σ w μμᵀ. They are packed lower triangles, shape
    (2, J, triangle). The None stands for the block's state, which is not kept.
    """
    parameters = parameters.of_group(block.group)
    table, _constants = parameters.tabulate(POINT, block.weights.dtype)
    posteriors = converge_posteriors(block, None, table, parameters.normal)
    means = posteriors[:, : parameters.n_factors].copy()
    wanted = table.loadings.copy()
    wanted[:, : table.n_dense] = 1
    with_spread = block_sums(block, table, posteriors, block.weights, wanted)
    without_spread = block_sums(block, table, means, block.weights, wanted)
    return None, np.array([with_spread.curvature, without_spread.curvature])
