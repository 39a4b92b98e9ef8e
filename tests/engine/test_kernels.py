import platform
import re
from dataclasses import replace

import numba
import numpy as np
import pytest
from formulas import cell_log_p, differences, guessing_log_p, partial_credit_log_p
from hypothesis import given
from hypothesis import strategies as st

from pybjme._engine import blocks
from pybjme._engine.passes import (
    POINT,
    Iterate,
    block_sums,
    e_step,
    item_models,
    point_likelihoods,
)
from pybjme._engine.sample import LocalSample
from pybjme._engine.workers import Workers
from pybjme._families.kinds import ItemKinds
from pybjme._kernels.allocation import zeros
from pybjme._kernels.elementary import exp, exp_pair, log
from pybjme._kernels.items import add_or_drop
from pybjme._kernels.lanes import WIDTH, load, store
from pybjme._kernels.layout import (
    NormalPrior,
    hermite_rule,
    posterior_covariances,
    triangle_positions,
)
from pybjme._kernels.respondents import newton_step
from pybjme._kernels.sweeps import respondent_sums
from pybjme._model.parameters import Parameters

N, K = 37, 3
N_CATEGORIES = np.array([2, 3, 6, 4, 2, 5])
GRADED, MIXED = ("graded",) * 6, ("gpcm", "graded", "gpcm", "gpcm", "graded", "graded")
LAYOUTS = [
    (np.float64, False, GRADED),
    (np.float32, False, GRADED),
    (np.float32, True, GRADED),
    (np.float32, False, MIXED),
]
# Its exponents are clipped at 40, so it is not in the tests with absurd slopes.
GUESSING = (np.float32, False, ("3pl", "graded", "graded", "graded", "3pl", "graded"))


class Problem:
    """A small block with mixed category counts, missing cells, zero loadings and weights."""

    def __init__(self, seed=0, dtype=np.float64, sparse=False, size=1.0, gap=1.0, types=GRADED):
        rng = np.random.default_rng(seed)
        shape = (len(N_CATEGORIES), N_CATEGORIES.max() - 1)
        self.codes = rng.integers(-1, N_CATEGORIES, (N, shape[0]))
        self.codes[:6] = np.arange(6)[:, None] % N_CATEGORIES
        self.weights = rng.integers(1, 4, N).astype(float)
        self.scores = rng.normal(size=(N, K))
        self.loadings = size * rng.normal(size=(shape[0], K)) * (rng.random((shape[0], K)) < 0.7)
        steps = gap * rng.uniform(0.5, 1, shape)
        intercepts = rng.normal(size=(shape[0], 1)) - np.cumsum(steps, axis=1)
        kinds = ItemKinds(N_CATEGORIES, types)
        self.parameters = Parameters.plain(self.loadings, intercepts, kinds, np.eye(K))
        self.intercepts = np.where(self.parameters.has_intercept, intercepts, np.nan)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(blocks, "suits_sparse_layout", lambda *_: sparse)
            packed = blocks.make_blocks((self.codes + 1).astype(np.int8), self.weights, 0, dtype)
        self.block, self.sample = packed[0], LocalSample(packed, N_CATEGORIES, Workers(1))
        self.state = self.block.pack(self.scores)
        self.table = self.parameters.tabulate(POINT, dtype)[0]

    def log_p(self, scores=None):
        scores = self.scores if scores is None else scores
        return self.log_p_at(scores @ self.loadings.T, self.intercepts)

    def log_p_at(self, eta, intercepts):
        formulas = {"graded": cell_log_p, "gpcm": partial_credit_log_p, "3pl": guessing_log_p}
        types = np.array(self.parameters.kinds.types)
        with np.errstate(invalid="ignore"):
            by_type = [formulas[name](self.codes, eta, intercepts) for name in np.unique(types)]
        return np.select([types == name for name in np.unique(types)], by_type)

    def respondent_terms(self):
        sums = self.block.unpack(respondent_sums(self.block.cells, self.table, self.state))
        return sums[:, :K], sums[:, K + triangle_positions(K)]


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 5e-7), (np.float64, 1e-15)])
def test_exp_and_log_have_the_accuracy_of_their_precision(dtype, error):
    @numba.njit
    def both(x, out):
        for at in range(0, len(x), WIDTH):
            store(out, 0, at, exp(load(x, 0, at)))
            store(out, 1, at, log(load(out, 0, at)))
            store(out, 2, at, exp_pair(load(x, 0, at))[1])

    x = np.linspace(-85, 85, 1000 * WIDTH).astype(dtype)
    out = np.zeros((3, len(x)), dtype)
    both(x, out)
    np.testing.assert_allclose(out[0], np.exp(x.astype(float)), rtol=error)
    np.testing.assert_allclose(out[2], np.exp(-x.astype(float)), rtol=error)
    np.testing.assert_allclose(out[1], np.log(out[0].astype(float)), rtol=error, atol=error)


