"""The container: a zip of one JSON document and the arrays that it names."""

import io
import json
import math
import zipfile
from typing import Any

import numpy as np

from pybjme._limits import ALWAYS_UNPACKED_BYTES, MAX_SAVED_RATIO

FORMAT, VERSION = "pybjme fit", 4
_DOCUMENT = "fit.json"
_FOREIGN = "is not a saved pybjme fit. Give a file that Fit.save or `pybjme fit` wrote."


class UnreadableError(Exception):
    """The file is undamaged, but not for this release. The message follows the file's name."""


class Writer:
    """Collects arrays. One that is added twice is stored once."""

    def __init__(self) -> None:
        self._members: dict[bytes, str] = {}

    def add(self, name: str, array: Any) -> str:
        """Store an array, and return the member's name for the document."""
        buffer = io.BytesIO()
        np.save(buffer, array, allow_pickle=False)
        return self._members.setdefault(buffer.getvalue(), f"{name}.npy")

    def add_all(self, folder: str, /, **arrays: Any) -> dict[str, str]:
        """The fields of the document for those of the arrays that are not None."""
        return {n: self.add(f"{folder}/{n}", a) for n, a in arrays.items() if a is not None}

    def finish(self, document: dict[str, Any], version: int = VERSION) -> bytes:
        """The whole file. It has no clock time and no compression, so its bytes are repeatable."""
        text = json.dumps({"format": FORMAT, "version": version, **document}, allow_nan=False)
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for content, name in [(text.encode(), _DOCUMENT), *self._members.items()]:
                member = zipfile.ZipInfo(name)
                member.create_system, member.external_attr = 3, 0o100644 << 16
                archive.writestr(member, content)
        return buffer.getvalue()


class Reader:
    """Opens a file's document, and its arrays as they are asked for."""

    def __init__(self, file: io.BufferedIOBase) -> None:
        # A cut file has lost the zip's directory, but still begins with its first member's name.
        start = file.read(30 + len(_DOCUMENT))
        was_ours = start[:2] == b"PK"[: len(start)] and _DOCUMENT.encode().startswith(start[30:])
        if not was_ours and not zipfile.is_zipfile(file):
            raise UnreadableError(_FOREIGN)
        self._archive = zipfile.ZipFile(file)
        if not was_ours and _DOCUMENT not in self._archive.namelist():
            raise UnreadableError(_FOREIGN)
        self.bytes_left = max(ALWAYS_UNPACKED_BYTES, MAX_SAVED_RATIO * file.seek(0, io.SEEK_END))
        self.document = json.loads(self._read(_DOCUMENT))
        if not isinstance(self.document, dict) or self.document.get("format") != FORMAT:
            raise UnreadableError(_FOREIGN)
        if (version := self.document["version"]) > VERSION:
            raise UnreadableError(
                f"was saved by a newer pybjme, in format {version}; this one reads up to "
                f"format {VERSION}. Upgrade pybjme to open it."
            )

    def array(self, name: str, kinds: str = "f", shape: tuple[int | None, ...] = (None,)) -> Any:
        """An array of one of NumPy's `kinds` and of this shape, in which None is any length."""
        array = _parse_array(self._read(name), name)
        fits = array.ndim == len(shape) and all(
            wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
        )
        if array.dtype.kind not in kinds or not fits:
            raise ValueError(f"{name} has the wrong type or shape")
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def _read(self, name: str) -> bytes:
        """A member, unless a file of this size cannot hold so much."""
        member = self._archive.getinfo(name)
        # zipfile cannot stop other methods at the declared size.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is compressed by another method than deflate")
        self.bytes_left -= member.file_size
        if self.bytes_left < 0:
            raise ValueError(f"{name} unpacks to more than the limit for a file of this size")
        with self._archive.open(member) as content:
            return content.read(member.file_size + 1)  # reaching the end is what checks the CRC


class Fields(dict[str, Any]):
    """A part of the document, some of whose values name arrays."""

    def __init__(self, saved: dict[str, Any], reader: Reader) -> None:
        super().__init__(saved)
        self.reader = reader

    def array(self, name: str, *shape: int | None, kinds: str = "f") -> Any:
        """The array that a field names; see `Reader.array`."""
        return self.reader.array(self[name], kinds, shape)


def _parse_array(content: bytes, name: str) -> Any:
    """NumPy would allocate the declared shape before it finds that the data are absent."""
    file, npy = io.BytesIO(content), np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if math.prod(shape) * dtype.itemsize > len(content):
        raise ValueError(f"{name} declares a shape that it does not hold")
    return npy.read_array(io.BytesIO(content), allow_pickle=False)
