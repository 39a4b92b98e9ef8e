"""Tell the items from ids, dates, free text and background variables, when nobody says which.

A column is "numbered" if its name ends in a number or is in a series, and "in a series" if three or
more names differ only in their numbers. Its "scale" is the set of its answers. It has a "hint" if
its name has a word for a background variable. `WIDE` is the most values that a rating scale has.
"""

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

    Making one applies all the rules, which set `left_out` on the columns. The `chosen` columns are
    known to be items.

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
        """Return the columns that are not left out, and have at least two different answers."""
        return [column for column in self.columns if not column.left_out and len(column.counts) > 1]

    def _undecided(self) -> list[Answers]:
        """Return the varying columns that are neither left out nor known to be items."""
        return [column for column in self._remaining() if column not in self._chosen]

    def _leave_out(self, column: Answers, reason: str, *, doubt: bool = True) -> None:
        """Leave a column out for a `reason`, and with `doubt` mark it for a warning.

        There is no warning if its name hints at a background variable and is not numbered.
        """
        column.left_out = reason
        if doubt and (column in self._numbered or not has_hint(column.name)):
            self._doubted.add(column)

    def _by_type(self, column: Answers) -> str | None:
        """Return why a column's values show that it is no item, or None.

        It may hold dates or times, row names, or ids in an unbroken run, or be a constant with the
        name of a background variable.
        """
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
        """Leave out the columns of mostly text that are ids, free text or of no known order.

        One with few different answers stays if they are mostly of a standard scale, or if it is
        numbered and they repeat. Without a hint in its name it also stays if it shares answers with
        other columns, or if its answers repeat and most columns are such text.
        """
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
        """Leave out the numeric columns that are measurements, ids, or far above the items' scale.

        A column with more than `WIDE` values is left to `_screen_long_scale`, which keeps sliders.
        """
        columns = [c for c in self._undecided() if not c.order and c.share(c.texts) <= 0.5]
        numbers = {column: _numbers(column) for column in columns}
        mostly_wide = sum(map(is_wide, numbers.values())) >= len(self._remaining()) / 2
        stems = self.names.stems
        n_wide_by_stem = Counter(stems[c.position] for c in columns if len(numbers[c]) > WIDE)
        few_have_fractions = sum(bool(c.fractions) for c in columns) <= len(columns) / 4
        usual_top = median(values[-1] for values in numbers.values()) if numbers else 0
        for column, values in numbers.items():
            in_series = column in self._in_series
            stem = stems[column.position]
            # Imputation adds fractions to a short scale; a prorated sum score has a long one.
            n_whole = len(values) - len(column.fractions)
            if column.fractions and (n_whole <= WIDE or column.share(column.fractions) > 0.5):
                share = column.share(column.fractions)
                is_measured = len(values) > WIDE and share > 0.5
                # Such as a grade average, or a series of test scores, beside whole answers.
                if in_series:
                    series = (c for c in columns if stems[c.position] == stem)
                    is_apart = is_measured and all(c.fractions for c in series)
                else:
                    is_apart = is_measured or (few_have_fractions and n_whole > 1 and share > 0.25)
                if is_apart and not mostly_wide:
                    self._leave_out(column, "measurements, not categories")
            elif n_whole > MAX_CATEGORIES + 3:
                are_ids = len(column.counts) == column.total and not in_series
                self._leave_out(column, "ids" if are_ids else _TOO_MANY, doubt=not are_ids)
            elif len(values) > WIDE:
                has_wide_series = in_series and n_wide_by_stem[stem] >= 3
                self._screen_long_scale(column, values, mostly_wide or has_wide_series)
            elif usual_top <= WIDE < values[0] and values[1:2] == [values[0] + 1]:
                self._leave_out(column, f"numbers from {values[0]} to {values[-1]}")

    def _screen_long_scale(self, column: Answers, values: list[float], has_peers: bool) -> None:
        """Leave out a column of many `values`, such as ages, unless it is a slider or long scale.

        The values are sorted, and must span at most 100 or lie within ±100. The column then stays
        if it `has_peers` that are as long, has a slider's ends, or is numbered and plausible as a
        scale. One that is only plausible stays with a warning if under half of the columns are
        numbered.
        """
        low, high = values[0], values[-1]
        bounded = high - low <= 100 or -100 <= low < high <= 100
        has_slider_ends = (
            high == 100 or (low <= 10 and high >= 90) or (low < 0 and abs(low + high) <= 10)
        )
        gapless = 0 <= low <= 1 and len(values) >= 0.7 * (high - low + 1)
        plausible = (gapless or (low < 10 and high > 60)) and not column.fractions
        if bounded and (has_peers or has_slider_ends or (plausible and column in self._numbered)):
            return
        if bounded and plausible and sum(self.names.numbered) < len(self.columns) / 2:
            self._suspect.add(column)
        else:
            self._leave_out(column, f"numbers from {low} to {high}")

    def _screen_hints(self) -> None:
        """Leave out "education" or "weight", unless named and answered as the items are.

        A column with such a word in its name is compared with the columns that have none. If it
        stays and is still doubtful, it is marked for a warning.
        """
        hinted = {c for c in self._undecided() if c not in self._in_series and has_hint(c.name)}
        plain = set(self._remaining()) - hinted
        if not hinted or len(plain) < 2:
            return
        scales = {column.scale for column in plain}
        items_are_numbered = len(plain & self._numbered) >= 0.8 * len(plain)
        for column in hinted:
            answers = column.scale
            is_whole_name = is_hint(column.name)
            is_rating = (
                len(answers) > 2 and column.texts and standard_order(frozenset(column.counts))
            )
            is_like = any(2 * len(answers & scale) > len(answers | scale) for scale in scales)
            if is_whole_name:
                fits = answers in scales or (is_like and len(answers) > WIDE)
            else:
                fits = answers in scales or is_like or bool(is_rating)
            if not fits or (is_whole_name and items_are_numbered):
                column.left_out = "background"
                if not is_whole_name:
                    self._doubted.add(column)
            elif is_whole_name or (items_are_numbered and column not in self._numbered):
                self._suspect.add(column)

    def _screen_neighbours(self) -> None:
        """Among numbered items, leave out what stands with age and sex and has another scale.

        It goes through each run of neighbouring columns that are not numbered. In a run without a
        background variable, an odd scale is only marked for a warning. In one that is mostly left
        out, the columns between those go too.
        """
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
                if sum(peer.scale == column.scale for peer in odd) > 3:
                    continue  # a second questionnaire
                if background:
                    self._leave_out(column, "named and coded unlike the numbered items")
                elif not any(column.scale <= scale for scale in scales):
                    self._suspect.add(column)
            left_out_places = [i for i, column in enumerate(run) if column.left_out]
            if background and len(left_out_places) > len(run) / 2:
                for column in run[left_out_places[0] : left_out_places[-1]]:
                    if column in undecided and not column.left_out:
                        self._leave_out(column, "among the background variables")

    def _screen_scales(self) -> None:
        """Beside items on one short scale, leave out a lone long one and warn of any other.

        The long one goes only if it was doubtful already. A short one is marked for a warning if it
        is a 0/1 dummy, or has two or more codes outside the usual scale.
        """
        remaining = self._remaining()
        uses = Counter(column.scale for column in remaining)
        usual = max(uses, key=uses.__getitem__, default=frozenset())
        dummies = {c for c in remaining if c.scale == {0, 1} and len(usual) > 3}
        odd = [c for c in remaining if not c.scale <= usual or c in dummies]
        if len(usual) > WIDE or len(remaining) - len(odd) < max(5, len(remaining) / 2):
            return
        for column in set(odd) - self._chosen - self._in_series:
            # More than three alike are a second questionnaire, and sliders have been judged.
            if column.texts or column.order or uses[column.scale] > 3:
                continue
            values = _numbers(column)
            if len(values) > WIDE and column in self._suspect:
                self._leave_out(column, f"numbers from {values[0]} to {values[-1]}")
            # One stray code has a check of its own.
            elif column in dummies or (len(values) <= WIDE and len(set(values) - usual) > 1):
                self._suspect.add(column)


def _are_permutations(columns: list[Answers]) -> bool:
    """Return whether m columns together hold m consecutive numbers, all equally often.

    Ranks and display positions do. It takes three columns, 20 cells of each number, and counts that
    are not the same in all columns.
    """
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
    """Return a column's different numbers, sorted, without such missing codes as -99 and 999.

    Codes from 0 to 100 always stay, and all do if none would be left.
    """
    values = sorted(v for v in column.counts if not isinstance(v, str))
    if values[0] >= 0 and values[-1] <= 100:
        return values
    return [v for v in values if 0 <= v <= 100 or not is_sentinel(v)] or values
