"""Waves on their way to R. The tests of the R package have the rest."""

import numpy as np
import pandas as pd
import pytest

import pybjme
from pybjme._api.fit import from_bytes
from pybjme.r._kept import with_packed
from pybjme.r._object import r_object


@pytest.mark.parametrize("weighting", ["weights", "sampling_weights"])
def test_the_kept_answers_give_the_figures_of_the_fit_itself(weighting):
    rng = np.random.default_rng(0)
    ids = np.tile(np.arange(200), 2)
    trait = 1.5 * rng.normal(size=200)[ids] + rng.normal(size=400)
    answers = np.digitize(trait[:, None] + rng.logistic(size=(400, 5)), [-1, 1])
    data = pd.DataFrame(answers).add_prefix("q").assign(id=ids, wave=np.repeat([1, 2], 200))
    data = data.assign(arm=ids % 2, age=np.where(ids == 7, np.nan, ids % 13), weight=1 + ids % 3)
    options = {"groups": "arm", "reference": 1, "covariates": "age", weighting: "weight"}
    fit = pybjme.fit(
        data[:-30], 1, waves="wave", respondent="id", dif=False, drop_unknown=True, **options
    )
    content = r_object(fit, with_answers=True).value
    kept = with_packed(from_bytes(content["model"]), content["responses"])
    for name in ("item_fit", "person_fit"):
        pd.testing.assert_frame_equal(getattr(kept, name), getattr(fit, name))
    pd.testing.assert_frame_equal(kept.plausible_values(2), fit.plausible_values(2))


def test_methods_are_not_compared_on_waves():
    wide = pybjme.simulate(50, 4, 1).responses.set_axis(["a_1", "b_1", "a_2", "b_2"], axis=1)
    with pytest.raises(pybjme.InputError, match="The peers have no waves"):
        pybjme.r.compare(pybjme.read_responses(wide, waves=[1, 2]), 1, methods=["bjme"])
