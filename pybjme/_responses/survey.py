"""A survey's design, and the variance of a total under it.

N is the number of respondents, U that of the sampling units, and R that of the quantities that are
summed. A unit is a cluster, or several clusters of one stratum that were merged.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Numbers = NDArray[np.intp]
Floats = NDArray[np.floating]

DESIGN = ("sampling_weights", "clusters", "strata")  # the options, and the fields of `Survey`


class SamplingUnits(NamedTuple):
    """The sampled clusters, or sets of those that lie in one stratum."""

    of_respondents: Numbers  # (N,): each respondent's unit
    strata: Numbers  # (U,): each unit's stratum, in rising order
    sizes: Floats  # (U,): the number of clusters in each unit

    def totals(self, values: Floats) -> Floats:
        """Return each unit's sums of its respondents' `values`; from shape (N, R) to (U, R)."""
        n = len(values)
        shape = (len(self.strata), n)
        ones = np.ones(n, values.dtype)
        return sparse.csc_array((ones, self.of_respondents, np.arange(n + 1)), shape) @ values

    def deviations(self, totals: Floats) -> Floats:
        """Return D such that DᵀD estimates the covariance of the sum of the units' `totals`.

        Both have the shape (U, R). Take a unit of m clusters with the total t, in a stratum of n
        clusters whose mean total for a cluster is t̄. Its row of D is (t − m t̄) √(n / (n − Σm² /
        n)), with the sum over the stratum's units. For single clusters that factor is √(n / (n −
        1)).

        Clusters count as drawn with replacement within their strata. One that is alone in its
        stratum is set against the mean of all clusters, with the factor 1, which errs toward a
        larger variance.
        """
        starts = np.flatnonzero(np.diff(self.strata, prepend=-1))
        n = np.bincount(self.strata, self.sizes)
        squares = np.bincount(self.strata, self.sizes**2)
        means = np.add.reduceat(totals, starts) / n[:, None]
        means[n == 1] = totals.sum(axis=0) / n.sum()
        factors = np.sqrt(n / np.where(n == 1, 1, n - squares / n))[self.strata, None]
        return (totals - self.sizes[:, None] * means[self.strata]) * factors


@dataclass(frozen=True, eq=False)
class Survey:
    """Each respondent's sampling weight, cluster and stratum, shape (N,), or None if not given."""

    sampling_weights: Floats | None = None
    clusters: Numbers | None = None  # a number in two strata means two clusters
    strata: Numbers | None = None
    # The stratum of each sampled cluster none of whose respondents is here. It has totals of zero.
    emptied: Numbers | None = None

    @property
    def given(self) -> dict[str, NDArray]:
        """The weights, clusters and strata that were given, by the name of their option."""
        return {name: v for name in DESIGN if (v := getattr(self, name)) is not None}

    def of_rows(self, rows: NDArray) -> "Survey":
        """Return the design of the respondents at `rows`, as a domain of the whole design.

        Clusters that lose all their respondents are kept as `emptied`, unless their whole stratum
        is lost. How many clusters have such respondents is part of the chance of the sample.
        """
        arrays = {name: values[rows] for name, values in self.given.items()}
        if self.clusters is None and self.strata is None:
            return Survey(**arrays)  # those who are left out would change only n / (n − 1)
        numbers, strata, _ = self.units
        is_emptied = np.bincount(numbers[rows], minlength=len(strata)) == 0
        labels = np.unique(self._strata)[strata[is_emptied]]
        emptied = labels[np.isin(labels, self._strata[rows])]
        return Survey(**arrays, emptied=emptied if len(emptied) else None)

    @property
    def _strata(self) -> Numbers:
        """Each respondent's stratum, shape (N,); all 0 if no strata were given."""
        n = len(next(iter(self.given.values())))
        return np.zeros(n, np.intp) if self.strata is None else self.strata

    @cached_property
    def units(self) -> SamplingUnits:
        """The clusters as units, numbered by stratum and then by cluster, with any `emptied` ones.

        Without clusters, each respondent is one.
        """
        strata, n = self._strata, len(self._strata)
        clusters = np.arange(n) if self.clusters is None else self.clusters
        if self.emptied is not None:
            clusters = np.r_[clusters, clusters.max() + 1 + np.arange(len(self.emptied))]
            strata = np.r_[strata, self.emptied]
        span = int(clusters.max()) + 1
        keys, numbers = np.unique(strata.astype(np.int64) * span + clusters, return_inverse=True)
        stratum_of_unit = np.unique(keys // span, return_inverse=True)[1]
        return SamplingUnits(numbers[:n], stratum_of_unit, np.ones(len(keys)))

    @property
    def n_clusters(self) -> int:
        """The number of clusters in all strata, with the emptied ones; N if none were given."""
        return len(self.units.strata)

    @property
    def n_strata(self) -> int:
        """The number of strata, which is 1 if none were given."""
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

    def merged(self, most: int) -> SamplingUnits:
        """Return the clusters merged at random, within strata, into at most about `most` units.

        Each stratum gets its share of the units, but at least two if it has two clusters. The seed
        is fixed. A variance from these units has the same expectation, and only fewer degrees of
        freedom.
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
        """Draw factors (N,) for the weights, under which a total varies as it does over samples.

        Half of each stratum's clusters count twice and the others not at all. With an odd number n
        the factors are those of Rao and Wu (1988, JASA): 1 − s + s n / h for the h = ⌊n / 2⌋
        clusters that are drawn and 1 − s for the others, where s = √(h / (n − h)). A lone cluster
        gets 2 or 0 by the toss of a coin.
        """
        numbers, strata, _ = self.units
        counts = np.bincount(strata)
        draws = rng.random(len(strata))
        ranks = _ranks_within(strata, draws)
        n = counts[strata]
        half = np.maximum(n // 2, 1)
        share = np.sqrt(half / np.maximum(n - half, 1))
        factors = 1 - share + share * n / half * (ranks < half)
        return np.where(n == 1, 2.0 * (draws < 0.5), factors)[numbers]


def _ranks_within(strata: Numbers, draws: Floats) -> Numbers:
    """Return each cluster's rank in its stratum, from 0, by the size of `draws`; shapes (U,)."""
    counts = np.bincount(strata)
    return np.lexsort((draws, strata)).argsort() - (counts.cumsum() - counts)[strata]


def design_df(survey: Survey | None, n_terms: int) -> float:
    """Return the degrees of freedom of a model's standard errors: infinite without a `survey`.

    They are the design's less `n_terms` effects, or NaN if none is left.
    """
    if survey is None:
        return np.inf
    return survey.df - n_terms if survey.df > n_terms else np.nan
