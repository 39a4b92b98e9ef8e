"""The model that a fit's public tables describe, and a population that is drawn from it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit


class Group(NamedTuple):
    """The parameters that hold in one group. The factors are traits, any style, and facets."""

    slopes: np.ndarray  # (J, F)
    intercepts: np.ndarray  # (J, C − 1), with −inf where a category does not exist
    mean: np.ndarray  # (F,), at covariates of zero
    covariance: np.ndarray  # (F, F), given the covariates
    effects: np.ndarray  # (P, F)
    asymptotes: np.ndarray  # (J,): the chance of a right guess, which only a binary item may have


def probabilities(eta, intercepts, is_gpcm, asymptotes):
    """Of every category, from η of shape (…, J); shape (…, J, C)."""
    edge = np.ones((*eta.shape, 1), eta.dtype)
    intercepts = intercepts.astype(eta.dtype)
    if not is_gpcm:
        at_least = np.concatenate([edge, expit(eta[..., None] + intercepts), 0 * edge], axis=-1)
        at_least[..., 1] += asymptotes * (1 - at_least[..., 1])
        return -np.diff(at_least)
    scores = np.arange(1, intercepts.shape[1] + 1, dtype=eta.dtype)
    logits = np.concatenate([0 * edge, eta[..., None] * scores + intercepts], axis=-1)
    odds = np.exp(logits - logits.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)


def is_worded_one_way(loadings):
    """Whether at most 8 % of the squared main loadings oppose the others of their factor."""
    main = loadings.where(loadings.abs().eq(loadings.abs().max(axis=1), axis=0), 0)
    opposed = np.minimum((main.clip(lower=0) ** 2).sum(), (main.clip(upper=0) ** 2).sum())
    return opposed.sum() <= 0.08 * (main**2).sum().sum()


def draw_answers(eta, intercepts, is_gpcm, asymptotes, rng):
    """Category numbers, in the shape of η."""
    if not is_gpcm:
        latent = eta + rng.logistic(size=eta.shape)
        known = sum(1 * (latent + column > 0) for column in intercepts.T)
        if not np.any(asymptotes):
            return known
        return np.maximum(known, rng.random(eta.shape) < asymptotes)
    at_most = probabilities(eta, intercepts, is_gpcm, 0).cumsum(axis=-1)[..., :-1]
    drawn = (rng.random(eta.shape)[..., None] > at_most).sum(axis=-1)
    return np.minimum(drawn, (np.isfinite(intercepts) * (1 + np.arange(len(intercepts.T)))).max(1))


class Model:
    """Made from `fit.parameters` alone, but for what is fixed and for the signs of tied slopes.

    A bank's items and any fixed asymptotes come from the sample, which has them from the user.
    """

    def __init__(self, fit, sample):
        self.table, self.sample = fit.parameters, sample
        self.items, self.traits = list(fit.loadings.index), list(fit.loadings.columns)
        self.facets = list(dict.fromkeys(fit.facets.facet))
        style = ["acquiescence"] if fit.acquiescence_slope else []
        self.factors = [*self.traits, *style, *self.facets]
        self.labels = [None] if fit.groups is None else list(fit.group_means.index)
        self.terms = [] if fit.regression is None else list(dict.fromkeys(fit.regression.term))
        self.is_gpcm = bool((fit.item_types == "gpcm").any())
        self.n_categories = np.array([len(codes) for codes in fit.categories.values()])
        self._facet_table, self._correlations = fit.facets, fit.factor_correlations.to_numpy()
        self._rows, self._given = list(self.table.itertuples()), self._given_values()
        self.estimates = self.table.estimate.to_numpy(float)
        self.groups = self.at(self.estimates)
        self.shares = self._careless_shares()
        traits = fit.standardized_loadings.drop(columns="General", errors="ignore")
        self.is_worded_one_way = is_worded_one_way(traits)

    def _given_values(self):
        """The items' slopes, intercepts and asymptotes, before anything is estimated."""
        slopes = pd.DataFrame(0.0, self.items, self.factors)
        terms = [f"d{c}" for c in range(1, self.n_categories.max())]
        intercepts = pd.DataFrame(-np.inf, self.items, terms)
        asymptotes = pd.DataFrame({"c": self.sample.fixed_guessing}, self.items).fillna(0.0)
        if self.sample.bank is not None:
            for table in (slopes, intercepts, asymptotes):
                table.update(self.sample.bank)
        return slopes.to_numpy(), intercepts.to_numpy(), asymptotes.c.to_numpy()

    def at(self, values):
        """Each group's parameters, if the rows of the table had these values."""
        n_groups, n_items, n = len(self.labels), len(self.items), len(self.factors)
        k, width = len(self.traits), self.n_categories.max() - 1
        slopes, intercepts, asymptotes = (own.copy() for own in self._given)
        slopes, shifts = np.tile(slopes, (n_groups, 1, 1)), np.zeros((n_groups, n_items, width))
        means, effects = np.zeros((n_groups, n)), np.zeros((len(self.terms), n))
        covariances, higher = np.tile(np.eye(n), (n_groups, 1, 1)), np.zeros((n_groups, k))
        covariances[0, :k, :k] = self._correlations
        is_given = np.tile(np.eye(n, dtype=bool), (n_groups, 1, 1))
        # On a bank's scale the variances are free, and the table has correlations beside them.
        of_remainders = np.zeros((n_groups, n, n))
        along = np.arange(1, width + 1) if self.is_gpcm else 1
        for row, value in zip(self._rows, values, strict=True):
            g = 0 if row.group is None else self.labels.index(row.group)
            j = slice(None) if row.item is None else self.items.index(row.item)
            f = self.factors.index(row.factor) if row.factor in self.factors else None
            if row.parameter == "slope":
                slopes[:, j, f] += value
                for partner, sign in self._partner(row):
                    slopes[:, partner, f] += sign * value
            elif row.parameter == "intercept":
                intercepts[j, int(row.term[1:]) - 1] = value
            elif row.parameter == "guessing":
                asymptotes[j] = value
            elif row.parameter == "dif_slope":
                slopes[g, j, f] += value
            elif row.parameter == "dif_intercept":
                shifts[g, j] += value * along
            elif row.parameter == "dif_threshold":
                shifts[g, j, int(row.term[1:]) - 1] += value
            elif row.parameter == "mean":
                means[g, f] = value
            elif row.parameter == "regression":
                effects[self.terms.index(row.term), f] = value
            elif row.parameter == "second_order":
                higher[g, f] = value
            elif self.sample.bank is not None and row.parameter.endswith("correlation"):
                other = self.factors.index(row.factor_2)
                of_remainders[g, f, other] = of_remainders[g, other, f] = value
            elif row.parameter != "careless_share":
                other = self.factors.index(row.factor_2)
                covariances[g, f, other] = covariances[g, other, f] = value
                is_given[g, f, other] = is_given[g, other, f] = True

        groups, centre = [], self.sample.covariate_moments(0)[0]
        for g in range(n_groups):
            explained = effects.T @ self.sample.covariate_moments(g)[1] @ effects
            # A fixed or implied correlation is that of what the covariates leave.
            left = covariances[g] - explained * is_given[g]
            if self.terms or higher.any() or self.sample.bank is not None:
                spreads, fixed = np.sqrt(left.diagonal()), np.eye(n)
                fixed[:k, :k] = np.outer(higher[g], higher[g]) if higher.any() else self._fixed()
                fixed += of_remainders[g]
                left = np.where(is_given[g], left, fixed * np.outer(spreads, spreads))
            mean = means[g] - centre @ effects
            groups.append(Group(slopes[g], intercepts + shifts[g], mean, left, effects, asymptotes))
        return groups

    def _fixed(self):
        given = self.sample.options.get("factor_cov")
        return given if isinstance(given, np.ndarray) else np.eye(len(self.traits))

    def _partner(self, row):
        """The second item of a facet of two has the first one's slope, or its opposite."""
        if row.factor not in self.facets:
            return []
        members = self._facet_table[self._facet_table.facet == row.factor]
        if len(members) != 2:
            return []
        return [(self.items.index(members.item.iloc[1]), np.sign(members.loading.prod()))]

    def _careless_shares(self):
        """By group: the random class, and then those of one answer throughout."""
        shares = np.zeros((len(self.labels), 1 + self.n_categories.max()))
        for row in self.table[self.table.parameter == "careless_share"].itertuples():
            g = 0 if row.group is None else self.labels.index(row.group)
            shares[g, 0 if row.term == "random" else int(row.term.split()[1])] = row.estimate
        return shares


