"""The hint at a transposed table, for the diagnosis of a fit. Its rule is among the `guesses`."""

from pybjme._responses.guesses import transposed_hint

__all__ = ["transposed_hint"]
