"""What R gets of the steps from an item pool to a finished scale."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pybjme._api.bank import Bank
from pybjme._api.comparing import compare_fits
from pybjme._api.exploring import explore
from pybjme._api.fit import Fit
from pybjme._responses import Responses
from pybjme._result.fit import results_of
from pybjme._result.short_form import lengths_as_text
from pybjme.r._object import r_frame, r_labels
from pybjme.r._values import strings
from pybjme.r._waves import by_wave


def _explore(responses: Responses, **options: Any) -> dict[str, Any]:
    """The tables of `explore` as a list for R, with the loadings and correlations of each level."""
    exploration = explore(responses, **options)
    numbers = exploration.factor_levels.n_factors.unique().tolist()
    return {
        "n_factors": exploration.n_factors,
        "evidence": r_frame(exploration.evidence),
        "factor_levels": r_frame(exploration.factor_levels),
        "splits": r_frame(exploration.splits),
        "loadings": {k: exploration.loadings(k) for k in numbers},
        "Phi": {k: exploration.factor_correlations(k) for k in numbers},
        "labels": r_labels(responses.codebook),
        "text": repr(exploration),
    }


def _compare_fits(_: None, fits: list[Fit], names: Any) -> Any:
    """The table of `compare_fits` as an R data frame."""
    table = compare_fits(*fits, names=np.atleast_1d(names).tolist())
    return r_frame(table.assign(against=strings(table.against)))


def _short_form(_: None, fit: Fit | Bank, **options: Any) -> dict[str, Any]:
    """The result of `short_form` as a list for R, with its printed form as `text`."""
    form = fit.short_form(**options)
    return {
        "items_by_factor": {name: strings(items) for name, items in form.items_by_factor.items()},
        "keys": {name: strings(items) for name, items in form.keys.items()},
        "lengths": r_frame(lengths_as_text(form)),
        "text": repr(form),
    }


def _sum_scores(responses: Responses | None, fit: Fit, **options: Any) -> Any:
    """`Fit.sum_scores` of the responses, or else of the fitted ones."""
    return by_wave(fit.sum_scores(responses, **options), results_of(fit).record)


SCALE_ACTIONS: dict[str, Callable[..., Any]] = {
    "explore": _explore,
    "compare_fits": _compare_fits,
    "short_form": _short_form,
    "sum_scores": _sum_scores,
}
