"""Text files in many dialects, encodings and layouts."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest

from pybjme import DataWarning, InputError, read_responses

IDS = [f"R{i:03}" for i in range(80)]


def text_of(frame, sep=",", **options):
    """Return the frame as CSV text, by default without its index and with plain whole numbers."""
    options = {"index": False, "float_format": "%g", "lineterminator": "\n"} | options
    return frame.to_csv(sep=sep, **options)


def with_ids(frame):
    """Return the frame with a first column of ids."""
    return pd.concat([pd.Series(IDS, name="id"), frame], axis=1)


def insert(text, position, *rows):
    """Return the text with further `rows` before its line at `position`, counted from 0."""
    lines = text.split("\n")
    return "\n".join([*lines[:position], *rows, *lines[position:]])


@pytest.fixture
def read(tmp_path):
    """Return the function that saves text or bytes as a file, and reads the responses in it."""

    def save_and_read(content, name="survey.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_responses(tmp_path / name, **options)

    return save_and_read


SPELLINGS = {
    "plain": text_of,
    "tabs": lambda f: text_of(f, "\t"),
    "bars": lambda f: text_of(f, "|"),
    "spaces": lambda f: text_of(f, " ", na_rep="NA"),
    "aligned": lambda f: f.to_string(index=False),
    "decimal comma": lambda f: text_of(f, ";", float_format="%.1f", decimal=","),
    "quoted decimal comma": lambda f: text_of(f, float_format="%.2f", decimal=","),
    "exponent": lambda f: text_of(f, float_format="%e"),
    "padded": lambda f: text_of(f).replace(",", " ,\u00a0 "),
    "quoted": lambda f: text_of(f, quoting=1),
    "NA": lambda f: text_of(f, na_rep="NA"),
    "n/a": lambda f: text_of(f, na_rep="n/a"),
    "dot": lambda f: text_of(f, na_rep="."),
    "crlf": lambda f: text_of(f, lineterminator="\r\n"),
    "cr": lambda f: text_of(f, lineterminator="\r"),
    "bom": lambda f: text_of(f).encode("utf-8-sig"),
    "utf-16": lambda f: text_of(f, "\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: text_of(f).encode("utf-16-be"),
    "utf-32": lambda f: text_of(f).encode("utf-32"),
    "sep line": lambda f: "sep=;\n" + text_of(f, ";"),
    "titles": lambda f: "Personality survey\nWave 1, spring, 2024\n\n" + text_of(f),
    "padded titles": lambda f: "My survey,,,,,\nExported:,2024-01-05,,,,\n,,,,,\n" + text_of(f),
    "title of commas": lambda f: "Data of Ann, Bo, Cy, Di, Ed\n" + text_of(f),
    "title, semicolons": lambda f: "Survey, wave 1\n" + text_of(f, ";"),
    "comments": lambda f: '# a 5" note, with, many, commas, in, it\n' + text_of(f),
    "blank lines": lambda f: insert(text_of(f), 9, "", "  ") + "\n\n",
    "empty rows at the end": lambda f: text_of(f) + ",,,,,\n" * 3,
    "trailing separator": lambda f: text_of(f).replace("\n", ",\n"),
    "trailing separator in rows": lambda f: text_of(f).replace("\n", ",\n").replace(",\n", "\n", 1),
    "repeated header": lambda f: insert(text_of(f), 40, text_of(f).split("\n")[0]),
    "footnote": lambda f: text_of(f) + "\nSource: our own survey\n",
    "row names": lambda f: text_of(f, index=True),
    "write.table": lambda f: text_of(f, " ", index=True, index_label=False, na_rep="NA"),
    "savetxt": lambda f: "# " + text_of(f, na_rep="nan"),
    "gzip": lambda f: gzip.compress(text_of(f).encode()),
    "bzip2": lambda f: bz2.compress(text_of(f).encode()),
    "xz": lambda f: lzma.compress(text_of(f).encode()),
}


@pytest.mark.parametrize("ids", [False, True], ids=["bare", "ids"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_codes(spelling, ids, clean, read, assert_clean):
    responses = read(SPELLINGS[spelling](with_ids(clean) if ids else clean))
    assert_clean(responses)
    assert list(responses.index) == (IDS if ids else list(range(80)))


def test_the_summary_says_what_was_skipped(clean, read):
    summary = read("Title\n" + text_of(clean, ";", na_rep="n/a")).summary()
    assert "separated by semicolons" in summary
    assert "Skipped 1 title line above the names on line 2" in summary
    assert f"'n/a' ({clean.isna().sum().sum()} cells)" in summary


def test_archives_and_open_files(clean, read, assert_clean, tmp_path):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("a.csv", text_of(clean))
        archive.writestr("__MACOSX/._a.csv", b"\0")
    assert_clean(read(buffer.getvalue(), "a.zip"))
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.writestr("b.csv", "x")
    with pytest.raises(InputError, match=r"'a.csv', 'b.csv'.*table="):
        read(buffer.getvalue(), "a.zip")
    assert_clean(read(buffer.getvalue(), "a.zip", table="a.csv"))
    (tmp_path / "a.csv").write_text(text_of(clean))
    with tarfile.open(tmp_path / "a.tgz", "w:gz") as tar:
        tar.add(tmp_path / "a.csv", "a.csv")
    assert_clean(read_responses(str(tmp_path / "a.tgz")))
    assert_clean(read_responses(io.StringIO(text_of(clean))))


def test_a_guessed_code_page_is_announced(clean, read, assert_clean):
    frame = clean.rename(columns={"tidy": "müde"})
    with pytest.warns(DataWarning, match="Windows-1252.*müde.*encoding="):
        assert_clean(read(text_of(frame).encode("cp1252")), frame.columns)
    frame = clean.rename(columns={"tidy": "元気"})
    assert_clean(read(text_of(frame).encode("shift_jis"), encoding="shift_jis"), frame.columns)
    with pytest.raises(InputError, match=r"Line 1 .* not utf-8"):
        read(text_of(frame).encode("shift_jis"), encoding="utf-8")


def test_a_file_without_names_loses_no_respondent(clean, read, assert_clean):
    responses = read(text_of(clean, header=False))
    assert_clean(responses, [f"item{j}" for j in range(1, 7)])
    assert "was read as answers" in responses.summary()
    sparse_first = read("3,,,,,\n" + text_of(clean, header=False))
    assert sparse_first.n_respondents == 81
    labelled = read(text_of(with_ids(clean), header=False))
    assert list(labelled.index) == IDS


@pytest.mark.parametrize("names", [range(6), range(1, 7), [253, 952, 1904, 578, 13, 42]])
@pytest.mark.parametrize("ids", [False, True])
def test_items_named_by_numbers(names, ids, clean, read, assert_clean):
    frame = clean.set_axis(list(names), axis=1)
    assert_clean(read(text_of(with_ids(frame) if ids else frame)), map(str, names))


def test_an_ambiguous_first_line_is_announced(clean, read):
    text = "1,2,3\n" + text_of(clean.iloc[:, :3].dropna(), header=False)
    with pytest.warns(DataWarning, match="header_line=1"):
        as_answers = read(text)
    assert read(text, header_line=1).n_respondents == as_answers.n_respondents - 1
    assert read(text, header_line=0).n_respondents == as_answers.n_respondents


def test_a_row_of_separators_is_a_respondent_unless_the_others_have_ids(clean, read, codes):
    kept = read(insert(text_of(clean), 3, ",,,,,"))
    assert kept.n_respondents == 81
    assert not codes(kept)[2].any()
    assert read(text_of(clean) + ",,,,,\n").n_respondents == 81
    assert list(read(insert(text_of(with_ids(clean)), 3, ",,,,,,", ",-,-,-,-,-,-")).index) == IDS


def test_totals_under_the_table_are_skipped(clean, read, assert_clean):
    responses = read(text_of(with_ids(clean)) + "Total,1,2,3,4,5,5\n")
    assert_clean(responses)
    assert "Skipped line 82" in responses.summary()


def test_ids_keep_their_spelling(clean, read):
    ids = [f"{i:03}" for i in range(80)]
    assert list(read(text_of(clean.assign(id=ids))).index) == ids
    long_ids = [10**17 + i for i in range(80)]
    assert list(read(text_of(clean.assign(id=long_ids))).index) == long_ids


AGREE = ["Strongly disagree", "Disagree", "Neither agree nor disagree", "Agree", "Strongly agree"]


@pytest.mark.parametrize("n_headers", [2, 3])
@pytest.mark.parametrize("as_text", [False, True])
def test_qualtrics_export(n_headers, as_text, clean, read, assert_clean):
    items = [f"Q1_{j}" for j in range(1, 7)]
    questions = [f"How true is this,\nfor you? - I am {name}" for name in clean]
    rng = np.random.default_rng(0)
    answers = clean.map(lambda v: AGREE[int(v) - 1], na_action="ignore") if as_text else clean
    metadata = pd.DataFrame(
        {
            "StartDate": pd.date_range("2024-01-01", periods=80, freq="h"),
            "Status": rng.integers(0, 2, 80),
            "Progress": rng.choice([40, 100], 80),
            "Duration (in seconds)": rng.integers(30, 90, 80),
            "Finished": rng.integers(0, 2, 80),
            "ResponseId": IDS,
            "RecipientEmail": None,
            "Q2": rng.integers(1, 4, 80),
            "Q3_Click Count": rng.integers(1, 6, 80),
        }
    )
    frame = pd.concat([metadata, answers.set_axis(items, axis=1)], axis=1)
    labels = ["Start Date", *metadata.columns[1:7], "What is your gender?", "Timing", *questions]
    tops = [labels, [json.dumps({"ImportId": name}) for name in frame]][: n_headers - 1]
    top = text_of(pd.DataFrame(tops, columns=frame.columns))
    responses = read(top + text_of(frame, header=False))
    assert_clean(responses, items)
    assert responses.labels["Q1_2"] == "How true is this, for you? - I am reserved"
    assert list(responses.index) == IDS
    assert "'Finished'" in responses.summary()


@pytest.mark.parametrize("as_text", [False, True])
def test_question_text_under_the_names(as_text, clean, read, assert_clean):
    frame = clean.map(lambda v: AGREE[int(v) - 1], na_action="ignore") if as_text else clean
    assert_clean(read(text_of(frame)))
    responses = read(insert(text_of(frame), 1, ",".join(f"I am {name}." for name in clean)))
    assert_clean(responses)
    assert responses.labels["tidy"] == "I am tidy."


def test_surveymonkey_names_its_items_in_the_second_row(clean, read, assert_clean):
    top = "Respondent ID,Rate yourself,,,,,,Any remarks?\n"
    top += f",{','.join(clean)},Open-Ended Response\n"
    body = text_of(with_ids(clean).assign(remarks=[f"so so {i}" for i in IDS]), header=False)
    responses = read(top + body)
    assert_clean(responses, ["Rate yourself", *clean.columns[1:]])
    assert responses.labels["Rate yourself"] == "talkative"


def test_free_text_with_separators_quotes_and_line_ends(clean, read, assert_clean):
    remarks = [f'so; so;\n"{i}", 1;2;3' for i in range(80)]
    assert_clean(read(text_of(clean.assign(remarks=remarks))))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,2,3", "Line 6 .* 3 cells, but the table has 6"),
        ("1,2,3,4,5,1,2", "Line 6 .* 7 cells"),
        ("1,2,,3,4,5,", "Line 6 .* 7 cells.* 6 columns"),
        ('1,"2,3,4,5,1', "Line 6 .* quotation mark"),
        ("1,2,x,4,5,1", r"'worries' .* 'x' \(first in line 6\).*missing=\['x'\]"),
    ],
)
def test_a_bad_row_is_named(row, message, clean, read):
    with pytest.raises(InputError, match=message):
        read(insert(text_of(clean), 5, row))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b,c\n", "no rows"),
        ("a,b,a\n1,2,1\n2,1,2\n", "Columns 1 and 3 have the duplicate name 'a'"),
        ("a,b,c\n1,2,1\n2,1,2\n1,", "Line 4"),
        ("<!DOCTYPE html><html></html>", "web page"),
        (bytes(range(256)), "not a text table"),
        (gzip.compress(b"a,b\n1,2\n" * 99, mtime=0)[:-9], "damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "Save it as xlsx"),
        ("a:b\n1:2\n2:1\n", "separator="),
    ],
)
def test_unusable_files(content, message, read):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_header_of_the_wrong_length_is_not_taken_for_a_title(clean, read):
    for header in ("a,b", "a,b,c,d", "a,b,c,d,e,f,g"):
        with pytest.raises(InputError, match="Line 2"):
            read(header + "\n" + text_of(clean, header=False))


def test_options_and_paths(clean, read, assert_clean, tmp_path):
    assert_clean(read(text_of(clean, ":"), separator=":"))
    with pytest.raises(InputError, match="sheet= does not apply"):
        read(text_of(clean), sheet="a")
    with pytest.raises(InputError, match="no file"):
        read_responses(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder without Parquet"):
        read_responses(tmp_path)


@pytest.mark.parametrize("label", ["Overall average", "Moyenne générale", ""])
def test_averages_under_the_table_are_skipped(label, clean, read, assert_clean):
    means = ",".join(f"{mean:.2f}" for mean in clean.mean() + 0.003)
    responses = read(f"{text_of(with_ids(clean))}{label},{means}\n")
    assert_clean(responses)
    assert "Skipped line 82" in responses.summary()
    with pytest.raises(InputError, match="imputed"):
        read(f"{text_of(with_ids(clean))}R080,{means}\n")


def test_surveymonkey_with_one_question_of_many_statements(clean, read, assert_clean):
    statements = [f"I am {name}" for name in clean]
    top = f"Respondent ID,Collector ID,Rate these,,,,,\n,,{','.join(statements)}\n"
    frame = pd.DataFrame({"id": range(10**10, 10**10 + 80), "collector": [4000, 4001] * 40})
    responses = read(top + text_of(frame.join(clean), header=False))
    assert_clean(responses, statements)
    assert responses.labels["I am tidy"] == "Rate these - I am tidy"
    assert responses.index.name == "Respondent ID"


def test_qualtrics_embedded_data_quality_fields_and_previews(clean, read, assert_clean):
    items = [f"Q1_{j}" for j in range(6)]
    fields = {
        "ResponseId": IDS,
        "DistributionChannel": ["preview"] * 3 + ["anonymous"] * 77,
        "Q_RelevantIDFraudScore": [0, 5] * 40,
        "arm2": [1, 2, 3, 4] * 20,
        **{f"stim{j}": [f"img{i % 40}.png" for i in range(80)] for j in range(12)},
    }
    frame = clean.set_axis(items, axis=1).assign(**fields)
    ids = [json.dumps({"ImportId": name.replace("Q1_", "QID1_")}) for name in frame]
    top = pd.DataFrame([[*(f"I am {name}" for name in clean), *fields], ids], columns=frame.columns)
    with pytest.warns(DataWarning) as caught:
        assert_clean(read(text_of(top) + text_of(frame, header=False)), items)
    embedded, previews = (str(warning.message) for warning in caught)
    assert "'arm2' (embedded data)" in embedded
    assert previews.startswith("3 rows of previews")
    assert "line 4" in previews


@pytest.mark.parametrize("separator", [";", "\t"])
def test_answers_that_all_hold_a_comma(separator, clean, read, assert_clean):
    words = ["No, never", "No, hardly", "Yes, once", "Yes, often", "Yes, always"]
    frame = clean.map(lambda v: words[int(v) - 1], na_action="ignore")
    assert_clean(read(text_of(frame, separator), categories=words))
