"""Model fit and stability, to and from their part of a stage. Every field is optional."""

from typing import Any

import numpy as np

from pybjme._assessment.fit_indices import ModelTest
from pybjme._assessment.item_fit import ItemFit
from pybjme._result.stability import Resamples
from pybjme._saving.archive import Reader, Writer


def assessment_to_json(figures: dict[str, Any], writer: Writer, stage: str) -> dict[str, Any]:
    """The fields for those of the `figures` that are there."""
    saved: dict[str, Any] = {}
    arrays: dict[str, Any] = {
        name: figures[name] for name in ("person_fit", "local_dependence") if name in figures
    }
    if "fit_indices" in figures:
        *numbers, saved["fit_indices_obstacle"] = figures["fit_indices"]
        arrays["fit_indices"] = np.array(numbers)
    if "item_fit" in figures:
        arrays["item_fit"], arrays["item_fit_groups"] = figures["item_fit"]
    if "stability" in figures:
        arrays["stability"], arrays["congruences"], saved["stability_seed"] = figures["stability"]
    return saved | {name: writer.add(f"{stage}/{name}", array) for name, array in arrays.items()}


def assessment_from_json(
    saved: dict[str, Any], reader: Reader, n: int, j: int, k: int
) -> dict[str, Any]:
    """The figures of a stage with n respondents, j items and k factors."""

    def floats(name: str, *shape: int | None) -> Any:
        return reader.array(saved[name], "f", shape)

    figures: dict[str, Any] = {}
    if "fit_indices" in saved:
        fields = [*floats("fit_indices", 5).tolist(), str(saved["fit_indices_obstacle"])]
        figures["fit_indices"] = ModelTest._make(fields)
    if "item_fit" in saved:
        figures["item_fit"] = ItemFit(
            floats("item_fit", j, 4), floats("item_fit_groups", j, None, 5)
        )
    if "person_fit" in saved:
        figures["person_fit"] = floats("person_fit", n, 2)
    if "local_dependence" in saved:
        figures["local_dependence"] = pairs = floats("local_dependence", None, 7)
        if not np.isin(pairs[:, :2], np.arange(j)).all():
            raise ValueError("a pair names an item that does not exist")
    if "stability" in saved:
        figures["stability"] = Resamples(
            floats("stability", 5, j, k),
            floats("congruences", None, k),
            int(saved["stability_seed"]),
        )
    return figures
