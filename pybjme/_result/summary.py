"""A fit as text, in the manner of psych's loading table.

K counts the factors. A named model is one that the option `model` describes. `digits` is the number
of decimal places, and `max_rows` the number of rows beyond which a table is cut short.
"""

import textwrap
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pybjme._assessment.effect_sizes import effect_sizes
from pybjme._assessment.shifts import shift_sizes
from pybjme._model.blocks import BLOCKS
from pybjme._model.waves import shifted_items
from pybjme._options import PAPERS_FOLDS
from pybjme._result.facets import facet_means, facet_table, facets_of
from pybjme._result.fixed import population_moments
from pybjme._result.levels import runner_up
from pybjme._result.named import second_order_loadings
from pybjme._result.record import Record
from pybjme._result.regression import coefficients, defined, r_squared
from pybjme._result.sorting import by_main_factor, sorting_loadings
from pybjme._result.waves import wave_correlations, wave_means, wave_sds
from pybjme._wording import Message, arg, count, in_a_row, listing, show

_METHOD_NAMES = {
    "refined": "sparse marginal maximum likelihood",
    "joint": "sparse BJME, joint mode",
    "published": "sparse BJME, published algorithm",
}


def headline(record: Record) -> list[str]:
    """The first lines of a summary: model and method, sizes, zeros, convergence and any remarks."""
    loadings = record.parameters.traits.loadings
    n_items, n_factors = loadings.shape
    n_respondents = len(record.waves.whole.index if record.waves else record.index)
    method = _METHOD_NAMES[record.method]
    if len(record.asymptote_numbers):
        method = "sparse Bayes modal estimation, with a prior on guessing"
    return [
        f"{model_title(record).capitalize()} model: {method}",
        f"{n_respondents:,} respondents, {n_items:,} items, {count(n_factors, 'factor')}; "
        f"{np.count_nonzero(loadings):,} of {loadings.size:,} loadings are not zero",
        f"{_zeros(record)}; {'converged' if record.converged else 'DID NOT CONVERGE'}",
        *remarks(record),
    ]


def model_title(record: Record) -> str:
    """The name of the items' model. Without guessing, all families are one for binary items."""
    kinds = record.parameters.kinds
    if (kinds.n_categories == 2).all() and not kinds.has_guessing.any():
        return "two-parameter logistic"
    return in_a_row(family.title for family in kinds.members)


def remarks(record: Record) -> list[str]:
    """The lines on what a reader of the loadings must know, one or two for each feature in use.

    The features are a general factor, constraints, facets, response styles, groups, a survey's
    design, covariates, the choice of K, a prior on the correlations, and a joint fit's scale.
    """
    lines = _about_waves(record) if record.waves else []
    if record.table.has_general:
        lines.append("The first factor is a general one, and all factors are uncorrelated")
    lines += _about_constraints(record)
    if how := record.settings.get("facets"):
        if record.facets:
            n_items = count(int(record.table.facets.sum()), "item")
            lines.append(f"{count(len(record.facets), 'facet')} ({how}), with {n_items}")
        else:
            lines.append("No facet was found")
    if "acquiescence" in record.response_styles:
        if slope := record.parameters.acquiescence_slope:
            lines.append(f"Acquiescence has a slope of {slope:.2f}")
        else:
            lines.append("Acquiescence is not in the model")
    if record.grouping:
        labels = record.grouping.groups.labels
        dif = _about_dif(record)
        lines.append(f"{len(labels)} groups, with {show(labels[0])} as the reference; {dif}")
        lines.append("The loadings, variances and correlations are those of the reference group")
    if record.survey:
        lines += design_lines(record)
    if record.terms and not record.table.has_regressions:
        lines.append(f"The factors are regressed on {record.terms.formula.replace('`', '')}")
    if record.careless:
        flagged = record.careless.probabilities > 0.5
        n_flagged = count(int(flagged.sum()), "respondent")
        lines.append(f"Probably careless, and weighted down: {n_flagged} ({flagged.mean():.1%})")
    if (choice := record.factor_choice) is not None:
        # Release 0.2 chose by the eigenvalues alone, and rated no number.
        if record.levels or record.settings.get("factor_criterion") in ("bic", "cv"):
            lines.append(_about_choice(choice))
        if "finer" in choice and choice.finer.any():
            finer = choice.n_factors[choice.finer].iloc[0]
            lines.append(f"These are the major factors. A finer solution has {finer}")
    if record.table.prior_weight >= 0.005 and record.parameters.n_traits > 1:
        weight = f"{record.table.prior_share:.0%}"
        lines.append(
            f"The factor correlations were drawn toward those of the rotation ({weight} weight)"
        )
    if record.method != "refined" and record.factor_units is None:
        lines.append(
            "Loadings, communalities and SRMR are on the penalty's scale, not the unit one"
        )
    return lines


