"""A fit says when its sample is too weak to fix the zeros."""

import warnings

import numpy as np
import pytest

import pybjme
from pybjme._fitting.weak_structure import typical_z_values
from pybjme._model.factors import matched_loadings

WEAK = "say too little about which items load on"


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return pybjme.fit(*arguments, **options)


def test_the_fits_that_are_far_from_the_truth_are_among_those_that_warn():
    congruences, has_warned = [], []
    for seed, size in enumerate([120, 200, 400, 1500] * 5):
        truth = pybjme.simulate(size, 21, 3, 2 + seed % 3, 0.5, seed)
        fit, true = quiet_fit(truth.responses, 3), truth.loadings.to_numpy()
        found = matched_loadings(fit.loadings.to_numpy(), true)
        lengths = np.linalg.norm(found, axis=0) * np.linalg.norm(true, axis=0)
        congruences.append(((found * true).sum(axis=0) / np.maximum(lengths, 1e-9)).min())
        has_warned.append(WEAK in str(fit.warnings))
    congruences, has_warned = np.array(congruences), np.array(has_warned)
    assert (congruences < 0.9).sum() >= 3
    assert has_warned[congruences < 0.9].all()
    assert not has_warned[3::4].any()


@pytest.mark.parametrize("n_categories", [2, 5])
def test_the_typical_z_is_near_that_of_the_standard_errors(n_categories):
    truth = pybjme.simulate(1000, 12, 1, n_categories, seed=3)
    fit = pybjme.fit(truth.responses, 1)
    expected = np.sqrt(((fit.loadings / fit.loadings_se) ** 2).to_numpy().mean())
    found = typical_z_values(fit._record.parameters, np.array([0]), np.full(12, 1000), 1000)
    assert found == pytest.approx(expected, rel=0.25)


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
def test_zeros_that_the_user_gave_are_not_in_doubt():
    truth = pybjme.simulate(120, 21, 3, 2, 0.5)
    with pytest.warns(pybjme.FitWarning, match=WEAK):
        pybjme.fit(truth.responses, 3)
    assert WEAK not in str(quiet_fit(truth.responses, pattern=truth.loadings != 0).warnings)
