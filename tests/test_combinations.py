"""Pairs and triples of options, on awkward data, are refused by name or give right figures.

The options are drawn from their table, with the values in `truth/examples.py`. Each result is held
against its truth in `truth/`.
"""

import math
import os
import re
from functools import cache
from hashlib import sha256
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from truth.cases import (
    AWKWARD,
    STRONG_DIF,
    WORDS,
    Case,
    as_written,
    design_for,
    made_awkward,
    with_graded_items,
)
from truth.checks import CHECKS
from truth.examples import BANK_ORIGINS, BANK_UNITS, EXAMPLES, SIMULATED, as_bank
from truth.findings import check_findings
from truth.reference import Reference

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._files.table import FILE_OPTIONS
from pybjme._model.factors import match_columns
from pybjme._option_table import COMMAND, OPTIONS, SCORING, checked_options, refuse_conflicts
from pybjme._report import report_bytes
from pybjme._result.catalogue import RESULTS, as_table
from pybjme._result.fit import result_of
from pybjme._saving import to_bytes

# These say only where a table is in a file, or where the work is done.
APART = {*FILE_OPTIONS, "item_column", "response_column", "client", "progress"}
# Waves need other data and another reference, and are combined in estimation/test_waves.py.
APART |= {"waves", "wave_order"}
VALUES = {
    name: EXAMPLES.get(name, (not row.is_on_by_default,))
    for name, row in OPTIONS.items()
    if name not in APART
}
PUBLIC = [name for name in RESULTS if hasattr(pybjme.Fit, name) and name != "stability"]
# Most options only shape the reading. Those that shape the model are drawn more often.
WEIGHTS = {name: 4 if name in SIMULATED or OPTIONS[name].needs else 1 for name in VALUES}
# The examples of these options are written for three factors, and those of the next for codes 0-3.
OF_THREE = {"n_factors", "model", "cross_loadings", "general_factor", "facets", "factor_criterion"}
OF_CODES = {"categories", "key", "missing"}
# Each kind of awkward data, with the options that it bears on most.
STANDING = [
    (("seed",), ("text", "unused", "reversed"), 1),
    (("item_type",), ("text", "unused"), 2),
    (("categories", "weights"), ("reversed", "floor", "unused"), 2),
    (("groups",), ("floor", "reversed"), 1),
    (("groups", "clusters"), ("reversed",), 2),
    (("groups", "covariates"), ("unused", STRONG_DIF), 1),
    (("drop_unknown", "clusters", "strata"), ("text",), 1),
    (("groups",), ("small groups", "eleven"), 1),
    (("groups", "item_type"), ("small groups", "floor"), 1),
    (("seed",), ("keys",), 1),
    (("model",), ("keys",), 3),
    (("seed",), ("booklets", "reversed"), 1),
    (("sampling_weights",), ("booklets", "keys"), 2),
    (("response_styles", "groups"), ("text",), 2),
    (("general_factor", "groups"), ("reversed",), 3),
    (("facets",), ("eleven",), 3),
    (("guessing", "groups"), (), 1),
    (("guessing", "sampling_weights"), ("keys", "booklets"), 1),
    (("fixed", "groups", "covariates"), ("reversed",), 2),
]
# These calls miss the floor of 0.9 for a factor's congruence with its truth, and are reported as
# expected failures once all their other checks have passed. Their samples say too little.
UNDER_THE_FLOOR = {
    ("anchors", "labels"): "in 283 respondents, one slope of 1.8 has its maximum at 7.9",
    ("clusters", "cross_loadings", "guessing"): "a fit with the true zeros is under the floor too",
    ("guessing", "item_type", "stability"): "two factors that swap in one block fit just as well",
    ("guessing", "items"): "BIC prefers the zeros that were found to the true ones",
}
IS_LONG = os.environ.get("PYBJME_COMBINATIONS") == "long"


