"""Calibrated items without respondents: their usual metric, scores, tables and links."""
