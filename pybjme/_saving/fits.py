"""A whole fit, to and from a file.

A file holds the codebook, the respondents' labels and a list of *stages*: the fit itself and, if it
was refined, its joint stage. Each stage has a `Record` of estimates and *figures*, which are the
results that need the responses, by name. docs/file-format.md describes every field.
"""

import io
import zipfile
import zlib
from dataclasses import replace
from os import PathLike
from typing import Any

from pybjme._bank.calibration import Calibration
from pybjme._errors import FitWarning, InputError, message_of, warn
from pybjme._limits import MAX_ITEMS, MAX_SAVED_STAGES, MOST_ITEMS_FOR_POLYCHORICS
from pybjme._paths import as_path
from pybjme._result.catalogue import RESULTS
from pybjme._result.fit import FitTables, results_of
from pybjme._result.over_waves import whole_results
from pybjme._result.post_estimation import FittedData, PostEstimation
from pybjme._result.record import Record
from pybjme._result.results import Results
from pybjme._saving.archive import BANK_FORMAT, Fields, Reader, UnreadableError, Writer
from pybjme._saving.banks import read_bank
from pybjme._saving.labels import codebook_from_json, index_from_json, index_to_json, label_to_json
from pybjme._saving.older import migrated, with_their_scales
from pybjme._saving.stages import stage_from_json, stage_to_json
from pybjme._saving.waves import waves_from_json, waves_to_json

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


def read_file(path: str | PathLike[str]) -> list[Results] | Calibration:
    """Read a saved fit's stages, or a saved bank, from a path."""
    source = as_path(path)
    try:
        file = source.open("rb")
    except OSError as error:
        raise InputError(f"Cannot open {source}: {error.strerror}. Check the path.") from None
    with file:
        return read(file if file.seekable() else io.BytesIO(file.read()), str(source))


def to_bytes(fit: FitTables, for_r: bool = False) -> bytes:
    """Make the content of a saved file. The same fit gives the same bytes.

    The results that need the responses are first computed, as far as the fit offers them unasked.
    With `for_r`, the results that R gets on request are neither computed nor stored.
    """
    names = [name for name, row in RESULTS.items() if not (for_r and row.on_request)]
    return _as_file(fit, names)


def _as_file(fit: FitTables, names: list[str]) -> bytes:
    """Make the file of a fit with the results `names`, as far as it offers them."""
    writer = Writer()
    results = results_of(fit)
    record = results.record
    codebook = record.codebook
    document = {
        "codebook": codebook.to_json(),
        "has_answer_scales": True,
        "items": [label_to_json(item) for item in codebook.items],
        "id_column": label_to_json(codebook.id_column),
        "index": index_to_json(record.index, writer, "index"),
    }
    if record.waves is not None:
        of_whole = [name for name in names if RESULTS[name].of_whole_model]
        whole = _as_file(FitTables(whole_results(results)), ["standard_errors", *of_whole])
        document["waves"] = waves_to_json(record.waves, whole, writer)
        names = [name for name in names if name not in of_whole]
    figures = _compute_figures(results.post, names)
    # The polychorics depend on the responses alone, so they serve both stages.
    if "polychorics" in figures and len(codebook.items) <= MOST_ITEMS_FOR_POLYCHORICS:
        document["polychorics"] = writer.add("polychorics", figures["polychorics"])
    stages = [stage_to_json(record, figures, writer)]
    if "joint_stage" in figures:
        joint = results_of(fit.joint)
        joint_figures = _compute_figures(joint.post, ["log_likelihood"])
        joint_figures["factor_choice"] = figures.get("factor_choice", record.factor_choice)
        stages.append(stage_to_json(joint.record, joint_figures, writer))
    # Format 1 cannot hold a refined fit without its joint stage.
    has_every_stage = record.method != "refined" or "joint_stage" in figures
    version = max(format_version(record), 1 if has_every_stage else 2)
    return writer.finish(document | {"stages": stages}, version)


