"""Running one method of a comparison, whether it is pybjme's or R's."""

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
from pybjme.r._session import RError, exchange

OWN: dict[str, Callable[..., Fit]] = {
    "bjme": fit,
    "bjme_joint": partial(fit, refine=False),
    "bjme_published": fit_published,
}
PEERS = ("mirt", "lvmcomp", "lvmcomp_rotated", "mirtjml", "psych", "lavaan")


@dataclass(frozen=True)
class Run:
    """What a method gave. Without `parameters`, `note` says why."""

    method: str
    parameters: Parameters | None = None
    rotation: str | None = None
    penalty: float = np.nan
    seconds: float = np.nan
    cpu_seconds: float = np.nan
    n_respondents: float = np.nan
    version: str | None = None
    note: str = ""


def run_own(method: str, responses: Responses, n_factors: int, options: dict[str, Any]) -> Run:
    """Fit with one of pybjme's estimators."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # they go into the note
        _load_kernels(method)
        elapsed, cpu = time.perf_counter(), time.process_time()
        found = OWN[method](responses, n_factors, **options)
        elapsed, cpu = time.perf_counter() - elapsed, time.process_time() - cpu
    return Run(
        method,
        results_of(found).record.parameters.traits,
        penalty=found.penalty,
        seconds=elapsed,
        cpu_seconds=cpu,
        n_respondents=found.n_respondents,
        version=f"pybjme {__version__}",
        note=" ".join(text for text in found.warnings if text not in responses.warnings),
    )


@cache
def _load_kernels(method: str) -> None:
    """Keep compiling and loading out of the time, as loading its package is for a peer."""
    OWN[method](simulate(100, 10, 2).responses, 2, penalty=5, progress=False)


def run_peer(
    method: str,
    responses: Responses,
    n_factors: int,
    options: dict[str, Any],
    rotations: Sequence[str],
    seed: int,
) -> Iterator[Run]:
    """Fit once in R, and give a run for each rotation if the method needs one."""
    codes = all_codes(responses.parts)
    data = {"values": np.where(codes > 0, codes, np.nan), "weights": responses.weights}
    try:
        found, said = _ask(
            "run_peer", method=method, n_factors=n_factors, seed=seed, options=options, **data
        )
    except (RError, ModuleNotFoundError) as error:
        yield Run(method, note=str(error))
        return

    def parameters(solution: dict[str, Any]) -> Parameters:
        slopes, phi = np.array(solution["slopes"]), np.array(solution["phi"])
        if len(slopes) != responses.n_items:
            raise InputError(f"{method} left out some items. Compare without them.")
        intercepts = np.array(found["intercepts"])
        return Parameters.graded(slopes, intercepts, responses.codebook.n_categories, phi)

    facts = ("penalty", "seconds", "cpu_seconds", "n_respondents", "version")
    run = Run(method, note=" ".join(said), **{key: found[key] for key in facts if key in found})
    if "phi" in found:
        yield replace(run, parameters=parameters(found))
        return
    for rotation in rotations:
        try:
            rotated, more = _ask("rotate", slopes=found["slopes"], rotation=rotation, seed=seed)
        except RError as error:
            yield Run(method, rotation=rotation, note=str(error))
            continue
        yield replace(
            run,
            parameters=parameters(rotated),
            rotation=rotation,
            seconds=run.seconds + rotated["seconds"],
            cpu_seconds=run.cpu_seconds + rotated["cpu_seconds"],
            note=" ".join(said + more),
        )


def _ask(function: str, **arguments: Any) -> tuple[dict[str, Any], list[str]]:
    reply = exchange(function, **arguments)
    return reply["value"], [" ".join(text.split()) for text in reply["warnings"]]
