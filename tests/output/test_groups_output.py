import io
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pybjme
from pybjme import plots
from pybjme._cli import main
from pybjme._report import report_bytes


@pytest.fixture(scope="module")
def data():
    truth = pybjme.simulate(2400, 12, 2, n_groups=3, dif=0.1)
    return truth.responses.assign(site=truth.groups.cat.rename_categories(["<a>", "b", "c"]))


@pytest.fixture(scope="module")
def fit(data):
    return pybjme.fit(data, 2, groups="site")


def new_axes():
    return Figure().add_subplot()


def test_the_plots_show_the_fits_figures(fit):
    ax = plots.group_means(fit, new_axes())
    intervals = np.array([bars.get_segments() for bars in ax.collections])[..., 0]
    np.testing.assert_allclose(intervals.mean(axis=2), fit.group_means[1:])
    np.testing.assert_allclose(np.ptp(intervals, axis=2), 2 * 1.959964 * fit.group_means_se[1:])

    item, group, size = fit.dif.iloc[0][["item", "group", "effect_size"]]
    ax = plots.dif(fit, new_axes())
    row = [label.get_text() for label in ax.get_yticklabels()].index(item)
    assert ax.images[0].get_array()[row, "bc".index(group)] == size

    reference, other = plots.group_curves(fit, item, new_axes()).lines
    gaps = other.get_ydata() - reference.get_ydata()
    assert gaps.min() > 0
    assert size < gaps.max() < 2 * size


def test_many_groups_get_a_row_each_in_the_order_of_their_means():
    truth = pybjme.simulate(2400, 8, 1, n_groups=12)
    fit = pybjme.fit(truth.responses, 1, groups=truth.groups, dif=False)
    names = [label.get_text() for label in plots.group_means(fit, new_axes()).get_yticklabels()]
    assert names == fit.group_means.F1.sort_values(ascending=False).index.tolist()
    with pytest.raises(pybjme.InputError, match="No item has DIF"):
        plots.dif(fit)
    assert "DIF was not looked for" in report_bytes(fit).decode()


def test_the_report_has_groups_only_if_the_fit_has(fit, example_fit):
    page = report_bytes(fit).decode().replace("−", "-")
    assert f"{fit.group_means.F2['c']:.2f} ({fit.group_means_se.F2['c']:.2f})" in page
    se, size = fit.dif.se[0], fit.dif.effect_size[0]
    assert f"<td>{se:.2f}</td><td>&lt; 0.001</td><td>{size:.2f}</td>" in page
    assert f"by at most {fit.dif_impact.abs().max().max():.2f} standard" in page
    assert "The 3 groups shared one loading structure" in page
    assert "<a>" not in page + fit._repr_html_()
    largest = fit.dif["item"][fit.dif.effect_size.abs().idxmax()]
    assert f"Items with DIF: &#39;{largest}" in fit._repr_html_()
    assert not re.search('<dt>(groups|dif|anchors)|id="groups"', report_bytes(example_fit).decode())
    with pytest.raises(pybjme.InputError, match="no groups"):
        plots.group_means(example_fit)


@pytest.fixture
def run(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data.to_csv("answers.csv", index=False)
    return lambda command: (main(command.split()), *capsys.readouterr())


def test_the_command_fits_and_scores_with_groups(run, data):
    options = "--groups site --reference b --anchors item1,item2"
    assert run(f"fit answers.csv -k 2 {options} -o out")[0] == 0
    fit = pybjme.fit(data, 2, groups="site", reference="b", anchors=["item1", "item2"])
    means = pd.read_csv("out/group_means.csv", index_col="group")
    pd.testing.assert_frame_equal(means, fit.group_means)
    np.testing.assert_allclose(pd.read_csv("out/dif.csv").se, fit.dif.se)
    covariances = pd.read_csv("out/group_covariances.csv", index_col=["group", "factor"])
    np.testing.assert_allclose(covariances.loc["c"], fit.group_covariances["c"])
    assert pd.read_csv("out/groups.csv").respondents.tolist() == [800] * 3

    data[:9].rename(columns={"site": "place"}).to_csv("new.csv", index=False)
    assert "Give it with --groups, or add the column 'site'" in run("score out new.csv")[2]
    for arguments in ("answers.csv", "new.csv --groups place"):
        scores = pd.read_csv(io.StringIO(run(f"score out {arguments}")[1]), index_col=0)
        np.testing.assert_allclose(scores[:9], fit.scores[:9], atol=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--groups site --published", "--groups is no part of the --published protocol"),
        ("--groups site --reference z", "--reference=z is no group"),
        ("--groups site --no-dif --anchors item1", "With --no-dif every item is an anchor"),
        ("--groups site --no-refine", "--groups needs the refinement. Drop --no-refine"),
        ("--anchors item1", "--anchors needs groups. Give --groups,"),
        ("--no-dif", "--no-dif needs groups"),
    ],
)
def test_the_command_refuses_in_its_own_terms(run, options, message):
    status, _, errors = run(f"fit answers.csv -k 2 {options}")
    assert status == 1
    assert message in errors


def test_the_transformer_refuses_groups(data):
    transformer = pytest.importorskip("pybjme.sklearn").SparseIFA(2)
    with pytest.raises(pybjme.InputError, match=r"takes no 'groups'.*pybjme\.fit"):
        transformer.fit_transform(data, groups=data.site)


@pytest.mark.filterwarnings("ignore:Some standard errors are NaN")
def test_a_model_too_large_for_standard_errors_is_still_written(run, monkeypatch):
    for module in ("_integration.uncertainty", "_refinement.dif_tests"):
        monkeypatch.setattr(f"pybjme.{module}.MOST_PARAMETERS_WITH_GROUPS", 10)
    assert run("fit answers.csv -k 2 --groups site -o out")[0] == 0
    effects = pd.read_csv("out/dif.csv")
    assert effects.se.isna().all()
    assert effects.estimate.min() > 0.3


def test_labelled_groups_come_in_the_order_of_their_codes(data, tmp_path):
    pyreadstat, path = pytest.importorskip("pyreadstat"), tmp_path / "answers.sav"
    labels = {"site": {0: "West", 1: "East"}}
    coded = data.assign(site=data.site.cat.codes).astype(float)[::-1]
    pyreadstat.write_sav(coded, str(path), variable_value_labels=labels)
    fit = pybjme.fit(path, 2, groups="site", dif=False)
    assert fit.group_means.index.tolist() == ["West", "East", 2]
    assert fit.groups[:3].tolist() == [2, "East", "West"]


def test_groups_may_be_a_dask_series(data, fit):
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, 2)
    other = pybjme.fit(frame.drop(columns="site"), 2, groups=frame.site)
    np.testing.assert_allclose(other.group_means, fit.group_means, atol=1e-3)
