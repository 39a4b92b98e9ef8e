"""The tidy results: a CSV file for each study and method, with a row for each estimate."""

from pathlib import Path

import pandas as pd

from studies.design import CONDITIONS
from studies.methods import METHODS

COMMITTED = Path(__file__).parent / "results"
MEASURES = {
    "msr": "MSR",
    "fpr": "FPR",
    "fnr": "FNR",
    "loadings_error": "loading error",
    "loadings_bias": "loading bias",
    "intercepts_error": "intercept error",
    "intercepts_bias": "intercept bias",
}


def read(folder: Path, study: str) -> pd.DataFrame:
    """All of a study's rows, with methods and conditions as categories in their usual order."""
    paths = [path for method in METHODS if (path := _path(folder, study, method)).exists()]
    if not paths:
        return pd.DataFrame()
    rows = pd.concat(map(pd.read_csv, paths), ignore_index=True)
    rows["method"] = pd.Categorical(rows["method"], rows["method"].unique())
    rows["condition"] = pd.Categorical(rows["condition"], [c.label for c in CONDITIONS[study]])
    return rows


def finished(folder: Path, study: str, method: str) -> set[tuple[str, int]]:
    """The conditions and replications that a method has been run on."""
    path = _path(folder, study, method)
    if not path.exists():
        return set()
    table = pd.read_csv(path)
    return set(zip(table["condition"], table["replication"], strict=True))


def add(folder: Path, study: str, method: str, rows: pd.DataFrame) -> None:
    """Save one more fit. The file is replaced in one step, so no interruption leaves half a row."""
    path = _path(folder, study, method)
    table = pd.concat([pd.read_csv(path), rows]) if path.exists() else rows
    table = table.sort_values(["replication", "condition"], kind="stable")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".draft")
    table.to_csv(draft, index=False, float_format="%.5g")
    draft.replace(path)


def _path(folder: Path, study: str, method: str) -> Path:
    return folder / (study if study == "spi" else f"study{study}") / f"{method}.csv"
