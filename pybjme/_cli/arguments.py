"""The command's options."""

import argparse
import csv
import re
from collections.abc import Callable
from typing import Any, NoReturn

from pybjme import __version__

_EXAMPLES = """examples:
  pybjme fit survey.csv --factors 2-6 --missing -9,99 --out results
  pybjme score results/model.bjme new.csv --out new-scores.csv"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=layout, **options)
        # Otherwise the codes in `--missing -9,99` would be taken for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pybjme: error: {message}. See `{self.prog} --help`.\n")


def make_parser() -> argparse.ArgumentParser:
    """An option that is not given is None, so that the defaults are the library's alone."""
    parser = _Parser(
        prog="pybjme",
        description="Sparse exploratory item factor analysis of questionnaire data.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"pybjme {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands")

    about = "Fit a model, print its summary, and write the model, a report and tables."
    usage = "%(prog)s FILE --factors K [--out DIR] [options]"
    fit = commands.add_parser("fit", help=about, description=about, usage=usage, prog="pybjme fit")
    add = fit.add_argument
    add("file", metavar="FILE", help="answers: CSV, xlsx, SPSS, Stata, .rds, Parquet and others")
    add("-k", "--factors", metavar="K", type=_factors, help="a number, a range as in 2-6, or auto")
    add("-o", "--out", metavar="DIR", help="the folder to write to; without it nothing is written")
    _add_model_options(fit.add_argument_group("the model").add_argument)
    _add_group_options(fit.add_argument_group("groups").add_argument)
    data = fit.add_argument_group("the data")
    data.add_argument(
        "--items", action="append", help="the columns to use, as in A1,A2 or A1:O5 or 'Q_*'"
    )
    data.add_argument("--weights", metavar="COLUMN", help="the column of case weights")
    order = data.add_mutually_exclusive_group().add_argument
    _add_codes(order, "--categories", "the answers of a scale, lowest first")
    key = data.add_mutually_exclusive_group().add_argument
    _add_codes(key, "--key", "the right option of each multiple-choice item, as in B,D,A or BDA")
    data.add_argument("--labels", metavar="FILE", help="a table of item names and question text")
    _add_reading_options(data)
    _add_ending(fit)

    about = "Score respondents with a saved model."
    usage = "%(prog)s MODEL FILE [--out CSV] [options]"
    score = commands.add_parser(
        "score", help=about, description=about, usage=usage, prog="pybjme score"
    )
    add = score.add_argument
    add("model", metavar="MODEL", help="a saved fit, or the folder that `pybjme fit` wrote")
    add("file", metavar="FILE", help="answers to the model's items")
    add("-o", "--out", metavar="CSV", help="the file to write; by default the scores are printed")
    add("--se", action="store_true", help="add each score's standard error")
    add("--groups", metavar="COLUMN", help="each respondent's group; default: the model's column")
    _add_reading_options(score.add_argument_group("the data"))
    _add_ending(score)
    return parser


def _add_model_options(add: Any) -> None:
    switch = {"action": "store_const", "const": True}
    add("--item-type", metavar="MODEL", help="graded (the default), or gpcm for partial credit")
    add("--item-type-in", metavar=("ITEMS", "MODEL"), nargs=2, action="append", help="for some")
    styles = {"metavar": "STYLES", "nargs": "?", "const": True, "type": split_codes}
    add("--response-styles", **styles, help="acquiescence, careless or, by default, both")
    add("--general-factor", **switch, help="add a general factor to the K group factors")
    add("--penalty", metavar="LAMBDA", type=_number_or("cv"), help="a number, or cv (the default)")
    add("--no-refine", **switch, help="the joint stage alone")
    add("--published", **switch, help="follow the paper's algorithm and protocol")
    add("--factor-cov", metavar="COV", help="polychoric (the default), psych, identity or a file")
    add("--pattern", metavar="FILE", help="items by factors: 0 zero, 1 free, blank penalised")
    add(
        "--min-loading", metavar="X", type=_number_or("auto"), help="a floor, or auto (the default)"
    )
    add("--factor-criterion", metavar="RULE", help="how K is chosen: auto (the default) or bic")
    add("--stability", metavar="N", type=int, help="refit to N resamples, such as 200")
    add("--starts", metavar="N", type=int, help="the number of starts (default 1)")
    add("--tol", metavar="X", type=float, help="the stopping gain a respondent (default 0.01)")
    add("--seed", metavar="N", type=int, help="for folds and further starts (default 0)")
    add("--threads", metavar="N", type=int, help="default: all cores")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: in a terminal")


def _add_group_options(add: Any) -> None:
    add("--groups", metavar="COLUMN", help="compare the groups in this column, and look for DIF")
    add("--reference", metavar="GROUP", help="the others are set against it; default: the first")
    add("--no-dif", action="store_const", const=True, help="hold all items equal in all groups")
    add("--anchors", metavar="ITEMS", action="append", help="items without DIF, as for --items")


def _add_reading_options(group: Any) -> None:
    add = group.add_argument
    _add_codes(add, "--missing", "codes that mean no answer, as in -9,99")
    add("--respondent", metavar="COLUMN", help="the column of ids")
    add("--long", action="store_true", help="the file has one row for each answer")
    add("--item-column", metavar="COLUMN", help="with --long (default: item)")
    add("--response-column", metavar="COLUMN", help="with --long (default: response)")
    add("--sheet", help="the name of a workbook's sheet")
    add("--table", help="the object in an R file, or the file in an archive")
    add("--separator", metavar="CHAR", help="of a text file; tab for a tab")
    add("--encoding", metavar="NAME", help="of a text file")
    add("--header-line", metavar="N", type=int, help="the line of column names; 0 for none")


def _add_codes(add: Any, flag: str, meaning: str) -> None:
    add(flag, metavar="CODES", action="append", help=meaning)
    add(f"{flag}-in", metavar=("ITEMS", "CODES"), nargs=2, action="append", help="for some items")


def _add_ending(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace earlier output")
    parser.add_argument("--traceback", action="store_true", help="show where an error arose")


def split_codes(text: str) -> list[str]:
    """Codes between commas. One that has a comma itself stands in double quotes."""
    return next(csv.reader([text.replace("\n", " ")], skipinitialspace=True))


def _factors(text: str) -> int | range | list[int] | str:
    if text == "auto":
        return text
    span = re.fullmatch(r"(\d+)\s*(?:[-–:]|\.\.)\s*(\d+)", text)
    if span and int(span[1]) <= int(span[2]):
        return range(int(span[1]), int(span[2]) + 1)
    if re.fullmatch(r"\d+(,\s*\d+)*", text):
        return [int(k) for k in text.split(",")] if "," in text else int(text)
    raise argparse.ArgumentTypeError(
        f"give a number, a rising range such as 2-6, or auto, not {text!r}"
    )


def _number_or(word: str) -> Callable[[str], float | str]:
    def read(text: str) -> float | str:
        try:
            return text if text == word else float(text)
        except ValueError:
            message = f"give a positive number or {word}, not {text!r}"
            raise argparse.ArgumentTypeError(message) from None

    return read
