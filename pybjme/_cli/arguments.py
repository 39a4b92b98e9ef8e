"""The command's options."""

import argparse
import re
from collections.abc import Iterable
from typing import Any, NoReturn

from pybjme import __version__
from pybjme._option_table import (
    CHANGE,
    COMMAND,
    DATA,
    DROP,
    ESTIMATION,
    GROUPS,
    ITEM_TABLE,
    LINK,
    MAX_FACTORS,
    MODEL,
    OPTIONS,
    SCORE_TABLE,
    SCORES,
    SCORING,
    SHORT_FORM,
    SUMS,
    SURVEY,
    WAVES,
    Row,
)

_EXAMPLES = """examples:
  pybjme explore survey.csv --missing -9,99 --out levels
  pybjme fit survey.csv --factors 2-6 --missing -9,99 --out results
  pybjme score results/model.bjme new.csv --out new-scores.csv
  pybjme bank items.csv --categories 1,2,3,4,5 --out bank.bjme
  pybjme score bank.bjme patients.csv --scale 50,10 --se"""

_SAVED = "a saved fit, or the folder that `pybjme fit` wrote"
_MODEL = "a saved fit or its folder, a saved bank, or a table of item parameters"
_BANK_FILE = "the file to save the bank to; one that ends in .csv gets its table of items"
_SEED = Row("seed", "N", "for the plausible values (default 0)", parse=int)


class _Parser(argparse.ArgumentParser):
    """A parser that takes no abbreviations, allows values like -9,99, and has one-line errors."""

    def __init__(self, **options: Any) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=layout, **options)
        # Otherwise the codes in `--missing -9,99` would be taken for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        """Print the message with a pointer to --help, and exit with status 2."""
        self.exit(2, f"pybjme: error: {message}. See `{self.prog} --help`.\n")


