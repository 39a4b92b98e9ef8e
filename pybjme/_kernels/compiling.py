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
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba checks only a kernel's own file for changes, but a kernel inlines code from its neighbours
# and from the item families.
_FILES = [*Path(__file__).parent.glob("*.py"), *Path(__file__).parents[1].glob("_families/*.py")]
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(_FILES)))

# Helpers allocate nothing, so they can do without reference counts on every array view.
HELPER_OPTIONS = {"error_model": "numpy", "forceinline": True, "_nrt": False}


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


def brief_kernel(function: Function) -> Function:
    """A kernel that is over sooner than the GIL could be handed to another thread and back."""
    return kernel(function, nogil=False)


def helper(function: Function) -> Function:
    """Compile a function that is inlined into kernels."""
    return cast(Function, register_jitable(**HELPER_OPTIONS)(function))


def _is_ours(compiling: Any) -> bool:
    module = getattr(compiling.data["dispatcher"].py_func, "__module__", None) or ""
    return module.startswith(__package__)


class _CompileNotice(event.Listener):
    """Explains the wait, once a process. Numba sends no event for a kernel found in the cache."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and _is_ours(started):
            self.said = True
            print(
                "pybjme: compiling for this processor. This happens once and is then cached.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, ended: Any) -> None:
        """Nothing to add once the wait is over."""


class _GarbagePause(event.Listener):
    """Holds the garbage collector while a kernel is compiled, which saves a seventh of the time.

    Numba compiles in one thread at a time, and its events are nested.
    """

    holder: Any = None

    def on_start(self, started: Any) -> None:
        if gc.isenabled() and _is_ours(started):
            self.holder = started.data["dispatcher"]
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self.holder:
            self.holder = None
            gc.enable()


event.register("numba:compile", _CompileNotice())
event.register("numba:compile", _GarbagePause())
