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
        """The items at these `positions`, in that order. All factors stay, even if left empty."""
        items = [int(j) for j in positions]
        parameters = parameters_of_items(self.parameters, items)
        covariances = self.item_covariances
        if covariances is not None:
            n_values = parameters.n_factors + parameters.intercepts.shape[1]
            covariances = covariances[items, :n_values, :n_values]
        return replace(
            self,
            codebook=self.codebook.of_columns(items),
            parameters=parameters,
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
