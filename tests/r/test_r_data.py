import numpy as np
import pytest

import pybjme
from pybjme.r._psych import psych_fa

pytestmark = pytest.mark.needs_r


def test_integer_na_and_row_names_arrive(r):
    bfi = pybjme.r.load_data("bfi", "psych")
    assert bfi.isna().sum().tolist() == list(r("colSums(is.na(psych::bfi))"))
    assert bfi.sum().tolist() == list(r("colSums(psych::bfi, na.rm = TRUE)"))
    assert list(map(str, bfi.index)) == list(r("rownames(psych::bfi)"))


def test_levels_keep_their_order():
    alcohol = pybjme.r.load_data("esoph")["alcgp"]
    assert alcohol.cat.ordered
    assert list(alcohol.cat.categories) == ["0-39g/day", "40-79", "80-119", "120+"]
    assert pybjme.r.load_data("Titanic")["Freq"].sum() == 2201


def test_spi_is_scored_and_ordered_as_in_the_paper(r, needs_package):
    needs_package("psychTools")
    spi = pybjme.datasets.load_spi()
    assert list(spi.key.columns.str[0]) == list("ACNEO")
    assert np.array_equal(spi.key, np.repeat(np.eye(5), 14, axis=0))
    assert sum(label.endswith("(R)") for label in spi.labels.values()) == 22
    scored = r("psych::scoreFast(psychTools::spi.keys[1:5], psychTools::spi[-(1:10)])")
    np.testing.assert_allclose(spi.responses @ spi.key / 14, np.array(scored))

    facets = pybjme.datasets.load_spi(facets=True)
    assert np.array_equal(facets.key, np.repeat(np.eye(27), 5, axis=0))
    assert facets.responses.shape == (4000, 135)


@pytest.mark.filterwarnings("ignore:.*collapsed")
def test_the_plug_in_is_that_of_psych_fa(r):
    answers = pybjme.r.load_data("bfi", "psych").iloc[:800, :15]
    r("found <- suppressWarnings(psych::fa(psych::bfi[1:800, 1:15], 3, cor = 'poly'))")
    fit = pybjme.fit(answers, 3, penalty=60, refine=False, factor_cov="psych")
    products = np.array(r("unclass(found$loadings)")).T @ fit.standardized_loadings.to_numpy()
    order = np.abs(products).argmax(axis=0)
    signs = np.sign(products[order, range(3)])
    expected = np.array(r("found$Phi"))[np.ix_(order, order)] * np.outer(signs, signs)
    np.testing.assert_allclose(fit.factor_correlations, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:R warned")
def test_the_plug_in_takes_weights_long_scales_and_one_factor():
    values = pybjme.simulate(600, 5, 1, n_categories=10).responses.to_numpy() + 1.0
    noisy = np.vstack([values, np.random.default_rng(0).permuted(values, axis=0)])
    loadings, phi = psych_fa(noisy, np.repeat([1, 1e-3], 600), 1)
    assert phi.tolist() == [[1]]
    np.testing.assert_allclose(loadings, psych_fa(values, np.ones(600), 1)[0], atol=0.03)
