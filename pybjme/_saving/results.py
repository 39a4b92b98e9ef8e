"""The results that need the responses, to and from the fields of a stage. Each is optional.

In memory they are the *figures*, a dict by the results' names. In the file, a result whose row in
`RESULTS` lists its `saved` arrays stands under the field "results". The older results have fields
of their own. Shapes use N respondents, J items and K factors.
"""

from typing import Any

import numpy as np

from pybjme._assessment.fit_indices import ModelTest
from pybjme._assessment.item_fit import ItemFit
from pybjme._integration.likelihood import LogLikelihood
from pybjme._result.catalogue import RESULTS
from pybjme._result.stability import Resamples
from pybjme._saving.archive import Fields, Writer
from pybjme._saving.labels import label_from_json, label_to_json


def results_to_json(figures: dict[str, Any], writer: Writer, stage: str) -> dict[str, Any]:
    """Store the arrays of the `figures` in the folder `stage`, and return the stage's fields."""
    by_name = {
        name: writer.add_all(f"{stage}/{name}", **{part: figures[name][part] for part in row.saved})
        for name, row in RESULTS.items()
        if row.saved and name in figures
    }
    saved: dict[str, Any] = {"results": by_name} if by_name else {}
    # These stay where release 0.2 looks for them.
    arrays = {name: figures.get(name) for name in ("person_fit", "local_dependence")}
    if "log_likelihood" in figures:
        # They are encoded as labels because strict JSON has no NaN.
        value, monte_carlo_error = figures["log_likelihood"]
        saved["log_likelihood"] = label_to_json(value)
        saved["log_likelihood_se"] = label_to_json(monte_carlo_error)
    if "fit_indices" in figures:
        *statistics, obstacle, left_out = figures["fit_indices"]
        arrays["fit_indices"] = statistics
        saved["fit_indices_obstacle"] = obstacle
        saved["fit_indices_left_out"] = left_out
    if "item_fit" in figures:
        arrays["item_fit"], arrays["item_fit_groups"] = figures["item_fit"]
    if "stability" in figures:
        arrays["stability"], arrays["congruences"], saved["stability_seed"] = figures["stability"]
    return saved | writer.add_all(stage, **arrays)


def results_from_json(
    saved: Fields, n_respondents: int, n_items: int, n_factors: int
) -> dict[str, Any]:
    """Read those figures that a stage has saved, by name, and check their shapes."""
    figures: dict[str, Any] = {
        name: _read_result(
            Fields(parts, saved.reader),
            RESULTS[name].saved,
            {"N": n_respondents, "J": n_items, "K": n_factors},
        )
        for name, parts in saved.get("results", {}).items()
        if name in RESULTS and RESULTS[name].saved  # a later release may have saved others
    }
    if "log_likelihood" in saved:
        value_and_error = (saved["log_likelihood"], saved.get("log_likelihood_se", np.nan))
        figures["log_likelihood"] = LogLikelihood(
            *(float(label_from_json(x)) for x in value_and_error)
        )
    if "fit_indices" in saved:
        fields = [*saved.array("fit_indices", 5).tolist(), str(saved["fit_indices_obstacle"])]
        fields.append(tuple(map(int, saved.get("fit_indices_left_out", ()))))
        figures["fit_indices"] = ModelTest._make(fields)
    if "item_fit" in saved:
        groups = saved.array("item_fit_groups", n_items, None, 5)
        figures["item_fit"] = ItemFit(saved.array("item_fit", n_items, 4), groups)
    if "person_fit" in saved:
        figures["person_fit"] = saved.array("person_fit", n_respondents, 2)
    if "local_dependence" in saved:
        figures["local_dependence"] = pairs = saved.array("local_dependence", None, 7)
        if not np.isin(pairs[:, :2], np.arange(n_items)).all():
            raise ValueError("a pair names an item that does not exist")
    if "stability" in saved:
        tables, congruences = (
            saved.array("stability", 5, n_items, n_factors),
            saved.array("congruences", None, n_factors),
        )
        figures["stability"] = Resamples(tables, congruences, int(saved["stability_seed"]))
    return figures


def _read_result(parts: Fields, shapes: Any, lengths: dict[Any, int]) -> dict[str, Any]:
    """Read the named arrays of one result, and check them against their `shapes`.

    An axis of a shape is a number, or a letter whose length is in `lengths`. A letter that is not
    there is added with the length that it first has, and must then keep it.
    """
    arrays = {}
    for name, shape in shapes.items():
        arrays[name] = parts.array(name, *[None] * len(shape), kinds="biufU")
        for axis, length in zip(shape, arrays[name].shape, strict=True):
            expected = axis if isinstance(axis, int) else lengths.setdefault(axis, length)
            if length != expected:
                raise ValueError(f"{parts[name]} has the wrong shape")
    return arrays
