"""A bank that a fit held fixed, and that bank with the fit's new items added.

The *old* calibration is the bank as it was given. The *fitted* one has the fit's items: those of
the old ones that the data had, and the new ones. A *column* is a factor's place in the slopes.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._bank.calibration import Calibration
from pybjme._families.kinds import ItemKinds
from pybjme._files.cells import fold
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import ROLES
from pybjme._model.parameters import Parameters
from pybjme._responses import Codebook
from pybjme._responses.selection import Columns

Places = NDArray[np.intp]


class HeldBank(NamedTuple):
    """The whole bank that a fit was given, also with the items that its data lacked."""

    calibration: Calibration
    # For each of the bank's `factors`, its place among the fit's, or −1 if no fixed item has it.
    places: tuple[int, ...]

    def in_population(self, parameters: Parameters) -> Parameters:
        """Give those factors of a fit that are the bank's their distribution in its population.

        Any other factor keeps its distribution given those.
        """
        in_bank = np.flatnonzero(np.array(self.places) >= 0)
        known = np.array(self.places)[in_bank]
        old = self.calibration.parameters
        means, covariance = parameters.prior.means[0], parameters.covariance
        regression = _regression(covariance, known)
        means = means + regression @ (old.prior.means[0, in_bank] - means[known])
        change = old.covariance[np.ix_(in_bank, in_bank)] - covariance[np.ix_(known, known)]
        return parameters.with_covariance(covariance + regression @ change @ regression.T, means)


def extended(bank: HeldBank, fitted: Calibration) -> Calibration:
    """All the bank's items, with their parameters and sampling covariances, and then the new ones.

    `fitted` must be in the bank's population. If it has all the bank's items, they keep its order,
    which is that of the fitted data. The bank's factors that it lacks come back with their items.
    """
    old, columns = _with_all_factors(bank, fitted)
    in_fit = list(map(Columns(fitted.codebook.items).get, old.codebook.items))
    n_old, n_fitted = len(in_fit), len(fitted.codebook.items)
    # Each item of the result, as a row among the old items followed by the fitted ones.
    old_row = {j: i for i, j in enumerate(in_fit) if j is not None}
    rows = [old_row.get(j, n_old + j) for j in range(n_fitted)]
    if None in in_fit:
        rows = [*range(n_old), *(row for row in rows if row >= n_old)]

    books = [
        fitted.codebook.of_columns([row - n_old])
        if row >= n_old
        else _of_old_item(old.codebook.of_columns([row]), fitted.codebook, in_fit[row])
        for row in rows
    ]
    codebook = _joined(books, fitted.codebook)
    types = (*old.parameters.kinds.types, *fitted.parameters.kinds.types)
    kinds = ItemKinds(
        codebook.n_categories, tuple(types[row] for row in rows), codebook.unused_intercepts
    )

    roles = dict(zip(columns.old, old.parameters.roles, strict=True))
    roles |= zip(columns.fitted, fitted.parameters.roles, strict=True)
    k = len(roles)
    parts = _spread(old, columns.old, k, kinds), _spread(fitted, columns.fitted, k, kinds)
    values, covariances = (np.concatenate(arrays)[rows] for arrays in zip(*parts, strict=True))
    means, covariance = _population(old.parameters, fitted.parameters, columns, k)
    plain = Parameters.plain(values[:, :k].copy(), values[:, k:].copy(), kinds, covariance)
    parameters = replace(plain, roles=tuple(roles[m] for m in range(k)))

    names = dict(zip(columns.old, _names(old), strict=True))
    names |= zip(columns.fitted, _names(fitted), strict=True)
    has_covariances = old.item_covariances is not None or fitted.item_covariances is not None
    return Calibration(
        codebook,
        tuple(names[m] for m in range(parameters.n_traits)),
        tuple(names[m] for m in range(parameters.n_dense, k)),
        parameters.with_covariance(covariance, means),
        covariances if has_covariances else None,
    )


class _Columns(NamedTuple):
    """The column that each factor of the old and of the fitted calibration has in the result."""

    old: Places
    fitted: Places


def _with_all_factors(bank: HeldBank, fitted: Calibration) -> tuple[Calibration, _Columns]:
    """The bank without its empty factors, and the columns of all factors, in the order of roles."""
    old, n_dense = bank.calibration, fitted.parameters.n_dense
    of_facets = {name: n_dense + f for f, name in enumerate(fitted.facets)}
    places = np.array([*bank.places, *(of_facets.get(name, -1) for name in old.facets)])
    used = np.flatnonzero(old.parameters.in_use)
    old, places = old.of_factors(used), places[used]
    n_fitted, absent = fitted.parameters.n_factors, np.flatnonzero(places < 0)
    places[absent] = n_fitted + np.arange(len(absent))
    roles = [*fitted.parameters.roles, *(old.parameters.roles[m] for m in absent)]
    order = list(range(len(roles)))
    if len(absent):
        order = list(dict.fromkeys([*places.tolist(), *order]))
    columns = np.argsort(sorted(order, key=lambda m: ROLES.index(roles[m])))
    return old, _Columns(columns[places], columns[:n_fitted])


def _names(calibration: Calibration) -> list[Hashable]:
    """A name for each column of the slopes, which for acquiescence is None."""
    styles = [None] * calibration.parameters.roles.count("style")
    return [*calibration.factors, *styles, *calibration.facets]


def _spread(
    calibration: Calibration, columns: Places, k: int, kinds: ItemKinds
) -> tuple[Floats, Floats]:
    """Each item's values and their covariance, with `k` factors and the intercepts of `kinds`.

    A calibration without covariances is taken as exact.
    """
    parameters = calibration.parameters
    places = np.r_[columns, k + np.arange(parameters.intercepts.shape[1])]
    n_items, n_values = len(parameters.loadings), k + kinds.row_length
    values, covariances = np.zeros((n_items, n_values)), np.zeros((n_items, n_values, n_values))
    values[:, places] = np.hstack([parameters.loadings, parameters.intercepts])
    if calibration.item_covariances is not None:
        covariances[:, places[:, None], places] = calibration.item_covariances
    return values, covariances


def _population(
    old: Parameters, fitted: Parameters, columns: _Columns, k: int
) -> tuple[Floats, Floats]:
    """The means and the covariance of all `k` factors.

    A factor of the bank alone and one of the fit alone were never measured together, so they are
    related only through the factors that both have.
    """
    _, in_old, in_fitted = np.intersect1d(*columns, return_indices=True)
    means, covariance = np.zeros(k), np.zeros((k, k))
    across = _regression(old.covariance, in_old) @ fitted.covariance[in_fitted]
    covariance[np.ix_(columns.old, columns.fitted)] = across
    covariance[np.ix_(columns.fitted, columns.old)] = across.T
    for parameters, places in ((fitted, columns.fitted), (old, columns.old)):
        means[places] = parameters.prior.means[0]
        covariance[np.ix_(places, places)] = parameters.covariance
    return means, covariance


def _regression(covariance: Floats, known: Places) -> Floats:
    """The coefficients of each factor's regression on the `known` ones, with a row for each."""
    return np.linalg.solve(covariance[np.ix_(known, known)], covariance[known]).T


