"""How the statements of `model` relate the factors."""

from typing import TYPE_CHECKING

import numpy as np

from pybjme._control import DEFAULT
from pybjme._errors import InputError
from pybjme._kernels.layout import Floats
from pybjme._model.paths import PathModel
from pybjme._responses.selection import Columns
from pybjme._wording import arg, listing, show

if TYPE_CHECKING:
    from pybjme._api.named_model import NamedModel


def read_paths(model: "NamedModel", is_needed: bool) -> PathModel | Floats | None:
    """The paths or, unless those are needed, any fixed correlations, or None if all are free."""
    higher = list(dict.fromkeys(own.left for own in model.higher))
    factors, k = [*model.traits, *higher], len(model.traits)
    # For each entry of Γ and of Ψ's lower triangle: its value, or a key that equal ones share.
    entries = _loadings(model, factors)
    tops = sorted(set(range(len(factors))) - {row for _, row, _ in entries})
    entries |= {(1, a, b): (1, a, b) for a in tops for b in tops if b < a}
    entries |= _covariances(model, factors)
    keys = list(dict.fromkeys(key for key in entries.values() if not isinstance(key, float)))
    numbers = np.full((2, len(factors), len(factors)), -1)
    values = np.array([np.eye(len(factors))] * 2)
    for (matrix, a, b), key in entries.items():
        places = matrix, [a, b][: 1 + matrix], [b, a][: 1 + matrix]
        if isinstance(key, float):
            values[places] = key
        else:
            numbers[places] = keys.index(key)
    for own in (*model.higher, *model.covariances):
        if own.label and any(other.label == own.label for other in model.loadings):
            raise own.refusal(f"the label {show(own.label)} is also that of an item's loading.")
    paths = PathModel(tuple(higher), numbers, values)
    _check(paths, factors)
    if is_needed or higher or 0 < len(keys) < k * (k - 1) // 2:
        return paths
    return None if keys or k == 1 else values[1]


def _loadings(model: "NamedModel", factors: list) -> dict[tuple[int, int, int], object]:
    entries: dict[tuple[int, int, int], object] = {}
    markers = {own.left for own in model.covariances if own.left == own.right and own.value}
    for own in model.higher:
        if own.right not in model.traits or own.right == own.left:
            raise own.refusal(
                f"{show(own.right)} is no first-order factor, and there is no support for a third "
                "order."
            )
        if own.left in model.traits or model.roles[own.left]:
            raise own.refusal(f"{show(own.left)} can have items or factors, but not both.")
        if own.value and own.left in markers:
            raise own.refusal(
                "a second-order loading can be fixed only at zero, or as the one marker that sets "
                "the unit. To make standardised loadings equal, give them one label."
            )
        markers |= {own.left} if own.value else set()
        place = 0, factors.index(own.right), factors.index(own.left)
        if own.value != 0 and (own.label or place not in entries):
            entries[place] = own.label or place
    return entries


def _covariances(model: "NamedModel", factors: list) -> dict[tuple[int, int, int], object]:
    entries: dict[tuple[int, int, int], object] = {}
    for own in model.covariances:
        for name in (name for name in (own.left, own.right) if name not in model.roles):
            raise own.refusal(
                f"{show(name)} is no factor, and ~~ joins two factors or two items."
                f"{Columns(factors).hint(name)}"
            )
        if own.left == own.right:
            if own.label or own.value not in (None, 1):
                raise own.refusal("every factor has a variance of one. Remove this.")
        elif model.roles[own.left] or model.roles[own.right]:
            if own.value != 0:
                raise own.refusal("facets and acquiescence are uncorrelated with all factors.")
        elif abs(own.value or 0) >= 1:
            raise own.refusal("a correlation must lie between −1 and 1.")
        else:
            b, a = sorted(map(factors.index, (own.left, own.right)))
            entries[1, a, b] = own.label or (1, a, b) if own.value is None else own.value
    return entries


def _check(paths: PathModel, factors: list) -> None:
    k, smallest = paths.n_traits, DEFAULT.smallest_eigenvalue
    slopes = paths.slopes(paths.generic).reshape(paths.n_paths, k * k)
    values, vectors = np.linalg.eigh(slopes @ slopes.T)
    loose = np.flatnonzero((vectors[:, values < 1e-10] ** 2).sum(axis=1) > 1e-6)
    if len(loose):
        names = [factors[f] for f in np.unique(np.nonzero(np.isin(paths.numbers, loose))[1:])]
        raise InputError(
            f"{arg.model:name} is not identified: the relations of {listing(names)} have more "
            "parameters than their correlations can settle. A second-order factor needs three "
            "factors under it, or two whose loadings share a label."
        )
    if np.linalg.eigvalsh(paths.correlations(paths.start(np.eye(k), smallest)))[0] < smallest:
        raise InputError(
            f"The fixed correlations of {arg.model:name} cannot all hold together. Lower them."
        )
