"""Simulation designs other than the paper's: questionnaires, and the ways that real ones depart."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pybjme import Simulation


@dataclass(frozen=True)
class Design:
    """Each item has one main factor, and every fourth item a cross-loading of either sign."""

    n_respondents: int = 1000
    n_items: int = 40
    n_factors: int = 5
    n_categories: int = 5
    correlation: float = 0.3
    main_slopes: tuple[float, float] = (1.0, 2.2)
    cross_share: float = 0.25
    reversed_items: bool = False  # every other item of each factor
    floor: float = 0.0  # taken off every intercept
    skewed: bool = False  # traits with a skewness of about 1.6
    minor_factors: float = 0.0  # the standard deviation that 50 of them add to each η
    doublets: int = 0  # pairs of items that share a factor of their own, with slopes of 1.2
    acquiescence: float = 0.0  # the standard deviation of a respondent's shift of every η
    careless: float = 0.0  # the share who answer at random, and again who give one answer

    def draw(self, seed: int) -> Simulation:
        """A data set. The careless respondents are its first rows."""
        rng = np.random.default_rng(seed)
        loadings = self._loadings(rng)
        correlations = self.correlation + (1 - self.correlation) * np.eye(self.n_factors)
        shape = (self.n_respondents, self.n_factors)
        sources = (rng.gamma(1.5, size=shape) - 1.5) / 1.5**0.5 if self.skewed else None
        sources = rng.standard_normal(shape) if sources is None else sources
        scores = sources @ np.linalg.cholesky(correlations).T
        cuts = np.linspace(1.8, -1.8, self.n_categories - 1) if self.n_categories > 2 else [0]
        intercepts = rng.uniform(-0.6, 0.6, (self.n_items, 1)) + cuts - self.floor
        latent = scores @ loadings.T + self._nuisance(rng)
        latent += rng.logistic(size=latent.shape)
        answers = (latent[:, :, None] > -intercepts).sum(axis=2, dtype=np.int8)
        n = round(self.careless * self.n_respondents)
        answers[:n] = rng.integers(self.n_categories, size=(n, self.n_items))
        answers[n : 2 * n] = rng.integers(self.n_categories, size=(n, 1))
        items = [f"item{j + 1}" for j in range(self.n_items)]
        return Simulation(
            pd.DataFrame(answers, columns=items),
            pd.DataFrame(loadings, items),
            pd.DataFrame(intercepts, items),
            pd.DataFrame(correlations),
            pd.DataFrame(scores),
        )

    def _loadings(self, rng: np.random.Generator) -> np.ndarray:
        item, n_factors = np.arange(self.n_items), self.n_factors
        signs = np.where(self.reversed_items & (item // n_factors % 2 == 1), -1, 1)
        loadings = np.zeros((self.n_items, n_factors))
        loadings[item, item % n_factors] = rng.uniform(*self.main_slopes, self.n_items) * signs
        if n_factors > 1:
            some = rng.choice(item, round(self.cross_share * self.n_items), replace=False)
            other = (some + rng.integers(1, n_factors, len(some))) % n_factors
            loadings[some, other] = rng.uniform(0.5, 0.9, len(some)) * rng.choice(
                [-1, 1], len(some)
            )
        return loadings

    def _nuisance(self, rng: np.random.Generator) -> np.ndarray:
        """What moves η besides the traits, shape (N, J)."""
        # Each minor factor is a tenth weaker than the last, after Tucker, Koopman and Linn (1969).
        minor = rng.standard_normal((self.n_items, 50)) * 0.9 ** np.arange(50)
        minor *= self.minor_factors / np.linalg.norm(minor, axis=1, keepdims=True)
        doublets = np.zeros((self.n_items, self.doublets))
        pairs = rng.choice(self.n_items, (2, self.doublets), replace=False)
        doublets[pairs, np.arange(self.doublets)] = 1.2
        slopes = np.hstack([minor, doublets, np.full((self.n_items, 1), self.acquiescence)])
        return rng.standard_normal((self.n_respondents, slopes.shape[1])) @ slopes.T


_SHORT = {"cross_share": 0.1, "correlation": 0.5, "minor_factors": 0.5, "n_categories": 4}
# They resemble the real questionnaires that take longest for their size: scales of a few steep
# items, whose posteriors are far from normal, or of few items and very many respondents.
SHORT_SCALES = {
    "steep items": Design(4600, 18, 3, main_slopes=(1.5, 4.0), floor=-1.5, doublets=2, **_SHORT),
    "steep items, floor effects": Design(
        16_000, 18, 6, main_slopes=(1.8, 4.0), floor=3.0, **_SHORT
    ),
    "many respondents": Design(44_000, 17, 4, **_SHORT),
}

DESIGNS = {
    "negative cross-loadings": Design(),
    "ρ = 0.7": Design(correlation=0.7),
    "twelve factors of four items": Design(n_items=48, n_factors=12),
    "N = 250": Design(n_respondents=250),
    "floor effects": Design(floor=3.0),
    "weak loadings": Design(main_slopes=(0.6, 1.1), cross_share=0.1),
    "skewed traits": Design(skewed=True),
    "50 minor factors": Design(minor_factors=0.75),
    "50 minor factors, N = 20,000": Design(n_respondents=20_000, minor_factors=0.75),
    "four doublets": Design(doublets=4),
}
