"""Checks of a fit that holds a bank's items fixed."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from truth.examples import BANK_ORIGINS, BANK_UNITS, as_bank
from truth.reference import RARE, checks


def pooled_moments(ref, groups):
    """The traits' means and standard deviations among all respondents, shape (2, K)."""
    sample, means, squares = ref.sample, [], []
    for g in range(len(groups)):
        mean, covariance = sample.factor_moments(groups, g)
        means.append(mean)
        squares.append(covariance.diagonal() + mean**2)
    sizes = np.bincount(sample.groups, sample.weights)
    mean, square = np.average([means, squares], axis=1, weights=sizes)
    return np.array([mean, np.sqrt(square - mean**2)])[:, : ref.k]


@checks("fixed_items", "population")
def the_population_is_on_the_bank_s_scale(ref):
    fit, bank = ref.fit, ref.sample.bank
    if bank is None:
        assert (fit.fixed_items, fit.population) == (None, None)
        return
    assert fit.fixed_items == [item for item in ref.model.items if item in bank.index]
    assert not ref.model.table.item.isin(bank.index).any()
    found, errors = (fit.population[[f"mean{s}", f"sd{s}"]].to_numpy().T for s in ("", "_se"))
    assert_allclose(found, pooled_moments(ref, ref.model.groups), atol=2e-3)
    assert_allclose(errors, ref.error_of(lambda groups: pooled_moments(ref, groups)), rtol=0.05)
    if ref.is_true_model:
        scores = ref.case.scores.loc[fit.scores.index, fit.population.index]
        true = ref.sample.repeated(BANK_ORIGINS[: ref.k] + BANK_UNITS[: ref.k] * scores)
        margins = 4.5 * errors * np.sqrt(ref.case.design_effect)
        assert (np.abs(found - [true.mean(), true.std()]) < margins).all()


@checks("drift")
def drift_is_found_where_the_bank_is_wrong(ref):
    fit, table = ref.fit, ref.sample.bank
    if table is None:
        assert fit.drift is None
        return
    if ref.is_true_model:
        chi_squares = fit.drift.chi_square / ref.case.design_effect
        assert (stats.chi2.sf(chi_squares, fit.drift["df"]) > RARE / len(table)).all()

    # This bank makes the steepest of its first items one logit easier than it is.
    slopes = table[ref.model.traits]
    item = (slopes * BANK_UNITS[: ref.k]).abs().max(axis=1)[:6].idxmax()
    terms, wrong = table.filter(regex=r"^d\d").columns, table.copy()
    along = np.arange(1, len(terms) + 1) if ref.model.is_gpcm else np.ones(len(terms))
    wrong.loc[item, terms] += along
    bank = as_bank(wrong, ref.model.is_gpcm, ref.sample.options["fixed"].categories[item])
    drift = ref.refit(fixed=bank).drift.set_index("item")
    assert item in drift.index
    assert drift.chi_square.idxmax() == item
    assert drift.effect_size[item] < 0
    if ref.sample.design is None:
        assert_allclose(drift.p_value, stats.chi2.sf(drift.chi_square, drift["df"]))

    # The figures are those of a fit in which the listed items are new ones, which keep their
    # asymptotes and get no DIF.
    listed, options, held = drift.index.tolist(), ref.sample.options, {}
    if "c" in table:
        given = options.get("guessing") or {}
        if not isinstance(given, dict):
            new_types = ref.sample.item_types.drop(fit.fixed_items)
            given = dict.fromkeys(new_types.index[new_types == "3pl"], given)
        held["guessing"] = given | table.c[listed].to_dict()
    if "groups" in options and options.get("dif", True):
        held["anchors"] = [*options.get("anchors", ()), *listed]
    freed = ref.refit(fixed=bank.drop(listed), **held)
    if not np.array_equal(freed.loadings.loc[item] == 0, slopes.loc[item] == 0):
        return

    def slope_and_difficulty(slopes, intercepts):
        slope = np.copysign(np.linalg.norm(slopes), slopes[slopes.abs().idxmax()])
        return slope, -(intercepts.dropna() @ along) / (along @ along) / slope

    old = slope_and_difficulty(slopes.loc[item], wrong.loc[item, terms])
    new = slope_and_difficulty(freed.loadings.loc[item], freed.intercepts.loc[item])
    assert_allclose(drift.slope_ratio[item], new[0] / old[0], rtol=0.03)
    assert_allclose(drift.difficulty_shift[item], new[1] - old[1], atol=0.05 / abs(old[0]))
