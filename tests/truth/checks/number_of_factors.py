"""Checks of the number of factors."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from truth.reference import checks
from truth.sample import polychorics


@checks("factor_choice", "factor_levels")
def the_chosen_level_is_the_best_and_has_the_true_scales(ref):
    fit, table, options = ref.fit, ref.fit.factor_choice, ref.sample.options
    if isinstance(options["n_factors"], int) or {"model", "fixed"} & set(options):
        assert table is None
        return
    chosen = table[table.chosen].squeeze()
    assert chosen.n_factors == ref.case.n_factors
    if "score" not in table:
        assert chosen.bic == table.bic[table.n_empty == 0].min()
        return
    assert chosen.score == table.score.max()
    true = ref.case.loadings.filter(like="F")
    pure = true[(true != 0).sum(axis=1) == 1].abs().idxmax(axis=1)
    level = fit.factor_levels[fit.factor_levels.n_factors == chosen.n_factors].set_index("item")
    assert (
        pd.crosstab(pure, level.factor).max(axis=1).sum()
        >= 0.9 * level.index.isin(pure.index).sum()
    )
    if (
        fit.groups is None
        and fit.careless is None
        and ref.answered(fit.loadings.columns[0])[0] > 0.8
    ):
        eigenvalues = np.linalg.eigvalsh(polychorics(ref.sample.codes, ref.sample.weights)[0])
        assert_allclose(table.eigenvalue, eigenvalues[::-1][table.n_factors - 1], rtol=0.02)
