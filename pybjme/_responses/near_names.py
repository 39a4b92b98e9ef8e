"""Which of some names a given one was probably meant to be.

A name's *parts* are its runs of letters and its numbers, whatever their case, punctuation and
leading zeros. In items' names the number matters most: q10 is no misspelling of q1.
"""

import difflib
import re
from collections.abc import Hashable, Iterable

Parts = tuple[str, ...]

_FEWEST_LETTERS = 5  # of a name in which a letter left out is a slip, and makes no other name


class NearNames:
    """Some names, among which to look for others."""

    def __init__(self, names: Iterable[Hashable]) -> None:
        self._names = list(names)
        self._by_parts = {_joined(_parts(name)): name for name in reversed(self._names)}
        self._by_stem = {stem: name for name in reversed(self._names) for stem in _stems(name)}

    def same(self, name: object) -> Hashable | None:
        """The name that is this one in another spelling, or but for a part or a letter.

        So Q5, q_05 and q5.1 are all q5. It is None if there is none.
        """
        whole = _joined(_parts(name))
        for parts in (whole, *_stems(name)):
            if parts and parts in self._by_parts:
                return self._by_parts[parts]
        return self._by_stem.get(whole)

    def closest(self, name: object) -> Hashable | None:
        """As `same`, or else a name that is merely like this one, and has no other digits."""
        if (found := self.same(name)) is not None:
            return found
        digits = _digits(name)
        candidates = {
            str(other).casefold(): other
            for other in self._names
            if not digits or _digits(other) in (digits, [])
        }
        close = difflib.get_close_matches(str(name).casefold(), candidates, n=1, cutoff=0.75)
        return candidates[close[0]] if close else None


def _parts(name: object) -> Parts:
    """The parts of a name, in their order."""
    found = re.findall(r"\d+|[^\W\d_]+", str(name).casefold())
    return tuple((part.lstrip("0") or "0") if part.isdecimal() else part for part in found)


def _joined(parts: Parts) -> Parts:
    """The parts with neighbouring words as one, so that sets_goals is SetsGoals."""
    return tuple(re.sub(r"(?<=\D) (?=\D)", "", " ".join(parts)).split())


def _stems(name: object) -> list[Parts]:
    """The name without its last or its first part, if a number is left, or without one letter."""
    parts = _parts(name)
    stems = [_joined(rest) for rest in (parts[:-1], parts[1:]) if any(map(str.isdecimal, rest))]
    parts = _joined(parts)
    for p, part in enumerate(parts):
        if not part.isdecimal() and len(part) >= _FEWEST_LETTERS:
            shorter = (part[:i] + part[i + 1 :] for i in range(len(part)))
            stems += [(*parts[:p], word, *parts[p + 1 :]) for word in shorter]
    return stems


def _digits(name: object) -> list[set[str]]:
    """The digits in each of a name's numbers, which stay if one is doubled or two are swapped."""
    return [set(number) for number in _parts(name) if number.isdecimal()]
