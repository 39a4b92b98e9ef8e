"""The model of the factors against the textbook formulas of a path model."""

import numpy as np
import pytest
from formulas import differences
from hypothesis import given
from hypothesis import strategies as st

from pybjme._model.blocks import FACTOR_BLOCKS
from pybjme._model.factor_derivatives import ComplexSteps, derivatives
from pybjme._model.factor_model import FactorModel, ObservedMoments, generations

K, V, P = 3, 6, 2  # three factors, a second-order one and two outcomes; and two covariates


def path_model(seed):
    """A model in two groups, and the moments of its variables and covariates by (I − B)⁻¹."""
    rng, blocks, moments = np.random.default_rng(seed), [], []
    roots = rng.normal(size=(2, P + 2, P + 4))
    observed = ObservedMoments(rng.normal(size=(2, P + 2)), roots @ roots.mT / 6)
    for g in range(2):
        paths, loadings, effects = np.zeros((V, V)), np.zeros((V, V)), rng.normal(0, 0.4, (P, V))
        paths[[2, 2, 4, 4, 5], [0, 4, 3, 1, 2]] = rng.normal(0, 0.5, 5)
        loadings[[0, 1], 3], effects[:, 3] = rng.uniform(0.5, 1, 2), 0
        residuals = np.diag(rng.uniform(0.5, 2, V))
        residuals[3, 3] = 1
        residuals[[0, 4], [1, 5]] = residuals[[1, 5], [0, 4]] = rng.uniform(-0.3, 0.3, 2)
        through = np.linalg.inv(np.eye(V) - paths - loadings)
        slopes, spread = through @ effects.T, observed.covariances[g, :P, :P]
        covariance = through @ residuals @ through.T + slopes @ spread @ slopes.T
        means = rng.normal(size=V)
        own_means = means + slopes @ (observed.means[g] - observed.means[0])[:P]
        whole = np.block([[covariance, slopes @ spread], [spread @ slopes.T, spread]])
        moments.append((np.r_[own_means, observed.means[g, :P]], whole))
        # The model standardises by what the regressions leave.
        scales = np.sqrt(residuals.diagonal() + loadings[:, 3] ** 2)
        standardized = np.where(np.eye(V), covariance, residuals / np.outer(scales, scales))
        blocks.append((means, standardized, effects, loadings / scales[:, None], paths))
    arrays = (np.array(own) for own in zip(*blocks, strict=True))
    return FactorModel(K, *arrays, observed, n_outcomes=2), moments


@given(st.integers(0, 10_000))
def test_the_moments_and_the_prior_are_those_of_the_path_model(seed):
    model, moments = path_model(seed)
    given_places = [6, 7, 4, 5]  # the covariates, and then the outcomes
    for g, (means, covariance) in enumerate(moments):
        np.testing.assert_allclose(model.moments.covariances[g], covariance[:V, :V], atol=1e-10)
        np.testing.assert_allclose(model.marginal.means[g], means[:K], atol=1e-10)
        cross = covariance[given_places, :K]
        slopes = np.linalg.solve(covariance[np.ix_(given_places, given_places)], cross)
        at_sample_means = means[:K] + (model.observed.means[g] - means[given_places]) @ slopes
        for own, n in ((model, g), (model.of_groups(slice(g, g + 1)), 0)):
            prior = own.conditional
            np.testing.assert_allclose(prior.slopes[n], slopes, atol=1e-9)
            np.testing.assert_allclose(prior.means[n], at_sample_means, atol=1e-9)
            np.testing.assert_allclose(
                prior.covariances[n], covariance[:K, :K] - cross.T @ slopes, atol=1e-9
            )


def test_the_derivatives_are_those_by_differences_with_ties_across_groups():
    model, numbering, n = path_model(0)[0], {}, 0
    for name in FACTOR_BLOCKS:
        values = model.blocks[name]
        places = np.arange(values.size).reshape(values.shape)
        places = np.maximum(places, places.mT) if name == "covariances" else places
        places = places[:1] + 0 * places if name == "paths" else places
        distinct, own = np.unique(places[values != 0], return_inverse=True)
        numbering[name] = np.full(values.shape, -1)
        numbering[name][values != 0], n = n + own, n + len(distinct)

    def at(step):
        moved = {
            name: model.blocks[name] + np.append(step, 0)[own] for name, own in numbering.items()
        }
        prior = model.with_blocks(moved).conditional
        return np.concatenate([prior.coefficients, prior.covariances], axis=1)

    expected, steps = differences(at, np.zeros(n), 1e-6), ComplexSteps(numbering)
    found = derivatives(steps.taken(model).conditional)
    found = np.concatenate([found.coefficients, found.covariances], axis=2)
    for g, numbers in enumerate(steps.numbers):
        np.testing.assert_allclose(
            np.moveaxis(found[:, g], 0, -1), expected[g][..., numbers], atol=1e-6
        )


def test_a_regression_that_explains_more_than_all_is_not_proper():
    model = path_model(0)[0]
    assert model.is_proper(1e-3)
    assert not model.with_blocks({"paths": 20 * model.paths}).is_proper(1e-3)


@pytest.mark.parametrize(("loop", "expected"), [(False, [[0, 3], [1], [2]]), (True, [[0, 3]])])
def test_generations_leave_out_a_loop(loop, expected):
    has_parent = np.zeros((4, 4), bool)
    has_parent[[1, 2, 1], [0, 1, 2]] = True, True, loop
    assert [own.tolist() for own in generations(has_parent)] == expected
