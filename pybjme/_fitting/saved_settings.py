"""The `settings` of a saved fit: what each option of the call came to, as plain JSON values."""

from typing import Any

from pybjme._fitting.request import Model, Settings
from pybjme._option_table import OPTIONS
from pybjme._responses import Responses


def saved_settings(settings: Settings, model: Model, responses: Responses) -> dict[str, Any]:
    """The values of the options whose rows are marked `saved`, in the order of their table.

    Each stage of a fit calls this with the model that it estimates. The joint stage of a refined
    fit therefore lists no groups, styles or facets.
    """
    values = setting_values(settings, model, responses)
    return {name: values[name] for name, row in OPTIONS.items() if row.saved}


def setting_values(settings: Settings, model: Model, responses: Responses) -> dict[str, Any]:
    """Describe every saved option by a number, a word, a Boolean, a list or None.

    No data are among the values. The groups, the anchors and a bank's items are counted, and of a
    pattern, a named model, weights and a survey's design it is only said whether they were given.
    """
    may_differ = model.may_differ  # the mask of the items that can have DIF; None without groups
    banked = model.specification.named.banked if model.specification else None
    design = responses.survey.given if responses.survey else {}
    return {
        "penalty": penalty_setting(settings.penalty),
        "n_folds": settings.n_folds,
        "refine": settings.refine,
        "min_loading": "auto" if settings.min_loading is None else settings.min_loading,
        "n_starts": settings.n_starts,
        "tol": settings.tol,
        "seed": settings.seed,
        "factor_criterion": settings.factor_criterion,
        "factor_cov": "identity" if model.has_general else model.covariance_kind,
        "general_factor": model.has_general,
        "facets": _origin_of_facets(model),
        "response_styles": list(model.response_styles),
        # A pattern that is NaN throughout says nothing.
        "pattern": model.pattern is not None and bool((model.pattern >= 0).any()),
        "model": model.specification is not None and model.specification.is_written,
        "fixed": 0 if banked is None else int(banked.sum()),
        "groups": model.n_groups,
        "dif": may_differ is not None and bool(may_differ.any()),
        "anchors": 0 if may_differ is None else int((~may_differ).sum()),
        "covariates": model.terms.formula if model.terms else None,
        "sampling_weights": "sampling_weights" in design,
        "clusters": "clusters" in design,
        "strata": "strata" in design,
        "waves": len(responses.occasions.waves) if responses.occasions else 0,
        # The weights of a survey are no frequencies.
        "weights": responses.weights is not None and not responses.survey,
    }


def penalty_setting(penalty: float | tuple[float, ...] | None) -> float | list[float] | str:
    """The checked option `penalty` as it is saved: a number, a grid as a list, or "cv"."""
    if penalty is None:
        return "cv"
    return list(penalty) if isinstance(penalty, tuple) else penalty


def _origin_of_facets(model: Model) -> bool | str:
    """Return "found" if the data choose the facets, "given" if the user did, and False for none."""
    if model.facets is False:
        return False
    return "found" if model.facets is True else "given"