def format_version(record: Record) -> int:
    """The number of the oldest file format whose readers would not misread this fit.

    Format 4 is needed for a structured model of the factors, for tied slopes on a facet, for
    guessing or for waves. Format 3 is for groups, unused scores, facets, a survey, covariates or
    other tied slopes. Format 2 is for a key, response styles or items that are not graded. All
    other fits take format 1.
    """
    is_graded = set(record.parameters.kinds.types) == {"graded"}
    has_key_or_styles = record.codebook.keys or record.response_styles
    table = record.table
    if table.is_structured or table.shared_labels["loadings"][:, table.having("facet")].any():
        return 4
    if table.kinds.has_guessing.any() or record.waves:
        return 4
    if record.grouping or record.codebook.unused or record.facets:
        return 3
    if record.survey or record.terms or table.shared_labels["loadings"].any():
        return 3
    return 1 if is_graded and not has_key_or_styles else 2


def _compute_figures(post: PostEstimation, names: list[str]) -> dict[str, Any]:
    """Get, by name, those of the results `names` that are known or can be computed unasked.

    One that fails, as when the data's file has since gone, is left out with a warning, so that the
    fit can still be saved.
    """
    figures = {}
    for name in filter(post.offers, names):
        try:
            figures[name] = post.get(name)
        except (InputError, OSError) as error:
            words = name.replace("_", " ")
            warn(f"The fit is saved without its {words}: " + message_of(error), FitWarning)
    return figures


def read(file: io.BufferedIOBase, name: str) -> list[Results] | Calibration:
    """Read from an open file a saved bank, or a saved fit's stages: itself and any joint stage.

    A foreign, damaged or too new file raises an `InputError`, which calls the file `name`.
    """
    try:
        reader = Reader(file)
        return (
            read_bank(reader) if reader.document["format"] == BANK_FORMAT else _read_stages(reader)
        )
    except UnreadableError as error:
        raise InputError(f"{name} {error}") from None
    except _DAMAGE as error:
        raise InputError(
            f"{name} is truncated or damaged ({error}). Copy it again, or save the fit again."
        ) from error


def _read_stages(reader: Reader) -> list[Results]:
    """Build the results of every stage in the file, in the file's order.

    They are read from the last to the first, as each stage keeps the next as its "joint_stage".
    Fits from before release 0.4 are brought up to date on the way.
    """
    document = reader.document
    if len(document["stages"]) > MAX_SAVED_STAGES or len(document["items"]) > MAX_ITEMS:
        raise ValueError("it lists more stages or items than any fit has")
    codebook = codebook_from_json(document)
    is_older = "has_answer_scales" not in document
    if is_older:
        codebook = with_their_scales(codebook)
    index = index_from_json(document["index"], reader)
    shared_figures = {}
    if "polychorics" in document:
        n_items = len(codebook.items)
        shared_figures["polychorics"] = reader.array(
            document["polychorics"], "f", (n_items, n_items)
        )
    stages: list[Results] = []
    for saved in reversed(document["stages"]):
        record, figures = stage_from_json(Fields(saved, reader), codebook, index)
        if is_older:
            record, figures = migrated(record, figures)
        if stages:
            figures["joint_stage"] = stages[0].record
        stages.insert(
            0, Results(record, PostEstimation(record, FittedData(), shared_figures | figures))
        )
    if not stages:
        raise ValueError("it has no estimates")
    if "waves" in document:
        stages[0] = _with_waves(stages[0], Fields(document["waves"], reader))
    return stages


def _with_waves(results: Results, saved: Fields) -> Results:
    """Add to a fit's results its waves, and its model of all waves from the file inside."""
    reader = Reader(io.BytesIO(saved.array("whole", None, kinds="u").tobytes()))
    if "waves" in reader.document:
        raise ValueError("its model of all waves has waves of its own")
    whole = _read_stages(reader)[0]
    waves = waves_from_json(saved, results.record, whole.record)
    record = replace(results.record, waves=waves)
    of_whole = PostEstimation(waves.whole, FittedData(), whole.post.known)
    return Results(record, PostEstimation(record, FittedData(), results.post.known, whole=of_whole))
