"""Checks of the respondents."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pybjme
from truth.model import Model
from truth.posterior import Draws, posterior_mode
from truth.reference import checks


def mixed(ref, rows, means, variances):
    """The moments of a posterior that is the prior if the respondent was careless."""
    if ref.fit.careless is None:
        return means, variances
    share, groups = ref.fit.careless.to_numpy()[rows, None], ref.model.groups
    numbers = ref.sample.groups[rows]
    centres = (
        np.array([g.mean for g in groups])[numbers]
        + ref.sample.covariates[rows] @ groups[0].effects
    )
    of_prior = np.array([g.covariance.diagonal() for g in groups])[numbers]
    variances = (1 - share) * (variances + share * (means - centres) ** 2) + share * of_prior
    return means + share * (centres - means), variances


def the_scores_are_modes(fit, sample):
    model = Model(fit, sample)
    centres = np.zeros(fit.scores.shape)
    modes, curvature = posterior_mode(sample.codes, centres, model.groups[0], model.is_gpcm)
    assert_allclose(fit.scores, modes, atol=0.3 if fit.method == "published" else 0.02)
    errors = np.sqrt(np.linalg.inv(curvature).diagonal(axis1=1, axis2=2))
    assert_allclose(fit.scores_se, errors, rtol=0.15 if fit.method == "published" else 0.02)


@checks("scores", "scores_se", "facet_scores", "acquiescence")
def the_scores_are_posterior_moments(ref):
    fit, sample = ref.fit, ref.sample
    if not ref.is_refined:
        the_scores_are_modes(fit, sample)
        return
    style = [fit.acquiescence] if "acquiescence" in ref.model.factors else []
    scores = pd.concat([fit.scores, *style, fit.facet_scores], axis=1).to_numpy()
    # Beyond two factors they are those of the closest normal distribution, or of a coarse grid.
    margin = 0.02 if ref.k <= 2 else 0.12
    last = len(ref.model.groups) - 1
    members = np.flatnonzero((sample.groups == last) & (sample.codes >= 0).any(axis=1))
    ranked = members[np.argsort(scores[members, 0])]
    n_draws = 4000 if fit.guessing is None else 24_000  # a guesser's posterior has a long tail
    for rows in (members[:10], ranked[:10], ranked[-10:]):
        means, variances = mixed(ref, rows, *Draws(ref.model, last, rows, n_draws).moments())
        assert np.abs((scores[rows] - means) / np.sqrt(variances)).max() < 0.1 + margin
        ratios = fit.scores_se.to_numpy()[rows] / np.sqrt(variances[:, : ref.k])
        assert_allclose(ratios.mean(axis=0), 1, atol=margin)


@checks("reliability")
def reliability_is_the_scores_share_of_the_variance(ref):
    means, variances = ref.fit.scores.to_numpy(), ref.fit.scores_se.to_numpy() ** 2
    if ref.is_refined:
        means, variances = mixed(ref, slice(None), *ref.likelihood.moments)
    weights = ref.sample.weights * (ref.sample.codes >= 0).any(axis=1)
    between = np.diag(np.atleast_2d(np.cov(means.T, aweights=weights, ddof=0)))
    expected = between / (between + np.average(variances, axis=0, weights=weights))
    assert_allclose(ref.fit.reliability, expected[: ref.k], atol=0.02)


@checks("careless")
def carelessness_follows_from_bayes(ref):
    if "response_styles" not in ref.sample.options:
        assert ref.fit.careless is None
        return
    assert np.abs(ref.fit.careless - ref.likelihood.careless).mean() < 0.005


@checks("joint_stage", "cv")
def the_joint_stage_is_a_mode_at_the_best_penalty(ref):
    fit, options = ref.fit, ref.sample.options
    if fit.guessing is not None:
        assert fit.cv is None
        with pytest.raises(pybjme.InputError, match="no joint mode"):
            fit.joint  # noqa: B018
        return
    if ref.is_refined:
        the_scores_are_modes(fit.joint, ref.case.sample_of(fit.joint, is_plain=True))
    is_grid = isinstance(options.get("penalty"), list)
    if "penalty" in options and not is_grid:
        assert fit.cv is None
        assert fit.penalty == options["penalty"]
        return
    assert_allclose(fit.cv.filter(like="fold").sum(axis=1), fit.cv.error)
    assert fit.cv.filter(like="fold").shape[1] == options.get("n_folds", 5)
    if is_grid:
        assert fit.cv.penalty.tolist() == options["penalty"]
    # The published protocol chooses on the second of two grids, which has folds of its own.
    cv = fit.cv.iloc[len(fit.cv) // 2 :] if "published" in options and not is_grid else fit.cv
    (error,) = cv.error[np.isclose(cv.penalty, fit.penalty)]
    assert error == cv.error.min()
    assert (cv.error[cv.penalty < 0.999 * fit.penalty] > error).all()  # of equal ones, the first
