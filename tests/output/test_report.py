import html
import json
import os
import re
import shutil
import subprocess

import matplotlib
import numpy as np
import pandas as pd
import pytest
from markupsafe import escape

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._report import report_bytes
from pybjme._report.page import _environment
from pybjme._result.fit import results_of
from pybjme._saving import fits, to_bytes

MARKUP = '<img src=x> & "</table>" $^{$ 目標'

# Opens the report in a frame of each width, and writes what the browser made of it into the page.
INSPECTOR = """<!DOCTYPE html><pre id="found"></pre>
<iframe src="report.html" width="1100"></iframe><iframe src="report.html" width="400"></iframe>
<script>onload = () => found.textContent = JSON.stringify([frames[0], frames[1]].map(frame => {
  const page = frame.document, all = query => [...page.querySelectorAll(query)];
  all("details").forEach(part => part.open = true);
  return {
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    pictures: all("img").map(picture => picture.naturalWidth),
    fetched: frame.performance.getEntriesByType("resource").length,
    deadLinks: all("a").filter(link => !page.querySelector(link.hash)).length,
    rows: all(".loadings .item").map(row => [...row.cells].map(cell => cell.textContent)),
    smallestType: Math.min(...all("td").map(c => parseFloat(frame.getComputedStyle(c).fontSize))),
    curves: all("td svg").filter(sketch => sketch.getBBox().width > 0).length,
  };
}))</script>"""


@pytest.fixture(scope="module")
def chromium():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
    if found is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    return [found, *(f"--{flag}" for flag in flags.split())]


def words(fit):
    return html.unescape(re.sub(r"<[^>]+>", " ", report_bytes(fit).decode()))


@pytest.mark.parametrize("n_items", [15, 300])
def test_the_page_in_a_browser(n_items, chromium, tmp_path):
    data = pybjme.simulate(400, n_items, 3).responses
    fit = pybjme.fit(data.rename(columns={data.columns[0]: MARKUP}), [3, 4])
    fit.report(tmp_path / "report.html")
    (tmp_path / "inspector.html").write_text(INSPECTOR)
    page = [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "inspector.html").as_uri()]
    dom = subprocess.run([*chromium, *page], capture_output=True, check=True, timeout=120).stdout
    views = json.loads(html.unescape(re.search(r'"found">(.*?)</pre>', dom.decode())[1]))
    expected = fit.standardized_loadings
    for view in views:
        assert (view["overflow"], view["fetched"], view["deadLinks"]) == (0, 0, 0)
        assert len(view["pictures"]) == 2
        assert min(view["pictures"]) > 300
        assert view["smallestType"] >= 12
        assert view["curves"] == len(view["rows"]) == n_items
        shown = pd.DataFrame(view["rows"]).set_index(0).loc[expected.index, 1:3]
        np.testing.assert_array_equal(shown == "", expected == 0)
        values = shown.map(lambda text: float(text.replace("−", "-") or 0))
        np.testing.assert_allclose(values, expected, atol=0.00501)


@pytest.mark.filterwarnings("ignore::pybjme.DataWarning")
def test_every_text_from_the_data_is_escaped(example, tmp_path):
    data = (
        example.iloc[:200, :6].assign(**{"<b>constant": 1}).rename(columns={"sets_goals": MARKUP})
    )
    data["meets_deadlines"] = np.where(data["meets_deadlines"] > 3, "<b>yes", "<b>no")
    questions = pd.DataFrame([[f"<b>What about number {j}?" for j in range(7)]], None, data.columns)
    pd.concat([questions, data]).to_csv(tmp_path / "data.csv", index=False)
    responses = pybjme.read_responses(tmp_path / "data.csv", categories=["<b>no", "<b>yes"])
    fit = pybjme.fit(responses, 1, pattern=pd.DataFrame(np.nan, responses.items, ["<b>factor"]))
    for page in (report_bytes(fit).decode(), fit._repr_html_()):
        assert "<b>" not in page
        for text in (MARKUP, "<b>What about number 2?", "<b>factor", "<b>constant", "<b>yes"):
            assert str(escape(text)) in page


def test_the_page_has_the_figures_and_says_what_was_done(example_fit, example):
    text = words(example_fit)
    slope, error = example_fit.loadings.iloc[0].max(), example_fit.loadings_se.iloc[0].max()
    for figure in (
        f"{example_fit.bic:,.1f}",
        f"{example_fit.srmr:.3f}",
        f"{slope:.2f} ({error:.2f})",
    ):
        assert figure in text
    assert all(f" {value:.2f} " in text for value in example_fit.reliability)
    assert "chosen among oblimin solutions" in text
    assert "marginal maximum likelihood" in text
    assert not re.search("λ|Laplace|ross-validation", text)
    assert "chosen by BIC from 2, 3" in words(pybjme.fit(example, [2, 3], factor_criterion="bic"))
    published = words(pybjme.fit_published(example, 2, penalty=30, factor_cov="identity"))
    assert "λ = 30, was given" in published
    assert "fixed at zero" in published
    assert not re.search("marginal maximum|cross-validation|standard errors", published)


def test_the_page_does_not_depend_on_the_cache_of_templates(example_fit, tmp_path, monkeypatch):
    def page_with_cache_in(folder):
        environment = _environment()
        monkeypatch.setattr(environment.bytecode_cache, "directory", str(folder))
        environment.cache.clear()
        return report_bytes(example_fit)

    expected = page_with_cache_in(tmp_path / "cache")
    files = list((tmp_path / "cache").iterdir())
    assert files
    assert page_with_cache_in(tmp_path / "cache") == expected
    for file in files:
        file.write_bytes(file.read_bytes()[:30])
    assert page_with_cache_in(tmp_path / "cache") == expected
    assert page_with_cache_in(files[0] / "no folder") == expected


def test_a_loaded_fit_and_another_style_give_the_same_page(example_fit):
    page = report_bytes(example_fit)
    with matplotlib.rc_context({"axes.facecolor": "black", "text.usetex": True}):
        assert report_bytes(from_bytes(to_bytes(example_fit))) == page


def test_a_fit_saved_without_polychorics_has_a_page(example_fit, monkeypatch):
    monkeypatch.setattr(fits, "MOST_ITEMS_FOR_POLYCHORICS", 0)
    text = words(from_bytes(to_bytes(example_fit)))
    assert ("SRMR" in text, "Log-likelihood" in text) == (False, True)


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
def test_many_factors_and_empty_ones():
    fit = pybjme.fit(pybjme.simulate(200, 40, 2).responses, 13, penalty=1e5, refine=False)
    text = words(fit)
    assert "Other loadings" in text
    assert "On no factor (40 items)" in text
    assert fit.warnings
    assert all(warning in text for warning in fit.warnings)


def test_the_notebook_view_is_short_and_computes_nothing():
    fit = pybjme.fit(pybjme.simulate(200, 160, 2).responses, 2)
    known, view = set(results_of(fit).post.known), fit._repr_html_()
    assert view.count('class="item"') == 150
    assert "and 10 more" in view
    assert set(results_of(fit).post.known) == known


def test_a_bifactor_table_is_grouped_by_the_group_factors():
    truth = pybjme.simulate(1000, 18, 3, general_factor=True)
    view = pybjme.fit(truth.responses, 3, general_factor=True)._repr_html_()
    assert all(f">F{k} (6 items)" in view for k in (1, 2, 3))
    assert "r with" not in view
