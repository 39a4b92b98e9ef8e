"""The paper's fully Bayesian model, sampled by NumPyro's NUTS."""

import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

import pybjme
from studies.alignment import signed_permutation
from studies.timing import timed

# XLA reads this on import. Its threads only add CPU time at these sizes.
os.environ.setdefault("PJRT_NPROC", "1")

import jax
import jax.numpy as jnp
import numpyro  # type: ignore[import-untyped]
from numpyro import distributions
from numpyro.diagnostics import split_gelman_rubin  # type: ignore[import-untyped]
from numpyro.infer import hmc, util  # type: ignore[import-untyped]

# The paper has 4,000 of each. The slow mixing, along rotations, calls for draws, not for warm-up.
WARM_UP, DRAWS = 1000, 4000

_ORDERED = distributions.transforms.OrderedTransform()


@dataclass(frozen=True)
class Posterior:
    """Draws of the item parameters; the first two axes are the chain and the draw."""

    loadings: np.ndarray  # (chains, draws, J, K)
    intercepts: np.ndarray  # (chains, draws, J, C − 1)
    penalty: np.ndarray  # (chains, draws)
    n_divergent: int
    seconds: float  # of CPU for all the chains, without compiling

    def selected(self) -> np.ndarray:
        """Where a loading's central 95 % interval excludes zero, shape (J, K)."""
        low, high = np.quantile(self.loadings, [0.025, 0.975], axis=(0, 1))
        return (low > 0) | (high < 0)

    def largest_r_hat(self) -> float:
        """The largest R-hat among the loadings, the intercepts and λ."""
        return max(float(r_hat(d).max()) for d in (self.loadings, self.intercepts, self.penalty))


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat, the larger of bulk and tail (Vehtari et al., 2021)."""

    def ranked(values: np.ndarray) -> np.ndarray:
        pooled = values.reshape(-1, *values.shape[2:])
        normal = special.ndtri((stats.rankdata(pooled, axis=0) - 0.375) / (len(pooled) + 0.25))
        return split_gelman_rubin(normal.reshape(values.shape))

    return np.maximum(ranked(draws), ranked(np.abs(draws - np.median(draws, axis=(0, 1)))))


def log_likelihood(responses: Any, scores: Any, loadings: Any, intercepts: Any) -> Any:
    """The graded model's, for responses (J, N), scores (K, N), and item parameters by row."""
    odds = jnp.exp(jnp.clip(loadings @ scores, -30, 30))
    below, above = jnp.zeros_like(odds), jnp.zeros_like(odds)
    for c, intercept in enumerate(jnp.exp(intercepts).T[:, :, None]):
        below += (responses == c + 1) / intercept
        above += (responses == c) * intercept
    # P = σ(η + d_c) (1 − σ(η + d_c+1)) (1 − exp(d_c+1 − d_c)), which has no cancellation.
    cells = -jnp.log((1 + below / odds) * (1 + above * odds))
    middle = jnp.arange(1, intercepts.shape[1])[:, None, None]
    gaps = (responses == middle).sum(axis=2).T * jnp.log(-jnp.expm1(jnp.diff(intercepts)))
    return cells.sum(axis=1).sum() + gaps.sum()


def sample(
    responses: np.ndarray,
    covariance: np.ndarray,
    starts: list[pybjme.Simulation],
    seed: int,
    warm_up: int = WARM_UP,
    draws: int = DRAWS,
) -> Posterior:
    """Run a chain from each start, and give all the order and signs of the first one's factors."""
    data = jnp.asarray(responses.T, jnp.int8), jnp.asarray(covariance)
    keys = jax.random.split(jax.random.PRNGKey(seed), len(starts))
    points = [_unconstrained(start, data) for start in starts]
    chain = _chain.lower(keys[0], points[0], data, warm_up, draws).compile()
    chains, seconds = timed(
        lambda: jax.device_get([chain(*pair, data) for pair in zip(keys, points, strict=True)])
    )
    loadings, rising, penalty, divergent = (np.array(part) for part in zip(*chains, strict=True))
    intercepts = rising[..., ::-1]
    return Posterior(align_chains(loadings), intercepts, penalty, int(divergent.sum()), seconds)


def align_chains(loadings: np.ndarray) -> np.ndarray:
    """Reorder and reflect each chain's factors to match the first chain's mean."""
    means = loadings.mean(axis=1)
    turns = [signed_permutation(mean, means[0]) for mean in means]
    return np.stack([chain @ turn for chain, turn in zip(loadings, turns, strict=True)])


def _model(responses: Any, covariance: Any, n_intercepts: int) -> None:
    (n_items, n_respondents), n_factors = responses.shape, len(covariance)
    penalty = numpyro.sample("penalty", distributions.HalfCauchy(1))
    laplace = distributions.Laplace(0, 1 / penalty).expand((n_items, n_factors))
    loadings = numpyro.sample("loadings", laplace.to_event())
    ordered = distributions.constraints.ordered_vector
    rising = numpyro.sample(
        "rising", distributions.ImproperUniform(ordered, (n_items,), (n_intercepts,))
    )
    numpyro.factor("intercept prior", distributions.Normal(0, 100).log_prob(rising).sum())
    normal = distributions.Normal().expand((n_factors, n_respondents))
    scores = jnp.linalg.cholesky(covariance) @ numpyro.sample("whitened", normal.to_event())
    numpyro.factor("responses", log_likelihood(responses, scores, loadings, rising[:, ::-1]))


def _unconstrained(start: pybjme.Simulation, data: tuple) -> dict[str, Any]:
    rising = jnp.asarray(start.intercepts.to_numpy()[:, ::-1])
    return {
        "penalty": jnp.zeros(()),
        "loadings": jnp.asarray(start.loadings.to_numpy()),
        "rising": _ORDERED.inv(rising),
        "whitened": jnp.linalg.solve(jnp.linalg.cholesky(data[1]), start.scores.to_numpy().T),
    }


# NumPyro's own driver would compile anew for every data set, and would keep the scores' draws.
@partial(jax.jit, static_argnames=("warm_up", "draws"))
def _chain(key: Any, start: dict[str, Any], data: tuple, warm_up: int, draws: int) -> tuple:
    arguments = (*data, start["rising"].shape[1])
    begin, advance = hmc.hmc(partial(util.potential_energy, _model, arguments, {}), algo="NUTS")

    def step(state: Any, _: None) -> tuple[Any, tuple]:
        state = advance(state)
        z = state.z
        return state, (z["loadings"], _ORDERED(z["rising"]), jnp.exp(z["penalty"]), state.diverging)

    _, trace = jax.lax.scan(step, begin(start, warm_up, rng_key=key), length=warm_up + draws)
    return tuple(part[warm_up:] for part in trace)
