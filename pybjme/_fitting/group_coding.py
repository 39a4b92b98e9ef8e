"""Groups whose answers were coded differently, as when one file runs from 0 and another from 1.

The sign is a code that a group never uses, although its other answers predict many cases. If the
other groups have k cases and the group should have e, the chance that it has none of the k is
(k / (k + e))^k. The "evidence" is minus the logarithm of that, k log(1 + e / k), and e / k is
called the "odds".

There are G groups, and J items with at most C categories. A code is a category's label in the data.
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
    """A warning for the codes that only some groups use. `counts` has the shape (G, J, C).

    The evidence for a code is judged in each item singly, and pooled over the items that have it.
    The warning is given if either passes a Bonferroni limit at `_LEVEL`.
    """
    if (groups := responses.groups) is None:
        return []
    codebook = responses.codebook
    counts = counts * _weight_scales(responses)[:, None, None]
    total = counts.sum(axis=0)
    sizes = counts.sum(axis=2)
    evidence = np.array([_evidence(group, np.maximum(total - group, 0)) for group in counts])
    # For each code, the items that have it and its category's number in each.
    places: dict[Category, list[tuple[int, int]]] = {}
    for j, codes in enumerate(codebook.categories):
        for c, code in enumerate(codes):
            places.setdefault(code, []).append((j, c))

    def sentence(code: Category, items: np.ndarray, cells: Floats) -> str:
        """Say which groups have, or else lack, a `code`, from its counts `cells` (G, items)."""
        having = cells.any(axis=1)
        lacking = ~having & sizes[:, items].any(axis=1)
        if having.sum() <= max(lacking.sum(), 2):
            how, named = "occurs only", having
        else:
            how, named = "never occurs", lacking
        labels = listing((groups.labels[g] for g in np.flatnonzero(named)), _SHOWN)
        where = ""
        if len(items) != len(codebook.items):
            where = f" (in {listing((codebook.items[j] for j in items), _SHOWN)})"
        return f"{show(code)} {how} in {labels}{where}"

    sentences = []
    is_beyond_chance = False
    for code, pairs in places.items():
        items, columns = np.transpose(pairs)
        cells = counts[:, items, columns]
        code_evidence = evidence[:, items, columns]
        # The same respondents answer all items, so their evidence is worth less than its sum.
        n_items = np.maximum((sizes[:, items] > 0).sum(axis=1), 1)
        pooled = (code_evidence.sum(axis=1) / np.sqrt(n_items) * ~cells.any(axis=1)).max()
        is_clear_item = code_evidence.max(axis=0) > np.log(
            len(counts) * codebook.n_categories.sum() / _LEVEL
        )
        is_beyond_chance |= is_clear_item.any() or pooled > np.log(
            len(counts) * len(places) / _LEVEL
        )
        if pooled > _WORTH_NAMING:
            sentences.append(sentence(code, items, cells))
        elif is_clear_item.any():
            worst = code_evidence.max(axis=1).argmax()
            is_clear_item &= cells[worst] == 0
            sentences.append(sentence(code, items[is_clear_item], cells[:, is_clear_item]))
    if not is_beyond_chance:
        return []
    more = "; and more" if len(sentences) > _SHOWN else ""
    message = (
        f"The groups seem to have different answer codes: {'; '.join(sentences[:_SHOWN])}"
        f"{more}. The fit takes a code to mean the same in every "
        "group, so the groups' means and DIF would then be wrong. Recode the answers to one scale, "
        f'or declare a code that means "no answer" with {arg.missing}.'
    )
    return [(message, DataWarning)]


def _weight_scales(responses: Responses) -> Floats:
    """The factor that brings each group's weights down to its effective size, shape (G,).

    It is Σ w / Σ w² within the group, and at most one.
    """
    assert responses.groups is not None
    numbers, weights = responses.groups.numbers, responses.weights
    if weights is None:
        return np.ones(len(responses.groups.labels))
    return np.minimum(np.bincount(numbers, weights) / np.bincount(numbers, weights**2), 1)


def _evidence(group_counts: Floats, other_counts: Floats) -> Floats:
    """The evidence k log(1 + e / k) against chance, for each category that a group lacks.

    The counts are those of the group and of all other groups together. The odds e / k are predicted
    from the neighbouring categories, or from the normal tail if the category lies beyond all that
    the group uses. A category that the group uses gets zero. All shapes are (J, C).
    """
    ratios = group_counts / (other_counts + 1)
    between = np.zeros(group_counts.shape)
    between[:, 1:-1] = np.minimum(ratios[:, :-2], ratios[:, 2:]) / 2
    # For a category without cases in the group, e / k by each of the places where it can lie.
    below = _odds_below_lowest(group_counts, other_counts)
    above = _odds_below_lowest(group_counts[:, ::-1], other_counts[:, ::-1])[:, ::-1]
    odds = between + below + above
    return other_counts * np.log1p(odds) * (group_counts == 0)


def _odds_below_lowest(group_counts: Floats, other_counts: Floats) -> Floats:
    """The odds e / k for the categories under a group's lowest answer, and else 0; shape (J, C).

    k is the other groups' count in those categories. e is the count that the group would have there
    if it were only shifted on a normal trait: its normal tail beyond `_STRETCH` times the width
    that its lowest category has in the other groups.
    """
    items = np.arange(len(group_counts))
    first = (group_counts > 0).argmax(axis=1)
    is_below = np.arange(group_counts.shape[1]) < first[:, None]
    n = group_counts.sum(axis=1)
    n_lowest = group_counts[items, first]
    # The other groups' counts under, in and above the group's lowest category.
    k = (other_counts * is_below).sum(axis=1)
    n_beside = other_counts[items, first]
    n_above = other_counts.sum(axis=1) - k - n_beside
    with np.errstate(divide="ignore", invalid="ignore"):
        # The width of that answer's category on the normal scale. One more case widens a rare one.
        total = k + n_beside + 1 + n_above
        width = ndtri(1 - n_above / total) - ndtri(k / total)
        # The others' last category has no width to measure.
        width = np.where(n_above > 1e-6, width, 1)
        odds = n * ndtr(ndtri(n_lowest / n) - _STRETCH * width) / k
    return np.where((k > 1e-6) & (n_lowest < n), odds, 0)[:, None] * is_below