def test_kernels_allocate_as_numpy_does():
    @numba.njit
    def allocate(n, like):
        return zeros(n, np.int32), zeros((2, n, np.int8(3)), like.dtype)

    like = np.ones(1, np.float32)
    for n in (5, 5, 1):  # the second call may get the memory that the first has filled
        expected = np.zeros(n, np.int32), np.zeros((2, n, 3), np.float32)
        for array, by_numpy in zip(allocate(n, like), expected, strict=True):
            np.testing.assert_array_equal(array, by_numpy, strict=True)
            assert array.strides == by_numpy.strides
            array[:] = 7
    assert allocate(0, like)[1].shape == (2, 0, 3)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_the_sweep_is_vector_code():
    problem = Problem(dtype=np.float32)
    # Numba shows no assembly for code that it took from the cache.
    fresh = numba.njit(error_model="numpy")(respondent_sums.py_func)
    fresh(problem.block.cells, problem.table, problem.state)
    assembly = fresh.inspect_asm(fresh.signatures[0])
    assert len(re.findall(r"(mul|fn?madd\d+)ps\s", assembly)) > 20
    assert not re.search(r"divss|\bexpf?\b|\blogf?\b", assembly)


@pytest.mark.parametrize(("dtype", "sparse", "types"), LAYOUTS)
@pytest.mark.parametrize(("size", "gap"), [(1, 1), (30, 1), (1, 1e-7), (30, 1e-7), (30, 15)])
def test_log_likelihood_matches_the_formula(dtype, sparse, types, size, gap):
    problem = Problem(0, dtype, sparse, size, gap, types)
    assert size == 1 or np.abs(problem.scores @ problem.loadings.T).max() > 50
    found = point_likelihoods(problem.sample, Iterate(problem.parameters, [problem.state]))[1]
    np.testing.assert_allclose(found, problem.weights @ problem.log_p(), rtol=2e-6)


@pytest.mark.parametrize(("dtype", "sparse", "types"), LAYOUTS)
@pytest.mark.parametrize("size", [1, 30])
def test_respondent_derivatives_match_differences(dtype, sparse, types, size):
    problem = Problem(1, dtype, sparse, size, types=types)

    def slope(shift):
        return differences(lambda s: problem.log_p(problem.scores + s).sum(1), shift, 1e-3 / size)

    gradient, curvature = problem.respondent_terms()
    np.testing.assert_allclose(gradient, slope(np.zeros(K)), atol=2e-5 * size)
    bend = differences(slope, np.zeros(K), 1e-3 / size)
    np.testing.assert_allclose(curvature, -bend, atol=2e-5 * size**2)


@pytest.mark.parametrize(("dtype", "sparse", "types"), [*LAYOUTS, GUESSING])
@pytest.mark.parametrize("gap", [1, 0.02])
def test_item_derivatives_match_differences(dtype, sparse, types, gap):
    problem = Problem(2, dtype, sparse, gap=gap, types=types)
    block = problem.block
    sums = block_sums(block, problem.table, problem.state, block.weights, np.ones((6, K), dtype))
    models = item_models(problem.sample.counts, problem.parameters, sums)

    def value(move):
        intercepts = problem.intercepts + move[K:]
        eta = problem.scores @ (problem.loadings + move[:K]).T
        prior = np.nansum(intercepts**2, axis=1) / (2 * 100**2)
        return problem.weights @ problem.log_p_at(eta, intercepts) - prior

    def slope(move):
        return differences(value, move, 5e-5)

    origin = np.zeros(models.shape[1] - 1)
    np.testing.assert_allclose(models[:, -1, :-1], slope(origin), rtol=1e-4, atol=1e-3)
    bend = differences(slope, origin, 5e-5)
    np.testing.assert_allclose(models[:, :-1, :-1], -bend, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("dtype", "types"), [(np.float64, GRADED), (np.float32, MIXED)])
