"""The models of invariance where groups lack categories, and tests that rest on other fits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from truth.invariance import log_likelihood_at_mode

import pybjme
from pybjme._api.fit import Fit
from pybjme._control import DEFAULT
from pybjme._result.fit import results_of


def in_groups(seed, sizes=(100, 100), n_categories=11):
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    theta = rng.normal(size=(len(groups), 1)) + 0.5 * groups[:, None]
    latent = 1.6 * theta * np.linspace(0.8, 1.2, 6) + rng.logistic(size=(len(groups), 6))
    codes = np.digitize(latent + np.linspace(-0.5, 0.5, 6), np.linspace(-2, 2, n_categories - 1))
    return pd.DataFrame(codes).add_prefix("x"), groups


@pytest.mark.filterwarnings("ignore::pybjme.DataWarning", "ignore::pybjme.FitWarning")
@pytest.mark.parametrize(("seed", "sizes"), [(0, (60, 60)), (6, (50, 50)), (2, (30, 150, 25))])
def test_the_models_reach_their_maxima_with_empty_categories(seed, sizes):
    data, groups = in_groups(seed, sizes)
    assert (data.groupby(groups).nunique() < data.nunique()).any(axis=None)
    table = pybjme.fit(data, 1, groups=groups, dif=False).invariance()
    for name, is_metric in (("configural", False), ("metric", True)):
        arguments = data.to_numpy(), groups, np.ones(len(groups)), np.ones(6), is_metric
        assert table.log_likelihood[name] == pytest.approx(
            log_likelihood_at_mode(*arguments), abs=0.3
        )
    n_others, n_intercepts = len(sizes) - 1, (data.nunique() - 1).sum()
    assert table.lr_df.tolist()[1:] == [5 * n_others, (n_intercepts - 1) * n_others]


def with_record(fit, **changes):
    results = results_of(fit)
    record = replace(results.record, **changes)
    return Fit(replace(results, record=record, post=results.post.for_stage(record)))


def test_a_model_that_does_not_converge_gives_no_test():
    data, groups = in_groups(0, (300, 300), 5)
    fit = pybjme.fit(data, 1, groups=groups, dif=False)
    hurried = with_record(fit, control=replace(DEFAULT, refinement_steps=1, coarse_steps=1))
    with pytest.warns(pybjme.FitWarning, match="configural and metric models .* did not conv"):
        table = hurried.invariance()
    assert table.loc["configural", ["log_likelihood", "bic", "c2"]].isna().all()
    assert table.loc["metric", ["lr_chi_square", "lr_p_value"]].isna().all()

    plain = pybjme.fit(data, 1)
    assert pybjme.compare_fits(plain, fit).lr_p_value[2] < 0.01
    with pytest.warns(pybjme.FitWarning, match="one of them did not converge"):
        assert np.isnan(pybjme.compare_fits(plain, with_record(fit, converged=False)).lr_p_value[2])


def test_a_larger_model_with_a_lower_likelihood_gives_no_test():
    data, groups = in_groups(0, (300, 300), 5)
    fit = pybjme.fit(data, 1, groups=groups, dif=False)
    figures = results_of(fit).post.get("invariance")["figures"]
    figures[0, 0] = figures[1, 0] - 2
    with pytest.warns(pybjme.FitWarning, match="test of metric invariance is missing"):
        assert fit.invariance().lr_p_value.isna().tolist() == [True, True, False]

    equal = pybjme.fit(data, model="F =~ " + " + ".join("a*" + data.columns))
    free = pybjme.fit(data, 1)
    parameters = results_of(free).record.parameters
    astray = with_record(free, parameters=replace(parameters, loadings=parameters.loadings / 2))
    with pytest.warns(pybjme.FitWarning, match="larger model has the lower likelihood"):
        assert np.isnan(pybjme.compare_fits(equal, astray).lr_chi_square[2])


def test_fits_are_nested_only_if_their_covariates_and_groups_are_the_same():
    data, groups = in_groups(0, (200, 200), 5)
    rng = np.random.default_rng(0)
    data = data.assign(age=rng.normal(40, 10, 400) + groups, z=rng.normal(size=400))

    def df(small, large, **changed):
        fits = [
            pybjme.fit(table, 1, items="x*", **own)
            for table, own in ((data, small), (data.assign(**changed), large))
        ]
        return pybjme.compare_fits(*fits).lr_df.fillna(0)[2]

    one, two = {"covariates": "age"}, {"covariates": "age + z"}
    assert df(one, two) == df(one, two, age=12 * (40 - data.age)) == 1
    assert df(one, two | {"groups": groups, "dif": False}) == 3
    assert (
        df(one, two, age=1.0 * (data.age > 50)) == df(one, two, age=rng.permutation(data.age)) == 0
    )
    apart = {"groups": groups, "dif": False}
    assert df(apart, apart | one) == 1
    assert df(apart, apart | one | {"groups": rng.permutation(groups)}) == 0
