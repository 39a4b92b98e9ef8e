import errno
import io
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pybjme
from pybjme._cli import commands, inputs, main
from pybjme._cli.console import in_shell_terms
from pybjme._cli.outputs import to_csv
from pybjme._result.fit import results_of
from pybjme._wording import Option, arg

COMMAND = [sys.executable, "-m", "pybjme"]
QUICK = ["--factors", 3]


@pytest.fixture
def model(example_fit, tmp_path):
    example_fit.save(tmp_path / "model.bjme")
    return tmp_path / "model.bjme"


def read(text_or_path):
    source = io.StringIO(text_or_path) if "\n" in text_or_path else text_or_path
    return pd.read_csv(source, index_col=0)


def test_fit_writes_what_the_library_finds(run, example_path, example_fit, tmp_path):
    status, out, err = run("fit", example_path, "--factors", "2-4", "--out", "a/b")
    assert (status, err) == (0, "")
    assert example_fit.summary().split("\n\nRead")[0] in out
    names = "loadings loadings_se standardized_loadings intercepts intercepts_se scores scores_se"
    names += " factor_correlations_se vcov"
    for name in [*names.split(), "factor_correlations"]:
        expected = getattr(example_fit, name)
        pd.testing.assert_frame_equal(read(f"a/b/{name}.csv"), expected, check_names=False)
    figures = ["estimate", "se"]
    np.testing.assert_array_equal(read("a/b/parameters.csv").index, example_fit.parameters.index)
    assert read("a/b/parameters.csv")[figures].to_numpy() == pytest.approx(
        example_fit.parameters[figures].to_numpy()
    )
    pd.testing.assert_frame_equal(pd.read_csv("a/b/cv.csv"), example_fit.cv)
    assert pybjme.load("a/b/model.bjme").loadings.equals(example_fit.loadings)
    assert "plans_the_week" in (tmp_path / "a/b/report.html").read_text("utf-8")


def test_model_options_arrive(run, example):
    example.assign(w=np.arange(800) % 3).to_csv("data.csv")
    options = "--factor-cov identity --min-loading 0.3 --starts 2 --tol 0.02 --seed 4"
    options += " --weights w --items plans_the_week:sets_goals --items worries*,goes*,fears*,stays*"
    assert run("fit", "data.csv", "-k", 2, "-o", "out", *options.split())[0] == 0
    items = [*example.columns[:5], *example.columns[[6, 7, 9, 11]]]
    same = {"factor_cov": "identity", "min_loading": 0.3, "n_starts": 2, "tol": 0.02, "seed": 4}
    expected = pybjme.fit(example[items], 2, weights=np.arange(800) % 3, **same)
    fit = pybjme.load("out/model.bjme")
    assert fit.loadings.equals(expected.loadings)
    assert results_of(fit).record.settings == results_of(expected).record.settings


@pytest.mark.parametrize(
    ("flag", "method"), [("--published", "published"), ("--no-refine", "joint")]
)
def test_the_other_estimators(flag, method, run, example_path):
    assert run("fit", example_path, *QUICK, "--penalty", 50, flag, "-o", "out")[0] == 0
    assert pybjme.load("out/model.bjme").method == method
    assert not os.path.exists("out/loadings_se.csv")


@pytest.mark.parametrize("separator", [",", ";"])
def test_pattern_and_covariance_files(separator, run, example_path, example):
    names = ["planning", "anxiety", "interest"]
    pattern = pd.DataFrame(np.repeat(np.eye(3), 6, axis=0), example.columns, names)
    pattern.loc[["puts_work_off", "reviews_notes"], "anxiety"] = np.nan
    pattern.loc["stays_calm"] = np.nan
    covariance = pd.DataFrame(0.2 + 0.8 * np.eye(3), names, names)
    pattern[::-1].to_csv("pattern.csv", sep=separator)
    covariance.to_csv("cov.csv", sep=separator, decimal="," if separator == ";" else ".")
    files = ["--pattern", "pattern.csv", "--factor-cov", "cov.csv"]
    assert run("fit", example_path, *files, "-o", "out")[::2] == (0, "")
    expected = pybjme.fit(example, 3, factor_cov=covariance, pattern=pattern)
    assert pybjme.load("out/model.bjme").loadings.equals(expected.loadings)


