"""From an item pool to a finished scale, on the command line."""

import html

import numpy as np
import pandas as pd

import pybjme

MODEL = "Première =~ item1 + item2 + item3 + item4\nB =~ item5 + item6 + item7 + item8\n"


def test_the_commands_give_what_the_library_does(run, tmp_path):
    rng = np.random.default_rng(0)
    latent = 2 * rng.normal(size=(600, 2)).repeat(4, axis=1) + rng.logistic(size=(600, 8))
    data = pd.DataFrame(np.digitize(latent, [-1, 0, 1]), columns=[f"item{j}" for j in range(1, 9)])
    data.assign(age=rng.integers(18, 70, 600)).to_csv("data.csv", index=False)

    status, out, _ = run(
        "explore", "data.csv", "--items", "item*", "--max-factors", 3, "-o", "levels"
    )
    assert (status, out.split("\n\nWrote")[0]) == (0, repr(pybjme.explore(data, 3)))
    assert "K = 3" in (tmp_path / "levels/factor_tree.svg").read_text("utf-8")
    assert len(pd.read_csv("levels/factor_levels.csv")) == 24

    (tmp_path / "model.txt").write_text(MODEL + "B ~ age", "utf-16")
    keys = pd.DataFrame({"Factor": np.repeat(["A", "B"], 4), "Item": data.columns})
    keys.to_csv("keys.csv", index=False)
    assert run("fit", "data.csv", "--model", "model.txt", "-o", "large")[0] == 0
    assert run("fit", "data.csv", "--model", "keys.csv", "-o", "small")[0] == 0
    fit = pybjme.fit(data, model=MODEL)
    np.testing.assert_allclose(pd.read_csv("small/scales.csv", index_col=0), fit.scales, rtol=1e-5)
    assert pd.read_csv("large/regression.csv")[["factor", "term"]].values.tolist() == [["B", "age"]]
    page = html.unescape((tmp_path / "large/report.html").read_text("utf-8"))
    for text in ("Première", "Item Statistics", f"KMO = .{100 * fit.factorability.kmo:.0f}"):
        assert text in page

    assert run("compare", "small", "large/model.bjme", "-o", "both.csv")[0] == 0
    assert pd.read_csv("both.csv").loc[1, ["against", "lr_df"]].tolist() == ["small", 1]
    status, out, _ = run("short-form", "large", "-n", 2, "--include", "item8", "-o", "form.csv")
    assert (status, out.strip()) == (0, repr(fit.short_form(2, include="item8")))
    assert "Raise --length" in run("short-form", "large", "-n", 1, "--include", "item7,item8")[2]
    assert run("score", "large", "data.csv", "--sums", "-o", "sums.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("sums.csv", index_col=0), fit.sum_scores())
    assert "line 1" in run("fit", "data.csv", "--model", "A =~ item1 + item2 + iten3")[2]
