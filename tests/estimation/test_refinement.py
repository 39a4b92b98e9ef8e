import re
import warnings

import numpy as np
import pandas as pd
import pytest
from formulas import with_holes
from hypothesis import given, settings
from hypothesis import strategies as st
from truth.cases import made_awkward

import pybjme
from pybjme.metrics import align, recovery


@pytest.fixture(scope="module")
def truth():
    return pybjme.simulate(1000, 30, 3, correlation=0.3, seed=3)


@pytest.fixture(scope="module")
def fit(truth):
    return pybjme.fit(truth.responses, 3)


@pytest.mark.parametrize(
    ("n_categories", "correlation", "msr", "rmse"),
    [(4, 0.1, 0.01, 0.12), (4, 0.4, 0.02, 0.14), (2, 0.1, 0.025, 0.19), (2, 0.4, 0.05, 0.24)],
)
def test_the_papers_design_is_recovered(n_categories, correlation, msr, rmse):
    truths = [pybjme.simulate(1000, 30, 3, n_categories, correlation, seed) for seed in range(10)]
    means = pd.DataFrame([recovery(pybjme.fit(t.responses, 3), t) for t in truths]).mean()
    assert means.msr <= msr
    assert means.loadings_error <= rmse


@pytest.mark.parametrize(("n_respondents", "n_items"), [(500, 15), (500, 30), (50_000, 18)])
def test_short_tests_do_not_collapse(n_respondents, n_items):
    for seed in range(4):
        responses = pybjme.simulate(n_respondents, n_items, 3, correlation=0.4, seed=seed).responses
        assert pybjme.fit(responses, 3).loadings.abs().max().max() < 3.5


def test_the_correlations_are_estimated(fit):
    found = fit.factor_correlations.to_numpy()[np.tril_indices(3, -1)]
    np.testing.assert_allclose(found, 0.3, atol=0.09)
    assert (fit.method, fit.joint.method) == ("refined", "joint")


def test_factors_come_largest_first_with_positive_sums(fit):
    sizes = fit.explained_variance.loc["SS loadings"]
    assert sizes.is_monotonic_decreasing
    assert sizes.sum() == pytest.approx(fit.communalities.sum())
    assert (fit.loadings.sum() > 0).all()
    np.testing.assert_array_equal(align(fit.joint.loadings, fit.loadings), fit.joint.loadings)


@settings(max_examples=8)
@given(order=st.permutations(range(30)), reversed_items=st.sets(st.integers(1, 30), max_size=20))
def test_shuffling_and_reversing_items_changes_nothing_else(truth, fit, order, reversed_items):
    names = [f"item{j}" for j in reversed_items]
    changed = truth.responses.assign(**{name: 3 - truth.responses[name] for name in names})
    other = pybjme.fit(changed.iloc[:, order], 3)
    assert other.penalty == fit.penalty
    for found, expected in ((other, fit), (other.joint, fit.joint)):
        loadings = found.loadings
        loadings.loc[names] *= -1
        np.testing.assert_allclose(align(loadings, expected.loadings), expected.loadings, atol=0.01)


@pytest.mark.parametrize("refine", [True, False])
def test_whole_weights_act_as_repeated_rows(truth, refine):
    responses = with_holes(truth.responses, 0.1)
    weights = np.random.default_rng(0).integers(0, 4, 1000)
    penalty = "cv" if refine else 40
    weighted = pybjme.fit(responses, 3, penalty, refine, weights=weights)
    repeated = pybjme.fit(responses.loc[responses.index.repeat(weights)], 3, penalty, refine)
    for name in ("loadings", "intercepts", "factor_correlations", "reliability"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(repeated, name), atol=1e-3)
    assert weighted.bic == pytest.approx(repeated.bic, abs=1)
    if refine:
        np.testing.assert_allclose(weighted.loadings_se, repeated.loadings_se, rtol=0.01)


def test_weights_that_misstate_the_sample_size_are_flagged(truth):
    with pytest.warns(pybjme.DataWarning, match="stand for 250,500 respondents"):
        pybjme.fit(truth.responses, 3, weights=np.full(1000, 250.5))


def test_min_loading_zeroes_and_refits(truth, fit):
    sizes = pybjme.fit(truth.responses, 3, min_loading=0.25).standardized_loadings.abs().to_numpy()
    assert sizes[sizes > 0].min() >= 0.25
    assert (sizes > 0).sum() < (fit.loadings != 0).sum().sum()


@pytest.mark.parametrize("n_factors", [4, 7])
def test_surplus_factors_are_empty(truth, fit, n_factors):
    with pytest.warns(pybjme.FitWarning, match="'F4'.* empty"):
        wide = pybjme.fit(truth.responses, n_factors)
    assert not wide.loadings.iloc[:, 3:].to_numpy().any()
    np.testing.assert_allclose(wide.loadings.iloc[:, :3], fit.loadings, atol=0.02)
    assert np.linalg.eigvalsh(wide.factor_correlations)[0] > 0.3
    assert wide.n_parameters == fit.n_parameters


@pytest.mark.parametrize(
    ("code", "verb"), [(lambda x: x, "duplicates"), (lambda x: 3 - x, "mirrors")]
)
def test_twin_items_are_named_and_stay_finite(truth, code, verb):
    with pytest.warns((pybjme.DataWarning, pybjme.FitWarning)) as caught:
        fit = pybjme.fit(truth.responses.assign(twin=code(truth.responses.item4)), 3)
    assert f"twin {verb} item4" in str(caught[0].message)
    assert fit.loadings.abs().max().max() < 50
    assert np.isfinite(fit.scores).all().all()