def test_codes_are_declared_and_then_remembered_in_wide_and_long_files(run, example):
    words = ["nie", "selten", "mal so, mal so", "oft", "immer"]
    coded = example.map(lambda code: -9 if np.isnan(code) else words[int(code) - 1])
    coded["stays_calm"] = coded["stays_calm"].replace(-9, 77)
    long = coded.stack().rename_axis(["who", "what"]).rename("said")
    coded.to_csv("wide.csv", sep="\t")
    long.to_csv("long.csv")
    long[:18].to_csv("one.csv")
    long[:36].to_csv("two.csv")
    codes = ["--missing", "-9,99", "--missing-in", "stays*", 77]
    codes += ["--categories", 'nie,selten,"mal so, mal so",oft,immer']
    roles = ["--long", "--respondent", "who", "--item-column", "what", "--response-column", "said"]
    assert run("fit", "wide.csv", *QUICK, *codes, "--separator", "tab", "-o", "w")[::2] == (0, "")
    assert run("fit", "long.csv", *QUICK, *codes, *roles, "-o", "l")[::2] == (0, "")
    expected = pybjme.fit(example, 3)
    for folder in "wl":
        np.testing.assert_allclose(read(f"{folder}/loadings.csv"), expected.loadings, atol=0.01)
    for name, n in (("long.csv", 800), ("one.csv", 1), ("two.csv", 2)):
        status, out, err = run("score", "w", name, *roles)
        assert status == 0
        assert "warning" not in err
        np.testing.assert_allclose(read(out), expected.score(example[:n]), atol=0.01)


def test_score_prints_or_writes_and_flags_the_silent(run, model, example_fit, example):
    new = example[:5].copy()
    new.iloc[2] = np.nan
    new.to_csv("new.csv")
    status, out, _ = run("score", model, "new.csv", "--se")
    expected = example_fit.score(new, se=True).assign(unanswered=np.arange(5) == 2)
    assert status == 0
    pd.testing.assert_frame_equal(read(out), expected)
    assert run("score", model, "new.csv", "--se", "--out", "s.csv")[:2] == (0, "")
    pd.testing.assert_frame_equal(read("s.csv"), expected)
    assert "--overwrite" in run("score", model, "new.csv", "--out", "s.csv")[2]
    assert "is an input" in run("score", model, "new.csv", "--out", "new.csv", "--overwrite")[2]


def test_nothing_is_overwritten_unasked(run, example_path, tmp_path):
    (tmp_path / "cv.csv").write_text("earlier")
    (tmp_path / "notes.txt").write_text("mine")
    status, out, err = run("fit", "not even read.csv", *QUICK, "--out", ".")
    assert (status, out) == (1, "")
    assert "already holds 'cv.csv'" in err
    assert (tmp_path / "cv.csv").read_text() == "earlier"
    joint = ["--no-refine", "--penalty", 50]  # which has no cv.csv
    assert run("fit", example_path, *QUICK, *joint, "--out", ".", "--overwrite")[0] == 0
    assert not (tmp_path / "cv.csv").exists()
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_full_disk_leaves_the_earlier_output_whole(run, example_path, tmp_path, monkeypatch):
    def fill_up(descriptor, room=iter(range(3))):  # noqa: B008
        if next(room, None) is None:
            raise OSError(28, "No space left on device")

    (tmp_path / "model.bjme").write_text("earlier")
    monkeypatch.setattr(os, "fsync", fill_up)
    status, _, err = run("fit", example_path, *QUICK, "--out", ".", "--overwrite")
    assert status == 1
    assert err.endswith(".csv: No space left on device.\n")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.csv -k 2 -o out", "no file absent.csv"),
        ("fit data.csv", "number of factors"),
        ("fit data.csv -k many", "a rising range"),
        ("fit data.csv -k 6-2", "a rising range"),
        ("fit data.csv -k 1-99999999999", "limit of 100"),
        ("fit data.csv -k 17 -o out", "cannot carry --factors=17"),
        ("fit data.csv -k 2 --starts 0", "--starts must be"),
        ("fit data.csv -k 2 --penalty nan", "penalty must be"),
        ("fit data.csv -k 2 --items nothing", "--items names 'nothing'"),
        ("fit data.csv -k 2 --out data.csv/out", "data.csv is not a folder"),
        ("fit data.csv -k 2 --published --min-loading 0.2", "--min-loading is no part"),
        ("fit data.csv -k auto --published", "Give --factors as one number"),
        ("fit data.csv -k 2 --item-column a", "Add --long"),
        ("fit data.csv -k 2 --factor-cov oblimin", "polychoric, psych, identity or a file"),
        ("fit data.csv -k 2 --factor-cov data.csv", "factor names in the first column"),
        ("fit data.csv --pattern absent.csv", "no file absent.csv"),
        ("fit data.csv --pattern pattern.csv", "holds 'x' for sets_goals, A"),
        ("fit stray.csv -k 2", "declare it with --missing=-99"),
        ("score data.csv data.csv", "not a saved pybjme fit"),
        ("refit data.csv", "invalid choice"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, run, example, tmp_path):
    example.to_csv("data.csv")
    example.fillna(-99).to_csv("stray.csv")
    (tmp_path / "pattern.csv").write_text("item,A,B\nsets_goals,x,0\nstays_calm,0,1\n")
    status, out, err = run(*arguments.split())
    assert (status in (1, 2), out) == (True, "")
    assert err.startswith("pybjme: error: ")
    assert err.count("\n") == 1
    assert message in err
    assert not os.path.exists("out")


