"""`compare_fits`: models of the same data, side by side.

A fit's `Results` have its `record` of estimates, and in `post` the results that need the responses.
Of two fits, the *small* one has fewer parameters. It is *nested* in the large one if it is a
special case of it. The *terms* are the P columns of the covariates' design matrix and the outcomes.
A *fingerprint* is a pair of numbers, made from hashes of the answers, by which data can be compared
although a saved fit does not hold them.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pybjme._api.fit import Fit
from pybjme._assessment.nesting import ModelSpace, likelihood_ratio
from pybjme._errors import FitWarning, InputError, warn
from pybjme._integration.likelihood import largest_gain_error
from pybjme._model.table import FIXED, FREE
from pybjme._result.fit import results_of
from pybjme._result.over_waves import whole_results
from pybjme._result.record import Record
from pybjme._result.results import Results
from pybjme._wording import DEFAULT_METHOD, arg, listing

# The fingerprints of a group or a term differ by about 1 / √N, with N respondents, if its values
# do, and by rounding if they do not.
_FINGERPRINT_TOLERANCE = 1e-5


def compare_fits(*fits: Fit, names: Iterable[Hashable] | None = None) -> pd.DataFrame:
    """Compare fits of the same data by AIC and BIC, and by a test where the models are nested.

    A fit is tested against the nearest one before it that is a special case of it, or of which it
    is one. The test takes the zeros as given, so it is too liberal if these data chose them. It is
    conservative where the smaller model lacks a whole factor. There is none, and a warning says so,
    if a fit did not converge or the larger model has the lower likelihood. Nor is there one between
    fits that treat guessing differently, as the asymptotes have a prior and zero is their edge.

    Parameters
    ----------
    *fits : Fit
        Two or more, of the same answers to the same items.
    names : iterable, optional
        The rows' labels. By default they are 1, 2, ….

    Returns
    -------
    DataFrame, shape (number of fits, 9)
        `log_likelihood` with its Monte Carlo error `log_likelihood_se`, `n_parameters`, `aic` and
        `bic`. Then the row that it is tested `against`, or None, and the likelihood ratio test
        `lr_chi_square`, `lr_df` and `lr_p_value`, which is NaN where there is none.

    Raises
    ------
    InputError
        If the fits are of different data, or one is a joint mode.

    Examples
    --------
    >>> import pybjme
    >>> answers = pybjme.simulate(n_respondents=500, n_items=5, n_factors=1).responses
    >>> equal = pybjme.fit(answers, model="F =~ " + " + ".join("a*" + answers.columns))
    >>> pybjme.compare_fits(equal, pybjme.fit(answers, 1)).lr_df.tolist()
    [nan, 4.0]
    """
    all_results = [whole_results(results_of(fit)) for fit in fits]
    labels = list(range(1, len(fits) + 1) if names is None else names)
    if len(fits) < 2 or len(set(labels)) != len(fits) or len(labels) != len(fits):
        raise InputError(f"Give two fits or more, and with {arg.names} a different name for each.")
    for label, results in zip(labels, all_results, strict=True):
        if results.record.method != "refined":
            raise InputError(
                f"Fit {label} is a joint mode, which does not maximise the likelihood that is "
                f"compared. Use {DEFAULT_METHOD}."
            )
        if reason := _difference_in_data(all_results[0], results):
            raise InputError(
                f"Fits {labels[0]} and {label} are of different data: {reason}. Likelihoods can be "
                "compared only on the same answers, so fit both to one table, with one "
                f"{arg.items}."
            )
    log_likelihoods = [results.post.get("log_likelihood").value for results in all_results]
    rows = []
    for n, fit in enumerate(fits):
        row: dict[str, Any] = {
            name: getattr(fit, name)
            for name in ("log_likelihood", "log_likelihood_se", "n_parameters")
        }
        row |= {"aic": 2 * (fit.n_parameters - log_likelihoods[n]), "bic": fit.bic, "against": None}
        test = np.full(3, np.nan)
        for m in reversed(range(n)):  # the nearest earlier fit that is nested either way
            small, large = sorted((m, n), key=lambda i: fits[i].n_parameters)
            df = fits[large].n_parameters - fits[small].n_parameters
            if df and _is_nested(all_results[small], all_results[large]):
                row["against"] = labels[m]
                gain = log_likelihoods[large] - log_likelihoods[small]
                test[:] = _likelihood_ratio_test(
                    all_results[small], all_results[large], gain, f"{labels[m]} and {labels[n]}"
                )
                break
        rows.append(row | dict(zip(("lr_chi_square", "lr_df", "lr_p_value"), test, strict=True)))
    table = pd.DataFrame(rows, pd.Index(labels, name="fit", tupleize_cols=False))
    return table.assign(against=pd.Series([row["against"] for row in rows], table.index, object))


def _likelihood_ratio_test(
    small: Results, large: Results, gain: float, pair: str
) -> tuple[float, float, float]:
    """Test two nested fits, and return the chi-square, its degrees of freedom and the p value.

    `gain` is the large model's log-likelihood minus the small one's. The chi-square is twice that,
    divided in a survey by the mean design effect of the added parameters. It and the p value are
    NaN if a fit did not converge, or if the gain is negative beyond the error of integration. A
    warning then names the `pair` of fits.
    """
    df = large.record.n_parameters - small.record.n_parameters
    if not (small.record.converged and large.record.converged):
        warn(f"Fits {pair} are not tested, as one of them did not converge.", FitWarning)
        return np.nan, df, np.nan
    large_effects = _summed_design_effects(large)
    added_effects = large_effects - _summed_design_effects(small)
    typical_effect = large_effects / large.record.n_parameters
    gain_error = max(
        largest_gain_error(record.parameters, large.record.size, large.record.control)
        for record in (small.record, large.record)
    )
    chi_square, p_value = likelihood_ratio(gain, gain_error, df, added_effects, typical_effect)
    if np.isnan(chi_square):
        warn(
            f"Fits {pair} are not tested, as the larger model has the lower likelihood. It is at a "
            "lesser maximum, or is held back by the prior on an exploratory fit's correlations. "
            f"Give its zeros as {arg.pattern}, or raise {arg.n_starts}.",
            FitWarning,
        )
    return chi_square, df, p_value


def _summed_design_effects(results: Results) -> float:
    """The sum of all parameters' design effects in a survey, and NaN for a fit without one."""
    return results.post.get("standard_errors").design_effects if results.record.survey else np.nan


