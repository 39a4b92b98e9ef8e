"""Reliable change on a bank's scale."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import binom

import pybjme
from pybjme import DataWarning, InputError
from pybjme._cli import main

ITEMS = [f"q{j}" for j in range(1, 10)]
SLOPES = np.linspace(1.2, 2.8, 9)
STEPS = np.linspace(-0.5, 1, 9)[:, None] + [0, 0.7, 1.4]
TABLE = pd.DataFrame(STEPS, ITEMS, ["b1", "b2", "b3"]).assign(a=SLOPES)
BANK = pybjme.item_bank(TABLE, categories=[0, 1, 2, 3])
BY_WEEK = {"waves": "week", "respondent": "id"}


def visits(*thetas):
    """Answers at one week for each array of the items' θ, of shape (n, 1) or (n, 9)."""
    rng, weeks = np.random.default_rng(0), []
    for week, theta in enumerate(thetas):
        felt = theta + rng.logistic(size=(len(theta), 9)) / SLOPES
        answers = pd.DataFrame((felt[:, :, None] > STEPS).sum(axis=2), columns=ITEMS)
        weeks.append(answers.assign(id=np.arange(len(theta)), week=week))
    return pd.concat(weeks, ignore_index=True)


def posterior(answers):
    nodes = np.linspace(-7, 7, 701)
    density = np.exp(-(nodes**2) / 2)
    for a, steps, answer in zip(SLOPES, STEPS, answers, strict=True):
        edges = np.r_[-np.inf, steps, np.inf]
        density *= expit(a * (nodes - edges[answer])) - expit(a * (nodes - edges[answer + 1]))
    mean = np.average(nodes, weights=density)
    return mean, np.average((nodes - mean) ** 2, weights=density)


def test_change_counts_from_the_first_wave_with_answers():
    data = visits(*np.full((3, 3, 1), [[[2.0]], [[1.5]], [[-0.5]]]))
    (m1, v1), (m2, v2) = (posterior(data.loc[row, ITEMS]) for row in (4, 7))
    data.loc[1, ITEMS] = np.nan
    with pytest.warns(DataWarning, match="no change for 1 respondent without"):
        table = BANK.change(data.drop([2, 5]), **BY_WEEK, scale=(50, 10))
    assert list(table.index) == [(0, 1, "F1"), (0, 2, "F1"), (1, 2, "F1")]
    expected = [10 * (m2 - m1), 10 * np.sqrt(v1 + v2)]
    np.testing.assert_allclose(table.iloc[2][["change", "se"]].astype(float), expected, rtol=1e-3)
    assert list(table.baseline) == [0, 0, 1]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (ITEMS, ITEMS),
        (ITEMS[::4], ITEMS[::4]),
        (ITEMS, ITEMS[::4]),
        (ITEMS, ITEMS[1:2]),
        (ITEMS[4:5], ITEMS),
    ],
)
def test_few_of_the_unchanged_are_called_reliable(before, after):
    theta = np.repeat(np.arange(-2.0, 4), 5000)[:, None]
    data = visits(theta, theta)
    for week, asked in enumerate([before, after]):
        data[ITEMS] = data[ITEMS].mask(np.outer(data.week == week, ~np.isin(ITEMS, asked)))
    table = BANK.change(data, **BY_WEEK)
    by_level = table[["is_reliable", "change"]].groupby(theta.ravel()).mean()
    assert 0.02 < by_level.is_reliable.max() < 0.06, by_level
    assert {*table.n_items_baseline, *table.n_items} == {len(before), len(after)}
    assert table.n_items.iloc[0] == len(after)


def test_the_verdict_does_not_depend_on_the_banks_origin_and_unit():
    data = visits(np.full((300, 1), 2.0), np.full((300, 1), 0.5))
    data.loc[data.week == 1, ITEMS[1:]] = np.nan
    moved = (3 + 2 * TABLE).assign(a=SLOPES / 2)
    bank = pybjme.item_bank(moved, [0, 1, 2, 3], factor_means=[3], factor_cov=[[4]])
    table, expected = bank.change(data, **BY_WEEK), BANK.change(data, **BY_WEEK, scale=(3, 2))
    pd.testing.assert_frame_equal(table, expected, atol=1e-3)
    assert 0.1 < table.is_reliable.mean() < (table.change.abs() > 1.96 * table.se).mean()


def test_a_cross_loading_does_not_measure_a_factor():
    is_first = np.arange(9) < 5
    table = pd.DataFrame(-SLOPES[:, None] * STEPS, ITEMS, ["d1", "d2", "d3"])
    table = table.assign(a1=SLOPES * is_first, a2=np.where(is_first, 0.4, SLOPES))
    bank = pybjme.item_bank(table, [0, 1, 2, 3])
    data = visits(*np.full((3, 3, 1), 2.0))
    data.loc[[0, 7], ITEMS[5:]] = np.nan
    with pytest.warns(DataWarning, match=r"fewer rows of 'F2' for 2 respondents \(0, 1\)\."):
        changes = bank.change(data[data.columns[::-1]], **BY_WEEK)
    second = changes.xs("F2", level="factor")
    assert second.baseline.to_dict() == {(0, 2): 1, (1, 1): 0, (2, 1): 0, (2, 2): 0}
    assert set(second.n_items) == {4}
    assert len(changes.xs("F1", level="factor")) == 6
    with pytest.warns(DataWarning, match="fewer rows of 'F2' for 3"):
        assert len(bank.change(data.drop(columns=ITEMS[5:]), **BY_WEEK)) == 6
    with warnings.catch_warnings(action="error"):
        assert len(bank.change(data, **BY_WEEK, items=ITEMS[:5])) == 6


