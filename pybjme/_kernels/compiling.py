"""How kernels are compiled and cached."""

import gc
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import overload, register_jitable

from pybjme._errors import is_interactive

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba checks only a kernel's own file for changes, but a kernel inlines code from its neighbours
# and from the item families.
_FILES = [*Path(__file__).parent.glob("*.py"), *Path(__file__).parents[1].glob("_families/*.py")]
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(_FILES)))

# Helpers allocate nothing, so they can do without reference counts on every array view.
_HELPER_OPTIONS = {"error_model": "numpy", "forceinline": True, "_nrt": False}


class _RepairingCache(FunctionCache):
    """Compiles again where a crash or a full disk has left a file of the cache cut short."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba's own method first loads all of its compiler, which a cached kernel never uses.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # unpickling damaged bytes can raise anything
            try:
                self.flush()
            except OSError:
                self.disable()
            return None


def kernel(function: Function, nogil: bool = True) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    function.__qualname__ += f"_{_SOURCES:08x}"
    options = {"nogil": nogil, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**options)(function)
    # If neither the package nor the user's cache folder is writable, each process compiles.
    with suppress(RuntimeError):
        dispatcher._cache = _RepairingCache(function)  # noqa: SLF001 (as cache=True does)
    return cast(Function, dispatcher)


def is_cached(function: Any) -> bool | None:
    """Whether the disk has any version of a kernel; None if there is no folder for the cache."""
    folder = function.stats.cache_path
    return folder and any(Path(folder).glob(f"*{function.py_func.__qualname__}*.nbc"))


def brief_kernel(function: Function) -> Function:
    """A kernel that is over sooner than the GIL could be handed to another thread and back."""
    return kernel(function, nogil=False)


def helper(function: Function) -> Function:
    """Compile a function that is inlined into kernels."""
    return cast(Function, register_jitable(**_HELPER_OPTIONS)(function))


def by_type(choose: Function, **options: Any) -> Function:
    """A helper whose body depends on its arguments' types: `choose` gets those, and returns it."""
    overload(choose, jit_options=_HELPER_OPTIONS | options, strict=False)(choose)
    return choose


class _WhileCompiling(event.Listener):
    """Explains the wait once a process, and holds the garbage collector, which saves a seventh.

    Numba compiles in one thread at a time. Its events are nested, and a cached kernel has none.
    """

    said = False
    holder: Any = None
    outermost: Any = None
    n_begun = 0

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if not (getattr(dispatcher.py_func, "__module__", None) or "").startswith(__package__):
            return
        if not self.said:
            self.said = True
            notice = "pybjme: compiling for this processor. This happens once and is then cached."
            print(notice, file=sys.stderr, flush=True)
        if self.outermost is None:
            self.outermost, self.n_begun = dispatcher, self.n_begun + 1
            _show(f"compiling routine {self.n_begun}; a first fit has about 20")
        if gc.isenabled():
            self.holder = dispatcher
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self.outermost:
            self.outermost = None
            _show("")
        if ended.data["dispatcher"] is self.holder:
            self.holder = None
            gc.enable()


def _show(text: str) -> None:
    """Write over the current line of a terminal or a notebook."""
    if is_interactive():
        print(f"\r{text:<50}\r", end="", file=sys.stderr, flush=True)


event.register("numba:compile", _WhileCompiling())
