"""The cross-validation of the joint stage: a given grid, the folds, and the number of factors."""

import numpy as np
import pandas as pd
import pytest

import pybjme
from pybjme._cli import main
from pybjme._report import report_bytes
from pybjme._result.fit import results_of
from pybjme.plots._penalty import cv_curve_values, regularization_path_values

JOINT = {"refine": False, "threads": 1}


@pytest.fixture(scope="module")
def answers():
    return pybjme.simulate(500, 20, 2).responses


@pytest.fixture(scope="module")
def searched(answers):
    return pybjme.fit(answers, 2, **JOINT)


@pytest.fixture(scope="module")
def chosen(answers):
    return pybjme.fit(answers, [1, 2, 3], [60, 5, 20], factor_criterion="cv", n_folds=3, **JOINT)


@pytest.fixture(scope="module")
def published(answers):
    return pybjme.fit_published(answers[:300], 2, threads=1)


def test_a_grid_of_the_searched_values_repeats_the_search(answers, searched):
    fit = pybjme.fit(answers, 2, searched.cv.penalty[::-1].to_numpy(), **JOINT)
    pd.testing.assert_frame_equal(fit.cv, searched.cv)
    pd.testing.assert_frame_equal(fit.loadings, searched.loadings)
    assert fit.warnings == ()


def test_a_grid_is_on_the_scale_of_all_respondents():
    answers = pybjme.simulate(3000, 12, 1).responses  # a third of these rows tune
    searched = pybjme.fit(answers, 1, **JOINT)
    fit = pybjme.fit(answers, 1, searched.cv.penalty.tolist(), **JOINT)
    assert fit.cv.penalty.tolist() == searched.cv.penalty.tolist()
    np.testing.assert_allclose(fit.cv.error, searched.cv.error, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
@pytest.mark.parametrize("n_folds", [2, 7])
def test_the_folds_hold_out_every_answer_once(answers, n_folds):
    # So large a penalty leaves no slope, and the error is then the entropy of the items' margins.
    fit = pybjme.fit(answers, 2, [1e4, 1e5], n_folds=n_folds, **JOINT)
    counts = answers.apply(pd.Series.value_counts)
    entropy = -(counts * np.log(counts / len(answers))).sum().sum()
    folds = fit.cv.filter(like="fold").iloc[0]
    assert len(folds) == n_folds
    assert folds.sum() == pytest.approx(entropy, rel=0.015)
    np.testing.assert_allclose(folds, entropy / n_folds, rtol=0.1)


def test_the_published_protocol_takes_one_grid_and_its_folds(answers):
    fit = pybjme.fit_published(answers, 2, [0.1, 10, 80], n_folds=3, threads=1)
    assert fit.cv.columns.tolist() == ["penalty", "error", "fold1", "fold2", "fold3"]
    assert fit.cv.penalty.tolist() == [0.1, 10, 80]
    assert (fit.penalty, fit.cv.error.idxmin(), len(fit.scores)) == (10, 1, 250)
    assert b"chosen from 0.1, 10, 80 by 3-fold" in report_bytes(fit)


@pytest.mark.parametrize(("grid", "end"), [([0.1, 1], "largest"), ([40, 60], "smallest")])
@pytest.mark.parametrize("is_published", [False, True])
def test_the_end_of_a_grid_gives_a_warning(answers, grid, end, is_published):
    estimator, options = (pybjme.fit_published, {}) if is_published else (pybjme.fit, JOINT)
    with pytest.warns(pybjme.FitWarning) as caught:
        fit = estimator(answers, 2, grid, n_folds=2, **options)
    (message,) = (str(w.message) for w in caught if "grid" in str(w.message))
    assert f"{fit.penalty:g}, is the {end} of its grid" in message
    assert message in fit.warnings


def test_a_refined_fit_says_that_the_folds_are_for_its_joint_stage(answers):
    with pytest.warns(pybjme.FitWarning, match="do not depend on penalty or n_folds"):
        fit = pybjme.fit(answers, 2, [5, 20, 60], n_folds=2)
    assert fit.cv.shape == (3, 4)


def test_the_number_of_factors_has_the_least_error_at_its_own_penalty(chosen):
    table = chosen.factor_choice.set_index("n_factors")
    assert chosen.n_factors == table.cv_error.idxmin() == table.chosen.idxmax() == 2
    assert table.penalty[2] == chosen.penalty
    assert table.cv_error[2] == pytest.approx(chosen.cv.error.min())
    assert f"against {table.cv_error[2]:,.0f})" in chosen.summary()
    assert "by cross-validation in 3 folds" in chosen.summary()


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
def test_all_numbers_of_factors_share_their_folds(answers):
    # Without slopes all numbers are one model, whose errors differ only if the folds do.
    fit = pybjme.fit(answers, [1, 2, 3], 1e5, factor_criterion="cv", **JOINT)
    assert results_of(fit).record.factor_choice.cv_se.max() < 1
    assert fit.n_factors == 1  # empty factors do not count
    assert fit.cv is None


def test_the_end_of_a_range_gives_a_warning(answers):
    with pytest.warns(pybjme.FitWarning, match="still falls at 2 factors"):
        pybjme.fit(answers, [1, 2], 20, factor_criterion="cv", n_folds=3, **JOINT)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": []}, "penalty must be"),
        ({"penalty": [5, -1]}, "not -1"),
        ({"penalty": [5, np.nan]}, "not nan"),
        ({"n_folds": 1}, "n_folds must be a whole number, 2 or more"),
        ({"n_folds": 101}, "n_folds must be at most 100"),
        ({"n_folds": 3, "penalty": [5, 5]}, "one value of penalty .* leave n_folds out"),
        ({"factor_criterion": "cv", "refine": True}, "Give refine=False"),
        ({"factor_criterion": "cv", "n_factors": 2}, "n_factors as a range"),
        ({"factor_criterion": "cv", "n_factors": "auto"}, "n_factors as a range"),
        ({"factor_criterion": "cv", "pattern": np.ones((20, 2))}, "pattern fixes the number"),
    ],
)
def test_what_cannot_be_validated_is_refused_by_name(answers, options, message):
    with pytest.raises(pybjme.InputError, match=message):
        pybjme.fit(answers, **{"n_factors": [1, 2], "refine": False} | options)


