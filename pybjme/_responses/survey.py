"""A survey's design, and the variance of a total under it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Numbers = NDArray[np.intp]
Floats = NDArray[np.floating]


class SamplingUnits(NamedTuple):
    """The sampled clusters, or sets of those that lie in one stratum."""

    of_respondents: Numbers  # (N,)
    strata: Numbers  # (U,), in rising order
    sizes: Floats  # (U,), in clusters

    def totals(self, values: Floats) -> Floats:
        """Each unit's sums of the respondents' `values`; from shape (N, R) to (U, R)."""
        n, shape = len(values), (len(self.strata), len(values))
        ones = np.ones(n, values.dtype)
        return sparse.csc_array((ones, self.of_respondents, np.arange(n + 1)), shape) @ values

    def deviations(self, totals: Floats) -> Floats:
        """D such that DᵀD estimates the covariance of the sum of the units' `totals`, both (U, R).

        Clusters count as drawn with replacement within their strata. One that is alone in its
        stratum is set against the mean of all clusters, which errs toward a larger variance.
        """
        starts = np.flatnonzero(np.diff(self.strata, prepend=-1))
        n, squares = (np.bincount(self.strata, self.sizes**power) for power in (1, 2))
        means = np.add.reduceat(totals, starts) / n[:, None]
        means[n == 1] = totals.sum(axis=0) / n.sum()
        factors = np.sqrt(n / np.where(n == 1, 1, n - squares / n))[self.strata, None]
        return (totals - self.sizes[:, None] * means[self.strata]) * factors


@dataclass(frozen=True, eq=False)
class Survey:
    """What is known of each respondent, shape (N,), or None, under the names of the options."""

    sampling_weights: Floats | None = None
    clusters: Numbers | None = None  # a number in two strata means two clusters
    strata: Numbers | None = None
    # The stratum of each sampled cluster none of whose respondents is here. It has totals of zero.
    emptied: Numbers | None = None

    @property
    def given(self) -> dict[str, NDArray]:
        """The arrays by the name of their option."""
        return {name: v for name in DESIGN if (v := getattr(self, name)) is not None}

    def of_rows(self, rows: NDArray) -> "Survey":
        """Some of the respondents, as a domain of the design: it keeps the clusters that they lack.

        How many clusters have such respondents is part of the chance of the sample.
        """
        kept = {name: values[rows] for name, values in self.given.items()}
        if self.clusters is None and self.strata is None:
            return Survey(**kept)  # those who are left out would change only n / (n − 1)
        numbers, strata, _ = self.units
        is_emptied = np.bincount(numbers[rows], minlength=len(strata)) == 0
        labels = np.unique(self._strata)[strata[is_emptied]]
        emptied = labels[np.isin(labels, self._strata[rows])]
        return Survey(**kept, emptied=emptied if len(emptied) else None)

    @property
    def _strata(self) -> Numbers:
        n = len(next(iter(self.given.values())))
        return np.zeros(n, np.intp) if self.strata is None else self.strata

    @cached_property
    def units(self) -> SamplingUnits:
        """The clusters, with any `emptied` ones. Without clusters, each respondent is one."""
        strata, n = self._strata, len(self._strata)
        clusters = np.arange(n) if self.clusters is None else self.clusters
        if self.emptied is not None:
            clusters = np.r_[clusters, clusters.max() + 1 + np.arange(len(self.emptied))]
            strata = np.r_[strata, self.emptied]
        span = int(clusters.max()) + 1
        keys, numbers = np.unique(strata.astype(np.int64) * span + clusters, return_inverse=True)
        of_units = np.unique(keys // span, return_inverse=True)[1]
        return SamplingUnits(numbers[:n], of_units, np.ones(len(keys)))

    @property
    def n_clusters(self) -> int:
        """Those of all strata."""
        return len(self.units.strata)

    @property
    def n_strata(self) -> int:
        """One if none were given."""
        return int(self.units.strata[-1]) + 1

    @cached_property
    def df(self) -> int:
        """The degrees of freedom of a variance: the clusters less the strata.

        As in R's survey package, only those count that have a respondent with some weight.
        """
        numbers, strata, _ = self.units
        if self.sampling_weights is not None:
            numbers = numbers[self.sampling_weights > 0]
        clusters = np.unique(numbers)
        return len(clusters) - len(np.unique(strata[clusters]))

    def residual_df(self, n_terms: int) -> float:
        """Those that are left beside the effects of so many covariates; NaN if none is."""
        return self.df - n_terms if self.df > n_terms else np.nan

    def merged(self, most: int) -> SamplingUnits:
        """About `most` units at most. Each has clusters of one stratum, chosen at random.

        Their variance has the same expectation, and only fewer degrees of freedom.
        """
        numbers, strata, _ = self.units
        counts = np.bincount(strata)
        wanted = np.clip(counts * most // len(strata), np.minimum(counts, 2), counts)
        ranks = _ranks_within(strata, np.random.default_rng(0).random(len(strata)))
        merged = (wanted.cumsum() - wanted)[strata] + ranks % wanted[strata]
        return SamplingUnits(
            merged[numbers], np.arange(len(counts)).repeat(wanted), np.bincount(merged) + 0.0
        )

    def half_sample(self, rng: np.random.Generator) -> Floats:
        """Factors (N,) for the weights, under which a total varies as it does over samples.

        Half of each stratum's clusters count twice and the others not at all. With an odd number
        the factors are those of Rao and Wu (1988, JASA), and a lone cluster is kept by the toss of
        a coin.
        """
        numbers, strata, _ = self.units
        counts, draws = np.bincount(strata), rng.random(len(strata))
        ranks = _ranks_within(strata, draws)
        n, half = counts[strata], np.maximum(counts[strata] // 2, 1)
        share = np.sqrt(half / np.maximum(n - half, 1))
        factors = 1 - share + share * n / half * (ranks < half)
        return np.where(n == 1, 2.0 * (draws < 0.5), factors)[numbers]


def _ranks_within(strata: Numbers, draws: Floats) -> Numbers:
    """Each cluster's place in its stratum, from 0, in the order of the `draws`; shapes (U,)."""
    counts = np.bincount(strata)
    return np.lexsort((draws, strata)).argsort() - (counts.cumsum() - counts)[strata]


DESIGN = ("sampling_weights", "clusters", "strata")
