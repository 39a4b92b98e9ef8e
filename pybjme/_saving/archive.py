"""The container of a saved fit or bank: a zip of one JSON document and the arrays that it names.

The first member is the document "fit.json". Every other member is one array in NumPy's .npy format,
and a field of the document refers to it by the member's name. Reading trusts nothing in the file,
and raises `ValueError` or the error of zipfile or json for damage.
"""

import io
import json
import math
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np

from pybjme._limits import ALWAYS_UNPACKED_BYTES, MAX_SAVED_RATIO

FORMAT, VERSION = "pybjme fit", 4
BANK_FORMAT = "pybjme bank"
VERSIONS = {FORMAT: VERSION, BANK_FORMAT: 1}  # the latest of each format
DOCUMENT = "fit.json"
_FOREIGN = (
    "is not a saved pybjme fit. Give a file that Fit.save, `pybjme fit` or R's write_fit() wrote."
)

# `Writer.add_all` for one folder: it stores arrays, and returns the fields that name them.
Arrays = Callable[..., dict[str, str]]


class UnreadableError(Exception):
    """The file is undamaged, but not for this release. The message follows the file's name."""


class Writer:
    """Collects arrays and packs them with a document. Equal arrays are stored only once."""

    def __init__(self) -> None:
        self._members: dict[bytes, str] = {}  # each member's name, by its content

    def add(self, name: str, array: Any) -> str:
        """Store an array as `name`.npy, and return that name or that of an earlier equal array."""
        buffer = io.BytesIO()
        np.save(buffer, array, allow_pickle=False)
        return self._members.setdefault(buffer.getvalue(), f"{name}.npy")

    def add_all(self, folder: str, /, **arrays: Any) -> dict[str, str]:
        """Store each array but None as `folder`/field.npy; return the members' names by field."""
        return {
            field: self.add(f"{folder}/{field}", array)
            for field, array in arrays.items()
            if array is not None
        }

    def finish(self, document: dict[str, Any], version: int = VERSION, name: str = FORMAT) -> bytes:
        """Pack the document, headed by its format's `name` and `version`, and all arrays as a zip.

        The file has no clock time and no compression, so its bytes are repeatable.
        """
        text = json.dumps({"format": name, "version": version, **document}, allow_nan=False)
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for content, path in [(text.encode(), DOCUMENT), *self._members.items()]:
                member = zipfile.ZipInfo(path)
                member.create_system = 3  # Unix, on whichever system it is written
                member.external_attr = 0o100644 << 16  # a regular file, rw-r--r--
                archive.writestr(member, content)
        return buffer.getvalue()


class Reader:
    """Reads a file's `document` at once, and its arrays as they are asked for.

    A foreign file, or one of a later format, raises `UnreadableError`. `bytes_left` is how much may
    still be unpacked, so that a small file cannot claim much memory.
    """

    def __init__(self, file: io.BufferedIOBase) -> None:
        # A cut file has lost the zip's directory, but still begins with its first member's name.
        # That name follows a header of 30 bytes.
        start = file.read(30 + len(DOCUMENT))
        begins_as_saved_fit = start[:2] == b"PK"[: len(start)] and DOCUMENT.encode().startswith(
            start[30:]
        )
        if not begins_as_saved_fit and not zipfile.is_zipfile(file):
            raise UnreadableError(_FOREIGN)
        self._archive = zipfile.ZipFile(file)
        if not begins_as_saved_fit and DOCUMENT not in self._archive.namelist():
            raise UnreadableError(_FOREIGN)
        self.bytes_left = max(ALWAYS_UNPACKED_BYTES, MAX_SAVED_RATIO * file.seek(0, io.SEEK_END))
        self.document = json.loads(self._read(DOCUMENT))
        if not isinstance(self.document, dict) or self.document.get("format") not in [*VERSIONS]:
            raise UnreadableError(_FOREIGN)
        latest = VERSIONS[self.document["format"]]
        if (version := self.document["version"]) > latest:
            raise UnreadableError(
                f"was saved by a newer pybjme, in format {version}; this one reads up to "
                f"format {latest}. Upgrade pybjme to open it."
            )

    def array(self, name: str, kinds: str = "f", shape: tuple[int | None, ...] = (None,)) -> Any:
        """Read the member `name` as an array in this machine's byte order, and check its form.

        `kinds` has the allowed letters of `dtype.kind`, and None in `shape` allows any length. Any
        other type or shape raises `ValueError`.
        """
        array = _parse_array(self._read(name), name)
        has_shape = array.ndim == len(shape) and all(
            wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
        )
        if array.dtype.kind not in kinds or not has_shape:
            raise ValueError(f"{name} has the wrong type or shape")
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def _read(self, name: str) -> bytes:
        """Unpack one member and charge its size to `bytes_left`. Refuse it if that is used up."""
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
        """Read the array whose member the field `name` holds, and check its shape and its type.

        None in `shape` allows any length, and `kinds` has the allowed letters of `dtype.kind`.
        """
        return self.reader.array(self[name], kinds, shape)


def _parse_array(content: bytes, name: str) -> Any:
    """Parse the bytes of a .npy file, after checking that they can hold the declared shape.

    NumPy would allocate that shape before it finds that the data are absent.
    """
    npy = np.lib.format
    file = io.BytesIO(content)
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if math.prod(shape) * dtype.itemsize > len(content):
        raise ValueError(f"{name} declares a shape that it does not hold")
    return npy.read_array(io.BytesIO(content), allow_pickle=False)
