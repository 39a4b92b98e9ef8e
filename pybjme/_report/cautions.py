"""The warnings of a fit that undermine a table for a paper, and so stand in that table's note."""

from pybjme._fitting.covariates import about_covariates
from pybjme._fitting.diagnosis import Finding, about_fit
from pybjme._fitting.groups import about_groups
from pybjme._fitting.survey import about_rough_errors
from pybjme._result.record import Record
from pybjme._wording import Message, Option


def cautions(record: Record, whole: Record) -> dict[str, str]:
    """By the name of a table, the sentences that its note must end with, or an empty text.

    `whole` is the model of all waves, or else the record itself.
    """
    of_factors, of_groups = about_fit(record), about_groups(record)
    of_errors = about_rough_errors(whole)
    of_effects = about_covariates(whole) + of_errors
    by_table = {
        "loadings": of_factors,
        "loading_intervals": of_errors,
        "factors": of_factors,
        "regression": of_effects,
        "defined": of_effects,
        "group_means": of_groups + of_errors,
        "dif": of_groups + of_errors,
    }
    return {name: _sentences(findings) for name, findings in by_table.items()}


def _sentences(findings: list[Finding]) -> str:
    """The findings as one text, with any options by their bare names, which every interface has."""
    text = Message(" ").join(message for message, _ in findings)
    text_for_all = text.spelled(lambda own: own.name if isinstance(own, Option) else str(own))
    return f"Caution: {text_for_all}" if findings else ""
