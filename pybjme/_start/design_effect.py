"""By how much a survey's design raises the sampling variance of the items' associations.

Zeros, factors, facets and the tests of fit all rest on what pairs of items share beyond the main
factors. Dividing the weights by the mean design effect of those products gives each of them the
first-order correction of Rao and Scott (1984, Annals of Statistics).
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._responses.parts import dense, spread_out

_MOST_ITEMS, _FEWEST_ITEMS = 200, 8


def design_effect(sample: Sample, control: Control) -> float:
    """For weights with a mean of one. No model is needed for it."""
    assert sample.survey is not None
    counts, answers = sample.counts_by_group, sample.counts.sum(axis=1)
    items = np.flatnonzero(answers >= np.median(answers) / 2)
    items = items[spread_out(len(items), _MOST_ITEMS)]
    counts, codes = counts[:, items], np.arange(counts.shape[2])
    centred = codes - (counts @ codes / np.maximum(counts.sum(axis=2), 1e-12))[..., None]
    centred /= np.sqrt(np.maximum((counts * centred**2).sum(axis=(0, 2)), 1e-12))[:, None]
    scores = np.pad(centred, [(0, 0), (0, 0), (1, 0)]).astype(np.float32)

    # A cluster's mean on a factor would pass for an association, so the large components go.
    values, vectors = np.linalg.eigh(sample.add_up(_products, None, items, scores))
    rest = vectors[:, : max(np.count_nonzero(values <= 1), 1)]
    n_chosen = int(np.sqrt(2 * control.design_effect_work / sample.n_rows))
    chosen = spread_out(len(items), max(n_chosen, _FEWEST_ITEMS))
    projection = (rest @ rest[chosen].T * np.sqrt(answers[items][chosen])).astype(np.float32)
    pieces = sample.add_up(_residuals, None, items, scores, projection, chosen)

    units = sample.survey.units
    residuals, seen, weights = (np.concatenate(column) for column in zip(*pieces, strict=True))
    residuals, seen, by_design, simple = residuals.T.copy(), seen.T.copy(), 0.0, 0.0
    for j in range(1, len(chosen)):
        products, both = residuals[:j] * residuals[j], seen[:j] & seen[j]
        products -= both * (products @ weights / np.maximum(both @ weights, 1e-12))[:, None]
        by_design += float((units.deviations(units.totals((products * weights).T)) ** 2).sum())
        simple += float((products**2 @ weights).sum())
    # Without any pair to go by, Kish's formula allows for the weights at least.
    return (
        by_design / simple
        if min(by_design, simple) > 0
        else float(weights @ weights / weights.sum())
    )


def _scored(
    block: RespondentBlock, items: NDArray, scores: Floats
) -> tuple[Floats, NDArray[np.int8]]:
    codes = dense(block.codes(np.arange(block.n_rows))[:, items])
    return scores[block.group].take(codes + scores.shape[2] * np.arange(len(items))), codes


def _products(
    block: RespondentBlock, _: None, items: NDArray, scores: Floats
) -> tuple[None, Floats]:
    values = _scored(block, items, scores)[0] * np.sqrt(block.unpack(block.weights))
    return None, (values.T @ values).astype(np.float64)


def _residuals(
    block: RespondentBlock,
    _: None,
    items: NDArray,
    scores: Floats,
    projection: Floats,
    chosen: list[int],
) -> tuple[None, list]:
    values, codes = _scored(block, items, scores)
    seen = codes[:, chosen] > 0
    return None, [(values @ projection * seen, seen, block.row_weights)]
