"""Which columns of a table are taken as items."""

import re

import numpy as np
import pandas as pd
import pytest

from pybjme import DataWarning, InputError, read_responses


def draw(low, high, n=80):
    """Return n random whole numbers from `low` to `high`, both included."""
    return np.random.default_rng(high).integers(low, high + 1, n)


def test_ids_times_text_and_age_are_left_out_and_listed(clean, assert_clean):
    others = {
        "participant_id": draw(1000, 10**8),
        "submitted": pd.date_range("2024-01-01", periods=80),
        "opened": [f"{day % 28 + 1}/02/2024 10:15" for day in range(80)],
        "anything else": [f"remark number {i}" if i % 2 else None for i in range(80)],
        "Age": draw(18, 22),
        "gender": draw(1, 5),
        "education": draw(1, 4),
        "duration_sec": draw(30, 900) / 7,
        "total_score": clean.sum(axis=1),
        "comments": ["too long", *[None] * 79],
    }
    responses = read_responses(clean.assign(**others))
    assert_clean(responses)
    assert all(repr(name) in responses.summary() for name in others)
    assert responses.index.name == "participant_id"
    assert list(responses.index) == list(others["participant_id"])


@pytest.mark.parametrize(
    "column",
    [draw(18, 75), draw(18, 23), draw(1950, 2005), draw(1, 999) / 7, ["Oslo", "Rome"] * 40],
    ids=["ages", "students", "years", "measurements", "towns"],
)
def test_a_column_that_only_its_values_give_away_gets_a_warning(column, clean, assert_clean):
    with pytest.warns(DataWarning, match=r"Left out.*'leeftijd'.*items="):
        assert_clean(read_responses(clean.assign(leeftijd=column)))


def test_demographics_beside_numbered_items():
    """The layout of the SPI data, where one background variable has the items' own scale."""
    tops = {"sex": 2, "health": 5, "p1edu": 8, "p2edu": 8, "education": 8, "exer": 6, "ER": 4}
    items = {f"q_{n}": draw(1, 6) for n in range(250, 270)}
    frame = pd.DataFrame({"age": draw(11, 90)} | {k: draw(1, v) for k, v in tops.items()} | items)
    with pytest.warns(DataWarning, match="'health'"):
        assert read_responses(frame).items == tuple(items)


@pytest.mark.parametrize(
    "names",
    [
        ["age1", "age2", "age3", "id_1", "id_2", "id_3"],
        ["on_time", "acts_my_age", "weight_loss", "likes school", "group_work", "idle"],
        ["a", "b", "c", "X", "Y", "Z"],
    ],
)
def test_items_whose_names_resemble_background_variables_stay(names, clean, assert_clean):
    assert_clean(read_responses(clean.set_axis(names, axis=1)), names)


@pytest.mark.parametrize(
    ("scale", "declared"),
    [(["Never", "Rarely", "Sometimes", "Often"], False), (["nie", "selten", "oft", "immer"], True)],
)
def test_a_rating_scale_outweighs_a_name_that_sounds_like_background(scale, declared, clean):
    frame = clean.assign(reviews_notes=np.array(scale)[draw(0, 3)])
    responses = read_responses(frame, categories=scale if declared else None)
    assert responses.categories["reviews_notes"] == tuple(scale)


def test_an_item_that_might_be_background_stays_with_a_warning(clean):
    with pytest.warns(DataWarning, match="Kept as items.*'sex'"):
        assert "sex" in read_responses(clean.rename(columns={"tidy": "sex"})).items


def test_naming_the_items_overrides_the_leaving_out(clean):
    frame = clean.assign(id=range(100, 180), age=draw(18, 70), gender=draw(1, 2))
    responses = read_responses(frame, items=["gender", "age", "tidy"])
    assert responses.items == ("gender", "age", "tidy")
    assert responses.index[0] == 100


@pytest.mark.parametrize(
    ("items", "positions"),
    [
        (["tidy", "talkative"], [4, 0]),
        ("reserved:relaxed", [1, 2, 3]),
        (slice("relaxed", None), [3, 4, 5]),
        ("re*", [1, 3]),
        ("t*, worries", [0, 4, 2]),
        (re.compile("e[sd]$"), [1, 2, 3]),
        (range(2, 4), [2, 3]),
        (np.array([0, -1]), [0, 5]),
        ([True, False] * 3, [0, 2, 4]),
        (pd.Index(["tidy", "careless"]), [4, 5]),
    ],
    ids=str,
)
def test_selection(items, positions, clean):
    pd.testing.assert_frame_equal(read_responses(clean, items).to_frame(), clean.iloc[:, positions])


@pytest.mark.parametrize(
    ("items", "message"),
    [
        (["tidy", "Worries"], "Did you mean 'worries'"),
        (["tidy", "z*"], "selects no column"),
        ("tidy:reserved", "Swap"),
        ([0, 6], "positions 0 to 5"),
        ([], "selects no column"),
        ("tidy", "At least two"),
    ],
)
def test_bad_selection(items, message, clean):
    with pytest.raises(InputError, match=message):
        read_responses(clean, items)


