"""What a report must not hide or overstate, in data that were made to have each flaw."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pybjme
from pybjme._report import paper_tables, report_bytes
from pybjme._report.filters import _number, _p, _percent
from pybjme._result import computations

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def words(fit):
    text = re.sub(r"<style>.*?</style>|<[^>]*>", " ", report_bytes(fit).decode(), flags=re.DOTALL)
    return " ".join(html.unescape(text).replace("−", "-").split())


def over_waves(spreads=1):
    """Three waves of four items on two traits, where q0 shifts at the last.

    Its thresholds are multiplied by the waves' `spreads`.
    """
    random, n = np.random.default_rng(0), 1500
    traits = 0.9 * random.normal(size=(n, 1, 1)) + 0.5 * random.normal(size=(n, 3, 1))
    eta = 2 * (traits + 0.3 * random.normal(size=(n, 3, 2))).repeat(2, axis=2)
    eta[:, :, 0] += [0, 0, 1.5]
    eta += random.logistic(size=eta.shape)
    eta[:, :, 0] /= spreads
    answers = np.digitize(eta, [-1, 1]).reshape(-1, 4)
    table = pd.DataFrame(answers).add_prefix("q")
    return table.assign(id=np.arange(n).repeat(3), wave=np.tile([1, 2, 3], n))


def test_a_slight_shift_of_a_shifted_item_has_its_size(run):
    over_waves([1, 1.3, 1]).to_csv("waves.csv", index=False)
    run("fit", "waves.csv", "-k", 1, "--waves", "wave", "--respondent", "id", "--out", "out")
    fit = pybjme.load("out/model.bjme")
    sizes = fit.dif.groupby("wave").effect_size.first()
    assert 0 < abs(sizes[2]) < sizes[3] / 3
    text, changes = words(fit), fit.mean_changes.change
    assert "1 of only 4 items shifted" in text
    assert f"At the wave between, the change since the first was {changes.iloc[0]:z.2f}." in text
    assert "Item's p Effect size" in text


def test_a_factor_of_two_items_cannot_hide_a_shift():
    model = {"A": "q0,q1", "B": "q2,q3"}
    with pytest.warns(pybjme.FitWarning, match="significant for 'q0', 'q1'.* too few items of 'A'"):
        fit = pybjme.fit(over_waves(), model=model, waves="wave", respondent="id")
    text, scalar = words(fit), fit.invariance().loc["scalar"]
    assert not re.search("No item was found|No item and no pair|No item has a shift", text)
    assert "had to be held equal: q0, q1" in text
    assert f"waves, χ²({scalar.lr_df:.0f}) = {scalar.lr_chi_square:,.1f}, ΔCFI = -0.0" in text
    note = next(table.note for table in paper_tables(fit) if table.name == "mean_changes")
    assert note.endswith("may be that of an item.")


def test_a_test_with_a_wrong_key_and_an_empty_cell():
    random, n = np.random.default_rng(1), 400
    eta = 1.5 * random.normal(size=(n, 1)) + np.linspace(-1.5, 1.5, 12)
    eta[:, 11] += 3.5
    is_right = random.random(eta.shape) < 0.25 + 0.75 * expit(eta)
    is_right[is_right[:, 0], 11] = True
    chosen = np.where(is_right, 1, random.integers(2, 5, eta.shape))
    options = pd.DataFrame(chosen).add_prefix("q")
    key = dict.fromkeys(options, 1) | {"q5": 2}
    fit = pybjme.fit(options, 1, key=key, item_type="3pl")
    text = words(fit)

    scored = options == pd.Series(key)
    empty = [
        (a, b)
        for j, a in enumerate(options)
        for b in options.columns[j + 1 :]
        if not pd.crosstab(scored[a], scored[b]).all(axis=None)
    ]
    assert f"an empty cell for {', '.join(map(' with '.join, empty))}." in text
    residuals = fit.residual_correlations.stack()
    others = residuals.drop([*empty, *(pair[::-1] for pair in empty)])
    assert others.abs().max() < residuals.abs().max()
    assert f"Largest residual correlation {others[others.abs().idxmax()]:.2f}" in text
    assert fit.srmr > 0.1
    assert re.search(rf"poor by the SRMR \(.*?SRMR {fit.srmr:.3f}\)", text)

    assert "There is no test for 'q11'" in text
    assert "variance of knowing the answers" in text
    assert "Bayes modal" in fit.summary()
    assert "n_folds" not in text
    tables = {table.name: table for table in paper_tables(fit)}
    for name in ("loadings", "loading_intervals", "items", "item_parameters"):
        assert [row[0] for row in tables[name].rows if "‡" in row[0]] == ["q5 ‡"]
        assert "key is in doubt" in tables[name].note
    assert (fit.standardized_loadings + 1.96 * fit.standardized_loadings_se).max(axis=None) > 1.01
    ends = [row[-1].strip("[] ").split(", ")[1] for row in tables["loading_intervals"].rows]
    assert max(float(end.replace("−", "-")) for end in ends) == 1


def test_the_command_reports_groups_in_its_own_terms(run):
    random, groups = np.random.default_rng(0), np.arange(2000) % 2
    eta = 1.5 * random.normal(size=(2000, 1)) + np.outer(groups, [0.9, 0, 0, 0, -1.8, 0, 1.3])
    answers = np.digitize(
        eta * [2, 1, 1, 1, 1.5, 1, 1.5] + random.logistic(size=eta.shape), [-1, 1]
    )
    pd.DataFrame(answers).add_prefix("q").assign(g=groups).to_csv("groups.csv", index=False)
    _, printed, _ = run("fit", "groups.csv", "-k", 1, "--groups", "g", "--out", "out")
    fit = pybjme.load("out/model.bjme")
    assert f"{fit.group_means.F1.iloc[1]:.2f} ({fit.group_means_se.F1.iloc[1]:.2f})" in printed
    assert "Items with DIF: 'q4', 'q6', 'q0'." in printed
    with open("out/report.html", encoding="utf-8") as file:
        page = file.read()
    assert "equal with --anchors." in page
    assert "anchors=" not in page
    assert "in doubt, because this factor's mean is not well identified in 1." in words(fit)
    note = next(table.note for table in paper_tables(fit) if table.name == "group_means")
    assert note.endswith("the other items could be the ones that differ.")


def test_a_test_of_invariance_that_is_nan_gives_no_verdict(monkeypatch):
    data = pybjme.simulate(300, 5, 1).responses
    fit = pybjme.fit(data, 1, groups=np.arange(300) % 2, dif=False)
    table = fit.invariance().assign(lr_p_value=[np.nan, np.nan, 0.5])
    monkeypatch.setattr(pybjme.Fit, "invariance", lambda _: table)
    text = words(fit)
    assert "Equal slopes could not be tested" in text
    assert "Equal intercepts were not rejected" in text
    assert "which was assumed and not tested" in text


def test_a_model_of_invariance_that_did_not_converge_is_named_everywhere(run, monkeypatch):
    fit_models = computations.invariance_models

    def with_a_failure(*arguments):
        figures = fit_models(*arguments)
        figures[0, [0, *range(2, 8)]] = np.nan
        return figures

    monkeypatch.setattr(computations, "invariance_models", with_a_failure)
    data = pd.DataFrame(pybjme.simulate(300, 5, 1).responses)
    data.assign(g=np.arange(300) % 2).to_csv("groups.csv", index=False)
    run("fit", "groups.csv", "-k", 1, "--groups", "g", "--out", "out")
    said = "The configural model of invariance did not converge"
    assert said in Path("out/summary.txt").read_text(encoding="utf-8")
    sections = Path("out/report.html").read_text(encoding="utf-8").split('<section id="')
    having = [section.partition('"')[0] for section in sections if said in section]
    assert having == ["findings", "invariance", "tables-for-a-paper"]


def test_one_factor_claims_no_zeros_and_no_neighbour():
    data = pd.DataFrame(pybjme.simulate(300, 6, 1).responses)
    fit = pybjme.fit(data.assign(noise=np.arange(300) % 3), 1, min_loading=0.3)
    assert 0 < abs(fit.standardized_loadings.F1["noise"]) < 0.3
    text = words(fit)
    assert "small loadings are kept, whatever min_loading says" in text
    assert "no loading was set to zero" in text
    assert not re.search("Zeros by|were set to zero|the zeros|HTMT", text)


def test_the_rule_for_zeros_is_claimed_only_where_it_acts(example):
    found = pybjme.fit(example, 3)
    assert "Loadings were set to zero if" in words(found)
    assert "HTMT" in words(found)
    text = words(pybjme.fit(example, model=found, cross_loadings=True))
    assert "where the model leaves them open" in text
    assert "Where the model left them open, loadings were set to zero" in text
    assert "set to zero" not in words(pybjme.fit(example, model=found))


def test_a_figure_stays_on_its_own_side_of_its_limit():
    shown = [_number(omega, 2, 0.7) for omega in (0.698, 0.69996, 0.7, 0.7004, 0.812)]
    assert shown == ["0.698", "0.69996", "0.70", "0.7004", "0.81"]
    assert _number(-0.0102, 3, -0.01) == "−0.0102"
    assert (_p(0.0498), _p(0.0312), _percent(0.897, 0, 0.9)) == ("0.0498", "0.031", "89.7%")


def test_the_findings_do_not_round_a_figure_onto_its_limit(monkeypatch):
    fit = pybjme.fit(pybjme.simulate(300, 5, 1).responses, 1, groups=np.arange(300) % 2)
    table, omega = fit.invariance().assign(lr_p_value=0.001, delta_cfi=-0.0102), fit.omega
    monkeypatch.setattr(pybjme.Fit, "invariance", lambda _: table)
    monkeypatch.setattr(pybjme.Fit, "omega", omega.assign(omega=0.698))
    text = words(fit)
    assert "ΔCFI = -0.0102." in text
    assert re.search(r"\(omega\) of 0\.698.*omega under 0\.7", text)
