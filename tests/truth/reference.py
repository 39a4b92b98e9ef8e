"""A fit with all that it is held against, and the register of the checks that do so."""

import re
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from truth.model import Model, Population, probabilities
from truth.posterior import Likelihood
from truth.sample import polychorics

CHECKS = {}
RARE = 1e-5  # the level of a test that a true model must pass


def checks(*names):
    def register(function):
        CHECKS.update(dict.fromkeys(names, function))
        return function

    return register


class Reference:
    """A fit, with all that it is held against.

    `case` has the data and their truth, `refit` fits them with other options, and `compare` is
    `compare_fits`. `larger` gives the fit of the same call to a larger sample, and its truth.
    """

    def __init__(self, fit, sample, case, refit, compare, larger=None, effort=1):
        self._effort, self.larger = effort, larger
        self.fit, self.sample, self.case = fit, sample, case
        self.refit, self.compare, self.is_refined = refit, compare, fit.method == "refined"
        self.model, self.k = Model(fit, sample), fit.n_factors
        self.is_true_model = case.is_true_model and self.is_refined

    @cached_property
    def unit_model(self):
        """A joint fit is judged with the slopes that scores of unit variance would have."""
        if self.is_refined:
            return self.model
        model, scores = Model(self.fit, self.sample), self.sample.repeated(self.fit.scores)
        units = scores[~self.sample.repeated(self.fit.unanswered)].std(ddof=0).to_numpy()
        model.groups = [model.groups[0]._replace(slopes=model.groups[0].slopes * units)]
        return model

    @cached_property
    def population(self):
        return Population(self.unit_model, 20_000 * self._effort)

    @cached_property
    def more_exact(self):
        """The same with eight times the population and the draws, for a figure that misses."""
        return Reference(self.fit, self.sample, self.case, self.refit, self.compare, effort=8)

    @cached_property
    def likelihood(self):
        return Likelihood(self.model, 64 * self._effort)

    @cached_property
    def attention(self):
        """The weights by which fit is judged."""
        careless = self.fit.careless
        return self.sample.weights * (1 if careless is None else 1 - careless.to_numpy())

    def standardized(self, g, groups=None):
        """A group's loadings on all factors, shape (J, F), and those factors' correlations."""
        group = (groups or self.unit_model.groups)[g]
        explained = group.effects.T @ self.sample.covariate_moments(g)[1] @ group.effects
        covariance = group.covariance + explained
        spreads, variances = (
            np.sqrt(covariance.diagonal()),
            np.vecdot(group.slopes @ covariance, group.slopes),
        )
        scales = np.sqrt(1.702**2 + variances)
        if self.model.is_gpcm:
            # The polyserial correlation of η and the answer.
            z = np.linspace(-6, 6, 121)
            masses, mean = (
                stats.norm.pdf(z) / 10,
                group.mean + self.sample.covariate_moments(g)[0] @ group.effects,
            )
            eta = group.slopes @ mean + np.outer(z, np.sqrt(variances))
            p = probabilities(eta, group.intercepts, True, 0)
            below = np.tensordot(masses, p, 1).cumsum(axis=1)[:, :-1].clip(0, 1)
            densities = stats.norm.pdf(stats.norm.ppf(below)).sum(axis=1)
            polyserial = (masses * z) @ (p @ np.arange(p.shape[2])) / densities
            with np.errstate(divide="ignore", invalid="ignore"):
                of_gpcm = np.sqrt(variances) / polyserial
            scales = np.where((self.model.n_categories > 2) & (variances > 0), of_gpcm, scales)
        return group.slopes * spreads / scales[:, None], covariance / np.outer(spreads, spreads)

    def latent_correlations(self, g):
        """The polychoric correlations that a group's model implies, shape (J, J)."""
        loadings, correlations = self.standardized(g)
        implied = loadings @ correlations @ loadings.T
        has_guessing = (self.sample.item_types == "3pl").to_numpy()
        if not has_guessing.any():
            return implied
        # Guesses weaken them, by as much as they do in the answers of a large population.
        population = self.more_exact.population
        answers = population.answers()[population.is_attentive & (population.groups == g)]
        of_answers = polychorics(answers, np.ones(len(answers), np.float32))[0]
        return np.where(has_guessing | has_guessing[:, None], of_answers, implied)

    @cached_property
    def keys(self):
        """1, −1 or 0 for each item in each scale, from the scale that an item is said to be in."""
        fit, options = self.fit, self.sample.options
        said, loadings = fit.item_statistics, fit.standardized_loadings
        keys = pd.DataFrame({name: 1 * (said.factor == name) for name in loadings})
        if isinstance(options.get("model"), dict):
            named = options["model"]
            for name in named:
                keys[name] = 1 * loadings.index.isin(named[name])
        signs = np.sign(loadings).replace(0, 1)
        if options.get("general_factor"):
            keys["General"] = 1 * (loadings != 0).any(axis=1)
            # An item's direction is that of its larger loading, in all of its scales.
            main = np.sign(loadings.iloc[:, 1:].T.mul(keys.iloc[:, 1:].T).sum())
            signs["General"] = np.sign(loadings.General).where(loadings.General != 0, main)
            for name in loadings.columns[1:]:
                along = np.sign((loadings.General * loadings[name] * keys[name]).sum()) or 1
                signs[name] = np.sign(loadings[name] + along * loadings.General)
        signs.loc[list(options.get("key", ()))] = 1
        return keys * signs

    def answered(self, factor):
        """Whether the scale's items were mostly answered, and whether many answered them all."""
        seen = self.sample.repeated(self.sample.keyed(self.keys[factor]).notna())
        share = seen[seen.any(axis=1)].mean(axis=None)
        n_complete = seen.all(axis=1).mean() * self.fit.n_respondents
        return share, share >= 0.8 or n_complete >= 20

    @cached_property
    def omega(self):
        """By definition: the share of a sum's variance that comes back in a second sitting."""
        model, population, sample = self.unit_model, self.population, self.sample
        values = np.zeros((len(model.items), model.n_categories.max()))
        for j, item in enumerate(model.items):
            seen = sample.codes[:, j] >= 0
            values[j, sample.codes[seen, j]] = sample.numbers[item].to_numpy()[seen]

        def sums(kept):
            return values[np.arange(len(values)), population.answers(kept)] @ self.keys.to_numpy()

        first, attentive = sums(None), population.is_attentive

        def share(second):
            both = (own[attentive] - own[attentive].mean(axis=0) for own in (first, second))
            return np.vecdot(*both, axis=0) / len(first) / first.var(axis=0)

        table = pd.DataFrame({"omega": share(sums(model.traits))}, model.traits)
        if model.facets:
            table["omega_facets"] = share(sums(model.traits + model.facets)) - table.omega
        if self.sample.options.get("general_factor"):
            theta, shares = population.factors[attentive], []
            for k in range(self.k):
                fitted = np.polyval(np.polyfit(theta[:, k], first[attentive, k], 5), theta[:, k])
                shares.append(fitted.var() * attentive.mean() / first[:, k].var())
            table["omega_hierarchical"] = shares
        table.loc[[not self.answered(name)[1] for name in model.traits]] = np.nan
        return table

    @cached_property
    def design_effect(self):
        """The one that the fit says it has used."""
        said = re.search(r"Design effect (\d+\.\d+)", self.fit.summary())
        return float(said[1]) if said else 1.0

    def error_of(self, figures):
        """The errors of `figures(groups)`, which rest on the factors alone, by the delta method."""
        model, table = self.model, self.model.table
        moving = np.flatnonzero(table.item.isna())
        gradients = [
            (figures(model.at(model.estimates + s)) - figures(model.at(model.estimates - s))) / 2e-5
            for s in 1e-5 * np.eye(len(table))[moving]
        ]
        covariance = self.fit.vcov.to_numpy()[np.ix_(moving, moving)]
        return np.sqrt(np.einsum("p...,pq,q...->...", gradients, covariance, gradients))

    @cached_property
    def guessing_prior(self):
        """The log prior's slope and curvature in each row of `fit.parameters`; two Series.

        An asymptote's prior is worth 20 answers, of which the share of a blind guess are right. In
        a survey those are answers of independent respondents, and count for more than the sample's.
        """
        table = self.model.table
        c = table.estimate[table.parameter == "guessing"]
        curvature = 20 * self.design_effect / (c * (1 - c))
        parts = curvature * (self.case.blind_guess - c), curvature
        return [part.reindex(table.index, fill_value=0.0) for part in parts]

    @cached_property
    def difficulty_prior(self):
        """The slope (P,) and the curvature (P, P) of the log prior that bounds the difficulties.

        It is flat while one of an item's answers is expected to be known and not guessed. Beyond,
        it is normal in the standardised threshold, with a standard deviation of 0.25.
        """
        model, sample = self.model, self.sample
        has_guessing = (sample.item_types == "3pl").to_numpy()
        limits = stats.norm.ppf(1 / (sample.weights @ (sample.codes >= 0)))

        def excesses(values):
            groups, found = model.at(values), []
            for g, group in enumerate(groups):
                mean, covariance = sample.factor_moments(groups, g)
                variances = np.vecdot(group.slopes @ covariance, group.slopes) + np.pi**2 / 3
                z = (group.slopes @ mean + group.intercepts[:, 0]) / np.sqrt(variances)
                found.append(np.maximum(limits - z, 0)[has_guessing])
            return np.concatenate(found) / 0.25 / np.sqrt(len(groups))

        here, moves = excesses(model.estimates), 1e-6 * np.eye(len(model.estimates))
        if not here.any():
            return np.zeros(len(moves)), 0 * moves
        jacobian = np.array([excesses(model.estimates + move) - here for move in moves]) / 1e-6
        return -jacobian @ here, jacobian @ jacobian.T

    def _closed_gaps(self):
        """Yield as contrasts (P,) the widths of inner categories that only the careless chose.

        Their maximum is on the edge, at a width of zero, so the two intercepts move as one.
        """
        table = self.model.table
        for j, item in enumerate(self.model.items):
            rows = (table.item == item) & (table.parameter == "intercept")
            for c in range(1, rows.sum()):
                if self.attention @ (self.sample.codes[:, j] == c) < 0.01:
                    lower, upper = (rows & (table.term == f"d{n}") for n in (c, c + 1))
                    yield (1.0 * lower - upper).to_numpy()

    @cached_property
    def newton(self):
        """The estimates' covariance, the step that is left to the maximum, and its noise."""
        (first, second), weights = self.likelihood.scores, self.sample.weights
        used = (self.model.table.parameter != "careless_share").to_numpy()
        first, second = first[:, used], second[:, used]
        pull, curvature = (part.to_numpy(float)[used] for part in self.guessing_prior)
        pull = pull + self.difficulty_prior[0][used]
        curvature = np.diag(curvature) + self.difficulty_prior[1][np.ix_(used, used)]
        information = (first.T * weights) @ second + curvature
        for gap in self._closed_gaps():
            information += 1e9 * np.outer(gap[used], gap[used])
        inverse = np.linalg.pinv((information + information.T) / 2, hermitian=True)
        # The prior's answers vary as independent ones do, whatever the sample's design.
        of_prior = curvature * self.design_effect
        covariance = inverse @ (self.sample.variance_of_total(first, second) + of_prior) @ inverse
        names = self.model.table.index[used]
        step = inverse @ (weights @ (first + second) / 2 + pull)
        noise = np.linalg.norm((first - second) / 2 * weights[:, None] @ inverse, axis=0)
        return pd.DataFrame(covariance, names, names), *(pd.Series(v, names) for v in (step, noise))

    @cached_property
    def equal_items(self):
        return self.refit(dif=False, anchors=None)
