"""How often the warnings about multiple-choice tests are given, when they are due and when not.

Run `python -m benchmarks.choices`. Its table stands in docs/multiple-choice.md.
"""

import argparse
import warnings

import numpy as np
from scipy.special import expit

import pybjme

N_ITEMS, N_OPTIONS = 30, 4
# Respondents, guessing, the mean difficulty, and whether the trait is skewed.
DESIGNS = [
    (100, 0.0, 0.0, False),
    (1000, 0.0, 0.0, False),
    (3000, 0.0, 0.0, True),
    (100, 0.2, 0.0, False),
    (300, 0.2, 0.0, False),
    (1000, 0.2, 0.0, False),
    (100, 0.2, 1.5, False),
    (1000, 0.2, 1.5, False),
]


def chosen_options(n: int, guessing: float, difficulty: float, is_skewed: bool, seed: int):
    """Draw the options (n, J) of a test whose key is 1 throughout.

    The wrong options differ in how often they are chosen, and in how able their choosers are.
    """
    rng = np.random.default_rng(seed)
    theta = (rng.gamma(8, size=n) - 8) / np.sqrt(8) if is_skewed else rng.normal(size=n)
    slopes, difficulties = rng.lognormal(0.2, 0.3, N_ITEMS), rng.normal(difficulty, 1, N_ITEMS)
    chances = guessing + (1 - guessing) * expit(slopes * (theta[:, None] - difficulties))
    shape = (N_ITEMS, N_OPTIONS - 1)
    appeal = rng.normal(0, 0.3, shape) * theta[:, None, None] + rng.normal(0, 0.6, shape)
    wrong = 2 + (appeal + rng.gumbel(size=appeal.shape)).argmax(axis=2)
    return np.where(rng.random(chances.shape) < chances, 1, wrong)


def warnings_of(options: np.ndarray, key: list[int]) -> str:
    """The text of all warnings of a one-factor fit without guessing."""
    with warnings.catch_warnings(action="ignore"):
        return " ".join(pybjme.fit(options, 1, key=key, threads=1).warnings)


def main() -> None:
    """Print a row for each design."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tests", type=int, default=50, help="for each design")
    n_tests = parser.parse_args().tests
    for design in DESIGNS:
        found = []
        for seed in range(n_tests):
            options = chosen_options(*design, seed)
            true = warnings_of(options, [1] * N_ITEMS)
            miskeyed = warnings_of(options, [2] + [1] * (N_ITEMS - 1))
            found.append(["A wrong option" in true, "'item1', option 1" in miskeyed, "3pl" in true])
        n, guessing, difficulty, is_skewed = design
        cells = [f"{n:,}{', skewed' if is_skewed else ''}", f"{guessing:g}", f"{difficulty:g}"]
        cells += [f"{100 * share:.0f} %" for share in np.mean(found, axis=0)]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
