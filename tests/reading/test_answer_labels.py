"""Answers that are text or have value labels: their order, and those that mean "no answer"."""

import subprocess

import numpy as np
import pandas as pd
import pytest

from pybjme import DataWarning, InputError, read_responses
from pybjme._responses import read_like

STEPS = ["Never", "Rarely", "Sometimes", "Often", "Always"]


def worded(frame, words):
    """Return a frame of codes from 1 with each code replaced by its word, as objects."""
    return frame.map(lambda code: words[int(code) - 1], na_action="ignore").astype(object)


@pytest.mark.parametrize(
    "label",
    [
        "Don’t know",
        "Refused / don't know",
        "Prefer not to say",
        "(DK)",
        "Not applicable (N/A)",
        "Weiß nicht",
    ],
)
@pytest.mark.parametrize("form", ["words", "numbered", "levels", "among numbers"])
def test_text_that_says_no_answer_is_believed(form, label, clean, assert_clean, advice):
    words = [*STEPS, label]
    if form == "numbered":
        words = [f"{n} - {word}" for n, word in zip([1, 2, 3, 4, 5, 9], words, strict=True)]
    elif form == "among numbers":
        words = [1, 2, 3, 4, 5, label]
    frame = worded(clean.fillna(6), words)
    if form == "levels":
        frame = frame.astype(pd.CategoricalDtype(words, ordered=True))
    with pytest.warns(DataWarning, match="Read as missing") as caught:
        responses = read_responses(frame)
    assert label in str(caught[0].message)
    assert_clean(responses)
    assert_clean(read_like(frame, responses.codebook))
    assert_clean(read_responses(frame, **advice(caught[0].message)))
    assert read_responses(frame, categories=words).categories["tidy"] == tuple(words)


@pytest.mark.parametrize(
    "words",
    [
        ["Against", "Doubtful", "Don't know", "Inclined", "In favour"],
        ["Does not apply", "Applies a little", "Applies partly", "Applies", "Applies fully"],
        ["Don't know", "Know of", "Know a little", "Know well", "Know very well"],
        ["Not sure", "A hunch", "Likely", "Confident", "Certain"],
    ],
)
def test_a_step_of_the_scale_is_not_taken_for_no_answer(words, clean, assert_clean):
    numbered = [f"{n} = {word}" for n, word in enumerate(words, start=1)]
    assert_clean(read_responses(worded(clean, numbered)))


@pytest.mark.parametrize("writer", ["write_sav", "write_dta"])
def test_value_labels_are_believed_item_by_item(writer, clean, codes, advice, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    frame = clean.fillna(6).astype(int)
    labels = {name: dict(enumerate([*STEPS, "Don't know", "Refused"], 1)) for name in clean}
    labels["tidy"] = {1: "Never", 6: "Constantly"}
    path = tmp_path / "survey"
    getattr(pyreadstat, writer)(frame, str(path), variable_value_labels=labels)
    with pytest.warns(DataWarning, match='6 = "Don\'t know"') as caught:
        responses = read_responses(path)
    expected = clean.fillna({"tidy": 6}).fillna(0)
    np.testing.assert_array_equal(codes(responses), expected)
    np.testing.assert_array_equal(
        codes(read_responses(path, **advice(caught[0].message))), expected
    )
    assert codes(read_like(frame[:1].assign(worries=7), responses.codebook))[0, 2] == 0


@pytest.mark.needs_r
def test_the_value_labels_of_haven(clean, assert_clean, tmp_path):
    pytest.importorskip("rdata")
    clean.fillna(0).to_csv(tmp_path / "clean.csv", index=False)
    script = """
    d <- read.csv("clean.csv")
    d[] <- lapply(d, structure, labels = c("No answer" = 0, Never = 1, Always = 5))
    saveRDS(d, "d.rds")
    """
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    with pytest.warns(DataWarning, match="0 = 'No answer'"):
        assert_clean(read_responses(tmp_path / "d.rds"))


def test_levels_in_the_order_of_appearance_are_refused(clean, assert_clean, advice):
    def by_appearance(column):
        return pd.Categorical(column, column.dropna().unique(), ordered=True)

    frame = worded(clean, STEPS).apply(by_appearance)
    with pytest.raises(InputError, match="order the same answers differently") as caught:
        read_responses(frame)
    assert_clean(read_responses(frame, **advice(caught.value)))
    with pytest.raises(InputError, match="order the same answers differently"):
        read_responses(worded(clean, ["nil", "bit", "more", "lots", "all"]).apply(by_appearance))


def test_alphabetical_levels_get_a_warning_and_reversed_ones_do_not(clean, assert_clean, advice):
    frame = worded(clean, STEPS)
    alphabetical = frame.astype(pd.CategoricalDtype(sorted(STEPS), ordered=True))
    with pytest.warns(DataWarning, match="Always < Never < Often") as caught:
        read_responses(alphabetical)
    assert_clean(read_responses(alphabetical, **advice(caught[0].message)))
    rising, falling = (pd.CategoricalDtype(steps, ordered=True) for steps in (STEPS, STEPS[::-1]))
    keyed = frame.astype(rising).assign(tidy=frame.tidy.astype(falling))
    assert read_responses(keyed).categories["tidy"] == tuple(STEPS[::-1])