def test_a_fault_of_ours_is_one_line_unless_more_is_asked_for(run, example_path, monkeypatch):
    monkeypatch.setattr(commands, "fit_fast", lambda *_, **__: 1 / 0)
    status, _, err = run("fit", example_path, "-k", 2)
    assert (status, err.count("\n"), "--traceback" in err) == (1, 1, True)
    with pytest.raises(ZeroDivisionError):
        run("fit", example_path, "-k", 2, "--traceback")


@pytest.mark.filterwarnings("default")
def test_a_warning_is_said_once_and_kept(run, example, tmp_path):
    example.assign(same_for_all=3).to_csv("data.csv")
    status, out, err = run("fit", "data.csv", *QUICK, "-o", "out")
    assert (status, err.count("\n"), "same_for_all" in out) == (0, 1, False)
    assert err.startswith("pybjme: warning: ")
    assert "same_for_all" in err
    assert "same_for_all" in (tmp_path / "out/summary.txt").read_text()


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        (f"declare it with {arg.missing([-9, 99])}.", "declare it with --missing=-9,99."),
        (f"{arg.missing(['No, never', 'a]'])}", """--missing='"No, never",a]'"""),
        (f"in {Option('categories', '[...]')}, {arg.items}", "in --categories=..., --items"),
        (
            f"Give {arg.n_factors(3)} or {arg.header_line} (0",
            "Give --factors=3 or --header-line (0",
        ),
        (f"{arg.long(True)}, {arg.item_column('a b')}", "--long --item-column='a b'"),
        ("Item 'n_starts' has no items.", "Item 'n_starts' has no items."),
    ],
)
def test_advice_names_options(python, shell):
    assert in_shell_terms(python) == shell


@settings(max_examples=100)
@given(st.text("=+-@\t\r\n ;,\"'a1(", min_size=1, max_size=6))
def test_no_cell_of_text_is_a_formula(name):
    text = to_csv(pd.DataFrame({name: [name], "x": [-1.5]}, pd.Index([name], name=name)), "item")
    cells = pd.read_csv(io.StringIO(text), header=None, dtype=str, keep_default_na=False)
    assert cells.shape == (2, 3)
    assert cells.iloc[1, 2] == "-1.5"
    for cell in cells.iloc[:, :2].to_numpy().ravel():
        assert cell.replace("'", "").split() == name.replace("'", "").split()
        if not cell.lstrip("+-").isdigit():
            assert not any(part.lstrip().startswith(tuple("=+-@")) for part in cell.split(";"))


def advised(err):
    """The flags at the end of a message, split as a shell would."""
    return shlex.split(re.search(r".*(?:with|give) (--\S.*)\.$", err.strip())[1])


