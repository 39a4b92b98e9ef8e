"""The warnings of a fit that undermine a table for a paper, and so stand in that table's note."""

from pybjme._fitting.covariates import about_covariates
from pybjme._fitting.diagnosis import Finding, WithCure, about_fit
from pybjme._fitting.groups import about_groups
from pybjme._fitting.survey import about_rough_errors
from pybjme._fitting.wave_diagnosis import about_held_shifts
from pybjme._result.record import Record


def cautions(record: Record, whole: Record) -> dict[str, str]:
    """By the name of a table, the sentences that its note must end with, or an empty text.

    `whole` is the model of all waves, or else the record itself.
    """
    of_factors, of_groups = about_fit(record), about_groups(record)
    of_errors = about_rough_errors(whole)
    of_effects = about_covariates(whole) + of_errors
    of_shifts = about_held_shifts(record) if record.waves else []
    by_table = {
        "loadings": of_factors,
        "loading_intervals": of_errors,
        "factors": of_factors,
        "regression": of_effects,
        "defined": of_effects,
        "group_means": of_groups + of_errors,
        "dif": of_groups + of_shifts + of_errors,
        "wave_means": of_shifts,
        "mean_changes": of_shifts,
        "change_differences": of_shifts,
    }
    return {name: _sentences(findings) for name, findings in by_table.items()}


def _sentences(findings: list[Finding]) -> str:
    """The findings as one text, without their cures, which a paper's reader cannot apply."""
    problems = [text.problem if isinstance(text, WithCure) else text for text, _ in findings]
    return " ".join(["Caution:", *problems]) if findings else ""
