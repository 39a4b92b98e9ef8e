"""Reading the same people at several waves."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pybjme import DataWarning, InputError, read_responses


@pytest.fixture(scope="module")
def rows():
    answers = np.random.default_rng(0).integers(1, 5, (60, 3))
    table = pd.DataFrame(answers, columns=["q1", "q2", "q3"])
    return table.assign(id=np.arange(100, 120).repeat(3), wave=[1, 2, 3] * 20)


def read(data, **options):
    return read_responses(data, **{"waves": "wave", "respondent": "id"} | options)


def in_order(responses):
    table = responses.to_frame()
    return table.iloc[np.lexsort(table.index.codes[::-1])]


@pytest.mark.parametrize(
    "names",
    [
        [-1, 0.5, 10],
        ["2", "10", "11"],
        ["week 2", "Week 9", "week 10"],
        ["2023-12-01", "2024-01-15", "2024-11-02"],
        pd.to_datetime(["2023-12-01", "2024-01-15", "2024-11-02"]),
        pd.Categorical(["pre", "post", "late"], ["pre", "post", "late"]),
        pd.Categorical(["a", "b", "c"], ordered=True),
    ],
)
@given(seed=st.integers(0, 3))
def test_waves_come_in_the_order_of_time_whatever_that_of_the_rows(rows, names, seed):
    data = rows.assign(wave=pd.Series(names).iloc[rows.wave - 1].array)
    shuffled = data.sample(frac=1, random_state=seed)
    index = read(shuffled).index
    assert list(index.codes[1]) == list(rows.wave[shuffled.index] - 1)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_text_is_never_put_in_alphabetical_order(rows, dtype):
    data = rows.assign(wave=rows.wave.map({1: "pre", 2: "post", 3: "late"}).astype(dtype))
    with pytest.raises(InputError, match=r"no order in time.*wave_order="):
        read(data)
    ordered = read(data, wave_order=["pre", "post", "late"])
    assert list(ordered.index.codes[1]) == list(rows.wave - 1)
    with pytest.raises(InputError, match="lacks the wave 'late'"):
        read(data, wave_order=["pre", "post"])
    with pytest.raises(InputError, match="has 'mid' twice, or the data do not"):
        read(data, wave_order=["pre", "mid", "post", "late"])


@pytest.mark.parametrize("name", ["{item}_t{wave}", "t{wave}.{item}"])
def test_wide_and_long_tables_give_the_same_answers(rows, name):
    expected = in_order(read(rows)).to_numpy()
    wide = rows.pivot(index="id", columns="wave")
    wide.columns = [name.format(item=item, wave=wave) for item, wave in wide.columns]
    from_wide = read_responses(wide.reset_index(), waves=["t1", "t2", "t3"])
    assert from_wide.items == ("q1", "q2", "q3")
    assert from_wide.index[4] == (101, "t2")
    np.testing.assert_array_equal(in_order(from_wide), expected)
    long = rows.melt(["id", "wave"], var_name="item", value_name="response")
    np.testing.assert_array_equal(in_order(read(long, long=True)), expected)


def test_a_file_s_lines_are_named_in_a_wide_table(rows, tmp_path):
    wide = rows.pivot(index="id", columns="wave")
    wide.columns = [f"{item}_{wave}" for item, wave in wide.columns]
    wide.loc[104, "q2_3"] = 99
    wide.to_csv(tmp_path / "wide.csv")
    with pytest.raises(InputError, match="line 6"):
        read_responses(tmp_path / "wide.csv", waves=[1, 2, 3], categories=[1, 2, 3, 4], items="q*")
    with pytest.raises(InputError, match="No column belongs to the wave 4"):
        read_responses(wide, waves=[1, 4])


def test_columns_of_an_unlisted_wave_are_no_items(rows):
    wide = rows.pivot(index="id", columns="wave")
    wide.columns = [f"{item}_{wave}" for item, wave in wide.columns]
    with pytest.warns(DataWarning, match="'q1_3', 'q2_3'.* at a wave that waves does not list"):
        assert read_responses(wide, waves=[1, 2]).items == ("q1", "q2", "q3")
    with pytest.warns(DataWarning, match="were not taken as items"):
        assert read_responses(wide, waves=[1, 2], items="q*").n_items == 3
    with pytest.raises(InputError, match="spell one item as 'q1' and as 'Q1'"):
        read_responses(wide.rename(columns={"q1_2": "Q1_2"}), waves=[1, 2, 3])


@pytest.mark.parametrize("missing", [-9, {"wave": -9}])
def test_a_missing_code_is_no_wave(rows, missing):
    with pytest.raises(InputError, match="gives no wave in row 3"):
        read(rows.assign(wave=rows.wave.mask(rows.index == 2, -9)), missing=missing)
    assert read(rows.assign(wave=rows.wave + 6), missing=9).index[2] == (100, 9)


def test_what_is_ambiguous_is_refused_by_name(rows):
    with pytest.raises(InputError, match="101 has two rows for the wave 2, in row 5 and row 61"):
        read(pd.concat([rows, rows.iloc[[4]]], ignore_index=True))
    with pytest.raises(InputError, match="'wave' gives no wave in row 3"):
        read(rows.assign(wave=rows.wave.mask(rows.index == 2)))
    with pytest.raises(InputError, match="Respondent 100 has different groups"):
        read(rows.assign(arm=rows.wave > 1), groups="arm")
    with pytest.raises(InputError, match=r"has 60 waves.* the limit is 12"):
        read(rows.assign(wave=rows.index))
    with pytest.raises(InputError, match="Give the column of ids as respondent="):
        read(rows, respondent=None)


def test_a_respondent_without_a_group_is_left_out_at_every_wave(rows):
    arms = np.where(rows.id % 2, "a", "b")
    data = rows.assign(arm=pd.Series(arms).mask(rows.id == 103))
    kept = read(data, groups="arm", drop_unknown=True)
    assert (kept.n_respondents, len(kept.index)) == (19, 57)


def test_repeated_ids_beside_a_wave_name_the_option(rows):
    with pytest.warns(DataWarning, match='waves="wave" and respondent="id"') as caught:
        read_responses(rows, respondent="id")
    assert "entered twice" not in str([warning.message for warning in caught])


def test_two_spellings_of_a_wave_are_two_waves_only_if_both_are_listed(rows):
    names = ["pre", "Pre", "post"]
    data = rows.assign(wave=names * 20)
    with pytest.raises(InputError, match="'pre' and 'Pre' both match 'pre' in wave_order"):
        read(data, wave_order=["pre", "post"])
    for unlisted in (data, data.assign(wave=pd.Categorical(data.wave, names))):
        with pytest.raises(InputError, match="'pre' and 'Pre' of 'wave' differ only in case"):
            read(unlisted)
    assert list(read(data, wave_order=names).index.codes[1]) == list(rows.wave - 1)
    wide = data.pivot_table(index="id", columns="wave", values=["q1", "q2", "q3"])
    wide = read_responses(wide.set_axis(wide.columns.map("_".join), axis=1), waves=names)
    assert list(wide.occasions.waves) == names