@pytest.mark.filterwarnings("default")
def test_advice_on_missing_codes_can_be_pasted(run, example):
    clean = example.rename(columns=lambda name: name.replace("_", " "))
    clean.iloc[:, 9:] = (clean.iloc[:, 9:] > 3).astype(float).mask(clean.iloc[:, 9:].isna())
    clean.fillna(dict.fromkeys(clean.columns[:9], 0)).fillna(-9).to_csv("data.csv")
    status, _, err = run("fit", "data.csv", *QUICK, "--missing", "-9")
    assert status == 0
    assert run("fit", "data.csv", *QUICK, *advised(err.splitlines()[0]), "-o", "out")[::2] == (
        0,
        "",
    )
    assert pybjme.load("out/model.bjme").loadings.equals(pybjme.fit(clean, 3).loadings)


def test_advice_on_long_data_can_be_pasted(run, example):
    example.stack().dropna().rename_axis(["id", "question"]).rename("answer").to_csv("long.csv")
    status, _, err = run("fit", "long.csv", *QUICK)
    assert status == 1
    status, out, err = run("fit", "long.csv", *QUICK, *advised(err))
    assert (status, err, "rows of long data" in out) == (0, "", True)


def test_a_key_and_labels(run, example, tmp_path):
    letters = example.map(lambda code: "AABCC"[int(code) - 1], na_action="ignore")
    letters = letters.set_axis([f"q{j}" for j in range(18)], axis=1)
    letters.to_csv("data.csv")
    (tmp_path / "text.csv").write_text('item,text\nq3,"Goals, set"\n')
    assert "with --key." in run("fit", "data.csv", *QUICK)[2]
    expected = pybjme.fit(letters, 3, key="C" * 18)
    for key in (["--key", "C" * 18], ["--key", ",".join("C" * 18)], ["--key-in", "q*", "C"]):
        options = [*key, "--labels", "text.csv", "-o", "out", "--overwrite"]
        assert run("fit", "data.csv", *QUICK, *options)[0] == 0
        assert pybjme.load("out/model.bjme").loadings.equals(expected.loadings)
    assert read("out/items.csv").loc["q3", ["label", "key"]].tolist() == ["Goals, set", "C"]
    np.testing.assert_allclose(read(run("score", "out", "data.csv")[1]), expected.scores, atol=0.01)


@pytest.mark.parametrize("locked", ["scores.csv", "cv.csv"])
def test_a_locked_file_leaves_the_folder_as_it_was(
    locked, run, example_path, tmp_path, monkeypatch
):
    def unless_locked(function):
        def guarded(*paths, **options):
            if locked in (os.path.basename(path) for path in paths):
                raise PermissionError(errno.EACCES, "Permission denied")
            return function(*paths, **options)

        return guarded

    earlier = {name: name for name in ("model.bjme", "loadings.csv", "scores.csv", "cv.csv")}
    for name, text in earlier.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(os, "replace", unless_locked(os.replace))
    monkeypatch.setattr(os, "unlink", unless_locked(os.unlink))
    status, _, err = run("fit", example_path, *QUICK, "--out", ".", "--overwrite")
    assert status == 1
    assert f"{locked}: Permission denied. If it is open in another program" in err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == earlier


def test_a_closed_pipe_as_windows_reports_it(example_path, tmp_path, monkeypatch):
    class ClosedPipe(io.TextIOWrapper):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    with ClosedPipe((tmp_path / "pipe").open("wb")) as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        assert main(["fit", str(example_path), "-k", "3", "-o", str(tmp_path / "out")]) == 0
    assert (tmp_path / "out/loadings.csv").exists()


def test_version(run):
    assert run("--version") == (0, f"pybjme {pybjme.__version__}\n", "")


def test_a_closed_pipe_and_an_ascii_console_lose_nothing(example, tmp_path):
    example.rename(columns={"sets_goals": "目標"}).to_csv(tmp_path / "data.csv")
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [*COMMAND, "fit", "data.csv", "-k", "3", "-o", "out"],
        stdout=writer,
        stderr=subprocess.PIPE,
        cwd=tmp_path,
        env={**os.environ, "PYTHONIOENCODING": "ascii", "PYTHONUNBUFFERED": ""},
    )
    os.close(writer)
    assert done.returncode == 0
    assert [line for line in done.stderr.splitlines() if b"compiling" not in line] == []
    assert "目標" in read(str(tmp_path / "out/loadings.csv")).index


