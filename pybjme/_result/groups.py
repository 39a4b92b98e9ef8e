"""The attributes of a fit that belong to groups.

N counts the respondents, G the groups and K the factors. DIF is differential item functioning: an
effect that a group adds to an item's parameter. The block `parameters.dif` holds those effects by
group, item and place, where a place is a slope, the shift of all intercepts, or one intercept.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pybjme._assessment.effect_sizes import effect_sizes
from pybjme._errors import FitWarning, InputError, warn
from pybjme._kernels.layout import Floats
from pybjme._refinement.dif_tests import effect_tests
from pybjme._result.estimates import Estimates
from pybjme._result.invariance import about_invariance, invariance_table
from pybjme._result.parameter_labels import place_labels
from pybjme._wording import arg


class GroupAttributes(Estimates):
    """A part of `Fit`. Each is None unless the fit has `groups`. The reference comes first."""

    @property
    def groups(self) -> pd.Series | None:
        """Each respondent's group, shape (N,)."""
        if (grouping := self._record.grouping) is None:
            return None
        labels = pd.Categorical.from_codes(grouping.groups.numbers, self._group_index)
        return pd.Series(labels, self._record.index, name="group")

    @property
    def group_means(self) -> pd.DataFrame | None:
        """The factors' means, in standard deviations of the reference group; shape (G, K).

        A mean is NaN if no common item of that factor links the group with the reference. With
        covariates, the means are those of respondents who have the same covariates. With `fixed`
        they are on the bank's scale, and the reference group has a mean too.
        """
        if self._record.grouping is None:
            return None
        return self._by_group(self._record.shown["means"])

    @property
    def group_means_se(self) -> pd.DataFrame | None:
        """Standard errors of `group_means`, shape (G, K); 0 for those that are fixed."""
        if self._record.grouping is None:
            return None
        return self._by_group(self._errors_or_zero("means"))

    @property
    def group_covariances(self) -> dict[Hashable, pd.DataFrame] | None:
        """The factors' covariances, shape (K, K), by group."""
        if self._record.grouping is None:
            return None
        return self._matrices_by_group(self._record.shown["covariances"])

    @property
    def group_covariances_se(self) -> dict[Hashable, pd.DataFrame] | None:
        """Standard errors of `group_covariances`; 0 for those that are fixed."""
        if self._record.grouping is None:
            return None
        return self._matrices_by_group(self._errors_or_zero("covariances"))

    @property
    def dif_impact(self) -> pd.DataFrame | None:
        """`group_means` less what they would be if all items were held equal, shape (G, K)."""
        grouping, parameters = self._record.grouping, self._record.parameters
        if grouping is None:
            return None
        # Adding zero times the shown means copies their NaN, which mark what is not identified.
        change = parameters.prior.means - grouping.equal_means + 0 * self._record.shown["means"]
        if not parameters.dif.any():
            change = 0 * change
        return self._by_group(change + 0.0)  # the sum turns −0.0 into 0.0

    @property
    def dif(self) -> pd.DataFrame | None:
        """One row for each way in which an item differs from the reference group.

        `parameter` is "intercept" for a shift of the whole item, "slope" for a change of its slope
        on `factor`, or "threshold" for a change of the one intercept `term`. `estimate` and `se`
        are in logits. `effect_size` is by how many score points the effect changes the expected
        answer of the group's members: the mean absolute change, with the sign of the estimate.
        `p_value` is that of Wald's test, and `p_adjusted` the false discovery rate among all
        effects that were looked for, which is at most 0.05. A difference that `model` asks for
        has no `p_adjusted`.

        With `waves`, the column `wave` is added, and an item is compared within any group with the
        first wave that has it. `effect_size` is then that of all its changes at the wave together,
        and `p_adjusted` that of the item's test at all waves.
        """
        record, parameters = self._record, self._record.parameters
        if record.grouping is None:
            return None
        effects = np.nonzero(parameters.dif)
        groups, items, places = effects
        # Without any effect no error is read, so none is computed.
        errors = self._errors_or_zero("dif") if len(items) else parameters.dif
        p_values, adjusted = effect_tests(
            parameters, record.table, errors, record.sizes, record.design_df
        )
        labels = [place_labels(record)[place] for place in places]
        table = {
            "item": pd.Series([record.codebook.items[j] for j in items], dtype=object),
            "group": pd.Series([record.grouping.groups.labels[g] for g in groups], dtype=object),
            "parameter": np.array([kind for kind, _, _ in labels], str),
            "estimate": parameters.dif[effects],
            "se": errors[effects],
            "effect_size": effect_sizes(parameters),
            "factor": pd.Series([factor for _, factor, _ in labels], dtype=object),
            "term": pd.Series([term for _, _, term in labels], dtype=object),
            "p_value": p_values[effects],
            "p_adjusted": adjusted[effects],
        }
        return pd.DataFrame(table).iloc[np.lexsort((groups, items))].reset_index(drop=True)

    def invariance(self) -> pd.DataFrame:
        """The conventional models of measurement invariance, each with this fit's zeros.

        The rows are "configural" (each group has its own slopes and intercepts), "metric" (equal
        slopes), "scalar" (equal intercepts too) and, if DIF was found, "partial" (the scalar model
        with the effects in `dif`). They are fitted on the first call. With `waves`, they compare
        the waves and not any groups.

        Returns
        -------
        DataFrame, shape (3 or 4, 17)
            `log_likelihood`, `n_parameters` and `bic`; the columns of `fit_indices`; and against
            the row above, the likelihood ratio test `lr_chi_square`, `lr_df` and `lr_p_value`, with
            `delta_cfi` and `delta_rmsea`. A model that does not converge has NaN, with a warning.

        Raises
        ------
        InputError
            If the fit has no groups, holds a bank's items fixed, or has a `model` that fixes
            slopes or constrains thresholds.
        """
        is_over_waves = self._record.layout is not None
        if self._record.grouping is None and not is_over_waves:
            raise InputError(
                f"This fit has no groups to compare. Fit with {arg.groups} or {arg.waves}."
            )
        if self._record.table.banked.any():
            raise InputError(
                "invariance() frees the items' parameters in each group, and those of the bank are "
                f"fixed. Fit without {arg.fixed:name} to test it."
            )
        if self._record.table.fixes_items and not is_over_waves:
            raise InputError(
                "invariance() frees the items' parameters in each group, and "
                f"{arg.model:name} fixes or ties some of them. Fit without those statements, or "
                "write the models that you want and give their fits to compare_fits."
            )
        table = invariance_table(self._post.get("invariance"), self._record)
        for message in about_invariance(table):
            warn(message, FitWarning)
        return table

    @property
    def _group_index(self) -> pd.Index:
        """The groups' labels as an index named "group", with the reference first."""
        assert self._record.grouping is not None
        return pd.Index(self._record.grouping.groups.labels, name="group", tupleize_cols=False)

    def _by_group(self, values: Floats) -> pd.DataFrame:
        """The first K columns of an array with a row for each group, as a labelled table."""
        traits = values[:, : len(self._factors)]
        return pd.DataFrame(traits, self._group_index, self._factors, copy=True)

    def _matrices_by_group(self, matrices: Floats) -> dict[Hashable, pd.DataFrame]:
        """The leading K × K part of each group's matrix as a labelled table, by group."""
        factors, k = self._factors, len(self._factors)
        tables = (pd.DataFrame(matrix[:k, :k], factors, factors, copy=True) for matrix in matrices)
        return dict(zip(self._group_index, tables, strict=True))
