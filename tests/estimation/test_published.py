import numpy as np
import pytest
from formulas import codes_of, likelihood_gradients, with_holes
from hypothesis import given
from hypothesis import strategies as st

import pybjme
from pybjme._control import Control
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._joint import published
from pybjme._joint.line_search import gain_bounds, line_search
from pybjme._result.fit import results_of
from pybjme.metrics import align, recovery


@pytest.fixture(scope="module")
def truth():
    return pybjme.simulate(500, 30, 3)


def test_tuning_uses_one_half_and_the_two_grids(truth):
    responses = truth.responses.rename(index="person{}".format)
    fit = pybjme.fit_published(responses, 3)
    coarse, fine = fit.cv[:5], fit.cv[5:]
    assert coarse.penalty.tolist() == [0.01, 0.1, 1, 10, 100]
    centre = coarse.penalty[coarse.error.idxmin()]
    np.testing.assert_allclose(fine.penalty, np.linspace(centre / 5, 5 * centre, 5))
    assert fit.penalty == fine.penalty[fine.error.idxmin()]
    assert len(fit.scores) == fit.n_respondents == 250
    # The labels must belong to the rows that were scored.
    again = fit.score(responses.loc[fit.scores.index])
    assert fit.scores.corrwith(again).min() > 0.95


def test_a_given_penalty_uses_all_rows_and_stops_at_a_gain_of_five(truth):
    fit = pybjme.fit_published(truth.responses, 3, penalty=14)
    gains = np.diff(results_of(fit).record.trace)
    assert len(fit.scores) == 500
    assert 0 <= gains[-1] < 5 <= gains[:-1].min()


def test_one_iteration_follows_the_gradients_of_the_appendix(truth):
    once = Control(published_iterations=1)
    with pytest.warns(pybjme.ConvergenceWarning):
        fit = pybjme.fit_published(
            truth.responses, 3, penalty=14, factor_cov="identity", start=truth, _control=once
        )
    order = [fit.scores.corrwith(truth.scores[factor]).idxmax() for factor in truth.scores]
    new_scores, new_loadings = fit.scores[order].to_numpy(), fit.loadings[order].to_numpy()
    codes = codes_of(truth.responses)
    scores, loadings, intercepts = (
        t.to_numpy() for t in (truth.scores, truth.loadings, truth.intercepts)
    )

    def is_one_of(new, step):
        options = np.array([step(0.5**halvings) for halvings in range(20)])
        return np.abs(options - new).max(axis=2).min(axis=0).max() < 1e-4

    of_scores = likelihood_gradients(codes, scores, loadings, intercepts)[0] - scores
    assert is_one_of(new_scores, lambda length: scores + length * of_scores)
    _, of_loadings, of_intercepts = likelihood_gradients(codes, new_scores, loadings, intercepts)

    def thresholded(length):
        moved = loadings + length * of_loadings
        return np.sign(moved) * np.maximum(np.abs(moved) - 14 * length, 0)

    def delta(d):
        return np.hstack([d[:, :1], np.log(-np.diff(d))])

    assert is_one_of(new_loadings, thresholded)
    of_intercepts -= intercepts / 100**2
    of_delta = np.array([of_intercepts[:, c:].sum(axis=1) for c in range(3)]).T
    of_delta[:, 1:] *= -np.exp(delta(intercepts)[:, 1:])
    assert is_one_of(
        delta(fit.intercepts.to_numpy()), lambda length: delta(intercepts) + length * of_delta
    )


@given(seed=st.integers(0, 10_000), size=st.sampled_from([0.01, 0.3, 3, 30]))
def test_the_bounds_hold_the_gain_of_logistic_terms(seed, size):
    rng = np.random.default_rng(seed)
    z, moves = 4 * rng.normal(size=(50, 3)), size * rng.normal(size=(50, 3))
    gains, p = (np.logaddexp(0, z) - np.logaddexp(0, z + moves)).sum(axis=1), 1 / (1 + np.exp(-z))
    linear, quadratic = -(p * moves).sum(axis=1), (p * (1 - p) * moves**2).sum(axis=1) / 2
    least, most = gain_bounds(linear, quadratic, np.abs(moves).max(axis=1))
    assert (least <= gains + 1e-12).all()
    assert (gains <= most + 1e-12).all()


