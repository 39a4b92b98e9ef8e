"""Saving and loading fits, in the format of docs/file-format.md."""

from pybjme._saving.fits import format_version, from_bytes, load, save, to_bytes

__all__ = ["format_version", "from_bytes", "load", "save", "to_bytes"]
