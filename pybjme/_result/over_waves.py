"""What a fit over waves takes from its *whole* model, which has all waves at once.

The fit's own record describes the items on one occasion. That serves the loadings, the scales and
the scoring of new answers. The likelihood and all that judges it belong to the whole model, whose
items and factors have names such as "q1 @ 2".
"""

from typing import Any, Self

import pandas as pd

from pybjme._errors import InputError
from pybjme._result.fit import FitTables, results_of
from pybjme._result.results import Results
from pybjme._result.shifts import shift_table
from pybjme._wording import Summary, arg


def whole_results(results: Results) -> Results:
    """The results of the whole model of a fit over waves; those of any other fit are themselves."""
    if results.record.waves is None or results.post.whole is None:
        return results
    return Results(results.record.waves.whole, results.post.whole)


def whole_fit(fit: FitTables) -> FitTables:
    """The tables of the whole model of a fit over waves; any other fit is returned as it is."""
    results = results_of(fit)
    return fit if results.record.waves is None else FitTables(whole_results(results))


def _of_whole_model(name: str) -> Any:
    """A property that gives the whole model's attribute of this name."""

    def get(fit: FitTables) -> Any:
        return getattr(whole_fit(fit), name)

    return property(get, doc=getattr(FitTables, name).__doc__)


class OverWaves(FitTables):
    """The tables of a fit with `waves`."""

    bic = _of_whole_model("bic")
    fit_indices = _of_whole_model("fit_indices")
    groups = _of_whole_model("groups")
    invariance = _of_whole_model("invariance")
    item_fit = _of_whole_model("item_fit")
    local_dependence = _of_whole_model("local_dependence")
    log_likelihood = _of_whole_model("log_likelihood")
    log_likelihood_se = _of_whole_model("log_likelihood_se")
    n_parameters = _of_whole_model("n_parameters")
    n_respondents = _of_whole_model("n_respondents")
    objective = _of_whole_model("objective")
    parameters = _of_whole_model("parameters")
    person_fit = _of_whole_model("person_fit")
    r_squared = _of_whole_model("r_squared")
    regression = _of_whole_model("regression")
    residual_correlations = _of_whole_model("residual_correlations")
    srmr = _of_whole_model("srmr")
    vcov = _of_whole_model("vcov")

    @property
    def dif(self) -> pd.DataFrame:
        """One row for each way in which an item has shifted since the first wave that has it."""
        return shift_table(self._record, self._of_whole._covariance_of)  # noqa: SLF001

    def plausible_values(
        self, n: int = 10, *, data: Any = None, seed: int = 0, **reading: Any
    ) -> Any:
        """Draw the fitted respondents' factors at all waves; see `Fit.plausible_values`."""
        if data is not None or self._post.source.responses is None:
            raise InputError(
                f"A fit with {arg.waves:name} draws plausible values only for its own respondents, "
                "and not after it was saved. Fit the data again, and draw them from that fit."
            )
        return whole_fit(self).plausible_values(n, seed=seed, **reading)

    def summary(self, *, sort: bool = False, digits: int = 2, model_fit: bool = False) -> str:
        """The summary of any fit, followed by the tests of the changes."""
        parts = [super().summary(sort=sort, digits=digits, model_fit=model_fit)]
        tables = {
            "Mean changes since the first wave": self.mean_changes,
            "Those changes less the reference group's": self.change_differences,
        }
        for heading, table in tables.items():
            if table is not None:
                text = table.to_string(float_format=f"{{:.{digits + 1}f}}".format, na_rep="")
                parts.append(f"{heading}\n{text}")
        return Summary("\n\n".join(parts))

    @property
    def cv(self) -> None:
        """None, as there is no joint stage."""

    @property
    def joint(self) -> Self:
        """Refused, as the joint mode takes every row for another respondent."""
        raise InputError(
            f"A fit with {arg.waves:name} has no joint mode, and so no penalty. For the paper's "
            "BJME, fit one wave."
        )
