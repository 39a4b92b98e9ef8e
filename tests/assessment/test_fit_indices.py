from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulas import cell_log_p, differences, partial_credit_log_p, with_holes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import pybjme
from benchmarks.calibration import with_gaps
from pybjme._assessment.fit_indices import ModelTest, model_test
from pybjme._control import Control
from pybjme._engine.blocks import Piece, make_blocks
from pybjme._engine.sample import LocalSample
from pybjme._engine.workers import Workers
from pybjme._families.kinds import ItemKinds
from pybjme._model.parameters import Parameters
from pybjme._model.table import TIED, ParameterTable
from pybjme._responses.parts import MemoryPart

REFERENCE = Path(__file__).parents[1] / "reference"
MIRT = pd.read_csv(REFERENCE / "mirt_c2.csv", index_col="name")
MIRT_INFORMATION = pd.read_csv(REFERENCE / "mirt_information.csv", index_col="name")


@pytest.mark.needs_r
@pytest.mark.filterwarnings("ignore::pybjme.DataWarning")
@pytest.mark.parametrize("name", MIRT.index.union(MIRT_INFORMATION.index))
def test_c2_and_information_agree_with_mirt(name):
    model = name.removesuffix("_with_missing")
    slopes = pd.read_csv(REFERENCE / f"mirt_{model}.csv", index_col="item").filter(regex=r"^a\d")
    data = pybjme.r.load_data(name.split("_")[0], package="psychTools")[slopes.index]
    data, item_type = (
        data.dropna() if model == name else data,
        "gpcm" if "gpcm" in name else "graded",
    )
    fit = pybjme.fit(data, slopes.shape[1], pattern=slopes != 0, item_type=item_type)
    if name in MIRT.index:
        found, mirt = fit.fit_indices, MIRT.loc[name]
        assert found.c2 == pytest.approx(mirt.c2, rel=0.01)
        assert found.df == mirt.df
        np.testing.assert_allclose(found[mirt.index[2:]], mirt.iloc[2:], atol=0.003)
    if name in MIRT_INFORMATION.index:
        information = fit.information(range(-2, 3)).iloc[:, 0]
        np.testing.assert_allclose(information, MIRT_INFORMATION.loc[name], rtol=0.01)


class Enumerated:
    """Six items with every pattern of answers listed: two factors, a tied slope, and a mean."""

    n_categories, types = np.array([3, 2, 3, 2, 3, 2]), ("graded", "graded", "gpcm") * 2
    own, mean = np.repeat(np.eye(2), 3, axis=0), np.array([0.4, -0.3, 0])
    point = np.array(
        [1.4, -1, 0.7, 1.8, 1, 0.9, 0.5, 0.3, 1, -1, 0.2, 0.5, -0.4, 0, 0.7, -0.8, -0.5]
    )
    patterns = np.array(list(product(*map(range, n_categories))))

    def parameters(self, x):
        loadings = np.column_stack([self.own * x[:6, None], np.full(6, x[6])])
        covariance, intercepts = np.eye(3), np.full((6, 2), np.nan)
        covariance[0, 1] = covariance[1, 0] = x[7]
        intercepts[np.arange(2) < self.n_categories[:, None] - 1] = x[8:]
        return loadings, intercepts, covariance

    def chances(self, x, mean=mean, covariance=None):
        loadings, intercepts, own = self.parameters(x)
        covariance = own if covariance is None else covariance
        nodes, weights = np.polynomial.hermite_e.hermegauss(11)
        grid = np.indices((11,) * 3).reshape(3, -1).T
        eta = (mean + nodes[grid] @ np.linalg.cholesky(covariance).T) @ loadings.T
        log_p = 0
        for j, kind in enumerate(self.types):
            formula = cell_log_p if kind == "graded" else partial_credit_log_p
            codes = np.broadcast_to(
                np.arange(self.n_categories[j]), (len(eta), self.n_categories[j])
            )
            rows = np.tile(intercepts[j], (codes.shape[1], 1))
            log_p = log_p + formula(codes, eta[:, [j]] + 0.0 * codes, rows)[:, self.patterns[:, j]]
        return (weights[grid] / weights.sum()).prod(axis=1) @ np.exp(log_p)

    def moments(self, answers, means):
        """Each row's moments, and the items that each moment needs."""
        singles = [(j, c) for j in range(6) for c in range(1, self.n_categories[j])]
        pairs, x = list(zip(*np.triu_indices(6, 1), strict=True)), answers - means
        values = [answers[:, j] == c for j, c in singles] + [x[:, j] * x[:, k] for j, k in pairs]
        return np.column_stack(values), np.array([(j, j) for j, _ in singles] + pairs)


