"""Files that are not text, and the kinds of table that Python holds."""

import subprocess

import numpy as np
import pandas as pd
import pytest

from pybjme import DataWarning, InputError
from pybjme._responses import read_like, read_responses

NUMBERED = [f"item{j}" for j in range(1, 7)]
STEPS = ["nil", "bit", "more", "lots", "all"]


def test_workbook(clean, assert_clean, tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "survey.xlsx"
    frame = clean.assign(id=range(101, 181), when=pd.date_range("2024-01-01", periods=80))
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Our survey", "Ask us"]}).to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="wave 1", index=False, startrow=2, startcol=1)
        book.sheets["wave 1"]["A1"] = "A title"
    responses = read_responses(path)
    assert_clean(responses)
    assert list(responses.index) == list(range(101, 181))
    assert "sheet 'wave 1' (not 'notes')" in responses.summary()
    with pd.ExcelWriter(path, mode="a") as book:
        clean[:40].to_excel(book, sheet_name="wave 2", index=False)
    with pytest.raises(InputError, match=r"'wave 1', 'wave 2'.*sheet="):
        read_responses(path)
    assert read_responses(path, sheet="wave 2").n_respondents == 40
    assert_clean(read_responses(path, sheet=1))


def test_spss_keeps_the_order_of_the_codes_and_its_user_missing_values(
    clean, assert_clean, codes, tmp_path
):
    pyreadstat = pytest.importorskip("pyreadstat")
    frame = clean.fillna({"talkative": 9, "reserved": -2, "worries": 97})
    pyreadstat.write_sav(
        frame,
        tmp_path / "survey.sav",
        column_labels={"tidy": "I keep things tidy."},
        variable_value_labels={"tidy": dict(enumerate(STEPS, start=1))},
        missing_ranges={
            "talkative": [9],
            "reserved": [{"lo": -9, "hi": -1}],
            "worries": [{"lo": 90, "hi": 99}, 8],
        },
    )
    responses = read_responses(tmp_path / "survey.sav")
    assert_clean(responses)
    assert responses.labels == {"tidy": "I keep things tidy."}
    assert "97 (" in responses.summary()
    new = clean[:1].assign(talkative=9, reserved=-7)
    assert codes(read_like(new, responses.codebook))[0, :2].tolist() == [0, 0]


@pytest.mark.parametrize("version", [114, 118])
def test_stata(version, clean, assert_clean, tmp_path):
    pytest.importorskip("pyreadstat")
    path = tmp_path / "survey.dta"
    clean.to_stata(path, write_index=False, version=version, variable_labels={"tidy": "Tidy?"})
    responses = read_responses(path)
    assert_clean(responses)
    assert responses.labels == {"tidy": "Tidy?"}


@pytest.mark.needs_r
def test_sas(clean, assert_clean, tmp_path):
    pytest.importorskip("pyreadstat")
    clean.to_csv(tmp_path / "clean.csv", index=False, float_format="%g")
    script = """
    d <- read.csv("clean.csv")
    attr(d$tidy, "label") <- "Tidy?"
    haven::write_sas(d, "survey.sas7bdat")
    """
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    responses = read_responses(tmp_path / "survey.sas7bdat")
    assert_clean(responses)
    assert responses.labels == {"tidy": "Tidy?"}


@pytest.mark.needs_r
def test_files_from_r(clean, assert_clean, tmp_path):
    pytest.importorskip("rdata")
    clean.to_csv(tmp_path / "clean.csv", index=False, float_format="%g")
    script = """
    plain <- read.csv("clean.csv"); d <- plain
    d$tidy <- factor(d$tidy, 1:5, c("nil", "bit", "more", "lots", "all"), ordered = TRUE)
    d$worries <- structure(ifelse(is.na(d$worries), 9, d$worries), label = "Ängstlich",
      na_values = 9, class = c("haven_labelled_spss", "haven_labelled"))
    d$relaxed <- structure(ifelse(is.na(d$relaxed), -3, d$relaxed), na_range = c(-Inf, -1))
    d$day <- as.Date("2024-01-01") + 1:80 %% 4
    d$nr <- 1:80
    rownames(d) <- paste0("p", 1:80)
    saveRDS(d, "frame.rds"); saveRDS(d, "plain.rds", compress = FALSE, version = 2)
    saveRDS(plain, "ascii.rds", ascii = TRUE)
    saveRDS(as.matrix(plain), "matrix.rds", compress = "xz")
    saveRDS(unname(as.matrix(plain) > 2), "logical.rds")
    key <- 1:3; save(d, key, file = "one.rda"); save(d, plain, file = "two.RData")
    saveRDS(key, "vector.rds")
    """
    (tmp_path / "write.R").write_text(script.replace("Ä", "\\u00c4"))
    subprocess.run(["Rscript", "write.R"], cwd=tmp_path, check=True)
    for name in ("frame.rds", "plain.rds", "one.rda"):
        responses = read_responses(tmp_path / name)
        assert_clean(responses)
        assert responses.categories["tidy"] == tuple(STEPS)
        assert responses.labels == {"worries": "Ängstlich"}
        assert responses.index[1] == "p2"
    assert_clean(read_responses(tmp_path / "matrix.rds"))
    assert_clean(read_responses(tmp_path / "ascii.rds"))
    logical = read_responses(tmp_path / "logical.rds").to_frame()
    np.testing.assert_array_equal(logical.isna(), clean.isna())
    np.testing.assert_array_equal(logical.eq(True), clean > 2)
    with pytest.raises(InputError, match=r"'d', 'plain'.*table="):
        read_responses(tmp_path / "two.RData")
    assert_clean(read_responses(tmp_path / "two.RData", table="plain"))
    with pytest.raises(InputError, match="no data frame"):
        read_responses(tmp_path / "vector.rds")


@pytest.mark.parametrize("writer", ["to_parquet", "to_feather", "to_excel", "to_stata"])
def test_the_content_decides_the_format_and_half_a_file_is_refused(
    writer, clean, assert_clean, tmp_path
):
    for module in ("pyarrow", "openpyxl", "pyreadstat"):
        pytest.importorskip(module)
    getattr(clean, writer)(tmp_path / "a.xlsx")
    path = (tmp_path / "a.xlsx").rename(tmp_path / "survey.csv")
    assert_clean(read_responses(path))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=r"survey\.csv"):
        read_responses(path)


