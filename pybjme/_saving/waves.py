"""The waves of a fit, to and from their part of the document.

The *whole* model, which has all waves at once, is a saved fit of its own inside the file. There are
N respondents, T waves, J items, K traits and R occasions.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pybjme._assessment.change import Changes
from pybjme._model.waves import WaveLayout
from pybjme._responses.waves import Occasions
from pybjme._result.record import Record, Waves
from pybjme._saving.archive import Fields, Writer
from pybjme._saving.labels import label_from_json, label_to_json


def waves_to_json(waves: Waves, whole: bytes, writer: Writer) -> dict[str, Any]:
    """Store the arrays of the `waves` and the file of the `whole` model, and return the fields."""
    occasions = waves.occasions
    arrays = writer.add_all(
        "waves",
        respondent_numbers=occasions.respondent_numbers,
        wave_numbers=occasions.wave_numbers,
        is_asked=waves.layout.is_asked,
        tests=waves.tests,
        change=np.array([waves.change.values, waves.change.errors]),
        may_be_pull=waves.change.may_be_pull,
        n_items=waves.change.n_items,
        is_measured=waves.is_measured,
        together=waves.together,
        whole=np.frombuffer(whole, np.uint8),
    )
    return {"names": list(map(label_to_json, occasions.waves)), **arrays}


def waves_from_json(saved: Fields, record: Record, whole: Record) -> Waves:
    """Read the waves of a fit's `record`, whose `whole` model was read already."""
    names = tuple(map(label_from_json, saved["names"]))
    n_waves, n_items, k = len(names), len(record.codebook.items), len(record.factors)
    layout = WaveLayout(saved.array("is_asked", n_waves, n_items, kinds="b"))
    respondents = saved.array("respondent_numbers", len(record.index), kinds="i")
    waves = saved.array("wave_numbers", len(record.index), kinds="i")
    is_in_range = np.isin(waves, range(n_waves)) & np.isin(respondents, range(len(whole.index)))
    has_sizes = (len(layout.items), n_waves * k) == (len(whole.codebook.items), len(whole.factors))
    if not (is_in_range.all() and has_sizes and layout.is_asked.any(axis=0).all()):
        raise ValueError("the waves do not suit the model of all waves")
    change = saved.array("change", 2, len(whole.index), n_waves, k)
    if "is_measured" in saved:
        is_measured = saved.array("is_measured", *change.shape[1:], kinds="b")
    else:
        has_come = np.zeros((len(whole.index), n_waves), bool)
        has_come[respondents, waves] = True
        is_measured = ~np.isnan(change[0]) | (has_come & (has_come.cumsum(axis=1) == 1))[..., None]
    may_be_pull, n_answered = (
        saved.array(name, *is_measured.shape, kinds=kinds) if name in saved else None
        for name, kinds in (("may_be_pull", "b"), ("n_items", "i"))
    )
    return Waves(
        Occasions(whole.index, names, respondents, waves),
        replace(whole, layout=layout),
        saved.array("tests", n_items, 4),
        Changes(change[0], change[1], may_be_pull, n_answered),
        is_measured,
        saved.array("together", len(whole.sizes), n_waves * k, n_waves * k),
    )
