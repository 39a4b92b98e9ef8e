"""The four kinds of score, and the tables from sums to scores."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from bank_formulas import REFERENCE, draw, log_likelihoods
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.optimize import minimize
from scipy.special import expit, softmax

import pybjme
from pybjme import DataWarning, InputError

METHODS = ["eap", "map", "ml", "wle"]
with_infinite_scores = pytest.mark.filterwarnings("ignore:The maximum-likelihood score is infinite")


@with_infinite_scores
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("name", "fixture"), [("one", "bank"), ("two", "two_factors")])
def test_the_scores_are_mirt_s(request, name, fixture, method):
    table = pd.read_csv(REFERENCE / f"mirt_bank_{name}_scores.csv")
    ours = request.getfixturevalue(fixture).score(table.filter(regex="^q"), method, se=True)
    theirs = table.filter(regex=f"^{method}_")
    # mirt's search for an infinite estimate sometimes ends at its bound of 20, with an error of 0.
    theirs = theirs.mask(theirs.abs() > 19.9, np.copysign(np.inf, theirs)).mask(theirs == 0)
    assert_allclose(ours, theirs, atol=0.01 if (name, method) == ("two", "eap") else 0.002)


def test_the_posterior_may_be_narrow_or_far_from_the_prior():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.uniform(1, 8, 120), "b": np.linspace(-3, 14, 120)})
    bank = pybjme.item_bank(table, factor_means=0.5, factor_cov=0.8)
    levels = np.array([[-9], [0], [2], [9], [20]])
    data = pd.DataFrame(1 * (levels > table.b.to_numpy()), columns=bank.items)
    theta, scores = np.linspace(-8, 20, 2001), bank.score(data, se=True)
    for i, row in data.iterrows():
        weights = softmax(log_likelihoods(bank, row, theta[:, None]) - (theta - 0.5) ** 2 / 1.6)
        mean = weights @ theta
        assert_allclose(scores.loc[i], [mean, np.sqrt(weights @ (theta - mean) ** 2)], atol=3e-4)


def test_perfect_and_blank_answers_have_their_stated_scores(bank, two_factors):
    data = pd.DataFrame({"q1": [4, 0, None], "q3": [0, 2, None]})
    with pytest.warns(DataWarning) as caught:
        scores = bank.score(data, "ml", se=True)
    assert_allclose(scores, [[np.inf, np.nan], [-np.inf, np.nan], [np.nan, np.nan]])
    assert "infinite for 2 respondents" in str(caught[0].message)
    assert "NaN for 1 respondent" in str(caught[1].message)
    for method in ("eap", "map"):
        assert bank.score(data, method, True, (50, 10)).loc[2].tolist() == [50, 10]
    with pytest.warns(DataWarning, match="NaN for 2 respondents"):
        scores = two_factors.score(pd.DataFrame({"q1": [2, None], "q4": [None, 1]}), "wle")
    assert scores.isna().to_numpy().tolist() == [[False, True], [True, True]]


def test_warm_s_estimate_for_one_binary_item_has_its_closed_form():
    bank = pybjme.item_bank({"a": [2.0], "b": [0.3]})
    scores = bank.score([[0], [1]], "wle")
    assert_allclose(scores.F1, 0.3 + np.log([1 / 3, 3]) / 2, atol=1e-4)


def test_facets_and_acquiescence_keep_their_priors_in_ml(with_facet):
    data = pd.DataFrame([[3, 3, 3, 3, 1, 2], [1, 2, 1, 1, 3, 1]], columns=with_facet.items)
    for (_, row), found in zip(data.iterrows(), with_facet.score(data, "ml").F1, strict=True):

        def loss(theta, row=row):
            return theta[1:] @ theta[1:] / 2 - log_likelihoods(with_facet, row, theta[None])[0]

        assert found == pytest.approx(minimize(loss, np.zeros(3)).x[0], abs=1e-3)


def test_a_facet_whose_items_were_not_asked_has_no_effect(with_facet):
    data = draw(with_facet, 30)[0].iloc[:, 3:]
    without = pybjme.item_bank(
        with_facet.item_parameters[3:].drop(columns="facet_twins"), [1, 2, 3]
    )
    for method in ("eap", "wle"):
        assert_allclose(with_facet.score(data, method), without.score(data, method), atol=0.005)


@with_infinite_scores
def test_the_highest_of_several_peaks_is_found():
    a, b = np.array([1, 1, 5, 5, 5, 4.0]), np.array([-1.5, -0.5, 1.2, 1.4, 1.5, 2.6])
    patterns = (np.arange(64)[:, None] >> np.arange(6)) & 1
    theta = np.linspace(-12, 12, 12_001)
    right = 0.25 + 0.75 * expit(a * (theta[:, None] - b))
    logs = patterns @ np.log(right.T) + (1 - patterns) @ np.log(
        0.75 * expit(a * (b - theta[:, None])).T
    )
    bank = pybjme.item_bank({"a": a, "b": b, "c": np.full(6, 0.25)})
    posterior = logs - theta**2 / 2
    assert ((np.diff(np.sign(np.diff(posterior))) < 0).sum(axis=1) > 1).any()
    assert_allclose(bank.score(patterns, "map").F1, theta[posterior.argmax(axis=1)], atol=2e-3)
    assert_allclose(bank.score(patterns).F1, softmax(posterior, axis=1) @ theta, atol=1e-3)
    is_at_an_end = logs[:, [0, -1]] >= logs.max(axis=1, keepdims=True) - 1e-9
    expected = np.select(is_at_an_end.T, [-np.inf, np.inf], theta[logs.argmax(axis=1)])
    assert_allclose(bank.score(patterns, "ml").F1, expected, atol=2e-3)


@pytest.mark.parametrize("method", ["eap", "wle"])
def test_every_form_of_data_gives_the_same_scores(bank, answers, tmp_path, method):
    data = answers.iloc[:40, [6, 0, 3]].astype(float)
    data.iloc[::3, 0] = np.nan
    expected = bank.score(data.reindex(columns=bank.items), method, se=True)
    long = data.stack().dropna().rename_axis(["respondent", "item"]).reset_index(name="response")
    data.assign(patient_id=np.arange(40) + 7, age=30, town="Ely").to_csv(
        tmp_path / "a.csv", index=False
    )
    for source, options in [
        (data, {}),
        (data.fillna(9), {"missing": {"q7": 9, "q2": 8}}),
        (data.reindex(columns=bank.items).to_numpy(), {}),
        (data.to_numpy(), {"items": list(data)}),
        (answers[:40].assign(q7=data.q7, other=1), {"items": list(data)}),
        (long, {"long": True}),
        (pybjme.read_responses(data), {}),
        (pybjme.Responses.from_long(long), {}),
        (dd.from_pandas(data, npartitions=3), {}),
        (tmp_path / "a.csv", {}),
    ]:
        assert_allclose(bank.score(source, method, se=True, **options), expected, atol=2e-4)
    assert list(bank.score(tmp_path / "a.csv").index[:2]) == [7, 8]
    for one in (data.loc[4], data.loc[4].to_dict()):
        assert_allclose(bank.score(one, method, se=True), expected.loc[[4]], atol=2e-4)
    assert list(bank.score(data.loc[4]).index) == [4]


def test_the_answers_at_hand_do_not_say_which_code_is_lowest(bank):
    table = bank.item_parameters.loc[["q1", "q8"]]
    words = ["Never", "Rarely", "Sometimes", "Often", "Always"]
    expected = bank.score({"q1": 1, "q8": 2})
    assert_frame_equal(pybjme.item_bank(table, range(1, 6)).score({"q1": 2, "q8": 3}), expected)
    in_words = pybjme.item_bank(table, words).score({"q1": "rarely", "q8": "Sometimes"})
    assert_frame_equal(in_words, expected)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"q1": 1, "Q2": 1}, {}, "no item 'Q2'. Did you mean 'q2'"),
        ({"q1": 1, "q22": 9}, {}, "no item 'q22'"),
        ({"q1": 1, "sleep": 2}, {}, "no item 'sleep'.* items="),
        ({"x": 1}, {}, "none of the bank's items"),
        ({"q1": 5}, {}, "'q1' has the code 5 .* not on its scale"),
        ({"q1": 1}, {"items": ["q1", "q2"]}, "lack 1 item"),
        ({"respondent": [1, 1], "item": ["q1", "r"], "response": [1, 1]}, {"long": True}, "'r'"),
        ({"q1": 1}, {"method": "mle"}, "method"),
        ({"q1": 1}, {"scale": (50, 0)}, "scale"),
        ({"q1": 1}, {"groups": ["a"]}, "answers alone"),
        ({"q1": 1}, {"categories": [0, 1]}, "does not apply"),
    ],
)
def test_doubtful_data_are_refused_by_name(bank, data, options, message):
    with pytest.raises(InputError, match=message):
        bank.score(data, **options)


def test_an_item_that_reading_left_out_is_not_lost(bank, answers):
    with pytest.warns(DataWarning):
        responses = pybjme.read_responses(answers.assign(q4=1))
    with pytest.raises(InputError, match=r"'q4'.* constant"):
        bank.score(responses)


@with_infinite_scores
@pytest.mark.parametrize("method", METHODS)
def test_a_fit_and_its_bank_score_alike(fit, answers, survey_fit, survey, method):
    options = {"method": method, "se": True, "scale": (50, 10)}
    assert_frame_equal(
        fit.score(answers, **options), pybjme.item_bank(fit).score(answers, **options)
    )
    alone = survey_fit.score(survey.iloc[:50, :6], answers_only=True, **options)
    assert_frame_equal(alone, pybjme.item_bank(survey_fit).score(survey[:50], **options))


@pytest.mark.parametrize("options", [{}, {"method": "wle"}, {"answers_only": True}])
def test_a_fit_scores_some_items_as_if_the_others_were_blank(survey_fit, survey, options, tmp_path):
    data = survey[:30]
    expected = survey_fit.score(data.assign(s0=np.nan, s3=np.nan), **options)
    part = data.drop(columns=["s0", "s3"])
    for source in (data, part):
        chosen = survey_fit.score(source, items=["s5", "s4", "s1:s2"], **options)
        assert_allclose(chosen, expected, atol=1e-4)
    part.to_csv(tmp_path / "part.csv", index=False)
    for source, rows in [(part, 30), (tmp_path / "part.csv", 30), (part.iloc[0], 1)]:
        with pytest.warns(DataWarning, match="no column for 's0', 's3'.* items="):
            assert_allclose(survey_fit.score(source, **options), expected[:rows], atol=1e-4)


def test_a_fit_refuses_a_misspelt_column_and_ignores_others_beside_all_its_items(fit, answers):
    with pytest.raises(InputError, match=r"lack 1 item .*'q2'.*mean 'Q2'.* items="):
        fit.score(answers.rename(columns={"q2": "Q2"}))
    with pytest.raises(InputError, match="lack 1 item"):
        fit.score(answers.drop(columns="q2"), items="q1:q3")
    assert_frame_equal(fit.score(answers.assign(q22=1)), fit.score(answers))


def test_a_method_allows_for_groups_and_covariates(survey_fit, survey):
    assert_allclose(survey_fit.score(survey, method="eap"), survey_fit.scores, atol=0.005)
    assert_allclose(
        survey_fit.score(survey, scale=(50, 10)), 50 + 10 * survey_fit.scores, atol=0.02
    )
    twins = survey.iloc[[0] * 3].assign(s1=1, site=[0, 1, 0], age=[0, 0, 2])
    first, other_site, older = survey_fit.score(twins, method="wle").F1
    assert first == pytest.approx(older, abs=1e-3)
    assert other_site < first - 0.05  # where one item is easier
    assert np.ptp(survey_fit.score(twins, answers_only=True)) == 0
    with pytest.raises(InputError, match="no use for groups="):
        survey_fit.score(twins, answers_only=True, groups="site")


def test_the_table_of_sums_is_mirt_s(bank):
    theirs = pd.read_csv(REFERENCE / "mirt_bank_one_sums.csv", index_col=0)
    table = bank.score_table(reverse=[])
    assert list(table.index) == list(theirs.index)
    assert_allclose(table, theirs, atol=0.001)


@pytest.mark.parametrize(
    ("fixture", "options", "k", "signs"),
    [
        ("two_factors", {"factor": "F2"}, 1, {"q6": 1, "q7": -1, "q8": 1, "q9": 1, "q10": 1}),
        ("two_factors", {"factor": "F1", "items": "q7:q8"}, 0, {"q7": -1, "q8": 1}),
        ("with_facet", {"items": "f0:f3"}, 0, {"f0": 1, "f1": 1, "f2": 1, "f3": -1}),
    ],
)
def test_a_sum_s_score_is_the_mean_of_those_who_have_it(request, fixture, options, k, signs):
    bank = request.getfixturevalue(fixture)
    data, theta = draw(bank, 200_000)
    ends = {item: codes[0] + codes[-1] for item, codes in bank.categories.items()}
    sums = sum(data[item] if sign > 0 else ends[item] - data[item] for item, sign in signs.items())
    by_sum = pd.Series(100 + 15 * theta[:, k]).groupby(sums)
    with pytest.warns(DataWarning, match="'(q7|f3)' turned round"):
        table = bank.score_table(scale=(100, 15), **options)
    assert list(table.index) == list(by_sum.size().index)
    margins = 4 * table.se / np.sqrt(by_sum.size())
    assert ((table.score - by_sum.mean()).abs() < margins).all()
    assert ((table.se - by_sum.std()).abs() < margins).all()


def test_sums_have_the_answers_own_steps_and_any_given_nodes():
    bank = pybjme.item_bank(
        {"a": [1.0, 2.0], "b": [0.0, 1.0]}, {"item1": [0, 0.5], "item2": [1, 3]}
    )
    nodes = np.linspace(-1, 2, 7)
    table = bank.score_table(nodes=nodes)
    assert list(table.index) == [1, 1.5, 3, 3.5]
    weights = expit(nodes) * expit(2 * (nodes - 1)) * np.exp(-(nodes**2) / 2)
    assert table.score[3.5] == pytest.approx(np.average(nodes, weights=weights))
    with pytest.raises(InputError, match="equal steps"):
        bank.score_table(nodes=[0, 1, 3])


def test_a_fit_s_table_is_for_its_sum_scores(fit, two_factors):
    table = fit.score_table(reverse=["q3", "q7"])
    with pytest.warns(DataWarning, match="No answer scale"):
        by_table = table.score[fit.sum_scores().F1].to_numpy()
    # Given the sum, the scores from all answers average to the table's.
    assert_allclose(np.polyfit(by_table, fit.scores.F1, 1), [1, 0], atol=0.03)
    with pytest.raises(InputError, match="Choose among 'F1', 'F2'"):
        two_factors.score_table()
