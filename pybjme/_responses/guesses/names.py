"""What a column's name says about it."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence

from pybjme._files.table import Table


def _word_set(text: str) -> frozenset[str]:
    """Return the words of a text, which white space separates."""
    return frozenset(text.split())


_PERSON = "respondent|response|participant|subject|subj|person|student|user|case|record|worker"
_ID = re.compile(
    rf"({_PERSON}|resp|patient|examinee|prolific|session|row|unique)?(id|pid|uid|uuid|guid)"
    rf"|({_PERSON}|patient|id|row|serial)(no|nr|num|number|code|name|names)"
    r"|respondent|participant|subject|subj|person|examinee|case|serial|seqn|index|vp|vpn|lfdn"
)
_ROW_NAMES = re.compile(r"Unnamed: \d+|\.\.\.1|X|#|__index_level_0__|")
# Names that no item has.
_BACKGROUND = re.compile(
    r"age(in)?(years|yrs|group|band)?|gender|geschlecht|edad|(birth|start|end|submit)(year|date|time)"
    r"|yearofbirth|dateofbirth|dob|yob|timestamp|date|datetime|duration(in)?(s|secs?|seconds|ms"
    r"|mins?|minutes)?|ethnicity|nationality|country|zip|zipcode|postcode|ip|ipaddress|latitude"
    r"|longitude|maritalstatus|(sampling|sample|survey|case|design)weights?|lastpage|startlanguage"
)
# Words that mark a background variable, but might name an item.
_HINTS = _word_set("""
    age alter sex sexe sexo gender male female race education educ edu degree income
    occupation employment marital religion region state city language site school class grade
    cohort wave group condition arm treatment version form batch year month time seconds
    minutes duration rt weight weights wt wgt height bmi total sum mean avg score id name
    email comment comments feedback notes remarks consent status progress finished complete
    completed filter
""")
_QUALTRICS = _word_set("""
    startdate enddate status ipaddress progress durationinseconds finished recordeddate
    responseid recipientlastname recipientfirstname recipientemail externalreference
    externaldatareference locationlatitude locationlongitude locationaccuracy
    distributionchannel userlanguage responseset name emailaddress qrecaptchascore
    qtotalduration qballotboxstuffing qduplicaterespondent qterminateflag qurl qlanguage qchl
""")
_QUALTRICS_FIELD = re.compile(
    r".*_(TEXT|DO(_.*)?|First.Click|Last.Click|Page.Submit|Click.Count|NPS_GROUP|Browser|Version"
    r"|Operating.System|Resolution)|SC\d+|FL_\d+_.*"
    r"|Q_(RelevantID|Recaptcha|Straightlining|Unanswered|AmbiguousText|DataPolicy).*"
)
# The fields that REDCap and SurveyMonkey add.
_TOOL_FIELD = re.compile(r"redcap_\w+|Collector ?ID|Custom Data( \d+)?")
_REDCAP_STATUS = re.compile(r"\w+_(complete|timestamp)")
_CHECK_BOX = re.compile(r"\w+___\w+")
# What is recorded beside an item, under that item's name.
_ABOUT_AN_ITEM = re.compile(r"(.+?)[_. ]?(pos|position|order|rt|time|latency|ms|sec)", re.I)
_ASKS_BACKGROUND = re.compile(
    r"(what is|what's|please (enter|indicate|state|select)) your (current )?(age|gender|sex)\b"
    r"|how old are you|(respondent's )?(age|gender)( in years| of respondent)?\W*$",
    re.IGNORECASE,
)


def _squeezed(name: Hashable) -> str:
    """Return a name in lower case, with only its letters and digits."""
    return re.sub(r"[\W_]", "", str(name).casefold())


def _words(name: Hashable) -> list[str]:
    """Return the runs of letters in a name, in lower case; "schoolID_2" has "school" and "id"."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())


def is_id_name(name: Hashable) -> bool:
    """Whether this is a usual name for respondents' ids."""
    return _ID.fullmatch(_squeezed(name)) is not None


def ends_in_id(name: Hashable) -> bool:
    """Return whether the name's last word is "id", which may be a school's or any other id."""
    return _words(name)[-1:] == ["id"]


def is_unnamed(name: Hashable) -> bool:
    """Whether this is what R or pandas calls a column of row names."""
    return _ROW_NAMES.fullmatch(str(name)) is not None


def is_hint(name: Hashable) -> bool:
    """Whether the whole name is a word for a background variable."""
    return _squeezed(name) in _HINTS


def has_hint(name: Hashable) -> bool:
    """Whether a short name begins or ends with a word for a background variable."""
    words = _words(name)
    return 0 < len(words) <= 3 and (words[0] in _HINTS or words[-1] in _HINTS)


class Names:
    """The names of all columns, which show which of them are numbered as items are.

    `stems` has each name with "#" for its numbers, so that q1 and q2r share "q#". `in_series` says
    whether three or more columns share that numbered stem. `numbered` says whether a column is in a
    series or its name ends in a number, perhaps before an a or a b.
    """

    def __init__(self, names: Sequence[Hashable], about: Table) -> None:
        self.names, self.labels, self._metadata = names, about.labels, about.metadata
        texts = [str(name) for name in names]
        self.stems = [re.sub(r"\d+([_.]?[rR])?$|\d+", "#", text) for text in texts]
        sizes = Counter(self.stems)
        self.in_series = ["#" in stem and sizes[stem] >= 3 for stem in self.stems]
        self.numbered = [
            (series or stem.endswith(("#", "#a", "#b"))) and not text.startswith("Unnamed: ")
            for series, stem, text in zip(self.in_series, self.stems, texts, strict=True)
        ]
        others = {_squeezed(text) for j, text in enumerate(texts) if not self.in_series[j]}
        self._qualtrics = len(others & _QUALTRICS - _HINTS) >= 2
        self._redcap = any(text.startswith("redcap_") or text == "record_id" for text in texts)
        self._texts = set(texts)

    def rules_out(self, j: int) -> str | None:
        """Return why column j is no item, if its name or question leaves no doubt, or None."""
        name = self.names[j]
        if self._qualtrics and (
            _squeezed(name) in _QUALTRICS or _QUALTRICS_FIELD.fullmatch(str(name))
        ):
            return "survey metadata"
        if _TOOL_FIELD.fullmatch(str(name)) or (
            self._redcap and _REDCAP_STATUS.fullmatch(str(name))
        ):
            return "survey metadata"
        about_item = _ABOUT_AN_ITEM.fullmatch(str(name))
        if about_item and about_item[1] in self._texts and re.search(r"\d", about_item[1]):
            return "positions or times of items"
        if self.labels and _ASKS_BACKGROUND.match(self.labels.get(name, "")):
            return "background"
        if self.in_series[j]:
            return None
        if is_id_name(name):
            return "ids"
        return "background" if _BACKGROUND.fullmatch(_squeezed(name)) else None

    def suspects(self, j: int) -> str | None:
        """Return "embedded data" or "check boxes", which are seldom items, if column j is such."""
        if self.names[j] in self._metadata:
            return "embedded data"
        return "check boxes" if _CHECK_BOX.fullmatch(str(self.names[j])) else None
