"""The table of options agrees with the signatures, which stay explicit for their readers."""

import re
from inspect import Parameter, signature
from pathlib import Path

import numpy as np
import pytest

import pybjme
from pybjme._api.fitting import prepare
from pybjme._cli.arguments import make_parser
from pybjme._fitting.saved_settings import setting_values
from pybjme._option_table import COMMAND, OPTIONS, READING, SURVEY, WAVES
from pybjme._result.fit import results_of

ROOT = Path(__file__).parents[1]
LIBRARY = set(OPTIONS) - {row.name for row in COMMAND}


def options_of(function):
    """Its defaults by name, without the data and what is private."""
    _, *parameters = signature(function).parameters.values()
    named = (p for p in parameters if p.kind is not Parameter.VAR_KEYWORD)
    return {p.name: p.default for p in named if not p.name.startswith("_")}


def r_arguments(function):
    source = (ROOT / "r_bridge/R/bjme.R").read_text(encoding="utf-8")
    head = re.search(rf"^{function} <- function\((.*?)\) {{", source, re.DOTALL | re.MULTILINE)
    return set(re.findall(r"(?:^|,)\s*(\w+)", head[1])) - {"data"}


def test_python_has_the_options_of_the_table():
    assert set(options_of(pybjme.read_responses)) == set(READING)
    assert {*options_of(pybjme.fit), *READING} == LIBRARY
    published = {name for name in LIBRARY if OPTIONS[name].published}
    not_published = {"start", "groups", "drop_unknown", *(row.name for row in (*SURVEY, *WAVES))}
    assert {*options_of(pybjme.fit_published), *READING} - not_published == published


@pytest.mark.parametrize("function", [pybjme.fit, pybjme.fit_published, pybjme.read_responses])
def test_every_option_is_documented(function):
    entries = re.findall(r"^    (\w+(?:, \w+)*)(?: :|$)", function.__doc__, re.MULTILINE)
    assert set(options_of(function)) <= set(", ".join(entries).split(", "))


def test_r_has_them():
    assert r_arguments("bjme") | set(READING) == LIBRARY - {"client"}
    assert r_arguments("bjme_published") - set(READING) == set(options_of(pybjme.fit_published))
    source = (ROOT / "r_bridge/R/arguments.R").read_text(encoding="utf-8")
    known = re.search(r"known <- c\((.*?)\)", source, re.DOTALL)[1]
    assert set(re.findall(r"\w+", known)) == set(READING)


def test_the_transformer_has_them_with_the_same_defaults():
    parameters = pytest.importorskip("pybjme.sklearn").SparseIFA().get_params()
    defaults = options_of(pybjme.read_responses) | options_of(pybjme.fit) | {"n_factors": "auto"}
    assert parameters == {name: defaults[name] for name in parameters}
    of_groups = {name for name, row in OPTIONS.items() if row.needs == "groups"} - set(READING)
    assert LIBRARY - {*parameters, *READING} == of_groups | {"progress", "client"}


def test_the_command_has_them_and_its_page_lists_them():
    flags = vars(make_parser().parse_args(["fit", "answers.csv"]))
    assert {name: flags[name] for name in OPTIONS} == dict.fromkeys(OPTIONS)
    page = (ROOT / "docs/command-line.md").read_text(encoding="utf-8")
    assert [row.flag for row in OPTIONS.values() if f"`{row.flag}" not in page] == []


def test_exactly_the_rows_marked_as_saved_have_a_setting():
    arguments = signature(pybjme.fit).bind(pybjme.simulate(100, 6, 1).responses, 1)
    arguments.apply_defaults()
    call = prepare(arguments.arguments)
    values = setting_values(call.settings, call.model, call.responses)
    assert set(values) == {name for name, row in OPTIONS.items() if row.saved}


def test_the_saved_settings_include_those_of_0_2():
    answers = pybjme.simulate(400, 10, 2).responses
    options = {"groups": np.arange(400) % 2, "anchors": "item1:item3", "min_loading": 0}
    settings = results_of(pybjme.fit(answers, 2, seed=3.0, **options)).record.settings
    assert list(settings.items()) == [
        ("penalty", "cv"),
        ("n_folds", 5),
        ("refine", True),
        ("min_loading", 0),
        ("n_starts", 1),
        ("tol", 0.01),
        ("seed", 3),
        ("factor_criterion", "auto"),
        ("factor_cov", "polychoric"),
        ("general_factor", False),
        ("facets", False),
        ("response_styles", []),
        ("pattern", False),
        ("model", False),
        ("fixed", 0),
        ("groups", 2),
        ("dif", True),
        ("anchors", 3),
        ("covariates", None),
        ("sampling_weights", False),
        ("clusters", False),
        ("strata", False),
        ("waves", 0),
        ("weights", False),
    ]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"penalty": 38}, "penalty"),
        pytest.param({"factor_cov": "psych"}, 'factor_cov="psych"', marks=pytest.mark.needs_r),
    ],
)
def test_the_papers_options_say_that_they_leave_the_estimates_alone(options, named):
    answers = pybjme.simulate(500, 20, 2).responses
    with pytest.warns(pybjme.FitWarning, match=rf"{named}, .* fit\.joint.*refine=False") as caught:
        fit = pybjme.fit(answers, 2, **options)
    assert fit.warnings == tuple(str(warning.message) for warning in caught)
    assert "BJME" in fit.summary().partition("Warning")[2]
    default = pybjme.fit(answers, 2)
    assert fit.loadings.equals(default.loadings)
    for silent in (default, fit.joint, pybjme.fit(answers, 2, refine=False, **options)):
        assert not any("BJME" in warning for warning in silent.warnings)