def _of_old_item(old: Codebook, fitted: Codebook, j: int | None) -> Codebook:
    """The codebook of one `old` item, which is item j of the `fitted` one if the data had it.

    The codes of the latest data hold. If they are the bank's, its missing codes and the options
    that nobody chose this time are kept too.
    """
    if j is None:
        return old
    new = fitted.of_columns([j])
    (was,), (item,) = old.items, new.items
    is_coded_alike = old.categories == new.categories
    old = old.respelled(0, new.categories[0])
    kept: dict[str, Any] = {
        name: {item: by_item[was]}
        for name, by_item in vars(old).items()
        if name in ("labels", "unused", "scales", "assumed") and was in by_item
    }
    kept["labels"] = kept.get("labels", {}) | new.labels
    if not is_coded_alike:
        return replace(new, labels=kept["labels"], unused=kept.get("unused", {}))
    key, old_key = new.keys.get(item), old.keys.get(was)
    if key and old_key:
        seen = set(map(fold, [*key.options, *key.omitted]))
        unseen = [c for c in old_key.wrong if fold(c) not in seen and c not in new.missing_of(0)]
        wrong, own = (*key.wrong, *unseen), set(map(fold, key.distractors + old_key.distractors))
        foreign = tuple(option for option in wrong if fold(option) not in own)
        kept["keys"] = {item: replace(key, wrong=wrong, foreign=foreign)}
    missing = old.missing_of(0) | new.missing_of(0)
    answers = [*new.answers_of(0), *(key.omitted if key else ())]
    if not any(answer in missing for answer in answers):
        kept["missing"] = {item: missing.codes} if missing.codes else {}
        kept["missing_ranges"] = {item: missing.ranges} if missing.ranges else {}
    return replace(new, **kept)


def _joined(books: list[Codebook], fitted: Codebook) -> Codebook:
    """Join the codebooks of single items. They keep their places if they are just the `fitted`."""
    by_item: dict[str, Any] = {
        name: {item: value for book in books for item, value in getattr(book, name).items()}
        for name, field in vars(fitted).items()
        if isinstance(field, dict)
    }
    items = tuple(book.items[0] for book in books)
    categories = tuple(book.categories[0] for book in books)
    joined = replace(fitted, items=items, categories=categories, **by_item)
    return joined if items == fitted.items else replace(joined, positions=None, n_columns=None)
