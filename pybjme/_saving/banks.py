"""An item bank, to and from a file. docs/file-format.md describes every field."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pybjme._bank.calibration import Calibration
from pybjme._bank.extending import HeldBank
from pybjme._errors import InputError
from pybjme._families import FAMILIES
from pybjme._families.kinds import ItemKinds
from pybjme._limits import MAX_FACETS, MAX_FACTORS, MAX_ITEMS
from pybjme._model.blocks import ROLES
from pybjme._model.parameters import Parameters
from pybjme._saving.archive import BANK_FORMAT, VERSIONS, Fields, Reader, Writer
from pybjme._saving.labels import codebook_from_json, label_from_json, label_to_json
from pybjme._wording import Term

# Under these endings, other programs would try to open a saved bank as something else.
_FOREIGN_ENDINGS = re.compile(
    r"\.(csv|tsv|txt|dat|xls[xmb]?|ods|json|xml|html?|pdf|docx?|png|svg|rds|rda|rdata|z?sav|dta"
    r"|sas7bdat|xpt|parquet|feather|arrow|pkl|pickle|gz|bz2|xz)",
    re.IGNORECASE,
)
_TABLE = Term(
    "write bank.item_parameters",
    "give a name that ends in .csv",
    "write bank$item_parameters",
)


def refuse_foreign_ending(path: Path) -> None:
    """Refuse a name for a saved bank that promises another format."""
    if _FOREIGN_ENDINGS.fullmatch(path.suffix):
        raise InputError(
            f"A saved bank is no {path.suffix} file. Name it {path.with_suffix('.bjme').name}, or "
            f"for a table of its items {_TABLE}."
        )


def bank_to_bytes(calibration: Calibration) -> bytes:
    """Make the content of a saved bank. The same bank gives the same bytes."""
    writer = Writer()
    return writer.finish(_bank_to_json(calibration, writer), VERSIONS[BANK_FORMAT], BANK_FORMAT)


def held_bank_to_json(bank: HeldBank, writer: Writer) -> dict[str, Any]:
    """Store the arrays of the bank that a fit was given, and return its fields."""
    return _bank_to_json(bank.calibration, writer) | {"places": list(bank.places)}


def _bank_to_json(calibration: Calibration, writer: Writer) -> dict[str, Any]:
    """Store a bank's arrays, and return its fields."""
    codebook, parameters = calibration.codebook, calibration.parameters
    arrays = writer.add_all(
        "bank",
        slopes=np.ascontiguousarray(parameters.loadings),
        intercepts=np.ascontiguousarray(parameters.intercepts),
        means=parameters.prior.means[0],
        covariance=np.ascontiguousarray(parameters.covariance),
        item_covariances=calibration.item_covariances,
    )
    document = {
        "codebook": codebook.to_json(),
        "items": [label_to_json(item) for item in codebook.items],
        "id_column": label_to_json(codebook.id_column),
        "item_types": list(parameters.kinds.types),
        "factors": [label_to_json(factor) for factor in calibration.factors],
        "facets": [label_to_json(facet) for facet in calibration.facets],
        "roles": list(parameters.roles),
    }
    return document | arrays


def read_bank(reader: Reader) -> Calibration:
    """Rebuild a saved bank, or raise `ValueError` if its parts do not make one."""
    return _bank_from_json(Fields(reader.document, reader))


def held_bank_from_json(saved: Fields, n_factors: int) -> HeldBank:
    """Rebuild the bank that a fit of `n_factors` was given, or raise `ValueError`."""
    calibration, places = _bank_from_json(saved), tuple(map(int, saved["places"]))
    shared = [place for place in places if place != -1]
    are_distinct = 0 < len(shared) == len(set(shared).intersection(range(n_factors)))
    if len(places) != len(calibration.factors) or not are_distinct:
        raise ValueError("its bank's factors are not its own")
    return HeldBank(calibration, places)


def _bank_from_json(saved: Fields) -> Calibration:
    """Rebuild a bank from its fields, or raise `ValueError` if they do not make one."""
    roles, types = tuple(saved["roles"]), tuple(saved["item_types"])
    if len(saved["items"]) > MAX_ITEMS or len(roles) > MAX_FACTORS + MAX_FACETS + 2:
        raise ValueError("it lists more items or factors than any bank has")
    codebook = codebook_from_json(saved)
    if len(types) != len(codebook.items) or not set(types) <= set(FAMILIES):
        raise ValueError("an item has no known type")
    kinds = ItemKinds(codebook.n_categories, types, codebook.unused_intercepts)
    if (kinds.n_categories[kinds.has_guessing] != 2).any():
        raise ValueError("an item with guessing is not binary")
    (n_items, n_intercepts), k = kinds.eta_multiples.shape, len(roles)
    slopes = saved.array("slopes", n_items, k).astype(np.float64)
    intercepts = saved.array("intercepts", n_items, n_intercepts).astype(np.float64)
    means, covariance = saved.array("means", k), saved.array("covariance", k, k)
    if not all(np.isfinite(array).all() for array in (slopes, intercepts, means, covariance)):
        raise ValueError("a parameter is not finite")
    if not kinds.are_valid(intercepts).all() or np.linalg.eigvalsh(covariance)[0] <= 0:
        raise ValueError("its thresholds or its covariance are impossible")
    plain = replace(Parameters.plain(slopes, intercepts, kinds, covariance), roles=roles)
    parameters = plain.with_covariance(covariance, means)

    factors, facets = (tuple(map(label_from_json, saved[name])) for name in ("factors", "facets"))
    has_names = (len(factors), len(facets)) == (parameters.n_traits, roles.count("facet"))
    if not factors or not has_names or list(roles) != sorted(roles, key=ROLES.index):
        raise ValueError("the factors' names and roles disagree")
    item_covariances = None
    if "item_covariances" in saved:
        n_values = k + n_intercepts
        item_covariances = saved.array("item_covariances", n_items, n_values, n_values)
    return Calibration(codebook, factors, facets, parameters, item_covariances)
