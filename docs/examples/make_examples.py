"""Write the data of the manual's recipes. Nobody answered them, and the items are invented."""

from pathlib import Path

import numpy as np
import pandas as pd

rng = np.random.default_rng(1)


def write(table: pd.DataFrame, name: str) -> None:
    """Write a table beside this file."""
    table.to_csv(Path(__file__).with_name(name), index=False, lineterminator="\n")


def ratings(predictors: np.ndarray, prefix: str) -> pd.DataFrame:
    """Draw graded answers from 1 to 5, given each respondent's linear predictor for each item."""
    latent = predictors + rng.logistic(size=predictors.shape)
    answers = pd.DataFrame(1 + np.digitize(latent, [-2.4, -0.8, 0.7, 2.4]))
    return answers.rename(columns=lambda column: f"{prefix}{column + 1}")


def write_staff(n: int = 1000) -> None:
    """Three scales in two countries. s5 is reversed, x2 has DIF, and e5 also measures strain."""
    in_chile = np.arange(n) % 2
    age = rng.integers(20, 66, n)
    support = -0.3 * in_chile + rng.normal(size=n)
    strain = -0.4 * support - 0.015 * (age - 42) + rng.normal(0, 0.9, n)
    energy = 0.4 * support - 0.3 * strain + rng.normal(0, 0.8, n)
    slopes = np.array([2.0, 1.9, 1.6, 1.4, 1.5])
    background = {
        "country": np.where(in_chile, "Chile", "Norway"),
        "age": age,
        "sex": rng.choice(["female", "male"], n),
        "sick_days": np.maximum(0, 8 + 1.5 * strain + rng.normal(0, 3, n)).round().astype(int),
    }
    scales = [
        ratings(np.outer(support, slopes * [1, 1, 1, 1, -1]), "s"),
        ratings(np.outer(strain, slopes) + np.outer(in_chile, [0, 0.9, 0, 0, 0]), "x"),
        ratings(np.outer(energy, slopes) + np.outer(strain, [0, 0, 0, 0, -0.7]), "e"),
    ]
    write(pd.concat([pd.DataFrame(background), *scales], axis=1), "staff.csv")


def write_trial(n: int = 300) -> None:
    """Three visits in two arms. By week 12 the controls fall by 0.2, and the treated by 0.8."""
    treated = np.arange(n) % 2
    person, stable_parts = rng.normal(0, 0.8, n), rng.normal(0, 0.6, (n, 8))
    visits = {}
    for week in (0, 6, 12):
        trait = person + rng.normal(0, 0.6, n) - week / 12 * (0.2 + 0.6 * treated)
        answers = ratings(np.outer(trait, np.linspace(2.4, 1.4, 8)) + stable_parts, "q")
        arm = np.where(treated, "therapy", "control")
        visits[week] = pd.DataFrame({"id": range(1, n + 1), "arm": arm, "week": week}).join(answers)
    write(pd.concat(visits.values()), "trial.csv")
    pre, post = (visits[week].filter(like="q") for week in (0, 12))
    write(pre.add_suffix("_pre").join(post.add_suffix("_post")), "trial_wide.csv")


def write_exam(n: int = 1500, key: str = "BDACBADCCABDDBACABCD") -> None:
    """Twenty items with four options. 8 marks an omitted item, and 9 one that was not reached."""
    ability, n_items = rng.normal(size=(n, 1)), len(key)
    latent = rng.uniform(1.2, 2, n_items) * (ability - np.linspace(-1.5, 1.2, n_items))
    knows = latent + rng.logistic(size=latent.shape) > 0
    guesses = rng.choice(list("ABCD8"), latent.shape, p=[0.24] * 4 + [0.04])
    options = np.where(knows, list(key), guesses)
    options[rng.random(n) < 0.05, -2:] = "9"
    write(pd.DataFrame(options, columns=[f"q{j + 1}" for j in range(n_items)]), "exam.csv")


def write_bank(n: int = 800) -> None:
    """A bank of twelve items, and a sample with a mean of 0.4. It has four new items."""
    slopes = rng.uniform(1.6, 3, 16).round(2)
    difficulties = (rng.uniform(-0.5, 0.5, (16, 1)) + np.array([-0.6, 0.2, 1, 1.8])).round(2)
    names = [f"dep{j + 1}" for j in range(12)] + [f"new{j + 1}" for j in range(4)]
    bank = pd.DataFrame({"item": names, "a": slopes})
    bank[["b1", "b2", "b3", "b4"]] = difficulties
    write(bank[:12], "depression.csv")

    position = rng.normal(0.4, 1.1, (n, 1)) + rng.logistic(size=(n, 16)) / slopes
    answers = pd.DataFrame(1 + (position[..., None] > difficulties).sum(axis=2), columns=names)
    write(answers.iloc[:, 4:], "new_form.csv")
    patients = answers.iloc[:5, :12].copy()
    patients.insert(0, "id", [f"P{number}" for number in range(1, 6)])
    write(patients, "patients.csv")


write_staff()
write_trial()
write_exam()
write_bank()
