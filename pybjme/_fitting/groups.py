"""Groups within a fit: which of them the items link, and what the user must be told.

For K factors, `parameters.dif[g, j]` holds what group g adds to item j: first to its K slopes, and
then, as a "shift", to its linear predictor. An anchor is an item that is held equal in all groups.
A `Finding` is a warning's text with its class.
"""

from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

from pybjme._engine.sample import Sample
from pybjme._errors import DataWarning, FitWarning, InputError
from pybjme._fitting.diagnosis import Finding, WithCure
from pybjme._fitting.request import Model
from pybjme._model.table import ParameterTable
from pybjme._refinement.identification import first_linked, group_links
from pybjme._refinement.pipeline import Refined
from pybjme._responses import Responses
from pybjme._result.record import Grouping, Record
from pybjme._wording import arg, listing, show


def refuse_unlinked_groups(responses: Responses, sample: Sample, model: Model) -> None:
    """Raise an `InputError` if a group has no weighted answers, or no items link it to the rest."""
    if responses.groups is None:
        return
    labels = np.fromiter(responses.groups.labels, object)
    sizes = sample.sizes_by_group
    if not sizes.all():
        raise InputError(
            f"Nobody with a positive weight answered anything in the group "
            f"{listing(labels[sizes == 0])}. Remove its rows, or merge it with another."
        )
    is_fixed = model.table(min(model.candidates or [1])).wholly_fixed
    apart = first_linked(sample.counts_by_group.sum(axis=2) > 0, is_fixed) > 0
    if apart.any():
        raise InputError(
            f"The groups {listing(labels[~apart])} and {listing(labels[apart])} share no item, so "
            "nothing compares them. Fit them separately, or add items that both answered."
        )


def grouping_of(
    responses: Responses, sample: Sample, end: Refined, table: ParameterTable
) -> Grouping | None:
    """What a record keeps of the groups of a fit with this `table`; None without any."""
    if responses.groups is None:
        return None
    is_asked, first = group_links(sample.counts_by_group, end.parameters, table)
    unlinked = (first > 0) | ~is_asked
    return Grouping(responses.groups, sample.sizes_by_group, end.equal_means, unlinked)


def about_small_groups(record: Record) -> list[Finding]:
    """A warning for the groups that have few respondents, if the fit has any such."""
    if record.grouping is None:
        return []
    labels, sizes = record.grouping.groups.labels, record.respondents_by_group
    fewest = record.control.smallest_group
    findings: list[Finding] = []
    if small := [f"{show(labels[g])} ({n:.3g})" for g, n in enumerate(sizes) if n < fewest]:
        message = WithCure(
            f"Some groups have fewer than {fewest} respondents: {', '.join(small[:12])}"
            f"{' and more' if small[12:] else ''}. Their covariances are poorly estimated, and "
            "their DIF will mostly be missed.",
            "Merge them, and let the reference be a large group.",
        )
        findings.append((message, DataWarning))
    return findings


def about_groups(record: Record) -> list[Finding]:
    """Warnings about the groups of a fit.

    They are for small groups; for factor means that no item links with the reference group, that
    are not identified, or that rest on many shifted items without an anchor; and for items whose
    slopes have the opposite sign in some group.
    """
    if record.grouping is None:
        return []
    labels = record.grouping.groups.labels
    findings = about_small_groups(record)

    parameters = record.parameters
    k = len(record.factors)
    factors = record.all_factors

    def named(marks: NDArray[np.bool_], names: Sequence[Hashable] = factors) -> str:
        """List "name in group" for every true entry of `marks` (groups, names)."""
        return listing(f"{names[n]} in {labels[g]}" for g, n in np.argwhere(marks).tolist())

    messages: list[str] = []
    unlinked = record.grouping.unlinked
    if unlinked.any():
        messages.append(
            WithCure(
                f"The means and covariances of {named(unlinked)} are NaN, as no item of that "
                "factor links the group with the reference. Its scores there, and any slopes and "
                "intercepts that rest on them alone, have an origin and a unit of their own.",
                "To compare the groups, add items that both answered, or choose another "
                f"{arg.reference}.",
            )
        )
    held = record.unidentified_means & ~unlinked
    if held.any():
        messages.append(
            WithCure(
                f"The means of {named(held)} are not identified, and were fixed at zero: the "
                "slopes on that factor are nearly a combination of those on the others, as is "
                "usual beside a general factor. The other means are differences from it.",
                "To compare the groups on every factor, fit correlated factors without a general "
                "one.",
            )
        )
    doubtful = means_in_doubt(record)
    if doubtful.any():
        messages.append(
            WithCure(
                f"So many items differ between the groups that the means of {named(doubtful)} are "
                "not well identified: the other items could be the ones that differ.",
                f"Name items of that factor that are known to be equal with {arg.anchors}.",
            )
        )
    shared = parameters.loadings[:, :k]
    slope_products = ((shared + parameters.dif[:, :, :k]) * shared).sum(axis=2)
    backwards = slope_products < -(shared**2).sum(axis=1) / 2
    if backwards.any():
        messages.append(
            WithCure(
                f"The slopes of {named(backwards, record.codebook.items)} have the opposite sign "
                "to those in the reference group.",
                "Check whether the answers are coded backwards there.",
            )
        )
    return findings + [(message, FitWarning) for message in messages]


def means_in_doubt(record: Record) -> NDArray[np.bool_]:
    """Mark the means that rest on too many shifted items, shape (groups, traits).

    That is so if the items with a shift in that group have over `control.most_differing` of the
    trait's squared standardised loadings, and no anchor holds the trait.
    """
    parameters = record.parameters
    statuses = record.table.statuses
    squares = parameters.traits.standardized**2
    is_shifted = parameters.dif[:, :, parameters.n_factors] != 0
    shifted_shares = is_shifted @ squares / np.maximum(squares.sum(axis=0), 1e-12)
    # An anchor holds the factors on which it loads most.
    anchors = squares[~statuses["dif"].any(axis=(0, 2))]
    has_anchor = ((anchors > 0) & (anchors >= anchors.max(axis=1, keepdims=True) / 2)).any(axis=0)
    return (shifted_shares > record.control.most_differing) & ~has_anchor
