"""The check of the options of multiple-choice items."""

import numpy as np
import pandas as pd

from truth.reference import checks


def correlation(first, second, weights):
    """Pearson's, weighted, among those who have both values."""
    kept = first.notna() & second.notna() & (weights > 0)
    if first[kept].nunique() < 2 or second[kept].nunique() < 2:
        return np.nan
    covariance = np.cov(first[kept], second[kept], aweights=weights[kept])
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])


def distractors_by_pandas(chosen, fit, weights=None, omitted=()):
    """What `fit.distractors` should be, from the `chosen` options with NaN for missing."""
    chosen = chosen.loc[fit.scores.index, list(fit.key)]
    weights = pd.Series(1.0 if weights is None else weights, chosen.index) * ~fit.unanswered
    is_right = chosen.apply(lambda x: x.isin(fit.key[x.name])).astype(float).mask(chosen.isna())
    options = sorted(set(chosen.stack().dropna()).difference(omitted))
    rows = []
    for item, answers in chosen.items():
        rest = is_right.drop(columns=item).mean(axis=1)
        scores = fit.scores[fit.standardized_loadings.loc[item].abs().idxmax()]
        places = {option: answers == option for option in options}
        if omitted:
            places["omitted"] = answers.isin(omitted)
        places = {name: has.astype(float).mask(answers.isna()) for name, has in places.items()}
        if weights[answers.isna()].any():
            places["missing"] = answers.isna().astype(float)
        for option, has in places.items():
            size = (weights * has).sum()
            mean_score = (weights * has * scores).sum() / size if size else np.nan
            share = size / weights[has.notna()].sum()
            figures = share, mean_score, correlation(has, rest, weights)
            rows.append((item, option, option in fit.key[item], *figures))
    return pd.DataFrame(
        rows, columns=["item", "option", "is_key", "share", "mean_score", "correlation"]
    )


@checks("distractors")
def the_options_are_those_of_the_data(ref):
    fit, case, options = ref.fit, ref.case, ref.case.options
    if not fit.key:
        assert fit.distractors is None
        return
    if "long" in options:
        who = options.get("respondent", "respondent")
        chosen = case.data.pivot(index=who, columns="item", values="response")
    else:
        chosen = case.data.set_axis(case.answers.index)
    chosen = chosen[list(fit.key)].where(case.answers.notna())
    omitted = [options["omitted"], str(options["omitted"])] if "omitted" in options else []
    expected = distractors_by_pandas(chosen, fit, ref.sample.weights, omitted)
    # Which options are listed although nobody chose them depends on the other items.
    found, expected = (t[t.share > 0].reset_index(drop=True) for t in (fit.distractors, expected))
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, atol=1e-5)
