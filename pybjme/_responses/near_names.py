"""Which of some names a given one was probably meant to be.

A name's *parts* are its runs of letters and its numbers, whatever their case, punctuation and
leading zeros. In items' names the number matters most: q10 is no misspelling of q1.
"""

import difflib
import re
from collections.abc import Hashable, Iterable

Parts = tuple[str, ...]

_SLIP = 0.88  # the likeness of five letters and the same with one left out, or of more


class NearNames:
    """Some names, among which to look for others."""

    def __init__(self, names: Iterable[Hashable]) -> None:
        self._names = list(names)
        self._by_parts = {_joined(_parts(name)): name for name in reversed(self._names)}
        self._by_stem = {stem: name for name in reversed(self._names) for stem in _stems(name)}
        self._by_numbers: dict[Parts, dict[str, Hashable]] = {}
        for name in self._names:
            self._by_numbers.setdefault(_numbers(name), {})[_letters(name)] = name

    def same(self, name: object) -> Hashable | None:
        """The name that is this one in another spelling, with a prefix or a suffix, or with a slip.

        So Q5, q_05 and q5.1 are all q5. It is None if there is none.
        """
        whole = _joined(_parts(name))
        for parts in (whole, *_stems(name)):
            if parts and parts in self._by_parts:
                return self._by_parts[parts]
        if whole in self._by_stem:
            return self._by_stem[whole]
        candidates = self._by_numbers.get(_numbers(name), {})
        close = difflib.get_close_matches(_letters(name), candidates, n=1, cutoff=_SLIP)
        return candidates[close[0]] if close and close[0] else None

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
    """What is left of a name without its last part, or its first, as far as that has a number."""
    parts = _parts(name)
    return [_joined(rest) for rest in (parts[:-1], parts[1:]) if any(map(str.isdecimal, rest))]


def _numbers(name: object) -> Parts:
    """A name's numbers."""
    return tuple(filter(str.isdecimal, _parts(name)))


def _letters(name: object) -> str:
    """A name's letters."""
    return "".join(part for part in _parts(name) if not part.isdecimal())


def _digits(name: object) -> list[set[str]]:
    """The digits in each of a name's numbers, which stay if one is doubled or two are swapped."""
    return [set(number) for number in _numbers(name)]
