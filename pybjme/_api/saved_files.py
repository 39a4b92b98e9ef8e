"""Which file a model's name stands for, and whether that is a saved fit or bank."""

import zipfile
from os import PathLike
from pathlib import Path

from pybjme._errors import InputError
from pybjme._paths import as_path
from pybjme._saving.archive import DOCUMENT

MODEL_FILE = "model.bjme"  # in the folder that `pybjme fit` writes


def model_path(name: str | PathLike[str]) -> Path:
    """The file of a model. A folder stands for the model that `pybjme fit` wrote into it."""
    path = as_path(name)
    return path / MODEL_FILE if path.is_dir() else path


def refuse_r_file(path: Path) -> None:
    """Refuse a model that is a file of R's, since only R can open a fit that it saved so."""
    if path.suffix.lower() in (".rds", ".rda", ".rdata"):
        raise InputError(
            f"{path} is a file of R's, which cannot be the model. In R, give what it holds, as "
            "from readRDS(). For Python or the command, save a fit with write_fit(), and a table "
            "as CSV."
        )


def is_table(path: Path) -> bool:
    """Whether a file is to be read as a table of items, and not as a saved fit or bank.

    A damaged or absent file counts as a saved one, for which `load` says what is wrong.
    """
    if path.suffix == ".bjme" or not path.is_file():
        return False
    with path.open("rb") as file:
        is_zip = file.read(2) == b"PK"
    if not is_zip:
        return True
    try:
        with zipfile.ZipFile(path) as archive:  # a workbook is a zip file too
            return DOCUMENT not in archive.namelist()
    except zipfile.BadZipFile:
        return False