def possible(awkward, names):
    """Those kinds that go together, and with these options."""
    kinds, needs = set(awkward), {OPTIONS[name].needs for name in names}
    if OF_CODES & set(names):
        kinds -= {"text", "keys", "eleven"}
    if "omitted" in names:  # without keys for all items it takes the example of `key`
        kinds -= {"text", "eleven"}
    if "guessing" in names:  # an answer is right or wrong
        kinds -= {"text", "eleven", "unused", "reversed", "small groups"}
        kinds -= {"keys"} if "item_type" in names else set()
    if "fixed" in names:
        kinds -= {"small groups"}
    if "keys" in kinds:
        kinds -= {"text", "eleven", "unused", "floor", "reversed"}
    if "eleven" in kinds:
        kinds -= {"text"}
    # Styles and facets need more answers than a booklet has, and the joint mode longer tests.
    if {"long", "response_styles", "facets", "general_factor", "refine", "published"} & set(names):
        kinds -= {"booklets", "keys", "small groups"}
    if "groups" not in {*names, *needs} or OF_THREE & set(names) or "booklets" in kinds:
        kinds -= {"small groups"}
    return tuple(kind for kind in AWKWARD if kind in kinds)


def lot_of(names):
    """A number from 0 to 1 that looks random, and depends on these names alone."""
    return int.from_bytes(sha256(" ".join(names).encode()).digest()[:6]) / 2**48


def first_by_lot(size, n):
    """`n` sets of options, or all for None, drawn in proportion to the product of their weights.

    Each set has a lot of its own, so a new option changes a case only by taking its place.
    """

    def rank(names):
        return -math.log(lot_of(names)) / math.prod(WEIGHTS[name] for name in names)

    sets = combinations(sorted(VALUES), size)
    # Sparse data with guessing have kernels of their own, which take a minute to compile.
    return sorted((s for s in sets if IS_LONG or not {"guessing", "long"} <= set(s)), key=rank)[:n]


def call_of(names):
    """The options with their awkward data, number of factors and seed."""
    seed = int(lot_of(names) * 1e9) % 10_000
    rng = np.random.default_rng(seed)
    awkward = possible(rng.choice(AWKWARD, 2, False).tolist(), names)
    return names, awkward, 3 if OF_THREE & set(names) else int(rng.integers(1, 4)), seed


def drawn(n_pairs, n_triples):
    calls = [(*call, seed) for seed, call in enumerate(STANDING)]
    calls += map(call_of, first_by_lot(2, n_pairs) + first_by_lot(3, n_triples))
    return [
        pytest.param(*call, seed, on_dask, id="-".join(label).replace(" ", "_"))
        for *call, seed in calls
        for on_dask in [seed % 4 == 3]
        for label in [[*call[0], *call[1], f"K{call[2]}", str(seed), *["dask"] * on_dask]]
    ]


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.Client(processes=False, n_workers=2, **addresses) as client:
        yield client


def simulated(names, awkward, n_factors, seed, rng, times):
    """The truth, whose responses are category numbers. Long data are sparse, with more items."""
    design = {"n_respondents": 1500, "n_items": 8 * n_factors, "n_factors": n_factors}
    design |= {"n_respondents": 6000, "n_items": 60} if "long" in names else {}
    design |= {"correlation": 0.3, "seed": seed}
    for name in sorted(names):
        design |= SIMULATED.get(name, {})
    if "groups" in names:
        design["dif"] = max(design["dif"], 1.5 / design["n_items"])
    if "guessing" in names:  # such an answer tells about a third of what one on a scale does
        design |= {"item_type": "3pl", "n_respondents": max(design["n_respondents"], 3000)}
    if {"fixed", "guessing"} & set(names):
        design["n_items"] = max(design["n_items"], 6 + 8 * n_factors)
    if "response_styles" in names:
        design["n_items"] = max(design["n_items"], 24)
    design |= design_for(awkward)
    truth = pybjme.simulate(**design | {"n_respondents": times * design["n_respondents"]})
    truth = made_awkward(truth, awkward, design.get("item_type") == "gpcm", rng)
    if {"guessing", "item_type"} <= set(names):
        truth = with_graded_items(truth, rng)
    is_missing = rng.random(truth.responses.shape) < (0.72 if "long" in names else 0.05)
    return truth, truth.responses.mask(is_missing)


