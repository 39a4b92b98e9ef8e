"""Columns and files that are not what they seem get true advice."""

import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import pybjme
from pybjme._cli import main

WORDS = [*["calm", "tense", "sad", "glad", "tired", "keen", "shy", "bold"]]
N = 600


def read(columns, names=WORDS, **options):
    """Read eight simulated items of these `names` with further `columns`, raising no warnings."""
    items = pybjme.simulate(N, 8, 1, n_categories=5).responses.set_axis(names, axis=1)
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        return pybjme.read_responses(items.assign(**columns), **options)


@pytest.mark.parametrize("names", [WORDS, [f"q{j}" for j in range(8)]])
@pytest.mark.parametrize(
    "columns",
    [
        {"gpa": np.arange(N) % 9 / 2 + 1},
        {"gpa": np.arange(N) % 31 / 10 + 1},
        {"ward": np.arange(N) % 37 + 1},
        {f"pv{n}": np.random.default_rng(n).normal(500, 100, N) for n in range(1, 6)},
    ],
)
def test_averages_and_many_valued_columns_are_not_taken_as_items(columns, names):
    responses = read(columns, names)
    assert list(responses.items) == names
    assert all(repr(name) in "".join(responses.warnings + responses.notes) for name in columns)


def test_every_column_on_a_different_scale_is_named_in_a_warning():
    rows = np.arange(N)
    columns = {"ses": rows % 10, "books": rows % 7 + 1, "track": rows % 2, "ward": rows % 37}
    assert all(repr(name) in "".join(read(columns).warnings) for name in columns)


def test_a_fraction_among_chosen_items_names_the_choice_of_items_as_a_cure():
    with pytest.raises(pybjme.InputError, match="not an item, choose the items with items"):
        read({"gpa": np.arange(N) % 9 / 2 + 1}, items="*")


@pytest.mark.parametrize(
    ("name", "members", "program"),
    [
        ("a.jasp", ["manifest.json", "internal.sqlite", "index.html"], "JASP"),
        ("a.zip", ["analyses.json", "data.bin", "xdata.json"], "JASP"),
        ("a.omv", ["meta", "metadata.json", "xdata.json", "data.bin"], "jamovi"),
    ],
)
def test_files_of_jasp_and_jamovi_are_named(tmp_path, name, members, program):
    with zipfile.ZipFile(tmp_path / name, "w") as archive:
        for member in members:
            archive.writestr(member, b"\0\1")
    for table in (None, members[-1]):
        with pytest.raises(pybjme.InputError, match=f"a {program} file.*export the data as CSV"):
            pybjme.read_responses(tmp_path / name, table=table)


def test_a_key_may_be_a_table(tmp_path):
    right = pybjme.simulate(300, 4, 1, n_categories=2).responses
    key = pd.Series([*"BDAC"], right.columns, name="key")
    data = pd.DataFrame(np.where(right == right.max(), key, "E"), columns=right.columns)
    named = key.reset_index()
    for table in (key[::-1].to_frame(), named, named[["key"]], key.to_frame().T):
        assert pybjme.read_responses(data, key=table).key == {j: (k,) for j, k in key.items()}
    with pytest.raises(pybjme.InputError, match="table of 3 columns"):
        pybjme.read_responses(data, key=named.assign(points=1))
    data.to_csv(tmp_path / "data.csv", index=False)
    for index in (False, True):
        key.rename_axis("item").to_csv(tmp_path / "key.csv", index=index)
        files = [tmp_path / "data.csv", "--key", tmp_path / "key.csv", "-o", tmp_path / f"{index}"]
        assert main(["fit", *map(str, files), "--factors", "1"]) == 0
        assert pybjme.load(tmp_path / f"{index}" / "model.bjme").key["item2"] == ("D",)


@pytest.mark.parametrize("option", ["groups", "covariates", "clusters"])
@pytest.mark.parametrize("spelling", ["North", "north.", "\uff4eorth"])
def test_labels_that_are_spelled_nearly_alike_are_named(option, spelling):
    responses = read({"site": ["north", "south", spelling] * (N // 3)}, **{option: "site"})
    assert any("nearly alike" in text and repr(spelling) in text for text in responses.warnings)
