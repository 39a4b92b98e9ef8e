"""Tell the items from ids, dates, free text and background variables, when nobody says which."""

import re
from collections import Counter
from itertools import groupby
from statistics import median

from pybjme._files.cells import fold
from pybjme._files.table import Log
from pybjme._limits import MAX_CATEGORIES
from pybjme._responses.answers import Answers
from pybjme._responses.names import Names, has_hint, is_hint, is_unnamed
from pybjme._responses.scales import is_scale_word, standard_order
from pybjme._responses.strays import WIDE, is_sentinel, is_wide
from pybjme._wording import arg, listing

_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}\b.*|\d{1,2}:\d\d.*")
_TOO_MANY = f"more than {MAX_CATEGORIES} different values"


class Screening:
    """Which columns are not items, and why.

    A column that looks like a damaged item stays in, so that it is refused by name. Where a
    column could be either, the choice comes with a warning.
    """

    def __init__(self, columns: list[Answers], names: Names, chosen: set[int]) -> None:
        self.columns, self.names = columns, names
        self.reasons: dict[int, str] = {}
        self._doubted: set[int] = set()
        self._kept: set[int] = set()
        self._chosen = chosen
        for column in self._open():
            if reason := names.rules_out(column.position) or self._by_type(column):
                self.reasons[column.position] = reason
        self._screen_text()
        self._screen_kinds()
        self._screen_numbers()
        self._screen_hints()
        self._screen_neighbours()

    def report(self, log: Log) -> None:
        """Note what was left out, and warn of the doubtful cases."""
        for doubted, write in ((False, log.notes.append), (True, log.warnings.append)):
            groups: dict[str, list[object]] = {}
            for j, reason in sorted(self.reasons.items()):
                if (j in self._doubted) == doubted:
                    groups.setdefault(reason, []).append(self.names.names[j])
            if groups:
                text = "; ".join(f"{listing(group, 40)} ({why})" for why, group in groups.items())
                write(
                    f"Left out, as not items: {text}. To choose the items yourself, give "
                    f"{arg.items}."
                )
        if kept := [c.name for c in self.columns if c.position in self._kept - {*self.reasons}]:
            log.warnings.append(
                f"Kept as items, though they may be background variables: {listing(kept)}. To "
                f"choose the items yourself, give {arg.items}."
            )

    def _remaining(self) -> list[Answers]:
        return [c for c in self.columns if c.position not in self.reasons and len(c.counts) > 1]

    def _open(self) -> list[Answers]:
        return [c for c in self.columns if c.position not in self._chosen]

    def _undecided(self) -> list[Answers]:
        return [c for c in self._remaining() if c.position not in self._chosen]

    def _leave_out(self, column: Answers, reason: str, *, doubt: bool = True) -> None:
        self.reasons[column.position] = reason
        if doubt and (self.names.numbered[column.position] or not has_hint(column.name)):
            self._doubted.add(column.position)

    def _by_type(self, column: Answers) -> str | None:
        if column.tally.is_time or (
            column.texts
            and not column.order
            and column.share(text for text in column.texts if _DATE.fullmatch(text)) > 0.8
        ):
            return "dates or times"
        n = len(column.counts)
        if n > 1 and n == column.total and not column.fractions:
            if is_unnamed(column.name):
                return "row names"
            if n > 11 and column.is_whole and max(column.counts) - min(column.counts) == n - 1:
                return "ids"
        if n < 2 and not self.names.numbered[column.position] and is_hint(column.name):
            return "background"
        return None

    def _screen_text(self) -> None:
        texts = [c for c in self._undecided() if c.texts and c.share(c.texts) > 0.5 and not c.order]
        closed = [column for column in texts if len(column.counts) <= WIDE + 3]
        uses = Counter(fold(text) for column in closed for text in column.texts)
        mostly_text = len(closed) > len(self._remaining()) / 2
        for column in texts:
            repeats = len(column.counts) <= column.total / 2
            if len(column.counts) > WIDE + 3:
                single = len(column.counts) == column.total
                spaced = any(" " in text for text in column.texts)
                reason = "ids" if single and not spaced else "free text"
                self._leave_out(column, reason, doubt=False)
            elif not (
                standard_order(frozenset(column.counts))
                or column.share(filter(is_scale_word, column.texts)) > 0.5
                or (self.names.numbered[column.position] and repeats)
                or (
                    not has_hint(column.name)
                    and (
                        sum(uses[fold(t)] > 1 for t in column.texts) > 1
                        or (mostly_text and repeats)
                    )
                )
            ):
                reason = f"text with no known order: {listing(column.texts, 5)}"
                self._leave_out(column, reason if repeats else "free text", doubt=repeats)

    def _screen_kinds(self) -> None:
        """Leave out display positions, check boxes and embedded data, unless they are the items."""
        columns = self._undecided()
        kinds = {c.position: kind for c in columns if (kind := self.names.suspects(c.position))}
        if len(kinds) > 0.8 * len(columns):
            kinds = {}
        for group in self._alike(columns):
            if _are_permutations(group):
                kinds |= {column.position: "display positions or ranks" for column in group}
        if len(self._remaining()) - len(kinds) >= 2:
            self.reasons |= kinds
            self._doubted.update(kinds)

    def _alike(self, columns: list[Answers]) -> list[list[Answers]]:
        """Group columns of whole numbers by the stem of their names, and again by their range."""
        groups: dict[object, list[Answers]] = {}
        for column in columns:
            if column.is_whole:
                groups.setdefault(self.names.stems[column.position], []).append(column)
                groups.setdefault((min(column.counts), max(column.counts)), []).append(column)
        return list(groups.values())

    def _screen_numbers(self) -> None:
        columns = [c for c in self._undecided() if not c.order and c.share(c.texts) <= 0.5]
        numbers = {c.position: _numbers(c) for c in columns}
        wide = [c for c in columns if len(numbers[c.position]) > WIDE]
        mostly_wide = sum(map(is_wide, numbers.values())) >= len(self._remaining()) / 2
        stems = Counter(self.names.stems[c.position] for c in wide)
        top = median(values[-1] for values in numbers.values()) if numbers else 0
        for column in columns:
            j, values = column.position, numbers[column.position]
            # Imputation adds fractions to a short scale; a prorated sum score has a long one.
            wholes = len(values) - len(column.fractions)
            if column.fractions and (wholes <= WIDE or column.share(column.fractions) > 0.5):
                measured = len(values) > WIDE and column.share(column.fractions) > 0.5
                if measured and not (mostly_wide or self.names.in_series[j]):
                    self._leave_out(column, "measurements, not categories")
            elif wholes > MAX_CATEGORIES + 3:
                ids = len(column.counts) == column.total and not self.names.in_series[j]
                self._leave_out(column, "ids" if ids else _TOO_MANY, doubt=not ids)
            elif len(values) > WIDE:
                peers = self.names.in_series[j] and stems[self.names.stems[j]] >= 3
                self._screen_long_scale(column, values, mostly_wide or peers)
            elif values[0] > max(top, WIDE) and top <= WIDE and values[1:2] == [values[0] + 1]:
                self._leave_out(column, f"numbers from {values[0]} to {values[-1]}")

    def _screen_long_scale(self, column: Answers, values: list[float], has_peers: bool) -> None:
        """Keep sliders and long rating scales, but not ages or sum scores."""
        low, high = values[0], values[-1]
        numbered = self.names.numbered[column.position]
        bounded = high - low <= 100 or -100 <= low < high <= 100
        ends = high == 100 or (low <= 10 and high >= 90) or (low < 0 and abs(low + high) <= 10)
        gapless = 0 <= low <= 1 and len(values) >= 0.7 * (high - low + 1)
        plausible = (gapless or (low < 10 and high > 60)) and not column.fractions
        if bounded and (has_peers or ends or (plausible and numbered)):
            return
        if bounded and plausible and sum(self.names.numbered) < len(self.columns) / 2:
            self._kept.add(column.position)
        else:
            self._leave_out(column, f"numbers from {low} to {high}")

    def _screen_hints(self) -> None:
        """Leave out "education" or "weight", unless named and answered as the items are."""
        hinted = [
            column
            for column in self._undecided()
            if not self.names.in_series[column.position] and has_hint(column.name)
        ]
        places = {column.position for column in hinted}
        plain = [column for column in self._remaining() if column.position not in places]
        if not hinted or len(plain) < 2:
            return
        scales = {column.scale for column in plain}
        numbered = sum(self.names.numbered[c.position] for c in plain) >= 0.8 * len(plain)
        for column in hinted:
            own, whole = column.scale, is_hint(column.name)
            rated = len(own) > 2 and column.texts and standard_order(frozenset(column.counts))
            fits = (
                own in scales
                or (rated and not whole)
                or (
                    (not whole or len(own) > WIDE)
                    and any(2 * len(own & scale) > len(own | scale) for scale in scales)
                )
            )
            if whole and (numbered or not fits):
                self.reasons[column.position] = "background"
            elif not fits:
                self.reasons[column.position] = "background"
                self._doubted.add(column.position)
            elif whole or (numbered and not self.names.numbered[column.position]):
                self._kept.add(column.position)

    def _screen_neighbours(self) -> None:
        """Among numbered items, leave out what stands with age and sex and has another scale."""
        remaining, numbered = self._remaining(), self.names.numbered
        items = [column for column in remaining if numbered[column.position]]
        if len(items) == len(remaining) or len(items) < max(5, len(remaining) / 2):
            return
        scales = {column.scale for column in items}
        if len(scales) > max(2, len(items) / 4):
            return
        undecided = {column.position for column in self._undecided()}
        for is_numbered, group in groupby(self.columns, lambda c: numbered[c.position]):
            run = [] if is_numbered else list(group)
            background = any(self.reasons.get(c.position) == "background" for c in run)
            odd = [c for c in run if c.position in undecided and c.scale not in scales]
            for column in odd:
                if sum(other.scale == column.scale for other in odd) > 3:
                    continue  # a second questionnaire
                if background:
                    self._leave_out(column, "named and coded unlike the numbered items")
                elif not any(column.scale <= scale for scale in scales):
                    self._kept.add(column.position)
            out = [c.position for c in run if c.position in self.reasons]
            if background and len(out) > len(run) / 2:
                for column in run:
                    if out[0] < column.position < out[-1] and column.position in undecided - {*out}:
                        self._leave_out(column, "among the background variables")


def _are_permutations(columns: list[Answers]) -> bool:
    """Whether m columns hold m numbers, each exactly as often as the others."""
    if len(columns) < 3:
        return False
    cells: Counter[int] = Counter()
    for column in columns:
        cells.update(column.counts)
    is_run = len(cells) == len(columns) == max(cells) - min(cells) + 1
    # Columns with the very same counts are balanced by design, or made up.
    differ = any(column.counts != columns[0].counts for column in columns)
    return is_run and differ and len(set(cells.values())) == 1 and min(cells.values()) >= 20


def _numbers(column: Answers) -> list[float]:
    """Return a column's numbers in order, without such missing codes as -99 and 999."""
    values = sorted(v for v in column.counts if not isinstance(v, str))
    if values[0] >= 0 and values[-1] <= 100:
        return values
    return [v for v in values if 0 <= v <= 100 or not is_sentinel(v)] or values