def test_polars(clean, assert_clean):
    pl = pytest.importorskip("polars")
    columns = {name: [None if np.isnan(v) else int(v) for v in clean[name]] for name in clean}
    columns["tidy"] = pl.Series([v and STEPS[v - 1] for v in columns["tidy"]], dtype=pl.Enum(STEPS))
    frame = pl.DataFrame(columns | {"id": [f"p{i}" for i in range(80)]})
    assert_clean(read_responses(frame))
    assert read_responses(frame.lazy()).index[3] == "p3"


@pytest.mark.parametrize(
    "dtype", ["Int8", "Float64", "float32", "float16", "object", "category", "string", "Sparse"]
)
def test_pandas_types(dtype, clean, assert_clean):
    assert_clean(read_responses(clean.astype(dtype)))
    assert_clean(read_responses(clean.astype({"worries": dtype})))


@pytest.mark.parametrize(
    "convert",
    [
        np.ascontiguousarray,
        np.asfortranarray,
        np.ma.masked_invalid,
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        lambda a: a.astype(str),
        lambda a: np.ma.masked_equal(np.nan_to_num(a, nan=999).astype(int), 999),
        lambda a: np.ma.masked_equal(np.nan_to_num(a * 1000).astype(int), 0),
        lambda a: [[None if np.isnan(v) else v for v in row] for row in a],
    ],
)
def test_arrays(convert, clean, assert_clean):
    array = convert(clean.to_numpy(copy=True))
    responses = read_responses(array)
    assert_clean(responses, NUMBERED)
    assert responses.index.equals(pd.RangeIndex(80))


def test_a_frame_keeps_its_labels_and_is_not_changed(clean, assert_clean):
    frame = clean.set_axis(pd.MultiIndex.from_product([["a", "b"], [1, 2, 3]]), axis=1)
    frame.index = pd.date_range("2024-01-01", periods=80)
    before = frame.copy()
    responses = read_responses(frame)
    assert_clean(responses, frame.columns)
    pd.testing.assert_frame_equal(responses.to_frame(), before)
    pd.testing.assert_frame_equal(frame, before)


def test_a_column_of_lists_is_left_out(clean, assert_clean):
    with pytest.warns(DataWarning, match="'ticks'"):
        assert_clean(read_responses(clean.assign(ticks=[[i % 3] for i in range(80)])))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones(5), "1 dimension"),
        (np.ones((2, 2, 2)), "3 dimensions"),
        (np.ones((0, 4)), "no rows"),
        (pd.DataFrame(columns=["a", "b"]), "no rows"),
        (np.ones((4, 0)), "no columns"),
        ([[1, 2], [1]], "Row 2 has 1 value"),
        ({"a": [1, 2], "b": [1]}, "'b' has 1 values"),
        (None, "NoneType"),
        (np.broadcast_to(np.int8(1), (10**9, 20_001)), "limit is 20,000"),
    ],
    ids=range(9),
)
def test_data_that_are_not_a_table(data, message):
    with pytest.raises(InputError, match=message):
        read_responses(data)


@pytest.mark.parametrize(
    ("writer", "options"),
    [
        ("write_por", {}),
        ("write_xport", {"file_format_version": 5}),
        ("write_xport", {"file_format_version": 8}),
    ],
)
def test_portable_and_transport_files(writer, options, clean, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    frame = clean.set_axis([f"Q{j}" for j in range(6)], axis=1) - 1
    getattr(pyreadstat, writer)(frame, str(tmp_path / "a.dat"), **options)
    pd.testing.assert_frame_equal(read_responses(tmp_path / "a.dat").to_frame(), frame)


@pytest.mark.needs_r
def test_dates_and_raw_vectors_from_r(tmp_path):
    pytest.importorskip("rdata")
    script = """
    d <- data.frame(day = as.Date("2024-02-28") + 0:2, a = 1:3, b = c(2, 1, 2))
    d$time <- as.POSIXct("2024-02-28 23:30", tz = "Asia/Tokyo") + 0:2
    saveRDS(d, "dates.rds"); d$bytes <- as.raw(1:3); saveRDS(d, "raw.rds")
    """
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    days = read_responses(tmp_path / "dates.rds", respondent="day").index
    assert days.astype(str).tolist() == ["2024-02-28", "2024-02-29", "2024-03-01"]
    times = read_responses(tmp_path / "dates.rds", respondent="time").index
    assert times[1] == pd.Timestamp("2024-02-28 23:30:01")
    with pytest.raises(InputError, match="such as a raw vector"):
        read_responses(tmp_path / "raw.rds")
