import numpy as np
import pandas as pd
import pytest

import pybjme
from pybjme._cli import main

OF_TRIAL = "-k 1 --items q* --waves visit --respondent id"


@pytest.fixture(scope="module")
def trial():
    """A trait that falls by 0.5 among 300 people, of whom 50 drop out."""
    rng = np.random.default_rng(0)
    ids, is_later = np.tile(np.arange(300), 2), np.repeat([0, 1], 300)
    trait = 0.8 * rng.normal(size=300)[ids] + 0.6 * rng.normal(size=600) - 0.5 * is_later
    answers = np.digitize(1.8 * trait[:, None] + rng.logistic(size=(600, 5)), [-1.5, 0, 1.5])
    data = pd.DataFrame(answers).add_prefix("q")
    visits = np.array(["pre", "post"])[is_later]
    return data.assign(id=ids + 100, visit=visits, arm=ids % 2, age=ids % 13)[:-50]


@pytest.fixture(scope="module")
def folder(trial, tmp_path_factory):
    folder = tmp_path_factory.mktemp("waves")
    trial.to_csv(folder / "trial.csv", index=False)
    options = f"{OF_TRIAL} --wave-order pre,post --groups arm --covariates age --plausible-values 2"
    assert main(["fit", str(folder / "trial.csv"), *options.split(), "-o", str(folder)]) == 0
    return folder


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("wave_means", "group,wave,F1"),
        ("wave_sds_se", "group,wave,F1"),
        ("wave_correlations", "wave,factor,F1 @ pre,F1 @ post"),
        ("mean_changes", "group,wave,factor,change,se,p_value"),
        ("change_differences", "group,wave,factor,difference,se,p_value"),
        (
            "change",
            "respondent,wave,factor,change,se,is_reliable,baseline,n_items_baseline,n_items",
        ),
        ("dif", "item,wave,group,parameter"),
        ("scores", "respondent,wave,F1"),
        ("person_fit", "respondent,lz"),
        ("plausible_values", "respondent,PV1_F1 @ pre,PV2_F1 @ pre,PV1_F1 @ post"),
        ("r_squared", "factor,r_squared\nF1 @ pre"),
        ("groups", "group,respondents,summed_weight\n0,150,150"),
    ],
)
def test_each_file_says_whose_its_rows_are(folder, name, header):
    assert (folder / f"{name}.csv").read_text().startswith(header)


def test_the_files_hold_the_change_and_the_rows_of_the_data(folder, trial):
    changes = pd.read_csv(folder / "mean_changes.csv")
    assert (abs(changes.change + 0.5) < 3 * changes.se).all()
    scores = pd.read_csv(folder / "scores.csv")
    assert np.array_equal(scores[["respondent", "wave"]], trial[["id", "visit"]])
    assert pd.read_csv(folder / "change.csv").respondent.tolist() == list(range(100, 350))
    assert pd.read_csv(folder / "factors.csv").factor.tolist() == ["F1"]


def test_a_wide_table_gives_the_same_change(trial, run):
    wide = trial.pivot_table(index="id", columns="visit", values=list(trial.columns[:5]))
    wide.set_axis(wide.columns.map("_".join), axis=1).to_csv("wide.csv")
    status, printed, _ = run("fit", "wide.csv", "-k", 1, "--waves", "pre,post")
    options = {"waves": "visit", "respondent": "id", "wave_order": ["pre", "post"]}
    mean = pybjme.fit(trial, 1, items="q*", **options).wave_means.F1["post"]
    assert status == 0
    assert ["post", f"{mean:.2f}"] in [line.split()[:2] for line in printed.splitlines()]


def test_a_saved_fit_scores_with_the_first_waves_items(folder, trial, run):
    trial.filter(like="q").to_csv("new.csv", index=False)
    assert run("bank", folder, "-o", "bank.bjme")[0] == 0
    for model, out in ((folder, "fit.csv"), ("bank.bjme", "bank.csv")):
        assert run("score", model, "new.csv", "-o", out)[0] == 0
    np.testing.assert_allclose(pd.read_csv("fit.csv").F1, pd.read_csv("bank.csv").F1, atol=0.02)
    assert pd.read_csv("fit.csv").columns.tolist() == ["respondent", "F1"]
    status, _, error = run("score", folder, "new.csv", "--plausible-values", 2)
    assert (status, "only for its own respondents" in error) == (1, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--wave-order=pre,post"),
        ("--stability 20", "Leave --stability out"),
        ("--published", "--waves"),
    ],
)
def test_what_cannot_go_with_waves_is_refused(folder, run, options, message):
    status, _, error = run("fit", folder / "trial.csv", *f"{OF_TRIAL} {options}".split())
    assert status == 1
    assert message in error
