"""What the command says, and how it ends."""

import errno
import io
import os
import re
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from pybjme._errors import InputError, message_of
from pybjme._option_table import FLAGS
from pybjme._wording import Message, Option, Term


def in_shell_terms(text: str) -> str:
    """A message with its options as flags: `missing=[-9, 99]` becomes `--missing=-9,99`."""
    pieces = Message(text).pieces
    words = [piece if isinstance(piece, str) else _spelled(piece) for piece in pieces]
    for i in range(1, len(pieces) - 1):
        # Flags with their values are there to be copied, and a comma would become part of one.
        if pieces[i] == ", " and all(getattr(pieces[j], "literal", "") for j in (i - 1, i + 1)):
            words[i] = " "
    return "".join(words)


def _spelled(piece: Option | Term) -> str:
    """An option that a message names, as its flag with any value; or a term in the shell's words.

    A value by item, which is a dict, becomes flags such as `--missing-in ITEMS CODES`.
    """
    if isinstance(piece, Term):
        return piece.python if piece.shell is None else piece.shell
    flag = FLAGS.get(piece.name, piece.name)
    if (value := piece.value) is None:
        return f"{flag}={piece.literal}" if piece.literal else flag
    if isinstance(value, bool):
        return flag
    if isinstance(value, dict):
        pairs = (f"{shlex.quote(str(items))} {_word(codes)}" for items, codes in value.items())
        return " ".join(f"{flag}-in {pair}" for pair in pairs)
    # A flag for some items takes two words, which an equals sign does not allow.
    return f"{flag}{' ' if flag.endswith('-in') else '='}{_word(value)}"


def _word(value: object) -> str:
    """One value or several as one word for the shell."""
    return _codes(list(value)) if isinstance(value, list | tuple) else shlex.quote(str(value))


def _codes(codes: list[object]) -> str:
    """A list of answer codes as one word for the shell, separated by commas."""
    return shlex.quote(",".join("..." if code is ... else _quoted(str(code)) for code in codes))


def _quoted(code: str) -> str:
    """A code, put in double quotes as in CSV if it holds a comma or begins with a quote."""
    return '"' + code.replace('"', '""') + '"' if "," in code or code[:1] == '"' else code


def explain(error: Exception) -> str:
    """The message for an error that ends the command, with any options spelled as flags.

    An error that is no fault of the input or the system is called unexpected.
    """
    if isinstance(error, InputError):
        return in_shell_terms(error.advice)
    if isinstance(error, ImportError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return "Out of memory. Save the data as Parquet, which is read in blocks, or fit fewer."
    return f"Unexpected {type(error).__name__}: {error}. Add --traceback to see where it arose."


class Console:
    """Standard output and error. Warnings wait, so that a long table does not bury them."""

    def __init__(self) -> None:
        self._waiting: list[str] = []
        self._said: set[str] = set()

    @contextmanager
    def attached(self) -> Iterator[None]:
        """Within this context, collect warnings, and escape what the streams cannot encode."""
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: self._waiting.append(
                message_of(message)
            )
            try:
                yield
            finally:
                _write(sys.stdout, "")  # argparse's help may still be in the buffer

    def show(self, text: str) -> None:
        """Print a result to standard output, with any control characters replaced."""
        _write(sys.stdout, _printable(text) + "\n")

    def emit(self, table: str) -> None:
        """Print data. A pipe or a file gets UTF-8 whatever the locale, so that no id is changed."""
        if sys.stdout and sys.stdout.isatty():
            table = _printable(table)
        elif isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="")
        _write(sys.stdout, table)

    def remark(self, text: str) -> None:
        """Print a note, warning or error to standard error. A failure to write is ignored."""
        with suppress(OSError):
            _write(sys.stderr, _printable(text) + "\n")

    def show_warnings(self) -> None:
        """Print the warnings that have arisen, each once."""
        for text in self._waiting:
            if text not in self._said:
                self._said.add(text)
                self.remark(f"pybjme: warning: {in_shell_terms(text)}")


def _printable(text: str) -> str:
    """The text with "?" for each control character but tab and newline.

    A file's cells may hold such characters, and a terminal would obey them.
    """
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def _write(stream: TextIO | None, text: str) -> None:
    """Write and flush. A closed pipe is ignored, and any other OSError is raised.

    After either, the stream is sent to the null device.
    """
    if stream is None:
        return
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        # What is left in the buffer would fail again as Python exits.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        # A reader such as `head` has all it wants, and the work goes on.
        # Windows reports a closed pipe as an invalid argument.
        if not isinstance(error, BrokenPipeError) and error.errno != errno.EINVAL:
            raise


@contextmanager
def interruption_kills(at_once: bool) -> Iterator[None]:
    """Within this context Ctrl-C ends the process if `at_once`, or else raises KeyboardInterrupt.

    An exception would wait for the compiler or for a worker thread, so it is kept for the moments
    in which there are files to clear away. Nothing is changed if the signal is ignored, or outside
    the main thread.
    """
    before = signal.getsignal(signal.SIGINT)
    if before in (signal.SIG_IGN, None) or threading.current_thread() != threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL if at_once else signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
