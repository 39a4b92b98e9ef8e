"""Tell the items from ids, dates, free text and background variables, when nobody says which."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from itertools import groupby
from statistics import median

from pybjme._files.cells import fold
from pybjme._files.table import Log, Table
from pybjme._limits import MAX_CATEGORIES
from pybjme._responses.answers import Answers
from pybjme._responses.guesses.names import Names, has_hint, is_hint, is_unnamed
from pybjme._responses.guesses.strays import WIDE, is_sentinel, is_wide
from pybjme._responses.scales import is_scale_word, standard_order
from pybjme._wording import arg, listing

_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}\b.*|\d{1,2}:\d\d.*")
_TOO_MANY = f"more than {MAX_CATEGORIES} different values"


def screen_columns(
    columns: list[Answers], names: Sequence[Hashable], about: Table, chosen: set[Answers]
) -> None:
    """Set `left_out`, to the reason, on each of the `columns` that seems to be no item.

    `names` are those of all the table's columns. The `chosen` columns are known to be items, and
    always stay. The log of `about` gets a note of what was left out, and a warning of any doubt.
    """
    Screening(columns, Names(names, about), chosen).report(about.log)


class Screening:
    """Which columns are not items, and why.

    A column that looks like a damaged item stays in, so that it is refused by name. Where a
    column could be either, the choice comes with a warning.
    """

    def __init__(self, columns: list[Answers], names: Names, chosen: set[Answers]) -> None:
        self.columns, self.names, self._chosen = columns, names, chosen
        self._numbered = {column for column in columns if names.numbered[column.position]}
        self._in_series = {column for column in columns if names.in_series[column.position]}
        self._doubted: set[Answers] = set()  # among those left out
        self._suspect: set[Answers] = set()  # among those kept
        for column in set(columns) - chosen:
            column.left_out = names.rules_out(column.position) or self._by_type(column) or ""
        self._screen_text()
        self._screen_kinds()
        self._screen_numbers()
        self._screen_hints()
        self._screen_neighbours()
        self._screen_scales()

    def report(self, log: Log) -> None:
        """Note what was left out, and warn of the doubtful cases."""
        cure = f"To choose the items yourself, give {arg.items}."
        for doubted, lines in ((False, log.notes), (True, log.warnings)):
            groups: dict[str, list[object]] = {}
            for column in self.columns:
                if column.left_out and (column in self._doubted) == doubted:
                    groups.setdefault(column.left_out, []).append(column.name)
            if text := "; ".join(f"{listing(names, 40)} ({why})" for why, names in groups.items()):
                lines.append(f"Left out, as not items: {text}. {cure}")
        if kept := listing(c.name for c in self._remaining() if c in self._suspect):
            log.warnings.append(
                f"Kept as items, though they may be background variables: {kept}. {cure}"
            )

    def _remaining(self) -> list[Answers]:
        return [column for column in self.columns if not column.left_out and len(column.counts) > 1]

    def _undecided(self) -> list[Answers]:
        return [column for column in self._remaining() if column not in self._chosen]

    def _leave_out(self, column: Answers, reason: str, *, doubt: bool = True) -> None:
        column.left_out = reason
        if doubt and (column in self._numbered or not has_hint(column.name)):
            self._doubted.add(column)

    def _by_type(self, column: Answers) -> str | None:
        dates = [] if column.order else list(filter(_DATE.fullmatch, column.texts))
        if column.tally.is_time or (dates and column.share(dates) > 0.8):
            return "dates or times"
        n = len(column.counts)
        if n > 1 and n == column.total and not column.fractions:
            if is_unnamed(column.name):
                return "row names"
            if n > 11 and column.is_whole and max(column.counts) - min(column.counts) == n - 1:
                return "ids"
        if n < 2 and column not in self._numbered and is_hint(column.name):
            return "background"
        return None

    def _screen_text(self) -> None:
        texts = [c for c in self._undecided() if c.texts and c.share(c.texts) > 0.5 and not c.order]
        closed = [column for column in texts if len(column.counts) <= WIDE + 3]
        uses = Counter(fold(text) for column in closed for text in column.texts)
        mostly_text = len(closed) > len(self._remaining()) / 2
        for column in texts:
            n = len(column.counts)
            repeats = n <= column.total / 2
            is_shared = sum(uses[fold(text)] > 1 for text in column.texts) > 1
            if n > WIDE + 3:
                spaced = any(" " in text for text in column.texts)
                column.left_out = "ids" if n == column.total and not spaced else "free text"
            elif not (
                standard_order(frozenset(column.counts))
                or column.share(filter(is_scale_word, column.texts)) > 0.5
                or (column in self._numbered and repeats)
                or (not has_hint(column.name) and (is_shared or (mostly_text and repeats)))
            ):
                reason = f"text with no known order: {listing(column.texts, 5)}"
                self._leave_out(column, reason if repeats else "free text", doubt=repeats)

    def _screen_kinds(self) -> None:
        """Leave out display positions, check boxes and embedded data, unless they are the items."""
        columns = self._undecided()
        kinds = {c: kind for c in columns if (kind := self.names.suspects(c.position))}
        if len(kinds) > 0.8 * len(columns):
            kinds = {}
        # Positions may share the stem of their names, or only their range.
        alike: dict[object, list[Answers]] = defaultdict(list)
        for column in columns:
            if column.is_whole:
                alike[self.names.stems[column.position]].append(column)
                alike[min(column.counts), max(column.counts)].append(column)
        for group in filter(_are_permutations, alike.values()):
            kinds |= dict.fromkeys(group, "display positions or ranks")
        if len(self._remaining()) - len(kinds) >= 2:
            self._doubted.update(kinds)
            for column, kind in kinds.items():
                column.left_out = kind

    def _screen_numbers(self) -> None:
        columns = [c for c in self._undecided() if not c.order and c.share(c.texts) <= 0.5]
        numbers = {column: _numbers(column) for column in columns}
        mostly_wide = sum(map(is_wide, numbers.values())) >= len(self._remaining()) / 2
        stems = Counter(self.names.stems[c.position] for c in columns if len(numbers[c]) > WIDE)
        few_have_fractions = sum(bool(c.fractions) for c in columns) <= len(columns) / 4
        top = median(values[-1] for values in numbers.values()) if numbers else 0
        for column, values in numbers.items():
            in_series = column in self._in_series
            # Imputation adds fractions to a short scale; a prorated sum score has a long one.
            wholes = len(values) - len(column.fractions)
            if column.fractions and (wholes <= WIDE or column.share(column.fractions) > 0.5):
                measured = len(values) > WIDE and column.share(column.fractions) > 0.5
                # Such as a grade average, or a series of test scores, beside whole answers.
                stem = self.names.stems[column.position]
                is_apart = (
                    measured
                    and all(c.fractions for c in columns if self.names.stems[c.position] == stem)
                    if in_series
                    else measured
                    or (few_have_fractions and wholes > 1 and column.share(column.fractions) > 0.25)
                )
                if is_apart and not mostly_wide:
                    self._leave_out(column, "measurements, not categories")
            elif wholes > MAX_CATEGORIES + 3:
                ids = len(column.counts) == column.total and not in_series
                self._leave_out(column, "ids" if ids else _TOO_MANY, doubt=not ids)
            elif len(values) > WIDE:
                peers = in_series and stems[self.names.stems[column.position]] >= 3
                self._screen_long_scale(column, values, mostly_wide or peers)
            elif values[0] > max(top, WIDE) and top <= WIDE and values[1:2] == [values[0] + 1]:
                self._leave_out(column, f"numbers from {values[0]} to {values[-1]}")

    def _screen_long_scale(self, column: Answers, values: list[float], has_peers: bool) -> None:
        """Keep sliders and long rating scales, but not ages or sum scores."""
        low, high = values[0], values[-1]
        bounded = high - low <= 100 or -100 <= low < high <= 100
        ends = high == 100 or (low <= 10 and high >= 90) or (low < 0 and abs(low + high) <= 10)
        gapless = 0 <= low <= 1 and len(values) >= 0.7 * (high - low + 1)
        plausible = (gapless or (low < 10 and high > 60)) and not column.fractions
        if bounded and (has_peers or ends or (plausible and column in self._numbered)):
            return
        if bounded and plausible and sum(self.names.numbered) < len(self.columns) / 2:
            self._suspect.add(column)
        else:
            self._leave_out(column, f"numbers from {low} to {high}")

    def _screen_hints(self) -> None:
        """Leave out "education" or "weight", unless named and answered as the items are."""
        hinted = {c for c in self._undecided() if c not in self._in_series and has_hint(c.name)}
        plain = set(self._remaining()) - hinted
        if not hinted or len(plain) < 2:
            return
        scales = {column.scale for column in plain}
        numbered = len(plain & self._numbered) >= 0.8 * len(plain)
        for column in hinted:
            own, whole = column.scale, is_hint(column.name)
            rated = len(own) > 2 and column.texts and standard_order(frozenset(column.counts))
            is_like = any(2 * len(own & scale) > len(own | scale) for scale in scales)
            fits = own in scales or (is_like and len(own) > WIDE if whole else is_like or rated)
            if not fits or (whole and numbered):
                column.left_out = "background"
                if not whole:
                    self._doubted.add(column)
            elif whole or (numbered and column not in self._numbered):
                self._suspect.add(column)

    def _screen_neighbours(self) -> None:
        """Among numbered items, leave out what stands with age and sex and has another scale."""
        remaining = self._remaining()
        items = self._numbered.intersection(remaining)
        if len(items) == len(remaining) or len(items) < max(5, len(remaining) / 2):
            return
        scales, undecided = {column.scale for column in items}, set(self._undecided())
        if len(scales) > max(2, len(items) / 4):
            return
        for is_numbered, group in groupby(self.columns, self._numbered.__contains__):
            run = [] if is_numbered else list(group)
            background = any(column.left_out == "background" for column in run)
            odd = [column for column in run if column in undecided and column.scale not in scales]
            for column in odd:
                if sum(other.scale == column.scale for other in odd) > 3:
                    continue  # a second questionnaire
                if background:
                    self._leave_out(column, "named and coded unlike the numbered items")
                elif not any(column.scale <= scale for scale in scales):
                    self._suspect.add(column)
            out = [i for i, column in enumerate(run) if column.left_out]
            if background and len(out) > len(run) / 2:
                for column in run[out[0] : out[-1]]:
                    if column in undecided and not column.left_out:
                        self._leave_out(column, "among the background variables")

    def _screen_scales(self) -> None:
        """Beside items on one short scale, leave out a lone long one and warn of any other."""
        remaining = self._remaining()
        uses = Counter(frozenset(column.scale) for column in remaining)
        usual = max(uses, key=uses.__getitem__, default=frozenset())
        dummies = {c for c in remaining if c.scale == {0, 1} and len(usual) > 3}
        odd = [c for c in remaining if not c.scale <= usual or c in dummies]
        if len(usual) > WIDE or len(remaining) - len(odd) < max(5, len(remaining) / 2):
            return
        for column in set(odd) - self._chosen - self._in_series:
            # More than three alike are a second questionnaire, and sliders have been judged.
            if column.texts or column.order or uses[frozenset(column.scale)] > 3:
                continue
            values = _numbers(column)
            if len(values) > WIDE and column in self._suspect:
                self._leave_out(column, f"numbers from {values[0]} to {values[-1]}")
            # One stray code has a check of its own.
            elif column in dummies or (len(values) <= WIDE and len(set(values) - usual) > 1):
                self._suspect.add(column)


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
