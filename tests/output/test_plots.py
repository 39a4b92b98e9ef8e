import io
import re
from inspect import signature
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pybjme
from pybjme import plots
from pybjme.plots._register import values_function

AWKWARD = ["$5 or $^{", "_hidden", r"\$x\frac$", "two\nlines\x07"]


@pytest.fixture
def ax():
    return Figure((6, 6)).add_subplot()


def texts(labels):
    return [label.get_text() for label in labels]


def painted(ax, n=0):
    return ax.images[n].get_array()


def test_the_heatmap_is_sorted_centred_and_blank_at_zeros(example_fit, ax):
    assert plots.loadings(example_fit, ax) is ax
    table = example_fit.standardized_loadings.loc[texts(ax.get_yticklabels())]
    assert len(table) == 18
    assert table.abs().idxmax(axis=1).is_monotonic_increasing
    np.testing.assert_array_equal(painted(ax).data, table)
    np.testing.assert_array_equal(painted(ax).mask, table == 0)
    assert ax.images[0].get_clim() == (-1, 1)
    assert len(ax.texts) == np.count_nonzero(table)


def test_slopes_in_the_order_given_with_the_users_text(example_fit, ax):
    plots.loadings(example_fit, ax, sort=False, standardized=False, labels={"sets_goals": "Goals"})
    np.testing.assert_array_equal(painted(ax).data, example_fit.loadings)
    assert texts(ax.get_yticklabels())[3:5] == ["reviews_notes", "Goals"]


@pytest.mark.parametrize("scales", [[2, 0, 1], [2, 0], [1, 3, 2, 0]])
def test_factors_line_up_with_the_key(scales, example_fit, ax):
    loadings = example_fit.standardized_loadings
    key = np.sign(loadings * (loadings.abs() > 0.45)).assign(F4=0).iloc[::-1, scales]
    key["F3"] *= -1
    plots.loadings(example_fit, ax, key=key.add_prefix("scale "))
    items, names = texts(ax.get_yticklabels()), texts(ax.get_xticklabels())[len(scales) :]
    order = [f"F{k + 1}" for k in dict.fromkeys([*scales, 1]) if k < 3]
    assert names == [name.replace("F3", "−F3") for name in order]
    expected = loadings.assign(F3=-loadings["F3"]).loc[items, order]
    np.testing.assert_array_equal(painted(ax).data, expected)
    np.testing.assert_array_equal(painted(ax, 1).data, key.loc[items])


def test_a_key_may_name_each_items_scale(example_fit, ax):
    scales = pd.Series(np.repeat(["plan", "fear", "interest"], 6), example_fit.loadings.index)
    plots.loadings(example_fit, ax, key=scales)
    np.testing.assert_array_equal(painted(ax, 1).data, np.repeat(np.eye(3), 6, axis=0))
    for key, message in ((scales[1:], "no row for 'plans_the_week'"), (np.eye(3), "has 3 rows")):
        with pytest.raises(pybjme.InputError, match=message):
            plots.loadings(example_fit, ax, key=key)


def test_names_give_way_where_they_could_not_be_read(example_fit):
    ax = plots.loadings(example_fit, Figure((3, 1)).add_subplot())
    assert (texts(ax.get_yticklabels()), list(ax.texts), ax.get_ylabel()) == ([], [], "18 items")


def test_the_tuning_plots_show_the_fits_own_figures(example_fit):
    a, b, c, d = Figure().subplots(4)
    cv, choice = example_fit.cv, example_fit.factor_choice
    *_, mean, chosen = plots.cv_curve(example_fit, a).lines
    is_tried = np.isin(mean.get_xdata(), cv.penalty)
    np.testing.assert_allclose(mean.get_xydata()[is_tried], cv[["penalty", "error"]] / [1, 5])
    assert chosen.get_xdata()[0] == example_fit.penalty
    data, shuffled, mark = plots.factor_choice(example_fit, b).lines
    np.testing.assert_array_equal(data.get_xydata(), choice[["n_factors", "eigenvalue"]])
    np.testing.assert_array_equal(shuffled.get_ydata(), choice.parallel)
    np.testing.assert_array_equal(
        b.figure.axes[-1].lines[0].get_ydata(), choice.bic - choice.bic.min()
    )
    assert mark.get_xdata()[0] == 3
    paths = [p.get_segments() for p in plots.regularization_path(example_fit, c).collections]
    nearest = np.array(paths)[:, :, np.abs(mean.get_xdata() - example_fit.penalty).argmin(), 1].T
    assert np.corrcoef(nearest.ravel(), np.ravel(example_fit.joint.loadings))[0, 1] > 0.95
    plots.factor_correlations(example_fit, d)
    np.testing.assert_array_equal(painted(d).data, example_fit.factor_correlations)


