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
from pybjme._model.vector import count_parameters, from_vector, number_parameters
from pybjme._refinement.constrained_start import cross_products_of_start, with_scaled_relations
from pybjme._refinement.structured_step import StructuredStep
from pybjme._wording import arg, count, listing


def check_identified(table: ParameterTable, names: tuple[Hashable, ...]) -> None:
    """Refuse a table under which different parameters give the same answers.

    Its factors are all traits, and `names` are those of its variables. The penalty stands in for
    zeros, so the question is asked of the free loadings alone.

    There are four checks. Each factor has enough items, any structure among the factors is
    identified, there are no more free parameters than correlations, and no factor can be rotated.
    """
    subject = f"{arg.model:name}" if table.named else "The pattern"
    _check_numbers_of_loadings(table, names, subject)
    point = _generic_point(table)
    if table.is_structured:
        _check_structure(table, point, names)

    directions = _covariance_directions(table, point.factors)
    n_items = len(table.pattern)
    n_correlations = n_items * (n_items - 1) // 2
    n_free = table.free.sum() + len(table.ties) + len(directions)
    has_other_data = table.n_outcomes or table.n_terms or table.constrained_items.any()
    if n_free > n_correlations and not has_other_data:
        raise InputError(
            f"{subject} is not identified: it frees {n_free} parameters, and {n_items} items "
            f"have only {n_correlations} correlations. Fix more loadings at zero."
        )
    if rotatable := [names[k] for k in _rotatable_factors(table, point, directions)]:
        cure = "" if table.named else f", or mark some loadings {NAN} to have them penalised"
        hint = f" A bifactor model needs {arg.factor_cov('identity')}." if len(directions) else ""
        raise InputError(
            f"{subject} is not identified: {listing(rotatable)} can be rotated without changing "
            f"the fit. Give each factor an item that loads on it alone{cure}.{hint}"
        )


def _check_numbers_of_loadings(
    table: ParameterTable, names: tuple[Hashable, ...], subject: str
) -> None:
    """Refuse a factor with too few slopes that may be non-zero. `subject` begins the message.

    A factor needs three if it is related to no other variable or covariate and has no tied slope,
    and otherwise two. One is enough if a non-zero slope and the variance are both fixed.
    """
    may_load = table.pattern != 0
    is_alone = table.is_related.sum(axis=0) == 1
    is_alone &= ~table.is_present("regression").any(axis=(0, 1))
    for k, name in enumerate(names[: table.n_factors]):
        needed = 3 if is_alone[k] and not table.tied[:, k].any() else 2
        has_fixed_slope = table.values["loadings"][:, k].any()
        if has_fixed_slope and table.statuses["covariances"][0, k, k] == FIXED:
            needed = 1
        if (n_loadings := int(may_load[:, k].sum())) < needed:
            raise InputError(
                f"{subject} is not identified: factor {name} can have "
                f"{count(n_loadings, 'loading')} and needs {needed}. Give it more items, or "
                "remove it."
            )


def _generic_point(table: ParameterTable) -> Parameters:
    """Draw parameters, from a fixed seed, that have the table's zeros and ties.

    Estimated values are uniform on (1, 2). The relations between variables, which are effects,
    paths, second-order loadings and correlations, are instead too weak to exhaust a variance.
    """
    rng = np.random.default_rng(0)
    n_variables, n_covariates = table.n_variables, table.statuses["regression"].shape[1]
    weak = 0.3 / np.sqrt(n_variables + n_covariates)

    # The sizes of fixed relations and variances have no say in what is identified.
    largest = max(np.abs(table.values[name]).max(initial=1) for name in ("regression", "paths"))
    weakened = with_scaled_relations(table, weak / largest)
    is_variance = np.eye(n_variables, dtype=bool)
    weakened.values["covariances"][:, is_variance] = 1
    weakened = replace(weakened, is_structured=True)

    is_drawn = {name: statuses != FIXED for name, statuses in table.statuses.items()}
    is_drawn["dif"] &= table.by_group  # only the DIF that the model states
    numbering = number_parameters(weakened, is_drawn)
    # One more element at the end takes what is written for the number −1.
    vector = rng.uniform(1, 2, count_parameters(numbering) + 1)
    relations = [numbering[name] for name in ("regression", "second_order", "paths")]
    for numbers in (*relations, numbering["covariances"][:, ~is_variance]):
        vector[numbers] = weak * rng.uniform(0.3, 1, numbers.shape)
    return from_vector(vector[:-1], _zero_parameters(table), weakened, numbering)


