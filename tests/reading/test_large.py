"""Data that are read block by block."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from pybjme import InputError
from pybjme._responses import opening, read_like, read_responses

NUMBERED = [f"item{j}" for j in range(1, 7)]


@pytest.fixture
def small_blocks(monkeypatch):
    """Make a block seven rows, so that small data have many."""
    monkeypatch.setattr(opening, "BLOCK_ROWS", 7)


def assert_parts_stand_alone(responses, codes):
    """Assert that the parts give the same codes after pickling, in reverse and on threads."""
    assert len(responses.parts) > 2
    copies = [pickle.loads(pickle.dumps(part)).load() for part in responses.parts]
    backwards = [part.load() for part in responses.parts[::-1]][::-1]
    np.testing.assert_array_equal(np.vstack(copies), codes(responses))
    np.testing.assert_array_equal(np.vstack(backwards), codes(responses))
    with ThreadPoolExecutor(3) as pool:
        side_by_side = list(pool.map(lambda part: part.load(), responses.parts))
    np.testing.assert_array_equal(np.vstack(side_by_side), codes(responses))


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("order", "CF")
def test_memory_maps(order, clean, assert_clean, codes, tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.array(clean, order=order))
    for source in (path, np.load(path, mmap_mode="r"), np.load(path, mmap_mode="c")):
        responses = read_responses(source)
        assert_clean(responses, NUMBERED)
        assert_parts_stand_alone(responses, codes)
    view = read_responses(np.load(path, mmap_mode="r")[10:, 1:])
    np.testing.assert_array_equal(codes(view), clean.fillna(0).iloc[10:, 1:])
    narrowed = read_responses(responses, [4, 0])
    np.testing.assert_array_equal(codes(narrowed), clean.fillna(0).iloc[:, [4, 0]])


def test_no_wide_copy_of_a_large_array_is_made(tmp_path):
    answers = np.random.default_rng(0).integers(1, 6, (400_000, 25), dtype=np.int8)
    np.save(tmp_path / "a.npy", answers)
    for source, bytes_a_cell in ((answers, 2.5), (tmp_path / "a.npy", 0.5)):
        tracemalloc.start()
        responses = read_responses(source)
        total = sum(int(part.load().sum()) for part in responses.parts)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert total == answers.sum()
        assert peak < bytes_a_cell * answers.size


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("group", [2, 30, 1000])
def test_parquet_file(group, clean, assert_clean, codes, tmp_path):
    pytest.importorskip("pyarrow")
    words = ["nil", "bit", "more", "lots", "all"]
    tidy = pd.Categorical.from_codes(clean.tidy.fillna(0).astype(int) - 1, words, ordered=True)
    frame = clean.assign(tidy=tidy, w=np.arange(80.0)).set_axis([f"p{i}" for i in range(80)])
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=group)
    responses = read_responses(tmp_path / "a.parquet", weights="w")
    assert_clean(responses)
    assert_parts_stand_alone(responses, codes)
    assert max(part.n_rows for part in responses.parts) <= 7
    assert responses.index.equals(frame.index)
    np.testing.assert_array_equal(responses.weights, frame.w)
    assert_clean(read_like(tmp_path / "a.parquet", responses.codebook))


def test_parquet_folder(clean, assert_clean, tmp_path):
    pytest.importorskip("pyarrow")
    frame = clean.assign(id=range(100, 180))
    for i in range(17):
        piece = frame[5 * i : 5 * i + 5]
        piece = piece.iloc[:, ::-1] if i % 2 else piece
        piece.to_parquet(tmp_path / f"part.{i}.parquet", index=False)
    (tmp_path / "_SUCCESS").touch()
    responses = read_responses(tmp_path)
    assert_clean(responses)
    assert list(responses.index) == list(frame.id)
    frame[:1].assign(tidy=99).to_parquet(tmp_path / "part.17.parquet", index=False)
    with pytest.raises(InputError, match=r"'tidy' has the code 99 \(first in row 81\)"):
        read_responses(tmp_path)
    clean.to_parquet(tmp_path / "part.17.parquet")
    with pytest.raises(InputError, match="differ in the columns 'id'"):
        read_responses(tmp_path)


def test_dask_array(clean, assert_clean):
    da = pytest.importorskip("dask.array")
    array = da.from_array(clean.to_numpy(), chunks=(30, 4))
    responses = read_responses(array)
    assert_clean(responses, NUMBERED)
    np.testing.assert_array_equal(responses.parts[1].delayed.compute(), clean.fillna(0)[30:60])
    assert read_responses(array[array[:, 0] > 0]).n_respondents == clean.talkative.count()
    narrowed = read_responses(responses, [4, 0]).parts[0]
    np.testing.assert_array_equal(narrowed.delayed.compute(), clean.fillna(0).iloc[:30, [4, 0]])


def test_dask_frame(clean, assert_clean, codes):
    dd = pytest.importorskip("dask.dataframe")
    frame = clean.assign(id=[f"p{i}" for i in range(80)], w=np.arange(80.0))
    collection = dd.from_pandas(frame, npartitions=4)
    responses = read_responses(collection, weights="w")
    assert_clean(responses)
    assert_parts_stand_alone(responses, codes)
    assert list(responses.index) == list(frame.id)
    np.testing.assert_array_equal(responses.weights, frame.w)
    later = read_like(collection[collection.w >= 50], responses.codebook)
    assert list(later.index) == list(range(50, 80))
    assert [part.n_rows for part in later.parts] == [10, 20]