def test_gaussian_sums_are_derivatives_of_the_expected_log_likelihood(dtype, types):
    problem = Problem(3, dtype, types=types)
    roots = np.random.default_rng(3).normal(size=(N, K, K)) / 3
    covariances = roots @ roots.mT
    lower = covariances[:, *np.tril_indices(K)]
    state = problem.block.pack(np.hstack([problem.scores, lower]))
    table = problem.parameters.tabulate(4, dtype)[0]

    def expected(move):
        loadings = problem.loadings + move
        deviation = np.sqrt(np.einsum("jk,ikm,jm->ij", loadings, covariances, loadings))
        eta = problem.scores @ loadings.T
        terms = (
            w * problem.log_p_at(eta + x * deviation, problem.intercepts)
            for x, w in hermite_rule(4)
        )
        return problem.weights @ sum(terms)

    sums = block_sums(problem.block, table, state, problem.block.weights, np.ones((6, K), dtype))
    gradient = item_models(problem.sample.counts, problem.parameters, sums)[:, -1, :K]
    np.testing.assert_allclose(gradient, differences(expected, np.zeros(K)), atol=1e-3)


@pytest.mark.parametrize(("dtype", "sparse", "types"), [*LAYOUTS, GUESSING])
@pytest.mark.parametrize("size", [1, 6])
def test_each_item_is_integrated_by_its_own_rule(dtype, sparse, types, size):
    problem, n_nodes = Problem(5, dtype, sparse, size, types=types), np.array([2, 16, 4, 8, 6, 2])
    triangles = np.tile(0.1 * np.eye(K)[np.tril_indices(K)], (N, 1))
    block, state = problem.block, problem.block.pack(np.hstack([problem.scores, triangles]))
    table, constants = problem.parameters.tabulate(n_nodes, dtype)
    sums = block_sums(block, table, state, block.weights, table.loadings, with_log=True)
    eta = problem.scores @ problem.loadings.T
    deviations = np.sqrt(0.1 * (problem.loadings**2).sum(axis=1))
    expected = [
        sum(
            w * problem.weights @ problem.log_p_at(eta + x * deviations, problem.intercepts)[:, j]
            for x, w in hermite_rule(n)
        )
        for j, n in enumerate(n_nodes)
    ]
    found = sums.log_p + (problem.sample.counts * constants).sum(axis=1)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_category_of_a_long_answer_scale_is_looked_up(dtype):
    sizes, scores = np.array([7, 8, 9, 15, 16, 17, 101]), np.linspace(-2, 2, 102)[:, None]
    codes = np.arange(102)[:, None] % (sizes + 1)
    intercepts = np.tile(np.linspace(4, -4, 100), (len(sizes), 1))
    model = Parameters.graded(np.ones((len(sizes), 1)), intercepts, sizes, np.eye(1))
    packed = blocks.make_blocks(codes.astype(np.int8), None, 0, dtype)
    iterate = Iterate(model, [packed[0].pack(scores)])
    found = point_likelihoods(LocalSample(packed, sizes, Workers(1)), iterate)[1]
    known = np.where(model.has_intercept, intercepts, np.nan)
    expected = cell_log_p(codes - 1, scores @ model.loadings.T, known).sum(axis=0)
    np.testing.assert_allclose(found, expected, rtol=2e-6)