def _zero_parameters(table: ParameterTable) -> Parameters:
    """Make zeros in the table's shapes, with standard, uncorrelated covariates and outcomes."""
    blocks: Blocks = {name: np.zeros(statuses.shape) for name, statuses in table.statuses.items()}
    observed = None
    if n_observed := blocks["regression"].shape[1] + table.n_outcomes:
        covariances = np.tile(np.eye(n_observed), (table.n_groups, 1, 1))
        observed = ObservedMoments(np.zeros((table.n_groups, n_observed)), covariances)
    factor_blocks = {name: blocks.pop(name) for name in FACTOR_BLOCKS}
    factors = FactorModel.of_blocks(table.n_factors, factor_blocks, observed, table.n_outcomes)
    return Parameters(table.kinds, table.roles, **blocks, factors=factors)


def _check_structure(table: ParameterTable, point: Parameters, names: tuple[Hashable, ...]) -> None:
    """Refuse a model of the factors that could not be estimated even if they were observed.

    The expected information is taken at `point`, in the parameters of the factors followed by the
    shifts and stretches of the factors that the items' constraints leave open. Scaled to a unit
    diagonal, it must have no eigenvalue under 1e-10. Otherwise the parameters in that null space
    say whether an origin, a unit or some relations are unidentified.
    """
    step = StructuredStep(table, DEFAULT)
    # The sums of one respondent in each group.
    sums = cross_products_of_start(point, table, np.ones(table.n_groups))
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
    """A basis of the changes that the estimated parameters can make to the reference group's Φ.

    Each row is a flattened K × K matrix. Without a structure there is one for each estimated entry
    of Φ, with ones there and at its mirror. With one, the rows are an orthonormal basis of the
    derivatives of Φ at `factors`.
    """
    k = table.n_factors
    if not table.is_structured:
        first, second = np.nonzero(np.tril(table.statuses["covariances"][0]))
        directions = np.zeros((len(first), k, k), np.float32)
        rows = np.arange(len(first))
        directions[rows, first, second] = directions[rows, second, first] = 1
        return directions.reshape(len(first), k * k)
    # The covariates' effects are settled by the covariates.
    is_varied = {
        name: (table.statuses[name] != FIXED) & (name != "regression") for name in FACTOR_BLOCKS
    }
    # Each run has the numbers of some parameters, and the model after a complex step in each.
    runs = group_steps(factors, number_parameters(table, is_varied), 0)
    derivatives = [
        derivative(stepped.marginal.covariances).reshape(len(numbers), -1)
        for numbers, stepped in runs
    ]
    jacobian = np.vstack([np.zeros((1, k * k)), *derivatives])  # the zeros keep it from being empty
    _, singular_values, basis = np.linalg.svd(jacobian, full_matrices=False)
    return basis[singular_values > 1e-9]


def _rotatable_factors(table: ParameterTable, point: Parameters, directions: Floats) -> list[int]:
    """The numbers of the factors to whose slopes others' could be added, with all constraints kept.

    For a small matrix E the slopes L become L (I + E), and the fit stays the same if Φ changes by
    −EΦ − ΦEᵀ. For each factor f, the columns E[:, f] that keep its fixed, penalised and tied slopes
    are a null space. A combination of such columns is a rotation that no data can detect if its
    change of Φ lies in the span of `directions`, the flattened changes that Φ is free to make.
    Every factor that takes part in such a combination is returned.
    """
    k, loadings, covariance = table.n_factors, point.loadings, point.covariance
    is_held = (table.pattern != 1) | (table.values["loadings"] != 0)
    stretchable_sets = open_units(table)
    can_stretch_alone = stretchable_sets[:, stretchable_sets.sum(axis=0) == 1].any(axis=1)
    changed_factors, covariance_changes = [], []
    for f in range(k):
        is_other = np.arange(k) != f
        # Each row is a linear constraint on E[:, f]: the other factors add nothing to a held slope;
        # E[f, f] is zero unless f can be stretched alone; and tied slopes change alike.
        constraints = [
            loadings[is_held[:, f]] * is_other,
            np.diag(~is_other & ~can_stretch_alone),
            *(np.diff(loadings[items[factors == f]], axis=0) for items, factors in table.ties),
        ]
        for column in null_space(np.vstack(constraints)).T:
            change = np.outer(column, covariance[f])
            changed_factors.append(f)
            covariance_changes.append(change + change.T)
    # What the free covariances cannot take up must cancel.
    changes = np.reshape(covariance_changes, (len(covariance_changes), k * k))
    if table.is_structured:
        residuals = changes - changes @ directions.T @ directions
    else:
        residuals = changes[:, ~directions.any(axis=0)]
    takes_part = (null_space(residuals.T) ** 2).sum(axis=1) > 1e-6
    return np.unique(np.array(changed_factors, int)[takes_part]).tolist()
