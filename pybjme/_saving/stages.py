"""One stage of a fit, to and from its part of the document."""

from dataclasses import asdict
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from pybjme._control import Control
from pybjme._engine.scoring import Scores
from pybjme._joint.tuning import ValidationCurve
from pybjme._responses import Codebook
from pybjme._result.record import Method, Record
from pybjme._saving.archive import Fields, Reader, Writer
from pybjme._saving.labels import index_from_json, index_to_json, label_from_json, label_to_json
from pybjme._saving.model import errors_from_json, model_from_json, model_to_json
from pybjme._saving.results import results_from_json, results_to_json
from pybjme._start.rotation import Solution
from pybjme._wording import Message


def stage_to_json(record: Record, figures: dict[str, Any], writer: Writer) -> dict[str, Any]:
    """All of a record but its codebook and index, with the costly `figures` that it has."""
    arrays, scores, k = partial(writer.add_all, record.method), record.scores, len(record.factors)
    # Readers of format 1 look for λ and its curve in every stage.
    tuned = figures.get("joint_stage", record)
    curve, choice = tuned.curve, figures.get("factor_choice", record.factor_choice)
    saved: dict[str, Any] = {
        "method": record.method,
        "factors": [label_to_json(name) for name in record.factors],
        **model_to_json(record, figures.get("standard_errors"), arrays),
        **arrays(
            scores=scores.means[:, :k],
            scores_se=scores.errors[:, :k],
            answered=scores.answered,
            reliability=record.reliability,
            trace=np.array(record.trace, np.float64),
            factor_units=record.factor_units,
        ),
        "control": record.control.to_json(),
        "size": float(record.size),
        "penalty": tuned.penalty and float(tuned.penalty),
        "n_iterations": int(record.n_iterations),
        "converged": bool(record.converged),
        "settings": record.settings,
    }
    for name, texts in (("notes", record.notes), ("warnings", record.warnings)):
        saved[name], pieces = texts, [Message(text).to_json() for text in texts]
        if pieces != list(texts):
            saved[f"{name}_pieces"] = pieces
    if curve is not None:
        saved |= arrays(cv_penalties=curve.penalties, cv_errors=curve.errors, cv_path=curve.path)
    if choice is not None:
        place = f"{record.method}/factor_choice"
        index = index_to_json(choice.index, writer, place)
        columns = [index_to_json(pd.Index(choice[c]), writer, f"{place}_{c}") for c in choice]
        saved["factor_choice"] = {"index": index, "columns": columns}
    saved["levels"] = [
        writer.add_all(f"{record.method}/level_{own.n_factors}", **asdict(own))
        for own in record.levels
    ]
    return saved | results_to_json(figures, writer, record.method)


def stage_from_json(
    saved: Fields, codebook: Codebook, index: pd.Index
) -> tuple[Record, dict[str, Any]]:
    """The record and its figures. Every shape is checked, because the kernels check none."""
    if saved["method"] not in get_args(Method):
        raise ValueError(f"{saved['method']!r} is no method")
    factors = tuple(map(label_from_json, saved["factors"]))
    n, j, k = len(index), len(codebook.items), len(factors)
    curve, is_refined = None, saved["method"] == "refined"
    if "cv_penalties" in saved and not is_refined:
        penalties = saved.array("cv_penalties", None)
        errors = saved.array("cv_errors", len(penalties), None)
        curve = ValidationCurve(penalties, errors, saved.array("cv_path", len(penalties), j, k))
    choice, answered = saved.get("factor_choice"), saved.array("answered", n, kinds="b")
    record = model_from_json(
        saved,
        codebook,
        method=saved["method"],
        factors=factors,
        control=Control.from_json(saved.get("control", {})),
        index=index,
        scores=Scores(saved.array("scores", n, k), saved.array("scores_se", n, k), answered),
        reliability=saved.array("reliability", k),
        size=float(saved["size"]),
        penalty=None if is_refined else float(saved["penalty"]),
        curve=curve,
        trace=tuple(saved.array("trace", None).tolist()),
        n_iterations=int(saved["n_iterations"]),
        converged=bool(saved["converged"]),
        factor_units=saved.array("factor_units", k) if "factor_units" in saved else None,
        factor_choice=None if choice is None else _table_from_json(choice, saved.reader),
        levels=tuple(_level(Fields(own, saved.reader), j) for own in saved.get("levels", ())),
        settings=dict(saved["settings"]),
        notes=tuple(map(Message.from_json, saved.get("notes_pieces", saved["notes"]))),
        warnings=tuple(map(Message.from_json, saved.get("warnings_pieces", saved["warnings"]))),
    )
    figures = results_from_json(saved, n, j, k)
    if (standard_errors := errors_from_json(saved, record)) is not None:
        figures["standard_errors"] = standard_errors
    return record, figures


def _level(saved: Fields, n_items: int) -> Solution:
    loadings = saved.array("loadings", n_items, None)
    return Solution(loadings, saved.array("correlations", *2 * [loadings.shape[1]]))


def _table_from_json(saved: dict[str, Any], reader: Reader) -> pd.DataFrame:
    columns = [index_from_json(column, reader) for column in saved["columns"]]
    return pd.DataFrame({c.name: c for c in columns}, index_from_json(saved["index"], reader))
