"""`explore` numbers and turns a level's factors as its fit does."""

import numpy as np
import pytest

import pybjme
from pybjme._result.levels import top_items


@pytest.fixture(scope="module")
def levels():
    """Four scales of one true size, two of which are mostly reversed."""
    rng = np.random.default_rng(0)
    theta = rng.multivariate_normal(np.zeros(4), 0.3 + 0.7 * np.eye(4), 600)
    slopes = 1.7 * np.tile([1, 1, 1, -1, -1, -1, -1, 1], 2)
    latent = theta.repeat(4, axis=1) * slopes + rng.logistic(size=(600, 16))
    return pybjme.explore(np.digitize(latent, [-1, 0, 1]), 6)


def test_the_chosen_level_has_the_factors_of_its_fit(levels):
    congruence = levels.loadings(4).corrwith(levels.fit().standardized_loadings)
    assert congruence.min() > 0.95


def test_a_level_without_a_fit_comes_largest_first(levels):
    loadings, correlations = levels.loadings(2), levels.factor_correlations(2)
    explained = np.diag(correlations @ loadings.T @ loadings)
    assert explained[0] > explained[1]
    assert (loadings.sum() > 0).all()


def test_the_tree_keeps_each_factor_under_its_parent(levels):
    from_left = top_items(levels)
    for k in (3, 4):
        splits = levels.splits.query("n_factors == @k")
        parents = splits.loc[splits.groupby("factor").n_items.idxmax()].set_index("factor").parent
        places = [list(from_left[k - 1]).index(parents[name]) for name in from_left[k]]
        assert places == sorted(places)
        in_table = levels.factor_levels.query("n_factors == @k").factor.unique()
        assert list(in_table) == list(from_left[k])
