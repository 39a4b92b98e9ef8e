import numpy as np
import pandas as pd
import pytest
from bank_formulas import ONE, TWO, draw, mirt_bank

import pybjme


@pytest.fixture(scope="session")
def bank():
    """Graded, binary and partial credit items on one factor, of which two are reversed."""
    return mirt_bank("one_intercepts", ONE)


@pytest.fixture(scope="session")
def two_factors():
    return mirt_bank("two_intercepts", TWO, factor_cov=[[1, 0.4], [0.4, 1]])


@pytest.fixture(scope="session")
def answers(bank):
    return draw(bank, 600)[0]


@pytest.fixture(scope="session")
def fit(answers):
    return pybjme.fit(answers, 1, item_type={"q6": "gpcm", "q7": "gpcm"})


@pytest.fixture(scope="session")
def survey():
    """Answers with a group, a covariate, and an item that is easier in the second group."""
    rng = np.random.default_rng(1)
    site, age = np.arange(1200) % 2, rng.normal(size=1200)
    theta = 0.6 * site + 0.5 * age + 0.8 * rng.normal(size=1200)
    latent = 1.8 * theta[:, None] + rng.logistic(size=(1200, 6))
    latent[:, 0] += 1.5 * site
    table = pd.DataFrame(np.digitize(latent, [-1, 1]), columns=[f"s{j}" for j in range(6)])
    return table.assign(site=site, age=age)


@pytest.fixture(scope="session")
def survey_fit(survey):
    return pybjme.fit(survey, 1, groups="site", covariates=["age"])


@pytest.fixture(scope="session")
def with_facet():
    """One trait with acquiescence, and three items that share a facet."""
    table = pd.DataFrame(
        {
            "a": [1.5, 1.7, 1.6, -1.3, 1.2, -1.4],
            "acquiescence": 0.4,
            "facet_twins": [1.8, 1.6, 1.7, 0, 0, 0],
            "b1": [-1, -0.5, 0, 0.8, -0.2, 0.4],
            "b2": [0.5, 1, 1.2, -0.6, 1, -1],
        },
        [f"f{j}" for j in range(6)],
    )
    return pybjme.item_bank(table, [1, 2, 3])
