"""Reading new respondents for a fitted model.

A term is a numeric column that is made of the covariates or outcomes, such as the indicator of one
category. `reading` holds the user's options for reading the data.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

from pybjme._errors import InputError
from pybjme._responses import Responses
from pybjme._responses.some_items import read_some_items
from pybjme._result.record import Record
from pybjme._wording import Option, arg, listing

_ONE_OCCASION = "A fit over waves scores new rows by their answers alone, as at the first wave. "


def refuse_reading_nothing(data: Any, reading: dict[str, Any]) -> None:
    """Raise an InputError if options for reading were given without any data to read."""
    if data is None and reading:
        raise InputError(f"{', '.join(reading)} describes new data. Give those as {arg.data}.")


def read_for_fit(record: Record, data: Any, **reading: Any) -> Responses:
    """Read new respondents, with the fit's codes of the answers, its groups and its terms."""
    if record.terms is None and reading.get("covariates") is not None:
        if record.waves is not None:
            raise InputError(_ONE_OCCASION + f"Leave {arg.covariates} out.")
        raise InputError(
            f"This fit has no covariates. Leave {arg.covariates} out, or fit again with it."
        )
    return with_terms(record, _in_groups(record, data, terms=record.terms, **reading))


def read_answers_only(record: Record, data: Any, **reading: Any) -> Responses:
    """Read new respondents with the fit's codes of the answers, and nothing else about them."""
    for name in ("groups", "covariates", "drop_unknown"):
        if (value := reading.pop(name, None)) is not None and value is not False:
            raise InputError(f"{arg.answers_only(True)} has no use for {Option(name)}. Keep one.")
    responses = read_some_items(data, record.codebook, _background(record), **reading)
    return replace(responses, groups=None, terms=None)


def _background(record: Record) -> list[Hashable]:
    """The columns from which the fit took its groups, covariates and outcomes."""
    columns: list[Hashable] = list(record.terms.codings) if record.terms else []
    return [*columns, record.grouping.groups.column] if record.grouping else columns


def with_terms(record: Record, responses: Responses) -> Responses:
    """The responses with the fit's terms, made of their covariates and centred.

    Each respondent's terms are taken less the fitted means of their group, so the groups must be
    numbered as the fit's are. For a fit without terms the responses are returned unchanged.
    """
    terms, moments = record.terms, record.parameters.observed
    if terms is None or moments is None:
        return responses
    if responses.covariates is None:
        raise InputError(
            f"This fit has covariates{' or outcomes' if terms.outcomes else ''}, and a score "
            f"depends on them. Add the columns {listing(terms.codings)}, or give a table of those "
            f"as {arg.covariates}."
        )
    values = terms.table(responses.covariates, responses.index)[0].to_numpy()
    groups = responses.groups.numbers if responses.groups else 0
    return replace(responses, terms=values - moments.means[groups])


def _in_groups(record: Record, data: Any, **reading: Any) -> Responses:
    """Read data with the fit's codebook, and number their groups as the fit does.

    An InputError is raised if the fit has groups and the data have none, or if options for groups
    are given to a fit without any.
    """
    read = partial(read_some_items, data, record.codebook, _background(record), **reading)
    if record.grouping is None:
        if record.waves is not None and reading.get("groups") is not None:
            raise InputError(_ONE_OCCASION + f"Leave {arg.groups} out.")
        if reading.get("groups") is not None or (reading.get("drop_unknown") and not record.terms):
            given = arg.drop_unknown if reading.get("groups") is None else arg.groups
            raise InputError(
                f"This fit has no groups. Leave {given} out, or fit again with {arg.groups}."
            )
        return replace(read(), groups=None)
    fitted = record.grouping.groups
    responses = read(fitted=fitted)
    if responses.groups is None:
        column = "" if fitted.column is None else f", or add the column {fitted.column!r}"
        raise InputError(
            "This fit has groups, and a score depends on the group. Give it with "
            f"{arg.groups}{column}."
        )
    return replace(responses, groups=responses.groups.like(fitted))
