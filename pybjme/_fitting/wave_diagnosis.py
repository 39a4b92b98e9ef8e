"""What the user must be told of a fit over waves. A `Finding` is a warning with its class."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from pybjme._errors import ConvergenceWarning, FitWarning
from pybjme._fitting.diagnosis import Finding, about_fit
from pybjme._fitting.groups import about_small_groups
from pybjme._model.waves import shifted_items
from pybjme._result.record import Record
from pybjme._result.wave_moments import known_means, known_pairs
from pybjme._wording import Term, arg, count, listing

_DIF = Term("fit.dif", "dif.csv", "fit$dif")


def about_waves(record: Record, asked_factors: Sequence[Hashable]) -> list[Finding]:
    """Warnings on the factors and the groups, on what is not identified, and on shifted items."""
    assert record.waves is not None
    waves, whole = record.waves, record.waves.whole
    findings = about_fit(replace(record, converged=True)) + about_small_groups(whole)
    if not whole.converged:
        message = (
            f"The model of all waves did not converge in {whole.n_iterations} iterations. Look for "
            "waves that repeat each other's answers, or try fewer waves or factors. The search for "
            "shifted items stopped there."
        )
        findings.append((message, ConvergenceWarning))

    messages = []
    if empty := [name for name in asked_factors if name not in record.factors]:
        messages.append(f"No item loads on {listing(empty)}, so the fit has fewer factors.")
    is_known = known_means(waves)
    if unknown := [whole.factors[f] for f in np.flatnonzero(~is_known.all(axis=0))]:
        messages.append(
            f"The means of {listing(unknown)} are NaN{' in some group' if whole.grouping else ''}"
            ": nobody answered that factor's items at that wave, or none of them links it with the "
            "first wave. Give the waves some items in common."
        )
    is_measured = known_pairs(waves).diagonal()
    is_apart = np.tril(~known_pairs(waves) & np.outer(is_measured, is_measured))
    if pairs := [f"{whole.factors[g]} with {whole.factors[f]}" for f, g in np.argwhere(is_apart)]:
        messages.append(
            f"The correlations of {listing(pairs, 4)} are NaN, as nobody took part in both waves."
        )
    is_shifted = shifted_items(waves.layout, whole.table)
    if shifted := [record.codebook.items[j] for j in np.flatnonzero(is_shifted)]:
        message = (
            f"{count(len(shifted), 'item')} shifted between the waves: {listing(shifted, 20)}; see "
            f"{_DIF}. The changes rest on the other items."
        )
        if 2 * (len(shifted) + 1) >= waves.layout.repeated.sum():
            message += (
                " With so many, the data cannot say which have shifted. Check that all waves are "
                f"coded alike, and name the items that you trust as {arg.anchors}."
            )
        messages.append(message)
    return findings + [(message, FitWarning) for message in messages]
