from dataclasses import replace

import numpy as np
import pytest
from formulas import codes_of, marginal_log_likelihood

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._control import DEFAULT, Control
from pybjme._engine.passes import Iterate
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._model.parameters import Parameters
from pybjme._model.table import FREE, TIED, ParameterTable
from pybjme._refinement.em import VariationalEM
from pybjme._result.fit import results_of
from pybjme._saving import to_bytes


def test_tied_slopes_on_an_uncorrelated_factor_maximise_the_likelihood():
    rng = np.random.default_rng(0)
    slopes = np.column_stack([rng.uniform(1, 2, 12) * np.tile([1, -1], 6), np.full(12, 0.7)])
    latent = rng.normal(size=(1500, 2)) @ slopes.T + rng.logistic(size=(1500, 12))
    responses = pybjme.read_responses(np.digitize(latent, [-1, 0, 1]))
    start = Parameters.graded(
        np.sign(slopes[:, :1]), np.tile([1.0, 0, -1], (12, 1)), np.full(12, 4), np.eye(1)
    ).extended(np.full((12, 1), 0.3))
    table = ParameterTable.from_pattern(start.kinds, np.ones((12, 1)))
    table = table.with_uncorrelated_factor(np.full(12, TIED))
    with Workers(1) as workers:
        em = VariationalEM(open_sample(responses, workers), Iterate(start), table, DEFAULT, False)
        for _ in range(60):
            em.step(table.penalty_weights(0))
    end = em.estimates
    assert np.ptp(end.loadings[:, 1]) == 0
    assert end.covariance[0, 1] == 0
    assert len(table.numbering(end)) == 12 + 1 + 36
    codes = codes_of(responses.to_frame())
    values = [
        marginal_log_likelihood(codes, end.loadings + np.r_[0, move], end.intercepts, np.eye(2))
        for move in (-0.02, 0, 0.02)
    ]
    assert np.argmax(values) == 1
    assert end.loadings[0, 1] == pytest.approx(0.7, abs=0.07)


def test_a_fit_keeps_its_table_and_its_control():
    control = replace(DEFAULT, loading_price=40.0)
    responses = pybjme.simulate(500, 12, 2).responses
    fit = pybjme.fit(responses, 2, _control=control)
    assert fit.n_parameters < pybjme.fit(responses, 2).n_parameters
    record = results_of(from_bytes(to_bytes(fit))).record
    assert record.control == control
    np.testing.assert_array_equal(record.table.slopes == FREE, fit.loadings != 0)
    assert Control.from_json({"from_a_later_release": 1}) == DEFAULT
