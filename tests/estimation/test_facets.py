from dataclasses import replace
from itertools import combinations, product
from pathlib import Path
from time import process_time

import numpy as np
import pandas as pd
import pytest
from formulas import (
    cell_log_p,
    codes_of,
    differences,
    partial_credit_log_p,
    two_tier_log_likelihoods,
    with_holes,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import pybjme
from pybjme._control import DEFAULT
from pybjme._engine import blocks
from pybjme._model.factors import match_columns
from pybjme._start.facets import partition

pytestmark = pytest.mark.filterwarnings("error::pybjme.ConvergenceWarning")


def pairs(facets):
    return {pair for _, own in facets.groupby("facet") for pair in combinations(own.item, 2)}


def drawn(seed, sizes, n_traits=3, n=1500, n_categories=5, slopes=(1, 1.5), shifts=0):
    """Simple structure, with reversed items. Each trait's items are cut into sets of `sizes`."""
    rng, sets = np.random.default_rng(seed), np.arange(n_traits * len(sizes))
    labels = sets.repeat(np.tile(sizes, n_traits))
    signs = rng.choice([-1, 1], (len(labels), 1), p=[0.3, 0.7])
    traits = np.eye(n_traits)[labels // len(sizes)] * rng.uniform(1, 2, signs.shape) * signs
    members = (labels[:, None] == sets)[:, np.tile(sizes, n_traits) > 1]
    facets = members * rng.uniform(*slopes, signs.shape) * signs
    scores = rng.multivariate_normal(np.zeros(n_traits), 0.3 + 0.7 * np.eye(n_traits), n)
    own = rng.normal(size=(n, members.shape[1])) + shifts
    latent = scores @ traits.T + own @ facets.T + rng.logistic(size=(n, len(labels)))
    cuts = np.linspace(-2, 2, n_categories - 1) if n_categories > 2 else [0]
    answers = pd.DataFrame(np.digitize(latent, cuts)).add_prefix("q")
    rows = [(f"S{f}", f"q{j}", facets[j, f]) for f, j in np.argwhere(members.T)]
    return answers, pd.DataFrame(rows, columns=["facet", "item", "loading"]), traits, scores


@pytest.mark.parametrize("sizes", [(5, 3, 2), (4, 4, 4), (2, 2, 2, 1), (5, 1, 1, 1, 1, 1)])
def test_facets_are_found_and_the_scores_errors_allow_for_them(sizes):
    answers, facets, traits, scores = drawn(0, sizes)
    fit, plain = pybjme.fit(answers, 3, facets=True), pybjme.fit(answers, 3)
    assert pairs(fit.facets) == pairs(facets)
    assert (fit.loadings.shape[1], fit.facet_scores.shape[1]) == (3, facets.facet.nunique())
    order, signs = match_columns(fit.loadings.to_numpy(), traits)
    means, errors = fit.scores.to_numpy()[:, order] * signs, fit.scores_se.to_numpy()[:, order]
    assert 0.935 < (np.abs(means - scores) < 1.96 * errors).mean() < 0.965
    true = np.diag(np.corrcoef(means.T, scores.T), 3).mean() ** 2
    assert abs(fit.reliability.mean() - true) < 0.02 < plain.reliability.mean() - true
    assert fit.fit_indices.p_value > 0.01 > plain.fit_indices.p_value
    assert "facets=True" in plain.summary()


@pytest.mark.parametrize("seed", range(6))
def test_plain_data_have_no_facets(seed):
    design = [(1500, 30, 3), (300, 12, 3), (1500, 20, 2, 2), (10_000, 9, 3, 6)][seed % 4]
    answers = pybjme.simulate(*design, correlation=0.3, seed=seed).responses
    fit, plain = pybjme.fit(answers, design[2], facets=True), pybjme.fit(answers, design[2])
    assert (len(fit.facets), fit.facet_scores.shape) == (0, (len(answers), 0))
    assert fit.loadings.equals(plain.loadings)
    assert "No facet was found" in fit.summary()
    assert "facets" not in plain.summary()


@pytest.mark.parametrize(("n_categories", "item_type"), [(2, "graded"), (3, "graded"), (3, "gpcm")])
def test_given_facets_are_at_the_maximum_of_the_two_tier_likelihood(n_categories, item_type):
    answers, facets, _, _ = drawn(3, (3, 2, 2, 1, 1), 1, 1200, n_categories)
    if (facets.loading[3:5].prod()) > 0:
        answers["q3"] = n_categories - 1 - answers.q3
    answers = with_holes(answers, 0.05)
    fit = pybjme.fit(answers, 1, facets=facets, item_type=item_type)
    table, codes, found = fit.parameters, codes_of(answers), fit.facets
    log_p = cell_log_p if item_type == "graded" else partial_credit_log_p
    # A pair's parameter is the slope of its first item.
    firsts = found.groupby("facet").item.transform(
        lambda own: own.iloc[0] if len(own) == 2 else own
    )
    places = table.index.get_indexer("slope[" + firsts + ", " + found.facet + "]")
    signs = np.sign(found.loading * table.estimate.to_numpy()[places]).to_numpy()
    assert signs.min() == -1
    cells = answers.columns.get_indexer(found.item), pd.factorize(found.facet)[0]

    def each(values):
        slopes = np.zeros((9, 3))
        slopes[cells] = values[places] * signs
        intercepts = values[table.parameter == "intercept"].reshape(9, -1)
        return two_tier_log_likelihoods(
            codes, values[table.factor == "F1"], slopes, intercepts, log_p
        )

    estimates = table.estimate.to_numpy()
    assert each(estimates).sum() == pytest.approx(fit.log_likelihood, abs=0.5)
    scores = differences(each, estimates)
    covariance = np.linalg.inv(scores.T @ scores)
    assert np.abs(covariance @ scores.sum(axis=0) / table.se).max() < 0.15
    np.testing.assert_allclose(table.se, np.sqrt(covariance.diagonal()), rtol=0.15)


def test_draws_beside_the_facets_agree_with_a_grid():
    answers, facets, traits, _ = drawn(1, (3, 2, 2), n_categories=2)
    options = {"pattern": traits != 0, "facets": facets}
    fit = pybjme.fit(answers, 3, **options)
    exact = pybjme.fit(answers, 3, _control=replace(DEFAULT, quadrature_factors=4), **options)
    assert fit.log_likelihood_se > 0 == exact.log_likelihood_se
    assert fit.log_likelihood == pytest.approx(exact.log_likelihood, abs=2)
    assert (
        (fit.parameters.estimate - exact.parameters.estimate) / fit.parameters.se
    ).abs().max() < 0.2


def test_the_slopes_of_binary_pairs_are_unbiased():
    answers, _, _, _ = drawn(2, (2,) * 10, 1, 20_000, 2, slopes=(1.5, 1.5))
    assert pybjme.fit(answers, 1, facets=True).facets.loading.abs().mean() == pytest.approx(
        1.5, abs=0.04
    )


@pytest.mark.filterwarnings("ignore:Factor .* has collapsed")
def test_twins_do_not_take_over_a_trait():
    answers, facets, traits, _ = drawn(0, (2, 1, 1, 1), 2, slopes=(3.5, 3.5))
    fit, plain = (pybjme.fit(answers, 2, facets=asked) for asked in (True, False))
    assert pairs(fit.facets) == pairs(facets)
    true = np.abs(traits).max(axis=1)[:2] / np.sqrt(
        1.702**2 + 3.5**2 + (traits[:2] ** 2).sum(axis=1)
    )
    found, pulled = (own.standardized_loadings.abs().max(axis=1)[:2] for own in (fit, plain))
    assert np.abs(found - true).max() < 0.06 < 0.3 < (pulled - true).min()
    assert fit.facets.residual_correlation.abs().between(0.75, 0.87).all()


@pytest.mark.parametrize("dif", [True, False])
def test_a_facets_mean_is_not_taken_for_dif(dif):
    groups = np.arange(3000) % 2
    shifts = np.outer(groups, 0.7 * (np.arange(9) == 0))
    answers, facets, _, _ = drawn(0, (4, 3, 3), n=3000, shifts=shifts)
    fit = pybjme.fit(answers, 3, groups=groups, facets=facets, dif=dif)
    means = fit.parameters.query("parameter == 'mean'").set_index("factor").estimate
    assert set(means.index) == {"F1", "F2", "F3", "S0"}
    assert abs(means["S0"]) == pytest.approx(0.7, abs=0.15)
    assert (len(fit.dif), fit.group_means.shape) == (0, (2, 3))
    assert fit.group_means.abs().max(axis=None) < 0.12
    assert fit.fit_indices.p_value > 0.01
    assert not fit.warnings


@pytest.mark.filterwarnings("ignore::pybjme.DataWarning")
def test_testlets_are_found_in_booklets_and_in_either_layout(monkeypatch):
    answers, facets, _, _ = drawn(0, (4,) * 14, 1, 8000, 2)
    first = np.arange(8000)[:, None] % 14
    answers = answers.where((np.arange(56) // 4 - first) % 14 < 4)
    fit = pybjme.fit(answers, 1, facets=True)
    assert len(pairs(fit.facets) ^ pairs(facets)) < 0.1 * len(pairs(facets))
    listed = fit.log_likelihood
    monkeypatch.setattr(blocks, "suits_sparse_layout", lambda *_: False)
    dense = pybjme.fit(answers, 1, facets=True)
    np.testing.assert_allclose(fit.facets.loading, dense.facets.loading, atol=0.02)
    assert listed == pytest.approx(dense.log_likelihood, abs=0.3)


def test_omega_tells_the_traits_share_from_the_facets():
    answers, facets, traits, scores = drawn(0, (4, 3, 3), 1, 20_000)
    omega = pybjme.fit(answers, 1, facets=facets).omega.iloc[0]
    signs = np.sign(traits[:, 0])
    sums = answers.to_numpy() @ signs
    explained = np.polyval(np.polyfit(scores[:, 0], sums, 5), scores[:, 0]).var() / sums.var()
    assert omega.omega == pytest.approx(explained, abs=0.015)
    # Two sittings of the same respondents share their traits and their facets.
    rng, slopes = np.random.default_rng(1), facets.pivot(index="item", columns="facet").fillna(0)
    common = scores @ traits.T + rng.normal(size=(20_000, 3)) @ slopes.to_numpy().T
    sittings = np.digitize(common + rng.logistic(size=(2, *common.shape)), np.linspace(-2, 2, 4))
    retest = np.corrcoef(sittings @ signs)[0, 1]
    assert omega.omega + omega.omega_facets == pytest.approx(retest, abs=0.01)
    assert omega.omega_facets > 0.1


def test_information_is_that_of_the_testlets_patterns():
    answers, facets, _, _ = drawn(0, (4, 3, 1, 1), 1, 3000, 2)
    fit = pybjme.fit(answers, 1, facets=facets)
    slopes, intercepts = fit.loadings.iloc[:, 0], fit.intercepts.iloc[:, 0]
    nodes, masses = np.polynomial.hermite_e.hermegauss(31)
    sets = [own.set_index("item").loading for _, own in fit.facets.groupby("facet")]
    sets += [pd.Series({item: 0.0}) for item in ("q7", "q8")]

    def shares(own, theta):
        p = expit((slopes * theta + intercepts)[own.index].to_numpy() + np.outer(nodes, own))
        patterns = np.array([*product([0, 1], repeat=len(own))])[:, None]
        return np.where(patterns, p, 1 - p).prod(axis=2) @ masses / masses.sum()

    for theta in (-1.5, 0, 1):
        slopes_of = [(shares(s, theta + 1e-4) - shares(s, theta - 1e-4)) / 2e-4 for s in sets]
        exact = sum((d**2 / shares(s, theta)).sum() for d, s in zip(slopes_of, sets, strict=True))
        assert fit.information([theta]).iloc[0, 0] == pytest.approx(exact, rel=0.07)


def test_stability_keeps_the_facets_out_of_the_traits():
    answers, facets, _, _ = drawn(0, (5, 3, 2))
    fit = pybjme.fit(answers, 3, facets=facets)
    found, main = fit.stability(30), fit.loadings.abs() > 0.7
    middle = ((found.lower + found.upper) / 2 - fit.loadings) / fit.loadings_se
    assert middle[main].abs().mean(axis=None) < 0.6
    assert found.congruence.min() > 0.98


@pytest.mark.parametrize("is_known", [False, True])
def test_a_trait_that_is_one_facet_is_named(is_known):
    answers, _, traits, _ = drawn(0, (1,) * 5, 2)
    options = {"pattern": traits != 0} if is_known else {}
    with pytest.warns(pybjme.FitWarning) as caught:
        pybjme.fit(answers, 2, facets={"all": "q0:q4", "two": "q5:q6"}, **options)
    message = "hardly any items outside 'all'," if is_known else "facet 'all' have little to do"
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"facets": {"a": ["q0", "q1"], "b": "q1:q3"}}, "'q1' is in the facets 'a', 'b'"),
        ({"facets": {"a": "q0"}}, "'a' has only 'q0'"),
        ({"facets": {"a": "q*"}}, "'a' has every item"),
        ({"facets": {"a": ["q0", "Q1"]}}, "Did you mean 'q1'"),
        ({"facets": {"F2": ["q0", "q1"]}}, "also the name of a factor"),
        ({"facets": [["q0", "q1"]]}, "facets must be True, False, a mapping"),
        ({"facets": True, "refine": False}, "facets= needs the refinement"),
    ],
)
def test_sets_that_cannot_work_are_refused(options, message):
    with pytest.raises(pybjme.InputError, match=message):
        pybjme.fit(drawn(0, (1,) * 5, 2, 100)[0], 2, **options)


