import numpy as np
import pandas as pd
import pytest
from formulas import cell_log_p, codes_of, with_holes
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import pybjme
from benchmarks.calibration import with_doublet, with_peaked_item
from pybjme._assessment import pair_sums
from pybjme._assessment.local_dependence import holm
from pybjme._engine import blocks, subsample
from pybjme._result import post_estimation
from pybjme._result.fit import results_of


def test_the_tests_keep_their_level_with_mixed_items_and_missing_answers():
    items, pairs, persons = [], [], []
    for seed in range(10):
        graded, partial = (
            pybjme.simulate(800, 20, 3, seed=seed, item_type=t) for t in ("graded", "gpcm")
        )
        data = graded.responses.iloc[:, :10].join(partial.responses.iloc[:, 10:])
        types = dict.fromkeys(data.columns[10:], "gpcm")
        fit = pybjme.fit(
            with_holes(data, 0.1, seed + 99), 3, pattern=graded.loadings != 0, item_type=types
        )
        items += list(fit.item_fit.p_value)
        pairs += list(fit.local_dependence.z)
        persons += list(fit.person_fit.lz)
    assert 0.02 <= np.mean(np.less(items, 0.05)) <= 0.09
    assert np.mean(items) == pytest.approx(0.5, abs=0.06)
    assert (np.mean(pairs), np.std(pairs)) == pytest.approx((0, 0.95), abs=0.08)
    assert (np.mean(persons), np.std(persons)) == pytest.approx((0, 1), abs=0.13)


def test_item_fit_keeps_its_level_on_short_binary_tests():
    fits = (
        pybjme.fit(pybjme.simulate(4000, 6, 1, 2, seed=seed).responses, 1) for seed in range(15)
    )
    table = pd.concat(fit.item_fit for fit in fits)
    assert table.chi_square.sum() / table.df.sum() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_planted_flaws_come_first(seed):
    truth = pybjme.simulate(1000, 20, 3, seed=seed)
    doublet, names = with_doublet(truth, seed), truth.loadings.index
    doublet.iloc[:, 3] = 3 - doublet.iloc[:, 3]
    first = pybjme.fit(with_holes(doublet, 0.1), 3).local_dependence.iloc[0]
    assert (first.item_1, first.item_2) == (names[0], names[3])
    assert first.correlation < -0.1
    for peak in (0, 0.7):  # the first leaves the item without a loading
        table = pybjme.fit(with_peaked_item(truth, seed, peak), 3).item_fit
        assert table.index[0] == table.rmsd.idxmax() == names[0]
        assert table.p_adjusted.iloc[0] < 0.01


def test_random_answers_have_a_low_person_fit():
    data = pybjme.simulate(1000, 40, 2).responses.astype(float)
    data.iloc[:30] = np.random.default_rng(0).integers(4, size=(30, 40))
    data.iloc[30] = np.nan
    found = pybjme.fit(data, 2).person_fit
    # Random answers to 40 such items have a median lz of about −2, so not all can be flagged.
    assert (found.p_value[:30] < 0.05).mean() > 0.5
    assert found.lz[:30].median() < -1.645 < found.lz[31:].quantile(0.1)
    assert np.isnan(found.lz[30])
    assert list(found.n_answers[29:31]) == [40, 0]


