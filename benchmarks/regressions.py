"""Whether the intervals of paths, of an outcome's coefficients and of indirect effects hold."""

import warnings

import numpy as np
import pandas as pd

import pybjme

FIRST_SEED = 1000
_TRUE = {"a": 0.5, "b": 0.4, "c": 0.2, "d": 3.0, "e": 0.1}
_TRUE |= {"indirect": 0.5 * 0.4, "to_pay": (0.5 * 0.4 + 0.2) * 3.0}
_MEANINGS = {
    "a": "path `B ~ A`",
    "b": "path `C ~ B`",
    "c": "path `C ~ A`",
    "d": "outcome `pay ~ C`",
    "e": "outcome `pay ~ age`",
    "indirect": "indirect effect of A on C",
    "to_pay": "total effect of A on pay",
}
_MODEL = """
    A =~ a1 + a2 + a3 + a4 + a5
    B =~ b1 + b2 + b3 + b4 + b5
    C =~ c1 + c2 + c3 + c4 + c5
    B ~ a*A
    C ~ b*B + c*A
    pay ~ d*C + e*age
    indirect := a*b
    to_pay := (a*b + c)*d
"""


def draw(seed: int, n: int = 700) -> pd.DataFrame:
    """Three standard traits with five three-point items each, an outcome and a covariate."""
    rng, (a, b, c, d, e) = np.random.default_rng(seed), (_TRUE[label] for label in "abcde")
    first, age = rng.normal(size=n), rng.normal(40, 10, n)
    second = a * first + rng.normal(0, np.sqrt(1 - a**2), n)
    third = b * second + c * first + rng.normal(0, np.sqrt(1 - b**2 - c**2 - 2 * a * b * c), n)
    slopes = np.tile(np.linspace(1.1, 2, 5), 3)
    latent = np.column_stack([first, second, third]).repeat(5, axis=1) * slopes
    latent += np.tile([-0.6, 0.3, 0, -0.3, 0.6], 3) + rng.logistic(size=latent.shape)
    names = [f"{trait}{j}" for trait in "abc" for j in range(1, 6)]
    answers = pd.DataFrame(np.digitize(latent, [-1, 1]), columns=names)
    return answers.assign(age=age, pay=30 + d * third + e * age + rng.normal(0, 5, n))


def _estimates(seed: int) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore"):
        fit = pybjme.fit(draw(seed), model=_MODEL, progress=False)
    paths = fit.regression.set_index(["factor", "term"])
    places = [("B", "A"), ("C", "B"), ("C", "A"), ("pay", "C"), ("pay", "age")]
    return pd.concat([paths.loc[places].set_axis(list("abcde")), fit.defined])


def regressions(n_sets: int = 1000) -> list[dict]:
    """Each coefficient's mean estimate, and how often its 95 % interval has the true value."""
    found = pd.concat([_estimates(FIRST_SEED + seed) for seed in range(n_sets)])
    rows = []
    for label, true in _TRUE.items():
        estimates, errors = found.estimate[label], found.se[label]
        rows.append(
            {
                "coefficient": _MEANINGS[label],
                "true": f"{true:.3f}",
                "mean estimate": f"{estimates.mean():.3f}",
                "mean error over the estimates' spread": f"{errors.mean() / estimates.std():.2f}",
                "covered": f"{np.mean(np.abs(estimates - true) < 1.96 * errors):.1%}",
            }
        )
    return rows
