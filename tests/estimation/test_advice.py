"""Sound models are fitted without a warning, and a refusal names its real cause."""

import numpy as np
import pandas as pd
import pytest

import pybjme

AB = "A =~ x0 + x1 + x2 + x3; B =~ x4 + x5 + x6 + x7"


def answers(slopes, correlations, n=600, seed=0):
    rng = np.random.default_rng(seed)
    theta = rng.multivariate_normal(np.zeros(len(correlations)), correlations, n)
    latent = theta @ slopes.T + rng.logistic(size=(n, len(slopes)))
    return pd.DataFrame(np.digitize(latent, [-2, -0.7, 0.7, 2]) + 1).add_prefix("x")


def scales(correlations, **others):
    return answers(1.6 * np.repeat(np.eye(len(correlations)), 4, axis=0), correlations, **others)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_traits_that_correlate_negatively_are_no_response_style(seed):
    three = scales([[1, -0.55, 0], [-0.55, 1, 0], [0, 0, 1]], seed=seed)
    assert not pybjme.fit(three, 3).warnings
    assert not pybjme.fit(three, 2, items="x0:x7").warnings
    assert not pybjme.fit(scales([[1, -0.8], [-0.8, 1]], seed=seed), model=AB).warnings


@pytest.mark.filterwarnings("error")
def test_a_general_factor_with_items_of_its_own_is_identified_beside_two_others():
    slopes = np.column_stack([np.full(12, 1.5), np.repeat(np.eye(3), 4, axis=0)[:, 1:]])
    data = answers(slopes, np.eye(3), 2000)
    names = list(data)
    sets = {"G": names, "S1": names[4:8], "S2": names[8:]}
    model = "".join(f"{name} =~ {' + '.join(own)}\n" for name, own in sets.items())
    for zeros in ("G ~~ 0*S1 + 0*S2", "G ~~ 0*S1 + 0*S2; S1 ~~ 0*S2"):
        fit = pybjme.fit(data, model=model + zeros)
        assert ((fit.loadings - slopes).abs() / fit.loadings_se).max(axis=None) < 3.5


@pytest.mark.filterwarnings("ignore::pybjme.DataWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"model": AB},
        {"model": {"A": "x0,x1,x2,x3", "B": "x4:x7"}},
        {"n_factors": 2, "facets": {"pair": ["x2", "x3"]}},
        {"n_factors": 2, "groups": np.arange(600) % 2, "anchors": "x3"},
        {"n_factors": 2, "item_type": {"x3": "gpcm"}},
    ],
)
def test_an_option_that_names_a_constant_item_is_told_so(options):
    with pytest.raises(pybjme.InputError, match="'x3' is constant"):
        pybjme.fit(scales(np.eye(2)).assign(x3=1), **options)


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning", "error::RuntimeWarning")
def test_a_surveys_small_group_is_counted_in_respondents_and_spoils_no_other_error():
    data, rng = scales(np.eye(2)), np.random.default_rng(0)
    groups, weights = np.array([*"ab"])[np.arange(600) % 2], rng.uniform(0.4, 2, 600)
    options = {"model": AB, "dif": False}
    without = pybjme.fit(data[1:], groups=groups[1:], sampling_weights=weights[1:], **options)
    groups[0] = "c"
    with pytest.warns(pybjme.DataWarning, match=r"'c' \(1\)"):
        fit = pybjme.fit(data, groups=groups, sampling_weights=weights, **options)
    assert "clusters" not in str(fit.warnings)
    np.testing.assert_allclose(fit.loadings_se, without.loadings_se, rtol=0.05)


def close_traits(sizes, with_last):
    """Scales of these sizes that correlate at 0.8, apart from the last."""
    correlations = 0.8 + 0.2 * np.eye(len(sizes))
    correlations[-1, :-1] = correlations[:-1, -1] = with_last
    return answers(2.8 * np.repeat(np.eye(len(sizes)), sizes, axis=0), correlations, 1500)


def test_traits_that_oblimin_leaves_on_one_factor_are_not_all_passed_over():
    levels = pybjme.explore(close_traits((8, 3, 2), 0.6))
    assert levels.n_factors > 1
    assert set(levels.evidence.rotation) == {"oblique varimax"}


def test_a_scale_of_two_items_does_not_hide_the_others():
    assert pybjme.explore(close_traits((4, 4, 3, 3, 2), 0.3)).n_factors == 5


@pytest.mark.parametrize("n_twins", range(3))
def test_one_trait_stays_one_beside_twin_items(n_twins):
    twins = 2 * np.repeat(np.eye(6), 2, axis=0)[:, :n_twins]
    data = answers(np.column_stack([np.full(12, 2.5), twins]), np.eye(1 + n_twins), 1500)
    assert pybjme.explore(data).n_factors == 1


@pytest.mark.parametrize(("criterion", "column"), [("auto", "score"), ("bic", "bic")])
def test_the_summary_names_the_runner_up(criterion, column):
    data = scales(0.4 + 0.6 * np.eye(3))
    fit = pybjme.fit(data, range(1, 4), factor_criterion=criterion)
    ranked = fit.factor_choice.sort_values(column, ascending=column == "bic").n_factors.tolist()
    assert ranked[0] == fit.n_factors == 3
    assert f"The runner-up has {ranked[1]} factor" in fit.summary()
