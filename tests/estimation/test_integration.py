"""The quick integrals of dense blocks, against plain formulas and the general road."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from formulas import codes_of, differences, marginal_log_likelihood, with_holes

import pybjme
from pybjme._control import DEFAULT
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._integration.correction import _first_order
from pybjme._integration.integral import Integral
from pybjme._integration.posterior import Posterior
from pybjme._integration.rule_choice import grid_log_likelihoods
from pybjme._integration.rules import fresh_rule, product_rule
from pybjme._refinement.pipeline import estimate
from pybjme._result.fit import results_of


def posterior_of(fit):
    results = results_of(fit)
    with Workers() as workers:
        block = open_sample(results.post.source.responses, workers).blocks[0]
    return Posterior.settled(block, None, results.record.parameters)


def needed(sums, n_dense=3):
    """All but a facet's moments with other factors and with covariates, which nothing reads."""
    second = sums.second_moments
    moments = sums.first_moments, second.diagonal(), second[:n_dense, :n_dense]
    return (
        sums.thresholds,
        sums.working,
        sums.size,
        *moments,
        np.atleast_2d(sums.cross)[:, :n_dense],
    )


@pytest.mark.parametrize("item_type", ["graded", "gpcm", {"item1*": "gpcm"}])
@pytest.mark.parametrize("has_covariate", [False, True])
@pytest.mark.parametrize("facets", [(), (2, 3)])
def test_both_roads_give_the_same_likelihoods_and_gradients(item_type, has_covariate, facets):
    n_items = 24 if facets else 15
    truth = pybjme.simulate(700, n_items, 3, facets=facets)
    fit = pybjme.fit(
        with_holes(truth.responses, 0.1).clip(upper=3 - (np.arange(n_items) % 4 == 0), axis=1),
        3,
        item_type=item_type,
        facets=truth.facets if facets else False,
        weights=1 + np.arange(700) % 3,
        covariates=truth.scores.F1.round() if has_covariate else None,
    )
    own = posterior_of(fit)
    draws = fresh_rule(own.block, 3, 80, np.random.default_rng(0))
    for rule, less in ((product_rule(own.block, 3, 9), False), (draws, True)):
        integral = Integral(own, rule)
        nodes = integral.nodes()
        np.testing.assert_allclose(integral.half_estimates(), nodes.half_estimates(), atol=2e-4)
        quick, general = integral.gradient_sums(less), nodes.e_step_sums(less)
        general = _first_order(general, own.parameters)
        for found, expected in zip(needed(quick), needed(general), strict=True):
            np.testing.assert_allclose(found, expected, atol=5e-3)


@pytest.mark.parametrize("per_factor", [19, 39, 61])
def test_fine_grids_agree_on_steep_items_with_a_ceiling(per_factor):
    rng = np.random.default_rng(0)
    latent = 5 * rng.normal(size=(600, 2)).repeat(5, axis=1) + rng.logistic(size=(600, 10))
    codes = np.digitize(latent, [-6, -3, 0])
    fit = pybjme.fit(codes, 2)
    own, tables = posterior_of(fit), (fit.loadings, fit.intercepts, fit.factor_correlations)
    constants = own.parameters.tabulate(1, np.float64)[1]
    found = grid_log_likelihoods(own, per_factor).sum() + constants[np.arange(10), codes].sum()
    exact = marginal_log_likelihood(codes, *(t.to_numpy() for t in tables), 151)
    assert found == pytest.approx(exact, abs=0.1)


def test_a_loading_that_the_correction_takes_under_the_floor_leaves_the_rest_exact():
    rng = np.random.default_rng(1)
    slopes = np.kron(np.eye(2), np.full((3, 1), 3.0))
    slopes[0, 1] = 0.6
    latent = rng.normal(size=(20_000, 2)) @ slopes.T + rng.logistic(size=(20_000, 6))
    patterns = pybjme.read_responses(np.digitize(latent, [0])).to_frame().value_counts()
    data, weights = patterns.index.to_frame(index=False), patterns.to_numpy()
    pattern = np.where(slopes == 0.6, np.nan, slopes > 0)
    bound, exact = (
        results_of(pybjme.fit(data, pattern=pattern, weights=weights, min_loading=0, _control=own))
        for own in (replace(DEFAULT, negligible_bias=np.inf), DEFAULT)
    )
    sizes = [own.record.parameters.standardized[0, 1] for own in (bound, exact)]
    assert sizes[0] > sizes[1] > 0
    table = replace(bound.record.table, min_loading=np.mean(sizes))
    with Workers() as workers:
        sample = open_sample(bound.post.source.responses, workers)
        end = estimate(sample, bound.record.parameters, table, DEFAULT, 1e-4).parameters
    assert end.loadings[0, 1] == 0

    def value(scales):
        model = end.loadings * scales, end.intercepts, end.covariance
        return marginal_log_likelihood(codes_of(data), *model, 61, weights=weights)

    # A step of a hundredth of the slopes, which is half a standard error, gains nothing.
    assert np.abs(differences(value, np.ones(2))).max() * 0.01 < 0.2


def test_the_second_process_compiles_the_very_kernels_that_a_fit_uses():
    code = """
from pybjme._api.compiling import compile_later_kernels
from pybjme._kernels import cell, items, marginal, nodes, patterns, respondents, scale, sweeps
import pybjme
kernels = [
    cell.tabulate, items.add_or_drop, items.intercept_step_is_safe, items.profile_intercepts,
    items.proximal_newton_step, items.quadratic_models, marginal.integrate,
    nodes.gradient_deviations, nodes.place_nodes, patterns.answer_sums, patterns.pattern_keys,
    respondents.restandardize, scale.best_scale, sweeps.log_likelihoods,
]
compile_later_kernels()
print({len(own.signatures) for own in kernels})
fit = pybjme.fit(pybjme.simulate(300, 12, 2).responses, 2)
fit.loadings_se, fit.log_likelihood
print({len(own.signatures) for own in kernels})
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.splitlines() == ["{1}"] * 2
