"""A row in the table of results is all that the outputs need."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._cli import main
from pybjme._result.catalogue import RESULTS, Result
from pybjme._result.fit import FitTables, results_of
from pybjme._saving import to_bytes
from pybjme.r._object import r_object
from pybjme.r._values import serialize, unserialize

SHAPES = {"n": ("J",), "by_code": ("J", "C"), "codes": ("C",)}


@pytest.fixture
def calls(monkeypatch):
    """Adds `fit.answer_counts`, which needs the responses, and lists its computations."""
    made = []

    def compute(sample, record):
        made.append(record.method)
        counts = np.asarray(sample.counts, float)
        return {"n": counts.sum(axis=1), "by_code": counts, "codes": np.arange(counts.shape[1])}

    def attribute(self):
        found = self._post.get("answer_counts")
        return pd.DataFrame({"n": found["n"], "most": found["by_code"].max(axis=1)}, self._items)

    row = Result("item", compute, SHAPES, report=("Answer counts", "How often <items> were met."))
    monkeypatch.setattr(FitTables, "answer_counts", property(attribute), raising=False)
    monkeypatch.setitem(RESULTS, "answer_counts", row)
    return made


def test_a_new_result_is_computed_once_saved_and_given_to_r(calls, example):
    fit = pybjme.fit(example, 3)
    assert not calls
    loaded = from_bytes(to_bytes(fit))
    assert loaded.answer_counts.n.tolist() == example.count().tolist()
    pd.testing.assert_frame_equal(loaded.answer_counts, fit.answer_counts)
    assert to_bytes(loaded) == to_bytes(fit)
    in_r = unserialize(serialize(r_object(fit).value["answer_counts"]))
    pd.testing.assert_frame_equal(in_r, fit.answer_counts, check_index_type=False)
    assert calls == ["refined"]


def test_a_new_result_is_in_the_folder_and_the_report(calls, example, example_path, tmp_path):
    assert main(["fit", str(example_path), "-k", "3", "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "answer_counts.csv", index_col="item")
    assert table.n.to_dict() == example.count().to_dict()
    page = (tmp_path / "report.html").read_text("utf-8")
    section = page[page.index('id="answer-counts"') :].partition("</section>")[0]
    assert "How often &lt;items&gt; were met." in section
    assert all(f">{item}<" in section and f">{n:,.0f}" in section for item, n in table.n.items())
    assert len(calls) == 1


def test_a_file_without_a_result_and_one_with_an_unknown_result_open(calls, example, tmp_path):
    fit = pybjme.fit(example, 3)
    later, row = to_bytes(fit), RESULTS.pop("answer_counts")
    assert json.loads(np.load(io.BytesIO(later))["fit.json"])["version"] == 1
    earlier = to_bytes(from_bytes(later))
    RESULTS["answer_counts"] = row
    loaded = from_bytes(earlier)
    with pytest.raises(pybjme.InputError, match="saved without its answer counts"):
        _ = loaded.answer_counts
    assert r_object(loaded).value["answer_counts"] is None
    loaded.report(tmp_path / "report.html")
    assert "Answer counts" not in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(("part", "other"), [("n", "codes"), ("codes", "n"), ("n", "by_code")])
def test_a_saved_result_of_the_wrong_shape_is_refused(calls, example, part, other):
    buffer = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(to_bytes(pybjme.fit(example, 3)))) as old,
        zipfile.ZipFile(buffer, "w") as new,
    ):
        document = json.loads(old.read("fit.json"))
        parts = document["stages"][0]["results"]["answer_counts"]
        parts[part] = parts[other]
        new.writestr("fit.json", json.dumps(document))
        for name in old.namelist()[1:]:
            new.writestr(name, old.read(name))
    with pytest.raises(pybjme.InputError, match=r"damaged .*wrong"):
        from_bytes(buffer.getvalue())


def test_every_computed_result_is_saved(example):
    key = {"sets_goals": example.sets_goals.max()}
    fit = pybjme.fit(example, 3, groups=np.arange(len(example)) % 2, key=key)
    known = results_of(from_bytes(to_bytes(fit))).post.known
    assert {name for name, row in RESULTS.items() if row.compute} <= set(known)


def test_every_attribute_has_a_row_or_another_way_out():
    attributes = {n for n in dir(pybjme.Fit) if isinstance(getattr(pybjme.Fit, n), property)}
    in_their_own_form = "categories groups key labels min_loading n_respondents penalty warnings"
    derived = "bic joint n_factors objective unanswered"
    without_row = {name for name in attributes - set(RESULTS) if not name.startswith("_")}
    assert without_row == {*in_their_own_form.split(), *derived.split()}