def test_the_published_protocol_refuses_idle_folds(answers):
    with pytest.raises(pybjme.InputError, match="leave n_folds out"):
        pybjme.fit_published(answers, 2, 10, n_folds=3)


def test_the_choices_are_saved_and_reported(chosen, searched, tmp_path):
    chosen.save(tmp_path / "chosen.bjme")
    loaded = pybjme.load(tmp_path / "chosen.bjme")
    settings = results_of(loaded).record.settings
    assert (settings["penalty"], settings["n_folds"]) == ([5, 20, 60], 3)
    pd.testing.assert_frame_equal(loaded.factor_choice, chosen.factor_choice)
    words = " ".join(report_bytes(loaded).decode().split())
    assert "chosen from 1, 2, 3 by 3-fold cross-validation over cells" in words
    searched.save(tmp_path / "searched.bjme")
    for values in (cv_curve_values, regularization_path_values):
        again = values(pybjme.load(tmp_path / "searched.bjme"))
        pd.testing.assert_frame_equal(again, values(searched))


def test_the_command_takes_a_grid_and_folds(answers, chosen, tmp_path):
    answers.to_csv(tmp_path / "answers.csv", index=False)
    flags = [
        "-k",
        "1-3",
        "--no-refine",
        "--factor-criterion",
        "cv",
        "--penalty",
        "5,20,60",
        "--folds",
        "3",
        "-o",
    ]
    assert main(["fit", str(tmp_path / "answers.csv"), *flags, str(tmp_path / "out")]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/cv.csv"), chosen.cv)


def test_the_published_curve_and_path_are_sorted(published):
    curve, path = cv_curve_values(published), regularization_path_values(published)
    tried = published.cv.drop_duplicates("penalty", keep="last").sort_values("penalty")
    np.testing.assert_allclose(curve[["penalty", "error"]], tried[["penalty", "error"]] / [1, 5])
    assert curve.penalty[curve.chosen].item() == published.penalty
    assert path.penalty.tolist() == curve.penalty.tolist() * 40


def test_the_band_is_the_range_of_the_folds_differences(chosen):
    folds = chosen.cv.set_index("penalty").filter(like="fold")
    excess = folds - folds.loc[chosen.penalty]
    band = cv_curve_values(chosen)[["low", "high"]] - folds.loc[chosen.penalty].mean()
    np.testing.assert_allclose(band, excess.agg(["min", "max"], axis=1), atol=1e-8)


def test_a_search_is_drawn_at_further_values_that_a_grid_confirms(answers, searched):
    curve = cv_curve_values(searched)
    assert len(searched.cv) < len(curve) == 8
    as_grid = pybjme.fit(answers, 2, curve.penalty, **JOINT)
    np.testing.assert_allclose(curve.error, as_grid.cv.error / 5)
    np.testing.assert_allclose(
        regularization_path_values(searched).slope, regularization_path_values(as_grid).slope
    )
