"""The R session that runs the functions of adapters.R."""

import os
import threading
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pybjme._errors import FitWarning, require, warn
from pybjme.r._values import serialize, unserialize

ADAPTERS = Path(__file__).with_name("adapters.R")

Server = Callable[[bytearray], Any]

_lock = threading.RLock()  # R has one thread
_server: Server | None = None


class RError(RuntimeError):
    """R could not be started, lacks a package, or stopped with an error; the message says which."""


def use_host(server: Server) -> None:
    """Call the R session that started this Python, which then needs no rpy2."""
    global _server
    _server = server


def exchange(function: str, **arguments: Any) -> dict[str, Any]:
    """Run an adapter, and raise its error. The reply has `value`, `warnings` and its own `data`."""
    global _server
    request = bytearray(serialize({"name": function, "arguments": arguments}))
    with _lock:
        _server = _server or _start_r()
        data = bytes(_server(request))
    reply = unserialize(data)
    if "error" in reply:
        raise RError(reply["error"])
    return reply | {"data": data}


def call(function: str, **arguments: Any) -> Any:
    """The value of an adapter, with R's warnings repeated."""
    return with_warnings(exchange(function, **arguments))["value"]


def with_warnings(reply: dict[str, Any]) -> dict[str, Any]:
    """The reply, once its warnings have been repeated."""
    for message in reply["warnings"]:
        warn(f"R warned: {message}", FitWarning)
    return reply


@cache
def rpy2_module(name: str) -> Any:
    """The module "rinterface" or "robjects", with R running."""
    # rpy2 adds the system's library folder, from which a child process, such as a Dask worker,
    # would load the wrong libpython. This process read the variable when it started.
    search_path = os.environ.get("LD_LIBRARY_PATH")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Environment variable .* redefined by R")
            require("rpy2.rinterface", "r", "Calling R").initr()
            return require(f"rpy2.{name}", "r", "Calling R")
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(f"{error} Install R first.", name=error.name) from None
    except Exception as error:  # rpy2 has no one class for a missing or an unsuitable R
        if "symbol" in str(error):
            raise RError(
                f"This rpy2 is too new for this R ({error}). Update R, or run "
                '`pip install "rpy2==3.5.17"`.'
            ) from error
        raise RError(
            f"rpy2 could not start R ({error}). Install R (on Debian and Ubuntu, `apt install "
            "r-base-dev`), and put it on the PATH or set R_HOME to the output of `R RHOME`."
        ) from error
    finally:
        os.environ.pop("LD_LIBRARY_PATH", None)
        if search_path is not None:
            os.environ["LD_LIBRARY_PATH"] = search_path


def _start_r() -> Server:
    rinterface = rpy2_module("rinterface")
    source = ADAPTERS.read_text(encoding="utf-8")
    serve = rinterface.evalr(f"local({{\n{source}\nserve\n}}, new.env(parent = baseenv()))")
    return lambda request: np.asarray(serve(rinterface.ByteSexpVector(request))).tobytes()