@pytest.mark.parametrize("design", ["complete", "independent", "booklets"])
def test_c2_is_the_quadratic_form_of_the_explicit_matrices(design):
    model, rng = Enumerated(), np.random.default_rng(0)
    masks = np.array(list(product([0, 1], repeat=6)), bool)
    shares = {
        "complete": masks.all(axis=1) * 1.0,
        "independent": np.where(masks, rates := np.linspace(0.6, 0.9, 6), 1 - rates).prod(axis=1),
        "booklets": np.isin(np.arange(64), [0b111100, 0b001111, 0b110011]) / 3,
    }[design]
    masks, shares, chances = masks[shares > 0], shares[shares > 0], model.chances(model.point)
    # Every pattern of answers under every mask, with weights that depart from the model.
    tilted = chances * rng.gamma(20, size=(len(masks), len(chances)))
    weights = (2000 * shares[:, None] * tilted / tilted.sum(axis=1, keepdims=True)).ravel()
    values, needs = model.moments(model.patterns, chances @ model.patterns)
    centred, seen = values - chances @ values, masks[:, needs].all(axis=2)
    residuals = weights @ (seen[:, None] * centred).reshape(len(weights), -1)
    covariance = 2000 * ((centred.T * chances) @ centred) * ((seen.T * shares) @ seen)
    jacobian = differences(lambda x: model.chances(x) @ values, model.point)
    free = linalg.null_space((jacobian * (shares @ seen)[:, None]).T, rcond=1e-6)
    expected = residuals @ free @ np.linalg.solve(free.T @ covariance @ free, free.T @ residuals)

    loadings, intercepts, factors = model.parameters(model.point)
    kinds = ItemKinds(model.n_categories, model.types)
    table = ParameterTable.from_pattern(kinds, model.own).with_factor("style", TIED)
    codes = (masks[:, None] * (model.patterns + 1)).reshape(-1, 6).astype(np.int8)
    size = weights @ codes.any(axis=1)
    with Workers(1) as workers:
        sample = LocalSample(
            make_blocks(codes, weights, 0, np.float64), kinds.n_categories, workers
        )
        parameters = Parameters.plain(loadings, np.nan_to_num(intercepts), kinds, factors)
        parameters = parameters.with_covariance(factors, model.mean)
        found = model_test(sample, parameters, table, Control(c2_fewest_points=8192))
    assert size > 1990
    assert found.df == free.shape[1] == 7
    assert found.c2 == pytest.approx(expected, rel=0.01)


def test_c2_of_unequal_groups_is_that_of_the_explicit_matrices_with_their_equalities():
    model, rng, sizes = Enumerated(), np.random.default_rng(0), (3000, 700)
    # After the shared parameters: the second group's means, covariances and three effects.
    point = np.r_[model.point, 0.4, -0.3, 0.2, 1.3, 0.2, 0.8, 1.1, 0.5, -0.4, 0.3]

    def second(x):
        own, (first, both, last, style), (shift, slope, single) = x[:17].copy(), x[20:24], x[24:]
        own[[10, 0, 15]] += shift, slope, single
        return own, x[17:20], linalg.block_diag([[first, both], [both, last]], style)

    def chances(x):
        return model.chances(x[:17], np.zeros(3)), model.chances(*second(x))

    values = model.moments(model.patterns, 0)[0]
    tilted = [p * rng.gamma(20, size=len(p)) for p in chances(point)]
    # The margins depart too, in a way that free intercepts would have taken up.
    tilted[1] *= np.exp(0.4 * model.patterns[:, 3])
    weights = [n * own / own.sum() for n, own in zip(sizes, tilted, strict=True)]
    residuals = (np.array(weights) - np.c_[[*sizes]] * chances(point)) @ values
    blocks = [np.cov(values.T, aweights=p, ddof=0) for p in chances(point)]
    covariance = linalg.block_diag(*np.reshape(sizes, (2, 1, 1)) * blocks)
    jacobian = differences(lambda x: (np.c_[[*sizes]] * chances(x) @ values).ravel(), point)
    free = linalg.null_space(jacobian.T, rcond=1e-6)
    projected = free.T @ residuals.ravel()
    expected = projected @ np.linalg.solve(free.T @ covariance @ free, projected)

    loadings, intercepts, factors = model.parameters(model.point)
    kinds = ItemKinds(model.n_categories, model.types)
    table = ParameterTable.from_pattern(kinds, model.own).with_factor("style", TIED)
    parameters = Parameters.plain(loadings, np.nan_to_num(intercepts), kinds, factors).in_groups(2)
    parameters.dif[1, [1, 0, 4], [3, 0, 5]] = point[24:]
    _, parameters.factors.means[1], parameters.factors.covariances[1] = second(point)
    codes = MemoryPart(np.tile(model.patterns + 1, (2, 1)).astype(np.int8))
    piece = Piece(codes, np.concatenate(weights), np.arange(2).repeat(len(model.patterns)))
    with Workers(1) as workers:
        sample = LocalSample(piece.blocks(np.float64), kinds.n_categories, workers)
        table, control = table.in_groups(2, np.ones(6, bool)), Control(c2_fewest_points=8192)
        found = model_test(sample, parameters, table, control)
    assert found.df == free.shape[1] == 2 * 24 - len(point)
    assert found.c2 == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize(
    "gaps", ["10 % at random", "40 % drop out", "four booklets of half the items"]
)
def test_c2_of_a_true_model_is_near_its_degrees_of_freedom(gaps):
    truth = pybjme.simulate(3000, 60, 4, correlation=0.3)
    codes = with_gaps(truth.responses + 1, gaps, 0).fillna(0).to_numpy(np.int8)
    loadings, counts = truth.loadings.to_numpy(), np.full(60, 4)
    true = Parameters.graded(
        loadings, truth.intercepts.to_numpy(), counts, truth.factor_correlations.to_numpy()
    )
    with Workers(1) as workers:
        sample = LocalSample(make_blocks(codes, None, 0, np.float32), counts, workers)
        found = model_test(
            sample, true, ParameterTable.from_pattern(true.kinds, 1.0 * (loadings != 0)), Control()
        )
    assert abs(found.c2 - found.df) < 3 * np.sqrt(2 * found.df)


