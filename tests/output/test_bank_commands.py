"""Item banks on the command line."""

import io

import numpy as np
import pandas as pd
import pytest
from bank_formulas import draw
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pybjme

TABLE = pd.DataFrame(
    {"a": np.linspace(0.8, 1.5, 8), "b1": np.linspace(-1.5, 0.5, 8), "b2": np.linspace(1, 2, 8)},
    pd.Index([f"q{j}" for j in range(1, 9)]),
)
BANK = pybjme.item_bank(TABLE, [1, 2, 3], 1.7, factor_means=0.2, factor_cov=1.5)
DESCRIBED = "--categories 1,2,3 --scaling 1.7 --factor-means 0.2 --factor-cov 1.5"
ANSWERS = draw(BANK, 400)[0]


@pytest.fixture
def call(run):
    """Runs a line that must succeed, beside items.csv, bank.bjme and answers.csv."""
    TABLE.rename_axis("item").to_csv("items.csv")
    BANK.save("bank.bjme")
    ANSWERS.to_csv("answers.csv", index=False)

    def call(line):
        status, out, err = run(*line.split())
        assert status == 0, err
        return out

    return call


def as_table(text):
    return pd.read_csv(io.StringIO(text), index_col=0)


def test_a_bank_is_made_saved_and_shortened(call):
    assert call(f"bank items.csv {DESCRIBED} -o made").strip() == repr(BANK)
    assert repr(pybjme.load("made")) == repr(BANK)
    call("bank made --drop q1:q2 --drop q8 -o fewer.csv")
    assert_frame_equal(
        pybjme.item_bank("fewer.csv", [1, 2, 3]).item_parameters, BANK.item_parameters[2:7]
    )
    assert_allclose(as_table(call("bank made -o -")), BANK.item_parameters)


def test_a_bank_is_not_written_under_the_ending_of_another_format(call, run):
    status, out, err = run("bank", "bank.bjme", "--out", "bank.xlsx")
    assert (status != 0, out) == (True, "")
    assert "ends in .csv" in " ".join(err.split())


@pytest.mark.parametrize("model", ["bank.bjme", f"items.csv {DESCRIBED}"])
def test_a_bank_and_a_table_give_what_the_library_does(call, model):
    found = call(f"score {model} answers.csv --method wle --scale 50,10 --se --items q2:q5")
    assert_allclose(as_table(found), BANK.score(ANSWERS, "wle", True, (50, 10), items="q2:q5"))
    found = call(f"score-table {model} --items q1:q3 --scale 50,10 --reverse q2 --nodes -4,4,9")
    expected = BANK.score_table("q1:q3", (50, 10), reverse="q2", nodes=np.arange(-4, 5))
    assert_frame_equal(as_table(found), expected)
    found = call(f"short-form {model} -n 3 --theta 60,70 --scale 50,10")
    assert found.strip() == repr(BANK.short_form(3, theta=(60, 70), scale=(50, 10)))


def test_a_link_gives_back_the_bank(call):
    moved = TABLE.assign(a=TABLE.a * 2, b1=(TABLE.b1 - 0.5) / 2, b2=(TABLE.b2 - 0.5) / 2)
    moved.rename_axis("item").to_excel("moved.xlsx")
    out = call(f"link moved.xlsx bank.bjme {DESCRIBED} --method haebara --items q1:q4 -o new.bjme")
    assert out.split()[:13] == [
        "Link",
        "by",
        "haebara",
        "on",
        "4",
        "common",
        "items",
        "slope",
        "intercept",
        "F1",
        "2.000",
        "0.500",
        "Item",
    ]
    assert_allclose(pybjme.load("new.bjme").item_parameters, BANK.item_parameters, atol=1e-6)


def test_a_fit_with_fixed_items_is_written_and_then_scores(call, run):
    # Only the bank says in which order these words go.
    words = ["mild", "bad", "awful"]
    data = ANSWERS.map(lambda code: words[code - 1]).assign(site=np.arange(400) % 2)
    data.to_csv("words.csv", index=False)
    call("bank items.csv --categories mild,bad,awful --scaling 1.7 --drop q7:q8 -o words.bjme")
    call("fit words.csv --items q1:q6 --fixed words.bjme --groups site -o out")
    fit = pybjme.load("out/model.bjme")
    assert_allclose(pd.read_csv("out/item_parameters.csv", index_col=0), BANK.item_parameters[:6])
    population = pd.read_csv("out/population.csv", index_col="factor")
    assert_allclose(population[["mean", "sd"]], [[0.2, 1.5**0.5]], atol=0.2)
    assert list(pd.read_csv("out/drift.csv")) == list(fit.drift)
    found = call("score out words.csv --answers-only --method map --scale 50,10 --items q1:q4")
    expected = pybjme.item_bank(fit).score(data, "map", scale=(50, 10), items="q1:q4")
    assert_allclose(as_table(found), expected, atol=1e-3)
    assert call("bank out").strip() == repr(pybjme.item_bank(fit))
    refused = run("fit", "words.csv", "--fixed", "out", "-o", "out", "--overwrite")
    assert "model.bjme is an input" in refused[2]


def test_a_fit_with_guessing_writes_its_asymptotes(call):
    table = {"a": np.full(8, 2.0), "b": np.linspace(-1, 1, 8), "c": np.full(8, 0.2)}
    draw(pybjme.item_bank(table), 800)[0].to_csv("test.csv", index=False)
    call("fit test.csv -k 1 --item-type 3pl --guessing 0 --guessing-in item2:item8 0.25 -o out")
    expected = [0] + [0.25] * 7
    assert pd.read_csv("out/guessing.csv", index_col="item").squeeze().tolist() == expected
    assert pd.read_csv("out/item_parameters.csv").c.tolist() == expected
    from_table = as_table(call("score out/item_parameters.csv test.csv"))
    assert_allclose(from_table, as_table(call("score out test.csv --method eap")), atol=1e-4)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("score items.csv answers.csv", "--categories=1,2,3"),
        ("score answers.csv items.csv", "answers.csv is not a saved pybjme fit or bank"),
        ("score bank.bjme answers.csv --scaling 1.7", "--scaling describes a table"),
        ("score bank.bjme answers.csv --sums", "--sums needs a fit"),
        ("score bank.bjme answers.csv --groups q1", "Leave --groups out"),
        ("score bank.bjme answers.csv --method mle", "--method must be"),
        ("score bank.bjme answers.csv --scale 50", "--scale must be"),
        ("score-table bank.bjme --nodes -4,4", "--nodes takes"),
        ("bank bank.bjme --drop q9", "--drop names 'q9'"),
        ("bank bank.bjme -o bank.bjme --overwrite", "is an input"),
        ("fit answers.csv --fixed items.csv", "`pybjme bank`"),
        ("fit answers.csv -k 1 --guessing-in q1 some", "--guessing-in takes"),
    ],
)
@pytest.mark.usefixtures("call")
def test_what_cannot_be_done_is_refused_by_its_flag(run, line, message):
    status, _, err = run(*line.split())
    assert (status, message in err) == (1, True), err
