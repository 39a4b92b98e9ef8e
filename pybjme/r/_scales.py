"""What R gets of the steps from an item pool to a finished scale."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pybjme._api.comparing import compare_fits
from pybjme._api.exploring import explore
from pybjme._api.fit import Fit
from pybjme._responses import Responses
from pybjme._result.short_form import lengths_as_text
from pybjme.r._object import r_frame, r_labels
from pybjme.r._values import strings


def _explore(responses: Responses, **options: Any) -> dict[str, Any]:
    found = explore(responses, **options)
    numbers = found.factor_levels.n_factors.unique().tolist()
    return {
        "n_factors": found.n_factors,
        "evidence": r_frame(found.evidence),
        "factor_levels": r_frame(found.factor_levels),
        "splits": r_frame(found.splits),
        "loadings": {k: found.loadings(k) for k in numbers},
        "Phi": {k: found.factor_correlations(k) for k in numbers},
        "labels": r_labels(responses.codebook),
        "text": repr(found),
    }


def _compare_fits(_: None, fits: list[Fit], names: Any) -> Any:
    table = compare_fits(*fits, names=np.atleast_1d(names).tolist())
    return r_frame(table.assign(against=strings(table.against)))


def _short_form(_: None, fit: Fit, **options: Any) -> dict[str, Any]:
    found = fit.short_form(**options)
    return {
        "items_by_factor": {name: strings(own) for name, own in found.items_by_factor.items()},
        "keys": {name: strings(own) for name, own in found.keys.items()},
        "lengths": r_frame(lengths_as_text(found)),
        "text": repr(found),
    }


SCALE_ACTIONS: dict[str, Callable[..., Any]] = {
    "explore": _explore,
    "compare_fits": _compare_fits,
    "short_form": _short_form,
    "sum_scores": lambda responses, fit, **options: fit.sum_scores(responses, **options),
}
