import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._cli import main
from pybjme._report import report_bytes
from pybjme._saving import to_bytes


@pytest.fixture(scope="module")
def truth():
    return pybjme.simulate(1500, 24, 3, facets=(3, 2))


@pytest.fixture(scope="module")
def fit(truth):
    return pybjme.fit(truth.responses, 3, facets=True, labels={"item1": "I <like> it."})


def text_of(fit):
    return " ".join(
        re.sub(r"(?s)<style.*?</style>|<[^>]+>", " ", report_bytes(fit).decode()).split()
    )


def test_simulated_facets_are_in_the_answers(truth, fit):
    both = truth.facets.merge(fit.facets, on="item")
    assert len(both) == len(fit.facets) == 15
    assert (both.loading_x - both.loading_y).abs().max() < 0.4
    names = both.drop_duplicates("facet_x")
    for true, found in zip(names.facet_x, names.facet_y, strict=True):
        assert truth.facet_scores[true].corr(fit.facet_scores[found]) > 0.35
    assert len(pybjme.simulate(10, 24, 3, facets=3).facets) == 18
    with pytest.raises(pybjme.InputError, match="Facets of 9 items do not fit into factors of 8"):
        pybjme.simulate(10, 24, 3, facets=(5, 4))


def test_the_summary_and_the_report_show_each_trait_with_its_facets(fit):
    row = fit.facets.set_index("item").loc["item1"]
    assert re.search(
        rf"\n  {row.facet}\n    item1 +{row.standardized:.2f}  I <like> it.", fit.summary()
    )
    pair = fit.facets.groupby("facet").filter(lambda own: len(own) == 2).iloc[0]
    assert f"{pair.facet} (residual correlation {pair.residual_correlation:.2f})" in fit.summary()
    text = text_of(fit)
    assert f"{pair.facet} , a residual correlation of {pair.residual_correlation:.2f}" in text
    assert "Beneath the factors are 6 facets, with 15 items." in text
    assert "were sought, and 6 were found" in text


def test_the_plot_has_a_row_for_each_facet_and_for_each_traits_other_items(truth, fit):
    ax = pybjme.plots.facets(fit, Figure().add_subplot())
    named = [label.get_text().split(", ") for label in ax.get_yticklabels()]
    assert sorted(item for row in named for item in row) == sorted(truth.responses)
    assert {text.get_text() for text in ax.texts} == {*fit.loadings, *fit.facet_scores}
    with pytest.raises(pybjme.InputError, match="no facets"):
        pybjme.plots.facets(pybjme.fit(truth.responses, 3))


def test_a_fit_without_facets_names_the_option_also_once_saved():
    plain = pybjme.fit(pybjme.simulate(1500, 24, 2, facets=4).responses, 2)
    loaded = from_bytes(to_bytes(plain))
    assert "Allow for them with facets=True" in " ".join(loaded.summary().split())
    assert "Fit again with the option facets" in text_of(loaded)


def test_new_respondents_get_scores_on_the_facets(truth, fit):
    scores = from_bytes(to_bytes(fit)).score(truth.responses[:50], se=True, facets=True)
    np.testing.assert_allclose(scores[fit.facet_scores.columns], fit.facet_scores[:50], atol=0.005)
    assert scores["F1.1_se"].between(0.5, 1).all()


def test_the_command_finds_facets_and_takes_them_back(truth, fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    truth.responses.to_csv("x.csv", index=False)
    assert main(["fit", "x.csv", "-k", "3", "--facets", "-o", "out"]) == 0
    np.testing.assert_allclose(pd.read_csv("out/facets.csv").loading, fit.facets.loading)
    assert main(["fit", "x.csv", "-k", "3", "--facets", "out/facets.csv"]) == 0
    assert "6 facets (given), with 15 items" in capsys.readouterr().out
    assert main(["score", "out", "x.csv", "-o", "s.csv"]) == 0
    found, saved = (pd.read_csv(name)["F2.1"] for name in ("s.csv", "out/facet_scores.csv"))
    np.testing.assert_allclose(found, saved, atol=0.005)
    (tmp_path / "bad.csv").write_text("facet,item\na,item1\n,item2\n")
    assert main(["fit", "x.csv", "-k", "3", "--facets", "bad.csv"]) == 1
    assert "bad.csv has no facet for item2" in capsys.readouterr().err
