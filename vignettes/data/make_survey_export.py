"""Write survey_export.csv and new_staff.csv: simulated answers, laid out as Qualtrics exports them.

Nobody answered this survey, and its questions are invented.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

# Slopes on engagement, exhaustion and support.
SLOPES = {
    "I look forward to my work.": (2.2, -0.7, 0),
    "I feel drained at the end of the day.": (0, 2.1, 0),
    "My colleagues help me when I ask.": (0, 0, 2.0),
    "Time flies when I am working.": (1.7, 0, 0),
    "I have more tasks than I can finish.": (0, 1.5, 0),
    "My manager listens to me.": (0, 0, 1.7),
    "My work is worth doing.": (2.0, 0, 0),
    "I find it easy to switch off.": (0, -1.6, 0),
    "I am left alone with my problems.": (0, 0.8, -1.6),
    "My work bores me.": (-1.8, 0, 0),
    "I wake up tired.": (0, 1.8, 0),
    "I can admit a mistake in my team.": (0, 0, 1.5),
    "I am proud of what my team achieves.": (1.3, 0, 1.0),
    "Small things at work irritate me.": (0, 1.3, 0),
    "I get useful feedback.": (0, 0, 1.4),
}
CORRELATIONS = [[1, -0.3, 0.35], [-0.3, 1, -0.25], [0.35, -0.25, 1]]
ANSWERS = ["Strongly disagree", "Disagree", "Neither agree nor disagree", "Agree", "Strongly agree"]


def export(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """The answers of n people, under the three header rows."""
    traits = rng.multivariate_normal(np.zeros(3), CORRELATIONS, n, method="cholesky")
    latent = traits @ np.array(list(SLOPES.values())).T + rng.logistic(size=(n, len(SLOPES)))
    answers = np.array(ANSWERS)[np.digitize(latent, [-2.6, -1.0, 0.4, 2.3])]
    answers[rng.random(answers.shape) < 0.01] = ""
    answers[rng.random(answers.shape) < 0.01] = "Does not apply"
    starts = pd.Timestamp("2025-03-03 09:00") + pd.to_timedelta(rng.integers(10**6, size=n), "s")
    columns = {
        ("StartDate", "Start Date"): starts.sort_values(),
        ("Progress", "Progress"): 100,
        ("Duration (in seconds)", "Duration (in seconds)"): rng.integers(90, 600, n),
        ("Finished", "Finished"): True,
        ("ResponseId", "Response ID"): [f"R_{code:x}" for code in rng.integers(2**36, 2**40, n)],
        ("Q1", "How old are you?"): rng.integers(19, 66, n),
        **{(f"Q2_{j + 1}", text): answers[:, j] for j, text in enumerate(SLOPES)},
    }
    return pd.DataFrame({(*key, json.dumps({"ImportId": key[0]})): v for key, v in columns.items()})


rng = np.random.default_rng(2)
for name, n in (("survey_export.csv", 600), ("new_staff.csv", 4)):
    export(n, rng).to_csv(Path(__file__).with_name(name), index=False, lineterminator="\n")
