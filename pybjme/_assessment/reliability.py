"""The reliability of factor scores and of sum scores. Neither needs the responses.

There are J items with at most C categories, and K factors θ. A key has 1 for an item that counts
toward a sum, −1 for a reversed one, and else 0. A facet is a minor factor that a few items share
beside their traits.
"""

import numpy as np

from pybjme._assessment.curves import ImpliedMoments, category_numbers
from pybjme._engine.scoring import Scores, score_variances
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters


def score_reliabilities(scores: Scores, weights: Floats | None) -> Floats:
    """The variance of each factor's scores over that plus their error variance; shape (K,)."""
    variances, errors = score_variances(scores, weights)
    return variances / (variances + errors)


def omega(
    parameters: Parameters,
    sizes: Floats,
    signs: Floats,
    general: int | None,
    values: Floats | None = None,
) -> dict[str, Floats]:
    """The model's reliability of each trait's sum score, as columns by name with a row a trait.

    A sum adds the answers' `values` (J, C) with the trait's column of `signs` (J, K). `omega` is
    the correlation of that sum with a second one from the same respondents, in all groups of these
    `sizes` together. Their traits and their group, with any DIF, stay the same. Response styles and
    facets count as error, and `omega_facets` is the facets' share of the variance.

    With a `general` factor, `omega_hierarchical` is the share of the sum's variance that the row's
    factor alone explains, and `ecv` is that factor's share of its items' common variance. `n_items`
    counts each sum's items, and a sum without any gets NaN.
    """
    population = _Population(parameters, sizes, values)
    n_traits = parameters.n_traits
    pooled = parameters.pooled(sizes).traits
    traits = list(range(n_traits))
    facets = list(range(parameters.n_dense, parameters.n_factors))
    names = ["omega"]
    if facets:
        names.append("omega_facets")
    if general is not None:
        names += ["omega_hierarchical", "ecv"]
    columns = {name: np.full(n_traits, np.nan) for name in names}
    for k in np.flatnonzero(signs.any(axis=0)).tolist():
        key = signs[:, k]
        items = key != 0
        variance = population.variance(key)
        columns["omega"][k] = population.explained(key, traits) / variance
        if facets:
            with_facets = population.explained(key, traits + facets) / variance
            columns["omega_facets"][k] = with_facets - columns["omega"][k]
        if general is not None:
            columns["omega_hierarchical"][k] = population.explained_by_one(key, k) / variance
            squares = (pooled.standardized[items, k] ** 2).sum()
            columns["ecv"][k] = squares / pooled.communalities[items].sum()
    return {"n_items": np.count_nonzero(signs, axis=0)} | columns


class _Population:
    """The variance of a sum of answers, and its parts, in a mixture of groups and careless classes.

    A `key` of shape (J,) gives each item's weight in the sum.
    """

    def __init__(self, parameters: Parameters, sizes: Floats, values: Floats | None) -> None:
        self._parameters = parameters
        self._values = category_numbers(parameters) if values is None else values
        models = map(parameters.of_group, range(parameters.n_groups))
        self._groups = [ImpliedMoments(model, self._values) for model in models]
        shares = sizes / sizes.sum()
        self._attentive = shares * (1 - parameters.shares.sum(axis=1))  # (G,)
        self._careless = shares @ parameters.shares  # (classes,)

    def explained(self, key: Floats, factors: list[int]) -> float:
        """The variance of the sum that the attentive respondents' group and these factors explain.

        It is Var E(sum | factors) within each group plus the variance between the groups' means,
        both weighted by the share of all respondents who are attentive and in that group.
        """
        within = [group.explained_variance(key, factors) for group in self._groups]
        means = np.array([group.means @ key for group in self._groups])
        return float(self._attentive @ within + _between_variance(means, self._attentive))

    def explained_by_one(self, key: Floats, k: int) -> float:
        """Var E(sum | factor k) among the attentive, times their share, with the group unknown.

        With several groups, their expected sums are mixed at each point of a grid of that factor.
        """
        if len(self._groups) == 1:
            return self.explained(key, [k])
        prior = self._parameters.prior
        centres, spreads = prior.means[:, [k]], np.sqrt(prior.covariances[:, [k], k])
        theta = np.linspace((centres - 6 * spreads).min(), (centres + 6 * spreads).max(), 401)
        z = (theta - centres) / spreads
        densities = np.exp(-(z**2) / 2)
        masses = self._attentive[:, None] * densities / densities.sum(axis=1, keepdims=True)
        sums = [
            group.expected_sums(key, k, group_z)
            for group, group_z in zip(self._groups, z, strict=True)
        ]
        total = masses.sum(axis=0)
        return _between_variance((masses * sums).sum(axis=0) / np.maximum(total, 1e-300), total)

    def variance(self, key: Floats) -> float:
        """The total variance of the sum, over all groups and all careless classes.

        The first careless class answers uniformly at random. Each further one gives the same
        category throughout, or an item's last if it has fewer.
        """
        everything = list(range(self._parameters.n_factors))
        # What an answer varies at a known θ is its variance less that of its expectation.
        variances = [
            group.explained_variance(key, everything)
            + key**2 @ (group.variances - (group.coefficients**2).sum(axis=1))
            for group in self._groups
        ]
        means = [group.means @ key for group in self._groups]
        if len(self._careless):
            n_categories, values = self._parameters.n_categories[:, None], self._values
            at_random = (np.arange(values.shape[1]) < n_categories) / n_categories
            item_means = (at_random * values).sum(axis=1)
            means.append(key @ item_means)
            variances.append(key**2 @ ((at_random * values**2).sum(axis=1) - item_means**2))
            for answer in range(len(self._careless) - 1):
                given = np.take_along_axis(values, np.minimum(answer, n_categories - 1), axis=1)
                means.append(key @ given[:, 0])
                variances.append(0.0)
        weights = np.r_[self._attentive, self._careless]
        return float(weights @ variances + _between_variance(np.array(means), weights))


def _between_variance(means: Floats, shares: Floats) -> float:
    """Σ share × (mean − m)² over some classes of a mixture, where m is their weighted mean.

    The `shares` need not sum to one. This is the part of the variance that lies between them.
    """
    return float(shares @ (means - np.average(means, weights=shares)) ** 2)


def scale_keys(loadings: Floats, general: int | None) -> Floats:
    """1 or −1 where an item counts toward a factor's sum score, and else 0; shape (J, K).

    An item counts toward the factor on which its loading is largest in size, with that loading's
    sign. The factor with the index `general`, if any, stays out of that choice and takes all items
    besides.
    """
    order = np.argsort(np.arange(loadings.shape[1]) != general, kind="stable")
    loadings = loadings[:, order]  # any general factor comes first
    n_general = 0 if general is None else 1
    keys = np.zeros(loadings.shape)
    items = np.arange(len(loadings))
    main = n_general + np.abs(loadings[:, n_general:]).argmax(axis=1)
    keys[items, main] = signs = np.sign(loadings[items, main])
    if n_general:
        keys[:, 0] = np.where(loadings[:, 0] != 0, np.sign(loadings[:, 0]), signs)
        # A group's sum measures both factors, and the larger loading says if an item is reversed.
        specific = loadings[:, 1:] * np.abs(keys[:, 1:])
        agreement = np.where(loadings[:, 0] @ specific < 0, -1, 1)
        keys[:, 1:] = np.abs(keys[:, 1:]) * np.sign(specific + agreement * loadings[:, :1])
    return keys[:, order.argsort()]
