"""Fits of multiple-choice tests: the prior, banks, invariance, a slipped key and long tests."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pybjme
from pybjme import DataWarning, InputError
from pybjme._control import DEFAULT
from pybjme._fitting.diagnosis import about_fit
from pybjme._result.fit import results_of
from pybjme._wording import Message

SCORED = pybjme.simulate(1000, 16, 1, item_type="3PL", guessing=0.25, seed=1).responses.astype(int)
SCORED -= SCORED.min()
ITEMS = list(SCORED)
N_OPTIONS = np.array([4] * 14 + [3, 2])
_RIGHT = np.arange(16) % N_OPTIONS
_WRONG = _RIGHT + np.random.default_rng(0).integers(1, N_OPTIONS, SCORED.shape)
_LETTERS = np.array(list("ABCD"), object)
CHOSEN = pd.DataFrame(_LETTERS[np.where(SCORED, _RIGHT, _WRONG % N_OPTIONS)], columns=ITEMS)
KEY = dict(zip(ITEMS, _LETTERS[_RIGHT], strict=True))


@pytest.fixture(scope="module")
def fit():
    """Return the fit with guessing, in which 8 would be omitted and 9 missing."""
    return pybjme.fit(CHOSEN, 1, key=KEY, omitted=8, missing=9, item_type="3PL")


def test_the_prior_and_the_table_go_by_each_items_options(fit):
    assert_allclose(results_of(fit).record.parameters.kinds.asymptote_prior.modes, 1 / N_OPTIONS)
    options = fit.distractors.query("option != 'omitted'").groupby("item", sort=False)
    assert options.size().tolist() == N_OPTIONS.tolist()
    assert_allclose(options.share.sum(), 1)


def test_a_banks_items_keep_their_asymptotes(fit):
    bank = pybjme.item_bank(fit).drop(ITEMS[:2])
    options = {"fixed": bank, "key": KEY, "item_type": "3pl"}
    new = pybjme.fit(CHOSEN, guessing=0.3, **options)
    for c in (new.guessing, new.item_parameters.c, pybjme.item_bank(new).item_parameters.c):
        assert_allclose(c, [0.3, 0.3, *fit.guessing[2:]])
    shares = pybjme.fit(CHOSEN, **options).guessing_prior_share
    assert shares.dropna().index.tolist() == ITEMS[:2]
    with pytest.raises(InputError, match=f"names '{ITEMS[4]}', whose parameters are those of"):
        pybjme.fit(CHOSEN, guessing={ITEMS[4]: 0.3}, **options)
    with pytest.raises(InputError, match="only to new items"):
        pybjme.fit(CHOSEN, fixed=fit, guessing=0.3)


def test_a_banks_codes_in_new_items_are_named(fit):
    cells = CHOSEN.astype(object)
    cells.iloc[:5, :4] = [8, 9, 8, 9]
    options = {"fixed": pybjme.item_bank(fit).drop(ITEMS[:2]), "key": KEY, "item_type": "3pl"}
    with pytest.warns(DataWarning, match=f"new items '{ITEMS[0]}', '{ITEMS[1]}' have 8, 9") as said:
        pybjme.fit(cells, **options)
    assert len(said) == 1
    assert "omitted=[8] and missing=[9]" in str(said[0].message)


def test_invariance_counts_each_asymptote_once():
    fit = pybjme.fit(SCORED, 1, groups=np.arange(1000) % 2, item_type="3pl", dif=False)
    table = fit.invariance()
    assert table.n_parameters.tolist() == [5 * 16, 4 * 16 + 1, fit.n_parameters]
    assert (table.df + table.n_parameters == 2 * 16 * 17 / 2).all()
    assert_allclose(table.loc["scalar", ["bic", "c2"]], [fit.bic, fit.fit_indices.c2], atol=0.5)


def test_a_key_that_slipped_is_called_misaligned():
    right = list(KEY.values())
    with pytest.warns((DataWarning, pybjme.FitWarning)) as caught:
        pybjme.fit(CHOSEN.iloc[:, :14], 1, key=right[:9] + right[10:14] + ["C"])
    assert any("may be misaligned" in str(warning.message) for warning in caught)


def test_a_column_named_by_type_is_an_item():
    data = SCORED.iloc[:, :12].assign(essay=SCORED.iloc[:, 12:].sum(axis=1))
    assert not pybjme.fit(data, 1, item_type={"essay": "GPCM"}).warnings


def test_three_types_get_commas():
    table = pd.DataFrame({"a": 1.0, "b1": 0.0, "b2": [1, 1, None], "c": [0, 0, 0.2]}, ITEMS[:3])
    types = dict(zip(ITEMS[:3], ["graded", "gpcm", "3pl"], strict=True))
    categories = {"*": [0, 1, 2], ITEMS[2]: [0, 1]}
    bank = pybjme.item_bank(table, item_type=types, categories=categories)
    assert "graded response, generalised partial credit and three" in repr(bank)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({"item_type": "3pl"}, 0.1), ({"groups": np.arange(1000) % 2}, 1e-4)],
)
def test_difficulties_have_errors_without_one_matrix(options, tolerance, tmp_path):
    data = pybjme.simulate(1000, 40, 1, item_type="3pl", seed=2).responses
    expected = pybjme.fit(data, 1, **options).item_parameters_se
    control = replace(DEFAULT, joint_information_up_to=10)
    fit = pybjme.fit(data, 1, _control=control, **options)
    assert_allclose(fit.item_parameters_se.b1, expected.b1, rtol=tolerance)
    fit.save(tmp_path / "fit.bjme")
    assert_allclose(pybjme.load(tmp_path / "fit.bjme").item_parameters_se, fit.item_parameters_se)


def test_a_fit_with_guessing_that_does_not_converge_is_told_to_fix_it(fit):
    record = replace(results_of(fit).record, converged=False)
    assert "guessing=0.2" in Message(about_fit(record)[0][0])


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
def test_the_published_protocol_counts_the_options_of_the_half_that_it_fits():
    fit = pybjme.fit_published(CHOSEN[:300], 1, key=KEY)
    assert len(fit.scores) == 150
    shares = fit.distractors.set_index(["item", "option"]).share
    for item in ITEMS:
        expected = CHOSEN.loc[fit.scores.index, item].value_counts(normalize=True)
        assert_allclose(shares[item][expected.index], expected)
