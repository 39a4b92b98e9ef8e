import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import pybjme
from pybjme.sklearn import SparseIFA


@pytest.fixture(scope="module")
def truth():
    return pybjme.simulate(900, 20, 2)


def test_a_pipeline_predicts_from_the_scores(truth):
    pipeline = make_pipeline(SparseIFA(n_factors=2), LinearRegression())
    assert cross_val_score(pipeline, truth.responses, truth.scores.F1, cv=3).min() > 0.7


def test_a_clone_gives_the_scores_of_fit(truth):
    transformer = clone(SparseIFA(2, min_loading=0.2, seed=4)).set_output(transform="pandas")
    scores = transformer.fit_transform(truth.responses)
    fit = pybjme.fit(truth.responses, 2, min_loading=0.2, seed=4)
    assert scores.columns.tolist() == ["F1", "F2"]
    np.testing.assert_array_equal(scores, fit.score(truth.responses))
    np.testing.assert_array_equal(transformer.components_, fit.loadings.T)
    assert transformer.feature_names_in_.tolist() == truth.responses.columns.tolist()


def test_transform_needs_a_fit(truth):
    with pytest.raises(NotFittedError):
        SparseIFA(2).transform(truth.responses)
