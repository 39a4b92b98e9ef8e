"""Distractors, the warnings about keys and guessing, and the report and plots of a test."""

import html
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit
from truth.checks.distractors import distractors_by_pandas

import pybjme
from pybjme import plots
from pybjme._report import report_bytes
from pybjme._report.page import paper_tables
from pybjme.plots._register import values_function

N, J = 1500, 16
KEY = {f"q{j}": "ABCD"[j % 4] for j in range(J)}
MISKEYED = KEY | {"q5": "D"}


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return pybjme.fit(*arguments, **options)


def words(fit):
    page = re.sub(r"<style>.*?</style>|<[^>]+>", " ", report_bytes(fit).decode(), flags=re.DOTALL)
    return " ".join(html.unescape(page).split())


def draw(guessing):
    """Return the options A to D, with a few omissions "x" and a few blanks."""
    rng = np.random.default_rng(3)
    chances = expit(1.8 * (rng.normal(size=(N, 1)) - np.linspace(-1, 1.5, J)))
    is_right = rng.random((N, J)) < guessing + (1 - guessing) * chances
    places = (np.arange(J) + np.where(is_right, 0, rng.integers(1, 4, (N, J)))) % 4
    chosen = pd.DataFrame(np.array([*"ABCD"])[places], columns=list(KEY))
    return chosen.mask(~is_right & (rng.random((N, J)) < 0.05), "x").mask(rng.random((N, J)) < 0.03)


@pytest.fixture(scope="module")
def chosen():
    return draw(0.25)


@pytest.fixture(scope="module")
def plain(chosen):
    return quiet_fit(chosen, 1, key=MISKEYED, omitted="x")


@pytest.fixture(scope="module")
def guessed(chosen):
    return quiet_fit(chosen, 1, key=KEY, omitted="x", item_type="3pl")


def assert_distractors(fit, chosen, weights=None):
    expected = distractors_by_pandas(chosen, fit, weights, omitted=["x"])
    pd.testing.assert_frame_equal(fit.distractors, expected, check_dtype=False, atol=1e-6)


def test_the_table_is_that_of_pandas_and_is_saved(plain, chosen, tmp_path):
    assert_distractors(plain, chosen)
    assert plain.distractors.option[:6].tolist() == [*"ABCD", "omitted", "missing"]
    plain.save(tmp_path / "fit.bjme")
    pd.testing.assert_frame_equal(pybjme.load(tmp_path / "fit.bjme").distractors, plain.distractors)


@pytest.mark.parametrize("source", ["long booklets", "dask", "parquet", "read", "joint"])
def test_every_source_keeps_its_options(source, chosen, tmp_path):
    chosen, weights = chosen[:500], 1 + np.arange(500) % 3
    data, options = chosen, {"key": KEY, "omitted": "x", "weights": weights}
    if source == "long booklets":
        chosen = chosen.where((np.arange(500)[:, None] + np.arange(J)) % J < 9)
        data = chosen.stack().dropna().rename_axis(["respondent", "item"])
        data, options["long"] = data.reset_index(name="response"), True
    elif source == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(chosen, npartitions=3)
    elif source == "parquet":
        pytest.importorskip("pyarrow")
        chosen.to_parquet(data := tmp_path / "answers.parquet", row_group_size=200)
    elif source == "joint":
        options |= {"refine": False, "penalty": 1}
    else:  # the items are then narrowed, and those without a group left out
        data, groups = pybjme.read_responses(chosen, **options), np.tile([1, 2, 2, np.nan], 125)
        options = {"items": list(KEY)[:2:-1], "groups": groups, "drop_unknown": True, "dif": False}
        chosen, weights = chosen[groups > 0], weights[groups > 0]
    assert_distractors(quiet_fit(data, 1, **options), chosen, weights)


def test_a_fit_without_a_key_has_none(example_fit):
    assert example_fit.distractors is None
    with pytest.raises(pybjme.InputError, match="has no key"):
        plots.distractors(example_fit, example_fit.loadings.index[0])


def test_a_wrong_key_is_named_once_with_the_right_option(plain, guessed):
    (warning,) = [text for text in plain.warnings if "key" in text]
    assert re.search(r"items: in 'q5', option 'B' \(0\.\d\d\) against the key 'D' [^;]*$", warning)
    assert not guessed.warnings


