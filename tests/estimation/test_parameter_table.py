from dataclasses import replace

import numpy as np
import pytest
from formulas import codes_of, marginal_log_likelihood
from hypothesis import given
from hypothesis import strategies as st

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._control import DEFAULT, Control
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._model.parameters import Parameters
from pybjme._model.table import TIED, ParameterTable
from pybjme._model.vector import count_parameters, numbering_of
from pybjme._refinement.em import Phase, Progress, run_phase
from pybjme._result.fit import results_of
from pybjme._saving import to_bytes


def test_tied_slopes_on_an_uncorrelated_factor_maximise_the_likelihood():
    rng = np.random.default_rng(0)
    slopes = np.column_stack([rng.uniform(1, 2, 12) * np.tile([1, -1], 6), np.full(12, 0.7)])
    latent = rng.normal(size=(1500, 2)) @ slopes.T + rng.logistic(size=(1500, 12))
    responses = pybjme.read_responses(np.digitize(latent, [-1, 0, 1]))
    start = Parameters.graded(
        np.sign(slopes[:, :1]), np.tile([1.0, 0, -1], (12, 1)), np.full(12, 4), np.eye(1)
    ).with_factor("style", 0.3)
    table = ParameterTable.from_pattern(start.kinds, np.ones((12, 1)))
    table = table.with_factor("style", TIED)
    with Workers(1) as workers:
        first = Progress.at(open_sample(responses, workers), start)
        end = run_phase(first, table, Phase(0, 60, False), DEFAULT).parameters
    assert np.ptp(end.loadings[:, 1]) == 0
    assert end.covariance[0, 1] == 0
    assert count_parameters(numbering_of(table, end)) == 12 + 1 + 36
    codes = codes_of(responses.to_frame())
    values = [
        marginal_log_likelihood(codes, end.loadings + np.r_[0, move], end.intercepts, np.eye(2))
        for move in (-0.02, 0, 0.02)
    ]
    assert np.argmax(values) == 1
    assert end.loadings[0, 1] == pytest.approx(0.7, abs=0.07)


@given(
    order=st.permutations(range(4)),
    signs=st.lists(st.sampled_from([-1.0, 1]), min_size=4, max_size=4),
)
def test_the_order_and_signs_of_the_factors_change_no_group_s_model(order, signs):
    rng, order, signs = np.random.default_rng(0), np.array(order), np.array(signs)
    loadings = rng.normal(size=(9, 3)) * (rng.random((9, 3)) < 0.6)
    one = Parameters.graded(
        loadings, np.tile([1.0, -1], (9, 1)), np.full(9, 3), 0.3 + 0.7 * np.eye(3)
    )
    model = one.with_factor("style", 0.4).in_groups(3)
    table = ParameterTable.exploratory(one.kinds, 3).with_factor("style", TIED)
    table = table.in_groups(3, np.arange(9) > 2)
    dif = rng.uniform(-0.9, 0.9, model.dif.shape) * model.dif_possible * (table.statuses["dif"] > 0)
    model = model.with_blocks({"dif": dif, "means": rng.normal(size=(3, 4)) * [[0], [1], [1]]})
    turned, theta = model.reordered(order, signs), rng.normal(size=(5, 4))
    for g in range(3):
        own, other = model.of_group(g), turned.of_group(g)
        np.testing.assert_allclose(
            other.probabilities(theta[:, order] * signs), own.probabilities(theta)
        )
        np.testing.assert_allclose(other.eta_variance, own.eta_variance)
        np.testing.assert_allclose(
            other.loadings @ other.prior.means[0], own.loadings @ own.prior.means[0]
        )
    of_items, of_priors = np.count_nonzero(loadings) + 1 + 18, 3 + 2 * (4 + 4 + 3)
    expected = of_items + of_priors + np.count_nonzero(dif)
    assert count_parameters(numbering_of(table.reordered(order, signs), turned)) == expected


def test_a_fit_keeps_its_table_and_its_control():
    control = replace(DEFAULT, loading_price=40.0)
    responses = pybjme.simulate(500, 12, 2).responses
    fit = pybjme.fit(responses, 2, _control=control)
    assert fit.n_parameters < pybjme.fit(responses, 2).n_parameters
    record = results_of(from_bytes(to_bytes(fit))).record
    assert record.control == control
    np.testing.assert_equal(record.table.statuses, results_of(fit).record.table.statuses)
    assert Control.from_json({"from_a_later_release": 1}) == DEFAULT
