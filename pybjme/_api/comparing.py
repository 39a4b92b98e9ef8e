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
from pybjme._result.record import Record
from pybjme._result.results import Results
from pybjme._wording import DEFAULT_METHOD, arg, listing

# Prints differ by about 1 / √N if the values do, and by rounding if they do not.
_FINGERPRINT_TOLERANCE = 1e-5


def compare_fits(*fits: Fit, names: Iterable[Hashable] | None = None) -> pd.DataFrame:
    """Compare fits of the same data by AIC and BIC, and by a test where the models are nested.

    A fit is tested against the nearest one before it that is a special case of it, or of which it
    is one. The test takes the zeros as given, so it is too liberal if these data chose them. It is
    conservative where the smaller model lacks a whole factor. There is none, and a warning says so,
    if a fit did not converge or the larger model has the lower likelihood.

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
    all_results, labels = (
        list(map(results_of, fits)),
        [*(range(1, len(fits) + 1) if names is None else names)],
    )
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
        for m in reversed(range(n)):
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
    """The chi-square, degrees of freedom and p value; the two with a warning if they are NaN."""
    record, df = large.record, large.record.n_parameters - small.record.n_parameters
    if not (small.record.converged and record.converged):
        warn(f"Fits {pair} are not tested, as one of them did not converge.", FitWarning)
        return np.nan, df, np.nan
    more, fewer = _summed_design_effects(large), _summed_design_effects(small)
    error = max(
        largest_gain_error(own.record.parameters, record.size, record.control)
        for own in (small, large)
    )
    chi_square, p_value = likelihood_ratio(
        gain, error, df, more - fewer, more / record.n_parameters
    )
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


def _difference_in_data(first: Results, second: Results) -> str:
    """How two fits' data differ, or nothing."""
    one, other = first.record, second.record
    if apart := set(one.codebook.items) ^ set(other.codebook.items):
        return f"only one has the items {listing(sorted(apart, key=str))}"
    if not np.isclose(one.n_respondents, other.n_respondents, rtol=1e-6):
        return f"they have {one.n_respondents:,.6g} and {other.n_respondents:,.6g} respondents"
    outcomes = [set(own.terms.outcomes if own.terms else ()) for own in (one, other)]
    if unshared := sorted(outcomes[0] ^ outcomes[1]):
        return f"only one has the outcomes {listing(unshared)}, which a path of 0* keeps in"
    if one.terms and other.terms and (changed := _changed_outcomes(one, other)):
        return f"the values or the units of {listing(changed)} differ"
    designs = [own.survey and (own.survey.n_clusters, own.survey.n_strata) for own in (one, other)]
    if designs[0] != designs[1] or not np.isclose(one.size, other.size, rtol=0.01):
        return "their surveys' designs differ"
    if not (first.post.offers("fingerprint") and second.post.offers("fingerprint")):
        # Releases 0.1 and 0.2 saved none.
        places = _item_positions(one, other)
        both = first.post.get("polychorics")[np.ix_(places, places)], second.post.get("polychorics")
        return "" if np.allclose(*both, atol=1e-4, equal_nan=True) else "their correlations differ"
    prints = [own.post.get("fingerprint")["values"] for own in (first, second)]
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


def _is_nested(smaller: Results, larger: Results) -> bool:
    """Whether the small model is a special case of the large. In doubt it is not."""
    small, large = smaller.record, larger.record
    items, one, other = _item_positions(small, large), small.parameters, large.parameters
    # A careless class that is absent lies on the edge of the larger model, where no test holds.
    classes = [np.count_nonzero(own.shares.any(axis=0)) for own in (one, other)]
    if _polytomous_items(small) != _polytomous_items(large) or classes[0] != classes[1]:
        return False
    if (small.grouping or small.terms) and not (
        _has_same_regressor_names(small, large) and _has_same_regressor_values(smaller, larger)
    ):
        return False
    if not (_has_further_constraints(small) or _has_further_constraints(large)):
        # The groups and the covariates then only add parameters, which can be matched one by one.
        spaces = [ModelSpace(own.parameters, own.table, [], 0) for own in (large, small)]
        return _has_all_effects(small, large, items) and spaces[0].holds(spaces[1], items)
    names, spaces = large.terms.names if large.terms else (), []
    for own in (large, small):
        known = own.terms.names if own.terms else ()
        observed = [known.index(name) if name in known else -1 for name in names]
        spaces.append(ModelSpace(own.parameters, own.table, observed, other.n_groups))
    return spaces[0].holds(spaces[1], items)


def _has_further_constraints(record: Record) -> bool:
    """Whether the model says more than its slopes and each group's own correlations do."""
    table, k = record.table, record.table.n_factors
    if table.has_regressions or table.fixes_items or table.stated_means.any():
        return True
    if not table.is_structured:
        return False
    effects = table.statuses["regression"]
    has_own_effects = (effects == FREE).any() or table.values["regression"].any()
    has_free_means = table.statuses["means"][0].any()
    return bool(table.n_groups > 1 or has_own_effects or effects[:, :, k:].any() or has_free_means)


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
    has_same_labels = (
        large.grouping and small.grouping.groups.labels == large.grouping.groups.labels
    )
    return bool(has_same_labels) and np.array_equal(small.sizes.round(1), large.sizes.round(1))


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


def _polytomous_items(record: Record) -> dict[Hashable, tuple]:
    """Map each item with three or more categories to its family and its categories.

    Binary items are left out, as all families are the same model for them.
    """
    described = zip(
        record.codebook.items,
        record.codebook.categories,
        record.parameters.kinds.types,
        strict=True,
    )
    return {item: (family, codes) for item, codes, family in described if len(codes) > 2}


def _has_all_effects(small: Record, large: Record, items: np.ndarray) -> bool:
    """Whether the large model has all effects of the small one's groups and covariates."""
    one, other = small.parameters, large.parameters
    # Each factor is matched with the one of the other model whose slopes are most like its own.
    lengths = np.maximum(np.linalg.norm(other.loadings, axis=0), 1e-9)
    factors = (np.abs(one.loadings[items].T @ other.loadings) / lengths).argmax(axis=1)
    if small.terms and large.terms:
        for p, k in np.argwhere(small.numbering["regression"][0] >= 0):
            place = large.terms.names.index(small.terms.names[p])
            if large.table.statuses["regression"][0, place, factors[k]] == FIXED:
                return False
    if small.grouping is None:
        return True
    places = np.r_[factors, np.arange(other.n_factors, other.dif.shape[2])]
    has_mean = small.numbering["means"][:, : one.n_factors] >= 0
    return bool(
        (large.numbering["means"][:, factors] >= 0)[has_mean].all()
        and (other.dif[:, :, places] != 0)[one.dif[:, items] != 0].all()
    )
