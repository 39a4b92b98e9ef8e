"""A call of `fit` with `waves`: its two models, and what cannot go with it.

The *pooled* model has a row for each respondent and wave, and finds the structure. The *whole*
model has a row for each respondent, and each item once for every wave that has it.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._api.options import items_that_may_differ, with_groups
from pybjme._errors import InputError
from pybjme._fitting.covariates import with_covariates
from pybjme._fitting.request import Model, WaveRequest
from pybjme._fitting.survey import with_relative_weights
from pybjme._limits import MAX_FACETS
from pybjme._model.waves import WaveLayout
from pybjme._responses import Responses
from pybjme._responses.instances import by_respondent
from pybjme._syntax.named_model import NamedModel
from pybjme._wording import arg, listing, show


def refuse_statements(named: NamedModel) -> None:
    """Refuse, by its line, whatever a model says beyond which items measure which factor."""
    markers = set()
    for statement in named.statements:
        is_loading = statement in named.loadings and statement.left in named.traits
        is_marker = statement.value in (1, -1) and statement.left not in markers
        if is_marker:
            markers.add(statement.left)
        is_plain = statement.value in (None, 0) or is_marker
        if not is_loading or not is_plain or statement.label or len(statement.settings) > 1:
            raise statement.refusal(
                f"with {arg.waves:name}, a model says only which items measure which factor. Take "
                f"out all else, and give any covariates as {arg.covariates}."
            )


def wave_request(
    pooled: Model, responses: Responses, options: Mapping[str, Any]
) -> tuple[WaveRequest, Responses]:
    """Add the whole model to the `pooled` one, and return both with a row for each respondent."""
    occasions = responses.occasions
    assert occasions is not None
    wide, is_asked = by_respondent(responses)
    layout = WaveLayout(is_asked)
    _refuse_layout(layout, responses)
    whole = Model(layout.kinds_of(pooled.kinds), None, None, None, "polychoric")
    whole, wide = with_groups(whole, wide, options["reference"], False, None)
    whole, wide = with_covariates(whole, with_relative_weights(wide))

    may_shift = items_that_may_differ(responses, options["dif"], options["anchors"])
    if wide.weights is not None:
        responses = replace(responses, weights=wide.weights[occasions.respondent_numbers])
    return WaveRequest(layout, pooled, responses, whole, may_shift), wide


def _refuse_layout(layout: WaveLayout, responses: Responses) -> None:
    """Refuse data that cannot show a change, and those with too many items."""
    occasions = responses.occasions
    assert occasions is not None
    if layout.n_waves < 2:
        raise InputError(
            f"The data have only the wave {show(occasions.waves[0])}. Give at least two, or leave "
            f"{arg.waves} out."
        )
    if empty := [occasions.waves[t] for t in np.flatnonzero(~layout.is_asked.any(axis=1))]:
        raise InputError(f"Nobody answered any item at the wave {listing(empty)}. Remove it.")
    if len(occasions.respondent_numbers) == len(occasions.respondents):
        raise InputError(
            f"No id in {arg.respondent:name} occurs at two waves. Correct the ids or, if the waves "
            f"are different people, give them as {arg.groups}."
        )
    if not layout.repeated.any():
        raise InputError(
            "No item was answered at two waves, so nothing links them. Give an item the same name "
            "at every wave."
        )
    if layout.repeated.sum() > MAX_FACETS:
        raise InputError(
            f"With {arg.waves:name} at most {MAX_FACETS} items can be repeated, and these data "
            f"have {layout.repeated.sum():,}. Choose some scales with {arg.items}."
        )
