"""An item bank, to and from a file. docs/file-format.md describes every field."""

from dataclasses import replace

import numpy as np

from pybjme._bank.calibration import Calibration
from pybjme._families import FAMILIES
from pybjme._families.kinds import ItemKinds
from pybjme._limits import MAX_FACETS, MAX_FACTORS, MAX_ITEMS
from pybjme._model.parameters import Parameters
from pybjme._saving.archive import BANK_FORMAT, VERSIONS, Fields, Reader, Writer
from pybjme._saving.labels import codebook_from_json, label_from_json, label_to_json

_ROLES = ("general", "trait", "style", "facet")  # in the order that factors have


def bank_to_bytes(calibration: Calibration) -> bytes:
    """Make the content of a saved bank. The same bank gives the same bytes."""
    writer = Writer()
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
    return writer.finish(document | arrays, VERSIONS[BANK_FORMAT], BANK_FORMAT)


def read_bank(reader: Reader) -> Calibration:
    """Rebuild a saved bank, or raise `ValueError` if its parts do not make one."""
    saved = Fields(reader.document, reader)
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
    if not factors or not has_names or list(roles) != sorted(roles, key=_ROLES.index):
        raise ValueError("the factors' names and roles disagree")
    item_covariances = None
    if "item_covariances" in saved:
        n_values = k + n_intercepts
        item_covariances = saved.array("item_covariances", n_items, n_values, n_values)
    return Calibration(codebook, factors, facets, parameters, item_covariances)
