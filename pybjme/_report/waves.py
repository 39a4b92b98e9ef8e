"""The templates' variables on a fit over waves.

There are G groups, which is 1 in a fit without any, T waves and K factors.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import FitWarning
from pybjme._result.change import change_of_fit
from pybjme._result.fit import results_of
from pybjme._result.record import Record, Waves
from pybjme._result.shifts import held_shifts, short_factors
from pybjme._wording import plain


def wave_findings(fit: Any) -> dict[str, Any]:
    """The course of the factors, the respondents, correlations, shifted items and plots' sizes."""
    from pybjme.plots._groups import dif_size  # Matplotlib is slow to load
    from pybjme.plots._waves import wave_means_size

    record = results_of(fit).record
    assert record.waves is not None
    # The page says in its own way which figures are NaN.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        course, shifts = _course(fit, record.waves), fit.dif
        correlations = np.array([fit.wave_correlations, fit.wave_correlations_se])
        shifts_size = dif_size(fit) if len(shifts) else None
    n_factors = len(record.factors)
    return {
        "course": course,
        "outcomes": [_at_last_wave(rows) for _, rows in course.groupby("k")],
        "held_items": held_shifts(record)[0],
        "short_factors": short_factors(record),
        "starts_late": bool((course.n[(course.g == 0) & (course.t == 0)] == 0).any()),
        "n_slight": int(record.waves.layout.repeated.sum()) - len(record.facets),  # stable parts
        "attendance": _attendance(record),
        # For each factor, its correlations between the waves over their errors; (2, T, T).
        "between_waves": [correlations[:, k::n_factors, k::n_factors] for k in range(n_factors)],
        "shifts": shifts.sort_values("effect_size", key=lambda sizes: -sizes.abs(), kind="stable"),
        "shifts_size": shifts_size,
        "course_size": wave_means_size(len(record.waves.whole.sizes), len(fit.waves), n_factors),
    }


def _course(fit: Any, waves: Waves) -> pd.DataFrame:
    """A row for each factor `k`, group `g` and wave `t`, in that order, with all its figures.

    `n` respondents answered items of the factor there. Of them `n_again` had done so before, and
    some of those reliably `rose` or `fell`. The `change` and the `difference` from the reference
    group's are NaN where there is none.
    """
    shape = len(waves.whole.sizes), len(fit.waves), fit.n_factors
    index = fit.wave_means.stack(future_stack=True).index
    table = pd.DataFrame(dict(zip("gtk", np.indices(shape).reshape(3, -1), strict=True)))
    table["n"] = waves.together.diagonal(axis1=1, axis2=2).ravel()
    for name in ("mean", "sd"):
        table[name] = getattr(fit, f"wave_{name}s").to_numpy().ravel()
        table[f"{name}_se"] = getattr(fit, f"wave_{name}s_se").to_numpy().ravel()
    for name, tests in (("change", fit.mean_changes), ("difference", fit.change_differences)):
        columns = [name, f"{name}_se", f"{name}_p"]
        table[columns] = np.nan if tests is None else tests.reindex(index).to_numpy()

    changes: Any = change_of_fit(results_of(fit).record)
    respondents, at, factors = changes.index.codes
    cells = np.ravel_multi_index((_group_numbers(waves)[respondents], at, factors), shape)
    signs = np.sign(changes.change) * changes.is_reliable
    table["n_again"] = np.bincount(cells, minlength=len(table))
    table["rose"] = np.bincount(cells[signs > 0], minlength=len(table))
    table["fell"] = np.bincount(cells[signs < 0], minlength=len(table))
    return table.sort_values(["k", "g", "t"])


def _at_last_wave(rows: pd.DataFrame) -> pd.DataFrame:
    """Of one factor's `rows` of the course, those with a change at the last wave that has any."""
    known = rows.dropna(subset="change")
    return known[known.t == known.t.max()]


def _attendance(record: Record) -> pd.DataFrame:
    """How many respondents answered anything, with a row for each wave and a column per group."""
    assert record.waves is not None
    occasions, grouping = record.waves.occasions, record.waves.whole.grouping
    labels = grouping.groups.labels if grouping else ("Respondents",)
    counts = np.zeros((len(occasions.waves), len(labels)), int)
    groups = _group_numbers(record.waves)[occasions.respondent_numbers]
    np.add.at(counts, (occasions.wave_numbers, groups), record.scores.answered)
    columns = pd.Index(labels, tupleize_cols=False)
    return pd.DataFrame(counts, list(map(plain, occasions.waves)), columns)


def _group_numbers(waves: Waves) -> np.ndarray:
    """The position of each respondent's group."""
    grouping = waves.whole.grouping
    return grouping.groups.numbers if grouping else np.zeros(len(waves.whole.index), np.intp)
