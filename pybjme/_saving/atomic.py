"""Writing a file whole or not at all."""

import os
import shutil
from os import PathLike
from pathlib import Path

from .._errors import InputError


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


def write_whole(path: Path, data: bytes) -> None:
    """Replace the file in one step, so that an interruption or a full disk leaves the old one."""
    if path.exists() and not path.is_file():
        path.write_bytes(data)  # a pipe or a device, which must not be replaced
        return
    target = path.resolve()  # a link stays a link
    draft = target.with_name(f".pybjme-{os.urandom(6).hex()}.part")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if draft.exists():
            draft.unlink()
