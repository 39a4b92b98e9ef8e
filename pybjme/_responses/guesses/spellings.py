"""Warn of groups, levels or clusters that may be one, spelled in several ways."""

import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable

from pybjme._wording import listing


def about_spellings(what: str, labels: Iterable[Hashable]) -> list[str]:
    """A warning if labels differ in nothing but case, spaces or a final stop."""
    alike = defaultdict(list)
    for text in (label for label in labels if isinstance(label, str)):
        alike["".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")].append(
            text
        )
    sets = [listing(own) for own in alike.values() if own[1:]]
    text = f"{what} were kept apart, though they are spelled nearly alike: {'; '.join(sets[:5])}."
    return [f"{text} If they are the same, spell them the same."] if sets else []
