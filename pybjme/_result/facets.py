"""The attributes of a fit that belong to facets.

A facet is a narrow factor that a few items share beyond the other factors. Loadings and scores hold
the F facets in their last columns, after those of the `n_dense` other factors. N counts the
respondents and G the groups.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pybjme._kernels.layout import Floats
from pybjme._model.factors import facet_traits
from pybjme._result.record import Record
from pybjme._result.results import Attributes


class FacetAttributes(Attributes):
    """A part of `Fit`. F is the number of facets, and each table is empty if there is none."""

    @property
    def facets(self) -> pd.DataFrame:
        """One row for each item that is in a facet.

        The columns are `facet`, `item`, its logistic slope `loading` and its `standardized` loading
        on the facet, and the `factor` on which the facet's items load most. `residual_correlation`
        is what the facet leaves between the item and its closest partner once the factors are taken
        out. A set of two has one such correlation, and two slopes of one size.
        """
        return facet_table(self._record)

    @property
    def facet_scores(self) -> pd.DataFrame:
        """Posterior means of the facets, which are what their items share beyond the factors.

        The shape is (N, F). `score` gives their standard errors.
        """
        return self._by_facet(self._record.scores.means, self._record.index)

    def _by_facet(self, values: Floats, index: pd.Index) -> pd.DataFrame:
        """The facets' columns of `values` (respondents, all factors), as a labelled table."""
        names = pd.Index(self._record.facets, dtype=object, tupleize_cols=False)
        facet_columns = values[:, self._record.parameters.n_dense :]
        return pd.DataFrame(facet_columns.astype(np.float64), index, names, copy=False)


def facet_table(record: Record) -> pd.DataFrame:
    """The table `Fit.facets`: a row for each item in a facet, with its loadings on that facet.

    Two items of a facet have a residual correlation, which is the product of their loadings on it
    after the other factors are taken out. An item's `residual_correlation` is the largest in size
    of those that it has. `factor` is the one on which the facet's items load most.
    """
    parameters = record.parameters
    facets, items = np.nonzero(record.table.facets.T)
    facet_columns = parameters.n_dense + facets
    residual_loadings = parameters.residual_loadings[items, facets]
    in_same_facet = facets[:, None] == facets
    off_diagonal = 1 - np.eye(len(items))
    correlations = np.outer(residual_loadings, residual_loadings) * in_same_facet * off_diagonal
    traits = facet_traits(parameters)[facets]
    columns = {
        "facet": pd.Series([record.facets[f] for f in facets], dtype=object),
        "item": pd.Series([record.codebook.items[j] for j in items], dtype=object),
        "loading": parameters.loadings[items, facet_columns],
        "standardized": parameters.standardized[items, facet_columns],
        "factor": pd.Series([record.factors[k] for k in traits], dtype=object),
        "residual_correlation": np.array([row[np.abs(row).argmax()] for row in correlations]),
    }
    return pd.DataFrame(columns)


def facets_of(table: pd.DataFrame, factor: Hashable) -> list[tuple[Hashable, pd.DataFrame]]:
    """The name and the rows of each facet that belongs to `factor`, from the table `Fit.facets`."""
    return list(table[[name == factor for name in table.factor]].groupby("facet", sort=False))


def facet_means(record: Record) -> Floats:
    """Each group's mean on each facet, with NaN if it is not identified; shape (G, F)."""
    return record.shown["means"][:, record.parameters.n_dense :]