@pytest.mark.parametrize("last_of_first", [10, 15])
def test_blocks_never_answered_together_are_named(truth, last_of_first):
    responses = truth.responses.astype(float)
    responses.iloc[:500, :last_of_first] = responses.iloc[500:, -last_of_first:] = np.nan
    with warnings.catch_warnings(action="ignore"):
        fit = pybjme.fit(responses, 3)
    said = "23% .* never met" if last_of_first == 10 else "no others link them: 'item16'"
    assert re.search(said, fit.summary())
    assert np.isfinite(fit.loadings).all().all()
    if last_of_first == 10:
        assert recovery(fit, truth).msr < 0.06
    # Without common items the factors cannot be matched, but each block's covariances are known.
    found, true = (m.loadings @ m.factor_correlations @ m.loadings.T for m in (fit, truth))
    for block in (slice(15), slice(15, None)):
        errors = (found - true).iloc[block, block]
        assert np.linalg.norm(errors) < 0.35 * np.linalg.norm(true.iloc[block, block])


def test_a_category_used_once_is_fitted(truth):
    responses = truth.responses.replace({"item1": {1: 0}})
    responses.loc[0, "item1"] = 1
    with warnings.catch_warnings():
        warnings.simplefilter("error", pybjme.FitWarning)
        gaps = -pybjme.fit(responses, 3).intercepts.loc["item1"].diff()
    assert 0 < gaps["d2"] < 0.05


@pytest.mark.filterwarnings("ignore:Some items were never answered together")
@pytest.mark.parametrize("seed", range(3))
def test_a_chain_of_booklets_is_linked(seed):
    truth = pybjme.simulate(4000, 150, 3, correlation=0.3, seed=seed)
    rng = np.random.default_rng(seed)
    # Nine booklets of thirty items, each sharing half of them with the next.
    first = 15 * rng.integers(9, size=(4000, 1))
    place = rng.permutation(150)
    fit = pybjme.fit(truth.responses.where((place >= first) & (place < first + 30)), 3)
    assert recovery(fit, truth).msr < 0.03


@pytest.mark.filterwarnings("ignore:Some items were never answered together")
def test_a_multistage_adaptive_test_is_recovered():
    truth = pybjme.simulate(6000, 90, 2, 2, correlation=0.3)
    answers, easiness = truth.responses.to_numpy(), truth.intercepts.d1.to_numpy()
    rng, seen = np.random.default_rng(0), np.zeros(answers.shape, bool)
    for stage in range(4):
        # Those who have done well get hard items.
        standing = ((answers - 0.5) * seen).sum(axis=1, keepdims=True) / (1 + 1.5 * stage)
        unfit = np.abs(easiness + standing) + rng.exponential(size=seen.shape) + 99 * seen
        np.put_along_axis(seen, unfit.argsort(axis=1)[:, :6], True, axis=1)
    errors = recovery(pybjme.fit(truth.responses.where(seen), 2), truth)
    assert errors.msr < 0.04
    assert abs(errors.loadings_bias) < 0.06


@pytest.mark.parametrize("seed", range(4))
def test_a_ring_of_booklets_is_not_twisted_by_a_busiest_one_that_lacks_a_factor(seed):
    rng = np.random.default_rng(seed)
    slopes = np.tile(np.eye(2), (24, 1)) * rng.uniform(1, 2, (48, 1))
    slopes[32:] = rng.uniform(0.8, 1.5, (16, 1))  # these items measure only the factors' sum
    eta = rng.standard_normal((3000, 2)) @ slopes.T
    answers = np.digitize(eta + rng.logistic(size=eta.shape), [-1.5, 0, 1.5])
    booklets = rng.choice(6, (3000, 1), p=[0.15, 0.15, 0.15, 0.15, 0.22, 0.18])
    fit = pybjme.fit(np.where((np.arange(48) // 8 - booklets) % 6 > 1, np.nan, answers), 2)
    sizes = np.abs(fit.loadings.to_numpy()[:32])
    assert len(set(sizes.argmax(axis=1) == slopes[:32].argmax(axis=1))) == 1
    assert sizes.min(axis=1).max() < 0.4


@pytest.mark.parametrize("seed", range(7, 10))
def test_a_ring_is_not_twisted_where_no_booklet_measures_every_factor_well(seed):
    truth = pybjme.simulate(3000, 48, 4, correlation=0.3, seed=seed)
    truth = made_awkward(truth, ("booklets", "floor"), False, np.random.default_rng(seed))
    # The first linking of the second sample swaps two factors, which misselects a seventh.
    assert recovery(pybjme.fit(truth.responses, 4), truth).msr < 0.1


@pytest.mark.parametrize("seed", range(2))
def test_booklets_that_keep_two_sets_of_items_apart_reflect_no_factor(seed):
    truth = pybjme.simulate(3000, 60, 4, correlation=0.3, seed=seed)
    booklets = np.random.default_rng([seed, 1]).integers(4, size=(3000, 1))
    responses = truth.responses.astype(float).mask((np.arange(60) // 2 + booklets) % 4 < 2)
    fit = pybjme.fit(responses, 4)
    assert "never met, and other items link them" in fit.summary()
    assert recovery(fit, truth).loadings_error < 0.15
