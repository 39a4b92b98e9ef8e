"""Messages carry their advice as data."""

import copy
import json
import pickle

import numpy as np
import pytest

from pybjme._cli.console import in_shell_terms
from pybjme._errors import DataWarning, InputError, warn
from pybjme._wording import Message, Term, arg
from pybjme.r._advice import in_r_terms

TEXT = f"Give {arg.missing([np.int64(-9), 'n/a'])} or {Term('range(2, 7)', '2-6', '2:6')}."


def spellings(message):
    return f"{message}", in_shell_terms(message), in_r_terms(message)


def warned(text):
    with pytest.warns(DataWarning) as caught:
        warn(text, DataWarning)
    return str(caught[0].message)


@pytest.mark.parametrize(
    "passed_on",
    [
        Message,
        warned,
        lambda text: str(InputError(text)),
        lambda text: str(pickle.loads(pickle.dumps(InputError(text)))),
        lambda text: copy.deepcopy(Message(text)),
        lambda text: Message.from_json(json.loads(json.dumps(Message(text).to_json()))),
        lambda text: "" + Message(text) + "",
        lambda text: Message("").join(["", Message(text)]),
        lambda text: Message(f"{Message(text):advice}"),
    ],
)
def test_each_interface_spells_the_advice(passed_on):
    assert spellings(passed_on(TEXT)) == (
        "Give missing=[-9, 'n/a'] or range(2, 7).",
        "Give --missing=-9,n/a or 2-6.",
        'Give missing = c(-9, "n/a") or 2:6.',
    )


def test_text_without_advice_is_saved_as_text():
    assert Message("Read 3 rows.").to_json() == Message.from_json("Read 3 rows.") == "Read 3 rows."


def test_marks_in_the_data_are_text():
    assert Message("Column \ufdd0x\ufdd1 is odd.") == "Column \ufdd0x\ufdd1 is odd."
