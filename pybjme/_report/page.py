"""The sections of the page."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

import pybjme
from pybjme import __version__
from pybjme._appearance import number
from pybjme._errors import InputError
from pybjme._report import assessment, extensions, groups
from pybjme._report.apa import apa_tables
from pybjme._report.figures import figure
from pybjme._report.findings import Findings
from pybjme._report.markup import Html, bullets, join, tag
from pybjme._report.methods import REFERENCE, methods
from pybjme._report.tables import (
    MOST_COLUMNS,
    as_text,
    factors_table,
    facts_table,
    frame_table,
    loadings_table,
    parameters_table,
)
from pybjme._result.catalogue import RESULTS, as_table
from pybjme._result.fit import FitTables, offered, results_of
from pybjme._result.summary import headline

_ITEMS_ON_A_SCREEN = 30
_ITEMS_IN_A_NOTEBOOK = 150
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def report_bytes(fit: FitTables) -> bytes:
    """One page that runs no script and fetches nothing."""
    findings = Findings.of(fit)
    sections = {
        "Findings": join(*assessment.overview(fit, findings)),
        "Warnings": bullets(fit.warnings) if fit.warnings else None,
        "Loadings": join(*_loadings(fit)),
        "Factors": join(*_factors(fit)),
        "Groups": join(*groups.means(fit)),
        "DIF": join(*groups.dif(fit)),
        "General factor": join(*extensions.general_factor(fit)),
        "Response styles": join(*extensions.response_styles(fit)),
        "Number of factors": join(*_number_of_factors(fit)),
        "Reliability": join(*assessment.reliability(fit, findings)),
        "Model fit": join(*_model_fit(fit, findings)),
        "Item fit": join(*assessment.items(fit, findings)),
        "Local dependence": join(*assessment.pairs(fit, findings)),
        "Stability": join(*assessment.stability(fit, findings)),
        **{row.report[0]: join(*_plain(fit, n)) for n, row in RESULTS.items() if row.report},
        "Item parameters": join(*_parameters(fit)),
        "Data and settings": join(
            bullets(results_of(fit).record.notes), facts_table(_settings(fit))
        ),
        "Methods": join(tag("p", methods(fit, __version__)), tag("p", REFERENCE, class_="quiet")),
        "Tables for a paper": join(*_for_a_paper(fit, findings)),
    }
    anchors = {title: title.lower().replace(" ", "-") for title in sections if sections[title]}
    title = "Item factor analysis"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("title", title),
        _style("tables.css", "page.css"),
    )
    body = tag(
        "body",
        tag("h1", title),
        _headline(fit),
        tag("nav", *(tag("a", name, href=f"#{anchor}") for name, anchor in anchors.items())),
        *(tag("section", tag("h2", t), sections[t], id=anchor) for t, anchor in anchors.items()),
        class_="pybjme",
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n".encode(errors="replace")


def notebook_view(fit: FitTables) -> str:
    """The tables that need no computing, in a style that leaves the notebook's own alone."""
    view = tag(
        "div",
        _style("tables.css"),
        _headline(fit),
        tag("div", bullets(fit.warnings), class_="warnings") if fit.warnings else None,
        tag("p", "Standardised loadings (a blank is an exact zero)"),
        tag("div", loadings_table(fit, _ITEMS_IN_A_NOTEBOOK), class_="tall"),
        factors_table(fit),
        *groups.in_a_notebook(fit),
        tag("div", bullets(results_of(fit).record.notes), class_="quiet")
        if results_of(fit).record.notes
        else None,
        class_="pybjme tex2jax_ignore mathjax_ignore",  # or a notebook typesets what is between $s
    )
    return str(view)


def _style(*names: str) -> Html:
    return tag("style", *(Html(Path(__file__).with_name(n).read_text("utf-8")) for n in names))


def _headline(fit: FitTables) -> Html:
    return tag(
        "div", *(tag("div", line) for line in headline(results_of(fit).record)), class_="headline"
    )


def _loadings(fit: FitTables) -> Iterator[Html]:
    kind = "group factor" if results_of(fit).record.table.has_general else "factor"
    yield tag(
        "p",
        f"Standardised loadings, with each item under the {kind} on which it loads most. A blank "
        "is an exact zero. h² is the share of the item's latent variance that the factors explain.",
    )
    yield loadings_table(fit)


def _factors(fit: FitTables) -> Iterator[Html]:
    yield tag(
        "p",
        "Variance is the factor's share of the variance of all items. Reliability is the marginal "
        "reliability of its scores.",
    )
    yield factors_table(fit)
    if fit.n_factors > MOST_COLUMNS:
        yield figure(pybjme.plots.factor_correlations, fit, "Factor correlations.", (9, 7))


