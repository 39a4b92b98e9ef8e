"""What the user must be told of a fit over waves. A `Finding` is a warning with its class."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from pybjme._errors import ConvergenceWarning, DataWarning, FitWarning
from pybjme._fitting.diagnosis import Finding, WithCure, about_fit
from pybjme._fitting.groups import about_small_groups
from pybjme._kernels.layout import Floats
from pybjme._result.differing import differing_by_size
from pybjme._result.record import Record, Waves
from pybjme._result.shifts import held_shifts
from pybjme._result.wave_moments import known_means, known_pairs
from pybjme._wording import Term, arg, count, listing, show

_DIF = Term("fit.dif", "dif.csv", "fit$dif")
_SMALL_SHARE = 0.2  # of the largest wave
_COMMON_ANSWER = 0.05  # the share of an item's answers at one wave


def about_waves(
    record: Record, asked_factors: Sequence[Hashable], seeks_shifts: bool
) -> list[Finding]:
    """Warnings on the factors and the groups, on what is not identified, and on shifted items."""
    assert record.waves is not None
    waves, whole = record.waves, record.waves.whole
    findings = about_fit(replace(record, converged=True)) + about_small_groups(whole)
    if not whole.converged:
        message = (
            f"The model of all waves did not converge in {whole.n_iterations} iterations. Look for "
            "waves that repeat each other's answers, and for waves with only one or two items of a "
            "factor. Leave those out, or try fewer factors if there are several."
        )
        if seeks_shifts:
            message += " The search for shifted items stopped there."
        findings.append((message, ConvergenceWarning))

    messages = []
    if empty := [name for name in asked_factors if name not in record.factors]:
        messages.append(f"No item loads on {listing(empty)}, so the fit has fewer factors.")
    messages += _about_unknown_means(waves) + _about_small_waves(record)
    is_measured = known_pairs(waves).diagonal()
    is_apart = np.tril(~known_pairs(waves) & np.outer(is_measured, is_measured))
    if pairs := [f"{whole.factors[g]} with {whole.factors[f]}" for f, g in np.argwhere(is_apart)]:
        messages.append(
            f"The correlations of {listing(pairs, 4)} are NaN, as nobody took part in both waves."
        )
    if shifted := differing_by_size(record):
        n_repeated = int(waves.layout.repeated.sum())
        are_many = 2 * (len(shifted) + 1) >= n_repeated
        how_many = count(len(shifted), "item")
        if are_many:
            how_many = f"{len(shifted)} of only {n_repeated} items"
        message = (
            f"{how_many} shifted between the waves: {listing(shifted, 20)}; see {_DIF}. The "
            "changes rest on the other items."
        )
        if are_many:
            message += (
                " With so few of those, the data cannot say for certain which have shifted. Check "
                "that all waves are coded alike, and name the items that you trust as "
                f"{arg.anchors}."
            )
        messages.append(message)
    messages += [message for message, _ in about_held_shifts(record)]
    if turned := _turned_items(record):
        messages.append(
            f"{listing(turned)} go the other way round than at their first wave. Check that they "
            "are coded alike."
        )
    return findings + [(message, FitWarning) for message in messages]


def about_held_shifts(record: Record) -> list[Finding]:
    """A warning for items that differ between the waves, but whose factor cannot spare them."""
    items, factors = held_shifts(record)
    if not items:
        return []
    message = WithCure(
        f"The test for a shift between the waves is significant for {listing(items, 20)}, but too "
        f"few items of {listing(factors)} are left to tell which have shifted. They were held "
        "equal, so a change in the mean or the spread may be that of an item.",
        "Compare those items' answers from wave to wave, and measure a factor with more items if "
        "you can.",
    )
    return [(message, FitWarning)]


def _about_unknown_means(waves: Waves) -> list[str]:
    """A message for the means that no answers or no common items identify, if there are any."""
    whole, is_unknown = waves.whole, ~known_means(waves)
    names = [whole.factors[f] for f in np.flatnonzero(is_unknown.all(axis=0))]
    if whole.grouping is not None:
        labels = whole.grouping.groups.labels
        in_some = np.argwhere(is_unknown & ~is_unknown.all(axis=0)).tolist()
        names += [f"{whole.factors[f]} in {labels[g]}" for g, f in in_some]
    if not names:
        return []
    return [
        f"The means of {listing(names)} are NaN: nobody there answered that factor's items, or "
        "none of those links the wave with the first."
    ]


def _about_small_waves(record: Record) -> list[str]:
    """A message for the waves with few respondents, both in all and beside the largest wave."""
    assert record.waves is not None
    occasions = record.waves.occasions
    sizes = np.bincount(occasions.wave_numbers, record.scores.answered).astype(int)
    is_small = (sizes < record.control.smallest_group) & (sizes < _SMALL_SHARE * sizes.max())
    if not is_small.any():
        return []
    named = ", ".join(f"{show(occasions.waves[t])} ({sizes[t]})" for t in np.flatnonzero(is_small))
    message = f"Few respondents took part in the waves {named}. Remove any that are mistakes."
    if is_small[0]:
        message += " The first wave sets the scale, so all changes are uncertain with it."
    return [message]


def _turned_items(record: Record) -> list[str]:
    """The instances with a slope that is not weak, and is opposite to the item's first."""
    assert record.waves is not None
    layout, whole = record.waves.layout, record.waves.whole
    loadings = layout.gathered(whole.parameters.traits.standardized)
    products = loadings * loadings[layout.firsts[layout.items]]
    is_turned = (products < -(record.control.weak_loading**2)).any(axis=1)
    return [str(whole.codebook.items[i]) for i in np.flatnonzero(is_turned)]


def about_wave_coding(record: Record, counts: Floats) -> list[Finding]:
    """A warning for each wave at which most items have a common answer that no other wave has.

    `counts` (instances, C) has the answers to each item at each wave.
    """
    assert record.waves is not None
    layout = record.waves.layout
    elsewhere = (layout.items[:, None] == layout.items) @ counts - counts
    sizes = np.minimum(counts.sum(axis=1), elsewhere.sum(axis=1))[:, None]
    is_common = counts > _COMMON_ANSWER * counts.sum(axis=1, keepdims=True)
    is_odd = is_common & (elsewhere < 1e-6) & (sizes >= record.control.smallest_group)
    findings: list[Finding] = []
    for t, wave in enumerate(record.waves.occasions.waves):
        is_repeated = (layout.waves == t) & layout.repeated[layout.items]
        odd = np.flatnonzero(is_repeated & is_odd.any(axis=1))
        if 2 * len(odd) > is_repeated.sum():
            code = record.codebook.categories[layout.items[odd[0]]][is_odd[odd[0]].argmax()]
            message = (
                f"At the wave {show(wave)} most items have an answer, such as {show(code)}, that "
                "no other wave has. If that wave is coded differently, its change is wrong."
            )
            findings.append((message, DataWarning))
    return findings
