"""New answers to multiple-choice items that are the scores 0 and 1, and not the chosen options."""

from collections.abc import Hashable, Mapping, Sequence

from pybjme._errors import InputError
from pybjme._files.table import Log
from pybjme._responses.answers import Answers
from pybjme._responses.codebook import Key
from pybjme._wording import count, listing, show

_SCORES = frozenset({0, 1})
# Where 1 is also an option, fewer answers may be that option and a code 0 for no answer.
_FEWEST_ANSWERS = 20


def keys_for_scores(
    columns: Sequence[Answers], keys: Mapping[Hashable, Key], log: Log
) -> dict[Hashable, Key]:
    """Return keys that take 1 for right and 0 for wrong, if the answers can only be scores.

    That is so if the items with a key have no other answers, of which some are no option. The
    result is empty if the answers are options, and what could be either is refused.
    """
    keyed = [c for c in columns if c.name in keys and set(keys[c.name].options) != _SCORES]
    answers = {answer for column in keyed for answer in column.scale}
    unknown = [c for c in keyed if c.counts and c.outside(keys[c.name].options)]
    if 1 not in answers or not unknown:
        return {}
    if not answers <= _SCORES:
        for column in unknown:
            if column.scale <= _SCORES and 1 in column.outside(keys[column.name].options):
                raise _in_doubt(column, keys[column.name], "other items have options")
        return {}
    for column in keyed:
        if any(score in column.missing for score in _SCORES):
            raise _in_doubt(column, keys[column.name], "one of those is declared as missing")
    has_option_1 = any(1 in keys[column.name].options for column in keyed)
    if has_option_1 and sum(column.total for column in keyed) < _FEWEST_ANSWERS:
        raise _in_doubt(unknown[0], keys[unknown[0].name], "1 is also an option")
    log.notes.append(
        f"Took the answers to {count(len(keyed), 'multiple-choice item')} as scored already, with "
        "1 for right and 0 for wrong."
    )
    return {c.name: Key((1,), (0,), keys[c.name].omitted) for c in keyed}


def _in_doubt(column: Answers, key: Key, why: str) -> InputError:
    """Return the error for an item that looks scored, with the reason `why` it may not be."""
    return InputError(
        f"Item {show(column.name)} looks scored 0 and 1 already, but {why}. Give the options that "
        f"were chosen, {listing(key.options)}: for scores, the right option in place of 1 and any "
        "wrong one in place of 0. Leave the cell of a missing answer empty."
    )
