"""The decorators that compile functions with Numba.

A *kernel* is a compiled function that Python calls. A *helper* is one that is inlined into kernels.
Importing this module also registers a listener that tells the user when compiling is under way.
"""

import gc
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba.core import event
from numba.extending import overload, register_jitable

from pybjme._errors import is_interactive
from pybjme._kernels.cache import cached_jit, tell

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba checks only a kernel's own file for changes, but a kernel inlines code from its neighbours
# and from the item families. So a checksum of all those files goes into each kernel's cached name.
_FILES = [*Path(__file__).parent.glob("*.py"), *Path(__file__).parents[1].glob("_families/*.py")]
_SOURCE_CHECKSUM = zlib.crc32(b"".join(path.read_bytes() for path in sorted(_FILES)))

# Helpers allocate nothing, so they can do without reference counts on every array view.
_HELPER_OPTIONS = {"error_model": "numpy", "forceinline": True, "_nrt": False}


def kernel(function: Function, nogil: bool = True) -> Function:
    """Compile, on its first call, a function that Python calls, and cache it on disk.

    It releases the GIL unless `nogil` is false. Division by zero gives inf or NaN, as in NumPy.
    """
    function.__qualname__ += f"_{_SOURCE_CHECKSUM:08x}"
    options = {"nogil": nogil, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(Function, cached_jit(function, **options))


def brief_kernel(function: Function) -> Function:
    """Compile and cache a function that Python calls, and let it keep the GIL.

    This suits a kernel that is over sooner than the GIL could go to another thread and back.
    """
    return kernel(function, nogil=False)


def helper(function: Function) -> Function:
    """Mark a function to be compiled and inlined into kernels. It must not allocate arrays."""
    return cast(Function, register_jitable(**_HELPER_OPTIONS)(function))


def by_type(choose: Function, **options: Any) -> Function:
    """Register an inlined function whose body depends on the Numba types of its arguments.

    When a kernel that calls `choose` is compiled, `choose` gets the arguments' types and returns
    the function to compile for them. `options` override the helpers' options for Numba.
    """
    overload(choose, jit_options=_HELPER_OPTIONS | options, strict=False)(choose)
    return choose


class _WhileCompiling(event.Listener):
    """Tells the user that kernels are being compiled, and pauses the garbage collector meanwhile.

    The wait is explained once a process. The pause saves a seventh of the time. Numba compiles in
    one thread at a time. Its events are nested, and a cached kernel has none.
    """

    has_explained = False
    gc_paused_by: Any = None  # the function at whose start the garbage collector was switched off
    outermost: Any = None  # the function whose compilation encloses all that are now running
    n_begun = 0  # how many outermost compilations have started

    def on_start(self, started: Any) -> None:
        """Show progress and pause the garbage collector, if the function is this package's."""
        dispatcher = started.data["dispatcher"]
        module = getattr(dispatcher.py_func, "__module__", None) or ""
        if not module.startswith(__package__):
            return
        if not self.has_explained:
            self.has_explained = True
            tell("pybjme: compiling for this processor. This happens once and is then cached.\n")
        if self.outermost is None:
            self.outermost = dispatcher
            self.n_begun += 1
            _show_status(f"compiling routine {self.n_begun}; a first fit has about 20")
        if gc.isenabled():
            self.gc_paused_by = dispatcher
            gc.disable()

    def on_end(self, ended: Any) -> None:
        """Clear the status line and resume garbage collection, if this function began them."""
        if ended.data["dispatcher"] is self.outermost:
            self.outermost = None
            _show_status("")
        if ended.data["dispatcher"] is self.gc_paused_by:
            self.gc_paused_by = None
            gc.enable()


def _show_status(text: str) -> None:
    """Write `text` over the current line of a terminal or a notebook; elsewhere do nothing."""
    if is_interactive():
        tell(f"\r{text:<50}\r")


event.register("numba:compile", _WhileCompiling())