def _about_dif(record: Record) -> str:
    """A clause on how many items differ among the groups, by the model's word or by the search."""
    was_searched = record.settings.get("dif")
    n_differing = len(differing_items(record))
    if n_stated := len(items_by_group(record)):
        others = f"DIF in {n_differing} more" if was_searched else "no others"
        return f"parameters by group in {count(n_stated, 'item')}, and {others}"
    return f"DIF in {count(n_differing, 'item')}" if was_searched else "all items held equal"


def _about_waves(record: Record) -> list[str]:
    """The lines on the waves, their shifted items, and any groups, survey and covariates."""
    assert record.waves is not None
    waves, whole = record.waves, record.waves.whole
    shifts = "all items held equal"
    if record.settings.get("dif"):
        shifts = f"shifts in {count(len(differing_items(record)), 'item')}"
    lines = [
        f"{len(waves.occasions.waves)} waves, with {show(waves.occasions.waves[0])} as the first "
        f"and {record.scores.answered.sum():,} occasions in all; {shifts}",
        "The loadings, variances and correlations are those of the first wave",
    ]
    if whole.grouping:
        labels = whole.grouping.groups.labels
        lines.append(f"{len(labels)} groups, with {show(labels[0])} as the reference")
    if whole.survey:
        lines += design_lines(whole)
    if whole.terms:
        lines.append(f"The factors are regressed on {whole.terms.formula.replace('`', '')}")
    return lines


def _wave_tables(record: Record, digits: int, max_rows: int | None) -> list[str]:
    """The tables of the means and spreads at the waves, their correlations and any regressions."""
    assert record.waves is not None
    moments = pd.concat({"Mean": wave_means(record), "SD": wave_sds(record)}, axis=1)
    correlations = wave_correlations(record)
    parts = ["The factors at each wave\n" + _text(moments, digits, max_rows)]
    for factor in record.factors:
        over_time = correlations.xs(factor, level=1).T.xs(factor, level=1)
        table = pd.DataFrame(over_time).rename_axis(index=None, columns=None)
        parts.append(f"Correlations of {factor} between the waves\n" + _text(table, digits))
    return parts + _regressions(record.waves.whole, digits, max_rows)


def _about_constraints(record: Record) -> list[str]:
    """The lines that say what a named model holds equal, what it fixes, and its structure."""
    table = record.table
    if table.named is None:
        return []
    lines = []
    # Labels are numbered from 1, and 0 stands for none.
    slope_labels = np.unique(table.shared_labels["loadings"])
    other_blocks = [table.shared_labels[name].ravel() for name in BLOCKS if name != "loadings"]
    other_labels = np.unique(np.concatenate(other_blocks))
    for what, numbers in (
        ("Slopes", slope_labels),
        ("Other parameters", np.setdiff1d(other_labels, slope_labels)),
    ):
        names = [table.named.labels[n - 1].name for n in numbers if n]
        if names := [name for name in names if name]:
            lines.append(f"{what} with the same label are equal: {', '.join(names)}")
    if n_banked := int(table.banked.sum()):
        n_new = len(table.banked) - n_banked
        n_fixed = count(n_banked, "item")
        if record.bank is not None:
            n_in_bank = len(record.bank.calibration.codebook.items)
            n_fixed = f"{n_banked:,} of its {count(n_in_bank, 'item')}"
        lines.append(f"On the scale of a bank: {n_fixed} fixed, {n_new} estimated")
    n_slopes = int(np.count_nonzero(table.values["loadings"][~table.banked]))
    n_thresholds = int(np.count_nonzero(~np.isnan(table.values["intercepts"][~table.banked])))
    if n_slopes or n_thresholds:
        amounts = f"{count(n_slopes, 'slope')} and {count(n_thresholds, 'threshold')}"
        lines.append(f"Fixed at given values, in logits: {amounts}")
    if table.has_regressions:
        lines.append("The regressions were estimated together with the items")
    elif table.is_structured and len(record.factors) > 1 and record.settings.get("model"):
        # The parameters' numbers below the diagonal, and elsewhere −1 for "not estimated".
        pairs = np.tril(record.numbering["covariances"][0] + 1, -1) - 1
        numbers = np.concatenate([pairs.ravel(), record.numbering["second_order"][0].ravel()])
        n_parameters = len(np.unique(numbers[numbers >= 0]))
        lines.append(f"The factor correlations follow from {count(n_parameters, 'parameter')}")
    return lines


