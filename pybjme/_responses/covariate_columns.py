"""Reading each respondent's covariates, and what to say of those who lack one."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import InputError
from pybjme._files.cells import NO_CODES, MissingCodes, parse
from pybjme._files.table import Log
from pybjme._responses import guesses
from pybjme._responses.covariates import CovariateColumn, Covariates
from pybjme._responses.declared import Declared
from pybjme._responses.formula import formula_of, variables
from pybjme._responses.options import Options
from pybjme._responses.raw_column import RawColumn
from pybjme._responses.respondents import ColumnName, Respondents, too_late
from pybjme._responses.selection import Columns, Selection, refuse_repeated_names
from pybjme._responses.text_order import in_order
from pybjme._wording import DATA_FRAME, arg, count, listing, show


def with_formula(options: Options, names: Sequence[Hashable] | None) -> Options:
    """The options with `covariates` as a formula or a table, for data with these columns."""
    given, terms = options.covariates, options.terms
    if given is None and terms and names and None not in map(Columns(names).get, terms.codings):
        given = terms.formula
    if given is None:
        return options
    is_list = isinstance(given, list | tuple | pd.Index) and all(
        isinstance(n, ColumnName) for n in given
    )
    if not (is_list or isinstance(given, ColumnName)):
        table = _as_table(given)
        return replace(options, covariates=table, covariate_names=tuple(table.columns))
    if names is None:
        raise too_late("covariates", given)
    columns = Columns(names)
    if isinstance(given, Selection):  # a formula that makes its own errors
        given.positions(columns)
        given = str(given)
    if (
        not isinstance(given, str)
        or columns.get(given) is not None
        or ("," in given and "(" not in given)
    ):
        given = formula_of(names[j] for j in columns.select(given, "covariates"))
    formula = given.strip().removeprefix("~").strip()
    for name in (named := tuple(variables(formula))):
        columns.find(name, "covariates")
    if terms and set(named) != set(terms.codings):
        raise InputError(
            f"The fit has the covariates {listing(terms.codings)}. Give columns of those names, "
            f"and leave {arg.covariates} out."
        )
    return replace(options, covariates=formula, covariate_names=named)


def _as_table(given: Any) -> pd.DataFrame:
    """The columns of an array are named x1, x2 and so on."""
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
    declared: Declared,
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
        value_labels = {parse(code): str(text) for code, text in raw.value_labels.items()}
        cells = raw.cells
        if raw.is_in_table and respondents.owners is not None:
            # This refuses a respondent whose rows differ, so their first row can stand for all.
            respondents.from_column(pd.factorize(cells)[0], f"{name} value")
            cells = cells.iloc[np.unique(respondents.owners, return_index=True)[1]]
        parsed[name], why = _variable(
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


def _variable(
    name: str,
    column: pd.Series,
    texts: Mapping[Any, str],
    absent: MissingCodes,
    declared: Declared,
    log: Log,
    is_new: bool,
) -> tuple[CovariateColumn, str]:
    """With NaN for what is missing, and a sentence on the codes that were read so."""
    if column.dtype.kind in "mM":
        raise InputError(
            f"The covariate {show(name)} holds dates or times. Give a number, such as age."
        )
    numbers, distinct = pd.factorize(column)
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    values: list[Any] = distinct.tolist()
    if column.dtype.kind not in "iuf" and not is_factor:
        plain, ambiguous = guesses.without_thousands_marks(values)
        values = [parse(plain.get(cell, cell)) for cell in values]
        if ambiguous:
            log.warnings.append(
                f"The covariate {show(name)} has {show(ambiguous)}, whose comma was read as a "
                "decimal one. If it marks the thousands, write the numbers without it."
            )
    own, shared = declared.of_column(name)
    is_text = is_factor or any(isinstance(value, str) for value in values)
    # A code that was declared for all columns is a value if it lies among the others.
    if shared and not is_text:
        rest = [v for v in values if v is not None and v not in shared and v not in own | absent]
        reach, cells = len(rest) == 1, list[Any](shared.codes)
        low, high = min(rest, default=np.inf) - reach, max(rest, default=-np.inf) + reach
        spared = [c for c in cells if c in values and low <= c <= high and c not in own]
        shared = replace(shared, codes=tuple(code for code in shared.codes if code not in spared))
        if spared:
            log.notes.append(
                f"The code {listing(spared)} is missing in the items, but was taken as a value of "
                f"{show(name)}. If it is missing there, give {declared.adding_to(name, *spared)}."
            )
    absent, removed = absent | own | shared, []
    if absent:
        removed = [v for v in values if (cell := parse(v)) is not None and cell in absent]
        values = [None if value in removed else value for value in values]
    if is_factor or any(isinstance(value, str) for value in values):
        levels = column.cat.categories if is_factor else in_order({*values} - {None})
        log.warnings += guesses.about_spellings(f"Some categories of {show(name)}", levels)
        places = {level: n for n, level in enumerate(levels)}
        codes = np.array([*(places.get(value, -1) for value in values), -1])[numbers]
        read = pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)))
    else:
        known = np.array([*values, None], dtype=np.float64)
        read = pd.Series(known[numbers])
        if is_new and (odd := guesses.far_missing_codes(known[~np.isnan(known)])):
            log.warnings.append(
                f"The covariate {show(name)} has {listing(odd)}, which looks like a code for a "
                f"missing value, and was taken as a number. If it is such a code, give "
                f"{declared.adding_to(name, *odd)}, {arg.drop_unknown(True)}."
            )
    why = f" The code {listing(map(parse, removed))} was read as missing." * bool(removed)
    return CovariateColumn(read, texts, absent), why
