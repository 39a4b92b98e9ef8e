"""Compressed files and archives, unpacked only as far as the limits allow."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from pathlib import PurePosixPath
from typing import IO

from pybjme._errors import InputError
from pybjme._limits import most_unpacked_bytes
from pybjme._wording import arg, listing

_COMPRESSED = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ": lzma}
_EXPORTS = {
    "JASP": "choose Export Data in its main menu",
    "jamovi": "choose Export in its main menu",
}
_CHUNK = 1 << 22


def unpack(data: bytes, name: str, wanted: str | None) -> tuple[bytes, str | None]:
    """Return the content without its compression, and its name if it was in an archive.

    The name is None otherwise. `wanted` chooses among several files of a tar or zip archive. An
    xlsx workbook stays packed. Content beyond the limit for a packed file of this size is refused.
    """
    limit = most_unpacked_bytes(len(data))
    for mark, module in _COMPRESSED.items():
        if re.match(mark, data):
            data = _read_within(limit, module.open(io.BytesIO(data)), name)
    if data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257]:
        with tarfile.open(fileobj=io.BytesIO(data)) as tar:
            member = _choose([entry.name for entry in tar if entry.isfile()], name, wanted)
            return _read_within(limit, tar.extractfile(member), name), member  # type: ignore[arg-type]
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
            if "content.xml" in members or "xl/workbook.bin" in members:
                raise InputError(f"{name} is an .ods or .xlsb file. Save it as xlsx or CSV.")
            if program := _program_of(members, name):
                raise InputError(
                    f"{name} is a {program} file, which cannot be read. Open it in {program}, and "
                    f"export the data as CSV: {_EXPORTS[program]}."
                )
            if "[Content_Types].xml" not in members:
                member = _choose(members, name, wanted)
                if archive.getinfo(member).file_size > limit:
                    raise _too_large(name, limit)
                return _read_within(limit, archive.open(member), name), member
            if sum(entry.file_size for entry in archive.infolist()) > limit:
                raise _too_large(name, limit, "Save the sheet of answers as CSV.")
    return data, None


def _program_of(members: list[str], name: str) -> str | None:
    """Return "JASP" or "jamovi" if an archive's name or `members` show it to be of that program."""
    suffix = PurePosixPath(name).suffix.lower()
    if suffix == ".jasp" or {"internal.sqlite", "analyses.json"} & set(members):
        return "JASP"
    return "jamovi" if suffix == ".omv" or {"data.bin", "xdata.json"} <= set(members) else None


def _read_within(limit: int, file: IO[bytes], name: str) -> bytes:
    """Return all of a file that is being unpacked, or refuse it if it exceeds `limit` bytes.

    It counts what arrives before keeping it, since a declared size may be absent or false.
    """
    with file:
        start = file.read(_CHUNK)
        size = len(start)
        while size <= limit and (chunk := file.read(_CHUNK)):
            size += len(chunk)
        if size > limit:
            raise _too_large(name, limit)
        if size == len(start):
            return start
        file.seek(0)
        return file.read(size)


def _too_large(name: str, limit: int, cure: str = "If it is sound, unpack it first.") -> InputError:
    """Return the error for a file that unpacks to more than `limit` bytes."""
    return InputError(
        f"{name} unpacks to more than {limit / 1e6:,.0f} MB, the limit for a packed file of its "
        f"size. {cure}"
    )


def _choose(members: list[str], name: str, wanted: str | None) -> str:
    """Return the `wanted` member of an archive, or else its only one; hidden files do not count."""
    members = [member for member in members if not PurePosixPath(member).name.startswith(".")]
    if wanted in members or (wanted is None and len(members) == 1):
        return wanted or members[0]
    raise InputError(f"{name} holds the files {listing(members)}. Choose one with {arg.table}.")
