"""Fits over waves: the course of the means, shifted items, and who changed."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import pybjme

FIRST_SEED = 1000
SHIFT = 0.9  # logits, of the first item from the second wave on


@dataclass(frozen=True)
class Design:
    """A panel. Item j measures trait j mod K, and its stable part has the slope `stable`."""

    n_respondents: int = 800
    n_items: int = 12
    n_factors: int = 2
    n_waves: int = 3
    n_categories: int = 4
    stable: float = 0.7
    has_arms: bool = False  # the second arm falls by a further 0.2 a wave
    has_dropout: bool = True  # about a fifth leave at each wave, mostly after high answers
    shift: float = 0.0
    unchanged: float = 0.0  # the share of the respondents whose traits stay as they were


DESIGNS = {
    "as described": Design(),
    "two arms": Design(has_arms=True),
    "no stable parts": Design(stable=0),
    "binary items": Design(n_items=20, n_categories=2),
    "100 respondents": Design(100),
}


class Panel(NamedTuple):
    """Answers with a row for each respondent and wave, and the truth."""

    data: pd.DataFrame
    means: np.ndarray  # (T, K), in the first arm
    correlations: np.ndarray  # (T K, T K)
    theta: np.ndarray  # (N, T, K)
    pattern: pd.DataFrame


def draw(design: Design, seed: int) -> Panel:
    """Draw a panel whose traits correlate 0.4, and 0.72 with themselves a wave later."""
    rng = np.random.default_rng(seed)
    n, n_items, k, n_waves = design.n_respondents, design.n_items, design.n_factors, design.n_waves
    times, traits = np.arange(n_waves), np.arange(n_items) % k
    over_time = 0.3 + 0.7 * 0.6 ** np.abs(times[:, None] - times)
    correlations = np.kron(over_time, 0.4 + 0.6 * np.eye(k))
    means = -0.6 * np.outer(times / times[-1], np.linspace(1, 0.5, k))
    standard = rng.normal(size=(n, n_waves * k)) @ np.linalg.cholesky(correlations).T
    arms = design.has_arms * np.arange(n) % 2
    theta = means + standard.reshape(n, n_waves, k) - 0.2 * np.outer(arms, times)[:, :, None]
    n_unchanged = int(design.unchanged * n)
    theta[:n_unchanged] = theta[:n_unchanged, :1]

    slopes = rng.uniform(1.2, 2.2, n_items)
    steps = 0.9 * (np.arange(design.n_categories - 1) - (design.n_categories - 2) / 2)
    thresholds = slopes[:, None] * (rng.uniform(-0.6, 0.6, (n_items, 1)) + steps)
    eta = slopes * theta[:, :, traits] + design.stable * rng.normal(size=(n, 1, n_items))
    eta[:, 1:, 0] += design.shift
    answers = ((eta + rng.logistic(size=eta.shape))[..., None] > thresholds).sum(axis=3)

    sums = answers.sum(axis=2)
    leaves = rng.random(sums.shape) < expit(1.2 * (sums - sums.mean(0)) / sums.std(0) - 1.7)
    stays = (leaves.cumsum(axis=1) - leaves == 0) | (not design.has_dropout)
    items = [f"q{j + 1}" for j in range(n_items)]
    data = pd.DataFrame(answers.reshape(-1, n_items), columns=items)
    data.insert(0, "id", np.arange(n).repeat(n_waves))
    data.insert(1, "wave", np.tile(times + 1, n))
    if design.has_arms:
        data.insert(2, "arm", np.array(["control", "treated"])[arms].repeat(n_waves))
    pattern = pd.DataFrame(np.eye(k)[traits], items, [f"T{m + 1}" for m in range(k)])
    return Panel(data[stays.ravel()].reset_index(drop=True), means, correlations, theta, pattern)


def _fit(design: Design, seed: int) -> tuple[pybjme.Fit, Panel, list[int]]:
    """An exploratory fit, the truth, and the fit's factor for each true trait."""
    panel = draw(design, FIRST_SEED + seed)
    options = {"groups": "arm"} if design.has_arms else {}
    fit = pybjme.fit(
        panel.data, design.n_factors, waves="wave", respondent="id", progress=False, **options
    )
    return fit, panel, (fit.loadings.abs().T @ panel.pattern).to_numpy().argmax(axis=0).tolist()


def _errors(design: Design, seed: int) -> dict:
    """One fit's errors and standard errors by kind of estimate, and whether it lists a shift."""
    fit, panel, order = _fit(design, seed)
    k, n_waves = design.n_factors, design.n_waves
    changes = fit.mean_changes.to_numpy()[: (n_waves - 1) * k, :2].reshape(-1, k, 2)[:, order]
    factors = (np.arange(n_waves)[:, None] * k + order).ravel()
    waves = np.arange(n_waves).repeat(k)
    pairs = np.nonzero(waves[:, None] < waves)
    correlations, errors = (
        table.to_numpy()[np.ix_(factors, factors)][pairs]
        for table in (fit.wave_correlations, fit.wave_correlations_se)
    )
    found = {
        "changes": [(changes[..., 0] - panel.means[1:]).ravel(), changes[..., 1].ravel()],
        "correlations": [correlations - panel.correlations[pairs], errors],
        "is_listed": len(fit.dif) > 0,
    }
    if design.has_arms:
        table = fit.change_differences
        found["differences"] = [table.difference + 0.2 * waves[k:], table.se]
    return found


def _bias_and_coverage(fits: list[dict], name: str) -> str:
    """The largest bias among the estimates of one kind, and how often their intervals cover."""
    if name not in fits[0]:
        return ""
    errors, standard_errors = np.array([fit[name] for fit in fits]).swapaxes(0, 1)
    biases = errors.mean(axis=0)
    covered = np.mean(np.abs(errors) < 1.96 * standard_errors)
    return f"{biases[np.abs(biases).argmax()]:+.3f}, {covered:.1%}"


def waves(n_sets: int = 200, designs: dict[str, Design] = DESIGNS) -> list[dict]:
    """For each design: bias and coverage, what is listed as shifted, and who is called changed."""
    rows = []
    for name, design in designs.items():
        with warnings.catch_warnings(action="ignore"):
            fits = [_errors(design, seed) for seed in range(n_sets)]
            shifted = [_fit(replace(design, shift=SHIFT), seed)[0] for seed in range(n_sets // 4)]
            mixed = [_fit(replace(design, unchanged=0.5), seed)[0] for seed in range(n_sets // 20)]
        changes = pd.concat([fit.change for fit in mixed])
        is_unchanged = changes.index.get_level_values(0) < design.n_respondents // 2
        rows.append(
            {
                "design": name,
                "changes of the means": _bias_and_coverage(fits, "changes"),
                "correlations between waves": _bias_and_coverage(fits, "correlations"),
                "differences between arms": _bias_and_coverage(fits, "differences"),
                "any listed without a shift": f"{np.mean([fit['is_listed'] for fit in fits]):.1%}",
                "shift found": f"{np.mean(['q1' in set(fit.dif['item']) for fit in shifted]):.0%}",
                "unchanged but reliable": f"{changes.is_reliable[is_unchanged].mean():.1%}",
            }
        )
    return rows
