"""Groups that are missing, labelled or coded differently."""

import io
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

import pybjme
from pybjme import DataWarning, InputError, Responses, read_responses
from pybjme._api.fit import from_bytes
from pybjme._cli import main
from pybjme._report import report_bytes
from pybjme._responses import opening
from pybjme._responses.groups import Groups
from pybjme._saving import to_bytes

ITEMS = [f"q{j}" for j in range(1, 7)]


def survey(means, n=150, sd=1.0, cuts=(-2.2, -0.8, 0.8, 2.2), seed=0):
    """Return answers from 1 upwards to six items, and the column g, whose groups take turns.

    `means` has each group's mean of the trait, and each group has n respondents.
    """
    rng, g = np.random.default_rng(seed), np.tile(np.array(list(means), object), n)
    theta = np.tile(list(means.values()), n) + sd * rng.normal(size=len(g))
    answers = 1 + np.digitize(1.5 * theta[:, None] + rng.logistic(size=(len(g), 6)), cuts)
    return pd.DataFrame(answers, columns=ITEMS).assign(g=g).infer_objects()


def as_long(frame):
    """Return the frame with one row for each answer, and the other columns repeated in each."""
    long = frame.rename_axis("respondent").reset_index()
    others = [name for name in long if name not in ITEMS]
    return long.melt(others, ITEMS, "item", "response")


def members(responses):
    """Return the name of each respondent's group."""
    return [responses.groups.labels[g] for g in responses.groups.numbers]


def labelled(frame, path, texts):
    """Write the frame as an SPSS or Stata file, with value labels for g, and return its path."""
    pyreadstat = pytest.importorskip("pyreadstat")
    write = pyreadstat.write_sav if path.suffix == ".sav" else pyreadstat.write_dta
    write(frame, path, variable_value_labels={"g": texts})
    return path


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Return the function that runs a command line, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    return lambda command: (main(shlex.split(command)), *capsys.readouterr())


@pytest.fixture(params=["frame", "long", "csv", "long csv", "xlsx", "dta", "parquet", "dask"])
def stored(request, tmp_path, monkeypatch):
    """Return the function that gives a frame as this kind of source, and the options for it."""
    kind, path = request.param, tmp_path / "data"
    needed = {"xlsx": "openpyxl", "dta": "pyreadstat", "parquet": "pyarrow"}
    module = pytest.importorskip((needed | {"dask": "dask.dataframe"}).get(kind, "pandas"))
    monkeypatch.setattr(opening, "BLOCK_ROWS", 64)

    def store(frame):
        """Return the frame as this kind of source, and the options that reading it needs."""
        frame, options = (as_long(frame), {"long": True}) if "long" in kind else (frame, {})
        if kind in ("frame", "long", "dask"):
            return module.from_pandas(frame, npartitions=4) if kind == "dask" else frame, options
        if kind == "dta":
            module.write_dta(frame, path)
        else:
            writer = {"xlsx": "to_excel", "parquet": "to_parquet"}.get(kind, "to_csv")
            with path.open("wb") as file:
                getattr(frame, writer)(file, index=False)
        return path, options

    return store


@pytest.mark.parametrize("missing", [-99, {"g": -99, "q1": 9}])
def test_a_missing_code_is_no_group(stored, missing):
    source, options = stored(survey({1: 0, -99: 0, 2: 1}, 60))
    with pytest.raises(InputError, match=r"for 60 respondents.*drop_unknown=True.*code -99 was"):
        read_responses(source, missing=missing, groups="g", **options)


def test_dropping_equals_removing_the_rows(stored, codes):
    frame = survey({1: 0, -99: 0, 2: 1}).assign(w=np.arange(450) % 4 + 0.5)
    frame.loc[:127, "g"] = -99  # whole blocks
    # What only these rows hold must not be seen: a category, a stray code and a bad weight.
    frame.loc[1, ["q1", "q2", "w"]] = [6, 77, -1]
    with_group = frame[frame.g > 0]
    expected = read_responses(with_group, groups="g", weights="w")
    source, options = stored(frame)
    options |= {"groups": "g", "missing": -99, "drop_unknown": True}
    for weights in ("w", frame.w.to_numpy(), frame.w[::-1]):
        responses = read_responses(source, ITEMS, weights=weights, **options)
        assert (responses.categories, members(responses)) == (
            expected.categories,
            with_group.g.tolist(),
        )
        assert responses.index.tolist() == with_group.index.tolist()
        np.testing.assert_array_equal(codes(responses), codes(expected))
        np.testing.assert_array_equal(responses.weights, with_group.w)
    assert f"Left out {450 - len(with_group)} respondents without a group." in responses.summary()


