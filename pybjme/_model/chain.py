"""The Jacobians from a fit's vector of estimated parameters to the parameters of each group.

Within one group the model is simple. It has the items' slopes and intercepts, with the group's
effects (DIF) added, a normal regression as the prior of the factors, and any shares of careless
respondents. The information, the respondents' gradients and C2 are worked out in those parameters,
and are carried over to the estimated ones by the chain rule.

A `numbering` has an integer array for each parameter block, which gives each entry's index in the
vector (its "number"), or −1 if it is not estimated. Shapes use J items, K factors, C categories at
most, G groups, P covariates and V variables (factors, second-order factors and outcomes).
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._kernels.layout import Floats
from pybjme._model.blocks import FACTOR_BLOCKS, Blocks
from pybjme._model.factor_derivatives import ComplexSteps, derivatives, with_other_covariates
from pybjme._model.factor_model import FactorModel
from pybjme._model.normal import NormalRegression
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, ParameterTable
from pybjme._model.vector import count_parameters, label_sources, slope_signs

# Two index arrays (first, second) that list parameters of the factors' prior. With second < K, a
# pair is the covariance of two factors. With second = K it is the mean of the factor `first`, and
# with second = K + 1 + p it is that factor's slope on the covariate or outcome p.
Pairs = tuple[NDArray[np.intp], ...]


def item_numbers(numbering: Blocks) -> NDArray[np.intp]:
    """Each item's numbers in the vector: its slopes, then its intercepts; shape (J, K + C − 1)."""
    return np.hstack([numbering["loadings"], numbering["intercepts"]])


def item_chains(
    parameters: Parameters, table: ParameterTable, numbering: Blocks, n_columns: int
) -> sparse.csr_array:
    """The derivatives of `Parameters.item_values_by_group`, with a row for each of its entries."""
    numbers, k = item_numbers(numbering), parameters.n_factors
    n_groups, (n_items, n_own) = parameters.n_groups, numbers.shape
    signs = np.ones(numbers.shape)
    signs[:, :k] = slope_signs(parameters, numbering)
    shared = np.flatnonzero(numbers >= 0)
    rows = [(numbers.size * np.arange(n_groups)[:, None] + shared).ravel()]
    columns = [np.tile(numbers.flat[shared], n_groups)]
    values: list[Floats] = [np.tile(signs.flat[shared], n_groups)]

    groups, items, places = np.nonzero(numbering["dif"] >= 0)
    if len(items):
        directions = parameters.effect_directions[items, :, places]
        effects, moved = np.nonzero(directions)
        rows.append((groups * n_items + items)[effects] * n_own + moved)
        columns.append(numbering["dif"][groups, items, places][effects])
        values.append(directions[effects, moved])
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    chains = sparse.csr_array(entries, (n_groups * numbers.size, n_columns))
    if not table.by_group.any():
        return chains

    # A group's own value that is fixed has no derivatives, and a labelled one has its source's.
    sources = np.arange(n_groups * numbers.size).reshape(n_groups, n_items, n_own)
    sources = np.insert(sources, k, -1, axis=2)
    followers, followed = label_sources(table)
    sources.flat[followers] = sources.flat[followed]
    is_fixed = np.delete(~np.isnan(table.values["dif"]), k, axis=2).ravel()
    return sparse.diags_array(1.0 * ~is_fixed) @ chains[np.delete(sources, k, axis=2).ravel()]


def in_table_metric(factors: FactorModel, table: ParameterTable) -> FactorModel:
    """Express a model of the factors so that its fixed entries mean what they do in the table.

    A saturated model stores whole covariances, but what the table fixes off the diagonal are
    correlations given the covariates. Those entries are converted, so that holding them constant in
    a derivative holds the right thing. Any other model is returned as it is.
    """
    if table.is_structured or factors.is_whole is not True:
        return factors
    return factors.with_correlations(table.statuses["covariances"] == FIXED)


def group_steps(factors: FactorModel, numbering: Blocks, group: int) -> Iterator[tuple]:
    """`ComplexSteps.in_runs` for one group of a model."""
    own = slice(group, group + 1)
    steps = ComplexSteps({name: numbering[name][own] for name in FACTOR_BLOCKS})
    return steps.in_runs(factors.of_groups(own))


