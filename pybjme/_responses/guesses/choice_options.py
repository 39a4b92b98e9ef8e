"""Which answers to a multiple-choice item are its options, where `categories=` does not say."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise

from pybjme._files.cells import Value, fold
from pybjme._responses.answers import Answers, by_size

_LEVEL = 0.05
_WIDEST_GAP = 3  # between two letters of one item's options


def common_answers(keyed: Sequence[Answers]) -> list[Value]:
    """Return the answers that at least half of the items with a key have."""
    uses = Counter(value for column in keyed for value in column.counts)
    return [value for value, n in uses.items() if n >= len(keyed) / 2]


def odd_marks(column: Answers) -> list[Value]:
    """Return the answers that are unlike an item's options, which are letters, digits or words.

    A sign such as "*" is unlike all three. Among letters, so are a number, a double mark such as
    "AB" and a letter far down the alphabet. Among digits, so is a double mark such as 13.
    """
    if not all(map(_is_spelled, column.right)):
        return []
    spelled = [value for value in column.counts if _is_spelled(value)]
    words = [value for value in spelled if isinstance(value, str | bool)]
    letters = list(filter(_is_letter, words))
    if all(map(_is_letter, column.right)) and letters and _are_most(letters, words, column):
        return column.outside(_first_run([*letters, *column.right], column.right))
    odd = column.outside(spelled)
    if all(isinstance(option, str | bool) for option in column.right):
        numbers = [value for value in spelled if not isinstance(value, str | bool)]
        # A question may also have such options as "none", 1 and 2.
        return odd + numbers if words[1:] and set(numbers) <= {7, 8, 9, 88, 99, -9, -99} else odd
    digits = [value for value in spelled if type(value) is int and 0 < value <= 9]
    doubles = [value for value in spelled if _is_double_mark(value, digits)]
    # Where the respondents write a number themselves, many others occur.
    if len(digits) + len(doubles) + 2 >= len(spelled) and max(column.right, key=by_size) in digits:
        return odd + doubles
    return odd


def _is_spelled(value: Value) -> bool:
    """Whether an answer has any letter or digit."""
    return any(map(str.isalnum, str(value)))


def _is_letter(value: Value) -> bool:
    """Whether an answer is a single letter."""
    return isinstance(value, str) and len(value) == 1 and value.isalpha()


def _are_most(some: Sequence[Value], of: Sequence[Value], column: Answers) -> bool:
    """Whether `some` answers fill over three quarters of the cells that those in `of` do."""
    return column.share(some) > 0.75 * column.share(of)


def _first_run(letters: list[Value], right: tuple[Value, ...]) -> list[Value]:
    """Return the `letters` before a wide gap if they begin at A or B and hold the key; else all."""
    ordered = sorted({str(letter).lower()[0] for letter in letters})
    for cut, (low, high) in enumerate(pairwise(ordered), start=1):
        if ord(high) - ord(low) > _WIDEST_GAP:
            is_run = cut > 1 and ordered[0] in "ab" and set(map(fold, right)) <= set(ordered[:cut])
            return list(ordered[:cut]) if is_run else letters
    return letters


def _is_double_mark(value: Value, digits: Sequence[Value]) -> bool:
    """Whether a number spells several of an item's options, the `digits`, in rising order."""
    text = str(value)
    is_rising = all(a < b for a, b in pairwise(text))
    return len(text) > 1 and is_rising and set(text) <= set(map(str, digits))


def likely_options(column: Answers, usual: Collection[frozenset[Value]]) -> set[Value]:
    """Return an item's options, folded: those chosen, and some of the test's `usual` ones.

    Those come as the different sets of them that items have, and only the sets that overlap with
    this item's count, as a test may alternate A to D with F to J.

    A usual option counts although nobody chose it if it is a letter or a digit before one of the
    item's own, as B is before C. The others count if the wrong answers are so few that all of those
    could well have gone unchosen.
    """
    right = set(map(fold, column.right))
    chosen = {fold(value): n for value, n in column.counts.items() if value not in column.strays}
    own = right | chosen.keys()
    labels = {label for labels in usual if labels & own for label in labels}
    if 2 * len(own & labels) <= len(own):  # such as T and F among A to D
        return own
    last = max(map(by_size, own))
    own |= {label for label in labels if len(str(label)) == 1 and by_size(label) < last}
    n_unseen, n_distractors = len(labels - own), len((labels | own) - right)
    n_wrong = sum(n for value, n in chosen.items() if value not in right)
    # The chance of that, if all ways of sharing the wrong answers out are alike beforehand.
    n_bars = max(n_distractors - 1, n_unseen)
    is_likely = math.comb(n_bars, n_unseen) > _LEVEL * math.comb(n_wrong + n_bars, n_unseen)
    return own | labels if is_likely else own
