"""The cache of compiled kernels. A new dispatcher of one function stands for a new process."""

import errno
import importlib.util
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import pytest

from pybjme._api import compiling
from pybjme._kernels import cache
from pybjme._kernels.cache import cached_jit, is_worth_compiling_ahead


@pytest.fixture
def double(tmp_path, monkeypatch):
    """A function in a package of its own, with all three places for a cache under `tmp_path`."""
    source = tmp_path / "package" / "tiny.py"
    source.parent.mkdir()
    source.write_text("def double(x):\n    return x + x\n")
    spec = importlib.util.spec_from_file_location("tiny", source)
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "tiny", module)
    spec.loader.exec_module(module)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr("numba.misc.appdirs.AppDirs.user_cache_dir", str(tmp_path / "user"))
    monkeypatch.setattr(cache._KernelCache, "has_warned", False)
    return module.double


def is_loaded(function, x):
    kernel = cached_jit(function)
    assert repr(kernel(x)) == repr(2 * x)
    return bool(kernel.stats.cache_hits)


def forbid_writing(monkeypatch, folder):
    # Permissions would not stop root. This is how Numba tries a folder.
    original = tempfile.TemporaryFile

    def temporary_file(**options):
        if Path(options["dir"]).is_relative_to(folder):
            raise OSError(errno.EROFS, "Read-only file system")
        return original(**options)

    monkeypatch.setattr(tempfile, "TemporaryFile", temporary_file)


def test_a_full_disk_is_named_once_and_stops_nothing(double, tmp_path, monkeypatch, capsys):
    def write_a_part(path, content):
        with path.open("wb") as file:
            file.write(content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as full:
        full.setattr(Path, "write_bytes", write_a_part)
        assert [is_loaded(double, 1), is_loaded(double, 1)] == [False, False]
    assert capsys.readouterr().err.count("No space left on device") == 1
    assert not [*tmp_path.rglob("*.tmp"), *tmp_path.rglob("*.nbc")]
    assert [is_loaded(double, 1), is_loaded(double, 1)] == [False, True]


def test_two_processes_that_save_at_once_keep_both_versions(double, monkeypatch):
    replace = Path.replace

    def let_the_other_in(draft, path):
        monkeypatch.setattr(Path, "replace", replace)
        assert not is_loaded(double, 1.5)
        return replace(draft, path)

    monkeypatch.setattr(Path, "replace", let_the_other_in)
    assert [is_loaded(double, x) for x in (1, 1.5, 1)] == [False, True, True]


@pytest.mark.parametrize("damage", ["emptied", "one bit", "another version's"])
def test_a_damaged_file_is_replaced(double, tmp_path, damage):
    is_loaded(double, 1)
    (path,) = tmp_path.rglob("*.nbc")
    is_loaded(double, 1.5)
    (other,) = set(tmp_path.rglob("*.nbc")) - {path}
    flipped = bytearray(path.read_bytes())
    flipped[len(flipped) // 4] ^= 1
    contents = {"emptied": b"", "one bit": flipped, "another version's": other.read_bytes()}
    path.write_bytes(contents[damage])
    assert [is_loaded(double, x) for x in (1, 1, 1.5)] == [False, True, True]


def test_a_read_only_installation_is_used_and_added_to_elsewhere(double, tmp_path, monkeypatch):
    assert is_worth_compiling_ahead(cached_jit(double))
    is_loaded(double, 1)
    forbid_writing(monkeypatch, tmp_path / "package")
    assert not is_worth_compiling_ahead(cached_jit(double))
    assert [is_loaded(double, x) for x in (1, 1.5, 1.5)] == [True, False, True]
    assert len([*(tmp_path / "user").rglob("*.nbc")]) == 1


def test_a_cache_is_used_where_nothing_can_be_written(double, tmp_path, monkeypatch, capsys):
    is_loaded(double, 1)
    forbid_writing(monkeypatch, tmp_path)
    assert is_loaded(double, 1)
    assert capsys.readouterr().err == ""
    assert not is_loaded(double, 1.5)
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_a_named_folder_is_the_only_one(double, tmp_path, monkeypatch):
    is_loaded(double, 1)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "named"))
    assert [is_loaded(double, 1), is_loaded(double, 1)] == [False, True]


@pytest.mark.parametrize("changed", ["source", "numba"])
def test_old_code_is_not_loaded(double, tmp_path, monkeypatch, changed):
    is_loaded(double, 1)
    if changed == "source":
        (tmp_path / "package" / "tiny.py").write_text("def double(x):\n    return 2 * x\n")
    else:
        monkeypatch.setattr(numba, "__version__", "another")
    assert not is_loaded(double, 1)


def test_without_numbas_private_parts_its_own_cache_is_used(double, tmp_path, monkeypatch):
    with monkeypatch.context() as lacking:
        lacking.delattr("numba.core.compiler.CompileResult._rebuild")
        public_jit = runpy.run_path(cache.__file__)["cached_jit"]
    first, second = public_jit(double), public_jit(double)
    assert (first(1), second(1)) == (2, 2)
    assert second.stats.cache_hits
    assert [*tmp_path.rglob("*.nbi")]


def test_the_second_process_has_no_window_and_prints_nothing(monkeypatch, capfd):
    popen, started = subprocess.Popen, []

    def start_a_noisy_one(command, creationflags, **options):
        noise = "import os; os.write(1, b'out'); os.write(2, b'error')"
        process = popen([command[0], "-c", noise], **options)
        started.append((creationflags, process.wait()))
        return process

    monkeypatch.setattr(subprocess, "CREATE_NO_WINDOW", 0x08000000, raising=False)
    monkeypatch.setattr(subprocess, "Popen", start_a_noisy_one)
    monkeypatch.setattr(compiling, "available_cores", lambda: 2)
    monkeypatch.setattr(compiling, "is_worth_compiling_ahead", lambda _: True)
    compiling.compile_alongside.__wrapped__()
    assert started == [(0x08000000, 0)]
    assert capfd.readouterr() == ("", "")
