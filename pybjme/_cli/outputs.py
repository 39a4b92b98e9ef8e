"""The files that the command writes."""

import re
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pybjme._api.saved_files import MODEL_FILE
from pybjme._cli.console import interruption_kills
from pybjme._errors import InputError
from pybjme._paths import as_path, write_atomically
from pybjme._responses.instances import at_wave
from pybjme._result.catalogue import RESULTS, as_table
from pybjme._result.fit import FitTables, latest_stability, offered, results_of
from pybjme._result.levels import LevelTables
from pybjme._result.over_waves import whole_results
from pybjme._saving import to_bytes
from pybjme._wording import listing

MODEL, REPORT, SUMMARY = MODEL_FILE, "report.html", "summary.txt"
FIT_INDICES, PLAUSIBLE = "fit_indices.csv", "plausible_values.csv"
OF_LEVELS = ("factor_tree.svg", "factor_choice.csv", "factor_levels.csv", "splits.csv")

# A spreadsheet runs a cell that begins like this. Where its separator is the semicolon, a cell
# may also begin in the middle of ours.
_FORMULA = re.compile(r"(^|[;\n])(?=\s*[=+\-@])|^(?=\t)")
_NUMBER = re.compile(r"[+-]?[0-9.]+")


def _items(fit: FitTables) -> pd.DataFrame:
    """The table of items.csv: each item's text, categories, any key, communality and model."""
    labels, categories = fit.labels, fit.categories
    columns = {
        "label": [labels.get(item, "") for item in categories],
        "categories": [f"[{', '.join(map(str, codes))}]" for codes in categories.values()],
    }
    if key := fit.key:
        columns["key"] = [", ".join(map(str, key.get(item, ()))) for item in categories]
    return pd.DataFrame(columns, fit.communalities.index).assign(
        h2=fit.communalities, item_type=fit.item_types
    )


def _styles(fit: FitTables) -> pd.DataFrame | None:
    """The respondents' acquiescence and probability of being careless; None without either."""
    columns = [column for column in (fit.acquiescence, fit.careless) if column is not None]
    return pd.concat(columns, axis=1) if columns else None


def _groups(fit: FitTables) -> pd.DataFrame | None:
    """Each group's number of respondents and their summed weight; None without groups."""
    record = whole_results(results_of(fit)).record
    if record.grouping is None:
        return None
    groups = record.grouping.groups
    sizes = record.sizes * record.design_effect
    columns = {"respondents": np.bincount(groups.numbers), "summed_weight": sizes}
    return pd.DataFrame(columns, list(groups.labels))


def wide(draws: pd.DataFrame) -> pd.DataFrame:
    """Plausible values with a row for each respondent, in columns such as PV1_F1 and PV2_F1.

    `draws` is the table of `Fit.plausible_values`, whose index is the draw and the respondent.
    """
    parts = {f"PV{draw + 1}": table.droplevel(0) for draw, table in draws.groupby(level=0)}  # type: ignore[operator]
    columns = {
        f"{prefix}_{factor}": table[factor].to_numpy()
        for factor in draws
        for prefix, table in parts.items()
    }
    return pd.DataFrame(columns, parts["PV1"].index)


def flagged(scores: pd.DataFrame, unanswered: Any) -> pd.DataFrame:
    """Scores, with a column that marks the respondents without answers if there are any."""
    return scores.assign(unanswered=unanswered) if unanswered.any() else scores


def _factors(fit: FitTables) -> pd.DataFrame:
    """The table of factors.csv: explained variance, reliability, any omega, R² and congruence."""
    parts = [fit.explained_variance.T, fit.reliability, offered(fit, "omega")]
    if fit.waves is None:
        parts.append(fit.r_squared)
    if (stability := latest_stability(fit)) is not None:
        parts += [stability.congruence, stability.congruence_low]
    return pd.concat(parts, axis=1)