def _number_of_factors(fit: FitTables) -> Iterator[Html]:
    evidence = fit.factor_choice
    if evidence is None:
        return
    yield tag(
        "p",
        "Major factors end at a wide gap between one common eigenvalue and the next. Parallel "
        "analysis counts the eigenvalues above those of shuffled answers, and BIC is from a quick "
        "fit. On real data both also count minor factors.",
    )
    yield tag("div", figure(pybjme.plots.factor_choice, fit, "The evidence."), class_="figures")
    columns = {
        "eigenvalue": ("Eigenvalue", 2),
        "parallel": ("Shuffled", 2),
        "common_eigenvalue": ("Common eigenvalue", 2),
        "gap": ("Gap to the next", 2),
        "bic": ("BIC", 0),
    }
    evidence = evidence.set_index("n_factors").rename_axis("Factors")
    marks = np.where(evidence["chosen"], "chosen", np.where(evidence.get("finer", 0), "finer", ""))
    contents = (
        tag("summary", "The figures"),
        frame_table(as_text(evidence, columns).assign(**{" ": marks})),
    )
    yield tag("details", *contents, open="" if len(evidence) <= 12 else None)


def _model_fit(fit: FitTables, findings: Findings) -> Iterator[Html]:
    facts = assessment.index_facts(findings)
    if not np.isnan(findings.srmr):
        facts |= _residuals(fit)
    facts["Parameters"] = f"{fit.n_parameters:,}"
    # A loaded fit may have been saved without these.
    with suppress(InputError):
        error = fit.log_likelihood_se
        simulated = f" (Monte Carlo error {number(error, 1)})" if error > 0 else ""
        facts |= {"Log-likelihood": number(fit.log_likelihood, 1) + simulated}
        facts |= {"BIC": number(fit.bic, 1)}
    yield facts_table(facts)
    selection = results_of(fit).record.selection
    if findings.indices is not None and (selection is None or selection.orientation != "pattern"):
        yield tag(
            "p",
            "The test ignores that these data also chose the zeros. For a strict test, fit the "
            "same zeros to other respondents.",
        )
    yield from assessment.persons(findings)
    figures = []
    if fit.method != "refined" and fit.cv is not None:
        caption = "Cross-validation of the penalty. The dashed line marks the chosen value."
        figures.append(figure(pybjme.plots.cv_curve, fit, caption))
        caption = "The regularisation path. Each line is a slope of the joint stage in one fold."
        figures.append(figure(pybjme.plots.regularization_path, fit, caption))
    yield tag("div", *figures, class_="figures")


def _residuals(fit: FitTables) -> dict[str, object]:
    table = fit.residual_correlations
    sizes = np.triu(np.nan_to_num(np.abs(table.to_numpy())))
    if not sizes.any():
        return {}
    first, second = divmod(int(sizes.argmax()), len(sizes))
    pair = f"{table.index[first]} with {table.index[second]}"
    return {
        "SRMR": number(fit.srmr, 3),
        "Largest residual correlation": f"{number(table.to_numpy()[first, second])} ({pair})",
    }


def _parameters(fit: FitTables) -> Iterator[Html]:
    errors = None
    with suppress(InputError):
        errors = results_of(fit).post.get("standard_errors") if fit.method == "refined" else None
    yield tag(
        "p",
        "Logistic slopes and intercepts"
        + ("" if errors is None else ", with standard errors in brackets where there are any")
        + ". The curves show the probability of each answer, from the lowest (purple) to the "
        "highest (green), as the item's main factor runs from −4 to 4 standard deviations.",
    )
    is_short = len(results_of(fit).record.codebook.items) <= _ITEMS_ON_A_SCREEN
    contents = tag("summary", "All items"), parameters_table(fit, errors)
    yield tag("details", *contents, open="" if is_short else None)


def _plain(fit: FitTables, name: str) -> Iterator[Html]:
    row, result = RESULTS[name], offered(fit, name)
    if row.report and result is not None and len(cells := as_table(result)):
        yield tag("p", row.report[1])
        yield frame_table(cells.map(lambda v: number(v) if isinstance(v, float) else v))


def _for_a_paper(fit: FitTables, findings: Findings) -> Iterator[Html]:
    yield tag("p", "These tables are in APA style. Select one, copy it and paste it into Word.")
    yield tag("details", tag("summary", "The tables"), *apa_tables(fit, findings))


def _settings(fit: FitTables) -> dict[str, object]:
    record = results_of(fit).record
    settings = {"method": fit.method, **record.settings}
    idle = () if record.grouping else ("groups", "dif", "anchors")
    return {name: _in_words(value) for name, value in settings.items() if name not in idle}


def _in_words(value: object) -> object:
    if isinstance(value, list):
        return ", ".join(map(str, value)) or "none"
    return ("no", "yes")[value] if isinstance(value, bool) else value
