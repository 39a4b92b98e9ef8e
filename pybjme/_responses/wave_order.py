"""The waves of a column, in the order of time.

Numbers, dates and categories have an order of their own. So has text that differs only in one
number, such as "week 2" and "week 10". Any other text has none, as "post" comes before "pre" in the
alphabet, and the user must give it.
"""

import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._errors import InputError
from pybjme._files.cells import MissingCodes, parse
from pybjme._responses.groups import find_label, first_repeat
from pybjme._responses.respondents import Place
from pybjme._wording import arg, listing, show

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d(:\d\d)?)?)?")
_WITH_ONE_NUMBER = re.compile(r"(\D*)(\d+(?:\.\d+)?)(\D*)")


def ordered_waves(
    column: pd.Series,
    given_order: Sequence[Any] | None,
    value_labels: Mapping[Any, str],
    missing: MissingCodes,
    place: Place,
) -> tuple[NDArray[np.intp], tuple[Hashable, ...]]:
    """Return each row's wave as a number from 0, and the waves' names from the first to the last.

    A wave whose code has one of the `value_labels` goes by that. A row without a wave is refused,
    and `place` says where it is.
    """
    spelling_of_row, spellings = pd.factorize(column)
    values = [_value_of(cell, missing) for cell in spellings.tolist()]
    code_of_spelling, codes = pd.factorize(pd.Index(values, dtype=object, tupleize_cols=False))
    code_of_row = np.append(code_of_spelling, -1)[spelling_of_row]
    if code_of_row.min() < 0:
        raise InputError(
            f"{show(column.name)} gives no wave in {place(int(code_of_row.argmin()))}. Fill it in, "
            "or remove the row."
        )
    names = [value_labels.get(code, code) for code in codes]
    if len(set(names)) < len(names):
        names = list(codes)
    if given_order is None:
        ranks = _own_ranks(list(codes), column)
        # Stata's encode numbers text in alphabetical order.
        by_code = [names[wave] for wave in sorted(range(len(names)), key=ranks.__getitem__)]
        if all(code in value_labels for code in codes) and _is_alphabetical(by_code):
            ranks = _own_ranks(names, column.astype(object))
    else:
        ranks = _given_ranks(list(codes), names, list(given_order))
    order = sorted(range(len(names)), key=ranks.__getitem__)
    return np.argsort(order)[code_of_row], tuple(names[wave] for wave in order)


def _value_of(cell: Any, missing: MissingCodes) -> Any:
    """A cell as a number, a time or tidy text, or None if it is blank or a `missing` code."""
    if not isinstance(cell, str | int | float):
        return cell
    value = parse(cell)
    return None if value is None or value in missing else value


def _given_ranks(codes: list[Any], names: list[Any], given: list[Any]) -> list[int]:
    """Each wave's place in the `given` order, where it may stand by its name or by its code."""
    ranks = []
    for code, name in zip(codes, names, strict=True):
        rank = find_label(name, given)
        if rank is None:
            rank = find_label(code, given)
        if rank is None:
            raise InputError(
                f"{arg.wave_order:name} lacks the wave {show(name)}. List all of {listing(names)}, "
                "from the first to the last."
            )
        ranks.append(rank)
    if pair := first_repeat(ranks):
        first, second = (show(names[wave]) for wave in pair)
        raise InputError(
            f"The waves {first} and {second} both match {show(given[ranks[pair[0]]])} in "
            f"{arg.wave_order:name}. Spell them alike in the data if they are one wave, or else "
            "list each by its own name."
        )
    if len(given) > len(ranks):
        extra = [wave for rank, wave in enumerate(given) if rank not in ranks]
        raise InputError(
            f"{arg.wave_order:name} has {listing(extra)} twice, or the data do not have it. List "
            f"each of {listing(names)} once."
        )
    return ranks


def _own_ranks(codes: list[Any], column: pd.Series) -> list[Any]:
    """A value for each wave by which they sort in time. Waves without such values are refused."""
    if pair := first_repeat([str(code).casefold() for code in codes]):
        first, second = (show(codes[wave]) for wave in pair)
        raise InputError(
            f"The waves {first} and {second} of {show(column.name)} differ only in case. Spell "
            f"them alike if they are one wave, or else list all waves in {arg.wave_order}."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories.tolist()
        # pandas and R put the levels in alphabetical order unless they are told otherwise.
        if column.cat.ordered or not _is_alphabetical(levels):
            return [find_label(code, levels) for code in codes]
    is_text = [isinstance(code, str) for code in codes]
    if not any(is_text) or all(_ISO_DATE.fullmatch(str(code)) for code in codes):
        return codes
    parts = [match for code in codes if (match := _WITH_ONE_NUMBER.fullmatch(str(code)))]
    frames = {(_folded(match[1]), _folded(match[3])) for match in parts}
    numbers = [float(match[2]) for match in parts]
    # A hyphen may be a minus sign, as in "D-7".
    if len(set(numbers)) == len(codes) and len(frames) == 1 and not parts[0][1].endswith("-"):
        return numbers
    raise InputError(
        f"The waves of {show(column.name)} are text, which has no order in time. List them from "
        f"the first to the last, as in {arg.wave_order(codes[:12])}."
    )


def _is_alphabetical(labels: list[Any]) -> bool:
    """Whether labels are sorted as text, with or without regard to case and accents."""
    return labels in (sorted(labels, key=str), sorted(labels, key=_folded))


def _folded(label: Any) -> str:
    """A label as text in lower case and without accents, by which R's locales sort."""
    letters = unicodedata.normalize("NFKD", str(label).casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))
