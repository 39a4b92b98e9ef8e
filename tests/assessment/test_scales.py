import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._assessment import short_forms as forms
from pybjme._control import Control
from pybjme._saving import to_bytes


def answers(slopes, n=1000, seed=0, cuts=(-1.5, -0.5, 0.5, 1.5)):
    rng = np.random.default_rng(seed)
    latent = rng.normal(size=(n, slopes.shape[1])) @ slopes.T + rng.logistic(size=(n, len(slopes)))
    return pd.DataFrame(np.digitize(latent, cuts) + 1.0).rename(columns=lambda j: f"q{j + 1}")


SLOPES = np.array([[2, 1.8, -1.6, 1.4, 1.2, 0, 0, 0, 0], [0, 0, 0, 0, 0.4, 1.8, 1.6, 1.4, -1.2]]).T
KEYS = {"A": ["q1", "q2", "-q3", "q4", "q5"], "B": ["q6", "q7", "q8", "-q9"]}


@pytest.fixture(scope="module")
def data():
    return answers(SLOPES).mask(np.random.default_rng(1).random((1000, 9)) < 0.15)


@pytest.fixture(scope="module")
def fit(data):
    return pybjme.fit(data, model=KEYS)


@pytest.mark.needs_r
def test_the_statistics_are_those_of_psych():
    from rpy2.robjects import r

    bfi, keys = (pybjme.r.load_data(name, package="psychTools") for name in ("bfi", "bfi.keys"))
    fit = pybjme.fit(bfi, model=keys)
    items = fit.item_statistics
    r("d <- psychTools::bfi[1:25]; k <- psych::KMO(d)")
    np.testing.assert_allclose(items.msa, r("k$MSAi"), atol=1e-5)
    test = r("unlist(psych::cortest.bartlett(cor(d, use = 'pairwise'), nrow(d)))[c(1, 3, 2)]")
    np.testing.assert_allclose(fit.factorability, [*r("k$MSA"), *test], rtol=1e-5)
    for name in keys:
        own = items[items.factor == name]
        signs = ", ".join(map(str, 1 - 2 * own.reversed))
        r(f"a <- psych::alpha(d[{tuple(own.index)}], keys = c({signs}))".replace("[(", "[c("))
        assert fit.scales.alpha[name] == pytest.approx(r("a$total$raw_alpha")[0], abs=1e-5)
        np.testing.assert_allclose(own.alpha_if_dropped, r("a$alpha.drop$raw_alpha"), atol=1e-5)
        found = own[["n", "item_rest", "sd"]].to_numpy().T.ravel()
        np.testing.assert_allclose(
            found, r("unlist(a$item.stats[c('n', 'r.drop', 'sd')])"), atol=1e-5
        )
        np.testing.assert_allclose(own.floor, r("a$response.freq[, 1]"), atol=1e-9)
        assert fit.scales["mean"][name] / 5 == pytest.approx(r("a$total$mean")[0], abs=0.002)


def test_ave_and_htmt_follow_their_formulas(data, fit):
    sizes, first, second = data.corr().abs().to_numpy(), slice(5), slice(5, 9)
    within = [
        sizes[own, own][np.triu_indices(own.stop - (own.start or 0), 1)].mean()
        for own in (first, second)
    ]
    np.testing.assert_allclose(
        fit.scales.htmt, sizes[first, second].mean() / np.sqrt(np.prod(within)), rtol=1e-5
    )
    np.testing.assert_allclose(fit.scales.ave, (fit.standardized_loadings**2).sum() / [5, 4])
    np.testing.assert_allclose(fit.item_statistics["mean"], data.mean())


@pytest.mark.filterwarnings("error")
def test_scales_that_share_an_item_have_no_htmt_and_say_so(data, fit):
    shared = pybjme.fit(data, model=KEYS | {"B": ["q5", *KEYS["B"]]})
    with pytest.warns(pybjme.FitWarning, match="'A', 'B' share items"):
        assert shared.scales.htmt.isna().all()
    assert fit.scales.htmt.notna().all()


def test_sums_turn_reversed_items_and_are_prorated(data, fit):
    own = data.assign(q3=6 - data.q3).iloc[:, :5]
    expected = (5 * own.mean(axis=1)).where(own.count(axis=1) >= 3)
    assert expected.isna().any()
    for found in (fit.sum_scores(), fit.sum_scores(data), from_bytes(to_bytes(fit)).sum_scores()):
        np.testing.assert_allclose(found.A, expected)
    np.testing.assert_allclose(fit.sum_scores(min_answered=1).A, own.sum(axis=1, skipna=False))
    np.testing.assert_allclose(
        fit.scales.loc["A", ["mean", "sd"]], [expected.mean(), expected.std()]
    )
    np.testing.assert_allclose(pybjme.fit(data, 2).sum_scores().F1, expected)


def test_an_answer_that_nobody_gave_still_belongs_to_the_scale(data):
    fit = pybjme.fit(data.assign(q3=data.q3.clip(lower=2), q1=data.q1.replace(3, 2)), model=KEYS)
    assert fit.item_statistics.floor.q3 == 0
    new = pd.DataFrame([[3, 5, 1, 5, 5, 1, 1, 1, 5]], columns=data.columns)
    assert fit.sum_scores(new).iloc[0].tolist() == [23, 4]


@settings(max_examples=5)
@given(st.integers(0, 100))
def test_weights_count_as_repeated_rows_in_either_layout(seed):
    rng = np.random.default_rng(seed)
    data = answers(np.full((30, 1), 1.5), 800, seed).mask(rng.random((800, 30)) < 0.73 * (seed % 2))
    weights = rng.integers(1, 3, 800)
    fit = pybjme.fit(data, 1, weights=weights, groups=np.arange(800) % 2, dif=False)
    covariances = data.loc[data.index.repeat(weights)].cov().to_numpy()
    alpha = 30 / 29 * (1 - np.trace(covariances) / covariances.sum())
    assert pytest.approx(alpha, abs=1e-5) == fit.scales.alpha.F1


