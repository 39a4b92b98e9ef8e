"""Saving and loading fits, in the format of docs/file-format.md."""

from pybjme._saving.fits import from_bytes, load, save, to_bytes

__all__ = ["from_bytes", "load", "save", "to_bytes"]