def _about_choice(evidence: pd.DataFrame) -> str:
    """A line on the number of factors that came second, with its rating and the winner's."""
    if "cv_error" in evidence:
        others = evidence[~evidence.chosen]
        row = others.sort_values("cv_error").iloc[0]
        return (
            f"The runner-up has {count(int(row.n_factors), 'factor')} (held-out error "
            f"{row.cv_error:,.0f} against {evidence.cv_error[evidence.chosen].item():,.0f})"
        )
    if (second := runner_up(evidence)) is None:
        return "The number of factors was chosen, and no other had a rating"
    name, digits = ("score", 2) if "score" in evidence else ("bic", 0)
    second_rating = evidence[name][evidence.n_factors == second]
    chosen_rating = evidence[name][evidence.chosen]
    return (
        f"The runner-up has {count(second, 'factor')} ({name.replace('bic', 'BIC')} "
        f"{second_rating.item():,.{digits}f} against {chosen_rating.item():,.{digits}f})"
    )


def design_lines(record: Record) -> list[str]:
    """Two lines on a survey: its weights, clusters and strata, and its design effects."""
    survey = record.survey
    assert survey is not None
    parts = []
    if survey.sampling_weights is not None:
        parts.append("sampling weights")
    if survey.clusters is not None:
        parts.append(count(survey.n_clusters, "cluster"))
    if survey.strata is not None:
        parts.append(f"{survey.n_strata:,} strata")
    low, high = (f"{value:.1f}" for value in np.percentile(mean_design_effects(record), [0, 100]))
    return [
        f"Survey design: {', '.join(parts)}; the standard errors and the tests allow for it",
        f"Design effect {record.design_effect:.2f} for the items' associations (effective N "
        f"{record.size:,.0f}), and {low if low == high else f'{low} to {high}'} for a mean score",
    ]


def mean_design_effects(record: Record) -> np.ndarray:
    """The variance of each factor's mean score over what it would be in a simple sample; (K,).

    Under the design, the variance is estimated from how the sampling units' totals of the weighted,
    centred scores vary within strata. A factor whose scores do not vary gets 1.
    """
    survey, scores = record.survey, record.scores
    assert survey is not None
    sampling_weights = 1.0 if survey.sampling_weights is None else survey.sampling_weights
    weights = scores.answered * sampling_weights
    shares = weights / weights.sum()
    factor_scores = scores.means[:, : len(record.factors)]
    centred = factor_scores - shares @ factor_scores
    simple_variances = shares @ centred**2 / record.n_respondents
    units = survey.units
    unit_totals = units.totals(shares[:, None] * centred)
    design_variances = (units.deviations(unit_totals) ** 2).sum(axis=0)
    varies = simple_variances > 1e-12 / len(shares)
    ones = np.ones(len(simple_variances))
    return np.divide(design_variances, simple_variances, out=ones, where=varies)


def _zeros(record: Record) -> str:
    """A clause on where the zero loadings came from: a penalty, a given pattern, or BIC."""
    if record.orientation is None:
        how = "given" if record.curve is None else "by cross-validation"
        if record.curve is not None and record.curve.errors.shape[1] != PAPERS_FOLDS:
            how += f" in {record.curve.errors.shape[1]} folds"
        return f"Penalty {record.penalty:.4g} ({how})"
    if record.orientation == "pattern":
        if record.table.banked.any() and not record.settings.get("model"):
            return "Zeros as in the bank"
        return f"Zeros as in the given {'model' if record.table.named else 'pattern'}"
    if record.settings.get("min_loading") != "auto":
        reason = "given"
    elif record.model_error:
        reason = f"from a model error of {record.model_error:.3f}"
    else:
        reason = "no model error was found"
    return Message(
        f"Zeros by BIC and {arg.min_loading:name} {record.table.min_loading:g} ({reason})"
    )


