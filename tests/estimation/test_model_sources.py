"""`model=` as a fit, a table of keys or a file."""

import numpy as np
import pandas as pd
import pytest

import pybjme
from pybjme import DataWarning, FitWarning, InputError
from pybjme._cli import main

KEYS = {"A": ["item1", "item2", "item3", "item4"], "B": ["item5", "item6", "item7", "item8"]}
TEXT = "".join(f"{name} =~ {' + '.join(items)}\n" for name, items in KEYS.items())
TURNED = {"item1": [2, 1, 0]}


@pytest.fixture(scope="module")
def halves():
    rng = np.random.default_rng(0)
    slopes = np.repeat(2.0 * np.eye(2), 4, axis=0)
    slopes[0, 0], slopes[7, 0] = -2.5, 1.2
    eta = rng.normal(size=(1600, 2)) @ slopes.T + rng.logistic(size=(1600, 8))
    data = pd.DataFrame(np.digitize(eta, [-1, 1]), columns=KEYS["A"] + KEYS["B"])
    return data[:800], data[800:]


@pytest.fixture(scope="module")
def found(halves):
    return pybjme.fit(halves[0], 2)


def test_a_fit_gives_its_zeros_and_directions(halves, found):
    confirmed = pybjme.fit(halves[1].assign(age=np.arange(800) % 3), model=found)
    assert (found.loadings != 0).sum().sum() == 9
    pd.testing.assert_frame_equal(np.sign(confirmed.loadings), np.sign(found.loadings))
    assert not np.allclose(confirmed.loadings, found.loadings, atol=0.05)
    pd.testing.assert_frame_equal(confirmed.sum_scores(halves[0]), found.sum_scores())
    # The loadings of A have a negative sum here, which only the model can bring about.
    turned = pybjme.fit(halves[0], model=TEXT.replace("item1", "1*item1"))
    assert pybjme.fit(halves[1], model=turned).loadings["A"].sum() < 0


def test_an_item_may_be_named_like_a_factor(halves):
    first, second = (half.set_axis([f"F{j}" for j in range(1, 9)], axis=1) for half in halves)
    found = pybjme.fit(first, 2)
    assert (pybjme.fit(second, model=found).loadings != 0).equals(found.loadings != 0)


def test_a_fit_gives_its_general_factor_and_facets():
    data = pybjme.simulate(800, 12, 3, general_factor=True).responses
    found = pybjme.fit(data, 3, general_factor=True, facets={"twins": ["item1", "item12"]})
    again = pybjme.fit(data, model=found, facets=found.facets)
    assert list(again.loadings) == list(found.loadings)
    assert set(again.facets.item) == {"item1", "item12"}
    np.testing.assert_allclose(again.loadings, found.loadings, atol=0.1)
    with pytest.raises(InputError, match="facets asks for others"):
        pybjme.fit(data, model=found, facets={"twins": ["item1", "item11"]})
    with pytest.raises(InputError, match="has a general factor and facets, which a fit with"):
        pybjme.fit(data, model=found, refine=False)


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (TEXT + "G =~ a*A + a*B", "second-order factors"),
        (TEXT + "A ~ B", "regressions"),
        (TEXT.replace("item5 + item6", "a*item5 + a*item6"), "fixed or equal parameters"),
        (TEXT + "item2 | -1*t1", "fixed or equal parameters"),
    ],
)
def test_what_cannot_be_carried_over_is_refused(halves, model, named):
    with pytest.raises(InputError, match=f"has {named}.* cannot be carried over"):
        pybjme.fit(halves[1], model=pybjme.fit(halves[0], model=model))


def test_a_bank_is_refused_and_a_forgotten_option_is_named(halves, found):
    with pytest.raises(InputError, match="is an item bank"):
        pybjme.fit(halves[1], model=pybjme.item_bank(found))
    with pytest.warns(DataWarning, match="also had item_type"):
        pybjme.fit(halves[1], model=pybjme.fit(halves[0], model=KEYS, item_type="gpcm"))
    for fixing in ({"model": KEYS, "factor_cov": "identity"}, {"model": TEXT + "A ~~ 0*B"}):
        with pytest.warns(DataWarning, match='were fixed at zero.* give factor_cov="identity"'):
            pybjme.fit(halves[1], model=pybjme.fit(halves[0], **fixing))
    with pytest.raises(InputError, match="items leaves out 'item1', which the fit"):
        pybjme.fit(halves[1], model=found, items="item2:item8")
    with pytest.raises(InputError, match=r"readRDS.*write_fit"):
        pybjme.fit(halves[1], model="found.rds")


