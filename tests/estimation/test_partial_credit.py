import numpy as np
import pandas as pd
import pytest
from formulas import (
    cell_log_p,
    codes_of,
    differences,
    marginal_log_likelihood,
    partial_credit_log_p,
    with_holes,
)
from hypothesis import given
from hypothesis import strategies as st

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._control import DEFAULT
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._families.kinds import ItemKinds
from pybjme._joint.solver import find_mode
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._saving import to_bytes
from pybjme.metrics import recovery

IS_PARTIAL = np.arange(8) < 4


def mixed_log_p(codes, eta, intercepts):
    partial = partial_credit_log_p(codes, eta, intercepts)
    graded = cell_log_p(codes, eta, np.where(IS_PARTIAL[:, None], [1, 0], intercepts))
    return np.where(IS_PARTIAL, partial, graded)


@pytest.fixture(scope="module")
def mixed():
    graded, partial = (pybjme.simulate(700, 8, 2, 3, 0.4, item_type=t) for t in ("graded", "gpcm"))
    responses = with_holes(partial.responses.iloc[:, :4].join(graded.responses.iloc[:, 4:]), 0.1)
    pattern = graded.loadings != 0
    return responses, pybjme.fit(responses, 2, pattern=pattern, item_type={"item1:item4": "gpcm"})


def test_the_structure_of_partial_credit_items_is_recovered():
    truths = [pybjme.simulate(1000, 30, 3, seed=seed, item_type="gpcm") for seed in range(6)]
    fits = [pybjme.fit(truth.responses, 3, item_type="gpcm") for truth in truths]
    means = pd.DataFrame(map(recovery, fits, truths)).mean()
    assert means.msr < 0.01
    assert means.loadings_error < 0.13
    assert recovery(fits[0].joint, truths[0]).fnr < 0.05
    # The standardised loadings are those that reproduce the polychoric correlations.
    assert max(fit.srmr for fit in fits) < 0.03


def test_a_mixed_test_has_the_likelihood_and_errors_of_the_integral(mixed):
    responses, fit = mixed
    free = fit.loadings.to_numpy() != 0

    def value(point, n_nodes=21):
        loadings = np.zeros(free.shape)
        loadings[free] = point[: free.sum()]
        intercepts = point[free.sum() : -1].reshape(8, 2)
        covariance = np.array([[1, point[-1]], [point[-1], 1]])
        codes = codes_of(responses)
        return marginal_log_likelihood(
            codes, loadings, intercepts, covariance, n_nodes, mixed_log_p
        )

    tables = fit.loadings.to_numpy()[free], fit.intercepts.to_numpy().ravel()
    point = np.r_[*tables, fit.factor_correlations.iloc[0, 1]]
    assert fit.item_types.tolist() == ["gpcm"] * 4 + ["graded"] * 4
    assert fit.log_likelihood == pytest.approx(value(point, 41), abs=0.05)
    hessian = differences(lambda p: differences(value, p, 1e-3), point, 1e-3)
    found = np.r_[fit.loadings_se.to_numpy()[free], fit.intercepts_se.to_numpy().ravel()]
    np.testing.assert_allclose(found, np.sqrt(np.diag(np.linalg.inv(-hessian)))[:-1], rtol=0.04)


def test_a_mixed_fit_is_saved_scored_and_reported(mixed, tmp_path):
    responses, fit = mixed
    loaded = from_bytes(to_bytes(fit))
    assert b'"version": 2' in to_bytes(fit)
    assert loaded.item_types.equals(fit.item_types)
    np.testing.assert_allclose(loaded.score(responses), fit.scores, atol=2e-3)
    eta = loaded.score(responses[:5]).to_numpy() @ fit.loadings.to_numpy().T
    expected = np.exp(mixed_log_p(np.ones((5, 8), int), eta, fit.intercepts.to_numpy()))
    np.testing.assert_allclose(loaded.predict_proba(responses[:5]).xs(1, axis=1, level=1), expected)
    assert "generalised partial credit model" in loaded.summary()
    loaded.report(tmp_path / "report.html")
    assert "4 items had the generalised" in (tmp_path / "report.html").read_text("utf-8")


def test_with_two_categories_it_is_the_graded_model():
    responses = pybjme.simulate(800, 12, 2, 2).responses
    graded, partial = (pybjme.fit(responses, 2, item_type=name) for name in ("graded", "gpcm"))
    for name in ("loadings", "standardized_loadings", "intercepts", "loadings_se"):
        np.testing.assert_allclose(getattr(partial, name), getattr(graded, name), atol=0.01)


def test_weights_and_sparse_data():
    truth = pybjme.simulate(4000, 60, 2, item_type="gpcm")
    responses, weights = with_holes(truth.responses, 0.75), 1 + np.arange(4000) % 2
    weighted = pybjme.fit(responses, 2, weights=weights, item_type="gpcm")
    repeated = pybjme.fit(responses.loc[responses.index.repeat(weights)], 2, item_type="gpcm")
    assert recovery(weighted, truth).msr < 0.03
    np.testing.assert_allclose(weighted.loadings, repeated.loadings, atol=0.02)


@given(seed=st.integers(0, 1000), n_categories=st.integers(2, 7))
def test_the_joint_objective_never_falls_even_from_a_wild_start(seed, n_categories):
    rng = np.random.default_rng(seed)
    truth = pybjme.simulate(150, 8, 2, n_categories, seed=seed)
    responses = pybjme.read_responses(with_holes(truth.responses, 0.2))
    kinds = ItemKinds(responses.codebook.n_categories, ("gpcm",) * responses.n_items)
    shape = (responses.n_items, kinds.n_categories.max() - 1)
    phi = 0.6 + 0.4 * np.eye(2)
    start = Parameters.plain(rng.normal(0, 2, (shape[0], 2)), rng.normal(0, 3, shape), kinds, phi)
    with Workers(1) as workers:
        sample = open_sample(responses, workers)
        mode = find_mode(sample, start, ParameterTable.exploratory(kinds, 2), DEFAULT, 3.0, 1e-3)
    assert np.diff(mode.trace).min() > -0.01


@pytest.mark.parametrize(
    ("item_type", "message"),
    [("nominal", "'graded' or 'gpcm'.*'nominal'"), ({"iten1": "gpcm"}, "Did you mean 'item1'")],
)
def test_a_wrong_item_type_is_named(mixed, item_type, message):
    with pytest.raises(pybjme.InputError, match=message):
        pybjme.fit(mixed[0], 2, item_type=item_type)
