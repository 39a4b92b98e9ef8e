import datetime as dt
import errno
import io
import json
import os
import uuid
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._result.fit import results_of
from pybjme._saving import fits, to_bytes
from pybjme._saving.archive import Reader, Writer
from pybjme._saving.labels import index_from_json, index_to_json, label_from_json, label_to_json
from pybjme._wording import Message, arg

FORMAT_1 = Path(__file__).with_name("format_1.bjme")
ATTRIBUTES = [name for name in dir(pybjme.Fit) if isinstance(getattr(pybjme.Fit, name), property)]
MODEL_FIT = ("fit_indices", "item_fit", "person_fit", "local_dependence")
OF_SCALES = ("scales", "item_statistics", "factorability")
OF_ERRORS = ("loadings_se", "intercepts_se", "factor_correlations_se", "parameters", "vcov")


def assert_same(loaded, fit, absent=()):
    for name in ATTRIBUTES:
        needs_refinement = name in OF_ERRORS and fit.method != "refined"
        if name.startswith("_") or name in ("joint", *absent) or needs_refinement:
            continue
        try:
            expected = getattr(fit, name)
        except pybjme.InputError:  # an older file was saved without it
            with pytest.raises(pybjme.InputError, match="saved without"):
                getattr(loaded, name)
            continue
        if isinstance(expected, pd.DataFrame):
            pd.testing.assert_frame_equal(getattr(loaded, name), expected, check_exact=True)
        elif isinstance(expected, pd.Series):
            pd.testing.assert_series_equal(getattr(loaded, name), expected, check_exact=True)
        elif isinstance(expected, tuple):
            assert getattr(loaded, name) == expected
        else:
            np.testing.assert_equal(getattr(loaded, name), expected, name)
    assert loaded.summary() == fit.summary()


