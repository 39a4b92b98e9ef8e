"""Find which covariates are asked for, and parse their columns.

N is the number of respondents, and P that of the covariates.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._files.cells import NO_CODES, MissingCodes, labels_by_value, parse
from pybjme._files.table import Log
from pybjme._responses import guesses
from pybjme._responses.covariates import CovariateColumn, Covariates
from pybjme._responses.declared import DeclaredMissing
from pybjme._responses.formula import formula_of, variables
from pybjme._responses.options import Options
from pybjme._responses.raw_column import RawColumn
from pybjme._responses.respondents import ColumnName, Respondents, too_late
from pybjme._responses.selection import Columns, Selection, refuse_repeated_names
from pybjme._responses.text_order import in_order
from pybjme._wording import DATA_FRAME, arg, count, listing, show


def with_formula(options: Options, names: Sequence[Hashable] | None) -> Options:
    """Return the options with `covariates` as a formula or a frame, and `covariate_names` set.

    Names of columns become a formula, and values a frame. `names` are the table's columns, or None
    for data that are coded already, which can only take values. In scoring, the fit's formula is
    the default if the table has all its columns.
    """
    given, terms = options.covariates, options.terms
    if given is None and terms and names and None not in map(Columns(names).get, terms.codings):
        given = terms.formula
    if given is None:
        return options
    is_list_of_names = isinstance(given, list | tuple | pd.Index) and all(
        isinstance(entry, ColumnName) for entry in given
    )
    if not (is_list_of_names or isinstance(given, ColumnName)):
        table = _as_table(given)
        return replace(options, covariates=table, covariate_names=tuple(table.columns))
    if names is None:
        raise too_late("covariates", given)
    columns = Columns(names)
    if isinstance(given, Selection):  # a formula that makes its own errors
        given.positions(columns)
        given = str(given)
    selects_columns = (
        not isinstance(given, str)
        or columns.get(given) is not None
        or ("," in given and "(" not in given)
    )
    if selects_columns:
        given = formula_of(names[j] for j in columns.select(given, "covariates"))
    formula = given.strip().removeprefix("~").strip()
    named = tuple(variables(formula))
    for name in named:
        columns.find(name, "covariates")  # which refuses a name that is no column
    if terms and set(named) != set(terms.codings):
        raise InputError(
            f"The fit has the covariates {listing(terms.codings)}. Give columns of those names, "
            f"and leave {arg.covariates} out."
        )
    return replace(options, covariates=formula, covariate_names=named)


def _as_table(given: Any) -> pd.DataFrame:
    """Return covariates that were given as values as a pandas frame (N, P) with text names.

    They may be a frame, a Series, a dict or an array. Columns without names are called x1, x2 and
    so on.
    """
    given = given.compute() if hasattr(given, "__dask_graph__") else given
    given = given.to_pandas() if hasattr(given, "to_pandas") else given
    if isinstance(given, pd.Series):
        given = given.to_frame("x1" if given.name is None else given.name)
    elif not isinstance(given, pd.DataFrame | Mapping) and np.ndim(given) in (1, 2):
        given = pd.DataFrame(given).rename(columns=lambda number: f"x{number + 1}")
    if not isinstance(given, pd.DataFrame | Mapping) or not len(given.keys()):
        raise InputError(
            f"{arg.covariates:name} must be column names, a formula, or a {DATA_FRAME} with a row "
            f"for each respondent, not {given!r:.60}."
        )
    table = pd.DataFrame(given).rename(columns=str)
    refuse_repeated_names(list(table.columns), range(table.shape[1]))
    return table


def parse_covariates(
    columns: Mapping[str, RawColumn],
    options: Options,
    respondents: Respondents,
    declared: DeclaredMissing,
    log: Log,
    may_lack: bool = False,
) -> Covariates:
    """Parse the raw covariates, which come by their names, into one value for each respondent.

    A missing value is refused, unless respondents `may_lack` one and somebody has it. The result's
    `kept` is the mask of those who have all, shape (N,). `options` has been through `with_formula`.
    """
    terms = options.terms
    parsed = {}
    has_all = np.ones(len(respondents.index), bool)
    for name, raw in columns.items():
        missing = terms.codings[name].missing if terms and name in terms.codings else NO_CODES
        missing |= raw.missing
        value_labels = labels_by_value(raw.value_labels)
        cells = raw.cells
        if raw.is_in_table and respondents.respondent_of_row is not None:
            # This refuses a respondent whose rows differ, so their first row can stand for all.
            respondents.from_column(pd.factorize(cells)[0], f"{name} value")
            cells = cells.iloc[np.unique(respondents.respondent_of_row, return_index=True)[1]]
        parsed[name], why = _parse_covariate(
            name, cells, value_labels, missing, declared, log, terms is None
        )
        has_value = parsed[name].values.notna().to_numpy()
        if not has_value.all() and not (may_lack and has_value.any()):
            kind = "outcome" if name in getattr(options.items, "outcomes", ()) else "covariate"
            cure = "Fill"
            if has_value.any():
                cure = f"Leave them out with {arg.drop_unknown(True)}, or fill"
            raise InputError(
                f"The {kind} {show(name)} is missing for "
                f"{count((~has_value).sum(), 'respondent')}, first in "
                f"{respondents.place(int(has_value.argmin()))}. {cure} their values in.{why}"
            )
        has_all &= has_value
    formula = options.covariates if isinstance(options.covariates, str) else formula_of(parsed)
    return Covariates(formula, parsed, has_all)


def _parse_covariate(
    name: str,
    column: pd.Series,
    value_labels: Mapping[Any, str],
    missing: MissingCodes,
    declared: DeclaredMissing,
    log: Log,
    is_for_new_fit: bool,
) -> tuple[CovariateColumn, str]:
    """Parse one covariate's cells (N,) into floats, or into a categorical if any of them is text.

    Blanks and missing codes become NaN. `missing` has the codes that the file or the fit declares,
    and `declared` those of `missing=`. If the column `is_for_new_fit`, numbers that look like
    undeclared missing codes are warned of. The second result is a sentence for a message, on the
    codes that were read as missing, or "" if there were none.
    """
    if column.dtype.kind in "mM":
        raise InputError(
            f"The covariate {show(name)} holds dates or times. Give a number, such as age."
        )
    # Only the distinct values are parsed. A blank has the number −1, which picks an appended entry.
    value_of_cell, distinct = pd.factorize(column)
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    values: list[Any] = distinct.tolist()
    if column.dtype.kind not in "iuf" and not is_factor:
        values = _parsed_text(name, values, log)

    by_name, applying = declared.of_column(name)
    is_text = is_factor or any(isinstance(value, str) for value in values)
    if applying and not is_text:
        spared = _codes_among_values(values, applying, by_name, missing)
        applying = replace(applying, codes=tuple(c for c in applying.codes if c not in spared))
        if spared:
            log.notes.append(
                f"The code {listing(spared)} is missing in the items, but was taken as a value of "
                f"{show(name)}. If it is missing there, give {declared.adding_to(name, *spared)}."
            )
    missing = missing | by_name | applying
    removed = []
    if missing:
        removed = [v for v in values if (cell := parse(v)) is not None and cell in missing]
        values = [None if value in removed else value for value in values]

    if is_factor or any(isinstance(value, str) for value in values):
        levels = column.cat.categories if is_factor else in_order({*values} - {None})
        log.warnings += guesses.about_spellings(f"Some categories of {show(name)}", levels)
        places = {level: n for n, level in enumerate(levels)}
        codes = np.array([*(places.get(value, -1) for value in values), -1])[value_of_cell]
        parsed = pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)))
    else:
        numbers = np.array([*values, None], dtype=np.float64)
        parsed = pd.Series(numbers[value_of_cell])
        if is_for_new_fit and (suspects := guesses.far_missing_codes(numbers[~np.isnan(numbers)])):
            log.warnings.append(
                f"The covariate {show(name)} has {listing(suspects)}, which looks like a code for "
                f"a missing value, and was taken as a number. If it is such a code, give "
                f"{declared.adding_to(name, *suspects)}, {arg.drop_unknown(True)}."
            )
    why = f" The code {listing(map(parse, removed))} was read as missing." if removed else ""
    return CovariateColumn(parsed, value_labels, missing), why


def _parsed_text(name: str, cells: list[Any], log: Log) -> list[Any]:
    """Return the values of a covariate's distinct cells, read without any thousands marks.

    A comma that may be a thousands mark or a decimal one is read as decimal, with a warning.
    """
    plain, ambiguous = guesses.without_thousands_marks(cells)
    if ambiguous:
        log.warnings.append(
            f"The covariate {show(name)} has {show(ambiguous)}, whose comma was read as a "
            "decimal one. If it marks the thousands, write the numbers without it."
        )
    return [parse(plain.get(cell, cell)) for cell in cells]


def _codes_among_values(
    values: list[Any], applying: MissingCodes, by_name: MissingCodes, of_file: MissingCodes
) -> list[Any]:
    """Return the codes, declared missing for all columns, that are values of a numeric covariate.

    Such a code is one of `applying` that occurs among the distinct `values`, was not declared for
    the covariate `by_name`, and lies within the range of the values that are no missing code of any
    kind. If there is only one such value, the range reaches 1 to either side of it.
    """
    surely_missing = by_name | of_file
    ordinary = [
        v for v in values if v is not None and v not in applying and v not in surely_missing
    ]
    margin = 1 if len(ordinary) == 1 else 0
    low = min(ordinary, default=np.inf) - margin
    high = max(ordinary, default=-np.inf) + margin
    codes = list[Any](applying.codes)
    return [
        code for code in codes if code in values and low <= code <= high and code not in by_name
    ]
