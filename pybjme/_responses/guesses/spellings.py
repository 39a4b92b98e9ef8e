"""Warn of groups, levels or clusters that may be one, spelled in several ways."""

import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable

from pybjme._wording import listing


def about_spellings(what: str, labels: Iterable[Hashable]) -> list[str]:
    """Return a list with one warning if labels differ only in case, spaces or a final stop.

    Otherwise the list is empty. `what` starts the sentence, as "Some groups" does.
    """
    by_plain_spelling = defaultdict(list)
    for label in labels:
        if isinstance(label, str):
            plain = "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
            by_plain_spelling[plain].append(label)
    sets = [listing(alike) for alike in by_plain_spelling.values() if len(alike) > 1]
    if not sets:
        return []
    text = f"{what} were kept apart, though they are spelled nearly alike: {'; '.join(sets[:5])}."
    return [f"{text} If they are the same, spell them the same."]
