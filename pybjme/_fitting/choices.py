"""Warnings about multiple-choice items: a key in doubt, and guessing that the model lacks.

There are J items. A `Finding` is a warning's text with its class.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from pybjme._assessment.low_scorers import shows_guessing
from pybjme._assessment.residuals import residual_sums
from pybjme._engine.blocks import stack_codes
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._errors import DataWarning, FitWarning
from pybjme._fitting.diagnosis import Finding
from pybjme._responses import Responses
from pybjme._responses.parts import (
    Codes,
    MemoryPart,
    evenly_spaced_positions,
    map_parts,
    some_parts,
)
from pybjme._result.choices import Rival, choice_sums, rivals_of
from pybjme._result.record import Record
from pybjme._wording import arg, first_clauses, listing, show

_SHOWN = 12
# With so many of the items in doubt, one slip of the whole key is likelier than separate errors.
_FEWEST_TO_SLIP, _SHARE_TO_SLIP = 4, 0.2


def about_choices(responses: Responses, record: Record) -> list[Finding]:
    """Warnings of options that beat their key, of keys that oppose the test, and of guessing."""
    keys = record.codebook.keys
    if not keys:
        return []
    findings: list[Finding] = []
    rivals = []
    if responses.choices is not None:
        rivals = rivals_of(record, choice_sums(responses, record)["sums"])
    if rivals:
        clauses = first_clauses(list(map(_about_rival, rivals)), _SHOWN)
        message = (
            "A wrong option does better than the key, by its correlation with the other items: "
            f"{clauses}. Check the key, and the items' wording."
        )
        findings.append((message, DataWarning))
    named = {rival.item for rival in rivals}
    if opposed := [item for item in against_their_key(record) if item not in named]:
        pairs = [f"{listing(keys[item].right)} for {show(item)}" for item in opposed]
        message = (
            f"Those who do well on the other items choose the option that {arg.key} calls right "
            f"less often: {first_clauses(pairs, _SHOWN)}. Check the key. Sum scores count that "
            "option as right."
        )
        findings.append((message, DataWarning))
    doubted = [item for item in keys if item in named or item in opposed]
    if len(doubted) >= max(_FEWEST_TO_SLIP, _SHARE_TO_SLIP * len(keys)):
        # Where most of the key is wrong the factor turns round, and the sound items oppose it.
        first = rivals[0].item if rivals else doubted[0]
        message = (
            f"The key is in doubt for {len(doubted):,} of {len(keys):,} items, so as a whole it "
            "may be misaligned, or be that of another form. Check its order, and look for an entry "
            f"that was skipped or repeated near {show(first)}."
        )
        findings.insert(0, (message, DataWarning))
    if _lacks_guessing(responses, record):
        message = (
            "Low scorers give clearly more right answers than the items' curves allow. Guessing "
            f"does this, and makes the slopes too flat. Allow for it with {arg.item_type('3pl')}."
        )
        findings.append((message, FitWarning))
    return findings


def _about_rival(rival: Rival) -> str:
    """A clause that names an item, its rival option and its key, each with its correlation."""
    of_key = "never chosen" if np.isnan(rival.key_correlation) else f"{rival.key_correlation:z.2f}"
    return (
        f"in {show(rival.item)}, option {show(rival.option)} ({rival.correlation:.2f}) against the "
        f"key {listing(rival.right)} ({of_key})"
    )


def against_their_key(record: Record) -> list[Hashable]:
    """The multiple-choice items whose right answer goes with a lower sum of the other items."""
    codebook = record.codebook
    traits, keys = record.parameters.traits, record.keys
    structure = traits.standardized @ traits.correlations
    # The covariance of each latent response with a scale's sum, less the item's part in that.
    with_rest = structure @ (traits.standardized.T @ keys) - traits.communalities[:, None] * keys
    opposed = np.flatnonzero(((with_rest < 0) & (keys > 0)).any(axis=1))
    return [codebook.items[j] for j in opposed if codebook.items[j] in codebook.keys]


def _lacks_guessing(responses: Responses, record: Record) -> bool:
    """Whether low scorers clearly beat the curves of the items with a key, in a subsample.

    A model with guessing or careless classes is not judged, nor is a joint mode, whose curves are
    shrunk. Neither are the items of a bank.
    """
    parameters, control = record.parameters, record.control
    if record.method != "refined" or parameters.kinds.has_guessing.any() or record.careless:
        return False
    is_judged = (
        record.codebook.has_key & parameters.traits.loadings.any(axis=1) & ~record.table.banked
    )
    if not is_judged.any():
        return False
    most_cells = max(control.tuning_cells, control.trial_answers * len(is_judged))
    with Workers(1, False) as workers:
        sample = open_sample(_some_respondents(responses, most_cells), workers)
        bins = residual_sums(sample, record.whole_model.pooled(record.sizes), False).bins
    return shows_guessing(bins[:, np.flatnonzero(is_judged)], control)


def _some_respondents(responses: Responses, most_cells: int) -> Responses:
    """Evenly spaced respondents with about `most_cells` answers, in memory and without groups."""
    parts, spans = zip(*some_parts(responses.parts), strict=True)
    pieces = map_parts(_some_rows, parts, [most_cells // len(parts)] * len(parts))
    rows = np.concatenate(
        [span.start + piece[0] for span, piece in zip(spans, pieces, strict=True)]
    )
    return replace(
        Responses(responses.codebook, (), pd.RangeIndex(len(rows))),
        parts=(MemoryPart(stack_codes([codes for _, codes in pieces])),),
        weights=None if responses.weights is None else responses.weights[rows],
    )


def _some_rows(codes: Codes, most_cells: int) -> tuple[np.ndarray, Codes]:
    """The positions and the codes of evenly spaced rows that hold about `most_cells` cells."""
    n_rows = codes.shape[0]
    # A sparse matrix counts only its answers.
    n_wanted = max(1, most_cells * n_rows // max(codes.size, 1))
    rows = np.array(evenly_spaced_positions(n_rows, n_wanted), np.intp)
    return rows, codes[rows]