@pytest.mark.parametrize("factor", [None, "F2"])
def test_category_curves_are_the_graded_response_model(factor, example_fit, ax):
    item = "puts_work_off"
    plots.category_curves(example_fit, item, ax, factor=factor)
    slopes = example_fit.loadings.loc[item]
    eta = ax.lines[0].get_xdata() * slopes[factor or slopes.abs().idxmax()]
    above = [1 / (1 + np.exp(-eta - d)) for d in example_fit.intercepts.loc[item]]
    expected = -np.diff([np.ones_like(eta), *above, np.zeros_like(eta)], axis=0)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], expected, atol=1e-12)
    assert texts(ax.get_legend().get_texts()) == list("12345")


def test_names_are_literal(example):
    data = example.iloc[:300, :6].rename(columns=dict(zip(example, AWKWARD, strict=False)))
    data[AWKWARD[0]] = pd.Categorical.from_codes(data[AWKWARD[0]].gt(3) * 1, AWKWARD[:2], True)
    fit = pybjme.fit(data, 1, pattern=pd.DataFrame(np.nan, data.columns, AWKWARD[:1]))
    a, b, c, d = Figure().subplots(2, 2).flat
    plots.loadings(fit, a, key=pd.Series(AWKWARD[0], data.columns), sort=False)
    plots.category_curves(fit, AWKWARD[0], b)
    plots.regularization_path(fit, c)
    plots.factor_correlations(fit, d)
    a.figure.savefig(io.BytesIO())  # as a formula the first name cannot be drawn
    assert texts(a.get_yticklabels())[:4] == [*AWKWARD[:3], "two lines"]
    assert texts(b.get_legend().get_texts()) == AWKWARD[:2]


def test_what_a_fit_lacks_is_explained(example, ax):
    with pytest.warns(pybjme.FitWarning, match="do not depend on penalty"):
        fit = pybjme.fit(example[:200], 2, penalty=9)
    for plot in (plots.cv_curve, plots.regularization_path, plots.factor_choice):
        with pytest.raises(pybjme.InputError, match="was given"):
            plot(fit, ax)
    with pytest.raises(pybjme.InputError, match="Did you mean 'sets_goals'"):
        plots.category_curves(fit, "set_goals", ax)


def test_without_axes_a_figure_is_made(example_fit):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    ax = plots.loadings(example_fit)
    assert pyplot.gcf() is ax.figure
    assert len(ax.get_yticklabels()) == 18
    pyplot.close(ax.figure)


def arguments(function):
    parameters = list(signature(function).parameters.values())[1:]
    return {p.name: p.default for p in parameters if p.name != "ax"}


@pytest.mark.parametrize("name", plots.__all__)
def test_each_plot_has_its_values_and_its_picture_in_r(name):
    assert arguments(values_function(name)) == arguments(getattr(plots, name))
    package = Path(__file__).parents[2] / "r_bridge"
    source = "".join(path.read_text("utf-8") for path in (package / "R").glob("plot*.R"))
    assert re.search(rf"^picture_{name} <- function\(values, titles\)", source, re.MULTILINE)
    assert f'"{name}"' in (package / "man" / "plot.bjme.Rd").read_text("utf-8")


def test_the_values_are_those_of_the_fits_tables(example_fit):
    values = values_function("loadings")(example_fit)
    table = example_fit.standardized_loadings
    cells = values.pivot(index="item", columns="factor", values="loading")
    np.testing.assert_array_equal(cells.loc[table.index, table.columns], table)
    values = values_function("information")(example_fit, "F2")
    expected = example_fit.information(values.theta.to_numpy())["F2"]
    np.testing.assert_allclose(values.information, expected)
    np.testing.assert_allclose(values.se, expected**-0.5)
    counts = np.histogram(example_fit.scores["F2"], values.theta[::3])[0]
    np.testing.assert_allclose(values.scores[:-1:3], counts / counts.max())


def test_labels_that_find_no_text_are_not_ignored_in_silence(example_fit, ax):
    with pytest.warns(pybjme.DataWarning, match="labels found no text"):
        plots.loadings(example_fit, ax, labels={"another_item": "Text"})


def test_a_choice_by_cross_validation_shows_the_held_out_error(example, ax):
    fit = pybjme.fit(example.iloc[:300, :12], range(1, 4), factor_criterion="cv", refine=False)
    right = plots.factor_choice(fit, ax).figure.axes[-1]
    errors = fit.factor_choice.cv_error
    np.testing.assert_array_equal(right.lines[0].get_ydata(), errors - errors.min())
    assert right.get_ylabel() == "Held-out error less the lowest"