@given(seed=st.integers(0, 10_000), doubt=st.sampled_from([0, 0.5, 3, np.inf]))
def test_a_line_search_ends_at_the_first_length_that_is_accepted(seed, doubt):
    rng = np.random.default_rng(seed)
    longest, lengths = -30 * rng.random(40), 0.5 ** rng.integers(4, size=40)
    ladder = np.minimum(2 * lengths, 1) * 0.5 ** np.arange(25)[:, None]
    found = line_search(
        lambda trial: (longest - np.log2(trial) - doubt, longest - np.log2(trial) + doubt),
        lambda trial, asked: (np.log2(trial) <= longest) & asked,
        lengths,
    )
    np.testing.assert_array_equal(found, (ladder * (np.log2(ladder) <= longest)).max(axis=0))


def test_the_bounds_give_the_steps_that_the_likelihood_would(monkeypatch):
    answers = with_holes(pybjme.simulate(3000, 30, 3).responses, 0.1).clip(upper=[1, 2, 3] * 10)
    verdicts = []

    def compared(margins, accepts, lengths):
        plain = line_search(lambda t: (t - np.inf, t + np.inf), accepts, lengths.copy())
        found = line_search(margins, accepts, lengths)
        verdicts.append(np.mean(found != plain))
        return found

    monkeypatch.setattr(published, "line_search", compared)
    with Workers(1) as workers:
        # In single precision, rounding decides the likelihood's verdict on a trial near the edge.
        sample = open_sample(pybjme.read_responses(answers), workers, dtype=np.float64)
        start = published.draw_start(3000, sample.n_categories, np.eye(3), np.random.default_rng(0))
        published.ascend(sample, start, 20, Control())
    assert len(verdicts) > 100
    assert max(verdicts) == 0


def test_the_best_of_several_starts_is_kept(truth):
    poor = {"loadings": np.zeros((30, 3)), "scores": np.zeros((500, 3))}
    with pytest.warns(pybjme.FitWarning, match="empty"):
        alone = pybjme.fit_published(truth.responses, 3, penalty=14, start=poor)
    among = pybjme.fit_published(truth.responses, 3, penalty=14, start=poor, n_starts=3)
    assert among.objective > alone.objective + 1000


def test_a_start_is_used_and_matched_by_name(truth):
    start = {
        "loadings": truth.loadings[::-1],
        "intercepts": truth.intercepts,
        "scores": truth.scores,
    }
    fit = pybjme.fit_published(truth.responses, 3, penalty=14, start=start)
    assert recovery(fit, truth).fnr == 0
    same = pybjme.fit_published(truth.responses, 3, penalty=14, start=truth, seed=5)
    np.testing.assert_array_equal(fit.loadings, same.loadings)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"slopes": 1}, "it has 'slopes'"),
        ({"loadings": np.ones((30, 2))}, r"shape \(30, 3\)"),
        ({"intercepts": np.tile([0.0, 1, 2], (30, 1))}, "'item1'.* do not fall"),
    ],
)
def test_a_bad_start_is_explained(truth, start, message):
    with pytest.raises(pybjme.InputError, match=message):
        pybjme.fit_published(truth.responses, 3, penalty=14, start=start)


@pytest.mark.needs_r
def test_spi_reproduces_the_paper():
    spi = pybjme.datasets.load_spi()
    fit = pybjme.fit_published(spi.responses.sample(frac=0.5, random_state=0), 5, penalty=38)
    sizes, keyed = align(fit.loadings, spi.key).abs().to_numpy(), spi.key.to_numpy() == 1
    assert pybjme.metrics.point_biserial(fit.loadings, spi.key) == pytest.approx(0.83, abs=0.03)
    assert sizes[keyed].mean() == pytest.approx(1.82, abs=0.15)
    assert sizes[~keyed].mean() == pytest.approx(0.22, abs=0.04)


def test_slopes_that_the_paper_counts_as_zero_are_zero(truth):
    whole = pybjme.fit_published(truth.responses, 3, 5, _control=Control(published_zero=0))
    sizes = whole.loadings.abs().to_numpy()
    assert ((sizes > 0) & (sizes <= 0.01)).any()
    fit = pybjme.fit_published(truth.responses, 3, 5)
    assert fit.loadings.equals(whole.loadings.where(whole.loadings.abs() > 0.01, 0))
