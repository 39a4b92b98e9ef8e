"""Blocks of respondents, and the ways to map and reduce over them."""
