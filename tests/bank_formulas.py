"""A bank's model in plain NumPy, read from its public table alone."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import expit, softmax

import pybjme

REFERENCE = Path(__file__).parent / "reference"
ONE = [range(n) for n in (2, 3, 4, 5)]
TWO = ONE[1:]


def mirt_bank(name, categories, **options):
    return pybjme.item_bank(REFERENCE / f"mirt_bank_{name}.csv", categories, **options)


def slopes_of(bank):
    return bank.item_parameters.filter(regex="^(a$|a_|acq|facet_)").to_numpy()


def curves(bank, theta):
    """For each item the probabilities (n, categories) at `theta` (n, all factors)."""
    table, k = bank.item_parameters, len(bank.factor_means)
    found = []
    for (_, row), slopes in zip(table.iterrows(), slopes_of(bank), strict=True):
        shown = slopes[:k]
        a = np.linalg.norm(shown) * np.sign(shown[np.abs(shown).argmax()])
        b = row.filter(regex=r"^b\d").dropna().to_numpy(float)
        logits = (theta @ slopes)[:, None] - a * b
        if row.get("item_type") == "gpcm":
            found.append(softmax(np.pad(logits.cumsum(axis=1), [(0, 0), (1, 0)]), axis=1))
        else:
            at_least = np.pad(expit(logits), [(0, 0), (1, 1)], constant_values=[(0, 0), (1, 0)])
            at_least[:, 1] += row.get("c", 0) * (1 - at_least[:, 1])
            found.append(-np.diff(at_least))
    return found


def draw(bank, n, seed=0):
    """Answers from the bank's population, and the factors behind them."""
    rng = np.random.default_rng(seed)
    n_others = slopes_of(bank).shape[1] - len(bank.factor_means)
    means = np.pad(bank.factor_means, (0, n_others))
    theta = rng.multivariate_normal(means, block_diag(bank.factor_cov, np.eye(n_others)), n)
    columns = {
        item: np.array(codes)[(rng.random((n, 1)) > p.cumsum(axis=1)[:, :-1]).sum(axis=1)]
        for (item, codes), p in zip(bank.categories.items(), curves(bank, theta), strict=True)
    }
    return pd.DataFrame(columns), theta


def log_likelihoods(bank, answers, theta):
    """Of one respondent's `answers` by item, at `theta` (n, all factors); shape (n,)."""
    by_item = zip(bank.categories.items(), curves(bank, theta), strict=True)
    return sum(
        np.log(p[:, codes.index(answers[item])] + 1e-300)
        for (item, codes), p in by_item
        if pd.notna(answers.get(item))
    )
