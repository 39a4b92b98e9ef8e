"""Refusing a pattern or a named model whose parameters no data could settle.

Every question is asked at a generic point of the model, where no two values are equal by chance.

L, of shape (J, K), has the slopes of J items on K factors, and Φ is the factors' covariance matrix.
The *variables* are the factors, then any second-order factors, and then any outcomes.
`table.pattern` is 0 for a slope fixed at zero, NaN for a penalised one, and otherwise 1. A table
`is_structured` if the factors' moments follow from paths, second-order factors or constraints. A
*numbering* gives each estimated parameter its position in their vector, and all others −1.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from pybjme._api.pattern import NAN
from pybjme._control import DEFAULT
from pybjme._errors import InputError
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import FACTOR_BLOCKS, Blocks, in_any_group
from pybjme._model.chain import group_steps
from pybjme._model.factor_derivatives import derivative
from pybjme._model.factor_model import FactorModel, ObservedMoments
from pybjme._model.frame import open_origins, open_units
from pybjme._model.normal import null_space
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, ParameterTable
from pybjme._model.vector import count_parameters, from_vector, numbered
from pybjme._refinement.constrained_start import sums_of, with_share
from pybjme._refinement.structured_step import StructuredStep
from pybjme._wording import arg, count, listing


def check_identified(table: ParameterTable, names: tuple[Hashable, ...]) -> None:
    """Refuse a table under which different parameters give the same answers.

    Its factors are all traits, and `names` are those of its variables. The penalty stands in for
    zeros, so the question is asked of the free loadings alone.
    """
    allowed, what = table.pattern != 0, f"{arg.model:name}" if table.named else "The pattern"
    is_alone = table.is_related.sum(axis=0) == 1
    is_alone &= ~table.is_present("regression").any(axis=(0, 1))
    for k, name in enumerate(names[: table.n_factors]):
        needed = 3 if is_alone[k] and not table.tied[:, k].any() else 2
        is_scaled = table.values["loadings"][:, k].any()
        if is_scaled and table.statuses["covariances"][0, k, k] == FIXED:
            needed = 1
        if (n_loadings := int(allowed[:, k].sum())) < needed:
            raise InputError(
                f"{what} is not identified: factor {name} can have {count(n_loadings, 'loading')} "
                f"and needs {needed}. Give it more items, or remove it."
            )
    point = _generic_point(table)
    if table.is_structured:
        _check_structure(table, point, names)

    moves, n_items = _covariance_directions(table, point.factors), len(allowed)
    n_free = table.free.sum() + len(table.ties) + len(moves)
    has_other_data = table.n_outcomes or table.n_terms or table.constrained_items.any()
    if n_free > n_items * (n_items - 1) // 2 and not has_other_data:
        raise InputError(
            f"{what} is not identified: it frees {n_free} parameters, and {n_items} items "
            f"have only {n_items * (n_items - 1) // 2} correlations. Fix more loadings at zero."
        )
    if loose := [names[k] for k in _rotatable_factors(table, point, moves)]:
        cure = "" if table.named else f", or mark some loadings {NAN} to have them penalised"
        hint = f" A bifactor model needs {arg.factor_cov('identity')}." if len(moves) else ""
        raise InputError(
            f"{what} is not identified: {listing(loose)} can be rotated without changing the "
            f"fit. Give each factor an item that loads on it alone{cure}.{hint}"
        )


def _generic_point(table: ParameterTable) -> Parameters:
    """Random values that obey the table, with relations too weak to exhaust a variance."""
    rng, n_variables = np.random.default_rng(0), table.n_variables
    weak = 0.3 / np.sqrt(n_variables + table.statuses["regression"].shape[1])
    blocks: Blocks = {name: np.zeros(own.shape) for name, own in table.statuses.items()}
    observed = None
    if n_observed := blocks["regression"].shape[1] + table.n_outcomes:
        spreads = np.tile(np.eye(n_observed), (table.n_groups, 1, 1))
        observed = ObservedMoments(np.zeros((table.n_groups, n_observed)), spreads)
    of_factors = {name: blocks.pop(name) for name in FACTOR_BLOCKS}
    factors = FactorModel.of_blocks(table.n_factors, of_factors, observed, table.n_outcomes)
    zeros = Parameters(table.kinds, table.roles, **blocks, factors=factors)

    # The sizes of fixed relations and variances have no say in what is identified.
    largest = max(np.abs(table.values[name]).max(initial=1) for name in ("regression", "paths"))
    generic, is_variance = with_share(table, weak / largest), np.eye(n_variables, dtype=bool)
    generic.values["covariances"][:, is_variance] = 1
    generic = replace(generic, is_structured=True)
    marks = {name: own != FIXED for name, own in table.statuses.items()}
    marks["dif"] &= table.by_group
    numbering = numbered(generic, marks)
    vector = rng.uniform(1, 2, count_parameters(numbering) + 1)
    relations = [numbering[name] for name in ("regression", "second_order", "paths")]
    for numbers in (*relations, numbering["covariances"][:, ~is_variance]):
        vector[numbers] = weak * rng.uniform(0.3, 1, numbers.shape)
    return from_vector(vector[:-1], zeros, generic, numbering)


def _check_structure(table: ParameterTable, point: Parameters, names: tuple[Hashable, ...]) -> None:
    """Refuse a model of the factors that could not be estimated even if they were observed.

    The expected information is taken at `point`, in the parameters of the factors followed by the
    shifts and stretches of the factors that the items' constraints leave open. Scaled to a unit
    diagonal, it must have no eigenvalue under 1e-10. Otherwise the parameters in that null space
    say whether an origin, a unit or some relations are unidentified.
    """
    step, sizes = StructuredStep(table, DEFAULT), np.ones(table.n_groups)
    sums = sums_of(point, table, sizes)
    information = step.scoring_terms(point.factors, open_origins(table, point), sums)[1]
    scales = np.sqrt(np.maximum(information.diagonal(), 1e-100))
    eigenvalues, eigenvectors = np.linalg.eigh(information / np.outer(scales, scales))
    unidentified = np.flatnonzero((eigenvectors[:, eigenvalues < 1e-10] ** 2).sum(axis=1) > 1e-6)
    if not len(unidentified):
        return
    is_unidentified = {
        name: in_any_group(np.isin(numbers, unidentified))
        for name, numbers in step.numbering.items()
    }

    def named(is_listed: np.ndarray) -> str:
        return listing(names[v] for v in np.flatnonzero(is_listed))

    if is_unidentified["means"].any() and not is_unidentified["covariances"].any():
        why = (
            f"nothing sets the origin of {named(is_unidentified['means'])}. Fix the mean, as in "
            "'F ~ 0*1', or fix a threshold, or tie one to that of another factor's item."
        )
    elif is_unidentified["covariances"].diagonal().any() and unidentified.max() >= count_parameters(
        step.numbering
    ):
        why = (
            f"nothing sets the unit of {named(is_unidentified['covariances'].diagonal())}. Fix the "
            "variance, as in 'F ~~ 1*F', or fix a slope, or tie one to that of another factor."
        )
    else:
        related = (
            is_unidentified["covariances"]
            | is_unidentified["second_order"]
            | is_unidentified["paths"]
        )
        why = (
            f"the relations of {named((related | related.T).sum(axis=0) > 0)} have more parameters "
            "than their correlations can settle. A second-order factor needs three factors under "
            "it, or two whose loadings share a label. Two variables take ~ or ~~, and seldom both."
        )
    raise InputError(f"{arg.model:name} is not identified: {why}")


def _covariance_directions(table: ParameterTable, factors: FactorModel) -> Floats:
    """A basis of the moves that the reference group's factor covariance has; shape (n, K K)."""
    k = table.n_factors
    if not table.is_structured:
        first, second = np.nonzero(np.tril(table.statuses["covariances"][0]))
        moves, rows = np.zeros((len(first), k, k), np.float32), np.arange(len(first))
        moves[rows, first, second] = moves[rows, second, first] = 1
        return moves.reshape(len(first), k * k)
    # The covariates' effects are settled by the covariates.
    marks = {
        name: (table.statuses[name] != FIXED) & (name != "regression") for name in FACTOR_BLOCKS
    }
    runs = group_steps(factors, numbered(table, marks), 0)
    found = [derivative(own.marginal.covariances).reshape(len(n), -1) for n, own in runs]
    _, sizes, axes = np.linalg.svd(np.vstack([np.zeros((1, k * k)), *found]), full_matrices=False)
    return axes[sizes > 1e-9]