def describe(
    record: Record,
    variance: pd.DataFrame,
    sort: bool,
    digits: int,
    max_rows: int | None = None,
    mean_errors: pd.DataFrame | None = None,
) -> str:
    """The whole summary: headline, loadings, factors, any facets, groups, regressions and notes.

    `variance` is the table `Fit.explained_variance`. `sort` groups the items by their main factor.
    `mean_errors` are the standard errors of the groups' means, if those are to be shown.
    """
    factors = variance.columns
    loadings = _loadings_table(record, factors, sort)
    parts = [
        "\n".join(headline(record)),
        "Standardised loadings (a blank is an exact zero)\n" + _text(loadings, digits, max_rows),
        *_about_factors(record, variance, digits),
    ]
    if record.waves:
        parts += _wave_tables(record, digits, max_rows)
    elif record.facets:
        parts.append(_hierarchy(record, digits, max_rows))
    if record.grouping:
        labels = pd.Index(record.grouping.groups.labels)
        means = pd.DataFrame(record.shown["means"][:, : len(factors)], labels, factors)
        heading = "Group means, adjusted for the covariates" if record.terms else "Group means"
        if mean_errors is not None:
            heading += " (standard errors)"
        parts.append(f"{heading}\n" + _text(means, digits, max_rows, mean_errors))
        facets = differing_facets(record)
        if len(facets.columns):
            parts.append("Means of the facets that differ\n" + _text(facets, digits, max_rows))
    parts += _regressions(record, digits, max_rows)
    wrapped = textwrap.TextWrapper(100, subsequent_indent="  ").fill
    if stated := items_by_group(record):
        parts.append(wrapped(f"Items with parameters by group: {listing(stated, 40)}."))
    if differing := differing_by_size(record):
        what = "Shifted items" if record.waves else "Items with DIF"
        parts.append(wrapped(f"{what}: {listing(differing, 40)}."))
    if notes := [*record.notes, *(f"Warning: {warning}" for warning in record.warnings)]:
        parts.append("\n".join(map(wrapped, notes)))
    return "\n\n".join(parts)


def _text(
    table: pd.DataFrame,
    digits: int,
    max_rows: int | None = None,
    errors: pd.DataFrame | None = None,
) -> str:
    """A table of numbers as aligned text, with NaN left blank and any `errors` in brackets."""
    cells = table.map(lambda value: "" if np.isnan(value) else f"{value:.{digits}f}")
    if errors is not None:
        blank = " " * (digits + 5)
        cells += errors.map(lambda error: f" ({error:.{digits}f})" if error > 0 else blank).values
    lines = cells.to_string(max_rows=max_rows, col_space=digits + 3).splitlines()
    return "\n".join(line.rstrip() for line in lines)


def _loadings_table(record: Record, factors: pd.Index, sort: bool) -> pd.DataFrame:
    """The standardised loadings with NaN for zero, the communality h2 and the uniqueness u2.

    Any lower asymptotes follow. With `sort`, the items are grouped by their main factor.
    """
    parameters = record.on_unit_scale
    items = pd.Index(record.codebook.items, tupleize_cols=False)
    h2 = parameters.communalities
    table = pd.DataFrame(parameters.standardized, items, factors).replace(0, np.nan)
    table = pd.concat([table, pd.DataFrame({"h2": h2, "u2": 1 - h2}, items)], axis=1)
    if parameters.kinds.has_guessing.any():
        guessing = np.where(parameters.kinds.has_guessing, parameters.asymptotes, np.nan)
        table = pd.concat([table, pd.DataFrame({"guessing": guessing}, items)], axis=1)
    if sort:
        return table.iloc[by_main_factor(sorting_loadings(record))]
    return table


def _about_factors(record: Record, variance: pd.DataFrame, digits: int) -> list[str]:
    """The summary's tables on the factors, as text.

    The first has their explained `variance` and reliability. Where the model has them, there follow
    the correlations, means and variances other than 0 and 1, and second-order loadings.
    """
    factors = variance.columns
    reliability = pd.DataFrame([record.reliability], ["Reliability"], factors)
    parts = [_text(pd.concat([variance, reliability]), digits)]
    if len(factors) > 1:
        correlations = pd.DataFrame(record.correlations, factors, factors)
        parts.append("Factor correlations\n" + _text(correlations, digits))
    moments = np.array([record.shown["means"][0], record.shown["covariances"][0].diagonal()])
    moments = moments[:, : len(factors)]
    if record.table.banked.any():
        population = pd.DataFrame(population_moments(record), ["Mean", "SD"], factors)
        parts.append("The respondents on the bank's scale\n" + _text(population, digits))
    elif record.table.is_structured and not np.allclose(moments.T, [0, 1]):
        parts.append(_text(pd.DataFrame(moments, ["Mean", "Variance"], factors), digits))
    if (higher := second_order_loadings(record)) is not None:
        loadings = _text(higher.replace(0, np.nan), digits)
        parts.append("Loadings on the second-order factors\n" + loadings)
    return parts


