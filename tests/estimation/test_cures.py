"""A warning's advice must suit the fit that it is about."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pybjme
from pybjme._fitting.diagnosis import about_fit
from pybjme._fitting.named import about_named
from pybjme._fitting.validation import about_grid
from pybjme._joint.tuning import COARSE_GRID, ValidationCurve, fine_grid
from pybjme._result.fit import results_of
from pybjme._wording import Message


def about_two_grids(coarse_errors, fine_errors):
    """The warning of the published protocol, and the grid that it proposes."""
    penalties = np.array([*COARSE_GRID, *fine_grid(COARSE_GRID[np.argmin(coarse_errors)])])
    errors = np.array([*coarse_errors, *fine_errors], float)[:, None]
    ((text, _),) = about_grid(ValidationCurve(penalties, errors, np.ones((10, 1, 1))))
    return Message(text), Message(text).options[0].value


@pytest.mark.parametrize(
    ("fine_errors", "span"), [([2, 3, 4, 5, 6], (1, 14)), ([6, 5, 4, 3, 2], (2, 100))]
)
def test_no_penalty_is_proposed_where_the_coarse_grid_found_more_error(fine_errors, span):
    message, grid = about_two_grids([5, 4, 3, 1, 9], fine_errors)
    assert "least error at 10," in message
    assert (grid[0], grid[-1]) == span


def test_beyond_both_grids_a_better_penalty_may_lie():
    message, grid = about_two_grids([1, 2, 3, 4, 5], [1, 2, 3, 4, 5])
    assert "0.002, is the smallest of its grid" in message
    assert grid[0] < 0.002


@pytest.fixture(scope="module")
def records():
    """The records of an exploratory fit, and of the fit that confirms it."""
    random = np.random.default_rng(0)
    eta = 2 * random.normal(size=(400, 2)).repeat(4, axis=1) + random.logistic(size=(400, 8))
    data = pd.DataFrame(np.digitize(eta, [-1, 1])).add_prefix("q")
    found = pybjme.fit(data, 2)
    return results_of(found).record, results_of(pybjme.fit(data, model=found)).record


def with_first_slope(record, slope):
    slopes = record.parameters.loadings.copy()
    slopes[0, np.abs(slopes[0]).argmax()] = slope
    return replace(record, parameters=replace(record.parameters, loadings=slopes))


def test_fewer_factors_are_proposed_only_if_no_model_fixes_them(records):
    found, confirmed = (about_fit(with_first_slope(record, 12))[0][0] for record in records)
    assert "with a slope of 12.0" in found
    assert "fewer factors" in found
    assert "more items in the model" in confirmed
    assert "fewer factors" not in confirmed


@pytest.mark.parametrize(("slope", "is_weak"), [(-0.1, True), (-1.5, False)])
def test_a_small_loading_with_the_wrong_sign_may_just_be_weak(records, slope, is_weak):
    ((message, _),) = about_named(with_first_slope(records[1], slope))
    assert "the other way round" in message
    assert ("may just be weak" in message) == is_weak
