"""Pairs and triples of options, drawn from their table, are refused by name or work throughout."""

import os
import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._files.table import FILE_OPTIONS
from pybjme._model.factors import match_columns
from pybjme._option_table import COMMAND, OPTIONS, SCORING, checked, refuse_conflicts
from pybjme._report import report_bytes
from pybjme._result.catalogue import RESULTS, as_table
from pybjme._result.fit import result_of
from pybjme._saving import to_bytes

# These say only where a table is in a file, or where the work is done.
APART = {*FILE_OPTIONS, "item_column", "response_column", "client", "progress"}
VALUES = {
    name: row.examples or (not row.is_on_by_default,)
    for name, row in OPTIONS.items()
    if name not in APART
}
RATINGS = ["fewest_items", "weakest", "modularity", "score"]
PUBLIC = [name for name in RESULTS if hasattr(pybjme.Fit, name) and name != "stability"]
# Most options only shape the reading. Those that shape the model are drawn more often.
WEIGHTS = np.array(
    [4.0 if OPTIONS[name].simulated or OPTIONS[name].needs else 1 for name in VALUES]
)


def drawn(n_pairs, n_triples):
    rng, pairs = np.random.default_rng(0), list(combinations(VALUES, 2))

    def some(size):
        return tuple(rng.choice(list(VALUES), size, False, WEIGHTS / WEIGHTS.sum()).tolist())

    sets = pairs if n_pairs is None else [some(2) for _ in range(n_pairs)]
    sets += [some(3) for _ in range(n_triples)]
    return [
        pytest.param(names, seed, on_dask, id="-".join([*names, str(seed), *["dask"] * on_dask]))
        for seed, names in enumerate(sets)
        for on_dask in [seed % 4 == 0]
    ]


IS_LONG = os.environ.get("PYBJME_COMBINATIONS") == "long"


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.Client(processes=False, n_workers=2, **addresses) as client:
        yield client


def case(names, seed):
    """The truth, the data and the options. Long data are sparse, and have more items."""
    rng, is_long = np.random.default_rng(seed), "long" in names
    names = {*names, *(OPTIONS[name].needs for name in names)} & set(VALUES)
    design = {"n_respondents": 6000, "n_items": 60} if is_long else {}
    design = {"n_respondents": 1500, "n_items": 24, "correlation": 0.3, "seed": seed} | design
    for name in sorted(names):
        design |= OPTIONS[name].simulated or {}
    truth = pybjme.simulate(n_factors=3, **design)
    options = {"n_factors": 3}
    for name in sorted(names):
        value = VALUES[name][rng.integers(len(VALUES[name]))]
        options[name] = value(truth) if callable(value) else value

    columns = {"id": 1000 + truth.responses.index, "group": truth.groups}
    columns["weight"] = rng.integers(1, 3, len(truth.responses))
    if "drop_unknown" in options:
        columns["group"] = truth.groups.mask(rng.random(len(truth.groups)) < 0.05)
    used = [value for value in options.values() if isinstance(value, str) and value in columns]
    answers = truth.responses.mask(rng.random(truth.responses.shape) < (0.72 if is_long else 0.05))
    data = answers.assign(**{name: columns[name] for name in used})
    if is_long:
        who = options.get("respondent", "respondent")
        data = data if who in data else data.assign(respondent=columns["id"])
        data = data.melt(sorted({who, *used}), var_name="item", value_name="response")
        data = data.dropna(subset="response")
    return truth, data, options


def fitted(data, options, client):
    """As the command does it, for which some functions of Python are options."""
    refuse_conflicts(checked(options | ({"client": client} if client else {})))
    own = {name: value for name, value in options.items() if OPTIONS[name] not in COMMAND}
    if "published" in options:
        # With few answers a respondent, one random start can end far from the truth.
        return pybjme.fit_published(data, **({"n_starts": 4} if "long" in own else {}) | own)
    fit = pybjme.fit(data, **own, client=client)
    if "stability" in options:
        assert fit.stability(options["stability"]).congruence.min() > 0.9
    if "plausible_values" in options:
        draws = fit.plausible_values(options["plausible_values"]).loc[0]
        assert ((draws - fit.scores) / fit.scores_se).std().between(0.9, 1.15).all()
    return fit


