import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pybjme
from benchmarks.surveys import Schools
from pybjme._cli import main


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    data = Schools().draw(0).rename_axis("id")
    data.assign(b=np.where(data.b > 0, "<yes>", "<no>")).to_csv(folder / "a.csv")
    options = "-k 3 --items q* --covariates x,b --sampling-weights weight --clusters school"
    arguments = ["fit", folder / "a.csv", *options.split(), "--plausible-values", 2, "-o", folder]
    assert main(list(map(str, arguments))) == 0
    return folder


def test_the_command_writes_the_effects_and_the_plausible_values(folder):
    fit, draws = pybjme.load(folder / "model.bjme"), pd.read_csv(folder / "plausible_values.csv")
    np.testing.assert_allclose(pd.read_csv(folder / "regression.csv").se, fit.regression.se)
    np.testing.assert_allclose(pd.read_csv(folder / "factors.csv").r_squared, fit.r_squared)
    assert list(draws.columns[:4]) == ["id", "PV1_F1", "PV2_F1", "PV1_F2"]
    again = ["score", folder, folder / "a.csv", "--plausible-values", 2, "-o", folder / "pv.csv"]
    assert main(list(map(str, again))) == 0
    np.testing.assert_allclose(pd.read_csv(folder / "pv.csv"), draws, atol=1e-4)
    with pytest.raises(pybjme.InputError, match="does not hold the responses"):
        fit.plausible_values()


def test_the_summary_and_the_report_give_the_design_and_the_effects(folder):
    fit = pybjme.load(folder / "model.bjme")
    assert re.search(
        r"Design effect 1\.[23]\d .* and [3-7]\.\d to [3-7]\.\d for a mean", fit.summary()
    )
    page = (folder / "report.html").read_text("utf-8")
    assert "b[T.&lt;yes&gt;]" in page
    assert f"R² = {fit.r_squared.iloc[0]:.3f}" in page
    assert "Taylor linearisation (Binder, 1983), for 80 clusters." in page


def test_the_plot_scales_a_measure_but_not_a_category(folder):
    fit = pybjme.load(folder / "model.bjme")
    ax, effects = pybjme.plots.regression(fit, Figure().add_subplot()), fit.regression
    data = pd.read_csv(folder / "a.csv")
    unit = np.sqrt(np.cov(data.x, aweights=data.weight, bias=True))
    expected = np.r_[effects.estimate[::2] * unit, effects.estimate[1::2]]
    np.testing.assert_allclose(ax.containers[0][0].get_xdata().astype(float), expected)
