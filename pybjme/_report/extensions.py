"""The sections for a general factor and for response styles."""

from collections.abc import Iterator

import pybjme
from pybjme._appearance import number
from pybjme._report.figures import figure
from pybjme._report.markup import Html, tag
from pybjme._result.fit import FitTables, results_of
from pybjme._wording import count


def general_factor(fit: FitTables) -> Iterator[Html]:
    """Nothing unless the fit has one."""
    if not results_of(fit).record.table.has_general:
        return
    sums = fit.explained_variance.loc["SS loadings"].to_numpy()
    yield tag(
        "p",
        f"The general factor accounts for {sums[0] / max(sums.sum(), 1e-12):.0%} of the common "
        "variance. The group factors are what their items share beyond it.",
    )
    yield figure(
        pybjme.plots.general_factor, fit, "What each item owes to the general factor.", (9, 3.4)
    )


def response_styles(fit: FitTables) -> Iterator[Html]:
    """Nothing unless the fit allowed for some."""
    record, figures = results_of(fit).record, []
    if fit.acquiescence_slope:
        yield tag(
            "p",
            "Respondents differ in their tendency to agree, whatever an item says. Every item has "
            f"a slope of {number(fit.acquiescence_slope)} on it. The loadings are free of it.",
        )
        figures.append(figure(pybjme.plots.acquiescence, fit, "Acquiescence."))
    elif fit.acquiescence_slope is not None:
        yield tag("p", "Acquiescence is not in the model: it was absent, or not identified.")
    if record.careless and record.careless.classes.n_parameters:
        classes, n_flagged = (
            record.careless.classes,
            int((record.careless.probabilities > 0.5).sum()),
        )
        yield tag(
            "p",
            f"An estimated {classes.random:.1%} answered at random, and "
            f"{classes.constant.sum():.1%} gave one answer nearly throughout. Being careless is "
            f"more likely than not for {count(n_flagged, 'respondent')}. All keep their rows, and "
            "count in the estimates as far as they are likely to have been attentive.",
        )
        figures.append(figure(pybjme.plots.careless, fit, "Careless responding."))
    elif record.careless:
        yield tag("p", "No class of careless respondents was found.")
    if figures:
        yield tag("div", *figures, class_="figures")
