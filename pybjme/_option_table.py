"""Every option of a fit, once: its check, its flag, what it needs and whether it is saved.

A new option takes a row here, and a place in the signatures of `fit`, `SparseIFA` and R's `bjme`.
"The command" is the command-line program `pybjme`, whose flags are made from these rows.
"""

from argparse import ArgumentTypeError
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Literal

from pybjme import _options as values
from pybjme._errors import InputError
from pybjme._wording import Option, Term, arg


@dataclass(frozen=True)
class Row:
    """One option, under its name in Python.

    Attributes
    ----------
    metavar, help
        For the command. Without a `metavar` the flag is a switch; in brackets, it may be bare.
    flags
        Where they are not the name with hyphens.
    parse
        From the flag's text to a value.
    repeats
        The flag may be given several times.
    by_item
        A second flag, such as `--missing-in ITEMS CODES`, sets it for some items.
    check
        From the name and a value to that value in its one form. Checks that need the data are in
        `_api.options` and `_responses`.
    needs
        What it cannot be asked for without.
    published, scoring
        Whether `fit_published` has it, and whether `Fit.score` has.
    saved
        Whether the `settings` of a saved fit list it. They follow the order of the rows.
    """

    name: str
    metavar: str | None
    help: str
    _: KW_ONLY
    flags: tuple[str, ...] = ()
    parse: Callable[[str], Any] = str
    repeats: bool = False
    by_item: bool = False
    check: Callable[[str, Any], Any] | None = None
    needs: Literal["refinement", "groups", "model"] | None = None
    published: bool = False
    scoring: bool = False
    saved: bool = False

    @property
    def flag(self) -> str:
        """The option's long flag in the command, such as --min-loading."""
        return self.flags[-1] if self.flags else "--" + self.name.replace("_", "-")

    @property
    def is_on_by_default(self) -> bool:
        """Whether the option is a switch that the command can only turn off, as by --no-refine."""
        return self.flag.startswith("--no-")


def _numbers_in(text: str) -> list[float]:
    """Parse a flag's numbers, which have commas between them."""
    try:
        return [float(entry) for entry in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"give numbers with commas between them, not {text!r}") from None


# Rows for options of reading that `fit_published` has too, and for those that `Fit.score` also has.
_data_row = partial(Row, published=True)
_scoring_row = partial(Row, published=True, scoring=True)
# A row for a column of a survey's design.
_design_row = partial(Row, needs="refinement", saved=True)