@pytest.mark.parametrize("sparse", [False, True])
def test_sums_for_some_loadings_are_those_of_the_sums_for_all(sparse):
    problem = Problem(4, np.float32, sparse)
    block, table = problem.block, problem.table
    some, every = (
        item_models(problem.sample.counts, problem.parameters, sums)
        for wanted in (table.loadings, np.ones_like(table.loadings))
        for sums in [block_sums(block, table, problem.state, block.weights, wanted)]
    )
    kept = np.pad(table.loadings != 0, [(0, 0), (0, N_CATEGORIES.max())], constant_values=True)
    np.testing.assert_allclose(some, every * kept[:, :, None] * kept[:, None], atol=1e-9)


@given(seed=st.integers(0, 10_000), size=st.sampled_from([0.3, 2, 10]))
def test_a_newton_step_gains_for_every_respondent(seed, size):
    problem = Problem(seed, size=size)
    block, precision = problem.block, np.linalg.inv(0.5 + 0.5 * np.eye(K))
    state = block.pack(np.hstack([problem.scores, np.zeros((N, K * (K + 1) // 2))]))
    sums = respondent_sums(block.cells, problem.table, state)
    moved, entropy = newton_step(
        state,
        sums,
        block.weights,
        NormalPrior.of(np.zeros(K), precision, np.zeros((0, K))),
        problem.loadings,
    )
    moved = block.unpack(moved)

    def posterior(scores):
        return problem.log_p(scores).sum(axis=1) - (scores @ precision * scores).sum(axis=1) / 2

    assert (posterior(moved[:, :K]) > posterior(problem.scores)).all()
    covariances = np.linalg.inv(problem.respondent_terms()[1] + precision)
    np.testing.assert_allclose(moved[:, K + triangle_positions(K)], covariances, atol=1e-10)
    counted = problem.weights * (problem.codes >= 0).any(axis=1)
    assert entropy == pytest.approx(counted @ np.linalg.slogdet(covariances)[1] / 2)


@given(seed=st.integers(0, 10_000))
def test_no_single_change_improves_the_chosen_loadings(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(30, 5)) + rng.normal(size=(30, 1))
    hessian, gradient = design.T @ design, rng.normal(size=5) * 8
    model = np.block([[hessian, gradient[:, None]], [gradient, 0]])
    price = np.array([0, np.inf, 1.5, 1.5, 1.5])
    chosen, gains = add_or_drop(model[None], np.zeros((1, 5)), 0.0, price[None])
    kept = chosen[0] > 0

    def worth(inside):
        solved = np.linalg.solve(hessian[np.ix_(inside, inside)], gradient[inside])
        return gradient[inside] @ solved / 2 - price[inside].sum()

    assert gains[0] == pytest.approx(worth(kept) - worth(price == 0), abs=1e-6)
    assert kept[0]
    assert not kept[1]
    assert all(worth(kept) >= worth(kept ^ flip) for flip in np.eye(5, dtype=bool))


@given(seed=st.integers(0, 10_000), sparse=st.booleans())
def test_facets_as_an_arrow_give_the_posteriors_of_the_full_matrix(seed, sparse):
    problem = Problem(seed, sparse=sparse, types=MIXED)
    slopes = np.eye(4)[[0, 1, 0, 1, 2, 2], :3] * np.random.default_rng(seed).normal(size=(6, 1))
    arrow = problem.parameters.with_covariance(0.3 + 0.7 * np.eye(K)).with_facets(slopes)
    steps = []
    for model in (arrow, replace(arrow, roles=("trait",) * 6)):
        steps.append(e_step(problem.sample, Iterate(model), 4, damped=True))
        for _ in range(80):
            steps[-1] = e_step(problem.sample, steps[-1].iterate, 4, damped=True)
    found, full = (problem.block.unpack(step.iterate.states[0]) for step in steps)
    assert (found.shape[1], full.shape[1]) == (6 + 18, 6 + 21)
    np.testing.assert_allclose(found[:, :6], full[:, :6], atol=1e-4)
    covariances = posterior_covariances(found[:, 6:], 6)
    np.testing.assert_allclose(covariances, full[:, 6 + triangle_positions(6)], atol=1e-4)
    assert steps[0].sums.entropy == pytest.approx(steps[1].sums.entropy, abs=0.01)
    assert steps[0].log_density == pytest.approx(steps[1].log_density, abs=0.01)
