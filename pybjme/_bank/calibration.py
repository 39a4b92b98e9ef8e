"""Items whose parameters are known, and the scale that those define.

There are J items. Each has D values: its slopes on all factors, and then its row of intercepts.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._responses import Codebook

Positions = Sequence[int] | NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that an item bank knows, as plain arrays.

    Attributes
    ----------
    codebook
        Each item's categories, and any key and missing codes.
    factors
        The names of the factors that users see. In the parameters they are followed by any
        acquiescence factor and the facets.
    facets
        The facets' names.
    parameters
        A model of one group, without careless shares or covariates. Its factors' mean and
        covariance are those of the bank's population.
    item_covariances
        Shape (J, D, D): the sampling covariance of each item's values, given all other parameters
        of the fit that estimated them. It is zero for what was not estimated, and NaN for what was
        not identified. None if it is not known, as for a table.
    """

    codebook: Codebook
    factors: tuple[Hashable, ...]
    facets: tuple[Hashable, ...]
    parameters: Parameters
    item_covariances: Floats | None = None

    def of_items(self, positions: Positions) -> Self:
        """The items at these `positions`, in that order.

        A facet that none of them has is dropped. All other factors stay, even if left empty.
        """
        items = [int(j) for j in positions]
        parameters = parameters_of_items(self.parameters, items)
        n_factors, n_dense = parameters.n_factors, parameters.n_dense
        kept = np.flatnonzero(parameters.in_use | (np.arange(n_factors) < n_dense))
        if len(kept) < n_factors:
            parameters = parameters.reordered(kept, np.ones(len(kept)))
        covariances = self.item_covariances
        if covariances is not None:
            values = np.r_[kept, n_factors : n_factors + parameters.intercepts.shape[1]]
            covariances = covariances[np.ix_(items, values, values)]
        return replace(
            self,
            codebook=self.codebook.of_columns(items),
            facets=tuple(self.facets[k - n_dense] for k in kept[n_dense:]),
            parameters=parameters,
            item_covariances=covariances,
        )

    def of_factors(self, kept: NDArray[np.intp]) -> Self:
        """All items with only the factors at the rising positions `kept`, which may be facets."""
        old = self.parameters
        covariances = self.item_covariances
        if covariances is not None:
            values = np.r_[kept, old.n_factors : covariances.shape[1]]
            covariances = covariances[:, values[:, None], values]
        return replace(
            self,
            factors=tuple(self.factors[k] for k in kept if k < old.n_traits),
            facets=tuple(self.facets[k - old.n_dense] for k in kept if k >= old.n_dense),
            parameters=old.reordered(kept, np.ones(len(kept))),
            item_covariances=covariances,
        )


def parameters_of_items(parameters: Parameters, items: list[int]) -> Parameters:
    """The model of only these items, without the columns of intercepts that none of them has."""
    kinds = parameters.kinds.of(items)
    n_intercepts = kinds.eta_multiples.shape[1]
    return replace(
        parameters,
        kinds=kinds,
        loadings=parameters.loadings[items],
        intercepts=np.ascontiguousarray(parameters.intercepts[items, :n_intercepts]),
        dif=np.ascontiguousarray(
            parameters.dif[:, items, : parameters.n_factors + 1 + n_intercepts]
        ),
    )


def transformed(covariances: Floats, jacobians: Floats) -> Floats:
    """The covariances (J, n, n) of figures whose `jacobians` in each item's values are (J, n, D).

    They are NaN for just those figures that depend on a value whose variance is NaN.
    """
    is_unknown = np.isnan(covariances.diagonal(axis1=1, axis2=2))
    is_lost = ((jacobians != 0) & is_unknown[:, None]).any(axis=2)
    products = jacobians @ np.nan_to_num(covariances) @ jacobians.mT
    return np.where(is_lost[:, :, None] | is_lost[:, None], np.nan, products)
