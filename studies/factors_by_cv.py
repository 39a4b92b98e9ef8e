"""How often cross-validation finds the number of factors: `python -m studies.factors_by_cv`.

The data sets are those of the paper's Study 1 with 1,000 respondents. They have three factors.
"""

import argparse
import warnings
from collections.abc import Sequence

import pandas as pd

import pybjme
from studies.design import CONDITIONS, REPLICATIONS, replication

CANDIDATES = range(1, 7)
LARGER_CONDITIONS = [c for c in CONDITIONS["1"] if c.n_respondents == 1000]


def chosen_numbers(n_replications: int) -> pd.DataFrame:
    """The true and the chosen number of factors, with a row for each data set of each condition."""
    rows = []
    for condition in LARGER_CONDITIONS:
        for number in range(n_replications):
            data_set = replication("1", condition.label, number)
            with warnings.catch_warnings(action="ignore", category=pybjme.FitWarning):
                fit = pybjme.fit(
                    data_set.responses(),
                    CANDIDATES,
                    refine=False,
                    seed=data_set.seed + 99,
                    threads=1,
                    progress=False,
                    factor_criterion="cv",
                )
            rows.append((condition.label, condition.n_factors, fit.n_factors))
    return pd.DataFrame(rows, columns=["condition", "true", "chosen"])


def main(arguments: Sequence[str] | None = None) -> None:
    """Print how often each number was chosen in each condition, and the share that is right."""
    parser = argparse.ArgumentParser("python -m studies.factors_by_cv", description=__doc__)
    parser.add_argument(
        "--replications", type=int, default=REPLICATIONS, help="of each condition (default: 50)"
    )
    n_replications = parser.parse_args(arguments).replications
    if n_replications < 1:
        parser.error(f"--replications is {n_replications}. Ask for at least 1.")
    found = chosen_numbers(n_replications)
    table = pd.crosstab(found.condition, found.chosen).reindex(columns=CANDIDATES, fill_value=0)
    shares = (found.chosen == found.true).groupby(found.condition).mean()
    print(table.assign(right=shares.map("{:.0%}".format)).to_string())


if __name__ == "__main__":
    main()
