"""Checks of model fit."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from truth.reference import RARE, checks
from truth.sample import polychorics


@checks("residual_correlations", "srmr", "polychorics", "within")
def the_residuals_are_those_of_the_polychorics(ref):
    sample, residuals, sizes = ref.sample, [], []
    for g in range(len(ref.model.groups)):
        found, n = polychorics(sample.codes[sample.groups == g], ref.attention[sample.groups == g])
        residuals.append(found - ref.latent_correlations(g))
        sizes.append(n * (n >= 20))
    residuals, sizes = np.array(residuals), np.array(sizes)
    has_met = sizes.sum(axis=0) > 0
    means, squares = (
        (sizes * own).sum(axis=0)[has_met] / sizes.sum(axis=0)[has_met]
        for own in (residuals, residuals**2)
    )
    errors = np.abs(ref.fit.residual_correlations.to_numpy()[has_met] - means)
    assert np.quantile(errors, 0.9) < 0.01 + 0.1 * ref.fit.srmr
    assert_allclose(ref.fit.srmr, np.sqrt(squares.mean()), rtol=0.1)


@checks("fit_indices")
def a_true_model_passes_c2(ref):
    found, sample = ref.fit.fit_indices, ref.sample
    assert found.notna().all()
    assert_allclose(found.p_value, stats.chi2.sf(found.c2, found["df"]), rtol=1e-5)
    if ref.is_true_model:
        assert stats.chi2.sf(found.c2 / ref.case.design_effect, found["df"]) > RARE
        # In a small sample, chance alone lowers the CFI that far.
        assert found.cfi > 0.9 or len(sample.codes) < 1000
    if ref.fit.groups is None and sample.design is None:
        seen = 1.0 * (sample.codes >= 0)
        sizes = ((seen.T * ref.attention) @ seen)[np.triu_indices(seen.shape[1], 1)]
        expected = np.sqrt(max(found.c2 / found["df"] - 1, 0) / (sizes[sizes >= 20].mean() - 1))
        assert_allclose(found.rmsea, expected, rtol=0.01)
        if found.cfi < 1:  # independent items have a degree of freedom for each pair
            ratio = np.sum(sizes >= 20) / found["df"]
            assert_allclose((1 - found.tli) / (1 - found.cfi), ratio, rtol=0.01)
    assert found.rmsea_low <= found.rmsea <= found.rmsea_high


def holm(p_values):
    ranks = p_values.rank(method="first") - 1
    return (p_values * (p_values.count() - ranks)).sort_index(key=ranks.get).cummax().clip(upper=1)


@checks("item_fit")
def the_items_of_a_true_model_fit(ref):
    found = ref.fit.item_fit.dropna()
    assert len(found) > len(ref.model.items) / 2
    assert_allclose(found.p_adjusted, holm(found.p_value)[found.index])
    if ref.is_true_model:
        assert (
            stats.chi2.sf(found.chi_square.sum() / ref.case.design_effect, found["df"].sum()) > RARE
        )
        assert found.chi_square.sum() > found["df"].sum() / 3


@checks("local_dependence")
def the_pairs_of_a_true_model_are_independent(ref):
    found, seen = ref.fit.local_dependence, 1.0 * ref.sample.numbers.notna()
    assert_allclose(found.p_value, 2 * stats.norm.sf(found.z.abs()), rtol=1e-5)
    if ref.sample.design is None:
        sizes = (seen.T * ref.attention) @ seen
        expected = [sizes.loc[pair] for pair in zip(found.item_1, found.item_2, strict=True)]
        assert_allclose(found.n, expected, rtol=1e-3)
    if ref.is_true_model:
        assert found.p_adjusted.min() > RARE / ref.case.design_effect**8
        assert 0.5 < np.sqrt((found.z**2).mean() / ref.case.design_effect) < 1.5


@checks("person_fit")
def the_respondents_of_a_true_model_fit(ref):
    found, fit = ref.fit.person_fit, ref.fit
    assert_array_equal(found.n_answers, ref.sample.numbers.count(axis=1))
    assert_allclose(found.p_value, stats.norm.cdf(found.lz))
    lz = found.lz[(found.n_answers > 0) & (True if fit.careless is None else fit.careless < 0.5)]
    assert lz.notna().all()
    if ref.is_true_model:
        assert -0.2 < lz.mean() < 0.15  # the manual says why it is near −0.1
        assert 0.7 < lz.std() < 1.15


@checks("stability")
def the_resamples_vary_as_the_errors_say(ref):
    if "stability" not in ref.sample.options:
        return

    def width_and_congruence(fit):
        found = fit.stability(ref.sample.options["stability"])
        widths = ((found.upper - found.lower) / fit.loadings_se)[found.selected == 1]
        return widths.median(axis=None), found.congruence.min()

    # Of ten resamples the limits are the extremes, which lie about three standard errors apart.
    width, congruence = width_and_congruence(ref.fit)
    assert width > 2.2
    if width >= 4.5 or congruence <= 0.9:
        # The standard errors take the zeros as given. Resamples that find others rightly vary
        # more, but that must end in a larger sample.
        assert len(ref.fit.stability(ref.sample.options["stability"]).doubtful)
        width, congruence = width_and_congruence(ref.larger()[0])
    assert 2.2 < width < 4.5
    assert congruence > 0.9
