"""The limits on the size of what is read."""

import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile

import pytest

from pybjme import InputError, _limits, read_responses
from pybjme._files import packing


def zipped(data, names=("a.csv",)):
    """Return a zip archive that holds `data` under each of the `names`."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        lambda data: bz2.compress(data[:50_000], 1) * 100,
        lambda data: lzma.compress(data, preset=0),
        zipped,
        lambda data: zipped(data, ["[Content_Types].xml", "xl/sharedStrings.xml"]),
    ],
    ids=["gzip", "bzip2", "xz", "zip", "xlsx"],
)
def test_a_file_that_unpacks_too_far_is_refused_before_it_has(pack, monkeypatch):
    monkeypatch.setattr(_limits, "ALWAYS_UNPACKED_BYTES", 100_000)
    monkeypatch.setattr(_limits, "MAX_UNPACKED_RATIO", 20)
    monkeypatch.setattr(packing, "_CHUNK", 10_000)
    content = b"1,2,1,2,1\n" * 500_000
    file = io.BytesIO(pack(content))
    tracemalloc.start()
    with pytest.raises(InputError, match="unpacks to more than"):
        read_responses(file)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(content) / 2


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_a_file_with_too_many_columns_is_refused_unparsed(separator):
    row = separator.join(["1"] * 200_000)
    with pytest.raises(InputError, match=r"200,000 columns, and the limit is 20,000.*Transpose"):
        read_responses(io.StringIO(f"{row}\n{row}\n"))


@pytest.mark.parametrize("address", ["XFD5000", "XFD3", "B90000"])
def test_a_stray_cell_is_named(address, clean, assert_clean, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    clean.to_excel(tmp_path / "a.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    notes = book.create_sheet("notes")
    notes["A1"], notes[address] = "About", "x"
    book.save(tmp_path / "a.xlsx")
    assert_clean(read_responses(tmp_path / "a.xlsx"))
    book["Sheet1"][address] = 3
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match=f"Cell {address} of sheet 'Sheet1'"):
        read_responses(tmp_path / "a.xlsx")
