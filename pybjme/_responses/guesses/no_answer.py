"""Labels that say "no answer", as text, as levels, or as the value labels of a file's codes."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping

from pybjme._files.cells import Value, fold, parse, stated_number
from pybjme._files.table import Log
from pybjme._responses.answers import Answers, advise_missing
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
    """Read as missing the answers whose labels say so, unless the user has listed them."""
    cells: Counter[str] = Counter()
    items: dict[str, list[Hashable]] = {}
    believed = {}
    for column in columns:
        own = value_labels.get(column.name, {})
        labels = {parse(code): str(text) for code, text in own.items()}
        # A level that nobody chose must not stay a step of the scale either.
        texts = [*column.texts, *(level for level in column.order or () if isinstance(level, str))]
        if not (found := _no_answers(column, labels | {text: text for text in texts})):
            continue
        believed[column] = [code for code in found if code in column.counts]
        for code in believed[column]:
            quoted = show(code) if code not in labels else f"{code} = {show(labels[code])}"
            cells[quoted] += column.counts[code]
            items.setdefault(quoted, []).append(column.name)
        column.remove(found)
    if cells:
        found_in = [
            f"{quoted} ({count(n, 'cell')}, in {listing(items[quoted], 6)})"
            for quoted, n in cells.most_common(8)
        ]
        log.warnings.append(
            f'Read as missing, since the label says "no answer": {"; ".join(found_in)}. If it is a '
            f"step of the scale, list the item's answers in {arg.categories}; to confirm it as "
            f"missing, give {advise_missing(columns, believed)}."
        )


def _no_answers(column: Answers, labels: Mapping[Value | None, str]) -> list[Value]:
    listed = [*(column.order or () if column.order_is_given else ()), *column.right]
    spared = set(map(fold, listed))
    kinds = {code: kind_of(text) for code, text in labels.items() if code is not None}
    if not any(kinds.values()):
        return []
    steps = [code for code in dict.fromkeys([*kinds, *column.counts]) if not kinds.get(code)]
    step_words = " ".join(labels.get(code, "") for code in steps).casefold()
    # An unlabelled stray code must not make the label beside it look like a midpoint.
    labelled = [code for code in steps if code in labels]
    places = [_place(code, column) for code in (labelled if labelled[1:] else steps)]
    known = [place for place in places if place is not None]
    found = []
    for code, kind in kinds.items():
        is_step = any(stem in step_words and stem in labels[code].casefold() for stem in _STEMS)
        if not kind or is_step or fold(code) in spared:
            continue
        place = _place(code, column)
        is_inside = place is not None and bool(known) and min(known) < place < max(known)
        is_after = place is not None and bool(known) and place > max(known)
        if kind is _NO_ANSWER or (kind is _NO_OPINION and not is_inside) or is_after:
            found.append(code)
    return found


def kind_of(label: str) -> re.Pattern[str] | None:
    """Return the list that holds a label, or each part of one such as "Refused / don't know"."""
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
    """Where an answer stands on its scale, if the levels or its number say so."""
    if column.order and not column.order_is_given:
        order = list(map(fold, column.order))
        return order.index(fold(answer)) if fold(answer) in order else None
    return stated_number(answer) if isinstance(answer, str) else answer