# The sections are those of the command's help.
# fmt: off
ESTIMATION = (
    Row("penalty", "LAMBDA", "a number, a grid to choose from as in 5,15,30, or cv (the default); "
        "it changes the estimates only with --no-refine or --published",
        parse=values.penalties_in, check=values.penalty, published=True, saved=True),
    Row("n_folds", "N", "of the cross-validation (default 5)", flags=("--folds",), parse=int,
        check=values.n_folds, published=True, saved=True),
    Row("refine", None, "the joint stage alone, which is BJME", flags=("--no-refine",),
        check=lambda _, value: bool(value), saved=True),
    Row("min_loading", "X", "a floor, or auto (the default)",
        parse=values.number_or("auto"), check=values.min_loading, needs="refinement", saved=True),
    Row("n_starts", "N", "the number of starts (default 1)", flags=("--starts",), parse=int,
        check=values.whole_number, published=True, saved=True),
    Row("tol", "X", "a smaller one makes any fit stop later (default 0.01)", parse=float,
        check=partial(values.number, expected="a positive number", low=1e-300), saved=True),
    Row("seed", "N", "for folds and further starts (default 0)", parse=int,
        check=partial(values.whole_number, least=0), published=True, saved=True),
    Row("threads", "N", "default: all cores", parse=int, published=True,
        check=lambda name, n: None if n is None else values.whole_number(name, n)),
    Row("client", "ADDRESS", "run on the Dask cluster with this scheduler", flags=("--scheduler",)),
    Row("progress", None, "default: in a terminal", published=True),
)
MODEL = (
    Row("n_factors", "K", "a number, a range as in 2-6, or auto", flags=("-k", "--factors"),
        parse=values.factors_in, check=values.candidates, published=True),
    Row("factor_criterion", "RULE", "how K is chosen: auto (the default), bic, or with --no-refine "
        "cv", check=lambda name, rule: values.one_of(name, rule, "auto", "bic", "cv"), saved=True),
    Row("factor_cov", "COV", "polychoric (the default), identity, a file, or psych, which changes "
        "the estimates only with --no-refine or --published", check=values.factor_cov,
        published=True, saved=True),
    Row("general_factor", None, "add a general factor to the K group factors",
        check=values.switch, needs="refinement", saved=True),
    Row("facets", "[FILE]", "find sets of items that share more than the factors explain, or take "
        "them from a table with the columns facet and item", check=values.facets,
        needs="refinement", saved=True),
    Row("response_styles", "[STYLES]", "acquiescence, careless or, by default, both",
        parse=values.split_codes, check=values.response_styles, needs="refinement", saved=True),
    Row("pattern", "FILE", "items by factors: 0 zero, 1 free, blank penalised", saved=True),
    Row("model", "MODEL", "lavaan's syntax or a file of it, a table with the columns item and "
        "factor or scale, or a saved fit or its folder", saved=True),
    Row("cross_loadings", None, "let the data add loadings that --model does not name",
        check=values.switch, needs="model"),
    Row("item_type", "MODEL", "graded (the default), gpcm for partial credit, or 3pl for guessing",
        by_item=True, check=values.item_type),
    Row("guessing", "C", "fix the lower asymptote of 3pl items", parse=float, by_item=True,
        needs="refinement"),
    Row("fixed", "BANK", "a saved bank or fit, or its folder, whose items keep their parameters",
        needs="refinement", saved=True),
)
GROUPS = (
    Row("groups", "COLUMN", "the column of each respondent's group", needs="refinement",
        scoring=True, saved=True),
    Row("reference", "GROUP", "the others are set against it; default: the first", needs="groups"),
    Row("dif", None, "hold all items equal in all groups", flags=("--no-dif",),
        check=values.switch, needs="groups", saved=True),
    Row("anchors", "ITEMS", "items without DIF, as for --items", repeats=True, needs="groups",
        saved=True),
    Row("drop_unknown", None, "leave out the respondents without a group or a covariate",
        check=values.switch, needs="groups", scoring=True),
)
SURVEY = (
    Row("covariates", "FORMULA", "what the factors are regressed on, as in age,sex or "
        "'age * C(region)'", needs="refinement", scoring=True, saved=True),
    _design_row("sampling_weights", "COLUMN", "the column of a survey's weights"),
    _design_row("clusters", "COLUMN", "the column of the units that were sampled, such as schools"),
    _design_row("strata", "COLUMN", "the column of the strata"),
)
WAVES = (
    Row("waves", "COLUMN", "the column of each row's wave, with --respondent; or, as in pre,post, "
        "the waves that end the columns' names", parse=values.waves_in, needs="refinement",
        saved=True),
    Row("wave_order", "WAVES", "from the first to the last, as in pre,post",
        parse=values.split_codes),
)
DATA = (
    _data_row("items", "ITEMS", "the columns to use, as in A1,A2 or A1:O5 or 'Q_*'", repeats=True),
    _data_row("weights", "COLUMN", "the column of frequencies", saved=True),
    _data_row("categories", "CODES", "the answers of a scale, lowest first",
        parse=values.split_codes, repeats=True, by_item=True),
    _data_row("key", "CODES",
        "each multiple-choice item's right option, as in B,D,A or BDA, or a file that lists them",
        parse=values.split_codes, repeats=True, by_item=True),
    _data_row("omitted", "CODES", "codes that count as wrong but are no option; '' is a blank",
        parse=lambda text: values.split_codes(text) or [""], by_item=True),
    _data_row("labels", "FILE", "a table of item names and question text"),
    _scoring_row("missing", "CODES", "codes that mean no answer, as in -9,99",
        parse=values.split_codes, repeats=True, by_item=True),
    _scoring_row("respondent", "COLUMN", "the column of ids"),
    _scoring_row("long", None, "the file has one row for each answer"),
    _scoring_row("item_column", "COLUMN", "with --long (default: item)"),
    _scoring_row("response_column", "COLUMN", "with --long (default: response)"),
    _scoring_row("sheet", "SHEET", "the name of a workbook's sheet"),
    _scoring_row("table", "TABLE", "the object in an R file, or the file in an archive"),
    _scoring_row("separator", "CHAR", "of a text file; tab for a tab"),
    _scoring_row("encoding", "NAME", "of a text file"),
    _scoring_row("header_line", "N", "the line of column names; 0 for none", parse=int),
)
# In Python these are functions: `fit_published`, `Fit.plausible_values` and `Fit.stability`.
COMMAND = (
    Row("published", None, "follow the paper's algorithm and protocol", published=True),
    Row("plausible_values", "N", "draw N for each respondent, such as 10", parse=int,
        needs="refinement"),
    Row("stability", "N", "refit to N resamples, such as 200", parse=int, needs="refinement"),
)
# The options of the commands other than `pybjme fit`.
MAX_FACTORS = Row("max_factors", "K", "the last level; default: a few beyond the chosen", parse=int)
SUMS = (
    Row("sums", None, "sum scores, with reversed items turned round"),
    Row("min_answered", "SHARE", "a sum needs this share of its items (default 0.5)", parse=float),
)
SCALE = Row("scale", "MEAN,SD", "the reporting scale, as in 50,10 for T scores", parse=_numbers_in)
SCORES = (
    Row("method", "METHOD", "eap, map, ml or wle; by default eap, or as a fit's own scores"),
    SCALE,
    Row("answers_only", None, "ignore a fit's groups and covariates"),
    Row("items", "ITEMS", "score only these, as in A1,A2 or A1:A3 or 'Q_*'", repeats=True),
)
ITEM_TABLE = (
    *(row for row in DATA if row.name == "categories"),
    Row("scaling", "D", "1.7, if the table's slopes are in the normal metric", parse=float),
    Row("item_type", "MODEL", "gpcm for partial credit, if the table does not say", by_item=True),
    Row("factor_means", "MEANS", "in the bank's population (default 0)", parse=_numbers_in),
    Row("factor_cov", "COV", "one factor's variance there, or a file (default: standard factors)"),
)
DROP = Row("drop", "ITEMS", "items to leave out, as in A1,A2 or A1:A3 or 'Q_*'", repeats=True)
SCORE_TABLE = (
    Row("items", "ITEMS", "those that are added up; default: all of the factor", repeats=True),
    SCALE,
    Row("factor", "FACTOR", "the one to score, if there are several"),
    Row("reverse", "ITEMS", "those that are turned round; '' for none", repeats=True),
    Row("nodes", "LOW,HIGH,N", "confine the posterior to N values of the factor, as in -4,4,161",
        parse=_numbers_in),
)
CHANGE = tuple(row for row in SCORES if row.name in ("scale", "items"))
LINK = (
    Row("method", "METHOD", "stocking_lord (the default), haebara, mean_sigma or mean_mean"),
    Row("items", "ITEMS", "the common items to use; default: all", repeats=True),
)
SHORT_FORM = (
    Row("n_items", "N", "the length of each factor's form", flags=("-n", "--length"), parse=int),
    Row("include", "ITEMS", "items that must be in, as in A1,A2 or A1:A3 or 'Q_*'", repeats=True),
    Row("exclude", "ITEMS", "items that must not be in", repeats=True),
    Row("theta", "LOW,HIGH", "the range or the point to aim at, on --scale", parse=_numbers_in),
    SCALE,
)
# fmt: on
OPTIONS = {
    row.name: row for row in (*ESTIMATION, *MODEL, *GROUPS, *SURVEY, *WAVES, *DATA, *COMMAND)
}
_OF_OTHER_COMMANDS = (MAX_FACTORS, DROP, *SUMS, *SHORT_FORM, *SCORES, *ITEM_TABLE, *SCORE_TABLE)
FLAGS = {row.name: row.flag for row in (*OPTIONS.values(), *_OF_OTHER_COMMANDS)}
# The names of the options of `read_responses`, and of those among them that `Fit.score` has.
READING = (
    *(row.name for row in DATA),
    "groups",
    "drop_unknown",
    *(row.name for row in (*SURVEY, *WAVES)),
)
SCORING = tuple(name for name in READING if OPTIONS[name].scoring)
CHANGE_ON_A_BANK = (
    "For each respondent's change on a bank's scale, use "
    f"{Term('bank.change', '`pybjme change`', 'change(bank, data)')}."
)


