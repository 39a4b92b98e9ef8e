"""Choosing λ by cross-validation over cells."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._engine.blocks import N_FOLDS
from .._engine.constraints import Constraints
from .._engine.parameters import Parameters
from .._engine.passes import POINT, Iterate, item_log_likelihoods, sweep
from .._engine.sample import LocalSample
from .._kernels.layout import Floats
from .solver import find_mode

COARSE_GRID = (0.01, 0.1, 1.0, 10.0, 100.0)
_WIDEST = (1e-4, 1e12)


@dataclass(frozen=True)
class Curve:
    """Held-out errors over λ."""

    penalties: Floats  # (L,), rising
    errors: Floats  # (L, folds): −log P summed over a fold's cells
    path: Floats  # (L, J, K): the loadings of the first fold

    @property
    def best(self) -> float:
        """The λ with the least error."""
        return float(self.penalties[self.errors.sum(axis=1).argmin()])


class Folds:
    """The training and held-out views of a sample, with the errors measured so far."""

    def __init__(self, sample: LocalSample, seed: int, item_keys: NDArray[np.intp]) -> None:
        salt = int(np.random.default_rng(seed).integers(2**62))
        dealt = sample.with_blocks(lambda block: block.with_folds(salt, item_keys))
        self.training, self.held_out = (
            [dealt.with_blocks(lambda b, f=f, h=held: b.masked(f, h)) for f in range(N_FOLDS)]  # type: ignore[misc]
            for held in (False, True)
        )
        self._workers = sample.workers
        self._errors: dict[float, list[float]] = {}
        self._path: dict[float, Floats] = {}

    def measure(self, penalties: list[float], fit: Callable[[int, float], Iterate]) -> None:
        """Record the errors of `fit(fold, λ)` for those of `penalties` that are new."""
        jobs = [(fold, p) for p in penalties if p not in self._errors for fold in range(N_FOLDS)]

        def error_of(job: tuple[int, float]) -> float:
            fold, penalty = job
            iterate = fit(fold, penalty)
            if fold == 0:
                self._path[penalty] = iterate.parameters.loadings
            return -float(item_log_likelihoods(self.held_out[fold], iterate).sum())

        for (_, penalty), error in zip(
            jobs, self._workers.side_by_side(error_of, jobs), strict=True
        ):
            self._errors.setdefault(penalty, []).append(error)

    def curve(self, among: list[float] | None = None) -> Curve:
        """The errors of all λ measured, or of some."""
        penalties = sorted(among or self._errors)
        errors, path = ([table[p] for p in penalties] for table in (self._errors, self._path))
        return Curve(np.array(penalties), np.array(errors), np.array(path))


def fine_grid(centre: float) -> list[float]:
    """The paper's second grid: five equal steps from a fifth of `centre` to five times it."""
    return [float(f"{value:.10g}") for value in np.linspace(centre / 5, 5 * centre, 5)]


def cross_validate(
    sample: LocalSample, start: Parameters, constraints: Constraints, tol: float, seed: int
) -> Curve:
    """Walk the coarse grid downhill, past its ends if need be, then measure the fine grid.

    Every fit begins at the moment-based start with scores from its own training cells. A chain of
    warm starts would add up its iterations and drift toward the collapsed mode.
    """
    # Folds follow the items through a shuffle or a reversal.
    keys = np.argsort(np.argsort((start.standardized**2).sum(axis=1), kind="stable"))
    folds = Folds(sample, seed, keys)
    scored = sample.workers.side_by_side(
        lambda training: sweep(training, Iterate(start), POINT).iterate, folds.training
    )

    def fit(fold: int, penalty: float) -> Iterate:
        return find_mode(folds.training[fold], scored[fold], constraints, penalty, tol).iterate

    def widen() -> None:
        while True:
            curve = folds.curve()
            totals = curve.errors.sum(axis=1)
            lowest, highest = curve.penalties[[0, -1]]
            # Once every loading is zero the curve is flat, and its edge means nothing.
            if totals[-1] < totals[:-1].min() * (1 - 1e-5) and highest < _WIDEST[1]:
                folds.measure([float(highest) * 10], fit)
            elif totals[0] < totals[1:].min() * (1 - 1e-5) and lowest > _WIDEST[0]:
                folds.measure([float(lowest) / 10], fit)
            else:
                return

    folds.measure(list(COARSE_GRID[-2:]), fit)
    widen()
    folds.measure(fine_grid(folds.curve().best), fit)
    widen()
    return folds.curve()
