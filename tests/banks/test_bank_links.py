"""Linking banks, their information, and short forms that aim at a range."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from bank_formulas import curves, draw
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.optimize import minimize

import pybjme
from pybjme import InputError
from pybjme._api.bank import calibration_of

METHODS = ["stocking_lord", "haebara", "mean_sigma", "mean_mean"]


def before_link(bank, slope, intercept):
    """The bank on the scale from which these constants lead to its own."""
    table = bank.item_parameters
    table["a"] *= slope
    difficulties = table.filter(regex=r"^b\d").columns
    table[difficulties] = (table[difficulties] - intercept) / slope
    return pybjme.item_bank(table, bank.categories)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("slope", [1.3, -0.8])
def test_a_known_change_of_scale_is_undone(bank, answers, method, slope):
    link = before_link(bank, slope, 0.4).link(bank.drop("q1"), method)
    assert_allclose([link.slope, link.intercept], [slope, 0.4], atol=1e-6)
    assert link.items == list(bank.items[1:])
    assert_frame_equal(link.bank.item_parameters, bank.item_parameters, atol=1e-6)
    assert_frame_equal(link.bank.score(answers), bank.score(answers), atol=1e-4)
    assert f"Link by {method} on 7 common items" in repr(link)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_follows_its_definition(fit, bank, method):
    estimated = before_link(pybjme.item_bank(fit), 1.2, -0.5)
    ours, theirs = (b.item_parameters for b in (estimated, bank))
    b, target_b = (table.filter(regex=r"^b\d").stack().dropna() for table in (ours, theirs))
    slope = ours.a.abs().mean() / theirs.a.abs().mean()
    if method == "mean_sigma":
        slope = target_b.std() / b.std()
    expected = [slope, target_b.mean() - slope * b.mean()]
    theta = np.linspace(-4, 4, 81)[:, None]
    wanted = curves(bank, theta)

    def loss(constants):
        moved = curves(estimated, (theta - constants[1]) / constants[0])
        gaps = [p - q for p, q in zip(wanted, moved, strict=True)]
        if method == "haebara":
            return (np.hstack(gaps) ** 2).sum()
        by_item = np.array([gap @ np.arange(gap.shape[1]) for gap in gaps])
        return ((np.sign(theirs.a.to_numpy()) @ by_item) ** 2).sum()

    if method in ("stocking_lord", "haebara"):
        expected = minimize(loss, expected).x
    link = estimated.link(bank, method)
    assert_allclose([link.slope, link.intercept], expected, atol=1e-4)


def test_a_link_moves_the_items_covariances_with_them(fit, bank):
    source = pybjme.item_bank(fit)
    link = source.link(before_link(bank, 0.5, 1))
    before, after = (calibration_of(b).item_covariances[5, :4, :4] for b in (source, link.bank))
    # A partial credit item's intercept c loses c times its slope times the shift.
    jacobian = np.eye(4)
    jacobian[:, 0] = np.r_[1, -link.intercept * np.arange(1, 4)] / link.slope
    assert_allclose(after, jacobian @ before @ jacobian.T)


def test_several_factors_are_linked_by_name(two_factors):
    parameters = calibration_of(two_factors).parameters
    slopes, intercepts = np.array([1.2, 0.7]), np.array([0.3, -0.6])
    d = parameters.intercepts + (parameters.loadings @ intercepts)[:, None]
    table = pd.DataFrame(
        np.hstack(
            [(parameters.loadings * slopes)[:, ::-1], np.where(parameters.has_intercept, d, np.nan)]
        ),
        list(two_factors.items),
        ["a_F2", "a_F1", "d1", "d2", "d3", "d4"],
    )
    link = pybjme.item_bank(table, two_factors.categories).link(two_factors)
    assert_allclose([link.slope[["F1", "F2"]], link.intercept[["F1", "F2"]]], [slopes, intercepts])
    assert {"q4", "q8"} == set(two_factors.items) - set(link.items)
    data = draw(two_factors, 20)[0]
    expected = two_factors.score(data, "map")
    assert_allclose(link.bank.score(data, "map")[["F1", "F2"]], expected, atol=1e-4)
    with pytest.raises(InputError, match="No common item measures 'F2' alone"):
        two_factors.link(two_factors, items="q1:q4")


def test_a_link_needs_common_items_that_are_alike(bank, fit, with_facet):
    shorter = pybjme.item_bank(bank.item_parameters[:2].drop(columns="b4"), range(4))
    assert shorter.link(bank, items="q2").slope == pytest.approx(1)
    assert bank.link(fit).slope == bank.link(pybjme.item_bank(fit)).slope
    for arguments, options, message in [
        ([with_facet], {}, "share no item"),
        ([shorter], {}, "categories of 'q1'"),
        ([shorter], {"items": "q2:q3"}, "lacks 'q3'"),
        ([bank, "mean_sigma"], {"items": "q4"}, "different difficulties"),
        ([bank, "median"], {}, "method"),
        ([bank.item_parameters], {}, "Give a Bank"),
    ]:
        with pytest.raises(InputError, match=message):
            bank.link(*arguments, **options)


def test_a_bank_s_information_is_fisher_s(bank, fit):
    theta = np.array([[-1.0], [0.7]])
    steps = zip(*(curves(bank, theta + step) for step in (-1e-5, 0, 1e-5)), strict=True)
    expected = np.array(
        [(((above - below) / 2e-5) ** 2 / p).sum(axis=1) for below, p, above in steps]
    )
    assert_allclose(bank.information(theta[:, 0], by_item=True), expected.T, rtol=1e-5)
    assert_frame_equal(pybjme.item_bank(fit).information(), fit.information())


@pytest.mark.parametrize("fixture", ["bank", "with_facet"])
@pytest.mark.parametrize("theta", [(-2, -1), (0, 2.5), (1.5, 1.5)])
def test_a_targeted_form_is_the_best_of_all(request, fixture, theta):
    bank = request.getfixturevalue(fixture)
    points = np.linspace(*theta, 21)
    informations = {
        form: bank.drop([item for item in bank.items if item not in form]).information(points).F1
        for form in combinations(bank.items, 3)
    }
    best = min(informations, key=lambda form: (1 / (1 + informations[form])).mean())
    form = bank.short_form(3, theta=50 + 10 * np.array(theta), scale=(50, 10))
    assert form.items_by_factor == {"F1": list(best)}
    row = form.lengths[form.lengths.chosen].iloc[0]
    expected = informations[best].mean(), 10 / np.sqrt(informations[best].min())
    assert_allclose([row.information, row.se], expected, rtol=1e-6)


def test_a_targeted_form_obeys_its_options(bank, fit, two_factors):
    form = fit.short_form(3, theta=1, include="q3", exclude="q8")
    top = fit.information([1], by_item=True).F1.iloc[0].drop(["q3", "q8"]).nlargest(2).index
    assert set(form.keys["F1"]) == {"-q3", *top}
    assert "Mean information, by length" in repr(form)
    assert_frame_equal(bank.short_form(2).lengths, bank.short_form(2, theta=(-2, 2)).lengths)
    assert list(two_factors.short_form({"F2": 2}).keys) == ["F2"]
    for options, message in [
        ({"theta": 65}, "reporting scale"),
        ({"theta": (2, 1)}, "lower and the upper end"),
        ({"scale": (50, 10)}, "Give both"),
    ]:
        with pytest.raises(InputError, match=message):
            fit.short_form(3, **options)
