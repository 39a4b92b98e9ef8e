"""Several groups of respondents: their factors' distributions, and items that differ among them."""