def _difference_in_data(first_fit: Results, second_fit: Results) -> str:
    """Say in a phrase how the data of two fits differ, or return an empty text if they do not.

    The first difference is reported, among the items, the number of respondents, the outcomes, the
    survey's design, and the fingerprint of the answers and weights.
    """
    first, second = first_fit.record, second_fit.record
    if unshared_items := set(first.codebook.items) ^ set(second.codebook.items):
        return f"only one has the items {listing(sorted(unshared_items, key=str))}"
    if not np.isclose(first.n_respondents, second.n_respondents, rtol=1e-6):
        return f"they have {first.n_respondents:,.6g} and {second.n_respondents:,.6g} respondents"
    outcomes = [set(record.terms.outcomes if record.terms else ()) for record in (first, second)]
    if unshared := sorted(outcomes[0] ^ outcomes[1]):
        return f"only one has the outcomes {listing(unshared)}, which a path of 0* keeps in"
    if first.terms and second.terms and (changed := _changed_outcomes(first, second)):
        return f"the values or the units of {listing(changed)} differ"
    designs = [
        (survey.n_clusters, survey.n_strata) if survey else None
        for survey in (first.survey, second.survey)
    ]
    if designs[0] != designs[1] or not np.isclose(first.size, second.size, rtol=0.01):
        return "their surveys' designs differ"
    if not (first_fit.post.offers("fingerprint") and second_fit.post.offers("fingerprint")):
        # Releases 0.1 and 0.2 saved no fingerprint, so the polychoric correlations stand in.
        positions = _item_positions(first, second)
        reordered = first_fit.post.get("polychorics")[np.ix_(positions, positions)]
        if np.allclose(reordered, second_fit.post.get("polychorics"), atol=1e-4, equal_nan=True):
            return ""
        return "their correlations differ"
    prints = [results.post.get("fingerprint")["values"] for results in (first_fit, second_fit)]
    return "" if np.abs(prints[0] - prints[1]).max() < 1e-8 else "their answers or weights differ"


