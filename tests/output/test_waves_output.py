"""The plots and the report of a fit over waves, held against the fit and its data."""

import html
import re
from importlib.resources import files
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import pybjme
from pybjme import plots
from pybjme._integration.uncertainty import Estimator
from pybjme._report import paper_tables, report_bytes

DATES = pd.to_datetime(["2024-01-01", "2024-03-01", "2025-01-01"])
MARGIN = stats.t.ppf(0.975, 40 - 1 - 1)  # for 40 clusters and one covariate


@pytest.fixture(scope="module")
def data():
    """Two arms, of which one falls faster. Item q0 shifts, and B is not asked at the last wave."""
    random, n = np.random.default_rng(0), 400
    arms = np.arange(n) % 2
    traits = 0.8 * random.normal(size=(n, 1, 2)) + 0.6 * random.normal(size=(n, 3, 2))
    traits -= (0.2 + 0.3 * arms)[:, None, None] * np.arange(3)[:, None]
    eta = 2 * traits.repeat(4, axis=2) + 0.7 * random.normal(size=(n, 1, 8))
    eta[:, 1:, 0] += 2
    answers = np.digitize(eta + random.logistic(size=eta.shape), [-1.5, 0.5]).astype(float)
    answers[:, 2, 4:] = np.nan
    ids = np.arange(n).repeat(3)
    table = pd.DataFrame(answers.reshape(-1, 8)).add_prefix("q")
    table = table.assign(id=ids, day=np.tile(DATES, n), arm=np.array(["<a>", "b"])[ids % 2])
    table = table.assign(site=ids // 10, age=20 + ids * 7 % 40)
    return table[(table.day == DATES[0]) | (random.random(len(table)) < 0.8)]


@pytest.fixture(scope="module")
def fit(data, tmp_path_factory):
    """A fit that was saved and loaded."""
    model = "A =~ q0 + q1 + q2 + q3 \n B =~ q4 + q5 + q6 + q7"
    about = {"groups": "arm", "clusters": "site", "covariates": "age"}
    with pytest.warns(pybjme.FitWarning):
        fit = pybjme.fit(data, model=model, waves="day", respondent="id", **about)
    path = tmp_path_factory.mktemp("waves") / "fit.bjme"
    fit.save(path)
    return pybjme.load(path)


@pytest.fixture(scope="module")
def page(fit):
    return report_bytes(fit).decode()


def new_axes():
    return Figure().add_subplot()


def words(page):
    text = re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.DOTALL)
    return " ".join(html.unescape(text).replace("−", "-").split())


def reliable(fit, wave, factor):
    """By respondent, the sign of a reliable change, and otherwise zero."""
    with pytest.warns(pybjme.DataWarning):  # of those who missed a wave
        rows = fit.change.xs((wave, factor), level=["wave", "factor"])
    return np.sign(rows.change) * (rows.change.abs() > 1.959964 * rows.se)


def test_the_means_are_drawn_with_the_surveys_intervals(fit):
    ax = plots.wave_means(fit, new_axes(), factor="A")
    for line, bars, arm in zip(ax.lines, ax.collections, ["<a>", "b"], strict=False):
        np.testing.assert_array_equal(line.get_ydata(), fit.wave_means.A[arm])
        heights = np.ptp(np.array(bars.get_segments())[..., 1], axis=1)
        np.testing.assert_allclose(heights, 2 * MARGIN * fit.wave_means_se.A[arm])
    assert [label.get_text() for label in ax.get_xticklabels()] == list(DATES.astype(str))


@pytest.mark.parametrize(
    ("options", "wave", "factor"),
    [({}, 2, "A"), ({"wave": "2024-03-01"}, 1, "A"), ({"factor": "B"}, 1, "B")],
)
def test_the_histogram_counts_the_reliable_changes(fit, options, wave, factor):
    signs = reliable(fit, DATES[wave], factor)
    ax = plots.change(fit, new_axes(), **options)
    for bars, sign in zip(ax.containers, (-1, 0, 1), strict=True):
        assert bars.datavalues.sum() == (signs == sign).sum()
        assert all(sign * bar.get_center()[0] >= 0 for bar in bars if bar.get_height())


