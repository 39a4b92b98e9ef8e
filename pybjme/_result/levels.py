"""The solutions from one factor upward, as labelled tables.

A level is the rotated solution with one number of factors K, for all J items. An item's main factor
is the one on which it loads most. The evidence is the table of `Fit.factor_choice`.
"""

from collections.abc import Hashable, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from pybjme._appearance import caption
from pybjme._errors import InputError
from pybjme._kernels.layout import Floats
from pybjme._naming import factor_names
from pybjme._responses import Codebook
from pybjme._start.levels import correlations_between, order_as_fitted, shared_items
from pybjme._start.rotation import Solution
from pybjme._wording import listing

_TOP_ITEMS = 3


class LevelTables:
    """The tables of an `Exploration`. The plot takes this, and so does a fit that chose K.

    The `levels` come in the order of the tree, and their factors are numbered here as those of a
    fit. `fitted` has the loadings (J, K) of any levels whose fits are known.
    """

    def __init__(
        self,
        evidence: pd.DataFrame,
        levels: Sequence[Solution],
        codebook: Codebook,
        fitted: Sequence[Floats] = (),
    ) -> None:
        self._evidence, self._codebook = evidence, codebook
        fitted_by_level = {loadings.shape[1]: loadings for loadings in fitted}
        self._levels: dict[int, Solution] = {}
        self._places: dict[int, np.ndarray] = {}  # each factor's place in the tree, from the left
        for level in levels:
            order, signs = order_as_fitted(level, fitted_by_level.get(level.n_factors))
            self._levels[level.n_factors] = level.reordered(order, signs)
            self._places[level.n_factors] = order

    @property
    def n_factors(self) -> int:
        """The number that "auto" chooses."""
        return int(self._evidence.n_factors[self._evidence.chosen].iloc[0])

    @property
    def evidence(self) -> pd.DataFrame:
        """One row for each number of factors, as in `Fit.factor_choice` but without the BIC."""
        return self._evidence.copy()

    @property
    def factor_levels(self) -> pd.DataFrame:
        """One row for each item at each level, with the strongest items of a factor first.

        The columns are `n_factors`, the item's main `factor`, the `item` and its `loading` there.
        A level's factors come in the order in which the tree shows them.
        """
        items = np.fromiter(self._codebook.items, object)
        parts = []
        for k, level in self._levels.items():
            mains = level.mains
            values = level.loadings[np.arange(len(mains)), mains]
            rows = np.lexsort((-np.abs(values), self._places[k][mains]))
            rows = rows[mains[rows] >= 0]  # an item without loadings has no main factor
            columns = {
                "factor": np.array(factor_names(k), object)[mains[rows]],
                "item": items[rows],
            }
            table = pd.DataFrame(columns, dtype=object).assign(loading=values[rows])
            table.insert(0, "n_factors", k)
            parts.append(table)
        return pd.concat(parts, ignore_index=True)

    @property
    def splits(self) -> pd.DataFrame:
        """One row for each pair of a factor and one of the level above.

        The columns are `n_factors`, `factor`, `parent`, the `n_items` whose main factors they both
        are, and their `correlation`.
        """
        rows = []
        for upper, lower in pairwise(self._levels.values()):
            n_shared = shared_items(upper, lower)
            correlations = correlations_between(upper, lower)
            for k, name in enumerate(factor_names(lower.n_factors)):
                for m, parent in enumerate(factor_names(upper.n_factors)):
                    n_items = int(n_shared[m, k])
                    rows.append((lower.n_factors, name, parent, n_items, correlations[m, k]))
        columns = ["n_factors", "factor", "parent", "n_items", "correlation"]
        return pd.DataFrame(rows, columns=columns)

    def loadings(self, n_factors: int) -> pd.DataFrame:
        """One level's standardised loadings, from rotated minres; shape (J, `n_factors`)."""
        items = pd.Index(self._codebook.items, tupleize_cols=False)
        level = self._level(n_factors)
        return pd.DataFrame(level.loadings, items, factor_names(level.n_factors), copy=True)

    def factor_correlations(self, n_factors: int) -> pd.DataFrame:
        """The correlations of one level's factors, shape (`n_factors`, `n_factors`)."""
        level = self._level(n_factors)
        names = factor_names(level.n_factors)
        return pd.DataFrame(level.correlations, names, names, copy=True)

    def _level(self, n_factors: int) -> Solution:
        """The solution with this number of factors, or an error that lists those that exist."""
        if n_factors not in self._levels:
            raise InputError(
                f"There is no level of {n_factors} factors, only of {listing(self._levels)}. "
                "Explore again with that number as the most."
            )
        return self._levels[n_factors]

    def __repr__(self) -> str:
        """The evidence, and the strongest items of the chosen level and of those next to it."""
        columns = ["n_factors", "eigenvalue", "parallel", "weakest", "modularity", "score"]
        table = self._evidence[columns].dropna(subset="weakest")
        names = {self.n_factors: "<- chosen", runner_up(self._evidence): "<- runner-up"}
        marks = [names.get(k, "") for k in table.n_factors]
        shown = table.assign(**{" ": marks}).to_string(
            index=False, float_format="{:z.2f}".format, na_rep=""
        )
        lines = [line.rstrip() for line in shown.splitlines()]
        for k, by_factor in top_items(self).items():
            if abs(k - self.n_factors) <= 1:
                lines += ["", f"With {k} factors" if k > 1 else f"With {k} factor"]
                for name in factor_names(k):
                    n, texts = by_factor[name]
                    lines.append(f"  {name} ({n}): {'; '.join(caption(t, 28) for t in texts)}")
        return "\n".join(lines)


def runner_up(evidence: pd.DataFrame) -> int | None:
    """The second best number of factors in a table of `Fit.factor_choice`, or None.

    Among the rows that were not chosen it has the highest `score` or, in a table without scores,
    the lowest BIC of the fits that have no empty factor.
    """
    others = evidence[~evidence.chosen].set_index("n_factors")
    if "score" in others:
        ratings = others.score.dropna()
    else:  # a fit with empty factors is that of a smaller number
        ratings = -others.bic[others.n_empty == 0].dropna()
    return int(ratings.nlargest(1).index[0]) if len(ratings) else None


def top_items(levels: LevelTables) -> dict[int, dict[Hashable, tuple[int, list[str]]]]:
    """By level and factor: the number of its main items, and the text of the three strongest.

    An item without question text is given by its name. A minus marks a negative loading. A
    level's factors come in the order of the tree, each under its parent.
    """
    table = levels.factor_levels
    labels = levels._codebook.labels  # noqa: SLF001
    by_level: dict[int, dict[Hashable, tuple[int, list[str]]]] = {}
    for k in table.n_factors.unique().tolist():
        level_rows = table[table.n_factors == k]
        by_level[k] = {}
        names = factor_names(k)
        for name in (names[m] for m in np.argsort(levels._places[k])):  # noqa: SLF001
            factor_rows = level_rows[level_rows.factor == name]
            strongest = factor_rows.iloc[:_TOP_ITEMS]
            texts = []
            for item, loading in zip(strongest.item, strongest.loading, strict=True):
                sign = "−" if loading < 0 else ""
                texts.append(f"{sign}{labels.get(item, item)}")
            by_level[k][name] = len(factor_rows), texts
    return by_level
