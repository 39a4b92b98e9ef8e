"""Tell the user of codes that are probably not answers but undeclared marks for "no answer"."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from pybjme._errors import InputError
from pybjme._responses.advice import advise_missing
from pybjme._responses.answers import Answers, Locate
from pybjme._responses.log import Log
from pybjme._responses.off_scale import (
    WIDE,
    Counts,
    far_codes,
    is_sentinel,
    near_codes,
)
from pybjme._wording import arg, count, listing, show

Strays = list[tuple[Answers, list[int]]]


def check_strays(
    rated: list[Answers],
    choices: list[Answers],
    columns: Sequence[Answers],
    log: Log,
    locate: Locate,
) -> None:
    """Refuse codes far off an item's scale, and warn of those that are just off it.

    `rated` are the items to be ordered by their codes and `choices` those to be scored by a key;
    the advice spares the rest of the `columns`.
    """
    counts = [_in_order(column) for column in rated]
    _refuse_two_digit_scores(rated, counts)
    if far := _found(rated, far_codes(counts)):
        raise _far_off(far, columns, locate)
    _warn(_found(rated, near_codes(counts)), "fitted as a category", columns, log)
    # Numbered options have no scale, but a far code among them is suspect all the same.
    options = [_in_order(column) for column in choices]
    usual = [{c: n for c, n in own.items() if not is_sentinel(c)} for own in options]
    numbered = [j for j, own in enumerate(usual) if len(own) > 1 and max(own) <= 9]
    near = near_codes([usual[j] for j in numbered])
    odd = [
        [*filter(is_sentinel, options[j]), *codes] for j, codes in zip(numbered, near, strict=True)
    ]
    _warn(_found([choices[j] for j in numbered], odd), "scored as an option", columns, log)


def _in_order(column: Answers) -> Counts:
    return dict(sorted(column.counts.items()))


def _found(items: list[Answers], codes: list[list[int]]) -> Strays:
    return [(column, own) for column, own in zip(items, codes, strict=True) if own]


def _is_two_digit_scoring(counts: Counts) -> bool:
    """Whether the first digit is the credit and the second the kind of answer, as in TIMSS."""
    codes = [code for code in counts if code == 79 or (not is_sentinel(code) and code < 90)]
    if not 2 < len(codes) <= WIDE or codes[0] < 0:
        return False
    tens = Counter(code // 10 for code in codes)
    are_usual = all(c // 10 in (0, 1, 2, 3, 7) and (c % 10 < 6 or c in (19, 29, 79)) for c in codes)
    # A slider's answers may fall on such numbers too, but would not leave the gaps or the pairs.
    has_kinds = 7 in tens or any(n > 1 for ten, n in tens.items() if ten)
    two_digits = sum(counts[code] for code in codes if code >= 10) > sum(counts.values()) / 4
    has_gap = max(b - a for a, b in pairwise(codes)) > 5
    return are_usual and 1 in tens and has_kinds and two_digits and has_gap


def _refuse_two_digit_scores(items: list[Answers], counts: list[Counts]) -> None:
    scored = [j for j, own in enumerate(counts) if _is_two_digit_scoring(own)]
    is_slider_data = sum(len(own) > WIDE for own in counts) > len(scored)
    if scored and not is_slider_data:
        raise InputError(
            f"Item {show(items[scored[0]].name)} has the codes {listing(counts[scored[0]])}, which "
            "look like two-digit scores: the first digit is the credit, and the second the kind of "
            f"answer. Recode {listing((items[j].name for j in scored), 6)} to the credit, such as "
            "20 and 21 to 2, 10 and 11 to 1, and the wrong answers 70 to 79 to 0. If the codes are "
            f"steps of a scale, list them in {arg.categories}."
        )


def _far_off(found: Strays, columns: Sequence[Answers], locate: Locate) -> InputError:
    column, strays = found[0]
    rest = [value for value in column.counts if value not in strays]
    others = f" Such codes are also in {listing((c.name for c, _ in found[1:]), 6)}."
    advice = advise_missing(columns, {c.position: codes for c, codes in found})
    return InputError(
        f"Item {column.name!r} has the code {strays[0]}{locate(column.position, strays[0])}, far "
        f"off its scale of {min(rest)} to {max(rest)}.{others if found[1:] else ''} If it means "
        f'"no answer", declare it with {advice}; if it is a slip, correct it; if it is an answer, '
        f"list the item's codes in {arg.categories}."
    )


def _warn(found: Strays, treatment: str, columns: Sequence[Answers], log: Log) -> None:
    sentences = []
    for code in sorted({code for _, codes in found for code in codes}):
        having = [column for column, codes in found if code in codes]
        cells = count(sum(column.counts[code] for column in having), "cell")
        sentences.append(
            f"The code {code} lies off the scale of the other answers ({cells}, in "
            f"{listing((column.name for column in having), 6)}) and was {treatment}."
        )
    if sentences:
        advice = advise_missing(columns, {column.position: codes for column, codes in found})
        verb, them = ("they mean", "them") if sentences[1:] else ("it means", "it")
        log.warn(f'{" ".join(sentences)} If {verb} "no answer", declare {them} with {advice}.')