def test_dropping_with_arrays_series_and_data_that_were_read(codes):
    frame = survey({"a": 0, None: 0, "b": 1}).assign(q6=1)
    frame.loc[1, ["q1", "q6"]] = [3, 2]
    frame["q1"] = frame.q1.mask((frame.q1 == 3) & frame.g.notna(), 2)
    with_group, weights = frame.dropna(), np.arange(450.0)
    ids = pd.Index([f"p{i}" for i in range(450)], name="id")
    for source, groups in (
        (frame[ITEMS].to_numpy(), frame.g.to_numpy()),
        (frame[ITEMS].assign(id=ids), frame.g.set_axis(ids)[::-1]),
        (read_responses(frame, ITEMS), frame.g),
        (Responses.from_long(as_long(frame)), frame.g),
    ):
        with pytest.warns(DataWarning, match="constant"):
            responses = read_responses(source, groups=groups, weights=weights, drop_unknown=True)
        np.testing.assert_array_equal(responses.to_frame(), with_group[ITEMS[:5]])
        assert next(iter(responses.categories.values())) == (1, 2, 4, 5)
        assert (members(responses), responses.weights.tolist()) == (
            with_group.g.tolist(),
            with_group.index.tolist(),
        )


def test_errors_keep_the_lines_of_the_file_and_scores_the_ids():
    frame = survey({"a": 0, None: 0, "b": 1}).assign(id=np.arange(450) + 1000)
    options = {"groups": "g", "drop_unknown": True}
    responses = read_responses(io.StringIO(frame.to_csv(index=False)), **options)
    assert responses.index.tolist() == frame.dropna().id.tolist()
    frame.loc[9, "q1"] = 77
    with pytest.raises(InputError, match="first in line 11"):
        read_responses(io.StringIO(frame.to_csv(index=False)), **options)


def test_a_fit_without_the_unknown_says_so_and_scores_alike(run):
    frame = survey({1: 0, -99: 0, 2: 1})
    fit = pybjme.fit(frame, 1, groups="g", missing=-99, drop_unknown=True)
    expected, loaded = pybjme.fit(frame[frame.g > 0], 1, groups="g"), from_bytes(to_bytes(fit))
    pd.testing.assert_frame_equal(fit.parameters, expected.parameters, check_exact=True)
    pd.testing.assert_frame_equal(loaded.scores, expected.scores)
    assert to_bytes(loaded) == to_bytes(fit)
    for text in (loaded.summary(), report_bytes(loaded).decode()):
        assert "Left out 150 respondents without a group" in text
    with pytest.raises(InputError, match=r"missing for 150 respondents.*drop_unknown=True"):
        loaded.score(frame)
    for new, options in ((frame, {}), (as_long(frame), {"long": True, "missing": {"g": -99}})):
        scores = loaded.score(new, drop_unknown=True, **options)
        pd.testing.assert_frame_equal(scores, fit.scores, atol=2e-3, check_names=False)

    frame.to_csv("a.csv", index=False)
    assert "--drop-unknown" in run("fit a.csv -k 1 --groups g --missing -99")[2]
    assert "Left out 150" in run("fit a.csv -k 1 --groups g --missing -99 --drop-unknown -o out")[1]
    _, printed, remarks = run("score out a.csv --drop-unknown")
    assert pd.read_csv(io.StringIO(printed)).respondent.tolist() == fit.scores.index.tolist()
    assert "Left out 150" in remarks


def test_dropping_needs_groups_and_somebody_who_has_one():
    frame = survey({1: 0, 2: 1})
    with pytest.raises(InputError, match="drop_unknown= needs groups"):
        pybjme.fit(frame[ITEMS], 1, drop_unknown=True)
    with pytest.raises(InputError, match=r"no groups\. Leave drop_unknown= out"):
        pybjme.fit(frame[ITEMS], 1).score(frame, drop_unknown=True)
    with pytest.raises(InputError, match="missing for 300 respondents"):
        read_responses(frame.assign(g=np.nan), groups="g", drop_unknown=True)
    long = as_long(frame)
    long.loc[0, "g"] = np.nan
    with pytest.raises(InputError, match="Respondent 0 has different groups"):
        read_responses(long, long=True, groups="g", drop_unknown=True)


