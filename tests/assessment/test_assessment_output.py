import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pybjme
from benchmarks.calibration import with_doublet, with_peaked_item
from pybjme import plots
from pybjme._api.fit import from_bytes
from pybjme._cli import main
from pybjme._report import report_bytes
from pybjme._result import catalogue, computations, post_estimation
from pybjme._result.fit import results_of
from pybjme._saving import to_bytes
from pybjme.r._object import r_object

TABLES = ("item_fit", "person_fit", "local_dependence", "omega")


@pytest.fixture(scope="module")
def data():
    truth = pybjme.simulate(1200, 20, 3)
    peaked = with_peaked_item(truth, 1, 0.7).iloc[:, 0]
    return with_doublet(truth, 0, 1.7).assign(peaked=peaked)


@pytest.fixture(scope="module")
def fit(data):
    fit = pybjme.fit(data, 3)
    fit.stability(10)
    return fit


def words(fit):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", report_bytes(fit).decode())).split())


def test_a_saved_fit_keeps_every_figure(fit):
    loaded = from_bytes(to_bytes(fit))
    pd.testing.assert_series_equal(loaded.fit_indices, fit.fit_indices)
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fit, name))
    assert repr(loaded.stability(10)) == repr(fit.stability(10))
    pd.testing.assert_frame_equal(loaded.stability(10).lower, fit.stability(10).lower)
    assert report_bytes(loaded) == report_bytes(fit)
    assert to_bytes(loaded) == to_bytes(fit)
    with pytest.raises(pybjme.InputError, match=r"saved with .*stability\(10, seed=0\)"):
        loaded.stability(11)


def test_an_older_file_says_what_it_lacks():
    old = pybjme.load(Path(__file__).parents[1] / "released" / "saved_by_0_1" / "default.bjme")
    for name in ("fit_indices", *TABLES[:3]):
        with pytest.raises(pybjme.InputError, match=f"without its {name.replace('_', ' ')}"):
            getattr(old, name)
    with pytest.raises(pybjme.InputError, match="without a stability analysis"):
        old.stability()
    assert "Omega" in words(old)
    assert "RMSEA" not in words(old)


def test_nothing_is_computed_for_r_or_beyond_the_limits(data, monkeypatch):
    fit = pybjme.fit(data[:300], 3)
    known = results_of(fit).post.known
    r_object(fit)
    monkeypatch.setattr(catalogue, "MOST_CELLS_TO_ASSESS", 1000)
    to_bytes(fit)
    assert not set(known) & {"fit_indices", "stability", *TABLES}
    monkeypatch.undo()
    for module in (catalogue, computations):
        monkeypatch.setattr(module, "MOST_ITEMS_TO_ASSESS", 10)
    to_bytes(fit)
    assert set(known) & {"fit_indices", *TABLES} == {"item_fit", "person_fit"}
    expected = fit.local_dependence
    pd.testing.assert_frame_equal(from_bytes(to_bytes(fit)).local_dependence, expected)
    monkeypatch.setattr(post_estimation, "MOST_ITEMS_FOR_POLYCHORICS", 10)
    with pytest.raises(pybjme.InputError, match="at most 10 items, not 21"):
        _ = fit.fit_indices


def test_the_report_opens_with_the_flaws_and_has_tables_for_a_paper(fit, data):
    text, indices = words(fit), fit.fit_indices
    opening = text[: text.index("Standardised loadings, with")]
    assert "depart from the model's curve: peaked." in opening
    assert f"explain: {data.columns[0]} with {data.columns[3]}" in opening
    assert f"RMSEA {indices.rmsea:.3f}, CFI {indices.cfi:.3f}" in opening
    assert "In 10 resamples" in opening
    paper = text[text.index("Table 6 Model Fit") :]
    assert (
        f"{indices.c2:,.2f} {indices.df:.0f} < .001 {indices.rmsea:.3f}".replace(" 0.", " .")
        in paper
    )
    sound = pybjme.fit(pybjme.simulate(600, 15, 2).responses, 2)
    assert "No item and no pair of items departs" in words(sound)


def test_the_plots_show_the_figures(fit):
    axes = Figure().subplots(1, 3)
    groups = results_of(fit).post.get("item_fit").groups[-1]
    expected, observed = plots.item_fit(fit, "peaked", axes[0]).lines[:2]
    np.testing.assert_allclose(observed.get_ydata().astype(float), groups[:, 2])
    assert (np.diff(expected.get_ydata()) > 0).all()
    theta, information = plots.information(fit, "F2", axes[1]).lines[0].get_data()
    np.testing.assert_allclose(information, fit.information(theta).F2)
    ax = plots.stability(fit, axes[2])
    shown = fit.stability(10).selected.loc[[label.get_text() for label in ax.get_yticklabels()]]
    np.testing.assert_array_equal(ax.images[0].get_array().filled(0), shown)


def test_the_command_writes_the_tables(fit, data, tmp_path, capsys):
    data.to_csv(tmp_path / "data.csv", index=False)
    command = ["fit", str(tmp_path / "data.csv"), "-k", "3", "--out", str(tmp_path / "out")]
    assert main([*command, "--stability", "10"]) == 0
    printed, ending = capsys.readouterr().out, fit.summary(model_fit=True)[len(fit.summary()) :]
    assert "Stability in 10 resamples" in printed
    assert f"CFI {fit.fit_indices.cfi:.3f}" in ending
    assert ending in printed

    def read(name):
        return pd.read_csv(tmp_path / "out" / f"{name}.csv", index_col=0)

    np.testing.assert_allclose(read("fit_indices").value, fit.fit_indices)
    np.testing.assert_allclose(read("item_fit"), fit.item_fit)
    np.testing.assert_allclose(read("person_fit"), fit.person_fit)
    np.testing.assert_allclose(read("local_dependence").z, fit.local_dependence.z)
    np.testing.assert_allclose(read("factors").omega, fit.omega.omega)
    np.testing.assert_allclose(read("information"), fit.information())
    np.testing.assert_allclose(read("stability").upper, fit.stability(10).upper.to_numpy().ravel())
    assert main([*command, "--overwrite", "--stability", "10", "--no-refine"]) != 0
    assert "--stability needs the refinement" in capsys.readouterr().err