def test_the_other_plots_take_the_right_model(fit):
    ax = plots.dif(fit, new_axes())
    assert ax.get_yticklabels()[0].get_text() == "q0"
    sizes = fit.dif[fit.dif["item"] == "q0"].groupby("wave").effect_size.first()
    np.testing.assert_array_equal(ax.images[0].get_array()[0], sizes)

    legend = plots.item_fit(fit, "q5 @ 2024-03-01", new_axes()).get_legend()
    assert legend.get_title().get_text() == f"RMSD {fit.item_fit.rmsd['q5 @ 2024-03-01']:.3f}"

    effects = plots.regression(fit, new_axes()).lines[0].get_xdata().astype(float)
    deviation = np.std(np.arange(400) * 7 % 40)
    np.testing.assert_allclose(effects, deviation * fit.regression.estimate.dropna(), rtol=1e-4)


def test_what_cannot_be_drawn_is_refused(fit, example_fit):
    for name in ("group_means", "facets", "paths", "acquiescence", "careless", "general_factor"):
        with pytest.raises(pybjme.InputError, match=f'"{name}" does not take a fit with waves'):
            getattr(plots, name)(fit)
    with pytest.raises(pybjme.InputError, match=r"'q5 @ 2024-01-01', 'q5 @ 2024-03-01'\."):
        plots.item_fit(fit, "q5")
    with pytest.raises(pybjme.InputError, match=r"Name one of 2024-03-01\."):
        plots.change(fit, factor="B", wave=DATES[2])
    for plot in (plots.wave_means, plots.change):
        with pytest.raises(pybjme.InputError, match="no waves"):
            plot(example_fit)


def test_the_findings_lead_with_the_change(fit, data, page):
    text = words(page)
    n_last = (data.day == DATES[2]).sum()
    assert f"Findings Of 400 respondents, 400 answered at the first of 3 waves and {n_last}" in text
    for factor, wave in (("A", DATES[2]), ("B", DATES[1])):
        change = fit.mean_changes.change["<a>", wave, factor]
        assert f"{wave:%Y-%m-%d}, the mean of {factor} had changed by {change:.2f} (" in text
        gap, se, _ = fit.change_differences.loc["b", wave, factor]
        ends = f"{gap - MARGIN * se:.2f} to {gap + MARGIN * se:.2f}"
        assert f"less that in '<a>' is {gap:.2f} (95 % interval {ends}, p" in text
        signs = reliable(fit, wave, factor)
        shares = f"{(signs > 0).mean():.0%} reliably rose and {(signs < 0).mean():.0%} reliably"
        assert f"{len(signs)} respondents measured again at wave {wave:%Y-%m-%d}, {shares}" in text


def test_the_rest_of_the_report_is_true_of_waves(fit, page):
    text = words(page)
    assert "the answers of 400 respondents to 8 items at 3 waves" in text
    assert "(Binder, 1983), for 40 clusters" in text
    assert "covariates (age) at every wave" in text
    assert f"Parameters {fit.n_parameters} Log-likelihood {fit.log_likelihood:,.1f}" in text
    view = fit._repr_html_()
    assert not re.search(r"[Ff]acet|00:00|None", text + words(view))
    assert "<a>" not in page + view
    assert f"2025-01-01 {fit.wave_means.A['b', DATES[2]]:.2f} –" in words(view)


def test_the_tables_for_a_paper_have_the_fits_figures(fit, data):
    tables = {table.name: table for table in paper_tables(fit)}

    def column(name, position):
        return [str(row[position]).replace("−", "-") for row in tables[name].rows]

    answered = data.groupby(["arm", "day"])[["q0", "q4"]].count()
    assert column("wave_means", 3) == [str(n) for n in answered.T.to_numpy().ravel()]
    pairs = zip(fit.wave_sds.B["b"][:2], fit.wave_sds_se.B["b"], strict=False)
    assert column("wave_means", 5)[-3:] == [*(f"{sd:.2f} ({se:.2f})" for sd, se in pairs), "–"]
    changes = fit.mean_changes.change.dropna().sort_index(level="factor")
    assert column("mean_changes", 3) == [f"{change:.2f}" for change in changes]
    correlation = fit.wave_correlations.loc[(DATES[1], "B"), (DATES[0], "B")]
    assert column("wave_correlations", 2)[2:] == [f"{correlation:.2f}"[1:], ""]
    signs = reliable(fit, DATES[1], "B")
    assert column("reliable_change", 4)[-1] == str((signs[signs.index % 2 == 1] < 0).sum())


def test_the_methods_have_words_for_every_kind_of_information():
    template = files("pybjme._report").joinpath("templates/methods.html").read_text("utf-8")
    assert all(f'"{name}": ' in template for name in get_args(Estimator))
