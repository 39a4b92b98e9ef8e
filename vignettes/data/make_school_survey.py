"""Write school_survey.csv: a simulated survey of pupils, drawn by school within three regions.

Nobody answered this survey. Its effects are known, so that estimates can be held against them.
"""

from pathlib import Path

import numpy as np
import pandas as pd

# The share of the population in each region, and its mean socio-economic status.
REGIONS = {"city": (0.7, 0.3), "town": (0.2, -0.5), "country": (0.1, -1.1)}
N_SCHOOLS, N_PUPILS = 40, 20  # in each region, and in each school
# Of status and of being a girl, on belonging and on anxiety, in their standard deviations.
EFFECTS = np.array([[0.30, -0.15], [0.0, 0.50]])
SLOPES = np.kron(np.eye(2), [[1.9], [1.4], [-1.2], [1.6], [1.1], [-1.5]])


def survey(rng: np.random.Generator) -> pd.DataFrame:
    """One row a pupil."""
    school = np.arange(len(REGIONS) * N_SCHOOLS).repeat(N_PUPILS)
    region, n = school // N_SCHOOLS, len(school)
    shares, means = np.array(list(REGIONS.values())).T

    def clustered(share: float, n_columns: int) -> np.ndarray:
        """Standard normal values, of whose variance the schools have this share."""
        of_schools = rng.normal(size=(school[-1] + 1, n_columns))[school]
        return share**0.5 * of_schools + (1 - share) ** 0.5 * rng.normal(size=(n, n_columns))

    status = means[region] + (1 - shares @ means**2) ** 0.5 * clustered(0.3, 1)[:, 0]
    is_girl = rng.random(n) < 0.5
    left = np.array([[1, -0.3], [-0.3, 1]]) - EFFECTS.T @ np.diag([1, 0.25]) @ EFFECTS
    traits = np.c_[status, is_girl - 0.5] @ EFFECTS + clustered(0.2, 2) @ np.linalg.cholesky(left).T
    latent = traits @ SLOPES.T + rng.logistic(size=(n, len(SLOPES)))
    items = [f"{scale}{j}" for scale in ("belong", "worry") for j in range(1, 7)]
    known = {
        "region": np.array(list(REGIONS))[region],
        "school": school + 1,
        "weight": (shares[region] * 150 * rng.lognormal(0, 0.2, n)).round(1),
        "status": status.round(2),
        "sex": np.where(is_girl, "girl", "boy"),
    }
    return pd.DataFrame(
        known | dict(zip(items, 1 + np.digitize(latent.T, [-2, 0, 2]), strict=True))
    )


if __name__ == "__main__":
    path = Path(__file__).with_name("school_survey.csv")
    survey(np.random.default_rng(0)).to_csv(path, index=False, lineterminator="\n")
