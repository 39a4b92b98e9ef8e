"""The columns about the respondents, as one table whose columns all have the same rows.

These are the weights, the groups, the covariates, and a survey's sampling weights, clusters and
strata. Each is fetched raw by `fetch_column`, and later interpreted by a parser of its own. Rows
may be left out between the two steps, so that a bad weight of someone who is left out is no error.

A further kind of column needs its parser, and a field here that `parsed` fills and `of_rows` cuts.
Its option is listed in `NOUNS` and in `BY_RESPONDENT`. N is the number of respondents.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pybjme._files.table import Log
from pybjme._responses.covariate_columns import parse_covariates
from pybjme._responses.covariates import Covariates
from pybjme._responses.declared import DeclaredMissing
from pybjme._responses.group_column import Labelled, parse_groups
from pybjme._responses.groups import Groups
from pybjme._responses.options import Options
from pybjme._responses.raw_column import NOUNS, RawColumn, fetch_column
from pybjme._responses.respondents import Respondents
from pybjme._responses.responses import Responses
from pybjme._responses.survey import Survey
from pybjme._responses.survey_columns import merged_survey, parse_units, survey_of_rows
from pybjme._responses.weights import parse_weights

Mask = NDArray[np.bool_]

# The fields that hold parsed columns. `Responses` has attributes of the same names.
_PARSED = ("weights", "groups", "survey", "covariates")


@dataclass(frozen=True)
class RespondentColumns:
    """All columns about the same N respondents. Those that were not given are None or absent.

    Attributes
    ----------
    raw, raw_covariates
        The columns as they were fetched, by their option and by the covariate's name.
    weights, groups, survey, covariates
        The columns that have been parsed. Until `of_rows` has taken them out, `groups` omits
        the respondents without a group, and `survey` has −1 for those without a cluster or stratum.
    kept
        If some were left out, the mask of these N among the respondents that the data first had.
    """

    raw: Mapping[str, RawColumn] = field(default_factory=dict)
    raw_covariates: Mapping[str, RawColumn] = field(default_factory=dict)
    weights: NDArray[np.float64] | None = None
    groups: Groups | None = None
    survey: Survey | None = None
    covariates: Covariates | None = None
    kept: Mask | None = None

    @classmethod
    def of(cls, responses: Responses) -> "RespondentColumns":
        """Return the parsed columns that coded responses hold."""
        return cls(**{name: getattr(responses, name) for name in _PARSED})

    def by_attribute(self) -> dict[str, Any]:
        """Return the parsed columns by the name of their attribute of `Responses`."""
        return {name: getattr(self, name) for name in _PARSED}

    def fetched(
        self, options: Options, respondents: Respondents, wanted: Iterable[str] = NOUNS
    ) -> "RespondentColumns":
        """Return the table with the raw columns of the `wanted` options that it still lacks.

        `options.covariates` must be a formula or a frame already, as `with_formula` leaves it.
        """
        raw, raw_covariates = dict(self.raw), dict(self.raw_covariates)
        for option in wanted:
            given = getattr(options, option)
            if given is None or option in raw:
                continue
            if option == "covariates":
                for name in options.covariate_names:
                    if name not in raw_covariates:
                        name_or_values = name if isinstance(given, str) else given[name]
                        raw_covariates[name] = fetch_column(name_or_values, option, respondents)
            elif option == "groups" and isinstance(given, Labelled):
                codes = fetch_column(given.codes, option, respondents)
                raw[option] = replace(codes, value_labels=given.texts)
            else:
                raw[option] = fetch_column(given, option, respondents)
        return replace(self, raw=raw, raw_covariates=raw_covariates)

    def of_rows(self, kept: Mask, respondents: Respondents) -> "RespondentColumns":
        """Return every column, raw or parsed, cut to the `respondents` in the mask `kept` (N,)."""

        def cut(columns: Mapping[str, RawColumn]) -> dict[str, RawColumn]:
            """Return raw columns with only the cells of the kept respondents."""
            return {
                name: replace(column, cells=column.cells[column.mask_of_cells(kept, respondents)])
                for name, column in columns.items()
            }

        covariates = self.covariates
        if covariates is not None:
            covariates = replace(covariates.of_rows(kept), kept=kept)
        return RespondentColumns(
            raw=cut(self.raw),
            raw_covariates=cut(self.raw_covariates),
            weights=None if self.weights is None else self.weights[kept],
            groups=None if self.groups is None else self.groups.within(kept),
            survey=None if self.survey is None else survey_of_rows(self.survey, kept),
            covariates=covariates,
            kept=kept,
        )

    def with_groups(
        self, options: Options, respondents: Respondents, declared: DeclaredMissing, log: Log
    ) -> "RespondentColumns":
        """Return the table with its raw groups parsed, unless it has none or they are parsed."""
        if self.groups is not None or "groups" not in self.raw:
            return self
        groups = parse_groups(self.raw["groups"], options, respondents, declared, log)
        return replace(self, groups=groups)

    def with_units(
        self, respondents: Respondents, declared: DeclaredMissing, needed: Mask
    ) -> "RespondentColumns":
        """Return the table with its raw clusters and strata parsed into `survey`, unless they are.

        The respondents in the mask `needed`, shape (N,), are refused if they lack one.
        """
        if self.survey is not None:
            return self
        units: dict[str, Any] = {
            option: parse_units(self.raw[option], option, respondents, declared, needed)
            for option in ("clusters", "strata")
            if option in self.raw
        }
        return replace(self, survey=Survey(**units)) if units else self

    def parsed(
        self, options: Options, respondents: Respondents, declared: DeclaredMissing, log: Log
    ) -> "RespondentColumns":
        """Return the table with every column that the options give fetched, checked and parsed."""
        table = self.fetched(options, respondents)
        raw = table.raw
        if "weights" in raw:
            table = replace(table, weights=parse_weights(raw["weights"], respondents, declared))
        table = table.with_groups(options, respondents, declared, log)
        table = table.with_units(respondents, declared, np.ones(len(respondents.index), bool))
        if "sampling_weights" in raw:
            weights = parse_weights(raw["sampling_weights"], respondents, declared)
            survey = replace(table.survey or Survey(), sampling_weights=weights)
            table = replace(table, survey=survey)
        if table.raw_covariates:
            covariates = parse_covariates(table.raw_covariates, options, respondents, declared, log)
            table = replace(table, covariates=replace(covariates, kept=table.kept))
        return table

    def updated(self, newer: "RespondentColumns") -> "RespondentColumns":
        """Return these parsed columns, with those that `newer` has for the same rows instead."""
        given = {name: value for name, value in newer.by_attribute().items() if value is not None}
        if self.survey is not None and newer.survey is not None:
            given["survey"] = merged_survey(self.survey, newer.survey)
        return replace(self, **given)