def edited(change=lambda document: None, compression=zipfile.ZIP_STORED, **arrays):
    """The format-1 file, rewritten as another program would."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(FORMAT_1) as old, zipfile.ZipFile(buffer, "w", compression) as new:
        document = json.loads(old.read("fit.json"))
        change(document)
        for name in old.namelist()[1:]:
            new.writestr(name, old.read(name))
        for name, array in arrays.items():
            with new.open(f"new/{name}.npy", "w") as member:
                np.save(member, array)
            document["stages"][0][name] = f"new/{name}.npy"
        new.writestr("fit.json", json.dumps(document))
    return buffer.getvalue()


@pytest.mark.parametrize("method", ["refined", "joint", "published"])
def test_a_loaded_fit_is_whole_and_scores_identically(method, example_fit, example, tmp_path):
    fit = {"refined": example_fit, "joint": example_fit.joint}.get(method)
    fit = fit or pybjme.fit_published(example, 3, penalty=20)
    fit.save(tmp_path / "model")
    loaded = pybjme.load(tmp_path / "model")
    assert (loaded.joint is loaded) == (method != "refined")
    for new, old in ((loaded, fit), (loaded.joint, fit.joint)):
        assert type(new) is type(old) is pybjme.Fit
        assert_same(
            new, old, () if old is fit else MODEL_FIT + OF_SCALES
        )  # the joint stage's is not saved
        assert new.score(example, se=True).equals(old.score(example, se=True))
        assert new.predict_proba(example[:9]).equals(old.predict_proba(example[:9]))
    assert to_bytes(loaded) == to_bytes(fit) == (tmp_path / "model").read_bytes()


def test_fitting_again_gives_the_same_bytes(example):
    first, second = (pybjme.fit(example[:200], 2, threads=n) for n in (1, 2))
    assert to_bytes(first) == to_bytes(second)


@pytest.mark.parametrize(
    "names",
    [
        pd.Index(range(10, 28)),
        pd.MultiIndex.from_product([["a", "b", "c"], range(6)]),
        pd.date_range("2024-01-01", periods=18),
    ],
    ids=["integers", "tuples", "dates"],
)
def test_item_names_keep_their_type(names, example):
    data = example[:200].set_axis(names, axis=1)
    fit = pybjme.fit(data, 2, missing=-9)
    loaded = from_bytes(to_bytes(fit))
    assert_same(loaded, fit)
    new = data.iloc[:20, ::-1].fillna(-9)
    assert loaded.score(new).equals(fit.score(new))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3, 30, 4, name="row"),
        pd.Index([5, 1, 5], dtype="uint16"),
        pd.Index([0.5, np.nan, np.inf]),
        pd.Index(["007", None, "é"], name=("a", 1)),
        pd.Index(["a", None], dtype="string"),
        pd.Index([1, None, 2**60 + 1], dtype="Int64"),
        pd.Index([1, "1", (1, "a"), None, 2**70], dtype=object),
        pd.Index([(1, 2), (3, 4)], tupleize_cols=False),
        pd.Index([dt.date(2020, 1, 2), dt.time(3), Decimal("1.10"), uuid.UUID(int=5), b"\xff"]),
        pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Berlin"),
        pd.DatetimeIndex(["2024-01-01T10:00+05:30", None]).as_unit("s"),
        pd.to_timedelta([1, 2, 5], unit="D"),
        pd.period_range("2020Q1", periods=3, freq="Q"),
        pd.interval_range(0, 3),
        pd.CategoricalIndex(["b", None, "a"], ["b", "c", "a"], ordered=True),
        pd.MultiIndex.from_product([["x", None], pd.date_range("2020", periods=2)], names=[0, "t"]),
    ],
    ids=lambda index: str(index.dtype)[:12],
)
def test_an_index_comes_back_as_it_was(index):
    writer = Writer()
    reader = Reader(io.BytesIO(writer.finish({"index": index_to_json(index, writer, "index")})))
    back = index_from_json(reader.document["index"], reader)
    pd.testing.assert_index_equal(back, index, exact=True)
    assert getattr(back, "freq", None) == getattr(index, "freq", None)


@settings(max_examples=150)
@given(
    st.recursive(
        st.none()
        | st.booleans()
        | st.integers()
        | st.floats(allow_nan=False)
        | st.text()
        | st.dates()
        | st.datetimes(dt.datetime(1700, 1, 1), dt.datetime(2200, 1, 1)),
        lambda labels: st.lists(labels, max_size=3).map(tuple),
    )
)
def test_any_label_survives_strict_json(label):
    assert label_from_json(json.loads(json.dumps(label_to_json(label), allow_nan=False))) == label


def test_a_label_of_an_unknown_type_becomes_text_aloud():
    with pytest.warns(pybjme.DataWarning, match="saved as their text"):
        assert label_to_json(Path("a")) == "a"


def test_a_format_1_file_opens_and_scores_as_when_it_was_written():
    # Neither file is ever to be made again: they stand for what users have saved.
    expected = json.loads(FORMAT_1.with_suffix(".json").read_text())
    fit = pybjme.load(FORMAT_1)
    for stage, then in zip((fit, fit.joint), expected["stages"], strict=True):
        assert stage.method == then["method"]
        assert stage.loadings.to_numpy().tolist() == then["loadings"]
        assert stage.intercepts["d1"].tolist() == then["first_intercepts"]
        assert stage.scores.iloc[-1].tolist() == then["last_score"]
        figures = stage.factor_correlations.iloc[0, 1], stage.bic, stage.srmr, stage.penalty
        assert figures == pytest.approx(
            [then[k] for k in ("correlation", "bic", "srmr", "penalty")]
        )
        scores = stage.score(pd.DataFrame(expected["new"]), se=True)
        np.testing.assert_allclose(scores, then["new_scores"], atol=1e-3)
    assert fit.loadings_se.iloc[0, 0] == expected["first_se"]
    assert fit.categories["stays_calm"] == ("never", "rarely", "sometimes", "often", "always")
    assert fit.scores.index[1] == ("S0002", pd.Timestamp("2024-03-30 01:00", tz="Europe/Berlin"))
    assert np.flatnonzero(fit.unanswered).tolist() == [7]
    assert fit.factor_choice["n_factors"].tolist() == [1, 2, 3]


def test_unknown_fields_and_compression_are_accepted():
    data = edited(lambda document: document.update(later=1), zipfile.ZIP_DEFLATED)
    assert_same(from_bytes(data), pybjme.load(FORMAT_1))


def test_a_truncated_file_is_named_as_such():
    data = FORMAT_1.read_bytes()
    for length in [0, 1, 20, 35, *range(40, len(data), 499), len(data) - 1]:
        with pytest.raises(pybjme.InputError, match="truncated or damaged"):
            from_bytes(data[:length])


@settings(max_examples=200)
@given(st.integers(-2500, 20_000), st.integers(0, 7))
def test_a_flipped_bit_is_refused_or_changes_nothing(place, bit):
    data = bytearray(FORMAT_1.read_bytes())
    data[place] ^= 1 << bit
    try:
        fit = from_bytes(data)
    except pybjme.InputError:
        return
    assert to_bytes(fit) == to_bytes(pybjme.load(FORMAT_1))


@pytest.mark.parametrize(
    "arrays",
    [
        {"loadings": np.ones((11, 2))},
        {"loadings": np.full((12, 2), np.nan)},
        {"loadings": np.ones((12, 2), dtype=object)},
        {"intercepts": np.zeros((12, 1))},
        {"intercepts": np.tile([1.0, 2, 3, 4], (12, 1))},
        {"covariance": np.array([[1.0, 2], [2, 1]])},
    ],
)
def test_estimates_that_could_not_be_scored_are_refused(arrays):
    with pytest.raises(pybjme.InputError, match="damaged"):
        from_bytes(edited(**arrays))


def test_a_declared_shape_is_checked_before_it_is_allocated():
    buffer = io.BytesIO(edited(lambda document: document["stages"][0].update(scores="huge.npy")))
    with zipfile.ZipFile(buffer, "a") as archive, archive.open("huge.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(pybjme.InputError, match="declares a shape that it does not hold"):
        from_bytes(buffer.getvalue())


@pytest.mark.parametrize(
    ("change", "compression", "message"),
    [
        (lambda d: d.update(stages=d["stages"] * 100), zipfile.ZIP_STORED, "more stages"),
        (lambda d: d.update(padding=" " * 40_000_000), zipfile.ZIP_DEFLATED, "unpacks to more"),
        (lambda d: None, zipfile.ZIP_BZIP2, "another method"),
        (
            lambda d: d.update(index={"kind": "range", "range": [0, 10**12, 1], "names": [None]}),
            zipfile.ZIP_STORED,
            "longer than the file",
        ),
    ],
)
def test_a_small_file_cannot_ask_for_much(change, compression, message):
    with pytest.raises(pybjme.InputError, match=message):
        from_bytes(edited(change, compression))


def test_a_key_raises_the_format_so_that_older_readers_refuse_it(example):
    fit = pybjme.fit(example, 3, key={"sets_goals": [4, 5]})
    assert Reader(io.BytesIO(to_bytes(fit))).document["version"] >= 2
    assert_same(from_bytes(to_bytes(fit)), fit)


def test_notes_and_warnings_keep_the_options_that_they_name(example_fit):
    advice = Message(f"Give {arg.missing([-9])}.")
    fit = pybjme.Fit(results_of(example_fit).with_remarks(("missing=[1]", advice), (advice,)))
    assert Reader(io.BytesIO(to_bytes(fit))).document["stages"][0]["warnings"] == [
        "Give missing=[-9]."
    ]
    record = results_of(from_bytes(to_bytes(fit))).record
    assert [note.options for note in record.notes] == [[], advice.options]
    assert record.warnings[0].pieces == advice.pieces


def test_foreign_newer_and_absent_files(example_path, tmp_path):
    np.savez(tmp_path / "arrays.npz", a=[1])
    for path in (example_path, tmp_path / "arrays.npz"):
        with pytest.raises(pybjme.InputError, match=f"{path.name} is not a saved pybjme fit"):
            pybjme.load(path)
    with pytest.raises(pybjme.InputError, match=r"newer pybjme, in format 99.*Upgrade"):
        from_bytes(edited(lambda document: document.update(version=99, stages=None)))
    with pytest.raises(pybjme.InputError, match=r"Cannot open .*nothing"):
        pybjme.load(tmp_path / "nothing")


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file(error, example_fit, tmp_path, monkeypatch):
    def fail(descriptor):
        raise error

    path = tmp_path / "model.bjme"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(error)):
        example_fit.save(path)
    assert [p.read_bytes() for p in tmp_path.iterdir()] == [b"old"]


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_saving_over_a_file_keeps_its_link_and_its_mode(example_fit, tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    example_fit.save(tmp_path / "link")
    assert (tmp_path / "real").read_bytes() == to_bytes(example_fit)
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_a_bad_destination_is_named(example_fit, tmp_path):
    with pytest.raises(pybjme.InputError, match="no folder"):
        example_fit.save(tmp_path / "absent" / "model")
    with pytest.raises(pybjme.InputError, match="is a folder"):
        example_fit.save(tmp_path)


def test_a_very_wide_fit_is_saved_without_polychorics(example_fit, monkeypatch):
    monkeypatch.setattr(fits, "MOST_ITEMS_FOR_POLYCHORICS", 17)
    loaded = from_bytes(to_bytes(example_fit))
    assert loaded.bic == example_fit.bic
    with pytest.raises(pybjme.InputError, match="saved without its polychorics"):
        _ = loaded.srmr
