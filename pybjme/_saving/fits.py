"""A whole fit, to and from a file."""

import io
import zipfile
import zlib
from dataclasses import replace
from os import PathLike
from typing import Any

from pybjme._errors import FitWarning, InputError, message_of, warn
from pybjme._limits import MAX_ITEMS, MAX_SAVED_STAGES, MOST_ITEMS_FOR_POLYCHORICS
from pybjme._paths import as_path
from pybjme._responses import Codebook
from pybjme._result.catalogue import RESULTS
from pybjme._result.fit import FitTables, results_of
from pybjme._result.post_estimation import FittedData, PostEstimation
from pybjme._result.record import Record
from pybjme._result.results import Results
from pybjme._saving.archive import Fields, Reader, UnreadableError, Writer
from pybjme._saving.labels import index_from_json, index_to_json, label_from_json, label_to_json
from pybjme._saving.older import migrated, with_their_scales
from pybjme._saving.stages import stage_from_json, stage_to_json

# What zipfile, json, NumPy and pandas raise on bytes that are not what was written.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def read_file(path: str | PathLike[str]) -> list[Results]:
    """The stages of a saved fit: its own, and then any joint stage."""
    source = as_path(path)
    try:
        file = source.open("rb")
    except OSError as error:
        raise InputError(f"Cannot open {source}: {error.strerror}. Check the path.") from None
    with file:
        return read(file if file.seekable() else io.BytesIO(file.read()), str(source))


def to_bytes(fit: FitTables, for_r: bool = False) -> bytes:
    """The content of a saved file. The same fit gives the same bytes.

    With `for_r`, the results that R gets on request are neither computed nor stored.
    """
    writer, results = Writer(), results_of(fit)
    record, codebook = results.record, results.record.codebook
    document = {
        "codebook": codebook.to_json(),
        "has_answer_scales": True,
        "items": [label_to_json(item) for item in codebook.items],
        "id_column": label_to_json(codebook.id_column),
        "index": index_to_json(record.index, writer, "index"),
    }
    names = [name for name, row in RESULTS.items() if not (for_r and row.on_request)]
    figures = _figures(results.post, names)
    # They depend on the responses alone, so they serve both stages.
    if "polychorics" in figures and len(codebook.items) <= MOST_ITEMS_FOR_POLYCHORICS:
        document["polychorics"] = writer.add("polychorics", figures["polychorics"])
    stages = [stage_to_json(record, figures, writer)]
    if "joint_stage" in figures:
        joint = results_of(fit.joint)
        own = _figures(joint.post, ["log_likelihood"])
        own["factor_choice"] = figures.get("factor_choice", record.factor_choice)
        stages.append(stage_to_json(joint.record, own, writer))
    is_whole = record.method != "refined" or "joint_stage" in figures
    version = max(format_version(record), 1 if is_whole else 2)
    return writer.finish(document | {"stages": stages}, version)


def format_version(record: Record) -> int:
    """The oldest format whose readers would not misread this fit."""
    is_graded = set(record.parameters.kinds.types) == {"graded"}
    is_extended = record.codebook.keys or record.response_styles
    table = record.table
    if table.is_structured or table.shared_labels["loadings"][:, table.having("facet")].any():
        return 4
    if record.grouping or record.codebook.unused or record.facets:
        return 3
    if record.survey or record.terms or table.shared_labels["loadings"].any():
        return 3
    return 1 if is_graded and not is_extended else 2


def _figures(post: PostEstimation, names: list[str]) -> dict[str, Any]:
    """The figures that need the responses. Data that have since gone must not cost the fit."""
    figures = {}
    for name in filter(post.offers, names):
        try:
            figures[name] = post.get(name)
        except (InputError, OSError) as error:
            words = name.replace("_", " ")
            warn(f"The fit is saved without its {words}: " + message_of(error), FitWarning)
    return figures


def read(file: io.BufferedIOBase, name: str) -> list[Results]:
    """As `read_file`, from an open file that errors call `name`."""
    try:
        return _assemble(Reader(file))
    except UnreadableError as error:
        raise InputError(f"{name} {error}") from None
    except _DAMAGE as error:
        raise InputError(
            f"{name} is truncated or damaged ({error}). Copy it again, or save the fit again."
        ) from error


def _assemble(reader: Reader) -> list[Results]:
    document = reader.document
    if len(document["stages"]) > MAX_SAVED_STAGES or len(document["items"]) > MAX_ITEMS:
        raise ValueError("it lists more stages or items than any fit has")
    codebook = _codebook(document)
    is_older = "has_answer_scales" not in document
    if is_older:
        codebook = with_their_scales(codebook)
    index = index_from_json(document["index"], reader)
    shared = {}
    if "polychorics" in document:
        n_items = len(codebook.items)
        shared["polychorics"] = reader.array(document["polychorics"], "f", (n_items, n_items))
    stages: list[Results] = []
    for saved in reversed(document["stages"]):
        record, figures = stage_from_json(Fields(saved, reader), codebook, index)
        if is_older:
            record, figures = migrated(record, figures)
        if stages:
            figures["joint_stage"] = stages[0].record
        stages.insert(0, Results(record, PostEstimation(record, FittedData(), shared | figures)))
    if not stages:
        raise ValueError("it has no estimates")
    return stages


def _codebook(document: dict[str, Any]) -> Codebook:
    """The codebook with its names' own types, where its JSON has only the text of a date."""
    plain = Codebook.from_json(document["codebook"])
    names = dict(zip(plain.items, map(label_from_json, document["items"]), strict=True))
    by_item: dict[str, Any] = {
        field: {names[item]: value for item, value in getattr(plain, field).items()}
        for field in ("labels", "missing", "missing_ranges", "keys", "scales", "assumed", "unused")
    }
    id_column = label_from_json(document["id_column"])
    return replace(plain, items=tuple(names.values()), id_column=id_column, **by_item)
