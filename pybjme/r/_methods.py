"""Running one method of a comparison, whether it is pybjme's or a peer, which is one of R's."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from pybjme import __version__
from pybjme._api.fit import Fit
from pybjme._api.fitting import fit
from pybjme._api.published import fit_published
from pybjme._errors import FitWarning, InputError
from pybjme._model.parameters import Parameters
from pybjme._responses import Responses
from pybjme._responses.parts import all_codes
from pybjme._result.fit import results_of
from pybjme._simulation import simulate
from pybjme._wording import Message
from pybjme.r._session import RError, exchange

PYBJME_METHODS: dict[str, Callable[..., Fit]] = {
    "bjme": fit,
    "bjme_joint": partial(fit, refine=False),
    "bjme_published": fit_published,
}
PEERS = ("mirt", "lvmcomp", "lvmcomp_rotated", "mirtjml", "psych", "lavaan")
# What each row of a comparison estimates. pybjme's go by `Fit.method`, which options can change.
_ESTIMATORS = {
    "refined": "sparse marginal ML, not BJME",
    "joint": "BJME, fast solver",
    "published": "BJME, as published",
    "mirt": "marginal ML, rotated",
    "lvmcomp": "lasso marginal ML",
    "lvmcomp_rotated": "marginal ML, rotated",
    "mirtjml": "joint ML, rotated",
    "psych": "minres, rotated",
    "lavaan": "DWLS, rotated",
}


@dataclass(frozen=True)
class Run:
    """What a method gave. Without `parameters`, `note` says why."""

    method: str
    estimator: str
    parameters: Parameters | None = None
    rotation: str | None = None
    penalty: float = np.nan
    seconds: float = np.nan
    cpu_seconds: float = np.nan
    n_respondents: float = np.nan
    version: str | None = None
    note: str = ""


def run_pybjme(method: str, responses: Responses, n_factors: int, options: dict[str, Any]) -> Run:
    """Fit with one of pybjme's estimators, and time it. The fit's warnings become the note."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # they go into the note
        _load_kernels(method)
        elapsed, cpu = time.perf_counter(), time.process_time()
        result = PYBJME_METHODS[method](responses, n_factors, **options)
        elapsed, cpu = time.perf_counter() - elapsed, time.process_time() - cpu
    warned = results_of(result).record.warnings
    return Run(
        method,
        _ESTIMATORS[result.method],
        results_of(result).record.parameters.traits,
        # The refined estimates do not depend on the λ of their joint stage.
        penalty=np.nan if result.method == "refined" else result.penalty,
        seconds=elapsed,
        cpu_seconds=cpu,
        n_respondents=result.n_respondents,
        version=f"pybjme {__version__}",
        note=Message(" ").join(text for text in warned if text not in responses.warnings),
    )


@cache
def _load_kernels(method: str) -> None:
    """Fit a tiny data set once, so that the method's kernels are compiled and loaded.

    That keeps compiling and loading out of the time, as loading its package is for a peer.
    """
    PYBJME_METHODS[method](simulate(100, 10, 2).responses, 2, penalty=5, progress=False)


def run_peer(
    method: str,
    responses: Responses,
    n_factors: int,
    options: dict[str, Any],
    rotations: Sequence[str],
    seed: int,
) -> Iterator[Run]:
    """Fit once in R, and give a run for each of the `rotations` if the method needs one.

    A method that returns factor correlations (`phi`) needs none, and gives one run. If R fails, the
    run has no parameters and the error as its note.
    """
    estimator = _ESTIMATORS[method]
    codes = all_codes(responses.parts)
    data = {"values": np.where(codes > 0, codes, np.nan), "weights": responses.weights}
    try:
        result, fit_warnings = _ask(
            "run_peer", method=method, n_factors=n_factors, seed=seed, options=options, **data
        )
    except (RError, ModuleNotFoundError) as error:
        yield Run(method, estimator, note=str(error))
        return

    def parameters(solution: dict[str, Any]) -> Parameters:
        """The graded model with a solution's slopes and correlations, and the fit's intercepts."""
        slopes, phi = np.array(solution["slopes"]), np.array(solution["phi"])
        if len(slopes) != responses.n_items:
            raise InputError(f"{method} left out some items. Compare without them.")
        intercepts = np.array(result["intercepts"])
        return Parameters.graded(slopes, intercepts, responses.codebook.n_categories, phi)

    facts = ("penalty", "seconds", "cpu_seconds", "n_respondents", "version")
    run = Run(
        method,
        estimator,
        note=" ".join(fit_warnings),
        **{key: result[key] for key in facts if key in result},
    )
    if "phi" in result:
        yield replace(run, parameters=parameters(result))
        return
    for rotation in rotations:
        try:
            rotated, rotation_warnings = _ask(
                "rotate", slopes=result["slopes"], rotation=rotation, seed=seed
            )
        except RError as error:
            yield Run(method, estimator, rotation=rotation, note=str(error))
            continue
        yield replace(
            run,
            parameters=parameters(rotated),
            rotation=rotation,
            seconds=run.seconds + rotated["seconds"],
            cpu_seconds=run.cpu_seconds + rotated["cpu_seconds"],
            note=" ".join(fit_warnings + rotation_warnings),
        )


def _ask(function: str, **arguments: Any) -> tuple[dict[str, Any], list[str]]:
    """Call a function of adapters.R, and return its value and R's warnings, each on one line."""
    reply = exchange(function, **arguments)
    return reply["value"], [" ".join(text.split()) for text in reply["warnings"]]
