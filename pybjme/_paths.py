"""The paths that users give, and writing to them whole or not at all."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from pybjme._errors import InputError


def as_path(path: str | PathLike[str]) -> Path:
    """A user's path, with ~ expanded."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"Give the file's path, not an object of type {type(path).__name__}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def destination(path: str | PathLike[str]) -> Path:
    """Check, before any long work, that a file could stand at `path`."""
    target = as_path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file in it.")
    if not target.parent.is_dir():
        raise InputError(
            f"Cannot write {target}: there is no folder {target.parent}. Create it first."
        )
    return target


def write_whole(files: dict[Path, bytes], stale: Iterable[Path] = ()) -> None:
    """Write the files and remove the `stale` ones, or else leave all as they were.

    Drafts are written first and then renamed, so that an interruption or a full disk spoils
    nothing. If a file cannot be replaced, as while Excel has it open, the others are put back.
    """
    drafts: dict[Path, Path | None] = {}  # by final path, with None for a file that is to go
    try:
        for path, data in files.items():
            with _blamed_on(path):
                if path.exists() and not path.is_file():
                    path.write_bytes(data)  # a pipe or a device, which must not be replaced
                    continue
                target = path.resolve()  # a link stays a link
                drafts[target] = draft = _beside(target)
                with draft.open("xb") as file:
                    if path.exists():
                        shutil.copymode(path, draft)
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
        _put_in_place(drafts | dict.fromkeys(filter(os.path.lexists, stale)))
    finally:
        _remove(drafts.values())


def _put_in_place(drafts: dict[Path, Path | None]) -> None:
    earlier: dict[Path, Path] = {}
    done = []
    try:
        for path, draft in drafts.items():
            with _blamed_on(path):
                if len(drafts) > 1 and path.exists():
                    earlier[path] = _beside(path)
                    shutil.copy2(path, earlier[path])
                if draft is None:
                    path.unlink()
                else:
                    os.replace(draft, path)
            done.append(path)
    except BaseException:
        # A copy that cannot be put back is left, since it is the only one.
        copies = {path: earlier.pop(path, None) for path in done}
        for path, copy in copies.items():
            if copy is None:
                path.unlink(missing_ok=True)
            else:
                os.replace(copy, path)
        raise
    finally:
        _remove(earlier.values())


def _beside(path: Path) -> Path:
    return path.with_name(f".pybjme-{os.urandom(6).hex()}.part")


def _remove(paths: Iterable[Path | None]) -> None:
    for path in paths:
        if path is not None and path.exists():
            path.unlink()


@contextmanager
def _blamed_on(path: Path) -> Iterator[None]:
    """Name the user's file in an error, and not its draft."""
    try:
        yield
    except OSError as error:
        reason = error.strerror
        if isinstance(error, PermissionError) and path.is_file():
            reason = f"{reason}. If it is open in another program, close it there and try again"
        raise OSError(error.errno, reason, str(path)) from None
