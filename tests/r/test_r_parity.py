"""R has every public function, and every public method and result of a fit and of a bank."""

import inspect
import re
from pathlib import Path

import pandas as pd

import pybjme
from pybjme._result.catalogue import RESULTS
from pybjme.r._banks import r_bank
from pybjme.r._object import r_object

NAMESPACE = (Path(__file__).parents[2] / "r_bridge/NAMESPACE").read_text()
IN_R = set(re.findall(r"^export\((\w+)\)", NAMESPACE, re.MULTILINE))
IN_R |= set(re.findall(r"^S3method\((\w+),bjme\)", NAMESPACE, re.MULTILINE))

# The R function of each Python name, where it is called otherwise.
FUNCTIONS = {
    "fit": "bjme",
    "fit_published": "bjme_published",
    "load": "read_fit",
    "polychoric": "polychorics",
    "simulate": "simulate_responses",
    "align": "align_loadings",
}
OF_A_FIT = {
    "bic": "logLik",  # from which R's BIC() computes it
    "joint": "joint_fit",
    "omega": "omega_sums",
    "predict_proba": "predict",
    "report": "write_report",
    "save": "write_fit",
    "score": "predict",
}
FIELDS = {name: row.r for name, row in RESULTS.items() if isinstance(row.r, str)}
FIELDS["n_factors"] = "factors"
OF_A_BANK = {"drop": "drop_items", "link": "link_banks", "save": "write_bank", "score": "predict"}


def test_r_has_every_public_function():
    # The plots have a test of their own. The other modules reach R or scikit-learn from Python.
    assert set(pybjme._PUBLIC_MODULES) == {"datasets", "metrics", "plots", "r", "sklearn"}
    names = {name for name in pybjme.__all__ if inspect.isfunction(getattr(pybjme, name))}
    names |= set(pybjme.metrics.__all__)
    assert {name for name in names if FUNCTIONS.get(name, name) not in IN_R} == set()
    assert set(FUNCTIONS) <= names


def test_r_has_every_public_method_and_result_of_a_fit():
    fields = r_object(pybjme.fit(pybjme.simulate(200, 6, 1).responses, 1)).value
    names = {name for name in dir(pybjme.Fit) if not name.startswith("_")}
    as_functions = {name for name in names if OF_A_FIT.get(name, name) in IN_R}
    # A field cannot stand for a method, which takes arguments.
    results = {name for name in names if not callable(getattr(pybjme.Fit, name))}
    as_fields = {name for name in results if FIELDS.get(name, name) in fields}
    assert names - as_functions - as_fields == set()
    assert set(OF_A_FIT) <= names


def test_r_has_every_public_method_and_result_of_a_bank():
    fields = r_bank(pybjme.item_bank(pd.DataFrame({"a": [1, 2], "b": [0, 1]}))).value
    names = {name for name in dir(pybjme.Bank) if not name.startswith("_")}
    methods = {name for name in names if callable(getattr(pybjme.Bank, name))}
    assert {OF_A_BANK.get(name, name) for name in methods} <= IN_R
    assert names - methods <= set(fields)
