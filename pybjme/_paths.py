"""The paths that users give, and writing to them whole or not at all."""

import os
import shutil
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


def write_whole(files: dict[Path, bytes]) -> None:
    """Write drafts and then rename them, so that an interruption or a full disk spoils nothing."""
    drafts: dict[Path, Path] = {}
    try:
        for path, data in files.items():
            if path.exists() and not path.is_file():
                path.write_bytes(data)  # a pipe or a device, which must not be replaced
                continue
            drafts[path] = path.resolve().with_name(f".pybjme-{os.urandom(6).hex()}.part")
            with drafts[path].open("xb") as file:
                if path.exists():
                    shutil.copymode(path, drafts[path])
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            os.replace(draft, path.resolve())  # a link stays a link
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        for draft in filter(Path.exists, drafts.values()):
            draft.unlink()
