from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from formulas import (
    cell_log_p,
    codes_of,
    marginal_log_likelihood,
    partial_credit_log_p,
    second_differences,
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
    hessian = second_differences(value, point)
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


def with_an_unused_score(n, n_factors=1, shift=0.0):
    """Scores from 0 to 3 with slopes of one, six items a factor. Nobody has the score 1 in q1."""
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(n, n_factors)) + shift * (np.arange(n) % 2)[:, None]
    intercepts = np.tile([0, 0.8, 0.8, 0], (6 * n_factors, 1))
    intercepts[0, 1] = -np.inf
    logits = theta.repeat(6, axis=1)[:, :, None] * np.arange(4) + intercepts
    scores = (logits + rng.gumbel(size=logits.shape)).argmax(axis=2)
    return pd.DataFrame(scores).rename(columns=lambda j: f"q{j + 1}")


@pytest.mark.parametrize("by_levels", [False, True])
def test_an_unused_score_keeps_the_declared_spacing(by_levels, tmp_path):
    answers, scale = with_an_unused_score(3000), [0, 1, 2, 3, 4]
    data = answers.astype(pd.CategoricalDtype(scale, ordered=True)) if by_levels else answers
    with pytest.warns(pybjme.DataWarning, match="Nobody has the score 1 in 'q1'"):
        fit = pybjme.fit(data, 1, item_type="gpcm", categories=None if by_levels else scale)
    for found in (fit, from_bytes(to_bytes(fit))):
        np.testing.assert_allclose(found.loadings, 1, atol=0.12)
        assert found.categories["q1"] == (0, 1, 2, 3)
        assert found.intercepts.loc["q1"][1:].tolist() == pytest.approx([0.8, 0], abs=0.2)
        for table in (found.intercepts, found.intercepts_se, found.joint.intercepts):
            assert np.argwhere(table.isna()).tolist() == [[0, 0]]
        assert found.n_parameters == len(found.parameters) == 6 + 17
        assert "Nobody has the score" in found.warnings[0]
        assert found.predict_proba(answers[:50])["q1", 1].max() < 1e-3
        # A new respondent may have that score.
        scores = found.score(answers.iloc[[0] * 3].assign(q1=[0, 1, 2])).F1
        assert (np.diff(scores) > 0.05).all()
    assert fit.fit_indices.p_value > 0.01
    fit.report(tmp_path / "report.html")
    assert "<span>unused</span>" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(("most_together", "rtol"), [(3000, 0.03), (0, 0.3)])
def test_the_errors_beside_an_unused_score_are_those_of_the_integral(most_together, rtol):
    answers = with_an_unused_score(800)
    control = replace(DEFAULT, joint_information_up_to=most_together)
    with pytest.warns(pybjme.DataWarning, match="Nobody has"):
        fit = pybjme.fit(answers, 1, item_type="gpcm", categories=range(4), _control=control)

    def value(point):
        model = point[:6, None], np.r_[-50, point[6:]].reshape(6, 3), np.eye(1)
        return marginal_log_likelihood(answers.to_numpy(), *model, 31, partial_credit_log_p)

    point = fit.parameters.estimate.to_numpy()
    assert fit.log_likelihood == pytest.approx(value(point), abs=0.05)
    hessian = second_differences(value, point)
    np.testing.assert_allclose(fit.parameters.se, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol)


@pytest.mark.parametrize("tol", [0.01, 1e-6])
def test_an_unused_score_with_groups_and_several_factors(tol):
    answers, options = with_an_unused_score(3000, 2, 0.5), {"item_type": "gpcm", "tol": tol}
    with pytest.warns(pybjme.DataWarning, match="Nobody has"):
        fit = pybjme.fit(answers, 2, categories=range(4), groups=np.arange(3000) % 2, **options)
    assert fit.converged
    np.testing.assert_allclose(fit.loadings.max(axis=1), 1, atol=0.15)
    np.testing.assert_allclose(fit.group_means.loc[1], 0.5, atol=0.1)
    assert fit.parameters.se.between(0.01, 0.2).all()


def test_uneven_codes_get_a_warning_unless_the_item_is_graded_or_they_are_declared():
    answers = with_an_unused_score(600)
    with pytest.warns(pybjme.DataWarning, match=r"'q1' \(0, 2, 3\).*scored 0, 1, 2.*categories="):
        closed = pybjme.fit(answers, 1, item_type="gpcm")
    declared = pybjme.fit(answers, 1, item_type="gpcm", categories={"q1": [0, 2, 3]})
    graded = pybjme.fit(answers, 1, item_type={"q2:q6": "gpcm"}, categories=range(4))
    assert declared.loadings.equals(closed.loadings)
    assert (declared.warnings, graded.warnings, graded.categories["q1"]) == ((), (), (0, 2, 3))