def figures(fit):
    """Every public result as numbers, with zeros where the manual says that there is none."""
    found, is_joint = {}, fit.method != "refined"
    for name in PUBLIC:
        is_absent = (name == "vcov" and is_joint) or (name == "invariance" and fit.groups is None)
        if is_absent or (result := result_of(fit, name)) is None:
            continue
        table = as_table(result).select_dtypes("number").astype(float)
        if RESULTS[name].needs == "standard_errors" and is_joint:
            table = table.filter(["estimate"])
        if name in ("loadings_se", "intercepts", "intercepts_se") and len(table.columns):
            n_intercepts = np.array([len(codes) - 1 for codes in fit.categories.values()])
            exists = np.arange(table.shape[1]) < n_intercepts[:, None]
            table = table.where(fit.loadings != 0 if name == "loadings_se" else exists, 0)
        if name == "invariance":
            table.loc["configural", "lr_chi_square":] = 0
        if name == "factor_choice":
            table = table[table.bic.notna()].drop(columns=RATINGS, errors="ignore")
        if name == "sum_scores":
            table = table.dropna()
        if name == "scales" and table.n_items.sum() > len(fit.loadings):
            table = table.drop(columns="htmt")[int(fit.n_factors > 3) :]
        if name == "person_fit":
            table = table[table.n_answers > 0]
        found[name] = table
    if fit.item_statistics.n.median() < 0.5 * len(fit.scores):
        # Correlations that come from other respondents for each pair need not have an inverse.
        del found["factorability"], found["item_statistics"]["msa"]
    return found


@pytest.mark.filterwarnings("ignore::pybjme.DataWarning", "ignore::pybjme.FitWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning", "error::pybjme.ConvergenceWarning")
@pytest.mark.parametrize(
    ("names", "seed", "on_dask"), drawn(None, 250) if IS_LONG else drawn(8, 12)
)
def test_a_combination_is_refused_by_name_or_works(names, seed, on_dask, request):
    truth, data, options = case(names, seed)
    on_dask &= "published" not in names
    try:
        fit = fitted(data, options, request.getfixturevalue("client") if on_dask else None)
    except pybjme.InputError as error:
        named = {option.name for option in error.advice.options}
        assert len(named & set(options)) > 1, error  # noqa: PT017
        return

    loadings, true = fit.loadings.loc[truth.loadings.index].to_numpy(), truth.loadings.to_numpy()
    assert loadings.shape == true.shape
    order, signs = match_columns(loadings, true)
    products = (loadings[:, order] * signs * true).sum(axis=0)
    congruences = (
        products / np.linalg.norm(loadings[:, order], axis=0) / np.linalg.norm(true, axis=0)
    )
    # The joint mode suits longer tests, and one random start often ends in a poor one.
    assert congruences.min() > {"refined": 0.95, "joint": 0.85, "published": 0.7}[fit.method]
    if truth.facets is not None:
        assert len({*fit.facets.item} ^ {*truth.facets.item}) <= 2
    if {"general_factor", "groups"} <= set(options) and fit.group_means_se.isna().any(axis=None):
        # Only the slopes' departures from proportion identify these means, and may be too small.
        with pytest.warns(pybjme.FitWarning, match="do not pin those parameters down"):
            assert fit.group_means_se.iloc[0].eq(0).all()
        return
    if fit.groups is not None:
        means = truth.group_means - truth.group_means.loc[fit.group_means.index[0]]
        errors = fit.group_means.loc[means.index].to_numpy()[:, order] * signs - means
        margins = 0.1 + 4 * fit.group_means_se.loc[means.index].to_numpy()[:, order]
        assert (errors.abs() < margins).all(axis=None) or "were fixed at zero" in str(fit.warnings)

    found, loaded = figures(fit), from_bytes(to_bytes(fit))
    assert [name for name, table in found.items() if not np.isfinite(table).all(axis=None)] == []
    for name, table in figures(loaded).items():
        pd.testing.assert_frame_equal(table, found[name], obj=name, rtol=1e-5)
    reading = {name: value for name, value in options.items() if name in SCORING}
    scores = loaded.score(data, **reading).loc[fit.scores.index]
    assert (scores - fit.scores).abs().max().max() < (0.02 if fit.method == "refined" else 0.3)
    page = re.sub(r'src="data:[^"]*"', "", report_bytes(loaded).decode())
    assert not re.search(r"\bnan\b|\bNone\b|\ufdd0", page)


def test_every_option_takes_part():
    assert [name for name in VALUES if OPTIONS[name].metavar and not OPTIONS[name].examples] == []
