"""The paths that users give, and writing to them whole or not at all.

A *draft* is a temporary file beside its final path, which takes that path by a rename.
"""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from pybjme._errors import InputError


def as_path(path: str | PathLike[str]) -> Path:
    """Turn a user's text or path into a `Path`, with ~ expanded. Any other type is refused."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"Give the file's path, not an object of type {type(path).__name__}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def destination(path: str | PathLike[str]) -> Path:
    """Check, before any long work, that a file could stand at `path`; return it as a `Path`."""
    target = as_path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file in it.")
    if not target.parent.is_dir():
        raise InputError(
            f"Cannot write {target}: there is no folder {target.parent}. Create it first."
        )
    return target


def write_atomically(files: dict[Path, bytes], stale: Iterable[Path] = ()) -> None:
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
                drafts[target] = draft = _temporary_path_beside(target)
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
    """Rename each draft to its final path, and delete each path whose draft is None.

    If there are several paths, the existing files are first copied. After any failure or
    interruption, the paths that were already changed are put back as they were.
    """
    backups: dict[Path, Path] = {}
    changed = []
    try:
        for path, draft in drafts.items():
            with _blamed_on(path):
                if len(drafts) > 1 and path.exists():
                    backups[path] = _temporary_path_beside(path)
                    shutil.copy2(path, backups[path])
                if draft is None:
                    path.unlink()
                else:
                    os.replace(draft, path)
            changed.append(path)
    except BaseException:
        # A copy that cannot be put back is left, since it is the only one.
        copies = {path: backups.pop(path, None) for path in changed}
        for path, copy in copies.items():
            if copy is None:
                path.unlink(missing_ok=True)
            else:
                os.replace(copy, path)
        raise
    finally:
        _remove(backups.values())


def _temporary_path_beside(path: Path) -> Path:
    """A random, hidden name in the folder of `path`, from which a rename to `path` is atomic."""
    return path.with_name(f".pybjme-{os.urandom(6).hex()}.part")


def _remove(paths: Iterable[Path | None]) -> None:
    """Delete those of the files that exist, and skip any None."""
    for path in paths:
        if path is not None and path.exists():
            path.unlink()


@contextmanager
def _blamed_on(path: Path) -> Iterator[None]:
    """Raise any `OSError` of the block again with the user's `path` in it, and not the draft's."""
    try:
        yield
    except OSError as error:
        reason = error.strerror
        if isinstance(error, PermissionError) and path.is_file():
            reason = f"{reason}. If it is open in another program, close it there and try again"
        raise OSError(error.errno, reason, str(path)) from None
