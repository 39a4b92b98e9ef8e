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
from pybjme._model.factor_derivatives import ComplexSteps, derivatives, with_covariate_steps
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


def items_jacobian(
    parameters: Parameters, table: ParameterTable, numbering: Blocks, n_columns: int
) -> sparse.csr_array:
    """The Jacobian of every group's slopes and intercepts in the estimated parameters.

    There is a row for each entry of the flattened `Parameters.item_values_by_group`, whose shape is
    (G, J, K + C − 1). Of the `n_columns` columns, column i is for the parameter with the number i.
    """
    numbers = item_numbers(numbering)
    n_factors = parameters.n_factors
    n_groups = parameters.n_groups
    n_items, n_per_item = numbers.shape

    # A shared slope or intercept moves its value in every group by 1, or by −1 if it is a tied
    # slope whose sign is opposite to its parameter's.
    signs = np.ones(numbers.shape)
    signs[:, :n_factors] = slope_signs(parameters, numbering)
    estimated = np.flatnonzero(numbers >= 0)
    rows = [(numbers.size * np.arange(n_groups)[:, None] + estimated).ravel()]
    columns = [np.tile(numbers.flat[estimated], n_groups)]
    values: list[Floats] = [np.tile(signs.flat[estimated], n_groups)]

    # An effect moves the values of one item in one group.
    groups, items, places = np.nonzero(numbering["dif"] >= 0)
    if len(items):
        directions = parameters.effect_directions[items, :, places]
        effects, moved_values = np.nonzero(directions)
        rows.append((groups * n_items + items)[effects] * n_per_item + moved_values)
        columns.append(numbering["dif"][groups, items, places][effects])
        values.append(directions[effects, moved_values])

    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    jacobian = sparse.csr_array(entries, (n_groups * numbers.size, n_columns))
    if table.by_group.any():
        return _with_group_constraints(jacobian, table, (n_groups, n_items, n_per_item))
    return jacobian


def _with_group_constraints(
    jacobian: sparse.csr_array, table: ParameterTable, shape: tuple[int, int, int]
) -> sparse.csr_array:
    """Correct the items' Jacobian for slopes and intercepts that are fixed or labelled by group.

    Its rows are the flattened entries of an array of this `shape`, (G, J, K + C − 1). The row of a
    fixed value becomes zero, and that of a labelled value becomes a copy of the row of the first
    value with that label.
    """
    # The table's effects have one more place than an item has values: the shift of η, at index K.
    shift_place = table.n_factors
    source_rows = np.arange(jacobian.shape[0]).reshape(shape)
    source_rows = np.insert(source_rows, shift_place, -1, axis=2)
    followers, sources = label_sources(table)
    source_rows.flat[followers] = source_rows.flat[sources]
    source_rows = np.delete(source_rows, shift_place, axis=2)

    is_fixed = np.delete(~np.isnan(table.values["dif"]), shift_place, axis=2).ravel()
    return sparse.diags_array(np.where(is_fixed, 0.0, 1.0)) @ jacobian[source_rows.ravel()]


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
    """Take a complex step in each estimated parameter of one group's factors, in batches.

    Each batch is a pair: the parameters' numbers, and the group's `FactorModel` with one step for
    each of them along a new first axis. The imaginary parts of its results give the derivatives.
    """
    this_group = slice(group, group + 1)
    steps = ComplexSteps({name: numbering[name][this_group] for name in FACTOR_BLOCKS})
    return steps.in_runs(factors.of_groups(this_group))