def checked_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the options out of a call's arguments, and pass each through its row's `check`.

    The result is in the order of the table. An option without a check keeps its value.
    """
    return {
        name: row.check(name, arguments[name]) if row.check else arguments[name]
        for name, row in OPTIONS.items()
        if name in arguments
    }


def refuse_conflicts(options: Mapping[str, Any]) -> None:
    """Raise `InputError` for options that cannot be combined, or that lack what they need.

    The values must have passed checked. With `published`, every option that is present must
    belong to that protocol, whatever its value.
    """
    # A switch that is on by default, such as "refine" or "dif", is in this set if it is turned off.
    asked = {name for name, value in options.items() if _is_asked_for(OPTIONS[name], value)}
    for name in options:
        row = OPTIONS[name]
        option = Option(name)(False) if row.is_on_by_default else Option(name)
        if "published" in asked and not row.published:
            raise InputError(
                f"{option} is no part of the {arg.published} protocol. Drop one of the two."
            )
        if name in asked:
            _refuse_unmet_need(row, option, asked)
    if {"model", "pattern"} <= asked:
        raise InputError(f"{arg.model:name} and {arg.pattern:name} both fix zeros. Give only one.")
    if "published" in asked and len(options.get("n_factors") or ()) != 1:
        raise InputError(
            f"{arg.published} does not choose the number of factors. Give {arg.n_factors:name} as "
            "one number."
        )
    if "waves" in asked:
        _refuse_beside_waves(options, asked)
    refuse_idle_validation(options)
    for row in SURVEY[1:]:  # the sampling weights, the clusters and the strata
        if {"weights", row.name} <= asked:
            raise InputError(
                f"{arg.weights:name} counts respondents, and cannot be combined with "
                f"{Option(row.name)}. Give a survey's weights as {arg.sampling_weights}, and "
                "repeat the rows that stand for several respondents."
            )
    if {"anchors", "dif"} <= asked:
        raise InputError(f"With {arg.dif(False)} every item is an anchor. Leave {arg.anchors} out.")
    factor_cov = options.get("factor_cov", "identity")
    if "general_factor" in asked and (not isinstance(factor_cov, str) or factor_cov == "psych"):
        raise InputError(
            f"With {arg.general_factor:name} all factors are uncorrelated. Leave "
            f"{arg.factor_cov:name} out."
        )


def _refuse_beside_waves(options: Mapping[str, Any], asked: set[str]) -> None:
    """Refuse those of the options `asked` for that a fit with waves cannot have."""
    reasons = {
        "facets": "each item's own stable part takes the place of its facet",
        "general_factor": "all factors correlate",
        "response_styles": "the model has no response styles",
        "fixed": "the first wave sets the scale",
        "stability": "the fit is not resampled",
    }
    if not isinstance(factor_cov := options.get("factor_cov", "polychoric"), str) or (
        factor_cov != "polychoric"
    ):
        asked = asked | {"factor_cov"}
        reasons["factor_cov"] = "all correlations are estimated"
    if isinstance(options.get("penalty"), float | tuple):
        reasons["penalty"] = "there is no joint stage"
    if options.get("n_folds", values.PAPERS_FOLDS) != values.PAPERS_FOLDS:
        reasons["n_folds"] = "there is no joint stage"
    for name, reason in reasons.items():
        if name in asked:
            raise InputError(
                f"With {arg.waves:name}, {reason}. Leave {Option(name)} out, or fit one wave."
                + (f" {CHANGE_ON_A_BANK}" if name == "fixed" else "")
            )


def refuse_idle_validation(options: Mapping[str, Any]) -> None:
    """Raise `InputError` if the checked options ask for a cross-validation that cannot take place.

    That of the number of factors needs the joint stage alone, and numbers to choose from. A number
    of folds needs something to choose.
    """
    criterion = arg.factor_criterion("cv")
    has_own_folds = options.get("n_folds", values.PAPERS_FOLDS) != values.PAPERS_FOLDS
    if options.get("factor_criterion") == "cv":
        if options.get("refine", True):
            raise InputError(
                f"{criterion} cross-validates the joint stage. Give {arg.refine(False)} with it."
            )
        for name in ("model", "pattern"):
            if options.get(name) is not None:
                raise InputError(
                    f"{Option(name):name} fixes the number of factors. Leave {criterion} out."
                )
        if len(options.get("n_factors") or ()) < 2:
            raise InputError(
                f"{criterion} fits every number of factors that it is given. Give "
                f"{arg.n_factors:name} as a range, such as {values.RANGE}."
            )
    elif has_own_folds and isinstance(options.get("penalty"), float):
        raise InputError(
            f"With one value of {arg.penalty:name} nothing is cross-validated. Give several, or "
            f"leave {arg.n_folds:name} out."
        )


def _refuse_unmet_need(row: Row, option: Option, asked: set[str]) -> None:
    """Refuse an option if the call lacks what its row `needs`: the refinement, groups or a model.

    `option` is how the message names it, and `asked` has the names of all options asked for.
    """
    is_refined = "refine" not in asked  # to ask for that switch is to turn it off
    if row.needs == "refinement" and not is_refined:
        cure = f", or raise {arg.penalty:name}" if row.name == "min_loading" else ""
        raise InputError(f"{option} needs the refinement. Drop {arg.refine(False)}{cure}.")
    if row.needs == "groups" and "groups" not in asked:
        # `drop_unknown` also serves covariates, which a model's syntax can name too.
        if row.name == "drop_unknown" and {"covariates", "model"} & asked:
            return
        # Items can differ among waves as they can among groups.
        if row.name in ("dif", "anchors") and "waves" in asked:
            return
        raise InputError(f"{option} needs groups. Give {arg.groups}, or leave {option} out.")
    if row.needs == "model" and "model" not in asked:
        raise InputError(f"{option:name} needs {arg.model}. Give one, or leave it out.")


def _is_asked_for(row: Row, value: Any) -> bool:
    """Whether an option's value asks for something, so that it can conflict with other options.

    A switch that is on by default asks by being off. An option with both a check and a need asks by
    any true value. All others ask by any value but None, since an unchecked value may be a group
    named 0, or an array.
    """
    if row.is_on_by_default:
        return not value
    return bool(value) if row.check and row.needs else value is not None
