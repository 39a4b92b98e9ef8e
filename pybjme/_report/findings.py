"""The figures of model fit that a report can show, and the sentences with which it opens."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pybjme._appearance import number
from pybjme._errors import InputError
from pybjme._result.fit import FitTables, latest_stability, offered, results_of
from pybjme._result.stability import Stability
from pybjme._result.summary import differing_items
from pybjme._wording import count

# Customary limits, which choose only the report's words.
_CLOSE_RMSEA, _FAIR_RMSEA = 0.06, 0.08
_CLOSE_CFI, _FAIR_CFI = 0.95, 0.9
_LOW_OMEGA, _SAME_FACTOR = 0.7, 0.95
RARE_RESPONDENT = 0.01
_MOST_NAMED = 4


@dataclass(frozen=True)
class Findings:
    """None stands for a figure that the fit was saved without, or that would take long."""

    indices: pd.Series | None  # without the SRMR
    obstacle: str
    srmr: float
    items: pd.DataFrame | None
    pairs: pd.DataFrame | None
    persons: pd.DataFrame | None
    omega: pd.DataFrame | None
    stability: Stability | None

    @classmethod
    def of(cls, fit: FitTables) -> "Findings":
        """Compute what is cheap, and take what is known."""
        post, test = results_of(fit).post, None
        with suppress(InputError, OSError):  # the responses' file may have gone
            test = post.get("fit_indices") if post.offers("fit_indices") else None
        srmr = offered(fit, "srmr")
        return cls(
            None if test is None or test.obstacle else pd.Series(test.indices()),
            "" if test is None else test.obstacle,
            np.nan if srmr is None else srmr,
            offered(fit, "item_fit"),
            offered(fit, "local_dependence"),
            offered(fit, "person_fit"),
            offered(fit, "omega"),
            latest_stability(fit),
        )


def notable_items(fit: FitTables, items: pd.DataFrame) -> pd.DataFrame:
    """The rows of `item_fit` that are significant and large."""
    control = results_of(fit).record.control
    return items[(items.p_adjusted < control.flag_level) & (items.rmsd >= control.notable_rmsd)]


def notable_pairs(fit: FitTables, pairs: pd.DataFrame) -> pd.DataFrame:
    """The rows of `local_dependence` that are significant and large."""
    control = results_of(fit).record.control
    is_large = pairs.correlation.abs() >= control.notable_dependence
    return pairs[(pairs.p_adjusted < control.flag_level) & is_large]


def what_was_found(fit: FitTables, findings: Findings) -> Iterator[str]:
    """The structure, the fit and the reliability, in a sentence each."""
    record = results_of(fit).record
    n_loadings = np.count_nonzero(fit.loadings.iloc[:, int(record.table.has_general) :], axis=1)
    share = fit.explained_variance.to_numpy()[2, -1]
    verb = "explains" if fit.n_factors == 1 else "explain"
    yield (
        f"{count(fit.n_factors, 'factor')} {verb} {share:.0%} of the variance of "
        f"{count(len(n_loadings), 'item')}."
    )
    if fit.n_factors > 1:
        one, several = (n_loadings == 1).sum(), (n_loadings > 1).sum()
        kind = "group factor" if record.table.has_general else "factor"
        yield f"Of these items, {one:,} load on one {kind} and {several:,} on several."
    if (indices := findings.indices) is not None:
        rmsea, cfi = number(indices.rmsea, 3), number(indices.cfi, 3)
        yield f"{_verdict(indices)} (RMSEA {rmsea}, CFI {cfi})."
    items, pairs = findings.items, findings.pairs
    if items is not None and pairs is not None:
        is_tested = items["df"].notna().all() and len(pairs)
        if is_tested and notable_items(fit, items).empty and notable_pairs(fit, pairs).empty:
            yield "No item and no pair of items departs clearly from the model."
    if findings.omega is not None and len(omega := findings.omega.omega.dropna()):
        low, high = number(omega.min()), number(omega.max())
        span = f"of {low}" if low == high else f"from {low} to {high}"
        yield f"Sum scores have a reliability (omega) {span}."
    if (stability := findings.stability) is not None:
        firm = stability.selected.size - len(stability.doubtful)
        yield (
            f"In {stability.n_resamples:,} resamples, {firm:,} of the {stability.selected.size:,} "
            "loadings were firmly zero or firmly not."
        )


def what_needs_a_look(fit: FitTables, findings: Findings) -> Iterator[str]:
    """One sentence for each kind of flaw that is there."""
    if fit.warnings:
        yield f"See the {count(len(fit.warnings), 'warning')} below."
    if len(unloaded := fit.loadings.index[~fit.loadings.any(axis=1)]):
        yield f"Items that load on no factor: {_named(list(unloaded))}."
    if fit.groups is not None and (differing := differing_items(results_of(fit).record)):
        yield f"Items that work differently in some group (DIF): {_named(differing)}."
    if findings.items is not None and len(items := notable_items(fit, findings.items)):
        yield f"Items whose answers depart from the model's curve: {_named(list(items.index))}."
    if findings.pairs is not None and len(pairs := notable_pairs(fit, findings.pairs)):
        names = [f"{a} with {b}" for a, b in zip(pairs.item_1, pairs.item_2, strict=True)]
        is_cut = len(pairs) == len(findings.pairs) > _MOST_NAMED
        yield f"Pairs that share more than the factors explain: {_named(names, is_cut)}."
    if findings.omega is not None and (low := findings.omega.omega < _LOW_OMEGA).any():
        factors = _named(list(low.index[low]))
        yield f"Factors whose sum score has an omega under {_LOW_OMEGA}: {factors}."
    if findings.persons is not None and fit.careless is None:
        share = (findings.persons.p_value.dropna() < RARE_RESPONDENT).mean()
        if share > 4 * RARE_RESPONDENT:
            yield (
                f"{share:.0%} of the respondents have an unusual pattern of answers, where the "
                f"model expects about {RARE_RESPONDENT:.0%}. Response styles often cause this."
            )
    if (
        findings.stability is not None
        and (low := findings.stability.congruence < _SAME_FACTOR).any()
    ):
        yield f"Factors that change from one resample to the next: {_named(list(low.index[low]))}."


def _verdict(indices: pd.Series) -> str:
    limits = ((_CLOSE_RMSEA, _CLOSE_CFI), (_FAIR_RMSEA, _FAIR_CFI))
    by_rmsea = sum(indices.rmsea > rmsea for rmsea, _ in limits)
    by_cfi = sum(indices.cfi < cfi for _, cfi in limits)
    words = ("close", "fair", "poor")
    if by_rmsea == by_cfi:
        return f"By the customary limits the fit is {words[by_rmsea]}"
    return f"The fit is {words[by_rmsea]} by the RMSEA and {words[by_cfi]} by the CFI"


def _named(names: list, is_cut: bool = False) -> str:
    text, rest = ", ".join(map(str, names[:_MOST_NAMED])), len(names) - _MOST_NAMED
    return text if rest <= 0 else f"{text} and {'at least ' * is_cut}{rest:,} more"
