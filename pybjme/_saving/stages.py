"""One stage of a fit, to and from its part of the document.

A stage is the refined fit or the joint mode. It has a `Record` of estimates, and *figures*: the
results that need the responses, by name. A field for an array holds the name of a member of the
archive. λ is the penalty of the joint stage, and its curve is that of the cross-validation.
"""

from dataclasses import asdict, replace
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
from pybjme._saving.banks import held_bank_from_json, held_bank_to_json
from pybjme._saving.labels import index_from_json, index_to_json, label_from_json, label_to_json
from pybjme._saving.model import errors_from_json, model_from_json, model_to_json
from pybjme._saving.results import results_from_json, results_to_json
from pybjme._start.rotation import Solution
from pybjme._wording import Message


def stage_to_json(record: Record, figures: dict[str, Any], writer: Writer) -> dict[str, Any]:
    """Store a stage's arrays in a folder named after its method, and return its fields.

    They hold the `figures`, and all of the record but its codebook and index, which the stages
    share.
    """
    arrays = partial(writer.add_all, record.method)
    scores = record.scores
    n_factors = len(record.factors)
    # Readers of format 1 look for λ and its curve in every stage.
    tuned = figures.get("joint_stage", record)
    curve = tuned.curve
    choice = figures.get("factor_choice", record.factor_choice)
    saved: dict[str, Any] = {
        "method": record.method,
        "factors": [label_to_json(name) for name in record.factors],
        **model_to_json(record, figures.get("standard_errors"), arrays),
        **arrays(
            scores=scores.means[:, :n_factors],
            scores_se=scores.errors[:, :n_factors],
            answered=scores.answered,
            reliability=record.reliability,
            trace=np.array(record.trace, np.float64),
            factor_units=record.factor_units,
        ),
        "control": record.control.to_json(),
        "size": float(record.size),
        "penalty": None if tuned.penalty is None else float(tuned.penalty),
        "n_iterations": int(record.n_iterations),
        "converged": bool(record.converged),
        "settings": record.settings,
    }
    for name, texts in (("notes", record.notes), ("warnings", record.warnings)):
        saved[name] = texts
        # Texts that name options are saved in pieces too, for R and the command to spell them.
        pieces = [Message(text).to_json() for text in texts]
        if pieces != list(texts):
            saved[f"{name}_pieces"] = pieces
    if record.bank is not None:
        saved["bank"] = held_bank_to_json(record.bank, writer)
    if curve is not None:
        saved |= arrays(cv_penalties=curve.penalties, cv_errors=curve.errors, cv_path=curve.path)
        if (more := curve.filling) is not None:
            saved |= arrays(
                filling_penalties=more.penalties, filling_errors=more.errors, filling_path=more.path
            )
    if choice is not None:
        place = f"{record.method}/factor_choice"
        index = index_to_json(choice.index, writer, place)
        columns = [
            index_to_json(pd.Index(choice[column]), writer, f"{place}_{column}")
            for column in choice
        ]
        saved["factor_choice"] = {"index": index, "columns": columns}
    saved["levels"] = [
        writer.add_all(f"{record.method}/level_{level.n_factors}", **asdict(level))
        for level in record.levels
    ]
    return saved | results_to_json(figures, writer, record.method)


def stage_from_json(
    saved: Fields, codebook: Codebook, index: pd.Index
) -> tuple[Record, dict[str, Any]]:
    """Read a stage's record and its figures. Every shape is checked, as the kernels check none."""
    if saved["method"] not in get_args(Method):
        raise ValueError(f"{saved['method']!r} is no method")
    factors = tuple(map(label_from_json, saved["factors"]))
    n_respondents, n_items, n_factors = len(index), len(codebook.items), len(factors)
    is_refined = saved["method"] == "refined"
    curve = None
    if "cv_penalties" in saved and not is_refined:
        curve = _curve_from_json(saved, "cv", n_items, n_factors)
        if "filling_penalties" in saved:
            curve = replace(curve, filling=_curve_from_json(saved, "filling", n_items, n_factors))
    bank = None
    if "bank" in saved:
        bank = held_bank_from_json(Fields(saved["bank"], saved.reader), n_factors)
    choice = saved.get("factor_choice")
    answered = saved.array("answered", n_respondents, kinds="b")
    record = model_from_json(
        saved,
        codebook,
        method=saved["method"],
        factors=factors,
        control=Control.from_json(saved.get("control", {})),
        index=index,
        scores=Scores(
            saved.array("scores", n_respondents, n_factors),
            saved.array("scores_se", n_respondents, n_factors),
            answered,
        ),
        reliability=saved.array("reliability", n_factors),
        size=float(saved["size"]),
        penalty=None if is_refined else float(saved["penalty"]),
        curve=curve,
        bank=bank,
        trace=tuple(saved.array("trace", None).tolist()),
        n_iterations=int(saved["n_iterations"]),
        converged=bool(saved["converged"]),
        factor_units=saved.array("factor_units", n_factors) if "factor_units" in saved else None,
        factor_choice=None if choice is None else _table_from_json(choice, saved.reader),
        levels=tuple(
            _level_from_json(Fields(level, saved.reader), n_items)
            for level in saved.get("levels", ())
        ),
        settings=dict(saved["settings"]),
        notes=tuple(map(Message.from_json, saved.get("notes_pieces", saved["notes"]))),
        warnings=tuple(map(Message.from_json, saved.get("warnings_pieces", saved["warnings"]))),
    )
    figures = results_from_json(saved, n_respondents, n_items, n_factors)
    if (standard_errors := errors_from_json(saved, record)) is not None:
        figures["standard_errors"] = standard_errors
    return record, figures


def _curve_from_json(saved: Fields, prefix: str, n_items: int, n_factors: int) -> ValidationCurve:
    """Read the values of λ, their errors and their path, from the fields with this `prefix`."""
    penalties = saved.array(f"{prefix}_penalties", None)
    errors = saved.array(f"{prefix}_errors", len(penalties), None)
    path = saved.array(f"{prefix}_path", len(penalties), n_items, n_factors)
    return ValidationCurve(penalties, errors, path)


def _level_from_json(saved: Fields, n_items: int) -> Solution:
    """Read one of the solutions that the choice of the number of factors compared."""
    loadings = saved.array("loadings", n_items, None)
    n_factors = loadings.shape[1]
    return Solution(loadings, saved.array("correlations", n_factors, n_factors))


def _table_from_json(saved: dict[str, Any], reader: Reader) -> pd.DataFrame:
    """Rebuild a DataFrame that was saved as its index and one named index for each column."""
    columns = [index_from_json(column, reader) for column in saved["columns"]]
    return pd.DataFrame(
        {column.name: column for column in columns}, index_from_json(saved["index"], reader)
    )
