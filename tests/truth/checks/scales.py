"""Checks of the factors as scales."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal

from truth.reference import checks
from truth.sample import alpha


@checks("sum_scores")
def the_sums_are_those_of_the_answers(ref):
    fit, loadings = (
        ref.fit,
        ref.fit.standardized_loadings.abs().drop(columns="General", errors="ignore"),
    )
    if not isinstance(ref.sample.options.get("model"), dict):
        # With groups an item's place is that in the whole sample, where the sizes differ a little.
        listed = (loadings * ref.keys.abs()).max(axis=1)
        assert (listed >= loadings.max(axis=1) * (1 if fit.groups is None else 0.75)).all()
    expected = pd.DataFrame({name: ref.sample.sum_scores(key) for name, key in ref.keys.items()})
    assert_allclose(fit.sum_scores(), expected)
    again = fit.sum_scores(ref.case.data, **ref.case.reading_of_items)
    assert_allclose(again.loc[expected.index], expected)


@checks("omega", "coverage")
def omega_is_the_correlation_of_two_sittings(ref):
    found, expected = ref.fit.omega, ref.omega
    assert_array_equal(found.n_items, (ref.keys != 0).sum())
    assert_array_equal(found.filter(like="omega").isna(), expected.isna())
    if not _is_near(found, ref):
        # At a floor the sums are skewed, and the population's error can pass that of the formula.
        ref = ref.more_exact
        assert _is_near(found, ref), (found, ref.omega)


def _is_near(omega, ref):
    """Within the population's sampling error, which is that of a correlation."""
    margins = 0.004 + 4 * (1 - ref.omega**2) / np.sqrt(len(ref.population.groups))
    return not ((omega.filter(like="omega") - ref.omega).abs() > margins).any(axis=None)


@checks("item_statistics", "answer_moments")
def the_item_statistics_are_those_of_the_table(ref):
    found, sample = ref.fit.item_statistics, ref.sample
    numbers = sample.repeated(sample.numbers)
    assert_allclose(found.n, sample.weights @ sample.numbers.notna(), rtol=2e-3)
    assert_allclose(found["mean"], numbers.mean(), atol=1e-5)
    assert_allclose(found.sd, numbers.std(), rtol=0.01)
    assert_allclose(
        found.floor, (numbers == sample.ends.iloc[0]).sum() / numbers.count(), atol=1e-5
    )
    assert_allclose(
        found.ceiling, (numbers == sample.ends.iloc[1]).sum() / numbers.count(), atol=1e-5
    )
    for name, key in ref.keys.items():
        keyed = sample.repeated(sample.keyed(key))
        covariances, centred = keyed.cov(), keyed - keyed.mean()
        is_whole = ref.answered(name)[1] and covariances.notna().all(axis=None)
        for item in found.index[found.factor == name]:
            rest = covariances.drop(index=item, columns=item).to_numpy()
            if is_whole:
                with_rest = covariances[item].drop(item).sum()
                expected = with_rest / np.sqrt(covariances.loc[item, item] * rest.sum())
            else:
                expected = centred[item].corr(centred.drop(columns=item).mean(axis=1))
            assert found.reversed[item] == (key[item] < 0)
            assert_allclose(found.item_rest[item], expected, atol=0.003)
            assert_allclose(found.alpha_if_dropped[item], alpha(rest), atol=0.003)


@checks("scales")
def the_scales_are_those_of_the_table(ref):
    found, sample = ref.fit.scales, ref.sample
    sizes = sample.repeated(sample.numbers).corr().abs()
    sizes = sizes.mask(np.eye(len(sizes), dtype=bool), 0).to_numpy()

    def mean_size(first, second):
        n_pairs = first.sum() * (second.sum() - (first is second))
        return sizes[np.ix_(first, second)].sum() / n_pairs if n_pairs else np.nan

    members = {name: (key != 0).to_numpy() for name, key in ref.keys.items()}
    for name, key in ref.keys.items():
        sums, own = sample.repeated(sample.sum_scores(key)), members[name]
        ratios = [
            mean_size(own, other) / np.sqrt(mean_size(own, own) * mean_size(other, other))
            for other in members.values()
            if not (own & other).any()
        ]
        expected = {
            "n_items": own.sum(),
            "mean": sums.mean() if sums.count() > 2 else found["mean"][name],
            "sd": sums.std() if sums.count() > 100 else found.sd[name],
            "alpha": alpha(sample.repeated(sample.keyed(key)).cov().to_numpy()),
            "omega": ref.fit.omega.omega[name],
            "ave": (ref.fit.standardized_loadings[name][own] ** 2).mean(),
            "htmt": pd.Series(ratios, dtype=float).max(),
        }
        assert_allclose(found.loc[name, list(expected)], list(expected.values()), rtol=0.01)


@checks("factorability")
def kaiser_and_bartlett_follow_their_formulas(ref):
    found, msa = ref.fit.factorability, ref.fit.item_statistics.msa
    correlations = ref.sample.repeated(ref.sample.numbers).corr().to_numpy()
    if np.isnan(correlations).any() or np.linalg.eigvalsh(correlations)[0] < 0:
        assert found.isna().all()
        return
    n, precision = len(correlations), np.linalg.inv(correlations)
    whole = (correlations**2).sum(axis=1) - 1
    partial = (precision**2 / np.outer(precision.diagonal(), precision.diagonal())).sum(axis=1) - 1
    assert_allclose(msa, whole / (whole + partial), atol=0.005)
    assert_allclose(found.kmo, whole.sum() / (whole + partial).sum(), atol=0.005)
    assert found["df"] == n * (n - 1) / 2
    if ref.sample.design is None:
        size = ref.fit.n_respondents - 1 - (2 * n + 5) / 6
        assert_allclose(found.chi_square, -size * np.linalg.slogdet(correlations)[1], rtol=1e-3)