@pytest.mark.skipif(os.name != "posix", reason="signals")
def test_ctrl_c_ends_the_process_while_it_compiles(example_path, tmp_path):
    with subprocess.Popen(
        [*COMMAND, "fit", example_path, "-k", "3", "-o", tmp_path / "out"],
        stderr=subprocess.PIPE,
        env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "empty cache")},
        # A background job inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert b"compiling" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.stderr.read() == b""
    assert process.returncode == -signal.SIGINT
    assert not (tmp_path / "out").exists()


def test_scheduler(run, example_path, example, monkeypatch):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        address = cluster.scheduler_address
        assert run("fit", example_path, *QUICK, "--scheduler", address, "-o", "out")[0] == 0
        assert cluster.workers[0].state.executed_count > 0
    np.testing.assert_allclose(read("out/loadings.csv"), pybjme.fit(example, 3).loadings, 1e-3)

    monkeypatch.setattr(inputs, "_SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        status, _, err = run("fit", example_path, *QUICK, "--scheduler", address)
    assert (status, err.count("\n"), "No Dask scheduler answers" in err) == (1, 1, True)


def test_item_types(run, example_path):
    first = pybjme.read_responses(example_path).items[0]
    options = ["--item-type", "gpcm", "--item-type-in", first, "graded", "--out", "out"]
    assert run("fit", example_path, "-k", "3", *options)[0] == 0
    assert pybjme.load("out/model.bjme").item_types.tolist() == ["graded"] + ["gpcm"] * 17


def test_response_styles_and_a_general_factor(run):
    truth = pybjme.simulate(800, 18, 3, acquiescence=0.7, general_factor=True)
    truth.responses.to_csv("data.csv", index=False)
    options = ["--general-factor", "--response-styles", "acquiescence", "--out", "out"]
    status, printed, _ = run("fit", "data.csv", "-k", "3", *options)
    assert status == 0
    assert "Acquiescence has a slope" in printed
    assert list(pd.read_csv("out/response_styles.csv")) == ["respondent", "acquiescence"]
    header = run("score", "out", "data.csv")[1].partition("\n")[0]
    assert header == "respondent,General,F1,F2,F3,acquiescence"


@pytest.mark.filterwarnings("default")
def test_a_penalty_says_that_it_needs_no_refine(run, example_path):
    status, _, err = run("fit", example_path, *QUICK, "--penalty", 38, "-o", "out")
    assert (status, err.count("\n")) == (0, 1)
    for text in (err, " ".join(Path("out/summary.txt").read_text(encoding="utf-8").split())):
        assert "do not depend on --penalty" in text
        assert "give --no-refine." in text
    assert results_of(pybjme.load("out/model.bjme")).record.settings["penalty"] == 38


@pytest.mark.parametrize("n_rows", [0, 4])
def test_numbers_are_written_as_pandas_writes_them(n_rows):
    values = np.array([0.1, np.nan, -0.0, 1e-20, 0.0, np.inf, 0.1, 1e16]).reshape(4, 2)[:n_rows]
    table = pd.DataFrame(values, columns=["a", "a"])
    mixed = table.assign(b=values[:, 0].astype(np.float32), c=True, d="text").iloc[
        :, [2, 0, 3, 1, 4]
    ]
    for own in (table, mixed, mixed[["c", "d"]]):
        assert to_csv(own, None) == own.to_csv(index=False, lineterminator="\n")


@pytest.mark.parametrize(
    "flags",
    [
        "--missing 9 --missing-in {} 8",
        "--categories-in {} 0,1",
        "--key-in {} 1",
        "--key-in * 1 --omitted-in {} 8",
        "--item-type graded --item-type-in {} gpcm",
        "--item-type 3pl --guessing-in {} 0.2",
    ],
)
def test_a_flag_for_some_items_is_blamed_for_an_unknown_one(flags, run):
    answers = np.random.default_rng(0).integers(0, 2, (50, 10))
    pd.DataFrame(answers).add_prefix("q").to_csv("data.csv", index=False)
    flag = flags.split()[-3]
    for items, blame in (("q33", "names 'q33'"), ("z*", "'z*' selects no column")):
        assert f"{flag} {blame}" in run("fit", "data.csv", "-k", 1, *flags.format(items).split())[2]