@pytest.mark.parametrize("model", [TEXT, KEYS])
def test_an_item_that_items_left_out_is_not_called_unknown(halves, model):
    data, some = halves[0], {"items": "item2:item8"}
    long = data.rename_axis("respondent").reset_index()
    long = long.melt("respondent", var_name="item", value_name="response")
    for given, options in (
        (data, some),
        (long, some | {"long": True}),
        (pybjme.read_responses(data), some),
        (pybjme.read_responses(data, **some), {}),
    ):
        with pytest.raises(InputError, match="items leaves out 'item1'"):
            pybjme.fit(given, model=model, **options)
    with pytest.raises(InputError, match="there is no"):
        pybjme.fit(data.drop(columns="item1"), model=model, **some)


def answers_to(slopes, seed):
    rng = np.random.default_rng(seed)
    eta = rng.normal(size=(800, 2)) @ slopes.T + rng.logistic(size=(800, len(slopes)))
    return pd.DataFrame(np.digitize(eta, [-1, 1]), columns=KEYS["A"] + KEYS["B"])


@pytest.mark.parametrize("options", [{}, {"refine": False, "penalty": 5}])
def test_the_sums_keep_the_first_fits_key(halves, found, options, tmp_path):
    slopes = np.repeat(2.0 * np.eye(2), 4, axis=0)
    slopes[0, 0], slopes[7] = -2.5, (2, 0.8)  # item8 now loads most on the factor of A
    data = answers_to(slopes, 1)
    pybjme.fit(data[data.columns[::-1]], model=found, **options).save(tmp_path / "fit.bjme")
    confirmed = pybjme.load(tmp_path / "fit.bjme")
    main_factor = confirmed.loadings.abs().idxmax(axis=1)
    assert main_factor["item8"] == main_factor["item2"] != main_factor["item5"]
    sums = confirmed.sum_scores(data)
    np.testing.assert_allclose(sums[main_factor["item5"]], data[KEYS["B"]].sum(axis=1))
    pd.testing.assert_frame_equal(sums, found.sum_scores(data))


def test_an_added_general_factor_leaves_the_key_alone():
    rng, slopes = np.random.default_rng(0), np.repeat(2.0 * np.eye(3), 4, axis=0)
    traits = 0.8 * rng.normal(size=(1000, 3)) + 0.6 * rng.normal(size=(1000, 1))
    eta = traits @ slopes.T + rng.logistic(size=(1000, 12))
    data = pd.DataFrame(np.digitize(eta, [-1, 1])).add_prefix("q")
    first, second = data[:500], data[500:]
    found = pybjme.fit(first, 3)
    with pytest.warns(FitWarning, match=r"'q1 on F.*opposite sign"):
        confirmed = pybjme.fit(second.assign(q1=2 - second.q1), model=found, general_factor=True)
    pd.testing.assert_frame_equal(confirmed.sum_scores(first).iloc[:, 1:], found.sum_scores())


def test_an_item_that_is_turned_round_is_named_and_turns_no_factor(tmp_path):
    slopes = np.repeat(2.0 * np.eye(2), 4, axis=0)
    slopes[:4, 0] = 4, 1, 1, 0.5  # the first outweighs the other three
    first, second = answers_to(slopes, 2), answers_to(slopes, 3)
    found = pybjme.fit(first.assign(item1=2 - first.item1), model=TEXT, categories=TURNED)
    with pytest.warns((DataWarning, FitWarning)) as caught:
        confirmed = pybjme.fit(
            second.assign(item1=2 - second.item1), model=found, categories=[0, 1, 2]
        )
    text = " ".join(str(warning.message) for warning in caught)
    assert "The answers to 'item1' have another order" in text
    assert "The loadings of 'item1 on A' have the opposite sign" in text
    assert "may just be weak" not in text
    loadings = confirmed.loadings.A[:4]
    assert list(np.sign(loadings)) == [-1, 1, 1, 1]
    assert loadings.sum() < 0
    confirmed.save(tmp_path / "fit.bjme")
    sums = pybjme.load(tmp_path / "fit.bjme").sum_scores(second)
    np.testing.assert_allclose(sums.A, second[KEYS["A"]].sum(axis=1))
    again = pybjme.fit(second.assign(item1=2 - second.item1), model=found)
    assert (again.loadings.A[:4] > 0).all()


