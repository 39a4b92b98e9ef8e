"""Saving and loading fits, in the format of docs/file-format.md."""

from pybjme._saving.fits import format_version, read, read_file, to_bytes

__all__ = ["format_version", "read", "read_file", "to_bytes"]
