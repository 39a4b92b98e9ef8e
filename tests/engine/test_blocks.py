import numpy as np
import pytest
from formulas import with_holes
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import pybjme
from pybjme._engine import blocks, source
from pybjme._engine.sample import LocalSample
from pybjme._engine.workers import Workers
from pybjme._joint.tuning import deal_cells
from pybjme._responses.parts import dense


def pack(codes, as_sparse):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "suits_sparse_layout", lambda *_: as_sparse)
        patch.setattr(blocks, "_BLOCK_CELLS", 500)
        packed = blocks.make_blocks(codes, None, 0, np.float32)
    return LocalSample(packed, np.full(codes.shape[1], 3), Workers(1))


@given(
    n_rows=st.integers(1, 700),
    n_items=st.integers(2, 9),
    as_sparse=st.booleans(),
    from_sparse=st.booleans(),
)
def test_packing_loses_nothing(n_rows, n_items, as_sparse, from_sparse):
    codes = np.random.default_rng(n_rows).integers(0, 4, (n_rows, n_items)).astype(np.int8)
    packed = pack(sparse.csr_array(codes) if from_sparse else codes, as_sparse)
    np.testing.assert_array_equal(dense(packed.take()[0]), codes)
    np.testing.assert_array_equal(packed.counts, (codes[:, :, None] == [1, 2, 3]).sum(axis=0))
    assert packed.size == codes.any(axis=1).sum()


def test_folds_part_the_cells_evenly_and_alike_in_both_layouts():
    codes = np.random.default_rng(0).integers(0, 4, (2000, 8)).astype(np.int8)
    counts = []
    for as_sparse in (False, True):
        whole = pack(codes, as_sparse)

        def view(fold, held, whole=whole):
            return whole.with_blocks(
                lambda b: b.masked((deal_cells(b, 7, np.arange(8), 5) == fold) == held)
            )

        views = [(view(fold, True), view(fold, False)) for fold in range(5)]
        for held_out, training in views:
            np.testing.assert_array_equal(held_out.counts + training.counts, whole.counts)
            assert held_out.counts.sum() / whole.counts.sum() == pytest.approx(0.2, abs=0.015)
        counts.append([held_out.counts for held_out, _ in views])
        np.testing.assert_array_equal(sum(counts[-1]), whole.counts)
    np.testing.assert_array_equal(*counts)


def test_the_layout_follows_the_share_of_observed_cells():
    codes = np.ones((1000, 50), np.int8)
    thin = codes * (np.random.default_rng(0).random(codes.shape) < 0.1)
    assert blocks.make_blocks(codes, None, 0, np.float32)[0].cells.columns is None
    assert len(blocks.make_blocks(thin, None, 0, np.float32)[0].cells.codes) < 0.15 * codes.size


def test_sparse_and_dense_layouts_agree(monkeypatch):
    responses = with_holes(pybjme.simulate(2500, 60, 3).responses, 0.7)
    fits = []
    for choose in (lambda *_: False, lambda *_: True):
        monkeypatch.setattr(blocks, "suits_sparse_layout", choose)
        fits.append(pybjme.fit(responses, 3))
    first, second = fits
    assert first.penalty == pytest.approx(second.penalty)
    for name in ("loadings", "intercepts", "scores"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), atol=2e-4)
    np.testing.assert_allclose(first.joint.loadings, second.joint.loadings, atol=2e-4)


@pytest.mark.parametrize("share_missing", [0, 0.8])
def test_data_on_disk_gives_the_fit_of_data_in_memory(tmp_path, monkeypatch, share_missing):
    responses = with_holes(pybjme.simulate(3000, 60, 2).responses, share_missing)
    responses.to_parquet(tmp_path / "answers.parquet")
    spills = []
    spill = source._spilled
    monkeypatch.setattr(source, "SPILL_FROM", 1)
    monkeypatch.setattr(source, "_spilled", lambda packed: spills.append(1) or spill(packed))
    from_disk = pybjme.fit(tmp_path / "answers.parquet", 2)
    assert spills
    np.testing.assert_allclose(from_disk.loadings, pybjme.fit(responses, 2).loadings, atol=1e-4)