WORDS = ["nil", "bit", "half", "lot", "all"]
AGREE = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]


def five_point(seed):
    rng = np.random.default_rng(seed)
    eta = rng.normal(size=(400, 1)) * [2, 2, 2, -2] + rng.logistic(size=(400, 4))
    return pd.DataFrame(1 + np.digitize(eta, [-2, -1, 0.5, 2]), columns=list("abcd"))


def spelled(data, steps):
    return data.map(lambda code: steps[code - 1])


@pytest.mark.parametrize("lacking", [{5: 4}, {1: 2, 3: 4}])
@pytest.mark.parametrize(
    ("steps", "is_declared"),
    [([1, 2, 3, 4, 5], False), ([1, 2, 3, 4, 5], True), (AGREE, False), (WORDS, True)],
)
def test_the_sums_keep_the_first_fits_answer_scale(steps, is_declared, lacking, tmp_path):
    found = pybjme.fit(spelled(five_point(0), steps), 1, categories=steps if is_declared else None)
    found.save(tmp_path / "found.bjme")
    codes = five_point(1).replace(lacking)
    second = spelled(codes, steps)
    sources = [second, second.astype("category")]
    if steps is not WORDS:
        sources.append(pybjme.read_responses(second))
    for source in sources:
        pybjme.fit(source, model=tmp_path / "found.bjme").save(tmp_path / "fit.bjme")
        sums = pybjme.load(tmp_path / "fit.bjme").sum_scores(second)
        np.testing.assert_allclose(sums.F1, codes.a + codes.b + codes.c + 6 - codes.d)


def test_the_first_fits_answer_scale_is_widened_or_replaced(tmp_path, monkeypatch):
    found = pybjme.fit(five_point(0).clip(upper=4), 1)
    second = five_point(1).clip(lower=2)
    unturned = second.a + second.b + second.c - second.d
    with pytest.warns(DataWarning, match="'d' goes beyond that of the fit"):
        np.testing.assert_allclose(pybjme.fit(second, model=found).sum_scores().F1, unturned + 6)
    with pytest.warns(DataWarning, match="goes beyond"):
        declared = pybjme.fit(second, model=found, categories=[2, 3, 4, 5])
    np.testing.assert_allclose(declared.sum_scores().F1, unturned + 7)

    monkeypatch.chdir(tmp_path)
    pybjme.fit(five_point(0), 1).save("found.bjme")
    second.to_csv("data.csv", index=False)
    assert main(["fit", "data.csv", "--model", "found.bjme", "--out", "out"]) == 0
    np.testing.assert_allclose(pybjme.load("out/model.bjme").sum_scores(second).F1, unturned + 6)


def test_tables_of_keys_and_saved_fits(halves, found, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(
        [(i, name) for name in KEYS for i in KEYS[name]], columns=["item", "Scale"]
    )
    table.to_csv("key.csv", index=False)
    expected = pybjme.fit(halves[1], model=KEYS).loadings
    for model in (table, "key.csv"):
        pd.testing.assert_frame_equal(pybjme.fit(halves[1], model=model).loadings, expected)
    with pytest.warns(DataWarning, match="and not 'sign'"):
        pybjme.fit(halves[1], model=table.assign(sign=1))
    with pytest.raises(InputError, match="no single column named factor"):
        pybjme.fit(halves[1], model=table[["item"]])

    halves[1].to_csv("data.csv", index=False)
    (tmp_path / "results").mkdir()
    found.save("results/model.bjme")
    for model, names in (("key.csv", "A"), ("results", "F1"), ("results/model.bjme", "F1")):
        assert main(["fit", "data.csv", "--model", model]) == 0
        assert f" {names} " in capsys.readouterr().out
