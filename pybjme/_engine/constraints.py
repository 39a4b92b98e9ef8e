"""What the user holds fixed in the model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats


@dataclass(frozen=True)
class Constraints:
    """The loading pattern and, if it is not estimated, the factor covariance."""

    pattern: Floats  # (J, K): 0 fixed at zero, 1 free, NaN penalised
    covariance: Floats | None = None

    @classmethod
    def exploratory(cls, n_items: int, n_factors: int) -> "Constraints":
        """Every loading penalised."""
        return cls(np.full((n_items, n_factors), np.nan))

    @property
    def n_factors(self) -> int:
        """K."""
        return self.pattern.shape[1]

    @cached_property
    def penalised(self) -> NDArray[np.bool_]:
        """The loadings that the data may set to zero, shape (J, K)."""
        return np.isnan(self.pattern)

    @cached_property
    def free(self) -> NDArray[np.bool_]:
        """The loadings that are always in the model, shape (J, K)."""
        return self.pattern == 1

    @property
    def is_exploratory(self) -> bool:
        """Whether the pattern leaves the factors interchangeable."""
        return bool(self.penalised.all())

    @property
    def is_orthogonal(self) -> bool:
        """Whether the covariance is fixed at the identity."""
        fixed = self.covariance
        return fixed is not None and np.array_equal(fixed, np.eye(self.n_factors))

    def charge(self, amount: Floats | float) -> Floats:
        """`amount` on penalised loadings, nothing on free ones and infinity on zeros."""
        return np.where(self.penalised, amount, np.where(self.free, 0.0, np.inf))