class Chain:
    """The Jacobians of every group's parameters in the estimated parameters of a fit.

    The prior of the factors is that given the covariates and outcomes. With `is_marginal` it is
    their distribution in the whole group, which belongs to the model of the answers alone.

    `covariate_moves` adds Q columns after those of the estimated parameters. It holds Q directions
    of change in the reference group's moments of the covariates: in their means, shape (Q, P), and
    in their covariances, shape (Q, P, P).
    """

    def __init__(
        self,
        parameters: Parameters,
        table: ParameterTable,
        numbering: Blocks,
        is_marginal: bool = False,
        covariate_moves: tuple[Floats, Floats] | None = None,
    ) -> None:
        self.numbering = numbering
        self._covariate_moves = covariate_moves
        self.n_parameters = count_parameters(numbering)
        self.n_columns = self.n_parameters
        if covariate_moves is not None:
            self.n_columns += len(covariate_moves[0])
        # (J, K + C − 1): a mask of the item parameters that have a row in a group's Jacobian. They
        # are the slopes that are not zero, and all intercepts, even those of unused categories.
        self.item_parameter_mask = np.hstack([parameters.has_slope, parameters.has_intercept])
        self._item_jacobian = items_jacobian(parameters, table, numbering, self.n_columns)
        # Whether some group's intercepts are shared or constrained, and so not free in that group.
        self.constrains_intercepts = parameters.n_groups > 1 or bool(table.constrained_items.any())
        self._factors = in_table_metric(parameters.factors, table)

        by_group = [self._prior_derivatives(g, is_marginal) for g in range(parameters.n_groups)]
        moving_pairs = np.unique(np.concatenate([flat_pairs for flat_pairs, _, _ in by_group]))
        n_slopes = 0 if is_marginal else len(parameters.regression)
        # The prior's parameters that depend, in any group, on the parameter of some column.
        self.pairs: Pairs = np.divmod(moving_pairs, parameters.n_factors + 1 + n_slopes)
        # For each group, the prior's Jacobian as (index in `pairs`, column, derivative).
        self._prior_jacobians = [
            (moving_pairs.searchsorted(flat_pairs), numbers, values)
            for flat_pairs, numbers, values in by_group
        ]

    def of_group(self, group: int) -> tuple[NDArray[np.intp], sparse.csr_array]:
        """The sorted numbers of the parameters that act on a group, and its Jacobian in them.

        The Jacobian has a column for each of those numbers. Its rows are the group's item
        parameters in the mask `item_parameter_mask`, then the parameters of its prior in `pairs`,
        and then its estimated shares of careless respondents.
        """
        item_rows = group * self.item_parameter_mask.size + np.flatnonzero(self.item_parameter_mask)
        item_jacobian = self._item_jacobian[item_rows].tocoo()
        prior_rows, prior_numbers, prior_values = self._prior_jacobians[group]
        share_numbers = self.numbering["shares"][group]
        share_numbers = share_numbers[share_numbers >= 0]

        first_prior_row = item_jacobian.shape[0]
        first_share_row = first_prior_row + len(self.pairs[0])
        n_shares = len(share_numbers)
        rows = np.concatenate(
            [item_jacobian.row, first_prior_row + prior_rows, first_share_row + np.arange(n_shares)]
        )
        numbers = np.concatenate([item_jacobian.col, prior_numbers, share_numbers])
        values = np.concatenate([item_jacobian.data, prior_values, np.ones(n_shares)])
        used_numbers, columns = np.unique(numbers, return_inverse=True)
        shape = first_share_row + n_shares, len(used_numbers)
        return used_numbers, sparse.csr_array((values, (rows, columns)), shape)

    def of_outcomes(self, group: int) -> tuple[NDArray[np.intp], NormalRegression]:
        """Differentiate one group's regression of the outcomes on the covariates.

        Returns the numbers of the parameters that act on the group's model of the factors, and the
        derivatives of the regression's means, slopes and covariances, with those parameters along a
        first axis.
        """
        numbers, batches = [], []
        for batch_numbers, stepped in self._stepped_models(group):
            numbers.append(batch_numbers)
            batches.append(derivatives(stepped.of_outcomes))
        return np.concatenate(numbers), NormalRegression(
            np.concatenate([batch.means for batch in batches]),
            np.concatenate([batch.slopes for batch in batches]),
            np.concatenate([batch.covariances for batch in batches]),
        )

    def _stepped_models(self, group: int) -> Iterator[tuple[NDArray[np.intp], FactorModel]]:
        """Yield batches of column numbers, with the group's model after a complex step in each.

        The estimated parameters of the factors come first, and then any `covariate_moves`.
        """
        yield from group_steps(self._factors, self.numbering, group)
        if self._covariate_moves is None:
            return
        mean_moves, covariance_moves = self._covariate_moves
        if group != 0:
            # The reference group's means centre every group, but its covariances are its alone.
            covariance_moves = covariance_moves * 0
        group_model = self._factors.of_groups(slice(group, group + 1))
        stepped = with_covariate_steps(group_model, mean_moves, covariance_moves[:, None])
        yield np.arange(self.n_parameters, self.n_columns), stepped

    def _prior_derivatives(self, group: int, is_marginal: bool) -> tuple[NDArray, ...]:
        """List the non-zero derivatives of the covariances, means and slopes of a group's prior.

        Returns three arrays with an entry for each derivative: which parameter of the prior moves,
        the number of the parameter that moves it, and the value. The first is a flat index into a
        matrix with a row for each factor, which holds the lower triangle of the covariances, then
        the mean, and then any slopes.
        """
        flat_pairs: list[NDArray] = [np.zeros(0, np.intp)]
        numbers: list[NDArray] = [np.zeros(0, np.intp)]
        values: list[NDArray] = [np.zeros(0)]
        for batch_numbers, stepped in self._stepped_models(group):
            if not len(batch_numbers):  # no covariate has an effect
                continue
            prior = derivatives(stepped.marginal if is_marginal else stepped.conditional)
            by_pair = np.concatenate([np.tril(prior.covariances), prior.coefficients.mT], axis=-1)
            by_pair = by_pair.reshape(len(batch_numbers), -1)
            if is_marginal:
                # What the covariates explain and what they leave can cancel, but for rounding.
                sizes = np.abs(derivatives(stepped.conditional).covariances).max(axis=(1, 2, 3))
                by_pair[np.abs(by_pair) < 1e-12 * sizes[:, None]] = 0
            steps, pairs = np.nonzero(by_pair)
            flat_pairs.append(pairs)
            numbers.append(batch_numbers[steps])
            values.append(by_pair[steps, pairs])
        return np.concatenate(flat_pairs), np.concatenate(numbers), np.concatenate(values)
