"""Missing codes in the columns of a design, and the design of those who are kept."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._result.fit import results_of
from pybjme._saving import to_bytes


@pytest.fixture
def _few_clusters_are_meant():
    """Silence the warning of a design with few clusters."""
    warnings.filterwarnings("ignore", "The design has only")


@pytest.fixture(scope="module")
def data():
    """Return 600 rows of five items, with a covariate, weights, and 30 clusters in 15 strata."""
    truth, rng, rows = pybjme.simulate(600, 5, 1), np.random.default_rng(0), np.arange(600)
    columns = {"x": truth.scores.F1 + rng.normal(size=600), "w": 1 + rows % 9}
    return truth.responses.assign(**columns, psu=rows // 20, stratum=rows // 40)


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize(
    ("option", "column"),
    [("sampling_weights", "w"), ("weights", "w"), ("clusters", "psu"), ("strata", "stratum")],
)
def test_a_missing_code_is_no_weight_cluster_or_stratum(data, option, column, is_long):
    def read(table, missing):
        table = table.filter(like="item").assign(**{column: table[column]})
        if is_long:
            table = table.reset_index(names="respondent")
            table = table.melt(["respondent", column], var_name="item", value_name="response")
        return pybjme.read_responses(table, missing=missing, long=is_long, **{option: column})

    coded = data.assign(**{column: data[column].mask(data.index == 4, 999)})
    for missing in ({column: 999}, 999):
        with pytest.raises(pybjme.InputError, match=r"(weight in|missing in .*, first in) row 5"):
            read(coded, missing)
    # A code for all columns is a value where it lies among the others.
    assert read(data, 9).n_respondents == 600


@pytest.mark.usefixtures("_few_clusters_are_meant")
def test_the_degrees_of_freedom_are_the_clusters_less_the_strata_and_the_terms(data):
    lonely = data.assign(stratum=np.where(data.psu < 10, data.stratum, 100 + data.psu))
    options = {"items": "item*", "clusters": "psu", "strata": "stratum"}
    assert results_of(pybjme.fit(lonely, 1, **options)).record.design_df == 5
    assert results_of(pybjme.fit(lonely, 1, covariates="x + w", **options)).record.design_df == 3
    with pytest.warns(pybjme.DataWarning, match="None is left"):
        fit = pybjme.fit(lonely, 1, covariates="x + poly(w, 4)", **options)
    assert fit.regression.p_value.isna().all()


@pytest.mark.usefixtures("_few_clusters_are_meant")
@pytest.mark.parametrize("form", ["table", "read"])
def test_a_cluster_that_loses_everyone_stays_with_totals_of_zero(data, form, tmp_path):
    is_lost = data.psu.isin([0, 2, 4, 6, 8])
    design = {"items": "item*", "clusters": "psu", "strata": "stratum", "sampling_weights": "w"}
    zero = pybjme.fit(data.assign(w=data.w.mask(is_lost, 0)), 1, covariates="x", **design)
    holed = data.assign(x=data.x.mask(is_lost))
    if form == "read":
        read = pybjme.read_responses(holed, **design)
        fit = pybjme.fit(read, 1, covariates=holed[["x"]], drop_unknown=True)
    else:
        fit = pybjme.fit(holed, 1, covariates="x", drop_unknown=True, **design)
    assert "only one cluster" not in fit.summary()
    for fresh_or_loaded in (fit, from_bytes(to_bytes(fit))):
        assert "30 clusters" in fresh_or_loaded.summary()
        pd.testing.assert_frame_equal(fresh_or_loaded.parameters, zero.parameters, rtol=2e-3)
        np.testing.assert_allclose(
            fresh_or_loaded.regression.p_value, zero.regression.p_value, rtol=0.05
        )
    fit.report(tmp_path / "report.html")


@pytest.mark.needs_r
def test_a_domains_variance_and_degrees_of_freedom_are_those_of_r(data):
    from rpy2.robjects import FloatVector, globalenv, r

    kept = ~data.psu.isin([0, 2, 4, 6, 8]).to_numpy()
    survey = pybjme.read_responses(data, "item*", clusters="psu", strata="stratum").survey
    domain = survey.of_rows(kept)
    globalenv["x"], globalenv["kept"] = FloatVector(data.x), FloatVector(kept + 0.0)
    r("""whole <- data.frame(x, kept, psu = 0:599 %/% 20, stratum = 0:599 %/% 40, w = 1)
      design <- survey::svydesign(~psu, strata = ~stratum, weights = ~w, data = whole)
      design <- subset(design, kept > 0)""")
    deviations = domain.units.deviations(domain.units.totals(data[["x"]].to_numpy()[kept]))
    assert np.linalg.norm(deviations) == pytest.approx(
        r("survey::SE(survey::svytotal(~x, design))")[0]
    )
    assert domain.df == r("survey::degf(design)")[0]
