"""Checks of the items in the usual metric, and of the scores that a method names."""

import numpy as np
from numpy.testing import assert_allclose

import pybjme
from truth.posterior import posterior_mode
from truth.reference import checks


def difficulties(ref, group):
    """Of each item, with NaN past its last; shape (J, C − 1)."""
    slopes = group.slopes[:, : ref.k]
    largest = slopes[np.arange(len(slopes)), np.abs(slopes).argmax(axis=1)]
    a = np.where(largest == 0, np.nan, np.copysign(np.linalg.norm(slopes, axis=1), largest))
    cuts = np.where(np.isfinite(group.intercepts), group.intercepts, np.nan)
    has_unused = (~np.isnan(cuts)).sum(axis=1) < ref.model.n_categories - 1
    if ref.model.is_gpcm:
        cuts = np.diff(cuts, prepend=0)
    return np.where(has_unused[:, None], np.nan, -cuts / a[:, None])


@checks("item_parameters")
def the_usual_metric_describes_the_same_items(ref):
    table, group = ref.fit.item_parameters, ref.model.groups[0]
    assert_allclose(table.iloc[:, : len(ref.model.factors)], group.slopes)
    assert_allclose(table.filter(regex=r"^b\d"), difficulties(ref, group), atol=1e-9)
    assert_allclose(table.get("c", 0), group.asymptotes)

    # Read back as a bank, the table gives the posterior modes of the reference group's items.
    bank = pybjme.item_bank(table, [range(n) for n in np.unique(ref.model.n_categories)])
    codes, n = ref.sample.codes[:20], len(ref.model.factors)
    standard = group._replace(covariance=np.eye(n))
    modes = posterior_mode(codes, np.zeros((len(codes), n)), standard, ref.model.is_gpcm)[0]
    scores = bank.score(np.where(codes < 0, np.nan, codes), "map")
    assert_allclose(scores, modes[:, : ref.k], atol=0.005)


@checks("item_parameters_se")
def the_difficulties_errors_follow_from_vcov(ref):
    fit, model = ref.fit, ref.model
    errors = fit.item_parameters_se
    assert_allclose(errors.iloc[:, : ref.k], fit.loadings_se)
    if not ref.is_refined:
        assert errors.isna().all(axis=None)
        return
    table = model.table
    for j in (0, len(model.items) - 1):
        is_moving = table.parameter.isin(["slope", "intercept"]) & (
            table.item.isna() | (table.item == model.items[j])
        )
        gradients = np.zeros((len(table), model.n_categories.max() - 1))
        for p in np.flatnonzero(is_moving):
            step = 1e-6 * (np.arange(len(table)) == p)
            up, down = (difficulties(ref, model.at(model.estimates + s)[0]) for s in (step, -step))
            gradients[p] = (up[j] - down[j]) / 2e-6
        expected = np.sqrt(np.vecdot(gradients, fit.vcov.to_numpy() @ gradients, axis=0))
        assert_allclose(errors.filter(regex=r"^b\d").iloc[j], expected, rtol=1e-3)
