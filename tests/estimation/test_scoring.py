import pickle

import numpy as np
import pandas as pd
import pytest
from formulas import cell_log_p, codes_of, with_holes
from hypothesis import given
from hypothesis import strategies as st

import pybjme
from pybjme._engine.blocks import RespondentBlock


@pytest.fixture(scope="module")
def responses():
    answers = with_holes(pybjme.simulate(600, 16, 2).responses, 0.1)
    answers["item2"] = answers.item2.clip(upper=1)
    answers.iloc[7] = np.nan
    return answers.rename(index="p{}".format)


@pytest.fixture(scope="module")
def fit(responses):
    return pybjme.fit(responses + 1, 2)


def test_scoring_the_same_people_gives_their_scores(responses, fit):
    for stage in (fit, fit.joint):
        shuffled = (responses + 1).iloc[:, ::-1].assign(age=30)
        pd.testing.assert_frame_equal(stage.score(shuffled), stage.scores, atol=3e-4)
    with_errors = fit.score(responses + 1, se=True)
    np.testing.assert_allclose(with_errors[["F1_se", "F2_se"]], fit.scores_se, atol=3e-4)


def test_scores_are_close_to_posterior_means(responses, fit):
    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 81)] * 2), axis=-1).reshape(-1, 2)
    prior = -(grid @ np.linalg.inv(fit.factor_correlations) * grid).sum(axis=1) / 2
    for row, codes in enumerate(codes_of(responses[:20])):
        eta = grid @ fit.loadings.to_numpy().T
        density = np.exp(prior + cell_log_p(codes, eta, fit.intercepts.to_numpy()).sum(axis=1))
        np.testing.assert_allclose(fit.scores.iloc[row], density @ grid / density.sum(), atol=0.01)


@given(rows=st.lists(st.integers(0, 599), min_size=1, max_size=40))
def test_a_score_does_not_depend_on_the_other_rows(responses, fit, rows):
    everyone = fit.score(responses + 1)
    np.testing.assert_allclose(fit.score(responses.iloc[rows] + 1), everyone.iloc[rows], atol=1e-6)


def test_the_last_respondents_to_settle_get_the_same_scores_in_a_block_of_their_own(monkeypatch):
    truth = pybjme.simulate(6000, 16, 2)
    known = truth.scores[["F1"]].round()
    fit = pybjme.fit(truth.responses, 2, covariates=known)
    found, repack_marked = [], RespondentBlock.repack_marked
    monkeypatch.setattr(
        RespondentBlock,
        "repack_marked",
        lambda *own: found.append(repack_marked(*own)) or found[-1],
    )
    apart = fit.score(truth.responses, covariates=known, se=True)
    assert any(found)
    monkeypatch.setattr(RespondentBlock, "repack_marked", lambda *_: None)
    np.testing.assert_allclose(
        apart, fit.score(truth.responses, covariates=known, se=True), atol=1e-6
    )


def test_a_row_without_answers_gets_the_prior_and_a_flag(fit):
    assert fit.unanswered[fit.unanswered].index.tolist() == ["p7"]
    np.testing.assert_array_equal(fit.scores.loc["p7"], 0)
    np.testing.assert_allclose(fit.scores_se.loc["p7"], 1, atol=1e-5)
    assert fit.n_respondents == 599


def test_an_unseen_code_is_named(responses, fit):
    with pytest.raises(pybjme.InputError, match=r"item2.*\b4\b|\b4\b.*item2"):
        fit.score((responses + 1).assign(item2=4))


def test_probabilities_are_labelled_with_the_original_codes(responses, fit):
    table = fit.predict_proba(responses + 1)
    assert table["item2"].columns.tolist() == [1, 2]
    np.testing.assert_allclose(table.T.groupby("item").sum(), 1)
    eta = fit.score(responses + 1).to_numpy() @ fit.loadings.to_numpy().T
    second = np.exp(cell_log_p(np.ones(eta.shape, int), eta, fit.intercepts.to_numpy()))
    np.testing.assert_allclose(table.xs(2, axis=1, level="code"), second)


def test_the_summary_leaves_zeros_blank(fit):
    lines = {line.split()[0]: line.split()[1:] for line in fit.summary().splitlines()[6:22]}
    for item, loadings in fit.standardized_loadings.iterrows():
        shown = [*loadings[loadings != 0], fit.communalities[item], 1 - fit.communalities[item]]
        assert lines[item] == [f"{value:.2f}" for value in shown]
    assert repr(fit) == fit.summary()


def test_changing_a_table_does_not_change_the_fit(fit):
    for name in ("loadings", "intercepts", "scores", "factor_correlations", "reliability"):
        table = getattr(fit, name)
        table.iloc[0] = 99.0
        assert (getattr(fit, name).to_numpy() != 99).all()


def test_a_fit_can_be_sent_to_another_process(fit):
    assert pickle.loads(pickle.dumps(fit)).log_likelihood == fit.log_likelihood