def make_case(names, awkward, n_factors, seed, times=1):
    """The truth and the call of `fit`, with `times` the usual number of respondents."""
    rng = np.random.default_rng(seed)
    names = {*names, *(OPTIONS[name].needs for name in names)} & set(VALUES)
    if "omitted" in names and "keys" not in awkward:
        names.add("key")
    truth, responses = simulated(names, awkward, n_factors, seed, rng, times)
    options = {"n_factors": truth.loadings.filter(like="F").shape[1]}
    for name in sorted(names - {"fixed"}):
        value = VALUES[name][rng.integers(len(VALUES[name]))]
        options[name] = value(truth) if callable(value) else value
    if "factor_criterion" in names and "refine" not in names:
        options["factor_criterion"] = "bic"  # "cv" needs the joint stage
    if "guessing" in names:
        types = truth.guessing.map(lambda c: "3pl" if c else "graded")
        options["item_type"] = types.to_dict() if "item_type" in names else "3pl"
    n_categories = truth.intercepts.shape[1] + 1
    table, answers, numbers, ends, added = as_written(
        responses, n_categories, awkward, options, rng
    )
    options |= added
    bank, is_gpcm = None, options.get("item_type") == "gpcm"
    if "fixed" in names:
        bank = VALUES["fixed"][0](truth, is_gpcm)
        if "categories" in names:  # the bank's items keep its shorter scale
            ends.loc[1, bank.index] = n_categories - 1
        options["fixed"] = as_bank(
            bank, is_gpcm, WORDS if "text" in awkward else range(n_categories)
        )

    rows = responses.index
    columns = pd.DataFrame({"id": 1000 + rows, "group": truth.groups}, rows)
    columns["weight"] = rng.integers(1, 3, len(rows))
    columns["cluster"], columns["stratum"] = options.get("clusters", rows), options.get("strata", 0)
    if "drop_unknown" in options:  # some clusters lose everyone
        columns["group"] = truth.groups.mask(
            (rng.random(len(rows)) < 0.03) | (rows // 10 % 25 == 1)
        )
    covariates = options.get("covariates", np.zeros((len(rows), 0)))
    covariates = (
        columns[[covariates]] if isinstance(covariates, str) else pd.DataFrame(covariates, rows)
    )
    used = [value for value in options.values() if isinstance(value, str) and value in columns]
    data = table.join(columns[list(dict.fromkeys(used))])
    if "long" in names:
        who = options.get("respondent", "respondent")
        data = data if who in data else data.assign(respondent=columns["id"])
        data = data.melt(sorted({who, *used}), var_name="item", value_name="response")
        # Respondents come in the order of their first answer, which arrays must follow.
        data = data.sort_values(who, kind="stable")
        data = data[data.response.notna() | ~data[who].duplicated()]
    columns = columns.join(covariates.add_prefix("covariate "))
    if "long" in names or "respondent" in names:
        answers, numbers, columns = (t.set_axis(1000 + rows) for t in (answers, numbers, columns))
    # Merged partial credit scores, a wrong key, ignored DIF and a lost answer are other models.
    is_other = {"item_type", "unused"} <= {*names, *awkward} or "keys" in awkward or "dif" in names
    is_other |= isinstance(options.get("missing"), dict) or {"item_type", "key"} <= names
    scores = truth.scores.loc[rows].set_axis(columns.index)
    blind_guess = 0.25 if "keys" in awkward else 0.2
    described = (
        answers,
        numbers,
        ends,
        columns,
        truth.loadings,
        truth.loadings.filter(like="F").shape[1],
    )
    return truth, Case(data, options, *described, not is_other, scores, bank, blind_guess)


def fitted(data, options, client):
    """As the command does it, for which some functions of Python are options."""
    refuse_conflicts(checked_options(options | ({"client": client} if client else {})))
    own = {name: value for name, value in options.items() if OPTIONS[name] not in COMMAND}
    if "published" in options:
        # With few answers a respondent, one random start can end far from the truth.
        return pybjme.fit_published(data, **({"n_starts": 4} if "long" in own else {}) | own)
    fit = pybjme.fit(data, **own, client=client)
    if "plausible_values" in options:
        draws = fit.plausible_values(options["plausible_values"]).loc[0]
        assert ((draws - fit.scores) / fit.scores_se).std().between(0.85, 1.15).all()
    return fit


def figures(fit):
    """Every public result that the fit has, as numbers."""
    absent = {"vcov"} if fit.method != "refined" else set()
    absent |= {"invariance"} if fit.groups is None or fit.fixed_items else set()
    found = {name: result_of(fit, name) for name in PUBLIC if name not in absent}
    return {
        name: as_table(result).select_dtypes("number").astype(float)
        for name, result in found.items()
        if result is not None
    }


def has_minor_factor(truth):
    """Whether some factor has under three clear items of its own, and so need not be counted."""
    slopes = truth.loadings.filter(like="F").abs()
    return (slopes[(slopes > 0).sum(axis=1) == 1] >= 1).sum().min() < 3


def matched_with_truth(fit, truth):
    """The order and signs that match the fit's factors with the true ones, and the congruences."""
    loadings, true = fit.loadings.loc[truth.loadings.index].to_numpy(), truth.loadings.to_numpy()
    assert loadings.shape == true.shape
    if len(fit.key) > 1:  # one item has a wrong key
        assert "Check the key" in str(fit.warnings) or not fit.loadings.iloc[2].any()
        loadings, true = np.delete(loadings, 2, axis=0), np.delete(true, 2, axis=0)
    order, signs = match_columns(loadings, true)
    products = (loadings[:, order] * signs * true).sum(axis=0)
    lengths = np.linalg.norm(loadings[:, order], axis=0) * np.linalg.norm(true, axis=0)
    return order, signs, products / lengths


def check_recovery(fit, truth, case, refit, larger):
    order, signs, congruences = matched_with_truth(fit, truth)
    if fit.method != "refined":
        # The joint mode suits longer tests, and one random start often ends in a poor one.
        assert congruences.min() > {"joint": 0.85, "published": 0.7}[fit.method]
    elif congruences.min() < 0.95:
        # Only the sample's size may be to blame, and a fit that is far off must say so.
        assert matched_with_truth(*larger())[2].min() > 0.95
        for factor in fit.loadings.columns[order][congruences <= 0.9]:
            assert re.search(
                rf"which items load on [^.]*'{factor}'|{factor} has collapsed", str(fit.warnings)
            )
    if truth.facets is not None and len(wrong := {*fit.facets.item} ^ {*truth.facets.item}) > 2:
        # The search may miss one facet that hardly joins any two of its items.
        given = refit(facets=truth.facets).facets.set_index("item")
        missed = given.loc[sorted(wrong)]
        assert missed.facet.nunique() == 1
        assert missed.standardized.abs().nlargest(2).iloc[1] < 0.3
    if fit.groups is not None:
        means, units = truth.group_means - truth.group_means.loc[fit.group_means.index[0]], 1
        if case.bank is not None:
            units = BANK_UNITS[: case.n_factors]
            means = BANK_ORIGINS[: case.n_factors] + units * truth.group_means
        errors = fit.group_means.loc[means.index].to_numpy()[:, order] * signs - means
        margins = 0.1 * units + 4 * fit.group_means_se.loc[means.index].to_numpy()[:, order]
        assert (errors.abs() < margins).all(axis=None) or "were fixed at zero" in str(fit.warnings)


@pytest.mark.filterwarnings("ignore::pybjme.DataWarning", "ignore::pybjme.FitWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning", "error::pybjme.ConvergenceWarning")
@pytest.mark.parametrize(
    ("names", "awkward", "n_factors", "seed", "on_dask"),
    drawn(None, 250) if IS_LONG else drawn(5, 7),
)
def test_a_combination_is_refused_by_name_or_right(
    names, awkward, n_factors, seed, on_dask, request
):
    truth, case = make_case(names, awkward, n_factors, seed)
    data, options = case.data, case.options
    on_dask &= "published" not in names
    try:
        fit = fitted(data, options, request.getfixturevalue("client") if on_dask else None)
    except pybjme.InputError as error:
        named = {option.name for option in error.advice.options}
        assert len(named & set(options)) > 1, error  # noqa: PT017
        return
    if {"general_factor", "groups"} <= set(options) and fit.group_means_se.isna().any(axis=None):
        # Only the slopes' departures from proportion identify these means, and may be too small.
        with pytest.warns(pybjme.FitWarning, match="do not pin those parameters down"):
            assert fit.group_means_se.iloc[0].eq(0).all()
        return

    def refit(**changes):
        others = {name: value for name, value in (options | changes).items() if value is not None}
        return fitted(data, others, None)

    @cache
    def larger():
        """The fit of the same call to four times the respondents, and their truth."""
        large_truth, large = make_case(names, awkward, n_factors, seed, times=4)
        n_found = {} if "model" in options else {"n_factors": case.n_factors}
        return fitted(large.data, large.options | n_found, None), large_truth

    if fit.factor_choice is not None and fit.n_factors < case.n_factors:
        # The rule counts the major factors, and its table must show what it passed over.
        by_bic = fit.factor_choice.set_index("n_factors").bic
        assert has_minor_factor(truth) or by_bic.idxmin() == case.n_factors
        options["n_factors"] = case.n_factors
        fit = refit()
    if {"fixed", "categories"} <= set(names):
        assert "more steps than in the bank" in str(fit.warnings)
    check_recovery(fit, truth, case, refit, larger)
    reference = Reference(fit, case.sample_of(fit), case, refit, pybjme.compare_fits, larger)
    failures = []
    for check in dict.fromkeys(CHECKS.values()):
        try:
            check(reference)
        except AssertionError as error:
            error.add_note(f"in the check {check.__name__}")
            failures.append(error)
    if failures:
        raise ExceptionGroup("Some figures are wrong", failures)

    found, loaded = figures(fit), from_bytes(to_bytes(fit))
    for name, table in figures(loaded).items():
        pd.testing.assert_frame_equal(table, found[name], obj=name, rtol=1e-5)
    reading = {name: value for name, value in options.items() if name in SCORING}
    scores = loaded.score(data, **reading).loc[fit.scores.index]
    assert (scores - fit.scores).abs().max().max() < (0.02 if fit.method == "refined" else 0.3)
    page = re.sub(r'src="data:[^"]*"', "", report_bytes(loaded).decode())
    assert not re.search(r"\bnan\b|\bNone\b|\ufdd0", page)
    check_findings(page, reference)
    if fit.method == "refined" and (least := matched_with_truth(fit, truth)[2].min()) <= 0.9:
        assert names in UNDER_THE_FLOOR, least
        pytest.xfail(f"A congruence of {least:.2f}: {UNDER_THE_FLOOR[names]}.")


def test_every_option_takes_part():
    takes_a_value = {name for name in VALUES if OPTIONS[name].metavar}
    assert {name for name in takes_a_value if not EXAMPLES.get(name)} == set()
    assert {*EXAMPLES, *SIMULATED} <= set(VALUES)


def test_every_result_names_its_check():
    assert set(CHECKS) == set(RESULTS)


def test_every_kind_of_awkward_data_is_in_the_standing_run():
    assert {kind for _, awkward, _ in STANDING for kind in awkward} == {*AWKWARD, STRONG_DIF}
