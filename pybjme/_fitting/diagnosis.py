"""Warnings, notes and refusals about the data and about a fitted solution.

A `Finding` is a warning's text with its class. The functions named `about_…` return a list of them,
and issue none. A note is a plain remark that is kept with the fit.
"""

from functools import partial
from typing import Self

import numpy as np

from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._errors import ConvergenceWarning, DataWarning, FitWarning, InputError
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._refinement.identification import gain_of_last_dimension
from pybjme._responses import Responses
from pybjme._responses.guesses import transposed_hint
from pybjme._result.record import Record
from pybjme._start.data_issues import DataIssues
from pybjme._wording import DEFAULT_METHOD, arg, first_clauses, listing

Finding = tuple[str, type[Warning]]

_SHOWN = 5


class WithCure(str):
    """A warning's text: a `problem` and then its cure. A table for a paper takes only the first."""

    problem: str

    def __new__(cls, problem: str, cure: str) -> Self:
        """Join the two texts, each of whole sentences."""
        text = super().__new__(cls, f"{problem} {cure}")
        text.problem = problem
        return text


def collapsed_factors(parameters: Parameters, control: Control) -> list[tuple[int, list[int]]]:
    """The factors with one or two steep items that dwarf the rest, each with those items.

    Slopes are compared in size, for factors of unit variance. The top one must exceed
    `control.collapsed_slope`, or the top two 1.5 times that, and be over `control.collapsed_ratio`
    times the next slope. Returns pairs of a factor's index and its steep items' indices.
    """
    traits = parameters.traits
    collapsed = []
    # A facet makes its items steeper without their measuring the trait any better.
    error_variances = traits.response_scale**2 - traits.eta_variance
    shrinkage = np.sqrt(1 - traits.other_variance / error_variances)
    all_slopes = np.abs(traits.loadings.T) * np.sqrt(traits.covariance.diagonal())[:, None]
    for k, slopes in enumerate(all_slopes * shrinkage):
        top = np.argsort(-slopes)[:3]
        # With guessing, one hard item is often steep by chance, and yet tells about few people.
        for n_items in (2,) if traits.kinds.has_guessing[top[0]] else (1, 2):
            smallest_top = slopes[top[n_items - 1]]
            next_slope = slopes[top[n_items:]].max(initial=0)
            steep = control.collapsed_slope * (1 + (n_items - 1) / 2)
            if smallest_top > steep and smallest_top > control.collapsed_ratio * next_slope:
                collapsed.append((k, top[:n_items].tolist()))
                break
    return collapsed


def refuse_unidentified_general(
    parameters: Parameters, table: ParameterTable, sample: Sample
) -> None:
    """Raise an `InputError` if a general factor beside two group factors is not identified.

    Two group factors give one correlation, which cannot be shared out between two slopes. An item
    that the model gives to the general factor alone settles it. Otherwise only a third dimension
    does, so the fit must beat two correlated factors, by AIC.
    """
    if parameters.n_traits != 3 or (general := table.general_factor(parameters)) is None:
        return
    may_load = table.pattern[:, :3] != 0
    if (may_load[:, general] & (may_load.sum(axis=1) == 1)).any():
        return
    if gain_of_last_dimension(parameters.traits, sample.counts.sum(axis=1)) < 2 * len(table.tied):
        raise InputError(
            "With two group factors, these data do not identify how much of each belongs to the "
            "general factor. Fit two correlated factors without one, or add items of a third."
        )


def about_data(responses: Responses, issues: DataIssues) -> list[Finding]:
    """Warnings about the data as a whole.

    They are for a table that seems transposed, for items that always agree or mirror each other,
    and for blocks of items that no answers, or only few, link.
    """
    items, twins = responses.items, issues.twins

    def named(numbers: list[int]) -> str:
        """List the names of the items with these indices, shortened if they are many."""
        return listing([items[j] for j in numbers], 4)

    joined = partial(first_clauses, limit=_SHOWN)
    messages = []
    is_wide = responses.codebook.n_columns is not None
    if is_wide and (hint := transposed_hint(responses.n_respondents, responses.n_items)):
        messages.append(
            f"There are more items ({responses.n_items:,}) than respondents "
            f"({responses.n_respondents:,}), so the estimates are unreliable. {hint}"
        )
    if twins:
        pairs = [
            f"{items[m]} {'mirrors' if mirrored else 'duplicates'} {items[j]}"
            for j, m, mirrored in twins
        ]
        messages.append(
            f"Some items always agree: {joined(pairs)}. Such a pair inflates its loadings and can "
            f"take over a factor. Leave one of each pair out with {arg.items}."
        )
    if issues.unlinked:
        blocks = [f"{named(block)} with {named(others)}" for block, others in issues.unlinked]
        messages.append(
            f"Some items were never answered together, and no others link them: {joined(blocks)}. "
            "Nothing says how these blocks are related, so fit them separately."
        )
    if issues.thin_links:
        blocks = [f"{named(block)} with {named(others)}" for block, others in issues.thin_links]
        messages.append(
            f"Only one or two items, or a few respondents, link {joined(blocks)}. How these blocks "
            "are related is poorly determined. Add common items, or fit the blocks separately."
        )
    return [(message, DataWarning) for message in messages]


