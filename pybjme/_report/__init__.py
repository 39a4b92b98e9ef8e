"""A fit as HTML: the page of `Fit.report`, and its display in a notebook."""

from pybjme._report.page import notebook_view, paper_tables, report_bytes

__all__ = ["notebook_view", "paper_tables", "report_bytes"]