def _rotatable_factors(table: ParameterTable, point: Parameters, moves: Floats) -> list[int]:
    """The factors to whose slopes others' could be added, with all constraints kept.

    Slopes L become L (I + E), and the covariance Φ then changes by −EΦ − ΦEᵀ.
    """
    k, loadings, covariance = table.n_factors, point.loadings, point.covariance
    is_held = (table.pattern != 1) | (table.values["loadings"] != 0)
    units = open_units(table)
    has_own_unit = units[:, units.sum(axis=0) == 1].any(axis=1)
    owners, changes = [], []
    for f in range(k):
        is_other = np.arange(k) != f
        held = [loadings[is_held[:, f]] * is_other, np.diag(~is_other & ~has_own_unit)]
        held += [np.diff(loadings[items[factors == f]], axis=0) for items, factors in table.ties]
        for column in null_space(np.vstack(held)).T:
            change = np.outer(column, covariance[f])
            owners.append(f)
            changes.append(change + change.T)
    # What the free covariances cannot take up must cancel.
    left = np.reshape(changes, (len(changes), k * k))
    left = left - left @ moves.T @ moves if table.is_structured else left[:, ~moves.any(axis=0)]
    return np.unique(np.array(owners, int)[(null_space(left.T) ** 2).sum(axis=1) > 1e-6]).tolist()
