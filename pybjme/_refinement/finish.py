"""The two finishes, which lead from the variational bound's maximum to that of the likelihood.

One runs EM with a *correction*, which is the exact E-step's sums less the variational ones. The
other takes Newton steps, and is for models with guessing. Both keep to the *floor*, which is the
table's `min_loading`: the smallest standardised size that a penalised loading may have. An *effect*
is what a group adds to an item's parameter (DIF).
"""

from dataclasses import replace

import numpy as np

from pybjme._control import Control
from pybjme._integration.correction import Correction
from pybjme._model.blocks import Blocks
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, ParameterTable
from pybjme._model.vector import count_parameters, numbering_of
from pybjme._refinement.em import Phase, Progress, run_phase
from pybjme._refinement.momentum import standardized_changes
from pybjme._refinement.newton import NewtonFinish
from pybjme._refinement.selection import without_lone_items

# The option `tol` is the joint stage's gain a respondent. Divided by this it is a phase's `tol`,
# the size of a step an item.
TOL_RATIO = 40
_USUAL_TOL = 0.01 / TOL_RATIO


def with_floor_applied(parameters: Parameters, table: ParameterTable) -> ParameterTable:
    """Return the table with the penalised loadings under the floor fixed at zero.

    Those that are zero already, or would be alone on their factor, are fixed with them. If no
    loading lies between zero and the floor, the result is the very same table object.
    """
    sizes = np.abs(parameters.standardized)
    is_small = table.penalised & (sizes > 0) & (sizes < table.min_loading)
    if not is_small.any():
        return table
    is_kept = without_lone_items((sizes > 0) & ~is_small, table)
    return table.deciding("loadings", ~is_kept, FIXED)


def needs_newton(progress: Progress, table: ParameterTable, control: Control) -> bool:
    """Whether the model has guessing, and few enough parameters for one matrix of curvatures.

    On the ridge of an item with guessing, the bound curves five times as much as the likelihood, so
    each round of correction would leave four fifths of the way.
    """
    if not table.kinds.has_guessing.any():
        return False
    n_parameters = count_parameters(numbering_of(table, progress.parameters))
    return n_parameters <= control.joint_information_up_to


def finish_by_newton(
    progress: Progress, table: ParameterTable, phase: Phase, control: Control
) -> Progress:
    """Move from the maximum of the variational bound to that of the likelihood, by Newton's method.

    Loadings that end under the floor are dropped, and the others are estimated once more.
    """
    tolerance = control.negligible_bias / 2 * min(phase.tol / _USUAL_TOL, 1) ** 0.5
    while True:
        progress = NewtonFinish(progress, table, control).run(tolerance)
        floored = with_floor_applied(progress.parameters, table)
        if floored is table:
            return progress
        loadings = progress.parameters.loadings * floored.is_present("loadings") + 0.0
        progress = progress.with_parameters(replace(progress.parameters, loadings=loadings))


def maximise_likelihood(
    progress: Progress, table: ParameterTable, phase: Phase, control: Control
) -> Progress:
    """Move from the maximum of the variational bound to that of the likelihood.

    Each round computes the difference between the exact and the variational E-step at the present
    estimates, and runs EM with that added. If the rounds run off or take too long, the result is
    the bound's maximum, marked as not converged.

    Loadings that fall under the floor on the way are dropped here, as steps without the correction
    would lead back to the bound's maximum.
    """
    correction = Correction(progress.attentive, progress.parameters, progress.n_nodes, control)
    start = progress
    is_item_without_facet = ~table.facets.any(axis=1, keepdims=True)
    is_not_facet = ~np.isin(np.arange(table.n_variables), table.having("facet"))
    is_outside_facets = {
        "loadings": is_item_without_facet,
        "intercepts": is_item_without_facet,
        "dif": is_item_without_facet,
        "means": is_not_facet,
        "covariances": is_not_facet,
    }
    moves: list[float] = []  # each round's largest change, in standard errors given the factors
    for _ in range(control.coarse_steps):
        before = progress.parameters
        # The first steps after a correction are small beside the way that is left, and the more
        # so where the likelihood is flat enough to need many rounds.
        tol = phase.tol / (10 * max(len(moves), 1))
        corrected = phase._replace(tol=tol, correction=correction.at(progress.iterate))
        progress = run_phase(progress, with_floor_applied(before, table), corrected, control)
        after = progress.parameters
        curvatures = _capped_curvatures(progress)
        moves.append(np.abs(standardized_changes(before, after, curvatures)).max())

        # Where the likelihood is flat the rounds can run off, and the bound's maximum is safer.
        is_too_long = progress.n_steps - start.n_steps > control.refinement_steps
        is_within_reach = moves[-1] <= control.runaway * max(moves[0], 1)  # false for NaN
        if is_too_long or not is_within_reach:
            break

        masked = {name: curvatures[name] * is_outside_facets.get(name, True) for name in curvatures}
        move_outside_facets = np.abs(standardized_changes(before, after, masked)).max()
        is_enough = correction.is_enough(moves[-1], move_outside_facets) and progress.converged
        if is_enough and with_floor_applied(after, table) is table:
            return progress
    return replace(run_phase(start, table, phase, control), converged=False)


def _capped_curvatures(progress: Progress) -> Blocks:
    """Return the curvatures, with that of an effect on one intercept at most that of the shift.

    The shift is the group's effect on all of the item's intercepts at once. The two intercepts of
    an empty category can only move together. Each has a huge curvature by itself, by which any such
    move would look like running off.
    """
    if "dif" not in progress.curvatures:
        return progress.curvatures
    capped = progress.curvatures["dif"].copy()
    shift = progress.parameters.n_factors  # its place: after the slopes, before the intercepts
    capped[:, :, shift:] = np.minimum(capped[:, :, shift:], capped[:, :, [shift]])
    return progress.curvatures | {"dif": capped}
