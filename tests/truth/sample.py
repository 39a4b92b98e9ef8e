"""What the user gave, and the figures that follow from the answers alone."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri


@dataclass(eq=False)
class Sample:
    """The fitted respondents, in the order of the fit's scores."""

    numbers: pd.DataFrame  # (N, J): what each answer counts as in a sum
    ends: pd.DataFrame  # (2, J): the lowest and the highest number of each item's scale
    codes: np.ndarray  # (N, J): each answer's place among the fit's categories, or −1
    groups: np.ndarray  # (N,), with 0 for the reference
    covariates: np.ndarray  # (N, P)
    weights: np.ndarray  # (N,); a survey's have a mean of one
    design: pd.DataFrame | None  # a survey's cluster and stratum, with any rows that were left out
    options: dict
    bank: pd.DataFrame | None  # the fixed items' slopes by factor, intercepts and any asymptote c

    @property
    def item_types(self):
        given = self.options.get("item_type", "graded")
        return pd.Series(given, self.numbers.columns).fillna("graded")

    @property
    def fixed_guessing(self):
        """The asymptotes that the option `guessing` fixes, and NaN for all other items."""
        given = pd.Series(self.options.get("guessing"), self.numbers.columns, float)
        return given.where(self.item_types == "3pl")

    @cache  # noqa: B019
    def covariate_moments(self, g):
        values, weights = self.covariates[self.groups == g], self.weights[self.groups == g]
        mean = weights @ values / weights.sum()
        return mean, (values - mean).T * weights @ (values - mean) / weights.sum()

    def factor_moments(self, groups, g):
        """The factors' mean and covariance in one of the model's `groups`, over its covariates."""
        group, (centre, spread) = groups[g], self.covariate_moments(g)
        explained = group.effects.T @ spread @ group.effects
        return group.mean + centre @ group.effects, group.covariance + explained

    def variance_of_total(self, first, second):
        """That of the weighted total of scores (N, P), of which two estimates are given."""
        if self.design is None:
            return (first.T * self.weights) @ second
        deviations = []
        for scores in (first, second):
            table = pd.DataFrame(scores * self.weights[:, None], self.numbers.index)
            table = table.reindex(self.design.index, fill_value=0)
            totals = table.groupby([self.design.stratum, self.design.cluster]).sum()
            by_stratum = totals.groupby(level=0)
            n = by_stratum[0].transform("size").to_numpy()[:, None]
            deviations.append((totals - by_stratum.transform("mean")) * np.sqrt(n / (n - 1)))
        return deviations[0].to_numpy().T @ deviations[1].to_numpy()

    @property
    def df(self):
        """The clusters less the strata and the covariates."""
        if self.design is None:
            return np.inf
        present = self.design.loc[self.numbers.index]
        return len(present.drop_duplicates()) - present.stratum.nunique() - self.covariates.shape[1]

    def repeated(self, table):
        """With each row as often as its weight says. The weights are in a ratio of 1 to 2."""
        return table.iloc[np.repeat(np.arange(len(table)), self._frequencies)]

    @property
    def _frequencies(self):
        unit = 1 if self.design is None else self.weights[self.weights > 0].min()
        return (self.weights / unit).round().astype(int)

    def keyed(self, key):
        """A scale's answers, with the reversed items turned round. `key` has 1, −1 or 0 by item."""
        numbers, ends = self.numbers.loc[:, key != 0], self.ends.loc[:, key != 0]
        return numbers.apply(lambda x: x if key[x.name] > 0 else ends[x.name].sum() - x)

    def sum_scores(self, key):
        """Prorated, for those who answered half of the items."""
        keyed, (low, high) = self.keyed(key), self.ends.loc[:, key != 0].to_numpy()
        share = (keyed - low).sum(axis=1) / (keyed.notna() @ (high - low))
        sums = low.sum() + share * (high - low).sum()
        return sums.where(2 * keyed.count(axis=1) >= keyed.shape[1])


def alpha(covariances):
    n = len(covariances)
    return n / (n - 1) * (1 - np.trace(covariances) / covariances.sum()) if n > 1 else np.nan


def polychorics(codes, weights):
    """The two-step estimates of all pairs, and the pairs' summed weights; each of shape (J, J)."""
    n_items, width = codes.shape[1], codes.max() + 1
    chosen = (codes[:, :, None] == np.arange(width)).astype(np.float32)
    flat = chosen.reshape(len(codes), -1)
    tables = ((flat.T * weights) @ flat).reshape(n_items, width, n_items, width).swapaxes(1, 2)
    first, second = np.triu_indices(n_items, 1)
    tables = tables[first, second].astype(float)

    def cuts(counts):
        """The thresholds of those who answered both items of a pair."""
        shares = counts.cumsum(axis=1) / np.maximum(counts.sum(axis=1, keepdims=True), 1e-9)
        return ndtri(np.clip(np.pad(shares, [(0, 0), (1, 0)]), 1e-9, 1 - 1e-9))

    h, k = cuts(tables.sum(axis=2))[:, :, None], cuts(tables.sum(axis=1))[:, None]
    nodes, masses = np.polynomial.legendre.leggauss(8)

    def slope(rho):
        """Of the log-likelihood. The normal density is its distribution's derivative in ρ."""

        def density(r):
            r = r[:, None, None]
            exponent = (2 * r * h * k - h**2 - k**2) / (2 * (1 - r**2))
            return np.exp(exponent) / (2 * np.pi * np.sqrt(1 - r**2))

        # Integrated over the angle whose sine is ρ, the density has no peak near 1.
        angles = np.outer((nodes + 1) / 2, np.arcsin(rho))
        steps = masses[:, None] * np.cos(angles) * np.arcsin(rho) / 2
        added = sum(
            step[:, None, None] * density(r) for r, step in zip(np.sin(angles), steps, strict=True)
        )
        below = ndtr(h) * ndtr(k) + added
        cells, slopes = (np.diff(np.diff(own), axis=1) for own in (below, density(rho)))
        ratios = slopes / np.maximum(cells, 1e-9)
        expected = tables.sum(axis=(1, 2)) * (ratios * slopes).sum(axis=(1, 2))
        return (tables * ratios).sum(axis=(1, 2)), expected

    # From the answers' plain correlations, since a step that overshoots meets empty cells.
    plain = pd.DataFrame(codes).mask(codes < 0).corr().fillna(0).to_numpy()
    rho = plain[first, second].clip(-0.9, 0.9)
    for _ in range(4):
        gradient, information = slope(rho)
        rho = np.clip(rho + np.clip(gradient / (information + 1e-9), -0.1, 0.1), -0.99, 0.99)
    # Where no two respondents are in the same order on both items, or none in opposite orders, the
    # maximum is at the edge.
    for sign, own in ((-1, tables), (1, tables[:, ::-1])):
        n_lower_on_both = own.cumsum(axis=1).cumsum(axis=2)[:, :-1, :-1]
        has_agreeing = (n_lower_on_both * own[:, 1:, 1:]).any(axis=(1, 2))
        rho[~has_agreeing & (plain[first, second] != 0)] = sign
    matrix, sizes = np.eye(n_items), np.zeros((n_items, n_items))
    matrix[first, second] = matrix[second, first] = rho
    sizes[first, second] = sizes[second, first] = tables.sum(axis=(1, 2))
    return matrix, sizes