def test_guessing_is_suggested_only_where_there_is_some(plain):
    assert any('item_type="3pl"' in text for text in plain.warnings)
    assert not quiet_fit(draw(0), 1, key=KEY, omitted="x").warnings


def test_omissions_are_no_option_to_guess(guessed):
    assert "a mode of 0.25, which is beta(6, 16)" in words(guessed)


def test_the_plot_has_the_shares_in_bands_of_the_scores(plain, chosen):
    values = values_function("distractors")(plain, "q5")
    scores = plain.scores.F1
    bands = pd.qcut(scores.rank(method="first"), 10)
    shares = pd.crosstab(chosen.q5, bands, normalize="columns")
    np.testing.assert_allclose(values.share, shares.to_numpy().ravel(), atol=0.02)
    np.testing.assert_allclose(values.theta[:10], scores.groupby(bands, observed=True).mean(), 0.02)
    ax = plots.distractors(plain, "q5", Figure().add_subplot())
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["A", "B", "C", "D (key)", "omitted"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), values.share[values.option == "B"])


def test_the_map_has_the_difficulties(guessed):
    points = values_function("item_map")(guessed).query("part == 'items'")
    expected = guessed.item_parameters.b1.sort_values()
    assert points.item.tolist() == expected.index.tolist()
    np.testing.assert_allclose(points.theta, expected)
    ax = plots.item_map(guessed, ax=Figure().add_subplot())
    assert [label.get_text() for label in ax.get_yticklabels()] == points.item.tolist()


def test_the_report_is_an_item_analysis(plain, guessed):
    assert "option B beats the key" in words(plain)
    page, errors = words(guessed), guessed.item_parameters_se.loc["q12"]
    cells = [
        f"{x:.2f} ({errors[name]:.2f})" for name, x in guessed.item_parameters.loc["q12"].items()
    ]
    assert " ".join(cells) in page
    n_by_prior = (guessed.guessing_prior_share > 0.5).sum()
    assert page.count("† 0.") == n_by_prior > 0
    assert not re.search("revers|without a penalty|Response styles", page, re.IGNORECASE)
    table = next(table for table in paper_tables(guessed) if table.name == "item_parameters")
    assert ["q12", *cells] in table.rows


@pytest.fixture(scope="module")
def on_two_scales():
    """Return one sample's fits with a bank in standard scores, and with the same in T scores."""
    answers = pybjme.simulate(600, 10, 1).responses
    table = pybjme.fit(answers, 1).item_parameters[:6]
    in_t_scores = (50 + 10 * table).assign(a=table.a / 10)
    codes = sorted(answers.iloc[:, 0].unique())
    return [quiet_fit(answers, fixed=pybjme.item_bank(t, codes)) for t in (table, in_t_scores)]


@pytest.mark.parametrize(
    ("plot", "arguments", "column", "ratio"),
    [
        ("information", (), "se", 10),
        ("category_curves", ("item2",), "probability", 1),
        ("item_map", (), "row", 1),
    ],
)
def test_plots_follow_a_banks_origin_and_unit(on_two_scales, plot, arguments, column, ratio):
    standard, t_scores = (values_function(plot)(fit, *arguments) for fit in on_two_scales)
    np.testing.assert_allclose(t_scores.theta, 50 + 10 * standard.theta, atol=0.5)
    np.testing.assert_allclose(t_scores[column], ratio * standard[column], rtol=0.05, atol=0.01)


def test_the_report_is_on_the_banks_scale(on_two_scales):
    fit = on_two_scales[1]
    page, moments = words(fit), fit.population.iloc[0]
    assert f"F1 {moments['mean']:.2f} {moments.mean_se:.3f} {moments.sd:.2f}" in page
    assert "The parameters of 6 items were fixed at those of an item bank" in page
    assert "No fixed item was found to have drifted" in page
    curves = [
        re.findall(r'<polyline points="0,(\d+) .*? 160,(\d+) ', report_bytes(each).decode())
        for each in on_two_scales
    ]
    assert curves[0]
    np.testing.assert_allclose(*np.array(curves, int), atol=2)
