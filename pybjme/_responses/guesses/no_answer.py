"""Labels that say "no answer", as text, as levels, or as the value labels of a file's codes."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping

from pybjme._files.cells import Value, fold, labels_by_value, stated_number
from pybjme._files.table import Log
from pybjme._responses.answers import Answers, advise_missing, advise_omitted
from pybjme._wording import arg, count, listing, show

_NO_ANSWER = re.compile(
    r"(no|without) (answer|response|reply|data)( given)?|n/?a|nr|missing( (data|value))?"
    r"|not (answered|applicable|asked|administered|ascertained|stated|reached|available|presented)"
    r"( in survey)?"
    r"|(does not|doesnt|did not) apply( to me)?|inapplicable|iap|unanswered|omitted|unknown"
    r"|(legitimate |valid )?skip(ped)?|refus(ed|al|e)( to (answer|say))?|ref|rf"
    r"|(i )?(would )?(prefer|rather|choose) not (to )?(say|answer|respond|disclose)"
    r"|(i )?(declined?|(do not|dont) (want|wish))( to (say|answer|respond|state))?"
    r"|keine angabe|ka|verweigert|sans r[ée]ponse|refus|no contesta|nc|geen antwoord"
)
# These are also used for the midpoint of a scale.
_NO_OPINION = re.compile(
    r"(i )?(do not|dont|did not|didnt) (know|remember|recall)|dk|no opinion"
    r"|(i )?(cannot|cant) (say|choose|tell|judge|decide|remember|recall)"
    r"|unable to (say|judge|rate|answer)|wei(ss|ß) (ich )?nicht|(je )?ne sai[st] pas|nsp"
    r"|no sabe|no s[ée]|ns|weet (ik )?niet|non so|n[ãa]o sei|vet (ej|ikke)"
)
# This is a midpoint so often that it counts only where it is known to stand after the scale.
_UNSURE = re.compile(r"not sure|unsure")
# "Does not apply" is a step of the scale if another step is "Applies fully".
_STEMS = ("appl", "know", "respon", "sure")


def believe_labels(
    columns: list[Answers], value_labels: Mapping[Hashable, Mapping[object, str]], log: Log
) -> None:
    """Read as missing the answers whose labels say so, unless the user has listed them.

    A label is a text answer, a level, or one of the file's `value_labels` by column and code. The
    `columns` are changed in place, and the log gets a warning of all cells that were read so.
    """
    cells: Counter[str] = Counter()
    items: dict[str, list[Hashable]] = {}
    believed = {}
    for column in columns:
        labels = labels_by_value(value_labels.get(column.name, {}))
        # A level that nobody chose must not stay a step of the scale either.
        texts = [*column.texts, *(level for level in column.order or () if isinstance(level, str))]
        if not (no_answers := _no_answers(column, labels | {text: text for text in texts})):
            continue
        believed[column] = [code for code in no_answers if code in column.counts]
        for code in believed[column]:
            quoted = show(code) if code not in labels else f"{code} = {show(labels[code])}"
            cells[quoted] += column.counts[code]
            items.setdefault(quoted, []).append(column.name)
        column.remove(no_answers)
    if cells:
        places = [
            f"{quoted} ({count(n, 'cell')}, in {listing(items[quoted], 6)})"
            for quoted, n in cells.most_common(8)
        ]
        log.warnings.append(
            f'Read as missing, since the label says "no answer": {"; ".join(places)}. If it is a '
            f"step of the scale, list the item's answers in {arg.categories}; to confirm it as "
            f"missing, give {advise_missing(columns, believed)}.{advise_omitted(believed)}"
        )


def _no_answers(column: Answers, labels: Mapping[Value | None, str]) -> list[Value]:
    """Return the codes of a column whose `labels` mean "no answer".

    Words such as "refused" count anywhere. "Don't know" counts unless it stands between steps of
    the scale, and "not sure" only after its last step. A code is spared if `categories=`, `key=` or
    `omitted=` lists it, or if its label shares a word's stem with the steps, as "Does not apply"
    does with "Applies fully".
    """
    listed = [*column.given_order, *column.right]
    spared = set(map(fold, [*listed, *column.omitted]))
    kinds = {code: no_answer_pattern(text) for code, text in labels.items() if code is not None}
    if not any(kinds.values()):
        return []
    steps = [code for code in dict.fromkeys([*kinds, *column.counts]) if not kinds.get(code)]
    step_words = " ".join(labels.get(code, "") for code in steps).casefold()
    # An unlabelled stray code must not make the label beside it look like a midpoint.
    labelled = [code for code in steps if code in labels]
    places = [_place(code, column) for code in (labelled if labelled[1:] else steps)]
    step_places = [place for place in places if place is not None]
    no_answers = []
    for code, kind in kinds.items():
        is_step = any(stem in step_words and stem in labels[code].casefold() for stem in _STEMS)
        if not kind or is_step or fold(code) in spared:
            continue
        place = _place(code, column)
        is_inside = (
            place is not None and bool(step_places) and min(step_places) < place < max(step_places)
        )
        is_after = place is not None and bool(step_places) and place > max(step_places)
        if kind is _NO_ANSWER or (kind is _NO_OPINION and not is_inside) or is_after:
            no_answers.append(code)
    return no_answers


def no_answer_pattern(label: str) -> re.Pattern[str] | None:
    """Return the pattern that a label matches: `_NO_ANSWER`, `_NO_OPINION`, `_UNSURE`, or None.

    Each part of a label such as "Refused / don't know" must match one, and the first part's is
    returned.
    """
    text = re.sub("['’`´.]", "", label.casefold().replace("n/a", "na"))
    # Brackets hold a remark, as in "Refused (volunteered)", or else the whole label.
    outside = re.sub(r"\(.*?\)|\[.*?\]", "", text)
    text = outside if re.search(r"[^\W\d_]", outside) else text
    parts = [" ".join(re.findall(r"[^\W\d_]+", part)) for part in re.split(r"[/,;]| or | - ", text)]
    kinds = [
        next((kind for kind in (_NO_ANSWER, _NO_OPINION, _UNSURE) if kind.fullmatch(part)), None)
        for part in parts
        if part
    ]
    return kinds[0] if kinds and all(kinds) else None


def _place(answer: Value, column: Answers) -> float | None:
    """Return where an answer stands on its scale, or None if that is not known.

    That is its position among the column's levels, if it has any. Otherwise it is the answer's
    value, or the number that its text states.
    """
    if column.order and not column.order_is_given:
        order = list(map(fold, column.order))
        return order.index(fold(answer)) if fold(answer) in order else None
    return stated_number(answer) if isinstance(answer, str) else answer
