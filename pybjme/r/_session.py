"""The R session that runs the functions of adapters.R.

A server is a function that takes a serialised request to that session and returns its serialised
reply. It is either the R that started this Python, or one that rpy2 starts on the first call.
"""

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
    """From now on send requests to the R session that started this Python, which needs no rpy2."""
    global _server
    _server = server


def exchange(function: str, **arguments: Any) -> dict[str, Any]:
    """Run a function of adapters.R and return its reply, or raise its error as an RError.

    The reply has the function's `value`, R's `warnings`, and as `data` the bytes that it was read
    from.
    """
    global _server
    request = bytearray(serialize({"name": function, "arguments": arguments}))
    with _lock:
        if _server is None:
            _server = _start_r()
        data = bytes(_server(request))
    reply = unserialize(data)
    if "error" in reply:
        raise RError(reply["error"])
    return reply | {"data": data}


def call(function: str, **arguments: Any) -> Any:
    """Run a function of adapters.R, issue R's warnings in Python, and return its value."""
    return with_warnings(exchange(function, **arguments))["value"]


def with_warnings(reply: dict[str, Any]) -> dict[str, Any]:
    """Issue each of R's warnings in a reply as a FitWarning, and return the reply."""
    for message in reply["warnings"]:
        warn(f"R warned: {message}", FitWarning)
    return reply


@cache
def rpy2_module(name: str) -> Any:
    """Start R if need be, and return rpy2's module "rinterface" or "robjects"."""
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
    """Start R through rpy2, load adapters.R into a private environment, and return its server."""
    rinterface = rpy2_module("rinterface")
    source = ADAPTERS.read_text(encoding="utf-8")
    serve = rinterface.evalr(f"local({{\n{source}\nserve\n}}, new.env(parent = baseenv()))")
    return lambda request: np.asarray(serve(rinterface.ByteSexpVector(request))).tobytes()
