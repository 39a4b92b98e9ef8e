import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import pybjme
from pybjme.metrics import align, point_biserial, recovery


@pytest.mark.parametrize("n_factors", [3, 5, 10])
def test_the_design_is_the_papers(n_factors):
    truth = pybjme.simulate(10, 300, n_factors)
    assert (truth.loadings != 0).sum(axis=1).value_counts().to_dict() == {1: 180, 2: 60, 3: 60}
    assert truth.loadings.stack()[lambda a: a != 0].between(0.5, 2).all()
    np.testing.assert_allclose(truth.intercepts.min(), [0.75, -0.375, -1.5], atol=0.03)
    np.testing.assert_allclose(truth.intercepts.max(), [1.5, 0.375, -0.75], atol=0.03)


def test_responses_follow_the_model():
    truth = pybjme.simulate(40_000, 6, 2, correlation=0.4)
    assert truth.scores.corr().iloc[0, 1] == pytest.approx(0.4, abs=0.02)
    eta = truth.scores @ truth.loadings.T
    for c, name in enumerate(truth.intercepts):
        residuals = (truth.responses > c) - expit(eta + truth.intercepts[name])
        assert residuals.mean().abs().max() < 0.008
        assert (residuals * eta).mean().abs().max() < 0.012


@pytest.mark.parametrize("options", [{"n_categories": 1}, {"correlation": -0.6}])
def test_an_impossible_design_is_refused(options):
    with pytest.raises(pybjme.InputError):
        pybjme.simulate(10, 9, 3, **options)


@given(
    order=st.permutations(range(5)),
    signs=st.lists(st.sampled_from([-1, 1]), min_size=5, max_size=5),
)
def test_align_undoes_any_order_and_signs(order, signs):
    loadings = pybjme.simulate(1, 20, 5).loadings
    pd.testing.assert_frame_equal(align(loadings.iloc[::-1, order] * signs, loadings), loadings)


def test_rows_are_matched_by_position_only_if_no_names_are_shared():
    loadings = pybjme.simulate(1, 6, 2).loadings
    np.testing.assert_array_equal(align(loadings.rename(index=str.upper), loadings), loadings)
    with pytest.raises(pybjme.InputError, match="no row for 'item2' in the loadings"):
        align(loadings.iloc[::-1].rename(index={"item2": "q2"}), loadings)


def test_align_is_optimal_where_greed_is_not():
    np.testing.assert_array_equal(align([[5, 4], [4, 0]], np.eye(2)), [[4, 5], [0, 4]])


def test_the_measures_by_hand():
    true = np.array([[2.0, 0], [1, 0], [0, 1], [0, 2]])
    found = np.array([[0.005, -1.0], [0.3, 0], [1, 0], [2, 0]])
    expected = {
        "msr": 2 / 8,
        "fpr": 1 / 4,
        "fnr": 1 / 4,
        "loadings_error": np.sqrt(2 / 4),
        "loadings_bias": -1.5 / 4,
    }
    assert recovery(found, true).to_dict() == pytest.approx(expected)
    assert point_biserial(-np.eye(3)[:, ::-1], np.eye(3)) == pytest.approx(1)


def test_a_signed_key_counts_as_if_the_items_had_been_reverse_scored():
    scored = pd.DataFrame([[2, 0.3], [1.5, -0.2], [0.1, 1], [0.4, 1.8]], list("abcd"))
    key, turns = np.repeat(np.eye(2), 2, axis=0), np.array([[1], [-1], [1], [-1]])
    expected = np.corrcoef(scored.to_numpy().ravel(), key.ravel())[0, 1]
    for signed in (key * turns, {"X": ["a", "-b"], "Y": ["c", "-d"]}):
        assert point_biserial(scored * turns, signed) == pytest.approx(expected)
    with pytest.warns(pybjme.DataWarning, match="load against their scales"):
        point_biserial(scored * turns, key)
