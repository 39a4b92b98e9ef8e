import warnings

import numpy as np
import pandas as pd
import pytest

import pybjme
from pybjme import DataWarning, InputError

KEY = [2, 4, 1, 3, 2, 1, 4, 4, 3, 1, 1, 4]


@pytest.fixture(scope="module")
def answers():
    rng = np.random.default_rng(1)
    latent = 1.6 * rng.normal(size=(1500, 2)).repeat(8, axis=1) + rng.logistic(size=(1500, 16))
    return pd.DataFrame(np.digitize(latent, [-2, -0.7, 0.7, 2]) + 1).add_prefix("q")


@pytest.fixture(scope="module")
def choices():
    rng = np.random.default_rng(0)
    right = 1.5 * rng.normal(size=(800, 1)) + rng.logistic(size=(800, 12)) > 0
    other = (np.array(KEY) - 1 + rng.integers(1, 4, right.shape)) % 4 + 1
    frame = pd.DataFrame(np.where(right, KEY, other), columns=[f"q{j}" for j in range(12)])
    return frame.mask(rng.random(right.shape) < 0.1)


def as_long(frame):
    return frame.reset_index(names="respondent").melt("respondent", None, "item", "response")


def findings(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = pybjme.fit(*arguments, **options)
    assert fit.warnings == tuple(str(warning.message) for warning in caught)
    return " ".join(fit.warnings)


def test_a_column_that_loads_on_nothing_is_named(answers):
    assert findings(answers, 2) == ""
    frame = answers.assign(booth=np.arange(1500) % 5)
    assert "load on no factor: 'booth'." in findings(frame, 2, items="*")


@pytest.mark.parametrize("form", ["wide", "sparse", "weighted", "patterns", "dask"])
def test_a_code_out_of_order_is_named(form, answers):
    """A "don't know" that is coded as one more step."""
    rng, frame, options = np.random.default_rng(0), answers.copy(), {}
    name, top = frame.columns[4], int(frame.max().max())
    frame.loc[rng.random(1500) < 0.15, name] = top + 1
    if form == "sparse":
        options = {"long": True}
        frame = as_long(frame.mask(rng.random(frame.shape) < 0.3)).dropna()
    elif form == "weighted":
        options = {"sampling_weights": rng.uniform(0.5, 1.5, 1500)}
    elif form == "patterns":  # only the rows with a weight count
        options = {"weights": np.arange(3000) < 1500}
        frame = pd.concat([frame, frame.apply(rng.permutation)], ignore_index=True)
    elif form == "dask":
        frame = pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=5)
    message = findings(frame, 2, **options)
    assert message.startswith(f"The answers to {name!r} look unordered")
    assert f"{top + 1} ranks below {top}" in message


def test_unscored_choices_ask_for_a_key_which_is_then_kept(choices, tmp_path):
    message = findings(choices, 1)
    assert "look unordered" in message
    assert "key=" in message
    weights = np.arange(800) % 3
    fit = pybjme.fit(choices, 1, weights=weights, key=KEY)
    scored = (choices == KEY).astype(float).mask(choices.isna())
    assert fit.warnings == ()
    assert fit.loadings.equals(pybjme.fit(scored, 1, weights=weights).loadings)

    fit.save(tmp_path / "a.bjme")
    loaded = pybjme.load(tmp_path / "a.bjme")
    assert loaded.key["q1"] == (4,)
    assert "right option (q0: 2, q1: 4," in loaded.summary()
    loaded.report(tmp_path / "a.html")
    assert "right option (q0: 2, q1: 4," in (tmp_path / "a.html").read_text("utf-8")
    np.testing.assert_allclose(loaded.score(choices), fit.scores, atol=0.01)
    np.testing.assert_allclose(loaded.score(as_long(choices), long=True), fit.scores, atol=0.01)


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
def test_fit_takes_every_reading_option_and_score_refuses_the_rest(answers):
    words = ["nil", "bit", "more", "lots", "all"]
    text = (answers - answers.min().min()).map(lambda code: words[int(code)])
    options = {"categories": words, "labels": {answers.columns[0]: "First"}}
    fit = pybjme.fit(text, 2, **options)
    assert fit.loadings.equals(pybjme.fit(answers, 2).loadings)
    assert list(fit.labels.values()) == ["First"]
    assert pybjme.fit_published(text, 2, 20, **options).labels == fit.labels
    assert pybjme.polychoric(text, **options).equals(pybjme.polychoric(answers))
    with pytest.raises(InputError, match=r"no argument 'categorys'\. Did you mean 'categories'"):
        pybjme.fit(text, 2, categorys=words)
    with pytest.raises(InputError, match="categories= does not apply to scoring"):
        fit.score(text, categories=words)


@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
@pytest.mark.parametrize(
    ("n_rows", "n_columns", "n_categories", "n_factors"), [(7, 150, 5, 4), (30, 400, 2, 4)]
)
def test_a_transposed_table_is_fitted_and_asked_about(n_rows, n_columns, n_categories, n_factors):
    truth = pybjme.simulate(n_columns, n_rows, 1, n_categories=n_categories, seed=n_rows)
    with pytest.warns(DataWarning) as caught:
        fit = pybjme.fit(truth.responses.to_numpy().T, n_factors)
    assert any("Are the rows items?" in str(warning.message) for warning in caught)
    assert np.isfinite(fit.loadings).all(axis=None)
