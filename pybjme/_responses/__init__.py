"""From a table of answers to category numbers."""

from pybjme._responses.codebook import Codebook
from pybjme._responses.like import read_like
from pybjme._responses.read import read_responses, read_with
from pybjme._responses.responses import Responses

__all__ = ["Codebook", "Responses", "read_like", "read_responses", "read_with"]
