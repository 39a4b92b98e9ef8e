"""The M-step of the items whose intercepts are fixed or tied, or whose parameters go by group.

The compiled step takes one item at a time. These items, and all that share a slope with them, get
one Newton step in the vector of their estimated parameters. It has the compiled step's safeguard:
an item's assumed curvature is raised until its step is sure to gain.

Notation: G groups, J items, K factors and C categories at most. An item's *values* in a group are
its K slopes and C − 1 intercepts there, with the group's effects (DIF) added; D = K + C − 1. Its
*quadratic model* is a (D + 1, D + 1) matrix: minus the Hessian of the expected log-likelihood in
those values, bordered by the gradient as the last row and column.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._control import Control
from pybjme._kernels.items import safe_steps
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import Blocks
from pybjme._model.chain import items_jacobian
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, Marks, ParameterTable
from pybjme._model.vector import count_parameters, from_vector, number_parameters, to_vector

_MOST_DOUBLINGS = 24


class ConstrainedItems:
    """Takes joint Newton steps for the constrained items of one parameter table."""

    def __init__(self, table: ParameterTable, control: Control) -> None:
        self._table = table
        self._control = control
        self.items = _jointly_stepped_items(table)  # a mask, shape (J,)
        self._estimated: Blocks = {}  # masks of the parameters that are numbered at present
        self.gain = 0.0  # of log posterior, that the last step promised without its safeguard

    def step(
        self,
        old: Parameters,
        others_stepped: Parameters,
        models: Floats,
        estimated_slopes: Marks,
        estimated_effects: Marks,
        largest_means: Floats,
    ) -> Parameters:
        """Return `others_stepped` with the constrained items one Newton step on from `old`.

        With A the Jacobian of the items' values in the vector v of their estimated parameters, g
        and H the models' gradient and curvature, and P the priors' precisions, the step solves
        (Aᵀ H A + P) step = Aᵀ g − P v. An item's H is doubled until its step is sure to gain. If
        that never succeeds, no step is taken, and only the dropped parameters go to zero.

        `others_stepped` supplies all other items. `models` are the quadratic models at `old`, shape
        (G, J, D + 1, D + 1). The masks (J, K) and (G, J, K + C) mark the slopes and effects that
        are chosen. `largest_means` (K + 1,) bounds the posterior means, by factor and in length.
        """
        from scipy.sparse.linalg import spsolve  # slow to import, and seldom needed

        items = self.items
        self._number_parameters(old, estimated_slopes, estimated_effects)

        # What has just been dropped goes to zero, and the gradients are those from there.
        keeps_slope = self._estimated["loadings"] | (self._table.values["loadings"] != 0)
        keeps_effect = estimated_effects | self._table.by_group
        base = replace(
            others_stepped,
            loadings=np.where(items[:, None], old.loadings * keeps_slope, others_stepped.loadings),
            intercepts=np.where(items[:, None], old.intercepts, others_stepped.intercepts),
            dif=np.where(items[:, None], old.dif * keeps_effect, others_stepped.dif),
        )
        # Unlike a mask as an index, `compress` keeps the one order that the kernel is compiled for.
        old_values = old.item_values_by_group.compress(items, axis=1)
        models = models[:, items]
        curvatures = models[:, :, :-1, :-1]
        move_to_base = base.item_values_by_group[:, items] - old_values
        item_gradients = models[:, :, :-1, -1] - (curvatures @ move_to_base[..., None])[..., 0]

        vector = to_vector(base.blocks, self._numbering)
        if not len(vector):
            return base
        jacobian = self._jacobian
        gradient = jacobian.T @ item_gradients.ravel() - self._prior_precisions * vector

        damping = np.ones(items.sum())
        kinds = old.kinds.of(np.flatnonzero(items).tolist())
        for attempt in range(_MOST_DOUBLINGS):
            damped = _block_diagonal(curvatures * damping[:, None, None])
            prior_curvature = sparse.diags_array(self._prior_precisions + 1e-9)
            curvature = jacobian.T @ damped @ jacobian + prior_curvature
            step = np.atleast_1d(spsolve(curvature.tocsc(), gradient))
            if attempt == 0:
                self.gain = float(step @ gradient) / 2
            new = from_vector(vector + step, base, self._table, self._numbering)
            new_values = new.item_values_by_group.compress(items, axis=1)
            is_safe = safe_steps(old_values, new_values, kinds.for_kernels, damping, largest_means)
            if is_safe.all():
                return new
            damping[~is_safe] *= 2
        return base

    def with_exact_constraints(self, parameters: Parameters) -> Parameters:
        """Return the parameters with these items' fixed and tied values holding exactly again.

        A move of the factors' origin leaves rounding errors in them. Going to the vector of the
        estimated parameters and back removes those.
        """
        vector = to_vector(parameters.blocks, self._numbering)
        return from_vector(vector, parameters, self._table, self._numbering)

    def _number_parameters(
        self, parameters: Parameters, estimated_slopes: Marks, estimated_effects: Marks
    ) -> None:
        """Number these items' estimated parameters, unless they are those of the last step.

        With the numbering it stores the sparse Jacobian of the items' values in the numbered
        parameters, and the precision of each parameter's normal prior.
        """
        table = self._table
        items = self.items[:, None]
        is_group_specific = table.by_group & (table.statuses["dif"] != FIXED)
        estimated = {
            "loadings": (estimated_slopes | table.tied) & items,
            "intercepts": parameters.has_intercept & np.isnan(table.values["intercepts"]) & items,
            "dif": (estimated_effects | is_group_specific) & items,
        }
        if self._estimated and all(
            np.array_equal(estimated[name], self._estimated[name]) for name in estimated
        ):
            return
        self._estimated = estimated
        self._numbering = number_parameters(table, estimated)
        n_parameters = count_parameters(self._numbering)
        shape = parameters.item_values_by_group.shape
        rows = np.arange(np.prod(shape)).reshape(shape)[:, self.items].ravel()
        self._jacobian = items_jacobian(parameters, table, self._numbering, n_parameters)[rows]
        precisions = {
            "loadings": np.full(estimated_slopes.shape, self._control.slope_precision),
            # The intercepts' prior is already a part of the quadratic models.
            "intercepts": np.zeros(parameters.intercepts.shape),
            "dif": self._control.effect_precision * ~table.by_group,
        }
        self._prior_precisions = to_vector(precisions, self._numbering)


def _jointly_stepped_items(table: ParameterTable) -> NDArray[np.bool_]:
    """Mark the constrained items, and those that a chain of tied slopes joins to one; (J,)."""
    items = table.constrained_items.copy()
    # A slope that shares its label with another group's is joined to that item.
    labels = table.shared_labels
    items |= np.isin(labels["loadings"], labels["dif"][labels["dif"] > 0]).any(axis=1)
    n_before = 0
    while items.sum() > n_before:
        n_before = items.sum()
        for members, _ in table.ties:
            items[members] = items[members].any()
    return items


def _block_diagonal(blocks: Floats) -> sparse.bsr_array:
    """Return the sparse matrix that has the square `blocks` (…, D, D) along its diagonal."""
    blocks = blocks.reshape(-1, *blocks.shape[-2:])
    positions = np.arange(len(blocks) + 1)
    return sparse.bsr_array((blocks, positions[:-1], positions))
