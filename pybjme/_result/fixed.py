"""The attributes of a fit that holds a bank's items fixed: the sample on its scale, and drift.

There are J items and K factors. An item's η is its linear predictor aᵀθ.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pybjme._kernels.layout import Floats
from pybjme._result.estimates import Estimates
from pybjme._result.record import Record


class FixedAttributes(Estimates):
    """A part of `Fit`. Each is None unless the fit has `fixed`."""

    @property
    def fixed_items(self) -> list[Hashable] | None:
        """The items whose parameters are the bank's."""
        if not self._record.table.banked.any():
            return None
        return list(self._items[self._record.table.banked])

    @property
    def population(self) -> pd.DataFrame | None:
        """The respondents' `mean` and `sd` on the bank's scale, by factor; shape (K, 4).

        `mean_se` and `sd_se` take the bank's parameters as exact. With groups or covariates these
        are the figures of all respondents together, and `group_means` has those of each group.
        """
        if not self._record.table.banked.any():
            return None
        mean, sd = population_moments(self._record)
        derived = self._errors("means", "covariances").derived or {}
        mean_se, sd_se = derived.get("population", np.full((2, len(mean)), np.nan))
        columns = {"mean": mean, "sd": sd, "mean_se": mean_se + 0 * mean, "sd_se": sd_se + 0 * sd}
        return pd.DataFrame(columns, self._factors)

    @property
    def drift(self) -> pd.DataFrame | None:
        """One row for each fixed item that these respondents answer differently from the bank's.

        The items are found by score tests, at a false discovery rate of 5 %, and trivial changes
        are left out. They stay fixed in this fit; to estimate them, fit with ``bank.drop(items)``.

        `difficulty_shift` is how much harder the item has become, on the bank's scale, and
        `slope_ratio` its new slope over its old one. `effect_size` is the mean absolute change of
        its expected answer, and is negative if that fell. Then come `chi_square`, `df`, `p_value`
        and `p_adjusted`.

        The first three compare the bank with a fit that has the same options and lacks just the
        listed items in its bank. There these items keep their zeros, their slopes on facets and
        their lower asymptotes, and get no DIF.
        """
        record = self._record
        if not record.table.banked.any():
            return None
        figures = self._post.get("drift")
        moved = np.flatnonzero(figures["effect_sizes"])
        held = record.parameters
        slopes, intercepts = np.split(figures["values"], [held.n_factors], axis=1)
        old_slope, old_difficulty = _slope_and_difficulty(record, held.loadings, held.intercepts)
        new_slope, new_difficulty = _slope_and_difficulty(record, slopes, intercepts)
        table = {
            "item": pd.Series([record.codebook.items[j] for j in moved], dtype=object),
            "difficulty_shift": (new_difficulty - old_difficulty)[moved],
            "slope_ratio": (new_slope / old_slope)[moved],
            "effect_size": figures["effect_sizes"][moved],
        }
        names = ("chi_square", "df", "p_value", "p_adjusted")
        tests = dict(zip(names, figures["tests"][moved].T, strict=True))
        return pd.DataFrame(table | tests).astype({"df": int})


def population_moments(record: Record) -> tuple[Floats, Floats]:
    """The factors' means and standard deviations (K,) among the respondents of all groups.

    They are NaN for a factor on which some group is not linked with the others.
    """
    pooled = record.parameters.pooled(record.sizes).traits
    is_unknown = np.isnan(record.shown["means"]).any(axis=0)[: pooled.n_factors]
    moments = pooled.prior.means[0], np.sqrt(pooled.covariance.diagonal())
    return np.where(is_unknown, np.nan, moments[0]), np.where(is_unknown, np.nan, moments[1])


def _slope_and_difficulty(
    record: Record, slopes: Floats, intercepts: Floats
) -> tuple[Floats, Floats]:
    """One slope and one difficulty for each item, from its slopes (J, K) and its intercepts.

    The slope is the length of those on the traits, with the sign of the one that is largest in the
    bank. The difficulty is the middle of its thresholds on the scale of θ in that direction.
    Both are NaN for an item without slopes.
    """
    held = record.parameters
    slopes = slopes[:, : held.n_traits]
    main = np.abs(held.traits.loadings).argmax(axis=1)
    slope = np.linalg.norm(slopes, axis=1) * np.sign(slopes[np.arange(len(main)), main])
    slope[slope == 0] = np.nan
    # The shift of η that is closest to the intercepts; for a graded item, their mean.
    multiples = held.kinds.eta_multiples * held.has_intercept
    easiness = (multiples * intercepts).sum(axis=1) / (multiples**2).sum(axis=1)
    return slope, -easiness / slope
