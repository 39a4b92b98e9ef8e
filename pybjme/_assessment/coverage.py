"""How much of each scale the respondents answered, and item-rest correlations within that part.

In booklets and adaptive tests nobody answers all items, so the figures of the complete sum describe
a test that nobody took.

There are J items, C categories at most and K scales. A key is 1, −1 for a reversed item, or 0 for
an item outside the scale. All sums over respondents are weighted.
"""

import numpy as np

from pybjme._assessment.pair_sums import answer_lists
from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats


def coverage(sample: Sample, values: Floats, keys: Floats, control: Control) -> dict[str, Floats]:
    """Measure how completely each scale was answered, and its item-rest correlations.

    The categories count as `values` (J, C), and `keys` (J, K) assigns the items to the scales.

    Returns
    -------
    shares : shape (K,)
        The mean share of a scale's items that was answered, by those who answered any.
    n_complete : shape (K,)
        The summed weight of those who answered all.
    item_rest : shape (J, K)
        The correlation of an item with the mean of the other items that a respondent answered.
        All are keyed and centred, so that the booklets' difficulty does not count.

    Where every item has nearly all answers, no pass is made. The shares are then those among all
    respondents, and the other two are NaN.
    """
    counts = sample.counts
    is_member = keys != 0
    n_answers = counts.sum(axis=1)  # by item
    n_items = np.maximum(is_member.sum(axis=0), 1)  # by scale
    if n_answers.min() >= control.nearly_complete * sample.size:
        shares = n_answers @ is_member / n_items / sample.size
        unknown = np.full(keys.shape, np.nan)
        return {"shares": shares, "n_complete": unknown[0], "item_rest": unknown}
    means = (counts * values).sum(axis=1) / np.maximum(n_answers, 1e-300)
    sums = sample.add_up(_block_sums, None, values - means[:, None], keys)
    n_answering, n_complete = sums[:2, 0]
    sizes, item_sums, rest_sums, item_squares, rest_squares, products = sums[2:]
    with np.errstate(divide="ignore", invalid="ignore"):
        scatter_products = (item_squares - item_sums**2 / sizes) * (
            rest_squares - rest_sums**2 / sizes
        )
        item_rest = (products - item_sums * rest_sums / sizes) / np.sqrt(scatter_products)
        shares = n_answers @ is_member / n_items / n_answering
    return {"shares": shares, "n_complete": n_complete, "item_rest": item_rest}


def _block_sums(
    block: RespondentBlock, _: None, centred: Floats, keys: Floats
) -> tuple[None, Floats]:
    """One block's weighted sums for coverage and item-rest correlations, shape (8, J, K).

    `centred` (J, C) has the categories' values less their item's mean. Entry [0, 0, k] counts who
    answered any of scale k's items, and [1, 0, k] who answered all. Layers 2 to 7 sum 1, x, r, x²,
    r² and x r, where x is the keyed answer to item j, and r is the mean of the respondent's other
    keyed answers in scale k. Those without another answer are left out of these six. The None is
    the block's state, which this pass does not use.
    """
    sums = np.zeros((8, *keys.shape))
    for answers in answer_lists(block):
        n_rows, n_items = answers.shape
        for k, key in enumerate(keys.T):
            cells = np.flatnonzero(key[answers.items])
            rows, items = answers.rows[cells], answers.items[cells]
            x = centred[items, answers.categories[cells]] * key[items]
            n_answered = np.bincount(rows, minlength=n_rows)
            sums[0, 0, k] += answers.weights @ (n_answered > 0)
            sums[1, 0, k] += answers.weights @ (n_answered == np.count_nonzero(key))
            n_others = n_answered[rows] - 1
            rest_mean = (np.bincount(rows, x, n_rows)[rows] - x) / np.maximum(n_others, 1)
            weights = answers.weights[rows] * (n_others > 0)
            for layer, term in enumerate(
                (1, x, rest_mean, x * x, rest_mean * rest_mean, x * rest_mean), 2
            ):
                sums[layer, :, k] += np.bincount(items, weights * term, n_items)
    return None, sums