class Chain:
    """The derivatives for all groups of a fit.

    The prior is the `conditional` one, or with `is_marginal` that of the answers alone. After the
    numbered parameters come any `covariate_moves`: Q changes of the reference group's mean
    covariates (Q, P) and of their covariances (Q, P, P).
    """

    def __init__(
        self,
        parameters: Parameters,
        table: ParameterTable,
        numbering: Blocks,
        is_marginal: bool = False,
        covariate_moves: tuple[Floats, Floats] | None = None,
    ) -> None:
        self.numbering, self._covariate_moves = numbering, covariate_moves
        self.n_parameters = self.n_columns = count_parameters(numbering)
        if covariate_moves is not None:
            self.n_columns += len(covariate_moves[0])
        # (J, K + C − 1): the slopes that are not zero, and all intercepts, used or not.
        self.in_items = np.hstack([parameters.has_slope, parameters.has_intercept])
        self._of_items = item_chains(parameters, table, numbering, self.n_columns)
        # Whether some group's intercepts are not all its own to estimate.
        self.binds_intercepts = parameters.n_groups > 1 or bool(table.constrained_items.any())
        self._factors = in_table_metric(parameters.factors, table)

        entries = [self._of_prior(g, is_marginal) for g in range(parameters.n_groups)]
        moving = np.unique(np.concatenate([rows for rows, _, _ in entries]))
        n_slopes = 0 if is_marginal else len(parameters.regression)
        self.pairs: Pairs = np.divmod(moving, parameters.n_factors + 1 + n_slopes)
        self._of_priors = [(moving.searchsorted(rows), *rest) for rows, *rest in entries]

    def of_group(self, group: int) -> tuple[NDArray[np.intp], sparse.csr_array]:
        """The numbers of the parameters that act on a group, and a matrix with a column for each.

        Its rows are the group's parameters `in_items`, its `pairs`, and its careless shares.
        """
        of_items = self._of_items[
            group * self.in_items.size + np.flatnonzero(self.in_items)
        ].tocoo()
        n_of_items, n_pairs = of_items.shape[0], len(self.pairs[0])
        pairs, numbers, values = self._of_priors[group]
        shares = self.numbering["shares"][group]
        shares = shares[shares >= 0]
        rows = [of_items.row, n_of_items + pairs, n_of_items + n_pairs + np.arange(len(shares))]
        used, columns = np.unique(
            np.concatenate([of_items.col, numbers, shares]), return_inverse=True
        )
        values = np.concatenate([of_items.data, values, np.ones(len(shares))])
        shape = n_of_items + n_pairs + len(shares), len(used)
        return used, sparse.csr_array((values, (np.concatenate(rows), columns)), shape)

    def of_outcomes(self, group: int) -> tuple[NDArray[np.intp], NormalRegression]:
        """The numbers that act on a group's factors, and its outcomes' derivatives in them."""
        runs = [(numbers, derivatives(own.of_outcomes)) for numbers, own in self._steps(group)]
        arrays = (
            np.concatenate([getattr(own, name) for _, own in runs])
            for name in ("means", "slopes", "covariances")
        )
        return np.concatenate([numbers for numbers, _ in runs]), NormalRegression(*arrays)

    def _steps(self, group: int) -> Iterator[tuple[NDArray[np.intp], FactorModel]]:
        yield from group_steps(self._factors, self.numbering, group)
        if self._covariate_moves is not None:
            of_centre, of_spreads = self._covariate_moves
            own = self._factors.of_groups(slice(group, group + 1))
            stepped = with_other_covariates(own, of_centre, of_spreads[:, None] * (group == 0))
            yield np.arange(self.n_parameters, self.n_columns), stepped

    def _of_prior(self, group: int, is_marginal: bool) -> tuple[NDArray, ...]:
        """The derivatives that are not zero: the flat places of their pairs, numbers and values."""
        no_places = np.zeros(0, np.intp)
        found: list[tuple[NDArray, ...]] = [(no_places, no_places, np.zeros(0))]
        for numbers, stepped in self._steps(group):
            if not len(numbers):  # no covariate has an effect
                continue
            moved = derivatives(stepped.marginal if is_marginal else stepped.conditional)
            by_pair = np.concatenate([np.tril(moved.covariances), moved.coefficients.mT], axis=-1)
            by_pair = by_pair.reshape(len(numbers), -1)
            if is_marginal:
                # What the covariates explain and what they leave can cancel, but for rounding.
                sizes = np.abs(derivatives(stepped.conditional).covariances).max(axis=(1, 2, 3))
                by_pair[np.abs(by_pair) < 1e-12 * sizes[:, None]] = 0
            parameters, pairs = np.nonzero(by_pair)
            found.append((pairs, numbers[parameters], by_pair[parameters, pairs]))
        return tuple(map(np.concatenate, zip(*found, strict=True)))