def _changed_outcomes(first: Record, second: Record) -> list[str]:
    """The names of the outcomes, which both fits must have, whose mean or mean square differs."""
    assert first.terms is not None
    assert second.terms is not None
    changed = []
    for name in first.terms.outcomes:
        first_moments = _term_moments(first)[:, first.terms.names.index(name)]
        second_moments = _term_moments(second)[:, second.terms.names.index(name)]
        if not np.allclose(
            first_moments, second_moments, rtol=1e-6, atol=1e-9 * np.sqrt(first_moments[1])
        ):
            changed.append(name)
    return changed


def _item_positions(first: Record, second: Record) -> np.ndarray:
    """For each item of the second fit, in its order, that item's position in the first fit."""
    positions = {item: j for j, item in enumerate(first.codebook.items)}
    return np.array([positions[item] for item in second.codebook.items])


def _is_nested(small_fit: Results, large_fit: Results) -> bool:
    """Whether the small model is a special case of the large one. In doubt it is not.

    Both need the same items' models and number of careless classes, and the large one needs the
    small one's groups and terms. The large model must then be able to reproduce an arbitrary point
    of the small one, which `ModelSpace.holds` tests numerically.
    """
    small, large = small_fit.record, large_fit.record
    items = _item_positions(small, large)
    # A careless class that is absent lies on the edge of the larger model, where no test holds.
    n_classes = [
        np.count_nonzero(record.parameters.shares.any(axis=0)) for record in (small, large)
    ]
    if _item_models(small) != _item_models(large) or n_classes[0] != n_classes[1]:
        return False
    if (small.grouping or small.terms) and not (
        _has_same_regressor_names(small, large) and _has_same_regressor_values(small_fit, large_fit)
    ):
        return False
    if not (_has_further_constraints(small) or _has_further_constraints(large)):
        # The groups and the covariates then only add parameters, which can be matched one by one.
        large_space = ModelSpace(large.parameters, large.table, [], 0)
        small_space = ModelSpace(small.parameters, small.table, [], 0)
        return _has_all_effects(small, large, items) and large_space.holds(small_space, items)
    # Otherwise the spaces cover all the large model's groups and terms, with −1 for an absent term.
    compared_terms = large.terms.names if large.terms else ()
    spaces = []
    for record in (large, small):
        terms = record.terms.names if record.terms else ()
        observed = [terms.index(name) if name in terms else -1 for name in compared_terms]
        spaces.append(
            ModelSpace(record.parameters, record.table, observed, large.parameters.n_groups)
        )
    large_space, small_space = spaces
    return large_space.holds(small_space, items)


def _has_further_constraints(record: Record) -> bool:
    """Whether the model says more than its slopes and each group's own correlations do.

    That is so with paths or outcomes, with fixed or tied item parameters other than zero or equal
    slopes, and with stated means. It is also so for a structured model of the factors that has
    groups, free means, or covariates' effects other than shared ones on first-order factors.
    """
    table = record.table
    if table.has_regressions or table.fixes_items or table.stated_means.any():
        return True
    if not table.is_structured:
        return False
    statuses = table.statuses["regression"]  # by group, covariate and variable
    # An ordinary effect has the status TIED, which makes it the same in all groups.
    has_stated_effects = (statuses == FREE).any() or table.values["regression"].any()
    has_second_order_effects = statuses[:, :, table.n_factors :].any()
    has_free_means = table.statuses["means"][0].any()
    return bool(
        table.n_groups > 1 or has_stated_effects or has_second_order_effects or has_free_means
    )


def _used_terms(record: Record) -> list[int]:
    """The positions among the terms of the covariates that have an effect, and of all outcomes."""
    is_used = record.table.is_present("regression").any(axis=(0, 2))
    return np.flatnonzero(np.r_[is_used, np.ones(record.table.n_outcomes, bool)]).tolist()


