"""The lines that head a fit's summary, its report and its print in R.

K counts the factors. A named model is one that the option `model` describes.
"""

import numpy as np
import pandas as pd

from pybjme._model.blocks import BLOCKS
from pybjme._options import PAPERS_FOLDS
from pybjme._result.differing import differing_items, items_by_group
from pybjme._result.levels import runner_up
from pybjme._result.record import Record
from pybjme._wording import Message, arg, count, in_a_row, show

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
        *_remarks(record),
    ]


def model_title(record: Record) -> str:
    """The name of the items' model. Without guessing, all families are one for binary items."""
    kinds = record.parameters.kinds
    if (kinds.n_categories == 2).all() and not kinds.has_guessing.any():
        return "two-parameter logistic"
    return in_a_row(family.title for family in kinds.members)


def _remarks(record: Record) -> list[str]:
    """The lines on what a reader of the loadings must know, one or two for each feature in use.

    The features are waves, a general factor, constraints, facets, response styles, groups, a
    survey's design, covariates, the choice of K, a prior on the correlations, and a joint fit's
    scale.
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
        lines += _about_design(record)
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
        lines += _about_design(whole)
    if whole.terms:
        lines.append(f"The factors are regressed on {whole.terms.formula.replace('`', '')}")
    return lines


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
        return "The number of factors was chosen; no other number that was tried gave a usable fit"
    name, digits = ("score", 2) if "score" in evidence else ("bic", 0)
    second_rating = evidence[name][evidence.n_factors == second]
    chosen_rating = evidence[name][evidence.chosen]
    return (
        f"The runner-up has {count(second, 'factor')} ({name.replace('bic', 'BIC')} "
        f"{second_rating.item():,.{digits}f} against {chosen_rating.item():,.{digits}f})"
    )


def _about_design(record: Record) -> list[str]:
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
    low, high = (f"{value:.1f}" for value in np.percentile(_mean_design_effects(record), [0, 100]))
    return [
        f"Survey design: {', '.join(parts)}; the standard errors and the tests allow for it",
        f"Design effect {record.design_effect:.2f} for the items' associations (effective N "
        f"{record.size:,.0f}), and {low if low == high else f'{low} to {high}'} for a mean score",
    ]


def _mean_design_effects(record: Record) -> np.ndarray:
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
    """A clause on where the zero loadings came from: a penalty, a given pattern, or BIC.

    With one factor it says instead that the fit chooses none.
    """
    if record.orientation is None:
        how = "given" if record.curve is None else "by cross-validation"
        if record.curve is not None and record.curve.errors.shape[1] != PAPERS_FOLDS:
            how += f" in {record.curve.errors.shape[1]} folds"
        return f"Penalty {record.penalty:.4g} ({how})"
    if record.keeps_weak_slopes:
        one = "one factor" if len(record.factors) == 1 else "one factor left"
        is_given = record.settings.get("min_loading") not in ("auto", 0, None)
        despite = f", whatever {arg.min_loading:name} says" if is_given else ""
        return Message(f"With {one}, small loadings are kept{despite}")
    if record.orientation == "pattern":
        if record.stated_by == "bank":
            has_others = not record.parameters.traits.loadings[~record.table.banked].all()
            return f"Zeros as in the bank{' and the given pattern' if has_others else ''}"
        return f"Zeros as in the given {'model' if record.table.named else 'pattern'}"
    if record.settings.get("min_loading") != "auto":
        reason = "given"
    elif record.model_error:
        reason = f"from a model error of {record.model_error:.3f}"
    else:
        reason = "no model error was found"
    where = f", where the {record.stated_by} leaves them open" if record.stated_by else ""
    return Message(
        f"Zeros by BIC and {arg.min_loading:name} {record.table.min_loading:g} ({reason}){where}"
    )