def _regressions(record: Record, digits: int, max_rows: int | None) -> list[str]:
    """Up to two tables as text: the regression coefficients, and the model's defined figures.

    The first has a column for each left side, a row for each predictor, and a last row of R².
    """

    def cell(value: float) -> str:
        """A number with one more decimal than `digits`, or two significant ones if under 0.01."""
        # An effect of age in years, or of income in dollars, is a small number.
        return f"{value:.{digits + 1}f}" if abs(value) >= 0.01 else f"{value:.2g}"

    parts = []
    rows = coefficients(record)
    shares = r_squared(record)
    if rows is not None and shares is not None:
        cells: dict[Hashable, dict[Hashable, str]] = {name: {} for name in rows.factor}
        for row in rows.to_dict("records"):
            term = row["term"] if row["group"] is None else f"{row['term']} in {row['group']}"
            cells[row["factor"]][term] = cell(row["estimate"])
        terms = dict.fromkeys(term for column in cells.values() for term in column)
        table = pd.DataFrame(cells, list(terms))
        table.loc["R squared"] = [cell(share) for name, share in shares.items() if name in cells]
        unit = "stated units" if record.has_stated_units else "standard deviations"
        if record.layout is not None:
            unit = "first-wave standard deviations"
        heading = f"Effects of the covariates, in {unit} of the factor"
        if record.table.has_regressions:
            heading = f"Regressions of the columns on the rows, with factors in {unit}"
        parts.append(f"{heading}\n{table.fillna('').to_string(max_rows=max_rows)}")
    if (named := record.table.named) is not None and named.definitions:
        values = pd.Series(
            defined(record), [definition.name for definition in named.definitions]
        ).map(cell)
        parts.append(f"Defined figures\n{values.to_string(max_rows=max_rows)}")
    return parts


def _hierarchy(record: Record, digits: int, max_rows: int | None) -> str:
    """An indented list of each trait, its facets, and their items with their loadings on them."""
    table = facet_table(record)
    texts = record.codebook.labels
    width = max(len(str(item)) for item in table.item)
    lines = []
    for factor in record.factors:
        facets = facets_of(table, factor)
        if facets:
            lines.append(str(factor))
        for facet, rows in facets:
            heading = f"  {facet}"
            if len(rows) == 2:
                heading += f" (residual correlation {rows.residual_correlation.iloc[0]:.{digits}f})"
            lines.append(heading)
            for item, value in zip(rows.item, rows.standardized, strict=True):
                text = textwrap.shorten(texts.get(item, ""), 80, placeholder=" ...")
                lines.append(
                    f"    {item!s:{width}} {value:{digits + 4}.{digits}f}  {text}".rstrip()
                )
    if max_rows and len(lines) > max_rows:
        lines[max_rows:] = ["  ..."]
    return "\n".join(["Facets, with their items' standardised loadings on them", *lines])


def differing_facets(record: Record) -> pd.DataFrame:
    """The groups' means (rows) on those facets (columns) on which some group's is not zero."""
    assert record.grouping is not None
    groups = pd.Index(record.grouping.groups.labels, tupleize_cols=False)
    facets = pd.Index(record.facets, tupleize_cols=False)
    table = pd.DataFrame(facet_means(record), groups, facets)
    return table.loc[:, table.fillna(0).any()]


def differing_items(record: Record) -> list[Hashable]:
    """The items in which the search for DIF found an effect, among the groups or the waves."""
    if record.waves is not None:
        is_shifted = shifted_items(record.waves.layout, record.waves.whole.table)
        return [record.codebook.items[j] for j in np.flatnonzero(is_shifted)]
    if record.grouping is None:
        return []
    is_found = (np.asarray(record.parameters.dif) != 0) & ~record.table.by_group
    items = np.flatnonzero(is_found.any(axis=(0, 2)))
    return [record.codebook.items[j] for j in items]


def differing_by_size(record: Record) -> list[Hashable]:
    """The `differing_items`, from the one with the largest effect size down."""
    if not (differing := differing_items(record)):
        return []
    if record.waves is not None:
        items = record.waves.layout.items
        sizes = shift_sizes(record.waves.layout, record.waves.whole.parameters)
    else:
        items, sizes = np.nonzero(record.parameters.dif)[1], effect_sizes(record.parameters)
    largest = np.zeros(len(record.codebook.items))
    np.maximum.at(largest, items, np.abs(sizes))
    by_item = dict(zip(record.codebook.items, largest, strict=True))
    return sorted(differing, key=lambda item: -by_item[item])


def items_by_group(record: Record) -> list[Hashable]:
    """The items to which a named model gives parameters of their own in some group."""
    items = np.flatnonzero(record.table.by_group.any(axis=(0, 2)))
    return [record.codebook.items[j] for j in items]
