"""What users of lavaan, mirt and glmnet write or expect is taken, or answered with the cure."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pybjme
from pybjme import plots

MODEL = "F =~ item1 + item2 + item3 + item4 + item5"


@pytest.fixture(scope="module")
def answers():
    table = pybjme.simulate(400, 5, 1, n_categories=2).responses
    return table.set_axis([f"item{j}" for j in range(1, 6)], axis="columns")


def test_a_misplaced_model_and_foreign_names_get_the_cure(answers):
    for arguments in (
        (MODEL, answers),
        (answers, MODEL),
        (answers, [MODEL]),
        (answers, {"F": "*"}),
    ):
        with pytest.raises(pybjme.InputError, match="by name, as model="):
            pybjme.fit(*arguments)
    with pytest.raises(pybjme.InputError, match="as n_folds="):
        pybjme.fit_published(answers, 1, nfolds=3)
    with pytest.raises(pybjme.InputError, match="as penalty="):
        pybjme.fit(answers, 1, lambda_=3)


def test_factor_is_read_as_in_r(answers):
    data = answers.assign(site=np.arange(400) % 3, factor=np.arange(400) % 7)
    ours, theirs = (
        pybjme.fit(data, model=[MODEL, f"F ~ {name}(site) + factor"]) for name in ("C", "factor")
    )
    assert len(theirs.regression) == 3
    pd.testing.assert_frame_equal(theirs.regression, ours.regression)


def test_binary_items_are_called_two_parameter_and_a_report_is_html(answers, tmp_path):
    fit = pybjme.fit(answers, 1)
    assert fit.summary().startswith("Two-parameter logistic model")
    with pytest.warns(UserWarning, match="Name it a.html"):
        fit.report(tmp_path / "a.docx")
    assert "A two-parameter logistic model" in (tmp_path / "a.docx").read_text(encoding="utf-8")


def test_the_path_says_that_it_is_one_folds(example_fit):
    assert "One fold's" in plots.regularization_path(example_fit, Figure().subplots()).get_title()


def test_one_model_has_one_c2(answers):
    fit = pybjme.fit(answers, model=MODEL, groups=np.arange(400) % 2)
    assert fit.invariance().c2.iloc[-1] == pytest.approx(fit.fit_indices.c2, rel=1e-9)


def test_information_is_on_the_reporting_scale():
    bank = pybjme.item_bank(pd.DataFrame({"a": [2.0], "b": [1.0]}))
    # At its difficulty a binary item has the information a² / 4, and the unit is a tenth.
    assert bank.information(scale=(50, 10)).loc[60].item() == pytest.approx(1 / 100)
    assert bank.information([60], scale=(50, 10), by_item=True).sum().item() == pytest.approx(0.01)