def test_the_gaussian_shortcuts_agree_with_exact_posteriors():
    truth = pybjme.simulate(1500, 12, 1)
    data = with_holes(with_doublet(truth, 0), 0.1)
    fit, codes, theta = pybjme.fit(data, 1), codes_of(data), np.linspace(-5, 5, 81)
    eta, intercepts = np.outer(theta, fit.loadings), fit.intercepts.to_numpy()
    log_p, higher = (cell_log_p(codes[:, None], eta + step, intercepts) for step in (0, 1e-5))
    log_posterior, scores = log_p.sum(axis=2) - theta**2 / 2, (higher - log_p) / 1e-5

    means = sum(c * np.exp(cell_log_p(np.full(12, c), eta, intercepts)) for c in range(4))
    groups = results_of(fit).post.get("item_fit").groups
    for j in range(12):
        seen = codes[:, j] >= 0
        expected = softmax(log_posterior - log_p[:, :, j], axis=1)[seen] @ means[:, j]
        size, _, observed, predicted, _ = groups[j].T
        assert size @ observed == pytest.approx(codes[seen, j].sum())
        assert size @ predicted == pytest.approx(expected.sum(), rel=0.003)
        cuts = np.cumsum(size).round().astype(int)[:-1]
        exact = [part.mean() for part in np.split(np.sort(expected), cuts)]
        np.testing.assert_allclose(predicted, exact, atol=0.02)

    posterior = softmax(log_posterior, axis=1)
    products = np.einsum("iq,iqj,iqk->jk", posterior, scores, scores, optimize=True)
    squares = (np.einsum("iq,iqj->ij", posterior, scores) ** 2).T @ (codes >= 0)
    table = fit.local_dependence
    j, k = (data.columns.get_indexer(table[name]) for name in ("item_1", "item_2"))
    np.testing.assert_allclose(
        table.correlation, (products / np.sqrt(squares * squares.T))[j, k], atol=0.01
    )
    np.testing.assert_array_equal(
        table.n, data.notna().astype(int).T.dot(data.notna()).to_numpy()[j, k]
    )


def assert_same_figures(first, second):
    np.testing.assert_allclose(first.fit_indices, second.fit_indices, rtol=0.01, atol=0.002)
    np.testing.assert_allclose(first.person_fit, second.person_fit, atol=0.02)
    pd.testing.assert_frame_equal(
        first.item_fit.sort_index(), second.item_fit.sort_index(), rtol=0.1, atol=0.2
    )
    np.testing.assert_allclose(
        first.local_dependence.z[:5].abs(), second.local_dependence.z[:5].abs(), atol=0.02
    )


def again(fit):
    """The same estimates, with every figure computed anew."""
    results = results_of(fit)
    post = post_estimation.PostEstimation(results.record, results.post.source)
    found = pybjme.Fit(type(results)(results.record, post))
    assert found.fit_indices.df > 0 < len(found.item_fit)
    return found


def test_sparse_data_and_short_runs_give_the_dense_figures(monkeypatch):
    truth = pybjme.simulate(5000, 60, 2)
    fit = pybjme.fit(with_holes(truth.responses, 0.88), 2, pattern=truth.loadings != 0)
    monkeypatch.setattr(pair_sums, "_CELLS_AT_ONCE", 60_000)
    listed = again(fit)
    monkeypatch.undo()
    for module in (blocks, pair_sums):
        monkeypatch.setattr(module, "suits_sparse_layout", lambda *_: False)
    assert_same_figures(listed, again(fit))
    assert listed.fit_indices.p_value > 0.001


def test_merged_patterns_give_every_respondent_their_own_figure(monkeypatch):
    fit = pybjme.fit(pybjme.simulate(6000, 8, 1, 2).responses, 1)
    merged = again(fit)
    monkeypatch.setattr(subsample, "_COLLAPSE_FROM", 10**9)
    assert_same_figures(merged, again(fit))


def test_a_cluster_gives_the_same_figures_and_resamples():
    distributed = pytest.importorskip("distributed")
    data = with_holes(pybjme.simulate(600, 12, 2).responses, 0.1)
    here = pybjme.fit(data, 2)
    options = {"processes": False, "dashboard_address": None, "threads_per_worker": 2}
    with distributed.Client(n_workers=1, **options) as client:
        assert_same_figures(here, pybjme.fit(data, 2, client=client))
        there = again(here).stability(10, client=client)
    pd.testing.assert_frame_equal(there.lower, here.stability(10).lower)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=12))
def test_holm_rejects_as_the_stepwise_rule_does(p_values):
    adjusted, rejected = holm(np.array([*p_values, np.nan])), []
    for rank, p in enumerate(sorted(p_values)):
        if p * (len(p_values) - rank) > 0.3:
            break
        rejected.append(p)
    assert sorted(np.compress(adjusted[:-1] <= 0.3, p_values)) == rejected
    assert np.isnan(adjusted[-1])
