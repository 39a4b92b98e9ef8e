"""The estimators under study. Each turns a replication into one or more rows of measures."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

import pybjme
from pybjme import metrics
from studies.alignment import signed_permutation
from studies.design import Replication
from studies.timing import timed, warm_up

Row = dict[str, Any]


def _own(
    estimator: Callable[..., pybjme.Fit], replication: Replication, **options: Any
) -> list[Row]:
    responses, condition = replication.responses(), replication.condition
    warm_up(estimator, condition.n_factors, condition.n_categories)
    # The seed of the data would make the first random start a multiple of the true loadings.
    options |= {"seed": replication.seed + 99, "threads": 1, "progress": False}
    fit, seconds = timed(estimator, responses, condition.n_factors, **options)
    return [{**replication.assess(fit), "penalty": fit.penalty, "seconds": seconds}]


def _published(replication: Replication, n_starts: int, true_zeros: bool) -> list[Row]:
    start = replication.starts(n_starts) if true_zeros else None
    return _own(pybjme.fit_published, replication, n_starts=n_starts, start=start)


def _plug_in(truth: pybjme.Simulation, start: pybjme.Simulation) -> np.ndarray:
    """The paper's Σθ, from the responses, with the start's order and signs of the factors."""
    joint = pybjme.fit(
        truth.responses, start.loadings.shape[1], 14, refine=False, threads=1, progress=False
    )
    turn = signed_permutation(joint.loadings, start.loadings)
    return turn.T @ joint.factor_correlations.to_numpy() @ turn


def _mcmc(replication: Replication) -> list[Row]:
    from studies import mcmc

    truth, starts = replication.truth(), replication.starts(2)
    given = truth.responses.to_numpy(), _plug_in(truth, starts[0]), starts, replication.seed
    posterior = mcmc.sample(*given)
    turn = signed_permutation(posterior.loadings.mean(axis=(0, 1)), truth.loadings)
    means = SimpleNamespace(
        loadings=posterior.loadings.mean(axis=(0, 1)) @ turn,
        intercepts=posterior.intercepts.mean(axis=(0, 1)),
    )
    measures = metrics.recovery(means, truth)
    # The intervals select, but the errors are those of the means, selected or not.
    selection = metrics.recovery(means.loadings * (posterior.selected() @ abs(turn)), truth, 0)
    return [
        {
            **measures,
            **selection[["msr", "fpr", "fnr"]],
            "penalty": float(posterior.penalty.mean()),
            "seconds": posterior.seconds,
            "r_hat": posterior.largest_r_hat(),
            "divergent": posterior.n_divergent,
        }
    ]


def _peer(name: str, replication: Replication) -> list[Row]:
    from pybjme.r import compare

    truth = replication.truth()
    comparison = compare(
        truth.responses,
        replication.condition.n_factors,
        name,
        truth=truth,
        rotations=("quartimin", "geomin"),
        cuts=(0.1, 0.3),
        seed=replication.seed + 99,
    )
    if not comparison.estimates:
        raise pybjme.InputError(f"{name} did not run. {comparison.table['note'].iloc[0]}")
    return [
        {
            "method": label.replace("_", "-"),
            **replication.assess(estimate),
            "penalty": estimate.penalty,
            "seconds": estimate.cpu_seconds,
            "note": comparison.table.loc[label, "note"],
        }
        for label, estimate in comparison.estimates.items()
    ]


METHODS: dict[str, Callable[[Replication], list[Row]]] = {
    "fit": partial(_own, pybjme.fit),
    "joint": partial(_own, pybjme.fit, refine=False, factor_cov="psych"),
    "published-zeros": partial(_published, n_starts=1, true_zeros=True),
    "published-zeros-5": partial(_published, n_starts=5, true_zeros=True),
    "published-dense": partial(_published, n_starts=1, true_zeros=False),
    "published-dense-5": partial(_published, n_starts=5, true_zeros=False),
    "mcmc": _mcmc,
    "lvmcomp": partial(_peer, "lvmcomp"),
    "lvmcomp-rotated": partial(_peer, "lvmcomp_rotated"),
    "mirt": partial(_peer, "mirt"),
}
# The methods that take part in one study alone.
ONLY_IN = {"joint": "spi", "mcmc": "1", "lvmcomp": "2", "lvmcomp-rotated": "2", "mirt": "2"}
