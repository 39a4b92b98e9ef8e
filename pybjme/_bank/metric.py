"""Between intercepts and the usual metric of item response theory, which has difficulties.

A graded item has logit P(above category c) = a θ + d_c = a (θ − b_c). A partial credit item has the
log odds a (θ − b_c) of category c against the one below, so its d_c is −a (b_1 + … + b_c). An item
with guessing has the b of a binary item without it, and the logit of its asymptote is no threshold.

With several factors a is the length of the item's slopes, with the sign of the largest. Then b is a
distance from the origin along the direction that the item measures, and an item with one slope has
the b that it would have with one factor. There are J items and K factors that users see, and a row
of intercepts or difficulties has the length T.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._families.kinds import ItemKinds
from pybjme._kernels.layout import Floats


def discriminations(slopes: Floats) -> Floats:
    """The length of each item's `slopes` (J, K), with the sign of the largest; shape (J,)."""
    largest = np.take_along_axis(slopes, np.abs(slopes).argmax(axis=1)[:, None], axis=1)[:, 0]
    return np.sign(largest) * np.linalg.norm(slopes, axis=1)


def is_threshold(kinds: ItemKinds) -> NDArray[np.bool_]:
    """Mark the entries of the items' rows of intercepts that go with a difficulty; (J, T)."""
    return kinds.has_intercept(kinds.row_length) & ~kinds.is_asymptote


def to_intercepts(kinds: ItemKinds, slopes: Floats, difficulties: Floats) -> Floats:
    """The intercepts (J, T) of items with these `slopes` (J, K) and `difficulties` (J, T)."""
    cuts = -discriminations(slopes)[:, None] * np.nan_to_num(difficulties)
    return np.vecdot(_cuts_to_intercepts(kinds), cuts[:, None])


def to_difficulties(kinds: ItemKinds, slopes: Floats, intercepts: Floats) -> Floats:
    """The difficulties (J, T); NaN past an item's last, and for an item without a slope."""
    has_intercept = is_threshold(kinds)
    to_cuts = np.linalg.inv(_cuts_to_intercepts(kinds))
    cuts = np.vecdot(to_cuts, (intercepts * has_intercept)[:, None])
    a = discriminations(slopes)[:, None]
    return np.where(has_intercept, -cuts / np.where(a == 0, np.nan, a), np.nan)


def difficulty_jacobians(kinds: ItemKinds, slopes: Floats, intercepts: Floats) -> Floats:
    """The derivatives of each item's difficulties in its slopes and intercepts; (J, T, K + T).

    They are zero where the item has no such difficulty.
    """
    difficulties = to_difficulties(kinds, slopes, intercepts)
    a = discriminations(slopes)
    a = np.where(a == 0, 1, a)[:, None, None]
    in_slopes = -difficulties[:, :, None] * slopes[:, None] / a**2
    in_intercepts = -np.linalg.inv(_cuts_to_intercepts(kinds)) / a
    jacobians = np.concatenate([in_slopes, in_intercepts], axis=2)
    return np.where(np.isnan(difficulties)[:, :, None], 0, jacobians)


def _cuts_to_intercepts(kinds: ItemKinds) -> Floats:
    """Each item's matrix that takes its cut points −a b to its intercepts; (J, T, T)."""
    n_items, n_intercepts = kinds.eta_multiples.shape
    matrices = np.tile(np.eye(n_intercepts), (n_items, 1, 1))
    for family, items in kinds.members.items():
        if not kinds.has_guessing[items[0]]:
            matrices[items] = family.from_cut_points(np.eye(n_intercepts)).T
    return matrices