def test_the_shortcuts_change_little():
    truth = pybjme.simulate(6000, 48, 12, correlation=0.3)
    data, pattern = with_gaps(truth.responses, "40 % drop out", 0), truth.loadings != 0
    exact = Control(c2_fewest_points=32_768, c2_tol=1e-8)
    quick, full = (
        pybjme.fit(data, 12, pattern=pattern, _control=control).fit_indices
        for control in (Control(pilot_answers=1500), exact)
    )
    assert quick.df == full.df
    assert quick.c2 == pytest.approx(full.c2, abs=0.3 * np.sqrt(2 * full.df))


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_weights_order_and_reversal_do_not_matter(seed):
    truth, rng = pybjme.simulate(400, 9, 2, 3, seed=seed), np.random.default_rng(seed)
    data, counts = with_holes(truth.responses, 0.05, seed), rng.integers(1, 4, 400)
    expanded = data.iloc[rng.permutation(np.repeat(np.arange(400), counts))].reset_index(drop=True)
    expanded.iloc[:, 2] = 2 - expanded.iloc[:, 2]
    weighted, plain = (
        pybjme.fit(table, 2, pattern=truth.loadings != 0, weights=weights, tol=1e-3)
        for table, weights in ((data, counts), (expanded, None))
    )
    np.testing.assert_allclose(weighted.fit_indices, plain.fit_indices, rtol=0.01, atol=0.003)
    np.testing.assert_allclose(weighted.omega, plain.omega, atol=0.002)
    sizes = (fit.local_dependence.z.abs().sort_values() for fit in (weighted, plain))
    np.testing.assert_allclose(*sizes, atol=0.03)


@given(st.integers(1, 50_000), st.floats(0.5, 40))
def test_the_interval_of_the_rmsea_inverts_the_noncentral_distribution(df, ratio):
    found = ModelTest(ratio * df, df, 100 * df, df, 1001).indices()
    assert found["rmsea_low"] <= found["rmsea"] <= found["rmsea_high"]
    for name, share in (("rmsea_low", 0.95), ("rmsea_high", 0.05)):
        if shift := found[name] ** 2 * df * 1000:
            assert stats.ncx2.cdf(ratio * df, df, shift) == pytest.approx(share, abs=0.002)


def test_data_that_allow_no_test_get_a_reason():
    truth = pybjme.simulate(3000, 24, 1, 2)
    with pytest.warns(pybjme.FitWarning, match="no degrees of freedom"):
        found = pybjme.fit(truth.responses.iloc[:, :3], 1).fit_indices
    assert found[["c2", "rmsea", "cfi"]].isna().all()
    assert found.srmr < 0.05

    # Two stages: the first six answers decide which nine items follow.
    passed = truth.responses.iloc[:, :6].sum(axis=1).to_numpy() > 3
    unseen = np.repeat(np.column_stack([passed & False, passed, ~passed]), [6, 9, 9], axis=1)
    adaptive = pybjme.fit(truth.responses.astype(float).mask(unseen), 1)
    with pytest.warns(pybjme.FitWarning, match="depends on their answers"):
        assert np.isnan(adaptive.fit_indices.c2)
    assert adaptive.item_fit.p_adjusted.min() > 0.05

    booklets = with_gaps(truth.responses, "four booklets of half the items", 0)
    control = replace(Control(), missingness_classes=1)
    with pytest.warns(pybjme.FitWarning, match="too many different blocks"):
        assert np.isnan(pybjme.fit(booklets, 1, _control=control).fit_indices.c2)
