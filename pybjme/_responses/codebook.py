"""What the items and their categories are."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Category = int | str | bool


@dataclass(frozen=True)
class Codebook:
    """The map from answers to category numbers, which all folds and all later scoring share.

    Attributes
    ----------
    items
        Item names, in the order of the columns of the codes.
    categories
        For each item its original codes, lowest first. Position c is category number c.
    labels
        Question text, for the items that have one.
    """

    items: tuple[Hashable, ...]
    categories: tuple[tuple[Category, ...], ...]
    labels: dict[Hashable, str] = field(default_factory=dict)

    @property
    def n_categories(self) -> NDArray[np.int64]:
        """The number of categories of each item, shape (J,)."""
        return np.array([len(codes) for codes in self.categories], dtype=np.int64)