def test_a_code_for_all_columns_can_be_kept_as_a_group(stored, advice):
    frame = survey(dict.fromkeys(range(1, 13), 0), 20)[["q1", "g", *ITEMS[1:]]]
    frame.loc[0, ["q1", "q6"]] = 9
    source, options = stored(frame)
    responses = read_responses(source, missing=9, groups="g", **options)
    assert members(responses) == frame.g.tolist()
    assert "The code 9 is missing in the items, but was taken as a group" in responses.summary()
    source, options = stored(frame := frame[frame.g <= 9])
    with pytest.raises(InputError, match=r"code 9 was read as missing.*items alone") as caught:
        read_responses(source, missing=9, groups="g", **options)
    responses = read_responses(
        source, groups="g", missing=advice(caught.value)["missing"], **options
    )
    assert members(responses) == frame.g.tolist()
    assert responses.to_frame().isna().sum().tolist() == [1, 0, 0, 0, 0, 1]


@pytest.mark.parametrize("as_array", [False, True])
def test_groups_0_and_1_stay_when_0_is_a_missing_answer(as_array):
    frame = survey({0: 0, 1: 1}, 150)
    frame.loc[0, "q1"] = 0
    groups = frame.g.to_numpy() if as_array else "g"
    fit = pybjme.fit(frame, 1, items=ITEMS, missing=0, groups=groups)
    assert fit.groups.tolist() == frame.g.tolist()
    np.testing.assert_allclose(fit.score(frame, missing=0, groups=groups), fit.scores, atol=2e-3)


@pytest.mark.parametrize("code", [-99, -9, -1, 9, 999])
def test_an_undeclared_missing_code_gets_a_warning(code, advice):
    frame = survey({1: 0, code: 0, 2: 1}, 30)
    with pytest.warns(DataWarning, match=f"group {code} looks like a code for a missing") as caught:
        read_responses(frame, groups="g")
    assert f"missing={{'g': [{code}]}}, drop_unknown=True" in str(caught[0].message)
    confirmed = read_responses(frame, groups="g", missing=advice(caught[0].message)["missing"])
    assert members(confirmed) == frame.g.tolist()


@pytest.mark.parametrize("codes", [(-1, 1), (-1, 0, 1), (5, 7, 9), (97, 98, 99), range(60, 100)])
def test_ordinary_codes_get_none(codes):
    assert read_responses(survey(dict.fromkeys(codes, 0), 30), groups="g").warnings == ()


@pytest.mark.parametrize("mark", ["NA", "n/a"])
def test_a_group_named_like_a_blank_can_be_kept(stored, mark, advice):
    frame = survey({"EU": 0, mark: 1}, 40)
    source, options = stored(frame)
    with pytest.raises(InputError, match=f"text '{mark}' was read as missing") as caught:
        read_responses(source, groups="g", missing=9, **options)
    responses = read_responses(
        source, groups="g", missing=advice(caught.value)["missing"], **options
    )
    assert members(responses) == frame.g.tolist()


def test_the_command_keeps_such_a_group_as_advised_and_scores_it(run):
    survey({"EU": 0, "NA": 1, None: 0}, 300).to_csv("a.csv", index=False)
    typed = run("fit a.csv -k 1 --groups g")[2].rpartition("give ")[2].rstrip(".\n")
    assert run(f"fit a.csv -k 1 --groups g {typed} --drop-unknown -o out")[0] == 0
    fit = pybjme.load("out/model.bjme")
    assert fit.group_means.F1.to_dict() == pytest.approx({"EU": 0, "NA": 1}, abs=0.2)
    np.testing.assert_allclose(fit.score("a.csv", drop_unknown=True), fit.scores, atol=2e-3)


@pytest.mark.parametrize("name", ["a.sav", "a.dta"])
def test_codes_that_share_a_label_stay_apart(tmp_path, name):
    frame = survey({1: 0, 2: 1, 3: -1}, 400)
    path = labelled(frame, tmp_path / name, {1: "North", 2: "Other", 3: "Other"})
    fit = pybjme.fit(path, 1, groups="g")
    expected = {"North": 0, "Other (2)": 1, "Other (3)": -1}
    assert fit.group_means.F1.to_dict() == pytest.approx(expected, abs=0.2)
    np.testing.assert_allclose(fit.score(path), fit.scores, atol=2e-3)


