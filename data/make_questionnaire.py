"""Write questionnaire.csv: simulated answers to an invented survey on study habits."""

from pathlib import Path

import numpy as np
import pandas as pd

# Slopes on planning, test anxiety and interest.
SLOPES = {
    "plans_the_week": (2.1, 0, 0),
    "keeps_a_schedule": (1.9, 0, 0),
    "meets_deadlines": (1.6, 0, 0),
    "reviews_notes": (1.3, 0, 0.7),
    "sets_goals": (1.5, 0, 0),
    "puts_work_off": (-1.7, 0.7, 0),
    "worries_about_exams": (0, 2.2, 0),
    "goes_blank_in_tests": (0, 1.7, 0),
    "sleeps_badly_before_tests": (0, 1.4, 0),
    "fears_bad_grades": (0, 1.8, 0),
    "feels_underprepared": (-0.9, 1.3, 0),
    "stays_calm": (0, -1.6, 0),
    "enjoys_the_subject": (0, 0, 2.1),
    "reads_beyond_the_course": (0, 0, 1.6),
    "likes_hard_problems": (0, -0.6, 1.4),
    "talks_about_ideas": (0, 0, 1.3),
    "asks_questions": (0, 0, 1.2),
    "finds_classes_dull": (0, 0, -1.7),
}
CORRELATIONS = [[1, -0.2, 0.35], [-0.2, 1, -0.15], [0.35, -0.15, 1]]
N_RESPONDENTS, SHARE_MISSING = 800, 0.02

rng = np.random.default_rng(1)
traits = rng.multivariate_normal(np.zeros(3), CORRELATIONS, N_RESPONDENTS, method="cholesky")
latent = traits @ np.array(list(SLOPES.values())).T
latent += rng.logistic(size=latent.shape) + rng.uniform(-0.6, 0.6, len(SLOPES))
answers = pd.DataFrame(1 + np.digitize(latent, [-2.4, -0.8, 0.7, 2.4]), columns=list(SLOPES))
answers = answers.astype("Int8").mask(rng.random(answers.shape) < SHARE_MISSING)
answers.insert(0, "id", [f"S{number:04d}" for number in range(1, N_RESPONDENTS + 1)])
answers.to_csv(Path(__file__).with_name("questionnaire.csv"), index=False, lineterminator="\n")