def test_a_score_on_a_scale_without_answers_is_a_prediction(tmp_path, monkeypatch, capsys):
    is_first = np.arange(9) < 5
    table = pd.DataFrame(-SLOPES[:, None] * STEPS, ITEMS, ["d1", "d2", "d3"])
    table = table.assign(a1=SLOPES * is_first, a2=SLOPES * ~is_first)
    bank = pybjme.item_bank(table, [0, 1, 2, 3], factor_cov=[[1, 0.6], [0.6, 1]])
    data = visits(np.full((5, 1), 2.0))[ITEMS].astype(float)
    data.loc[:2, ITEMS[5:]] = data.loc[2] = np.nan
    with pytest.warns(DataWarning, match=r"of the scale 'F2' by 2 respondents\. Such"):
        scores = bank.score(data)
    np.testing.assert_allclose(scores.F2[:2], 0.6 * scores.F1[:2], atol=0.01)
    with warnings.catch_warnings(action="error"):
        bank.score(data, items=ITEMS[:5])
        bank.score(data[2:])

    monkeypatch.chdir(tmp_path)
    bank.save("bank.bjme")
    data[ITEMS[:5]].to_csv("data.csv", index=False)
    for flags in ([], ["--items", "q1:q5"]):
        assert main(["score", "bank.bjme", "data.csv", *flags]) == 0
        assert ("'F2' by 4" in " ".join(capsys.readouterr().err.split())) == (not flags)


def test_a_fit_does_not_take_a_shorter_form_for_a_change(tmp_path):
    theta = np.random.default_rng(1).normal(size=(4000, 1))
    later = np.r_[theta[:3000], theta[:2999:-1]]
    data = visits(theta, later)
    data.loc[(data.week == 1) & (data.id % 4 > 0), ITEMS[:1] + ITEMS[2:]] = np.nan
    pybjme.fit(data, 1, **BY_WEEK, dif=False).save(tmp_path / "fit.bjme")
    table = pybjme.load(tmp_path / "fit.bjme").change
    is_short = np.arange(4000) % 4 > 0
    np.testing.assert_array_equal(table.n_items, np.where(is_short, 1, 9))
    assert set(table.n_items_baseline) == {9}
    is_large = table.change.abs() > 1.959964 * table.se
    assert table.is_reliable[~is_short].equals(is_large[~is_short])
    is_high_and_same = is_short & (theta > 1.5).ravel() & (theta == later).ravel()
    limit = binom.ppf(0.99, is_high_and_same.sum(), 0.05)
    assert table.is_reliable[is_high_and_same].sum() <= limit < is_large[is_high_and_same].sum()
    assert table.is_reliable[is_short & (np.abs(theta - later) > 2.5).ravel()].mean() > 0.2


def test_a_change_in_one_factor_does_not_pass_for_one_in_another():
    is_first = np.arange(9) % 2 == 0
    table = pd.DataFrame(-SLOPES[:, None] * STEPS, ITEMS, ["d1", "d2", "d3"])
    table = table.assign(a1=SLOPES * is_first, a2=SLOPES * ~is_first)
    bank = pybjme.item_bank(table, [0, 1, 2, 3], factor_cov=[[1, 0.8], [0.8, 1]])
    before = np.full((2000, 9), 1.5)
    changes = bank.change(visits(before, before - 2.5 * is_first), **BY_WEEK)
    shares = changes.is_reliable.groupby("factor").mean()
    assert shares["F1"] > 0.8
    assert shares["F2"] < 0.06


def test_every_layout_and_the_command_agree(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = visits(np.ones((20, 1)), np.zeros((20, 1)))
    expected = BANK.change(data, **BY_WEEK).to_numpy(float)
    wide = data.pivot(index="id", columns="week")
    wide.columns = [f"{item}_{['pre', 'post'][week]}" for item, week in wide.columns]
    long = data.melt(["id", "week"], var_name="item", value_name="response")
    for table in (
        BANK.change(wide, waves=["pre", "post"]).assign(baseline=lambda t: t.baseline != "pre"),
        BANK.change(long, long=True, **BY_WEEK),
    ):
        np.testing.assert_allclose(table.to_numpy(float), expected, atol=1e-5)

    BANK.save("bank.bjme")
    data.to_csv("data.csv", index=False)
    arguments = ["bank.bjme", "data.csv", "--waves", "week", "--respondent", "id"]
    assert main(["change", *arguments]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=[0, 1, 2])
    np.testing.assert_allclose(printed.to_numpy(float), expected, atol=1e-4)
    assert main(["score", *arguments]) == 1
    assert "`pybjme change`" in capsys.readouterr().err


def test_refusals_lead_to_it():
    data = visits(np.ones((50, 1)), np.zeros((50, 1)))
    with pytest.raises(InputError, match=r"use bank\.change"):
        BANK.score(data, **BY_WEEK)
    with pytest.raises(InputError, match=r"use bank\.change"):
        pybjme.fit(data, fixed=BANK, **BY_WEEK)
    with pytest.raises(InputError, match="A change needs waves"):
        BANK.change(data)
    with pytest.raises(InputError, match="Nobody has two waves"):
        BANK.change(data[:50], **BY_WEEK)
