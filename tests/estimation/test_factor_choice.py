import numpy as np
import pandas as pd
import pytest

import pybjme
from benchmarks.designs import Design
from pybjme._result.fit import results_of


@pytest.fixture(scope="module")
def responses():
    return pybjme.simulate(1000, 30, 3, correlation=0.3, seed=3).responses


@pytest.mark.parametrize("criterion", ["auto", "bic"])
@pytest.mark.parametrize(("n_factors", "correlation"), [(1, 0), (3, 0.3), (6, 0.3), (4, 0.7)])
def test_auto_finds_the_number_of_factors(n_factors, correlation, criterion):
    truth = pybjme.simulate(1500, 10 * n_factors, n_factors, correlation=correlation)
    fit = pybjme.fit(truth.responses, "auto", factor_criterion=criterion)
    assert fit.n_factors == n_factors
    assert results_of(fit).record.factor_choice.query("chosen").n_factors.tolist() == [n_factors]


@pytest.mark.parametrize("n_factors", [1, 3])
@pytest.mark.parametrize("nuisance", [{"minor_factors": 0.75}, {"doublets": 3}])
def test_minor_factors_and_doublets_are_not_counted_as_bic_counts_them(n_factors, nuisance):
    responses = Design(4000, 24, n_factors, **nuisance).draw(0).responses
    assert pybjme.fit(responses, "auto").n_factors == n_factors
    numbers = range(n_factors, n_factors + 2)
    assert pybjme.fit(responses, numbers, factor_criterion="bic").n_factors > n_factors


def test_a_small_factor_beside_large_ones_is_counted_if_only_noise_follows():
    rng = np.random.default_rng(0)
    slopes = np.repeat(np.diag([2, 2, 1.1]), [15, 15, 4], axis=0)
    latent = rng.normal(size=(2000, 3)) @ slopes.T + rng.logistic(size=(2000, 34))
    assert pybjme.fit(np.digitize(latent, [-1, 0, 1]), "auto").n_factors == 3


def test_facets_are_named_as_a_finer_solution():
    rng = np.random.default_rng(0)
    traits, facets = np.repeat(np.eye(2), 20, axis=0), np.repeat(np.eye(8), 5, axis=0)
    latent = rng.normal(size=(3000, 10)) @ np.hstack([1.5 * traits, 1.1 * facets]).T
    fit = pybjme.fit(np.digitize(latent + rng.logistic(size=latent.shape), [-1, 0, 1]), "auto")
    choice = fit.factor_choice.set_index("n_factors")
    assert [fit.n_factors, *choice.index[choice.finer]] == [2, 8]
    assert "A finer solution has 8" in fit.summary()
    assert choice.bic.idxmin() == 8


def test_the_table_sets_the_evidence_side_by_side(responses):
    fit = pybjme.fit(responses, range(1, 6))
    assert "factor_choice" not in results_of(fit).post.known
    table = fit.factor_choice
    assert table.n_factors.tolist() == [1, 2, 3, 4, 5]
    expected = np.linalg.eigvalsh(pybjme.polychoric(responses))[::-1][:5]
    np.testing.assert_allclose(table.eigenvalue, expected, atol=1e-6)
    assert (table.eigenvalue > table.parallel).tolist() == [True] * 3 + [False] * 2
    # Further factors stay empty, and so tie.
    assert table.n_factors[table.bic < table.bic.min() + 1].min() == 3
    pd.testing.assert_frame_equal(fit.joint.factor_choice, table)


@pytest.mark.parametrize("criterion", ["auto", "bic"])
def test_a_long_range_is_not_fitted_in_full(responses, criterion):
    fit = pybjme.fit(responses, range(1, 20), factor_criterion=criterion)
    assert fit.n_factors == 3
    assert fit.factor_choice.bic.notna().sum() < 8


def test_the_choice_stays_within_the_range(responses):
    assert pybjme.fit(responses, [1, 2]).n_factors in (1, 2)
    with pytest.warns(pybjme.FitWarning, match="empty"):
        assert pybjme.fit(responses, [5, 6]).n_factors == 5
    with pytest.raises(pybjme.InputError, match="factor_criterion must be 'auto' or 'bic' or 'cv'"):
        pybjme.fit(responses, "auto", factor_criterion="aic")


def test_clean_scales_under_a_dominant_trait_are_all_counted():
    """Six scales share one trait and a seventh does not, so the widest gap is after two."""
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(1500, 1)) * np.r_[[0.75] * 6, 0]
    theta = shared + rng.normal(size=(1500, 7)) * np.r_[[0.66] * 6, 1]
    slopes = np.r_[[1.7] * 30, [3.5] * 7]
    latent = theta.repeat([5] * 6 + [7], axis=1) * slopes + rng.logistic(size=(1500, 37))
    levels = pybjme.explore(np.digitize(latent, [-2, -0.7, 0.7, 2]))
    assert levels.evidence.set_index("n_factors").gap[1:].idxmax() == 2
    assert levels.n_factors == 7


def test_explore_gives_the_levels_and_how_they_split():
    truth = Design(3000, 24, 4, cross_share=0, correlation=0.2).draw(0)
    levels = pybjme.explore(truth.responses, 6, min_loading=0.2)
    assert levels.evidence.n_factors.tolist() == [1, 2, 3, 4, 5, 6]
    assert (levels.n_factors, levels.fit().n_factors, levels.fit(2).min_loading) == (4, 4, 0.2)
    assert "With 4 factors" in repr(levels)
    mains = levels.factor_levels.query("n_factors == 4").set_index("item").factor
    assert pd.crosstab(mains, truth.loadings.idxmax(axis=1)).max().tolist() == [6] * 4
    assert (levels.splits.groupby("n_factors").n_items.sum() == 24).all()

    # Goldberg's correlations, from scores of the answers.
    correlations = pybjme.polychoric(truth.responses).to_numpy()
    upper, lower = (np.linalg.pinv(levels.loadings(k)) for k in (3, 4))
    common = levels.loadings(4) @ levels.factor_correlations(4) @ levels.loadings(4).T
    assert np.abs(np.triu(correlations - common, 1)).max() < 0.06
    covariances = upper @ common.to_numpy() @ np.vstack([lower, upper]).T
    expected = covariances[:, :4] / np.sqrt(covariances[:, 4:].diagonal())[:, None]
    found = levels.splits.query("n_factors == 4").pivot(
        index="parent", columns="factor", values="correlation"
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_fit_that_chose_keeps_its_levels(responses, tmp_path):
    pybjme.fit(responses, "auto").save(tmp_path / "fit.bjme")
    fit = pybjme.load(tmp_path / "fit.bjme")
    pd.testing.assert_frame_equal(fit.factor_levels, pybjme.explore(responses).factor_levels)
    texts = [own.get_text() for own in pybjme.plots.factor_tree(fit, n_factors=[2, 3]).texts]
    boxes = [text[:3] for text in texts if "items" in text]
    assert [sorted(boxes[:2]), sorted(boxes[2:])] == [["F1:", "F2:"], ["F1:", "F2:", "F3:"]]
    with pytest.raises(pybjme.InputError, match="no levels"):
        pybjme.plots.factor_tree(pybjme.fit(responses, 3))
    with pytest.raises(pybjme.InputError, match="takes no model"):
        pybjme.explore(responses, model={"A": "*"})
    with pytest.raises(pybjme.InputError, match="cannot carry max_factors=29"):
        pybjme.explore(responses, 29)
