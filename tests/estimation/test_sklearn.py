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


def test_a_category_that_the_training_rows_lacked_is_scored_as_missing(truth):
    transformer, new = SparseIFA(2).fit(truth.responses), truth.responses[:4].astype(float)
    new.iloc[0, 0] = truth.responses.max().max() + 1
    with pytest.warns(pybjme.DataWarning, match="Scored as missing"):
        scores = transformer.transform(new)
    new.iloc[0, 0] = np.nan
    np.testing.assert_array_equal(scores, transformer.transform(new))


def test_components_have_a_column_for_each_feature(truth):
    frame = truth.responses.iloc[:, ::-1].copy()
    frame.insert(3, "id", range(900))
    transformer = SparseIFA(2, items=list(truth.responses)).fit(frame)
    assert transformer.components_.shape == (2, transformer.n_features_in_)
    expected = transformer.fit_.loadings.reindex(frame.columns, fill_value=0)
    np.testing.assert_array_equal(transformer.components_, expected.T)


def test_waves_are_refused():
    answers = pybjme.simulate(100, 6, 1).responses
    data = answers.assign(id=np.arange(100) // 2, wave=np.arange(100) % 2)
    with pytest.raises(pybjme.InputError, match="no 'waves', as its rows are independent"):
        SparseIFA(1).fit(answers, waves=data.wave)
    with pytest.raises(pybjme.InputError, match="read with waves"):
        SparseIFA(1).fit(pybjme.read_responses(data, waves="wave", respondent="id"))