@given(seed=st.integers(0, 10_000))
def test_no_move_of_one_item_improves_a_partition(seed):
    noise = np.random.default_rng(seed).normal(-0.3, 1, (12, 12))
    gains = (noise + noise.T) * (1 - np.eye(12))
    members = partition(gains)
    assert members.sum(axis=1).max() <= 1
    to_sets = gains @ members
    own = (to_sets * members).sum(axis=1, keepdims=True)
    assert (own >= np.maximum(to_sets, 0) - 1e-9).all()


def test_a_partition_of_many_items_is_quick():
    noise = np.random.default_rng(0).normal(-1.5, 1, (2000, 2000))
    start = process_time()
    assert partition(noise + noise.T).sum() > 1500
    assert process_time() - start < 3  # searching all pairs at each step takes over 10 s


@pytest.mark.needs_r
def test_the_facets_of_spi_are_those_of_its_key():
    spi = pybjme.datasets.load_spi(facets=True)
    key = spi.key.abs().idxmax(axis=1).rename_axis("item").reset_index(name="facet")
    found, true = pairs(pybjme.fit(spi.responses, 5, facets=True).facets), pairs(key)
    assert len(found & true) > max(0.85 * len(found), 0.95 * len(true))


@pytest.mark.needs_r
def test_given_facets_agree_with_mirts_bfactor():
    mirt = pd.read_csv(Path(__file__).parents[1] / "reference/mirt_spi_bfactor.csv", index_col=0)
    answers, slopes = pybjme.r.load_data("spi", package="psychTools")[:1500], mirt.filter(like="a")
    sets = {name: list(own.index[own != 0]) for name, own in slopes.iloc[:, 1:].items()}
    fit = pybjme.fit(answers[mirt.index], 1, facets=sets)
    found = fit.parameters.query("parameter == 'slope'")
    theirs = slopes.rename(columns={"a1": "F1"}).stack()
    theirs = theirs[list(zip(found.item, found.factor, strict=True))]
    assert ((found.estimate.abs() - theirs.abs().to_numpy()) / found.se).abs().max() < 0.2
    assert fit.log_likelihood == pytest.approx(-29910.6, abs=0.5)