def booklet_notes(issues: DataIssues) -> tuple[str, ...]:
    """A note if at least 0.5 % of the pairs of items never met, although all are well linked."""
    if issues.unpaired >= 0.005 and not issues.unlinked and not issues.thin_links:
        return (
            f"{issues.unpaired:.0%} of the pairs of items never met, and other items link them.",
        )
    return ()


def about_rivals(responses: Responses, movers: list[int]) -> list[Finding]:
    """A warning if another rotation fits about as well, naming the items `movers` that it moves."""
    if not movers:
        return []
    message = (
        "Another rotation suits these data about as well, and clearly moves the loadings of "
        f"{listing((responses.items[j] for j in movers), 20)}. Do not rely on the place of those "
        "items. Another number of factors may be clearer, or a pattern can settle it."
    )
    return [(message, FitWarning)]


def about_fit(record: Record) -> list[Finding]:
    """Warnings for non-convergence, and for empty, collapsed and merged factors."""
    parameters, names, items = record.parameters.traits, record.factors, record.codebook.items
    is_joint = record.method != "refined"
    stated_by = record.stated_by
    may_have_fewer = len(names) > 1 and not stated_by
    findings: list[Finding] = []
    if not record.converged:
        fewer = "fewer factors or " if may_have_fewer else ""
        cure = (
            f"Try {fewer}a larger {arg.tol:name}, and look for items that nearly repeat each other."
        )
        if len(record.asymptote_numbers):
            cure = (
                "The answers often say too little about the lower asymptotes, so fix them, as in "
                f"{arg.guessing(0.2)}, and look for hard items with very steep slopes."
            )
        if parameters.kinds.has_guessing.any() and record.facets:
            cure += f" With guessing, {arg.facets:name} can also need more respondents."
        message = WithCure(f"The fit did not converge in {record.n_iterations} iterations.", cure)
        findings.append((message, ConvergenceWarning))
    empty = [name for k, name in enumerate(names) if not parameters.loadings[:, k].any()]
    if empty:
        subject = f"Factors {listing(empty)} are" if empty[1:] else f"Factor {listing(empty)} is"
        cure = f"Ask for fewer factors{' or a smaller penalty' if is_joint else ''}."
        if stated_by:
            smaller = ", or give a smaller penalty" if is_joint else ""
            cure = f"Check which items the {stated_by} allows there{smaller}."
        message = WithCure(f"{subject} empty: no item loads there.", cure)
        findings.append((message, FitWarning))
    for k, steep in collapsed_factors(parameters, record.control):
        if is_joint:
            cure = f"The joint mode does this on short tests: use {DEFAULT_METHOD}."
        elif may_have_fewer:
            cure = "Check for items that repeat each other, or ask for fewer factors."
        elif stated_by in ("model", "pattern"):
            cure = (
                "Check for items that repeat each other, and leave one of them out, or give that "
                f"factor more items in the {stated_by}."
            )
        else:
            cure = "Check for items that repeat each other."
        message = WithCure(
            f"Factor {names[k]} has collapsed onto {listing([items[j] for j in steep])}, with a "
            f"slope of {np.abs(parameters.loadings[steep[0], k]):.1f}.",
            cure,
        )
        findings.append((message, FitWarning))
    if not record.covariance_is_fixed:
        is_merged = np.abs(parameters.correlations) > record.control.merged_correlation
        cure = (
            f"Make them one factor in the {stated_by}." if stated_by else "Ask for fewer factors."
        )
        if record.table.banked.any():
            cure = "Do not interpret the difference between them."
        for k, m in np.argwhere(np.tril(is_merged, -1)):
            message = WithCure(
                f"Factors {names[m]} and {names[k]} correlate at "
                f"{parameters.correlations[k, m]:.2f} and can hardly be told apart.",
                cure,
            )
            findings.append((message, FitWarning))
    return findings
