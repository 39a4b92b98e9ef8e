"""How well facets are found, and whether the scores' errors are then right."""

import warnings
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

import pybjme
from benchmarks.designs import DESIGNS
from benchmarks.real_data import on_their_factor, questionnaires
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._integration.likelihood import log_likelihood
from pybjme._model.factors import match_columns
from pybjme._result.fit import results_of
from pybjme._result.new_respondents import read_for_fit

FIRST_SEED = 1000


@dataclass(frozen=True)
class Faceted:
    """1,500 respondents, and traits that correlate 0.3 and each consist of sets of these sizes."""

    sizes: tuple[int, ...]
    n_traits: int = 3
    n_categories: int = 5

    def draw(self, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The answers, each item's set, the traits' slopes and their values."""
        rng, n = np.random.default_rng(seed), 1500
        sets = np.repeat(range(self.n_traits * len(self.sizes)), self.sizes * self.n_traits)
        signs = rng.choice([-1, 1], len(sets), p=[0.3, 0.7])
        slopes = np.eye(self.n_traits)[sets // len(self.sizes)].T * rng.uniform(1, 2, len(sets))
        of_facets = rng.uniform(1, 1.5, len(sets)) * (np.bincount(sets)[sets] > 1)
        traits = rng.multivariate_normal([0] * self.n_traits, 0.3 + 0.7 * np.eye(self.n_traits), n)
        eta = traits @ slopes + rng.normal(size=(n, sets.max() + 1))[:, sets] * of_facets
        latent = signs * eta + rng.uniform(-0.6, 0.6, len(sets)) + rng.logistic(size=eta.shape)
        cuts = np.linspace(-2, 2, self.n_categories - 1) if self.n_categories > 2 else [0]
        return np.digitize(latent, cuts), sets, (signs * slopes).T, traits

    def __str__(self) -> str:
        sizes = " + ".join(map(str, self.sizes))
        return f"{self.n_traits} × ({sizes}){', binary' * (self.n_categories == 2)}"


def _fit(*arguments: Any, **options: Any) -> pybjme.Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pybjme.fit(*arguments, progress=False, **options)


def _pairs(sets: pd.Series) -> set[frozenset]:
    """From each item's set."""
    together = (combinations(items, 2) for items in sets.groupby(sets).groups.values())
    return {frozenset(pair) for own in together for pair in own}


def _agreement(fit: pybjme.Fit, sets: pd.Series) -> dict[str, int]:
    found, true = _pairs(fit.facets.set_index("item").facet), _pairs(sets)
    return {"right": len(found & true), "found": len(found), "true": len(true)}


def _of_scores(fit: pybjme.Fit, slopes: np.ndarray, traits: np.ndarray) -> tuple[float, float]:
    """The stated reliability less the true one, and the share that the 95 % intervals cover."""
    order, signs = match_columns(fit.loadings.to_numpy(), slopes)
    means, errors = fit.scores.to_numpy()[:, order] * signs, fit.scores_se.to_numpy()[:, order]
    true = np.diag(np.corrcoef(means.T, traits.T), len(order)) ** 2
    return fit.reliability.mean() - true.mean(), (np.abs(means - traits) < 1.96 * errors).mean()


def facets(n_sets: int = 20) -> list[dict]:
    """The pairs that are found, and the scores with facets and without."""
    designs = [Faceted(sizes) for sizes in [(5, 3, 2), (5, 5, 5), (2, 2, 2, 2), (4, 2, 1, 1, 1)]]
    designs += [Faceted((5, 3, 2), 3, 2), Faceted((4,) * 6, 1, 2), Faceted((5, 3))]
    rows = []
    for design in designs:
        counts, scores = [], []
        for seed in range(n_sets):
            answers, sets, slopes, traits = design.draw(FIRST_SEED + seed)
            both = [_fit(answers, design.n_traits, facets=asked) for asked in (True, False)]
            counts.append(_agreement(both[0], pd.Series(sets, both[0].loadings.index)))
            scores.append([_of_scores(fit, slopes, traits) for fit in both])
        total, (own, plain) = pd.DataFrame(counts).sum(), np.mean(scores, axis=0)
        rows.append(
            {
                "traits and their sets": str(design),
                "precision": f"{total.right / total.found:.2f}",
                "recall": f"{total.right / total.true:.2f}",
                "reliability less the truth": f"{own[0]:+.3f} ({plain[0]:+.3f})",
                "scores covered": f"{own[1]:.1%} ({plain[1]:.1%})",
            }
        )
    return rows


def false_facets(n_sets: int = 40) -> list[dict]:
    """How often data without facets get any."""
    seeds = range(FIRST_SEED, FIRST_SEED + n_sets)
    shapes = [(1500, 30, 3, 4), (1500, 30, 3, 2), (300, 15, 3, 4), (20_000, 20, 2, 4)]
    drawn = {
        "{:,} × {}, K = {}, {} categories".format(*shape): map(
            partial(pybjme.simulate, *shape, 0.3), seeds
        )
        for shape in shapes
    }
    for name in ("floor effects", "skewed traits", "50 minor factors"):
        drawn[name] = map(DESIGNS[name].draw, seeds)
    rows = []
    for name, truths in drawn.items():
        fits = (_fit(t.responses, t.loadings.shape[1], facets=True) for t in truths)
        n_with = sum(len(fit.facets) > 0 for fit in fits)
        rows.append({"data": name, "fits with any facet": f"{n_with} of {n_sets}"})
    return rows


def held_out_gain(answers: pd.DataFrame, n_factors: int, n_folds: int = 5) -> float:
    """What facets add to a held-out respondent's log-likelihood, by cross-validation."""
    codes, total = pybjme.read_responses(answers, items="*").to_frame(), 0.0
    folds = np.random.default_rng(FIRST_SEED).permutation(len(answers)) % n_folds
    for fold in range(n_folds):
        fitted, rest = codes[folds != fold], codes[folds == fold]
        # An answer that the fitted respondents never gave has no probability in either model.
        rest = rest.apply(lambda item, fitted=fitted: item.where(item.isin(fitted[item.name])))
        for sign in (1, -1):
            record = results_of(_fit(fitted, n_factors, items="*", facets=sign > 0)).record
            with Workers() as workers:
                sample = open_sample(read_for_fit(record, rest), workers)
                total += sign * log_likelihood(sample, record.parameters, record.control).value
    return total / len(answers)


def real_facets(data: dict[str, tuple[pd.DataFrame, pd.DataFrame]] | None = None) -> list[dict]:
    """Questionnaires with facets, and in brackets without."""
    if data is None:
        data = questionnaires()
        answers, key = data.pop("SPI, facets")
        data["SPI, all items"] = answers, key
    rows = []
    for name, (answers, key) in data.items():
        has_facet_key = name == "SPI, all items"
        n_factors = 5 if has_facet_key else key.shape[1]
        both = [_fit(answers, n_factors, items="*", facets=asked) for asked in (True, False)]
        if has_facet_key:
            right, found, true = _agreement(both[0], key.idxmax(axis=1)).values()
            on_key = f"pairs: precision {right / found:.2f}, recall {right / true:.2f}"
        else:
            on_key = "{} ({})".format(*(on_their_factor(fit.loadings, key) for fit in both))
        rows.append(
            {
                "data": f"{name}, K = {n_factors}",
                "facets": both[0].facet_scores.shape[1],
                "CFI": "{:.3f} ({:.3f})".format(*(fit.fit_indices.cfi for fit in both)),
                "mean reliability": "{:.2f} ({:.2f})".format(*(f.reliability.mean() for f in both)),
                "held-out gain": f"{held_out_gain(answers, n_factors):.2f}",
                "on key": on_key,
            }
        )
    return rows