def test_which_labels_the_respondents_get(clean):
    frame = clean.assign(school_id=[1, 2] * 40, id=[f"p{i}" for i in range(80)])
    frame = frame.set_axis([*[f"q{j}" for j in range(6)], "school_id", "id"], axis=1)
    with pytest.warns(DataWarning, match="'school_id'"):
        assert read_responses(frame).index[1] == "p1"
    assert read_responses(frame[5:], "q*").index[0] == 5
    assert read_responses(frame[5:], "q*", respondent="id").index[0] == "p5"
    with pytest.warns(DataWarning, match="repeats the ids 'p1'"):
        assert read_responses(frame.replace("p2", "p1"), "q*").n_respondents == 80


def test_weights(clean, assert_clean):
    weights = np.arange(80) % 3
    by_name = read_responses(clean.assign(w=weights), weights="w")
    assert_clean(by_name)
    shuffled = pd.Series(weights).sample(frac=1, random_state=0)
    for responses in (
        by_name,
        read_responses(clean, weights=list(weights)),
        read_responses(clean, weights=shuffled),
        read_responses(read_responses(clean), weights=weights),
        read_responses(clean.assign(id=range(1, 81)), weights=pd.Series(weights)),
    ):
        assert responses.weights.dtype == np.float64
        np.testing.assert_array_equal(responses.weights, weights)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1] * 79, "80 respondents"),
        ([1, -1] * 40, "row 2 is -1"),
        ([1, np.nan] * 40, "row 2 is missing"),
        ([1, np.inf] * 40, "row 2 is inf"),
        ([1, "x"] * 40, "row 2 is 'x'"),
        ([0] * 80, "All the weights are zero"),
        ("w", "no such column"),
        (pd.Series(1, range(100, 180)), "does not match"),
    ],
)
def test_bad_weights(weights, message, clean):
    with pytest.raises(InputError, match=message):
        read_responses(clean, weights=weights)


def test_arguments_beside_responses_are_honoured_or_refused(clean):
    responses = read_responses(clean)
    assert read_responses(responses) is responses
    narrowed = read_responses(responses, ["tidy", "reserved"])
    pd.testing.assert_frame_equal(narrowed.to_frame(), clean[["tidy", "reserved"]])
    for late in ({"missing": 5}, {"weights": "w"}, {"categories": [1, 2]}, {"sheet": 1}):
        with pytest.raises(InputError, match=f"{next(iter(late))}="):
            read_responses(responses, **late)


def test_display_positions_are_known_by_their_values_or_their_names(rated):
    items = rated([1] * 5)
    shown = np.random.default_rng(0).random(items.shape).argsort(axis=1) + 1
    frame = items.join(pd.DataFrame(shown, columns=[f"Q{j}I" for j in range(8)]))
    with pytest.warns(DataWarning, match=r"'Q0I'.*display positions"):
        assert read_responses(frame).items == tuple(items)
    assert read_responses(frame.iloc[:, 8:]).n_items == 8  # a ranking task
    some = items.join(rated([1] * 9, seed=1).add_suffix("_pos"))
    assert "'q8_pos' (positions" in read_responses(some).summary()


def test_redcap_fields_and_check_boxes(rated):
    items, boxes = rated([1] * 5), rated([1, 1], 0, n_items=3, prefix="race___")
    fields = {"record_id": range(400), "redcap_repeat_instance": [1, 2] * 200}
    frame = items.join(boxes).assign(**fields, mood_complete=[0, 2] * 200)
    with pytest.warns(DataWarning, match=r"'race___3' \(check boxes") as caught:
        responses = read_responses(frame)
    assert (responses.items, len(caught)) == (tuple(items), 1)
    assert "'redcap_repeat_instance', 'mood_complete' (survey metadata)" in responses.summary()
    assert read_responses(boxes.assign(**fields)).items == tuple(boxes)  # a check list


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["554", "12"], [554, 12]),
        (["1,250", "935"], [1250, 935]),
        (["1.250", "935"], [1250, 935]),
        (["1,250.5", "2,000"], [1250.5, 2000]),
        (["1.250,5", "2.000"], [1250.5, 2000]),
        (["1,250,000", "2,000"], [1_250_000, 2000]),
        (["1 250", "1\u00a0000,5"], [1250, 1000.5]),
        (["1'250", "8"], [1250, 8]),
        (["1,250", "0,935"], [1.25, 0.935]),
        (["1,250", "1,3"], [1.25, 1.3]),
        (["1.250", "2.000"], [1.25, 2]),
    ],
)
def test_weights_in_a_file_are_read_as_their_column_shows(cells, expected, clean, tmp_path):
    clean.assign(w=cells * 40).to_csv(tmp_path / "a.csv", index=False)
    weights = read_responses(tmp_path / "a.csv", weights="w").weights
    assert weights.dtype == np.float64
    assert weights.tolist() == expected * 40


def test_weights_that_may_be_thousands_or_decimals_are_refused(clean):
    with pytest.raises(InputError, match=r"'1,250' in row 1 may be 1250 or 1\.250"):
        read_responses(clean.assign(w=["1,250", "2,375"] * 40), weights="w")