def make_parser() -> argparse.ArgumentParser:
    """The parser of the command line, with all its commands.

    An option that is not given is None, so that the defaults are the library's alone.
    """
    parser = _Parser(
        prog="pybjme",
        description="Sparse exploratory item factor analysis of questionnaire data.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"pybjme {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands")

    def add_command(name: str, usage: str, about: str) -> argparse.ArgumentParser:
        """Add a command with its line of usage and its description, and return its parser."""
        usage = f"%(prog)s {usage} [options]"
        prog = f"pybjme {name}"
        return commands.add_parser(name, help=about, description=about, usage=usage, prog=prog)

    about = "Find the solutions from one factor upward, and draw how their factors split."
    _add_explore_options(add_command("explore", "FILE [--out DIR]", about))
    about = "Fit a model, print its summary, and write the model, a report and tables."
    _add_fit_options(add_command("fit", "FILE --factors K [--out DIR]", about))
    about = "Score respondents with a saved fit, a bank or a table of items."
    score = add_command("score", "MODEL FILE [--out CSV]", about)
    _add_score_options(score)
    about = "Give each respondent's change on a bank's scale, and say whether it is reliable."
    change = add_command("change", "MODEL FILE --waves COLUMN --respondent COLUMN", about)
    _add_change_options(change)

    about = "Compare saved models of the same data, with a test where they are nested."
    compare = add_command("compare", "MODEL MODEL ... [--out CSV]", about)
    compare.add_argument("saved", metavar="MODEL", nargs="+", help=_SAVED)
    about = "Choose a few items for each factor of a fit or a bank."
    short_form = add_command("short-form", "MODEL --length N [--out CSV]", about)
    short_form.add_argument("saved", metavar="MODEL", help=_MODEL)
    _add_section(short_form, "the form", SHORT_FORM)
    about = "Give the score and its error for each sum of the answers."
    score_table = add_command("score-table", "MODEL [--out CSV]", about)
    score_table.add_argument("saved", metavar="MODEL", help=_MODEL)
    _add_section(score_table, "the sums", SCORE_TABLE)
    for command in (compare, short_form, score_table):
        command.add_argument("-o", "--out", metavar="CSV", help="a file to write the table to")

    about = "Make an item bank from a fit or a table, or drop items from one."
    bank = add_command("bank", "MODEL [--out BANK]", about)
    about = "Put a bank on the scale of another, through their common items."
    link = add_command("link", "MODEL TARGET [--out BANK]", about)
    for command in (bank, link):
        command.add_argument("saved", metavar="MODEL", help=_MODEL)
        command.add_argument("-o", "--out", metavar="BANK", help=_BANK_FILE)
    link.add_argument("target", metavar="TARGET", help="the same, for the scale to go to")
    _add_section(bank, "the bank", [DROP])
    _add_section(link, "the link", LINK)
    for command in (score, change, short_form, score_table, bank, link):
        _add_section(command, "what a table of item parameters does not say", ITEM_TABLE)

    for command in commands.choices.values():
        command.add_argument("--overwrite", action="store_true", help="replace earlier output")
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
    return parser


def _add_file_and_folder(command: argparse.ArgumentParser) -> None:
    """Add the file of answers to read, and the option that names the folder to write."""
    command.add_argument(
        "file", metavar="FILE", help="answers: CSV, xlsx, SPSS, Stata, .rds, Parquet and others"
    )
    command.add_argument(
        "-o", "--out", metavar="DIR", help="the folder to write to; without it nothing is written"
    )


def _add_explore_options(explore: argparse.ArgumentParser) -> None:
    """Add the arguments of `pybjme explore`."""
    _add_file_and_folder(explore)
    names = [
        "response_styles",
        "item_type",
        "groups",
        "drop_unknown",
        "threads",
        "client",
        "progress",
    ]
    rows = [MAX_FACTORS, *(OPTIONS[name] for name in names), *SURVEY[1:]]
    _add_section(explore, "the levels", rows)
    _add_section(explore, "the data", DATA)


def _add_fit_options(fit: argparse.ArgumentParser) -> None:
    """Add the arguments of `pybjme fit`."""
    _add_file_and_folder(fit)
    _add_section(fit, "the model", MODEL)
    _add_section(fit, "the estimation", (*COMMAND, *ESTIMATION))
    _add_section(fit, "groups, which are compared and searched for DIF", GROUPS)
    _add_section(fit, "covariates, and a survey's design", SURVEY)
    _add_section(fit, "waves, at which the same respondents answered", WAVES)
    _add_section(fit, "the data", DATA)


def _add_score_options(score: argparse.ArgumentParser) -> None:
    """Add the arguments of `pybjme score`."""
    add = score.add_argument
    add("saved", metavar="MODEL", help=_MODEL)
    add("file", metavar="FILE", help="answers to the model's items")
    add("-o", "--out", metavar="CSV", help="the file to write; by default the scores are printed")
    add("--se", action="store_true", help="add each score's standard error")
    add("--waves", help=argparse.SUPPRESS)  # only to be refused with the command that takes it
    _add_section(score, "the scores", SCORES)
    _add_section(score, "in place of the scores", [*SUMS, OPTIONS["plausible_values"], _SEED])
    rows = [OPTIONS[name] for name in SCORING if name != "covariates"]
    _add_section(score, "the data; groups and covariates are in the model's columns", rows)


def _add_change_options(change: argparse.ArgumentParser) -> None:
    """Add the arguments of `pybjme change`."""
    add = change.add_argument
    add("saved", metavar="MODEL", help=_MODEL)
    add("file", metavar="FILE", help="answers to the model's items at two or more waves")
    add("-o", "--out", metavar="CSV", help="the file to write; by default the table is printed")
    _add_section(change, "the change", (*WAVES, *CHANGE))
    _add_section(change, "the data", [row for row in DATA if row.scoring])


def _add_section(parser: argparse.ArgumentParser, title: str, rows: Iterable[Row]) -> None:
    """Add a titled section of the help, with a flag for each row of the table of options.

    An option that can be set by item also gets a flag such as `--missing-in ITEMS CODES`.
    """
    section = parser.add_argument_group(title)
    for row in rows:
        # A list of scales cannot be combined with one by item.
        is_exclusive = row.name == "categories"
        add = (section.add_mutually_exclusive_group() if is_exclusive else section).add_argument
        add(*row.flags or [row.flag], dest=row.name, help=row.help, **_behaviour(row))
        if row.by_item:
            pair = ("ITEMS", str(row.metavar))
            add(f"{row.flag}-in", metavar=pair, nargs=2, action="append", help="for some items")


def _behaviour(row: Row) -> dict[str, Any]:
    """The keywords of `add_argument` that say how an option's flag takes its value.

    A flag without a metavar is a switch that turns the default round. One whose metavar is in
    brackets may stand bare, and then means True. Any other takes a value, or one each time that it
    is repeated.
    """
    if row.name == "progress":
        return {"action": argparse.BooleanOptionalAction}
    if row.metavar is None:
        return {"action": "store_const", "const": not row.is_on_by_default}
    if row.metavar.startswith("["):
        return {"metavar": row.metavar.strip("[]"), "type": row.parse, "nargs": "?", "const": True}
    action = "append" if row.repeats else "store"
    return {"metavar": row.metavar, "type": row.parse, "action": action}
