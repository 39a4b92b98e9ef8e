import numpy as np
import pytest

import pybjme
from pybjme.r import compare
from pybjme.r._session import call

pytestmark = pytest.mark.needs_r


def simple_structure(n_categories):
    """Items with one loading each, so that a rotation finds the truth."""
    full = pybjme.simulate(800, 20, 2, n_categories, correlation=0.4, seed=2)
    return pybjme.Simulation(
        full.responses.iloc[:, :12],
        full.loadings[:12],
        full.intercepts[:12],
        full.factor_correlations,
        full.scores,
    )


@pytest.mark.parametrize(
    ("method", "package", "n_categories", "options"),
    [
        ("psych", "psych", 4, {}),
        ("lavaan", "lavaan", 4, {}),
        pytest.param("mirt", "mirt", 3, {"quadpts": 15, "TOL": 1e-3}, marks=pytest.mark.needs_mirt),
        ("lvmcomp_rotated", "lvmcomp2", 2, {"max_steps": 150}),
        ("lvmcomp", "lvmcomp2", 2, {"max_steps": 30, "split": False}),
    ],
)
def test_a_peer_recovers_the_truth(needs_package, method, package, n_categories, options):
    needs_package(package, optional=package == "lvmcomp2")
    truth = simple_structure(n_categories)
    found = compare(truth.responses, 2, method, truth=truth, options={method: options})
    row, (estimate,) = found.table.iloc[0], found.estimates.values()
    assert row["version"].startswith(package)
    assert row["loadings_error"] < (0.45 if method == "lvmcomp" else 0.3)
    assert row["intercepts_error"] < 0.2
    assert estimate.factor_correlations.iloc[0, 1] == pytest.approx(0.4, abs=0.15)
    assert (estimate.penalty > 0) == (method == "lvmcomp")
    assert estimate.cpu_seconds > 0


def test_mirtjml_recovers_a_long_test(needs_package):
    needs_package("mirtjml", optional=True)
    truth = pybjme.simulate(600, 100, 2, n_categories=2, correlation=0.5)
    found = compare(truth.responses, 2, "mirtjml", truth=truth, rotations="geomin", threads=1)
    row, (estimate,) = found.table, found.estimates.values()
    # Its loadings come rotated, and would give uncorrelated factors if taken as orthogonal.
    assert estimate.factor_correlations.iloc[0, 1] == pytest.approx(0.5, abs=0.15)
    assert row["congruence"].item() > 0.97
    assert row["intercepts_error"].item() < 0.2


def test_the_bic_of_lvmcomp_uses_the_marginal_likelihood():
    answers = simple_structure(2).responses
    fit = pybjme.fit(answers, 2)
    found = {"slopes": fit.loadings, "intercepts": fit.intercepts, "phi": fit.factor_correlations}
    quadrature = call("binary_log_likelihood", answers=answers, found=found)
    assert quadrature == pytest.approx(fit.log_likelihood, abs=0.5)


def test_psych_is_shown_as_psych_reports_it(r):
    answers = pybjme.r.load_data("bfi", "psych").iloc[:, :10]
    found = compare(
        answers, 2, ["bjme", "psych"], rotations=["quartimin", "varimax"], cuts=0,
        standardized_cuts=0.3,
    )  # fmt: skip
    whole, cut = (
        found.estimates[f"psych (quartimin, {label})"].standardized_loadings
        for label in ("0", "0.3 standardised")
    )
    own = np.array(r("unclass(psych::fa(psych::bfi[1:10], 2, cor = 'poly')$loadings)"))
    np.testing.assert_allclose(whole, pybjme.metrics.align(own, whole), atol=1e-3)
    assert cut.equals(whole.where(whole.abs() >= 0.3, 0.0))
    correlations = found.estimates["psych (varimax, 0)"].factor_correlations
    np.testing.assert_allclose(correlations, np.eye(2), atol=1e-9)
    assert len(found.table) == 5
    assert (found.table["congruence"] > 0.95).all()


def test_a_peer_that_cannot_run_is_reported():
    truth = simple_structure(4)
    weighted = pybjme.read_responses(truth.responses, weights=np.full(800, 2))
    options = {"psych": {"nonsense": 1}}
    found = compare(weighted, 2, ["lvmcomp", "lavaan", "psych", "bjme"], options=options)
    assert list(found.estimates) == ["bjme"]
    notes = found.table["note"]
    assert "only binary" in notes["lvmcomp"] or "not installed" in notes["lvmcomp"]
    assert "no case weights" in notes["lavaan"]
    assert "nonsense" in notes["psych"]
    assert notes["lavaan"] in repr(found)


@pytest.mark.parametrize(
    "wrong",
    [
        {"methods": ["mplus"]},
        {"rotations": "none"},
        {"cuts": -1},
        {"options": {"mrit": {}}},
        {"truth": np.ones((12, 3))},
    ],
)
def test_a_wrong_option_is_refused(wrong):
    with pytest.raises(pybjme.InputError, match=next(iter(wrong))):
        compare(simple_structure(4).responses, 2, **wrong)