def test_what_needs_unseen_pairs_is_nan_with_a_warning():
    data = answers(np.full((9, 1), 1.5))
    data.iloc[:500, 0] = data.iloc[500:, 1] = np.nan
    fit = pybjme.fit(data, 1)
    with pytest.warns(pybjme.FitWarning, match="Alpha .* never answered together"):
        assert np.isnan(fit.scales.alpha.F1)
    with pytest.warns(pybjme.FitWarning, match="KMO"):
        assert fit.factorability.isna().all()
    with pytest.raises(pybjme.InputError, match="never answered together"):
        fit.short_form(3)


@pytest.mark.parametrize("facets", [False, True])
def test_a_short_form_takes_only_one_of_some_twins(facets):
    slopes = np.column_stack([np.r_[[1.9] * 3, [1.5] * 5, [0.7] * 2], np.r_[[1.8] * 3, [0] * 7]])
    fit = pybjme.fit(answers(slopes, 3000), 1, facets=facets)
    form = fit.short_form(4).items_by_factor["F1"]
    assert len({"q1", "q2", "q3"} & set(form)) <= 1
    assert not {"q9", "q10"} & set(form)


def test_the_figures_of_a_short_form_are_not_flattered():
    """All items are alike, so every form is as good as the first four."""
    slopes = np.full((24, 1), 1.2)
    everyone = answers(slopes, 100_000)
    true = everyone.iloc[:, :4].sum(axis=1).corr(everyone.sum(axis=1))
    said, apparent = [], []
    for seed in range(1, 13):
        data = answers(slopes, 150, seed)
        form = pybjme.fit(data, 1).short_form(4)
        said.append(form.lengths.query("chosen").correlation.item())
        apparent.append(data[form.items_by_factor["F1"]].sum(axis=1).corr(data.sum(axis=1)))
    assert np.mean(apparent) > true + 0.03
    assert np.mean(said) == pytest.approx(true, abs=0.01)


def test_items_can_be_forced_in_and_out(fit):
    form = fit.short_form({"A": 3}, include="q5,q3", exclude=["q1"])
    assert form.items_by_factor == {"A": ["q2", "q3", "q5"]}
    assert form.keys == {"A": ["q2", "-q3", "q5"]}
    assert form.lengths.n_items.tolist() == [2, 3, 4]
    whole = from_bytes(to_bytes(fit)).short_form(4).lengths.query("factor == 'B'")
    assert whole.correlation.is_monotonic_increasing
    np.testing.assert_allclose(
        whole.iloc[-1][["correlation", "alpha"]].tolist(), [1, fit.scales.alpha.B], atol=1e-4
    )
    with pytest.warns(pybjme.FitWarning, match="'B' has only 4 items"):
        assert len(fit.short_form(5).items_by_factor["B"]) == 4
    for options, message in (
        ({"n_items": 1, "include": "q1,q2"}, "more than the form's 1"),
        ({"n_items": 2, "include": "q1", "exclude": "q1"}, "both have 'q1'"),
        ({"n_items": {"C": 2}}, "the scales are 'A', 'B'"),
        ({"n_items": 0}, "whole number"),
    ):
        with pytest.raises(pybjme.InputError, match=message):
            fit.short_form(**options)


def test_the_search_by_rows_agrees_with_a_plain_one_on_whole_matrices():
    """Fifty items are enough for the disturbed matrices to be formed in several batches."""
    n, control = 50, Control()
    slopes = np.random.default_rng(2).uniform(0.6, 2, (n, 1))
    covariances = answers(slopes, 2000).cov().to_numpy()
    is_apart, errors = ~np.eye(n, dtype=bool), np.full((n, n), 0.04)
    forced, allowed = np.arange(n) == 7, np.arange(n) != slopes.argmax()
    found = list(forms.short_forms(covariances, errors, is_apart, (forced, allowed), 4, control))

    def best_forms(matrix):
        shared = forms._common_covariances(matrix, is_apart)

        def merit(form):
            return shared[form].sum() / matrix[form][:, form].sum() ** 0.5

        def with_another(form):
            return [[*form, j] for j in range(n) if allowed[j] and j not in form]

        form = [7]
        for _ in range(3):
            form, better = None, max(with_another(form), key=merit)
            while form is None or merit(better) > merit(form) + 1e-9:
                form = better
                rests = [[j for j in form if j != out] for out in form if out != 7]
                better = max((new for rest in rests for new in with_another(rest)), key=merit)
        return form

    def figures(matrix, form):
        variance = matrix[form][:, form].sum()
        common = forms._common_covariances(matrix, is_apart)[form].sum()
        correlation = matrix[form].sum() / (variance * matrix.sum()) ** 0.5
        alpha = 4 / 3 * (1 - matrix.diagonal()[form].sum() / variance)
        return np.array([correlation, common**2 / variance, alpha])

    half = forms._sampling_errors(covariances, control.form_draws // 2) * errors
    held_out = []
    for draw in [*half, *-half]:
        form = best_forms(covariances + draw / 2)
        central, above, below = (figures(covariances + s * draw, form) for s in (0, 0.1, -0.1))
        held_out.append(central - 2 * (above - below) / 0.2)
    assert np.flatnonzero(found[-1][0]).tolist() == sorted(best_forms(covariances))
    assert found[-1][1] == pytest.approx(np.mean(held_out, axis=0), abs=1e-9)
