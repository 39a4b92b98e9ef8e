"""The respondents' covariates, and how a fit turns those of any respondents into its terms.

A covariate is a column of the data, and a term is a column of the design matrix that the formula
makes of those, such as a contrast. N counts the respondents, P the terms, K the factors, H the
second-order factors and O the outcomes.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._errors import InputError
from pybjme._files.cells import MissingCodes, fold, parse
from pybjme._limits import MAX_TERMS
from pybjme._responses.formula import design_matrix_of_formula, variables
from pybjme._wording import arg, listing, show

# Text among this many different numbers is a stray entry, and no category such as "3 or more".
_MOST_NUMBERED_LEVELS = 10


class CovariateColumn(NamedTuple):
    """One covariate as it was parsed, with its value labels and the codes that meant "missing"."""

    values: pd.Series  # (N,): floats, or a categorical in the order of its levels
    texts: Mapping[Any, str]  # value labels
    missing: MissingCodes

    @property
    def codes(self) -> list[Any]:
        """The different values that occur, by size or by level. Whole floats come as integers."""
        occurring = pd.Categorical(self.values).remove_unused_categories().categories.tolist()
        return [parse(code) if isinstance(code, float) else code for code in occurring]


class Coding(NamedTuple):
    """How a fit took one covariate: as a number, or as categories in a fixed order."""

    levels: tuple[Hashable, ...]  # the reference first; none if the column is a number
    codes: tuple[Hashable, ...]  # behind each level, which may be a value label
    missing: MissingCodes

    @classmethod
    def of(cls, name: str, variable: CovariateColumn, is_categorical: bool) -> "Coding":
        """Decide from the fitted respondents whether a covariate is a number or has levels.

        It has levels if it holds text, if all its codes have labels, or if the formula says so with
        `C()`, which `is_categorical` tells. Levels are named by their labels unless two would be
        alike. Stray text among many numbers, and too many levels, are refused.
        """
        is_numeric, texts = variable.values.dtype.kind == "f", variable.texts
        if is_numeric and not (is_categorical or texts):
            return cls((), (), variable.missing)
        codes = variable.codes
        if is_numeric and not is_categorical and not set(codes) <= set(texts):
            return cls((), (), variable.missing)
        words = [code for code in codes if isinstance(parse(code), str)]
        if words and len(codes) - len(words) > _MOST_NUMBERED_LEVELS and not is_categorical:
            cure = f"Correct it, or declare it with {arg.missing({name: words})}."
            if len(words) > _MOST_NUMBERED_LEVELS:
                cure = "Write all its values as plain numbers, without units or signs of currency."
            raise InputError(
                f"The covariate {show(name)} has the text {listing(words, 4)} among its numbers. "
                + cure
            )
        if len(codes) > MAX_TERMS:
            raise InputError(
                f"The covariate {show(name)} has {len(codes):,} categories, such as "
                f"{show(codes[-1])}, and the limit is {MAX_TERMS}. If it is a number, write it "
                "without units or signs of currency. Otherwise check that it is no id or date, "
                "or merge some categories."
            )
        labels = tuple(texts.get(code, code) for code in codes)
        return cls(
            labels if len(set(labels)) == len(codes) else tuple(codes),
            tuple(codes),
            variable.missing,
        )

    def applied(self, name: str, variable: CovariateColumn) -> Any:
        """Return any respondents' covariate as floats, or with the fit's levels; shape (N,).

        A value is matched with a level by its label, or else by its code. One that matches no
        level, or is text where the fit had numbers, is refused.
        """
        if not self.levels and variable.values.dtype.kind == "f":
            return variable.values.to_numpy()
        given = pd.Categorical(variable.values).remove_unused_categories()
        by_code = {_key(code): n for n, code in enumerate(self.codes)}
        by_level = {_key(level): n for n, level in enumerate(self.levels)}
        translated: list[Any] = []  # for each given category, its level's number or its value
        for code in given.categories.tolist():
            if self.levels:
                label = variable.texts.get(code, code)
                translated.append(by_level.get(_key(label), by_code.get(_key(code))))
            else:
                translated.append(None if isinstance(parse(code), str) else parse(code))
            if translated[-1] is None:
                needed = f"one of {listing(self.levels)}" if self.levels else "a number"
                raise InputError(
                    f"The covariate {show(name)} has the value {show(code)}, where the fit needs "
                    f"{needed}. Recode it, or fit again with these respondents included."
                )
        values = np.array(translated)[given.codes]
        if not self.levels:
            return values.astype(np.float64)
        return pd.Categorical.from_codes(values, pd.Index(self.levels, dtype=object))


def _key(value: Any) -> Any:
    """Return the form in which levels are compared: parsed, and with the case of text ignored.

    So the level 1 of a frame is the level "1" of its file.
    """
    return fold(str(value) if (parsed := parse(value)) is None else parsed)


@dataclass(frozen=True)
class Covariates:
    """A formula, and the columns that it names."""

    formula: str
    variables: Mapping[str, CovariateColumn]
    # If respondents without a covariate were left out: which of the data's respondents remain.
    kept: NDArray[np.bool_] | None = None

    def of_rows(self, rows: NDArray) -> "Covariates":
        """Return the covariates of the respondents at `rows`, a mask or positions; `kept` stays."""
        columns = {
            name: v._replace(values=v.values.iloc[rows]) for name, v in self.variables.items()
        }
        return replace(self, variables=columns)


@dataclass(frozen=True)
class CovariateTerms:
    """All that a fit keeps of its covariates, other than their moments."""

    formula: str
    codings: Mapping[str, Coding]
    names: tuple[str, ...] = ()  # of the P terms
    state: Mapping[str, Any] | None = None  # see `design_matrix_of_formula`
    kept: NDArray[np.bool_] | None = None
    # (P, K + H + O): if a model names the effects, those on the factors that users see, on the
    # second-order factors and on the outcomes.
    is_asked: NDArray[np.bool_] | None = None
    outcomes: tuple[str, ...] = ()  # the last of the `names`, which a model explains

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the terms that are not outcomes."""
        return self.names[: len(self.names) - len(self.outcomes)]

    @classmethod
    def learned(
        cls, covariates: Covariates, index: pd.Index, outcomes: tuple[str, ...] = ()
    ) -> tuple["CovariateTerms", NDArray]:
        """Learn the codings and the formula's state from the fitted respondents.

        Returns what was learned, and these respondents' terms, shape (N, P). `index` labels them in
        messages. The covariates that are `outcomes` must be numbers.
        """
        is_categorical = variables(covariates.formula)
        codings = {
            n: Coding.of(n, column, is_categorical[n]) for n, column in covariates.variables.items()
        }
        for name in outcomes:
            if covariates.variables[name].values.dtype.kind != "f":
                raise InputError(
                    f"The outcome {show(name)} holds the categories "
                    f"{listing(codings[name].levels, 4)}, and a regression needs numbers. Recode "
                    f"it, or declare stray text with {arg.missing}."
                )
            codings[name] = Coding((), (), codings[name].missing)  # value labels or not
        if constant := [name for name, coding in codings.items() if len(coding.levels) == 1]:
            name = constant[0]
            raise InputError(
                f"The covariate {show(name)} is {show(codings[name].levels[0])} for everyone. Take "
                f"it out of {arg.covariates}."
            )
        terms = cls(covariates.formula, codings, kept=covariates.kept, outcomes=outcomes)
        table, state = terms.table(covariates, index)
        if table.shape[1] > MAX_TERMS:
            raise InputError(
                f"{arg.covariates} makes {table.shape[1]:,} terms, and the limit is {MAX_TERMS}. "
                "Leave some out, merge categories, or give their principal components."
            )
        names = tuple(name.replace("`", "") for name in table.columns)
        return replace(terms, names=names, state=state), table.to_numpy()

    def table(self, covariates: Covariates, index: pd.Index) -> tuple[pd.DataFrame, dict]:
        """Return any respondents' terms (N, P), with the outcomes last, and the formula's state.

        The state is what functions such as `scale` learned. It is learned now only if `self.state`
        is None. `index` labels the respondents in messages.
        """
        if absent := [name for name in self.codings if name not in covariates.variables]:
            raise InputError(f"The fit needs the covariates {listing(absent)}. Add them.")
        columns = {
            n: coding.applied(n, covariates.variables[n]) for n, coding in self.codings.items()
        }
        table, state = design_matrix_of_formula(self.formula, pd.DataFrame(columns), self.state)
        is_outcome = [name.replace("`", "") in self.outcomes for name in table.columns]
        table = table.iloc[:, np.argsort(is_outcome, kind="stable")]
        not_finite = np.argwhere(~np.isfinite(table.to_numpy()))
        if len(not_finite):
            row, term = not_finite[0]
            raise InputError(
                f"The term {table.columns[term]} of {arg.covariates} is not a finite number for "
                f"the respondent {show(index[row])}. Correct the value, or change the formula."
            )
        if self.names and table.shape[1] != len(self.names):
            raise InputError("The fit's formula does not give its terms. Fit the data again.")
        return table, state