@pytest.mark.filterwarnings("ignore::pybjme.DataWarning")
@pytest.mark.parametrize("seed", [1, 3])
def test_missing_answers_make_neither_facets_nor_model_error(seed):
    answers = with_holes(pybjme.simulate(5000, 60, 3, correlation=0.3, seed=seed).responses, 0.7)
    fit = pybjme.fit(answers, 3, facets=True)
    assert (len(fit.facets), fit.min_loading) == (0, 0)


def test_sparse_data_keep_their_standard_errors():
    z = []
    for seed in range(3):
        answers, facets, traits, _ = drawn(seed, (3, 2, 1, 1, 1, 1), n=5000)
        fit = pybjme.fit(with_holes(answers, 0.72), 3, pattern=traits != 0, facets=facets)
        assert fit.parameters.se.notna().all()
        z.append(((fit.loadings.abs() - np.abs(traits)) / fit.loadings_se).to_numpy()[traits != 0])
    assert 0.8 < np.std(z) < 1.25


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
def test_the_errors_of_steep_facets_are_those_of_the_plain_hessian():
    rng = np.random.default_rng(0)
    members = np.eye(3)[[0, 0, 0, 1, 1, 1, 2, 2, 2], :2]
    eta = 1.5 * rng.normal(size=(4000, 1)) + 3 * rng.normal(size=(4000, 2)) @ members.T
    answers = pd.DataFrame((eta + rng.logistic(size=eta.shape) > 0) * 1, columns=list("abcdefghi"))
    fit = pybjme.fit(answers, 1, facets={"A": list("abc"), "B": list("def")})
    counts = answers.value_counts()
    signs = 2 * counts.index.to_frame().to_numpy() - 1
    nodes, masses = np.polynomial.hermite_e.hermegauss(31)
    masses /= masses.sum()

    def log_posterior(values):
        slopes, on_facets, intercepts = values[:9], np.r_[values[9:15], 0, 0, 0], values[15:]
        eta = slopes * nodes[:, None, None] + on_facets * nodes[:, None] + intercepts
        rights = 1 / (1 + np.exp(-eta))
        likelihoods = 1
        for items in np.split(np.arange(9), 3):
            patterns, which = np.unique(signs[:, items], axis=0, return_inverse=True)
            cells = np.where(
                patterns[:, None, None] > 0, rights[..., items], 1 - rights[..., items]
            )
            likelihoods = likelihoods * (cells.prod(axis=3) @ masses)[which.ravel()]
        return counts @ np.log(likelihoods @ masses) - values[:15] @ values[:15] / 50

    table = fit.parameters
    is_slope = table.parameter == "slope"
    on_trait = is_slope & (table.factor == "F1")
    rows = pd.concat([table[on_trait], table[is_slope & ~on_trait].sort_values("item")])
    rows = pd.concat([rows, table[table.parameter == "intercept"]])
    point, steps = rows.estimate.to_numpy(), 0.01 * np.eye(24)
    hessian = np.zeros((24, 24))
    for p, q in zip(*np.tril_indices(24), strict=True):
        corners = [(a * b, a * steps[p] + b * steps[q]) for a in (1, -1) for b in (1, -1)]
        value = sum(sign * log_posterior(point + move) for sign, move in corners)
        hessian[p, q] = hessian[q, p] = value / 4e-4
    np.testing.assert_allclose(rows.se, np.sqrt(np.linalg.inv(-hessian).diagonal()), rtol=0.03)