def test_codes_stand_for_their_labels_and_the_reverse(tmp_path, run):
    frame = survey({1: 0, 2: 1})
    path = labelled(frame, tmp_path / "a.sav", {1: "male", 2: "female"})
    frame.to_csv("new.csv", index=False)
    assert run("fit a.sav -k 1 --groups g --reference 2 -o out")[0] == 0
    fit, bare = pybjme.load("out/model.bjme"), pybjme.fit(frame, 1, groups="g", reference=2)
    assert fit.group_means.index.tolist() == ["female", "male"]
    printed = pd.read_csv(io.StringIO(run("score out new.csv")[1]), index_col=0)
    recoded = labelled(frame.assign(g=3 - frame.g), tmp_path / "b.sav", {2: "male", 1: "female"})
    for scores in (printed, bare.score(path), fit.score(recoded)):
        np.testing.assert_allclose(scores, fit.scores, atol=2e-3)
    with pytest.raises(InputError, match=r"no group 'young', 'old'.*with the codes 2, 1"):
        fit.score(labelled(frame, tmp_path / "c.sav", {1: "young", 2: "old"}))


def test_labels_that_are_numbers_are_not_mixed_up_with_codes(tmp_path):
    frame = survey({1: 0, 2: 1, 3: -1})
    fit = pybjme.fit(labelled(frame, tmp_path / "a.sav", {1: "2", 2: "3", 3: "4"}), 1, groups="g")
    for new in (frame, frame.assign(g=frame.g + 1)):
        np.testing.assert_allclose(fit.score(new), fit.scores, atol=2e-3)
    with pytest.warns(DataWarning, match="matched by name"):
        fit.score(frame[frame.g > 1])


@pytest.mark.parametrize(
    ("items", "recoding", "message"),
    [
        (ITEMS, {c: c - 1 for c in range(1, 6)}, "0 occurs only in 'B'; 5 occurs only in 'A'"),
        (ITEMS, {5: 4}, r"codes: 5 occurs only in 'A'\."),
        (ITEMS, {3: 2}, r"codes: 3 occurs only in 'A'\."),
        (["q2"], {c: c - 1 for c in range(1, 6)}, r"5 occurs only in 'A' \(in 'q2'\)"),
    ],
)
def test_groups_with_other_answer_codes_get_a_warning(items, recoding, message):
    frame = survey({"A": 0, "B": 0.7}, 200)
    frame.loc[frame.g == "B", items] = frame[items].replace(recoding)
    with pytest.warns(DataWarning) as caught:
        fit = pybjme.fit(frame, 1, groups="g")
    (text,) = (str(w.message) for w in caught if re.search(f"{message}.*Recode", str(w.message)))
    assert text in fit.warnings


@pytest.mark.parametrize(
    ("mean", "n", "lowest_cut", "weight"),
    [(4, 300, -3, 1), (1, 6, -3, 1), (1, 6, -3, 1000), (1.5, 300, -8, 1)],
    ids=["high", "small", "weighted", "rare"],
)
def test_a_code_that_is_absent_by_chance_gets_none(mean, n, lowest_cut, weight):
    cuts = (lowest_cut, -0.8, 0.8, 2.2)
    second_group = survey({"B": mean}, n, 0.5, cuts, seed=1).replace({1: 2})
    frame = pd.concat([survey({"A": 0}, 1000, cuts=cuts), second_group], ignore_index=True)
    with warnings.catch_warnings(action="ignore"):  # of the small group and the weights
        fit = pybjme.fit(frame, 1, groups="g", weights=np.full(len(frame), weight), dif=False)
    assert any(1 in codes for codes in fit.categories.values())
    assert not any("answer codes" in warning for warning in fit.warnings)


def test_groups_that_differ_only_in_case_are_not_mixed_in_silence():
    twins, fitted = Groups(("m", "M"), np.arange(2)), Groups(("f", "m"), np.arange(2))
    with pytest.warns(DataWarning, match="'m' and 'M' were both taken for the fit's group 'm'"):
        assert list(twins.like(fitted).numbers) == [1, 1]
    twins = Groups(("male", "Male"), np.arange(2))
    assert twins.with_reference("Male ").labels == ("Male", "male")
    with pytest.raises(InputError, match=r"is no group\. The groups are 'male', 'Male'"):
        twins.with_reference("MALE")
