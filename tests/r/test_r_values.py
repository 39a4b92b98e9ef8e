import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pybjme.r._session import call
from pybjme.r._values import serialize, unserialize

text = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), max_size=6)
scalars = [st.booleans(), st.integers(-(2**40), 2**40), st.floats(allow_nan=False), text]
vectors = [st.lists(kind, min_size=2, max_size=4) for kind in scalars]
values = st.recursive(
    st.one_of(st.none(), *scalars, *vectors),
    lambda inner: st.dictionaries(text, inner, min_size=1, max_size=3),
    max_leaves=6,
)


@settings(max_examples=100)
@given(values)
def test_plain_values_survive_serialisation(value):
    assert unserialize(serialize(value)) == value


@pytest.mark.needs_r
@pytest.mark.on_every_r
@settings(max_examples=50)
@given(values)
def test_plain_values_survive_r(value):
    assert call("list", value=value) == {"value": value}


@pytest.mark.needs_r
@pytest.mark.on_every_r
def test_r_reads_what_it_would_have_written(r):
    value = {
        "na": np.array([1.5, np.nan]),
        "edge": -(2**31),
        "raw": b"\x00\xff",
        "matrix": pd.DataFrame([[1, 2, 3], [4, 5, 6]], ["a", "é"]),
        "flags": np.array([True, False]),
    }
    expected = r(
        r"""list(na = c(1.5, NA), edge = -2^31, raw = as.raw(c(0, 255)),
        matrix = matrix(1:6, 2, byrow = TRUE, dimnames = list(c("a", "\u00e9"), NULL)),
        flags = c(TRUE, FALSE))"""
    )
    found = r(f"unserialize(as.raw(c{tuple(serialize(value))}))")
    assert r["identical"](found, expected)[0]
