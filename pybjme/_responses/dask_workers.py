"""Check that the workers of a Dask cluster run the same pybjme as their client."""

import sys
from typing import Any

from pybjme import __version__
from pybjme._errors import InputError
from pybjme._wording import listing


def check_workers(client: Any) -> None:
    """Refuse workers that lack pybjme or have another version, whose results could differ."""

    # A local function travels as its code, so it runs whatever the worker has installed.
    def installed_version() -> str | None:
        """Return the version of pybjme on a worker, or None if it has none."""
        try:
            import pybjme
        except ImportError:
            return None
        return getattr(pybjme, "__version__", None)

    addresses: dict[str | None, list[str]] = {}
    for address, version in client.run(installed_version, on_error="ignore").items():
        if version != __version__:
            addresses.setdefault(version, []).append(address)
    if addresses:
        versions = [
            f"{f'pybjme {version}' if version else 'no pybjme'} on {listing(workers, 3)}"
            for version, workers in addresses.items()
        ]
        raise InputError(
            f"This is pybjme {__version__}, but the Dask cluster has {'; '.join(versions)}. "
            "Install the same version on every worker, and restart them."
        )


def check_default_workers() -> None:
    """Check the cluster on which Dask would compute a collection, if there is one."""
    if distributed := sys.modules.get("distributed"):
        try:
            client = distributed.default_client()
        except ValueError:
            return
        check_workers(client)
