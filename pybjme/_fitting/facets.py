"""Facets within a fit: taking them out of the correlations, and what the user must be told.

A facet is a minor factor of a few items that share more than the traits explain. `Members` is a
mask of shape (J items, F facets). A `CommonSpace` holds a sample's correlations and their factors,
and a `Finding` is a warning's text with its class.
"""

import numpy as np

from pybjme._control import Control
from pybjme._errors import FitWarning, InputError
from pybjme._fitting.common_space import CommonSpace
from pybjme._fitting.diagnosis import Finding
from pybjme._fitting.request import Model
from pybjme._limits import MAX_FACETS
from pybjme._model.table import Members
from pybjme._refinement.pipeline import Refined
from pybjme._result.record import Record
from pybjme._result.sorting import main_factors, sorting_loadings
from pybjme._wording import Message, arg, listing, show


def beside_facets(space: CommonSpace, n_traits: int, model: Model) -> CommonSpace:
    """The space of the traits alone, without the pairs of items that share a facet.

    `model.facets` is False for no facets, a mask for given ones, or True to search for them. The
    search is refused in an adaptive test, and if it finds more than `MAX_FACETS`.
    """
    if model.facets is False:
        return space
    if model.facets is not True:
        return space.without_facets(model.facets, n_traits)
    if space.is_adaptive:
        raise InputError(
            f"{arg.facets(True)} needs the items' correlations, and these cannot be trusted, as "
            f"the items that respondents saw depend on their answers. Name the sets in "
            f"{arg.facets:name}."
        )
    members, loadings = space.facet_search(n_traits).thorough()
    if members.shape[1] > MAX_FACETS:
        raise InputError(
            f"{arg.facets(True)} finds {members.shape[1]:,} sets, and the limit is {MAX_FACETS}. "
            f"Fit some of the items with {arg.items}, or ask for more factors."
        )
    return space.without_facets(members, n_traits, loadings)


def needed_facets(end: Refined, model: Model, control: Control) -> Members | None:
    """The found facets that the fitted model still needs, or None if nothing is to be dropped.

    A facet is needed if the mean product of two of its items' absolute residual loadings exceeds
    half of `control.smallest_excess`. Facets that the user gave are never dropped.
    """
    loadings = np.abs(end.parameters.residual_loadings)
    members = end.table.facets
    sizes = members.sum(axis=0)
    n_pairs = np.maximum(sizes * (sizes - 1), 1)  # a bank may have a facet of one item
    mean_products = (loadings.sum(axis=0) ** 2 - (loadings**2).sum(axis=0)) / n_pairs
    is_needed = mean_products > control.smallest_excess / 2
    return members[:, is_needed] if model.facets is True and not is_needed.all() else None


def reliability_change(space: CommonSpace, n_traits: int) -> float:
    """Roughly the most by which facets would change the reliability of a trait's scores.

    It is zero unless the correlations of all pairs of items are at hand and can be trusted.
    """
    return space.facet_search(n_traits).reliability_change() if space.has_all_pairs else 0.0


def facet_notes(change: float, control: Control, has_bank: bool = False) -> tuple[str, ...]:
    """A note that suggests facets, if they would `change` a reliability by a material amount."""
    if change >= control.material_facets:
        cure = f"Allow for them with {arg.facets(True)}."
        if has_bank:
            cure = f"If they are new items, name those sets in {arg.facets}."
        note = Message(
            "Some sets of items share more than the factors explain, which puts a reliability off "
            f"by about {change:.2f}. {cure}"
        )
        return (note,)
    return ()


def about_facets(record: Record) -> list[Finding]:
    """A warning for each facet that acts as a trait, and each trait with too few parts.

    A part is a facet, or an item without one. Three identify what they share, and so do two if the
    trait correlates with another.
    """
    members = record.table.facets
    mains = main_factors(sorting_loadings(record))  # each item's main trait
    is_alone = np.count_nonzero(record.parameters.traits.covariance, axis=0) == 1
    findings: list[Finding] = []
    control = record.control
    squares = record.parameters.standardized**2
    trait_communalities = (
        record.parameters.traits.eta_variance / record.parameters.response_scale**2
    )
    sizes = squares[:, record.parameters.n_dense :].sum(axis=0)
    for facet, is_member, size in zip(record.facets, members.T, sizes, strict=True):
        is_large = is_member.sum() >= control.fewest_main_items and size > control.weak_factor
        if is_large and trait_communalities[is_member].mean() < control.detached_communality:
            message = (
                f"The items of the facet {show(facet)} have little to do with any factor, so it is "
                "more likely a trait of its own. If you gave that set, leave it out. If it was "
                "found, try a further factor."
            )
            findings.append((message, FitWarning))
    for k, name in enumerate(record.factors):
        is_member = members[mains == k]
        facets = [record.facets[f] for f in np.flatnonzero(is_member.any(axis=0))]
        n_parts = len(facets) + (~is_member.any(axis=1)).sum()
        fewest_parts = 3 if is_alone[k] else 2
        if facets and n_parts < fewest_parts:
            message = (
                f"Factor {show(name)} has hardly any items outside {listing(facets)}, so the data "
                "hardly tell how much of their answers is the factor's and how much a facet's. Do "
                "not rely on its slopes or its reliability. Add items, or fit it without facets."
            )
            findings.append((message, FitWarning))
    return findings