def _r_squared_by_wave(fit: FitTables) -> pd.DataFrame | None:
    """The R² of each factor at each wave; None without waves or covariates."""
    return None if fit.waves is None or fit.r_squared is None else fit.r_squared.to_frame()


def _resampled_loadings(fit: FitTables) -> pd.DataFrame | None:
    """The latest bootstrap's shares and intervals, a row for each item and factor; or None."""
    if (stability := latest_stability(fit)) is None:
        return None
    names = ("selected", "lower", "upper", "standardized_lower", "standardized_upper")
    index = pd.MultiIndex.from_product(stability.selected.axes, names=["item", "factor"])
    return pd.DataFrame(
        {name: getattr(stability, name).to_numpy().ravel() for name in names}, index
    )


def _tables() -> dict[str, tuple[str | None, Callable[[FitTables], Any]]]:
    """For each CSV file by name: what its rows are, and the function that makes it from a fit.

    Such a function returns None if the fit lacks that result.
    """
    return {
        **{
            f"{name}.csv": (row.rows, partial(offered, name=name))
            for name, row in RESULTS.items()
            if row.csv
        },
        # These are more than one attribute of the fit.
        "items.csv": ("item", _items),
        "factors.csv": ("factor", _factors),
        "r_squared.csv": ("factor", _r_squared_by_wave),
        "scores.csv": ("respondent", lambda fit: flagged(fit.scores, fit.unanswered.to_numpy())),
        "response_styles.csv": ("respondent", _styles),
        "groups.csv": ("group", _groups),
        "information.csv": ("theta", lambda fit: fit.information()),
        "stability.csv": ("item", _resampled_loadings),
    }


def inert(cell: Any) -> Any:
    """A cell that a spreadsheet will not run: a formula gets an apostrophe in front.

    Numbers, and text that is a plain number, are unchanged.
    """
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    return _FORMULA.sub(r"\g<0>'", re.sub(r"\r\n?", "\n", cell))


def to_csv(table: pd.DataFrame, row: str | None) -> str:
    """A table as CSV text, in which no cell is a formula that a spreadsheet would run.

    `row` heads the column of row labels, unless they have a name. If it is None they are left out.
    """
    if row is not None:
        names = [row if name is None else name for name in table.index.names]
        table = table.rename_axis(names).reset_index(allow_duplicates=True)
    # The float64 columns are formatted together, and other text is made harmless. Both parts are
    # labelled by their columns' positions, which put them back in order.
    is_double = (table.dtypes == np.float64).to_numpy()
    doubles = pd.DataFrame(
        _as_text(table.iloc[:, is_double].to_numpy(np.float64)),
        columns=np.flatnonzero(is_double),
        dtype=object,
    )
    table = table.reset_index(drop=True)
    others = {}
    for position in np.flatnonzero(~is_double).tolist():
        column = table.iloc[:, position]
        others[position] = column if column.dtype.kind in "biuf" else column.map(inert)
    cells = pd.concat([doubles, pd.DataFrame(others)], axis=1).sort_index(axis=1)
    header = [inert(str(name)) for name in table.columns]
    return cells.to_csv(index=False, header=header, lineterminator="\n")


def _as_text(numbers: np.ndarray) -> np.ndarray:
    """An array of float64 as text, each number with its shortest exact digits and NaN empty.

    Each distinct number is formatted once: finding those digits is slow, and a symmetric matrix has
    each twice.
    """
    bits, places = np.unique(numbers.view(np.int64), return_inverse=True)
    texts = [repr(value) if value == value else "" for value in bits.view(np.float64).tolist()]
    return np.array(texts, object)[places].reshape(numbers.shape)


def encoded(table: str) -> bytes:
    """Text as bytes: ASCII if it can be, and otherwise UTF-8 with a byte-order mark.

    Excel takes UTF-8 for the local code page unless it begins with that mark.
    """
    return table.encode("ascii" if table.isascii() else "utf-8-sig", "backslashreplace")