def _has_same_regressor_names(small: Record, large: Record) -> bool:
    """Whether the large model has, by name, the small one's used terms and any groups.

    The groups must have the same labels, in the same order, and the same sizes.
    """
    large_terms = large.terms.names if large.terms else ()
    if small.terms and any(small.terms.names[p] not in large_terms for p in _used_terms(small)):
        return False
    if small.grouping is None:
        return True
    if large.grouping is None or small.grouping.groups.labels != large.grouping.groups.labels:
        return False
    return np.array_equal(small.sizes.round(1), large.sizes.round(1))


def _has_same_regressor_values(small_fit: Results, large_fit: Results) -> bool:
    """Whether the small fit's groups and used terms have the same values in the large fit.

    They are compared by their fingerprints. Those of the terms count without their signs, which are
    all that a change of origin or unit can alter.
    """
    small, large = small_fit.record, large_fit.record
    names = small.terms.names if small.terms else ()
    used = _used_terms(small)
    places = [large.terms.names.index(names[p]) for p in used if large.terms]
    if small_fit.post.offers("regressor_prints") and large_fit.post.offers("regressor_prints"):
        small_prints, large_prints = (
            results.post.get("regressor_prints") for results in (small_fit, large_fit)
        )
        pairs = [(np.abs(small_prints["terms"][used]), np.abs(large_prints["terms"][places]))]
        if small.grouping:
            pairs.append((small_prints["groups"], large_prints["groups"]))
        return all(np.allclose(*pair, rtol=0, atol=_FINGERPRINT_TOLERANCE) for pair in pairs)
    # Release 0.3 saved only the terms' moments.
    return not used or np.allclose(_term_moments(small)[:, used], _term_moments(large)[:, places])


def _term_moments(record: Record) -> np.ndarray:
    """The mean and the mean square of each term in the whole sample, shape (2, P)."""
    assert record.parameters.observed is not None
    means, covariances = record.parameters.observed
    squares = means**2 + covariances.diagonal(axis1=1, axis2=2)
    return np.average([means, squares], axis=1, weights=record.sizes)


def _item_models(record: Record) -> dict[Hashable, tuple]:
    """Map each item to its family and its categories or, with guessing, its asymptote's prior.

    Binary items without guessing are left out, as all other families are the same model for them.
    """
    kinds, models = record.parameters.kinds, dict[Hashable, tuple]()
    prior = kinds.asymptote_prior
    for j, item in enumerate(record.codebook.items):
        if kinds.has_guessing[j]:
            models[item] = kinds.types[j], prior.modes[j], prior.weights[j]
        elif kinds.n_categories[j] > 2:
            models[item] = kinds.types[j], record.codebook.categories[j]
    return models


def _has_all_effects(small: Record, large: Record, items: np.ndarray) -> bool:
    """Whether the large model has every covariate's effect, group mean and DIF of the small one.

    `items` has, for each item of the large fit, its position in the small fit.
    """
    small_model, large_model = small.parameters, large.parameters
    # Each factor of the small model is matched with the large one's whose slopes are most alike.
    lengths = np.maximum(np.linalg.norm(large_model.loadings, axis=0), 1e-9)
    similarities = np.abs(small_model.loadings[items].T @ large_model.loadings) / lengths
    matched = similarities.argmax(axis=1)
    # In a numbering, the parameters that are not estimated have −1.
    if small.terms and large.terms:
        for p, k in np.argwhere(small.numbering["regression"][0] >= 0):
            term = large.terms.names.index(small.terms.names[p])
            if large.table.statuses["regression"][0, term, matched[k]] == FIXED:
                return False
    if small.grouping is None:
        return True
    small_has_mean = small.numbering["means"][:, : small_model.n_factors] >= 0
    large_has_mean = large.numbering["means"][:, matched] >= 0
    if not large_has_mean[small_has_mean].all():
        return False
    # The last axis of `dif` has the slopes, and then the shift and the intercepts.
    places = np.r_[matched, np.arange(large_model.n_factors, large_model.dif.shape[2])]
    small_has_dif = small_model.dif[:, items] != 0
    large_has_dif = large_model.dif[:, :, places] != 0
    return bool(large_has_dif[small_has_dif].all())
