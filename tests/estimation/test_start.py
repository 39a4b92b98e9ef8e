import numpy as np
import pandas as pd
import pytest
from formulas import with_holes
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import pybjme
from pybjme._control import Control
from pybjme._engine.workers import Workers
from pybjme._start import correlations
from pybjme._start.dimension import ledermann_bound
from pybjme._start.factoring import minres
from pybjme._start.rotation import oblimin
from pybjme.metrics import align, recovery
from pybjme.r._session import rpy2_module


def pair(rho, n_categories, seed, n=600):
    rng = np.random.default_rng(seed)
    latent = rng.multivariate_normal([0, 0.4], [[1, rho], [rho, 1]], n)
    cuts = [np.linspace(-1.2, 1.2, count + 1)[1:-1] for count in n_categories]
    return pd.DataFrame(
        {name: np.digitize(x, c) for name, x, c in zip("xy", latent.T, cuts, strict=True)}
    )


def scipy_polychoric(frame):
    table = pd.crosstab(frame.x, frame.y).to_numpy()
    cuts = [
        stats.norm.ppf(np.r_[0, table.sum(axis).cumsum()] / table.sum()).clip(-8, 8)
        for axis in (1, 0)
    ]
    corners = np.stack(np.meshgrid(*cuts, indexing="ij"), axis=-1)

    def deviance(rho):
        below = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(corners)
        return -(table * np.log(np.diff(np.diff(below), axis=0).clip(1e-300))).sum()

    return optimize.minimize_scalar(deviance, bounds=(-0.995, 0.995), options={"xatol": 1e-6}).x


@pytest.mark.parametrize("rho", [-0.9, -0.3, 0, 0.6, 0.97])
@pytest.mark.parametrize("n_categories", [(2, 2), (2, 5), (6, 4)])
def test_polychoric_is_the_maximum_of_the_likelihood(rho, n_categories):
    frame = with_holes(pair(rho, n_categories, 0, n=3000), 0.2)
    assert pybjme.polychoric(frame).loc["x", "y"] == pytest.approx(
        scipy_polychoric(frame), abs=3e-4
    )


@given(seed=st.integers(0, 1000), rho=st.floats(-0.9, 0.9))
def test_polychoric_follows_reversal_and_weights(seed, rho):
    frame = pair(rho, (3, 4), seed, n=200)
    weights = np.random.default_rng(seed).integers(1, 4, 200)
    plain = pybjme.polychoric(frame.loc[frame.index.repeat(weights)]).loc["x", "y"]
    weighted = pybjme.polychoric(frame.assign(y=3 - frame.y), weights=weights).loc["y", "x"]
    assert weighted == pytest.approx(-plain, abs=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_empty_cell_gives_a_correlation_at_the_edge(sign):
    frame = pd.DataFrame([(0, 0)] * 30 + [(0, 1)] * 20 + [(1, 1)] * 40, columns=["x", "y"])
    frame["y"] = frame.y if sign == 1 else 1 - frame.y
    assert 0.95 < sign * pybjme.polychoric(frame).loc["x", "y"] < 1


def test_an_indefinite_matrix_is_smoothed_and_said_so():
    responses = with_holes(pybjme.simulate(80, 25, 2, 2).responses, 0.3)
    assert np.linalg.eigvalsh(pybjme.polychoric(responses, smooth=False))[0] < 0
    with pytest.warns(pybjme.DataWarning, match="smoothed"):
        smoothed = pybjme.polychoric(responses)
    assert np.linalg.eigvalsh(smoothed)[0] > 0
    np.testing.assert_array_equal(np.diag(smoothed), 1)


def test_a_pair_never_answered_together_is_named():
    responses = pybjme.simulate(200, 4, 1).responses.astype(float)
    responses.iloc[:100, 0] = responses.iloc[100:, 1] = np.nan
    with pytest.warns(pybjme.DataWarning, match="item1 with item2"):
        assert np.isnan(pybjme.polychoric(responses, smooth=False).iloc[0, 1])


@pytest.mark.parametrize("n_items", [12, 90])
def test_minres_and_oblimin_recover_a_simple_structure(n_items):
    loadings = np.tile(np.eye(3), (n_items // 3, 1)) * np.linspace(0.4, 0.8, n_items)[:, None]
    phi = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])
    matrix = loadings @ phi @ loadings.T
    np.fill_diagonal(matrix, 1)
    pairs = correlations.PairCorrelations(matrix, 1000 * (1 - np.eye(n_items)), 200)
    solution = oblimin(minres(pairs, 3, Workers(1)), Workers(1)).matched(loadings)
    np.testing.assert_allclose(solution.loadings, loadings, atol=0.005)
    np.testing.assert_allclose(solution.correlations, phi, atol=0.005)


def test_the_bound_on_factors_is_ledermanns():
    for n_items in range(1, 200):
        fitting = [k for k in range(n_items) if (n_items - k) ** 2 >= n_items + k]
        assert ledermann_bound(n_items) == max(fitting)


def test_the_item_bank_start_leads_to_the_structure():
    as_bank = Control(polychoric_categories=0)
    truth = pybjme.simulate(5000, 150, 3)
    responses = with_holes(truth.responses, 0.8)
    assert recovery(pybjme.fit(responses, 3, _control=as_bank), truth).msr < 0.02
    with pytest.warns(pybjme.DataWarning, match="copy mirrors item2"):
        pybjme.fit(responses.assign(copy=3 - responses.item2), 3, 50, False, _control=as_bank)


@pytest.mark.needs_r
def test_polychoric_matches_psych_on_bfi():
    robjects = rpy2_module("robjects")
    call = (
        "psych::polychoric(psychTools::bfi[1:25], correct = 0, smooth = FALSE, global = FALSE)$rho"
    )
    found = pybjme.polychoric(pybjme.r.load_data("bfi", package="psychTools").iloc[:, :25])
    np.testing.assert_allclose(found, np.array(robjects.r(call)), atol=0.002)


@pytest.mark.needs_r
def test_the_plug_in_matches_psych_on_spi():
    responses = pybjme.datasets.load_spi().responses.iloc[:, ::2]
    own, theirs = (pybjme.fit(responses, 5, 100, False, cov) for cov in ("polychoric", "psych"))
    np.testing.assert_allclose(align(own.loadings, theirs.loadings), own.loadings)
    np.testing.assert_allclose(own.factor_correlations, theirs.factor_correlations, atol=0.02)
