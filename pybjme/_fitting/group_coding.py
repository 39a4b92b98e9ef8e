"""Groups whose answers were coded differently, as when one file runs from 0 and another from 1.

The sign is a code that a group never uses, although its other answers predict many cases. If the
other groups have k cases and the group should have e, the chance that it has none of the k is
(k / (k + e))^k. The evidence is minus the logarithm of that.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from pybjme._errors import DataWarning
from pybjme._fitting.diagnosis import Finding
from pybjme._kernels.layout import Floats
from pybjme._responses import Responses
from pybjme._responses.codebook import Category
from pybjme._wording import arg, listing, show

_LEVEL = 0.001  # the chance of a false alarm, over all groups and codes
_WORTH_NAMING = 3.0  # once the groups are known to differ, this evidence names a further code
_STRETCH = 1.5  # a group's latent responses may be this many times narrower than the others'
_SHOWN = 6


def about_coding(responses: Responses, counts: Floats) -> list[Finding]:
    """A warning for the codes that only some groups use. `counts` has the shape (G, J, C)."""
    if (groups := responses.groups) is None:
        return []
    counts, book = counts * _weight_scales(responses)[:, None, None], responses.codebook
    total, sizes = counts.sum(axis=0), counts.sum(axis=2)
    evidence = np.array([_evidence(own, np.maximum(total - own, 0)) for own in counts])
    places: dict[Category, list[tuple[int, int]]] = {}
    for j, codes in enumerate(book.categories):
        for c, code in enumerate(codes):
            places.setdefault(code, []).append((j, c))

    def sentence(code: Category, items: np.ndarray, cells: Floats) -> str:
        having = cells.any(axis=1)
        lacking = ~having & sizes[:, items].any(axis=1)
        how, named = (
            ("occurs only", having)
            if having.sum() <= max(lacking.sum(), 2)
            else ("never occurs", lacking)
        )
        labels = listing((groups.labels[g] for g in np.flatnonzero(named)), _SHOWN)
        where = (
            ""
            if len(items) == len(book.items)
            else f" (in {listing((book.items[j] for j in items), _SHOWN)})"
        )
        return f"{show(code)} {how} in {labels}{where}"

    found, is_beyond_chance = [], False
    for code, pairs in places.items():
        items, columns = np.transpose(pairs)
        cells, own = counts[:, items, columns], evidence[:, items, columns]
        # The same respondents answer all items, so their evidence is worth less than its sum.
        n_items = np.maximum((sizes[:, items] > 0).sum(axis=1), 1)
        pooled = (own.sum(axis=1) / np.sqrt(n_items) * ~cells.any(axis=1)).max()
        alone = own.max(axis=0) > np.log(len(counts) * book.n_categories.sum() / _LEVEL)
        is_beyond_chance |= alone.any() or pooled > np.log(len(counts) * len(places) / _LEVEL)
        if pooled > _WORTH_NAMING:
            found.append(sentence(code, items, cells))
        elif alone.any():
            worst = own.max(axis=1).argmax()
            alone &= cells[worst] == 0
            found.append(sentence(code, items[alone], cells[:, alone]))
    if not is_beyond_chance:
        return []
    message = (
        f"The groups seem to have different answer codes: {'; '.join(found[:_SHOWN])}"
        f"{'; and more' * (len(found) > _SHOWN)}. The fit takes a code to mean the same in every "
        "group, so the groups' means and DIF would then be wrong. Recode the answers to one scale, "
        f'or declare a code that means "no answer" with {arg.missing}.'
    )
    return [(message, DataWarning)]


def _weight_scales(responses: Responses) -> Floats:
    """What brings each group's weights down to its effective number of respondents, shape (G,)."""
    assert responses.groups is not None
    numbers, weights = responses.groups.numbers, responses.weights
    if weights is None:
        return np.ones(len(responses.groups.labels))
    return np.minimum(np.bincount(numbers, weights) / np.bincount(numbers, weights**2), 1)


def _evidence(own: Floats, others: Floats) -> Floats:
    """Against chance, for each category that a group lacks; all shapes are (J, C)."""
    ratios = own / (others + 1)
    between = np.zeros(own.shape)
    between[:, 1:-1] = np.minimum(ratios[:, :-2], ratios[:, 2:]) / 2
    # For a category without cases in the group, e / k by each of the places where it can lie.
    odds = between + _below(own, others) + _below(own[:, ::-1], others[:, ::-1])[:, ::-1]
    return others * np.log1p(odds) * (own == 0)


def _below(own: Floats, others: Floats) -> Floats:
    """The odds e / k under a group's lowest answer, if it were only shifted on the trait."""
    items, first = np.arange(len(own)), (own > 0).argmax(axis=1)
    is_below = np.arange(own.shape[1]) < first[:, None]
    n, lowest = own.sum(axis=1), own[items, first]
    k, beside = (others * is_below).sum(axis=1), others[items, first]
    rest = others.sum(axis=1) - k - beside
    with np.errstate(divide="ignore", invalid="ignore"):
        # The width of that answer's category on the normal scale. One more case widens a rare one.
        width = ndtri(1 - rest / (k + beside + 1 + rest)) - ndtri(k / (k + beside + 1 + rest))
        width = np.where(rest > 1e-6, width, 1)  # the others' last category has no width to measure
        odds = n * ndtr(ndtri(lowest / n) - _STRETCH * width) / k
    return np.where((k > 1e-6) & (lowest < n), odds, 0)[:, None] * is_below
