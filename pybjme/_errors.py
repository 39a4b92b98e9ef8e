"""What pybjme raises and warns with."""

import importlib
import sys
import warnings
from pathlib import Path
from types import FrameType, ModuleType

from pybjme._wording import Message

_PACKAGE = str(Path(__file__).parent)


class _WithAdvice(Exception):
    """The base of pybjme's errors and warnings, which keep their text in two forms.

    Their `args` are plain strings in Python's spelling, which is all that some handlers of errors
    can pass on. `advice` is the same text as a `Message`, which knows the options that it names, so
    that R and the command can spell them in their ways.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*(f"{Message(text)}" if isinstance(text, str) else text for text in args))
        self.advice = Message(args[0] if len(args) == 1 and isinstance(args[0], str) else str(self))


def message_of(cause: Exception | str) -> Message:
    """The text of an error, a warning or a string as a `Message`, which knows its options."""
    return cause.advice if isinstance(cause, _WithAdvice) else Message(str(cause))


class InputError(_WithAdvice, ValueError):
    """The data, a file or an argument cannot be used; the message names the place and the cure."""


class DataWarning(_WithAdvice, UserWarning):
    """The data were used, but something in them was left out or looks wrong."""


class FitWarning(_WithAdvice, UserWarning):
    """The estimates need a look before they are used.

    For instance, a factor is empty, collapsed or like another, another rotation is as good, a
    response style would change the loadings, or standard errors are missing.
    """


class ConvergenceWarning(FitWarning):
    """The solver stopped at its iteration limit."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside pybjme, however deep the cause is."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(category(message), stacklevel=level)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import and return an optional `module`, or raise an error that says how to install it.

    The error names the `purpose` that needs it, and pybjme's `extra` that brings it.
    """
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        raise ModuleNotFoundError(
            f"{purpose} needs the Python package {package}. Install it with `pip install {package}`"
            f', or with `pip install ".[{extra}]"` in your clone of pybjme.',
            name=error.name,
        ) from error


def is_interactive() -> bool:
    """Whether standard error is a terminal or a notebook, where progress can be shown."""
    return bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
