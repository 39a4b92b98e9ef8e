"""A comparison says which estimator each row is, and shows a penalty only where one acted."""

import numpy as np

import pybjme
from pybjme.r import compare

ANSWERS = pybjme.simulate(300, 12, 2).responses


def test_the_default_fit_is_not_called_bjme_and_has_no_penalty():
    methods = ["bjme", "bjme_joint", "bjme_published"]
    found = compare(ANSWERS, 2, methods, options={name: {"penalty": 9} for name in methods[1:]})
    assert found.table.estimator.to_dict() == {
        "bjme": "sparse marginal ML, not BJME",
        "bjme_joint": "BJME, fast solver",
        "bjme_published": "BJME, as published",
    }
    np.testing.assert_array_equal(found.table.penalty, [np.nan, 9, 9])
    assert "not BJME" in repr(found).splitlines()[1]


def test_the_label_follows_the_options():
    found = compare(ANSWERS, 2, "bjme", options={"bjme": {"refine": False, "penalty": 9}})
    assert found.table.loc["bjme", ["estimator", "penalty"]].tolist() == ["BJME, fast solver", 9]