class Population:
    """Respondents like those of the sample, in their groups, covariates and weights."""

    def __init__(self, model, size=20_000):
        self.model, self._rng, sample = model, np.random.default_rng(1), model.sample
        rows = self._rng.choice(len(sample.weights), size, p=sample.weights / sample.weights.sum())
        self.groups, self._covariates = sample.groups[rows], sample.covariates[rows]
        edges = model.shares.cumsum(axis=1)[self.groups]
        self.classes = (self._rng.random((size, 1)) > edges).sum(axis=1)
        self.is_attentive = self.classes == edges.shape[1]
        self.factors = self._draw_factors()

    def _draw_factors(self):
        factors = self._rng.standard_normal((len(self.groups), len(self.model.factors)))
        for g, group in enumerate(self.model.groups):
            rows = self.groups == g
            factors[rows] = factors[rows] @ np.linalg.cholesky(group.covariance).T + group.mean
            factors[rows] += self._covariates[rows] @ group.effects
        return factors

    def eta(self, factors):
        eta = np.empty((len(factors), len(self.model.items)))
        for g, group in enumerate(self.model.groups):
            eta[self.groups == g] = factors[self.groups == g] @ group.slopes.T
        return eta

    def answers(self, kept=None):
        """Everyone's category numbers, shape (size, J). Factors not `kept` are drawn anew."""
        model, factors = self.model, self.factors
        if kept is not None:
            factors = np.where(np.isin(model.factors, kept), factors, self._draw_factors())
        eta = self.eta(factors)
        answers = np.empty(eta.shape, int)
        for g, group in enumerate(model.groups):
            rows = self.groups == g
            answers[rows] = draw_answers(
                eta[rows], group.intercepts, model.is_gpcm, group.asymptotes, self._rng
            )
        careless = self.classes[~self.is_attentive, None]
        at_random = self._rng.integers(model.n_categories, size=answers[~self.is_attentive].shape)
        throughout = np.minimum(careless - 1, model.n_categories - 1)
        answers[~self.is_attentive] = np.where(careless == 0, at_random, throughout)
        return answers
