"""The attributes of a fit that belong to groups."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pybjme._assessment.effect_sizes import effect_sizes
from pybjme._kernels.layout import Floats
from pybjme._result.estimates import Estimates


class GroupAttributes(Estimates):
    """A part of `Fit`. Each is None unless the fit has `groups`. The reference comes first."""

    @property
    def groups(self) -> pd.Series | None:
        """Each respondent's group, shape (N,)."""
        if (grouping := self._record.grouping) is None:
            return None
        found = pd.Categorical.from_codes(grouping.groups.numbers, self._group_index)
        return pd.Series(found, self._record.index, name="group")

    @property
    def group_means(self) -> pd.DataFrame | None:
        """The factors' means, in standard deviations of the reference group; shape (G, K)."""
        return self._record.grouping and self._by_group(self._record.parameters.prior.means)

    @property
    def group_means_se(self) -> pd.DataFrame | None:
        """Standard errors of `group_means`, shape (G, K); 0 in the reference group."""
        return self._record.grouping and self._by_group(self._errors_or_zero("coefficients"))

    @property
    def group_covariances(self) -> dict[Hashable, pd.DataFrame] | None:
        """The factors' covariances, shape (K, K), by group."""
        return self._record.grouping and self._tables(self._record.parameters.prior.covariances)

    @property
    def group_covariances_se(self) -> dict[Hashable, pd.DataFrame] | None:
        """Standard errors of `group_covariances`; 0 for those that are fixed."""
        return self._record.grouping and self._tables(self._errors_or_zero("covariances"))

    @property
    def dif_impact(self) -> pd.DataFrame | None:
        """`group_means` less what they would be if all items were held equal, shape (G, K)."""
        grouping, parameters = self._record.grouping, self._record.parameters
        if grouping is None:
            return None
        change = parameters.prior.means - grouping.equal_means
        return self._by_group(change if np.any(parameters.dif) else np.zeros(change.shape))

    @property
    def dif(self) -> pd.DataFrame | None:
        """One row for each way in which an item differs from the reference group.

        `parameter` is "intercept" for a shift of the whole item, or "slope" for a change of its
        slope on `factor`. `estimate` and `se` are in logits. `effect_size` is by how many score
        points the effect changes the expected answer of the group's members: the mean absolute
        change, with the sign of the estimate. The standard errors are computed on use.
        """
        record, effects = self._record, self._record.parameters.dif
        if record.grouping is None:
            return None
        groups, items, places = where = np.nonzero(effects)
        is_shift = places == record.parameters.n_factors
        table = {
            "item": pd.Series([record.codebook.items[j] for j in items], dtype=object),
            "group": pd.Series([record.grouping.groups.labels[g] for g in groups], dtype=object),
            "parameter": np.where(is_shift, "intercept", "slope"),
            "estimate": effects[where],
            "se": self._errors_or_zero("dif")[where] if len(items) else effects[where],
            "effect_size": effect_sizes(record.parameters),
            "factor": pd.Series([(*record.factors, None, None)[k] for k in places], dtype=object),
        }
        return pd.DataFrame(table).iloc[np.lexsort((groups, items))].reset_index(drop=True)

    @property
    def _group_index(self) -> pd.Index:
        assert self._record.grouping is not None
        return pd.Index(self._record.grouping.groups.labels, name="group", tupleize_cols=False)

    def _by_group(self, values: Floats) -> pd.DataFrame:
        traits = values[:, : len(self._factors)]
        return pd.DataFrame(traits, self._group_index, self._factors, copy=True)

    def _tables(self, matrices: Floats) -> dict[Hashable, pd.DataFrame]:
        factors, k = self._factors, len(self._factors)
        tables = (pd.DataFrame(matrix[:k, :k], factors, factors, copy=True) for matrix in matrices)
        return dict(zip(self._group_index, tables, strict=True))