def check_files(paths: list[Path], overwrite: bool, inputs: Iterable[str | None]) -> None:
    """Refuse, before any work, files of one folder that must not or cannot be written.

    A path must not be a folder or one of the `inputs`, nor exist already unless `overwrite` is set
    or it is a device or a pipe. The nearest folder that exists must be writable.
    """
    present = [path for path in paths if path.exists() or path.is_symlink()]
    sources = [as_path(name) for name in inputs if name and as_path(name).exists()]
    for path in present:
        if path.is_dir():
            raise InputError(f"{path} is a folder, where a file is to go. Choose another --out.")
        if path.exists() and any(map(path.samefile, sources)):
            raise InputError(f"{path} is an input, and would be replaced. Choose another --out.")
    if present == paths and all(p.is_char_device() or p.is_fifo() for p in paths):
        return
    if present and not overwrite:
        raise InputError(
            f"{paths[0].parent} already holds {listing((path.name for path in present), 3)}. "
            "Choose another --out, or add --overwrite."
        )
    nearest = next(p for p in paths[0].absolute().parents if p.exists() or p.is_symlink())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is not a folder. Choose another --out.")
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(
            f"Cannot write in {nearest}: {error.strerror}. Choose another --out."
        ) from None


def folder_paths(folder: Path) -> list[Path]:
    """The paths of all files that `pybjme fit` may write into this folder."""
    return [folder / name for name in (MODEL, REPORT, SUMMARY, PLAUSIBLE, *_tables())]


def fit_files(fit: FitTables, shown: FitTables) -> dict[str, bytes]:
    """The content of each file of `pybjme fit` by name: model, report, summary and tables.

    The report and the summary are of `shown`, the same fit with remarks in the command's words.
    """
    from pybjme._report import report_bytes  # which scoring does not need

    files = {
        MODEL: to_bytes(fit),
        REPORT: report_bytes(shown),
        # After the report, since the summary warns only of models that were already fitted.
        SUMMARY: encoded(shown.summary() + "\n"),
    }
    for name, (row, make) in _tables().items():
        if (result := make(fit)) is not None:
            table = as_table(result)
            files[name] = encoded(to_csv(_over_waves(table, row) if fit.waves else table, row))
    return files


def plausible_file(fit: FitTables, n_draws: int, seed: int) -> bytes:
    """The content of the file with the fitted respondents' plausible values."""
    table = wide(fit.plausible_values(n_draws, seed=seed))
    return encoded(to_csv(_over_waves(table, "respondent") if fit.waves else table, "respondent"))


def _over_waves(table: pd.DataFrame, row: str | None) -> pd.DataFrame:
    """A table of a fit over waves with one line of headings, and its ids headed as in all others.

    `row` says what its rows are.
    """
    if isinstance(table.columns, pd.MultiIndex):
        return table.set_axis([at_wave(factor, wave) for wave, factor in table.columns], axis=1)
    return table.rename_axis(row) if row == "respondent" and table.index.nlevels == 1 else table


def level_files(levels: LevelTables) -> dict[str, bytes]:
    """The content of each file of `pybjme explore` by name: the tree's picture and three tables."""
    from pybjme._report.figures import as_svg
    from pybjme.plots._tree import tree_size

    tables = levels.evidence, levels.factor_levels, levels.splits
    contents = [as_svg(levels, "factor_tree", tree_size(levels))]
    contents += [encoded(to_csv(table, None)) for table in tables]
    return dict(zip(OF_LEVELS, contents, strict=True))


def write_files(paths: list[Path], files: dict[str, bytes]) -> None:
    """Write the files of one folder by name, or change nothing.

    Those of the `paths` that get no content are removed, or they would pass for this run's.
    """
    with interruption_kills(False):
        paths[0].parent.mkdir(parents=True, exist_ok=True)
        stale = [path for path in paths if path.name not in files]
        write_atomically({path: files[path.name] for path in paths if path.name in files}, stale)
