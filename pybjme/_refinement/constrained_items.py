"""The M-step of the items whose intercepts are fixed or tied, or whose parameters go by group.

The compiled step takes one item at a time. These items, and all that share a slope with them, get
one Newton step in the vector of their estimated parameters. It has the compiled step's safeguard:
an item's assumed curvature is raised until its step is sure to gain.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._control import Control
from pybjme._kernels.items import safe_steps
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import Blocks
from pybjme._model.chain import item_chains
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, Marks, ParameterTable
from pybjme._model.vector import count_parameters, from_vector, numbered, to_vector

_MOST_DOUBLINGS = 24


class ConstrainedItems:
    """The steps for one table."""

    def __init__(self, table: ParameterTable, control: Control) -> None:
        self._table, self._control, self.items = table, control, _with_partners(table)
        self._marks: Blocks = {}
        self.gain = 0.0  # that the last step would have had without its safeguard

    def step(
        self,
        old: Parameters,
        others: Parameters,
        models: Floats,
        estimated: tuple[Marks, Marks],
        largest_means: Floats,
    ) -> Parameters:
        """`others`, in which the other items have moved, with these items stepped from `old`.

        `models` are each group's `quadratic_models`, and `estimated` marks the slopes and the
        effects that are chosen.
        """
        from scipy.sparse.linalg import spsolve  # slow to import, and seldom needed

        items, (slopes, effects) = self.items, estimated
        self._prepare(old, slopes, effects)
        # What has just been dropped goes to zero, and the gradients are those from there.
        is_kept = self._marks["loadings"] | (self._table.values["loadings"] != 0)
        base = replace(
            others,
            loadings=np.where(items[:, None], old.loadings * is_kept, others.loadings),
            intercepts=np.where(items[:, None], old.intercepts, others.intercepts),
            dif=np.where(items[:, None], old.dif * (effects | self._table.by_group), others.dif),
        )
        before, models = old.item_values_by_group[:, items], models[:, items]
        hessians, gradients = models[:, :, :-1, :-1], models[:, :, :-1, -1]
        gradients = (
            gradients
            - (hessians @ (base.item_values_by_group[:, items] - before)[..., None])[..., 0]
        )
        vector, chain = to_vector(base.blocks, self._numbering), self._chain
        gradient = chain.T @ gradients.ravel() - self._precisions * vector

        damping, kinds = np.ones(items.sum()), old.kinds.of(np.flatnonzero(items).tolist())
        for attempt in range(_MOST_DOUBLINGS if len(vector) else 0):
            damped = _block_diagonal(hessians * damping[:, None, None])
            hessian = chain.T @ damped @ chain + sparse.diags_array(self._precisions + 1e-9)
            step = np.atleast_1d(spsolve(hessian.tocsc(), gradient))
            if attempt == 0:
                self.gain = float(step @ gradient) / 2
            new = from_vector(vector + step, base, self._table, self._numbering)
            after = new.item_values_by_group[:, items]
            is_safe = safe_steps(before, after, kinds.for_kernels, damping, largest_means)
            if is_safe.all():
                return new
            damping[~is_safe] *= 2
        return base

    def held(self, parameters: Parameters) -> Parameters:
        """Without the rounding errors that a move of the factors' origin leaves in these items."""
        vector = to_vector(parameters.blocks, self._numbering)
        return from_vector(vector, parameters, self._table, self._numbering)

    def _prepare(self, parameters: Parameters, slopes: Marks, effects: Marks) -> None:
        """Number the parameters, unless they are those of the last step."""
        table, items = self._table, self.items[:, None]
        is_own = table.by_group & (table.statuses["dif"] != FIXED)
        marks = {
            "loadings": (slopes | table.tied) & items,
            "intercepts": parameters.has_intercept & np.isnan(table.values["intercepts"]) & items,
            "dif": (effects | is_own) & items,
        }
        if self._marks and all(np.array_equal(marks[n], self._marks[n]) for n in marks):
            return
        self._marks, self._numbering = marks, numbered(table, marks)
        n = count_parameters(self._numbering)
        shape = parameters.item_values_by_group.shape
        rows = np.arange(np.prod(shape)).reshape(shape)[:, self.items].ravel()
        self._chain = item_chains(parameters, table, self._numbering, n)[rows]
        priors = {
            "loadings": np.full(slopes.shape, self._control.slope_precision),
            "intercepts": np.zeros(parameters.intercepts.shape),  # theirs is in the models
            "dif": self._control.effect_precision * ~table.by_group,
        }
        self._precisions = to_vector(priors, self._numbering)


def _with_partners(table: ParameterTable) -> NDArray[np.bool_]:
    """The constrained items, and those that a chain of tied slopes joins to one; shape (J,)."""
    items, n_before = table.constrained_items.copy(), 0
    # A slope that shares its label with another group's is joined to that item.
    labels = table.shared_labels
    items |= np.isin(labels["loadings"], labels["dif"][labels["dif"] > 0]).any(axis=1)
    while items.sum() > n_before:
        n_before = items.sum()
        for members, _ in table.ties:
            items[members] = items[members].any()
    return items


def _block_diagonal(blocks: Floats) -> sparse.bsr_array:
    """The matrix that has square blocks (…, D, D) along its diagonal."""
    blocks = blocks.reshape(-1, *blocks.shape[-2:])
    places = np.arange(len(blocks) + 1)
    return sparse.bsr_array((blocks, places[:-1], places))
