"""What resampling the respondents says about the loadings and their zeros.

J counts the items, K the factors and B the resamples.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pybjme._kernels.layout import Floats
from pybjme._wording import count

_LIMITS = (0.025, 0.975)
# A loading is firmly in or firmly out if this share of the resamples agrees with the fit.
FIRM_SHARE = 0.8


class Resamples(NamedTuple):
    """The summaries of a bootstrap, as plain arrays."""

    # The share selected, the limits of the slopes, and those of the standardised loadings.
    tables: Floats  # (5, J, K)
    congruences: Floats  # (resamples, K)
    seed: int

    @classmethod
    def of(cls, slopes: Floats, standardized: Floats, reference: Floats, seed: int) -> "Resamples":
        """Summarise the resamples' slopes and standardised loadings, both of shape (B, J, K).

        The summaries are the share of resamples in which each slope is not zero, 95 % percentile
        limits, and Tucker's congruence (the cosine) of each resample's factors with those of
        `reference`, the fit's standardised loadings (J, K). An empty factor's congruence is NaN.
        """
        # Of B ordered values, the one at (B + 1) p has the share p of further values under it.
        limits = [np.quantile(v, _LIMITS, axis=0, method="weibull") for v in (slopes, standardized)]
        lengths = np.linalg.norm(standardized, axis=1) * np.linalg.norm(reference, axis=0)
        congruences = (standardized * reference).sum(axis=1) / np.maximum(lengths, 1e-12)
        congruences[:, ~reference.any(axis=0)] = np.nan
        return cls(np.concatenate([[(slopes != 0).mean(axis=0)], *limits]), congruences, seed)


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """The result of `Fit.stability`.

    Attributes
    ----------
    selected : DataFrame, shape (J, K)
        The share of the resamples in which each loading is not zero.
    lower, upper : DataFrame, shape (J, K)
        The 95 % percentile intervals of `Fit.loadings`, which include the choice of the zeros.
    standardized_lower, standardized_upper : DataFrame, shape (J, K)
        The 95 % percentile intervals of `Fit.standardized_loadings`.
    congruence : Series, shape (K,)
        The mean of Tucker's congruence between a resample's standardised loadings and the fit's.
    congruence_low : Series, shape (K,)
        The congruence that 95 % of the resamples reach.
    doubtful : DataFrame
        One row for each loading that over a fifth of the resamples decide otherwise than the fit:
        `item`, `factor`, the standardised `loading`, `selected`, and its `lower` and `upper`.
    n_resamples : int
    """

    selected: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame
    standardized_lower: pd.DataFrame
    standardized_upper: pd.DataFrame
    congruence: pd.Series
    congruence_low: pd.Series
    doubtful: pd.DataFrame
    n_resamples: int

    def __repr__(self) -> str:
        """The factors' congruences with the fit, and the loadings that are in doubt."""
        congruence = pd.DataFrame({"Mean": self.congruence, "5 % quantile": self.congruence_low})
        parts = [
            f"Stability in {count(self.n_resamples, 'resample')}",
            "Congruence with the fit\n" + congruence.T.round(3).to_string(),
            f"Loadings in doubt: {len(self.doubtful):,} of {self.selected.size:,}",
        ]
        if len(self.doubtful):
            parts[-1] += "\n" + self.doubtful.round(2).to_string(index=False, max_rows=40)
        return "\n\n".join(parts)


def labelled(resamples: Resamples, standardized: pd.DataFrame) -> Stability:
    """A bootstrap's summaries as tables, labelled like the fit's `standardized` loadings.

    A loading is listed as doubtful if under `FIRM_SHARE` of the resamples agree with the fit on
    whether it is zero. The most doubtful come first.
    """
    items, factors, values = standardized.index, standardized.columns, standardized.to_numpy()
    selected, _, _, lower, upper = resamples.tables
    agreement = np.where(values != 0, selected, 1 - selected)
    j, k = np.nonzero(agreement < FIRM_SHARE - 1e-9)
    order = np.argsort(agreement[j, k], kind="stable")
    j, k = j[order], k[order]
    figures = {"loading": values, "selected": selected, "lower": lower, "upper": upper}
    columns = {name: table[j, k] for name, table in figures.items()}
    tables = [pd.DataFrame(table, items, factors, copy=True) for table in resamples.tables]
    return Stability(
        tables[0],
        tables[1],
        tables[2],
        tables[3],
        tables[4],
        pd.Series(resamples.congruences.mean(axis=0), factors, name="congruence"),
        pd.Series(np.quantile(resamples.congruences, 0.05, axis=0), factors, name="congruence_low"),
        pd.DataFrame({"item": items[j], "factor": factors[k], **columns}),
        len(resamples.congruences),
    )
