"""Messages carry their advice as data."""

import ast
import copy
import json
import pickle
import re
from inspect import signature
from pathlib import Path

import pytest

import pybjme
from pybjme._cli.console import in_shell_terms
from pybjme._errors import DataWarning, InputError, message_of, warn
from pybjme._wording import Message, Term, arg
from pybjme.r._advice import in_r_terms

TEXT = f"Give {arg.missing([-9, 'n/a'])} or {Term('range(2, 7)', '2-6', '2:6')}."


def spellings(message):
    return f"{message}", in_shell_terms(message), in_r_terms(message)


def warned(text):
    with pytest.warns(DataWarning) as caught:
        warn(text, DataWarning)
    return message_of(caught[0].message)


@pytest.mark.parametrize(
    "passed_on",
    [
        Message,
        warned,
        lambda text: message_of(InputError(text)),
        lambda text: message_of(pickle.loads(pickle.dumps(InputError(text)))),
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


def test_errors_and_warnings_are_plain_text_to_their_handlers():
    data = pybjme.simulate(1000, 18, 3, careless=0.2).responses
    with pytest.warns(pybjme.FitWarning, match="response_styles=True") as caught:
        fit = pybjme.fit(data, 3)
    texts = [str(caught[0].message), *caught[0].message.args, str(InputError(TEXT)), *fit.warnings]
    assert {type(text) for text in texts} == {str}
    assert "\ufdd0" not in "".join(texts)


def test_text_without_advice_is_saved_as_text():
    assert Message("Read 3 rows.").to_json() == Message.from_json("Read 3 rows.") == "Read 3 rows."


def test_marks_in_the_data_are_text():
    assert Message("Column \ufdd0x\ufdd1 is odd.") == "Column \ufdd0x\ufdd1 is odd."


def test_the_data_are_never_respelled():
    message = Message(f"Item 'missing=[3]' or n_factors is odd. Leave it out of {arg.items}.")
    assert in_shell_terms(message) == message.replace("items=", "--items")
    assert in_r_terms(message) == message


NAMES = {*signature(pybjme.fit).parameters, *signature(pybjme.read_responses).parameters}
# A name with an underscore is no English word, and so is an option even without the sign.
IN_PLAIN_TEXT = re.compile(
    rf"(?<![\w-])({'|'.join(f'{name}=' if name.isalpha() else name for name in NAMES)})"
)


def plain_options(source):
    """The lines on which a sentence that is no docstring, and no `Term`, spells an option."""
    tree = ast.parse(source)
    spared = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Term":
            spared.update(map(id, ast.walk(node)))
    return [
        node.lineno
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant)
        and isinstance(node.value, str)
        and id(node) not in spared
        and (" " in node.value or node.value.endswith("="))
        and IN_PLAIN_TEXT.search(node.value)
    ]


def test_no_message_spells_an_option_in_plain_text():
    assert plain_options('a = "Give items=."\nb = f"Raise n_starts to {n}."') == [1, 2]
    package = Path(pybjme.__file__).parent
    found = [
        f"{path.relative_to(package)}:{line}"
        for path in sorted(package.rglob("*.py"))
        for line in plain_options(path.read_text(encoding="utf-8"))
    ]
    assert found == []
