"""By how much a survey's design raises the sampling variance of the items' associations.

Zeros, factors, facets and the tests of fit all rest on what pairs of items share beyond the main
factors. Dividing the weights by the mean design effect of those products gives each of them the
first-order correction of Rao and Scott (1984, Annals of Statistics).

Notation: G groups, N respondents, and C categories at most. An answer's *code* is its category from
1 on, or 0 if it is missing. Its *value* is the code, centred in its group and scaled so that the
item's weighted sum of squares is one. A missing answer has the value zero. The functions of a
block of respondents return None in the place of a state, as they keep none.
"""

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._responses.parts import dense, evenly_spaced_positions

_MOST_ITEMS = 200  # whose principal components are taken
_FEWEST_ITEMS = 8  # whose pairs are averaged over


def design_effect(sample: Sample, control: Control) -> float:
    """Return the mean design effect of the products of two items' residuals.

    A residual is what the principal components with eigenvalues over one leave of an answer, so no
    model is needed. The result is the variance of the products' weighted totals under the survey's
    clusters and strata, over that under simple random sampling, each summed over pairs of items.
    The weights must have a mean of one.
    """
    assert sample.survey is not None
    n_answers = sample.counts.sum(axis=1)
    items = np.flatnonzero(n_answers >= np.median(n_answers) / 2)
    items = items[evenly_spaced_positions(len(items), _MOST_ITEMS)]
    code_values = _code_values(sample.counts_by_group[:, items])

    # A cluster's mean on a factor would pass for an association, so the large components go.
    correlations = sample.add_up(_block_products, None, items, code_values)
    eigenvalues, vectors = np.linalg.eigh(correlations)
    minor = vectors[:, : max(np.count_nonzero(eigenvalues <= 1), 1)]
    n_chosen = int(np.sqrt(2 * control.design_effect_work / sample.n_rows))
    chosen = evenly_spaced_positions(len(items), max(n_chosen, _FEWEST_ITEMS))
    projection = (minor @ minor[chosen].T * np.sqrt(n_answers[items][chosen])).astype(np.float32)
    by_block = sample.add_up(_block_residuals, None, items, code_values, projection, chosen)
    residuals, is_seen, weights = (np.concatenate(parts) for parts in zip(*by_block, strict=True))
    residuals, is_seen = residuals.T.copy(), is_seen.T.copy()  # now with a row for each item

    units = sample.survey.units
    design_variance = simple_variance = 0.0
    for j in range(1, len(chosen)):
        # The products of item j with each earlier one, centred among those who answered both.
        products = residuals[:j] * residuals[j]
        has_pair = is_seen[:j] & is_seen[j]
        products -= has_pair * (products @ weights / np.maximum(has_pair @ weights, 1e-12))[:, None]
        unit_totals = units.totals((products * weights).T)
        design_variance += float((units.deviations(unit_totals) ** 2).sum())
        simple_variance += float((products**2 @ weights).sum())
    if min(design_variance, simple_variance) > 0:
        return design_variance / simple_variance
    # Without any pair to go by, Kish's formula allows for the weights at least.
    return float(weights @ weights / weights.sum())


def _code_values(counts: Floats) -> Floats:
    """Return the value of each code (G, items, 1 + C), from the category `counts` (G, items, C)."""
    categories = np.arange(counts.shape[2])
    means = counts @ categories / np.maximum(counts.sum(axis=2), 1e-12)
    centred = categories - means[..., None]
    centred /= np.sqrt(np.maximum((counts * centred**2).sum(axis=(0, 2)), 1e-12))[:, None]
    return np.pad(centred, [(0, 0), (0, 0), (1, 0)]).astype(np.float32)


def _values_and_codes(
    block: RespondentBlock, items: NDArray, code_values: Floats
) -> tuple[Floats, NDArray[np.int8]]:
    """Return the values and the codes of a block's answers to `items`; each (rows, items)."""
    codes = dense(block.codes(np.arange(block.n_rows))[:, items])
    flat_places = codes + code_values.shape[2] * np.arange(len(items))
    return code_values[block.group].take(flat_places), codes


def _block_products(
    block: RespondentBlock, _: None, items: NDArray, code_values: Floats
) -> tuple[None, Floats]:
    """Return a block's weighted sums of products of the answers' values, shape (items, items)."""
    values = _values_and_codes(block, items, code_values)[0] * np.sqrt(block.unpack(block.weights))
    return None, (values.T @ values).astype(np.float64)


def _block_residuals(
    block: RespondentBlock,
    _: None,
    items: NDArray,
    code_values: Floats,
    projection: Floats,
    chosen: list[int],
) -> tuple[None, list]:
    """Return a block's residuals on the `chosen` items, which of those were answered, and weights.

    The residuals (rows, chosen) are the values times `projection`, and zero for a missing answer.
    The three come as a list of one tuple, so that adding the blocks' results joins them.
    """
    values, codes = _values_and_codes(block, items, code_values)
    is_seen = codes[:, chosen] > 0
    return None, [(values @ projection * is_seen, is_seen, block.row_weights)]
