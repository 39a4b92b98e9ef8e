import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import pybjme

pytest.importorskip("numpyro")

from studies import mcmc

TRUTH = pybjme.simulate(40, 12, 3, seed=1)


@settings(max_examples=20)
@given(st.permutations(range(3)), st.lists(st.sampled_from([-1, 1]), min_size=3, max_size=3))
def test_chains_are_aligned_for_order_and_sign(order, signs):
    noise = np.random.default_rng(0).normal(0, 0.1, (2, 200, 12, 3))
    chains = TRUTH.loadings.to_numpy() + noise
    turned = np.stack([chains[0], chains[1][..., order] * signs])
    np.testing.assert_allclose(mcmc.align_chains(turned), chains)


def test_r_hat_sees_chains_that_differ_in_place_or_spread_or_drift():
    draws = np.random.default_rng(0).standard_normal((2, 1000, 4))
    draws[1, :, 1] += 2
    draws[1, :, 2] *= 5
    draws[:, :, 3] += np.linspace(0, 4, 1000)
    found = mcmc.r_hat(draws)
    assert found[0] < 1.01
    assert (found[1:] > 1.1).all()


def test_selection_is_by_the_95_percent_interval():
    draws = np.random.default_rng(0).standard_normal((2, 5000, 1, 4)) + np.array(
        [0, 1.8, 2.1, -2.1]
    )
    posterior = mcmc.Posterior(draws, draws, draws[..., 0, 0], 0, 0.0)
    assert posterior.selected().tolist() == [[False, False, True, True]]


@pytest.mark.parametrize("n_categories", [2, 4])
def test_the_likelihood_is_the_graded_models(n_categories):
    truth = pybjme.simulate(40, 12, 3, n_categories)
    y, theta, a, d = (
        getattr(truth, n).to_numpy() for n in ("responses", "scores", "loadings", "intercepts")
    )
    bounds = np.pad(d, ((0, 0), (1, 1)), constant_values=(np.inf, -np.inf))
    probabilities = -np.diff(expit((theta @ a.T)[:, :, None] + bounds))
    expected = np.log(np.take_along_axis(probabilities, y[:, :, None], 2)).sum()
    assert float(mcmc.log_likelihood(y.T, theta.T, a, d)) == pytest.approx(expected, rel=1e-5)
