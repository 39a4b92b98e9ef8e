"""Keeping compiled kernels on disk.

Numba's own cache lists a kernel's versions in an index and numbers their files, so two processes
can give one number to different code. Here each version has a file that is named for what it holds
and is put in place whole. No process then depends on what another has done or left undone.

This takes private parts of Numba. Where those are absent, its own cache is used.
"""

import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from glob import glob
from pathlib import Path
from typing import Any

import llvmlite
import numba

try:
    from numba.core import caching
    from numba.core.compiler import CompileResult
    from numba.core.runtime import rtsys
    from numba.core.serialize import dumps

    # These find the folder in NUMBA_CACHE_DIR, the package's and the user's. In older versions of
    # Numba their names begin with an underscore.
    _NAMED, _IN_PACKAGE, _OF_USER = (
        getattr(caching, name, None) or getattr(caching, f"_{name}")
        for name in ("UserProvidedCacheLocator", "InTreeCacheLocator", "UserWideCacheLocator")
    )
    _reduce, _rebuild = CompileResult._reduce, CompileResult._rebuild  # noqa: SLF001
    _start_runtime = rtsys.initialize
    _HAS_PRIVATE_PARTS = True
except (ImportError, AttributeError):
    _HAS_PRIVATE_PARTS = False

_DIGEST_SIZE = hashlib.sha256().digest_size


class _KernelCache:
    """The compiled versions of one kernel, with the methods that Numba's dispatcher calls.

    A file holds a digest, and then the pickled signature and code. It is looked for in the
    `folders` that cannot be written and in the first that can, which is the `cache_path`.
    """

    has_warned = False  # that something could not be saved; once is enough for all kernels

    def __init__(self, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename)
        self.name = f"{source.stem}.{function.__qualname__}".replace("<locals>", "")
        self.origin = (
            hashlib.sha256(source.read_bytes()).hexdigest(),
            function.__code__.co_firstlineno,
            sys.implementation.cache_tag,
            getattr(sys, "abiflags", ""),
            numba.__version__,
            llvmlite.__version__,
        )
        self.folders: list[Path] = []
        self.cache_path: str | None = None
        named = [_NAMED] if numba.config.CACHE_DIR else []
        for locator_class in [*named, _IN_PACKAGE, _OF_USER]:
            locator = locator_class(function, str(source))
            self.folders.append(Path(locator.get_cache_path()))
            with suppress(OSError):
                locator.ensure_cache_path()
                self.cache_path = locator.get_cache_path()
                break

    def _file_name(self, signature: Any, codegen: Any) -> str:
        """The name of the file for these types of arguments on this processor."""
        key = repr((self.origin, codegen.magic_tuple(), str(signature)))
        return f"{self.name}.{hashlib.sha256(key.encode()).hexdigest()[:16]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load the code for `signature`, or return None to have it compiled and saved anew."""
        for folder in self.folders:
            # Besides a missing file, unpickling can raise anything.
            with suppress(Exception):
                content = (folder / self._file_name(signature, context.codegen())).read_bytes()
                digest, pickled = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
                # LLVM ends the whole process if it is given damaged code.
                if hashlib.sha256(pickled).digest() != digest:
                    continue
                saved_signature, code = pickle.loads(pickled)
                if saved_signature == signature:
                    # Numba would load all of its compiler here, which a cached kernel never uses.
                    _start_runtime(context)
                    return _rebuild(context, *code)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Save the code for `signature`. If that fails, say so and go on without."""
        if self.cache_path is None:
            self._warn(f"{self.folders[0]} cannot be written")
            return
        if compiled.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        try:
            pickled = dumps((signature, _reduce(compiled)))
            path = Path(self.cache_path, self._file_name(signature, compiled.codegen))
            _write_whole(path, hashlib.sha256(pickled).digest() + pickled)
        except Exception as error:  # the kernel is compiled, and no fit should fail for its cache
            self._warn(f"{self.cache_path}: {getattr(error, 'strerror', None) or error}")

    def _warn(self, reason: str) -> None:
        """Tell the user, once a process, that the wait will come again."""
        if not _KernelCache.has_warned:
            _KernelCache.has_warned = True
            tell(
                f"pybjme: the compiled code could not be saved ({reason}), so the next session "
                "will be compiling too. Set NUMBA_CACHE_DIR to a folder with room to write in.\n"
            )


def _write_whole(path: Path, content: bytes) -> None:
    """Write a file so that no other process can see a part of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    except PermissionError:
        # Windows refuses to replace a file that another process is reading. It has the same code.
        if not (sys.platform == "win32" and path.exists()):
            raise
    finally:
        draft.unlink(missing_ok=True)


def tell(text: str) -> None:
    """Write to the standard error, unless that is itself a file on a full disk."""
    with suppress(OSError):
        print(text, end="", file=sys.stderr, flush=True)


def cached_jit(function: Callable[..., Any], **options: Any) -> Any:
    """Return Numba's `njit` of a function, with this module's cache or else with Numba's own."""
    dispatcher = numba.njit(**options)(function)
    # Only Numba's cache tells closures apart, and knows the places that a user has programmed.
    has_own_places = getattr(numba.config, "CACHE_LOCATOR_CLASSES", "")
    is_usual = function.__closure__ is None and not has_own_places
    if _HAS_PRIVATE_PARTS and is_usual and hasattr(dispatcher, "_cache"):
        # An OSError means that the source is no file, as in an archive.
        with suppress(AttributeError, TypeError, OSError):
            dispatcher._cache = _KernelCache(function)  # noqa: SLF001
            return dispatcher
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written, so each process compiles
        return dispatcher


def is_worth_compiling_ahead(function: Any) -> bool:
    """Whether the disk holds no compiled version of a kernel, and has a folder to take one."""
    writable = function.stats.cache_path
    if writable is None:
        return False
    folders = getattr(getattr(function, "_cache", None), "folders", [Path(writable)])
    pattern = f"*{function.py_func.__qualname__}*.nbc"
    # Unlike `Path.glob`, this passes over a folder that may not be read.
    return not any(glob(pattern, root_dir=folder) for folder in folders)
