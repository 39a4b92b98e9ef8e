"""Choosing λ by cross-validation over cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.blocks import N_FOLDS, make_blocks
from pybjme._engine.passes import POINT, Iterate, e_step, point_likelihoods
from pybjme._engine.sample import LocalSample
from pybjme._joint.solver import find_mode
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable

COARSE_GRID = (0.01, 0.1, 1.0, 10.0, 100.0)
_WIDEST = (1e-4, 1e12)
_FLAT = 1e-5


@dataclass(frozen=True)
class ValidationCurve:
    """Held-out errors over λ."""

    penalties: Floats  # (L,), rising; in the published protocol, one grid after the other
    errors: Floats  # (L, folds): −log P summed over a fold's cells
    path: Floats  # (L, J, K): the loadings of the first fold

    @property
    def best(self) -> float:
        """The λ with the least error. Of those that zero every loading, only the least counts."""
        repeats = np.cumsum(~self.path.any(axis=(1, 2))) > 1
        return float(self.penalties[np.where(repeats, np.inf, self.errors.sum(axis=1)).argmin()])


class Folds:
    """The training and held-out views of a sample, with the errors measured so far."""

    def __init__(self, sample: LocalSample, seed: int, item_keys: NDArray[np.intp]) -> None:
        salt = int(np.random.default_rng(seed).integers(2**62))
        # Each thread has folds of its own.
        blocks = make_blocks(*sample.take(), 0, sample.dtype, is_shared=False)
        dealt = [(block, block.folds(salt, item_keys)) for block in blocks]

        def view(fold: int, is_held_out: bool) -> LocalSample:
            own = [block.masked((folds == fold) == is_held_out) for block, folds in dealt]
            return LocalSample(own, sample.n_categories, sample.workers)

        self.training = [view(fold, False) for fold in range(N_FOLDS)]
        self.held_out = [view(fold, True) for fold in range(N_FOLDS)]
        self._workers = sample.workers
        self._measured: dict[tuple[float, int], tuple[float, Floats]] = {}

    def measure(
        self, penalties: list[float], fit: Callable[[int, float], Iterate]
    ) -> ValidationCurve:
        """Add the errors of `fit(fold, λ)` for new values of λ, and return the curve so far."""

        def outcome(job: tuple[float, int]) -> tuple[float, Floats]:
            penalty, fold = job
            iterate = fit(fold, penalty)
            error = -float(point_likelihoods(self.held_out[fold], iterate)[1].sum())
            return error, iterate.parameters.loadings

        jobs = list(product(penalties, range(N_FOLDS)))
        self._measured.update(zip(jobs, self._workers.parallel_map(outcome, jobs), strict=True))
        tried = sorted({penalty for penalty, _ in self._measured})
        errors = [[self._measured[p, fold][0] for fold in range(N_FOLDS)] for p in tried]
        return ValidationCurve(
            *map(np.array, (tried, errors, [self._measured[p, 0][1] for p in tried]))
        )


def fine_grid(centre: float) -> list[float]:
    """The paper's second grid: five equal steps from a fifth of `centre` to five times it."""
    return [float(f"{value:.10g}") for value in np.linspace(centre / 5, 5 * centre, 5)]


# Every decade with its second grid, less the value that nearly repeats one of the decade below.
_GRID = np.array(
    [value for power in range(-4, 13) for value in (10.0**power, *fine_grid(10.0**power)[1:])]
)


def cross_validate(
    sample: LocalSample,
    start: Parameters,
    table: ParameterTable,
    control: Control,
    tol: float,
    seed: int,
) -> ValidationCurve:
    """Walk downhill on the paper's grids, past their ends if need be, until the error rises.

    Every fit begins at the moment-based start with scores from its own training cells. A chain of
    warm starts would add up its iterations and drift toward the collapsed mode.
    """
    # Folds follow the items through a shuffle or a reversal.
    keys = np.argsort(np.argsort(start.eta_variance, kind="stable"))
    folds = Folds(sample, seed, keys)
    first_passes = sample.workers.parallel_map(
        lambda training: e_step(training, Iterate(start), POINT), folds.training
    )

    def fit(fold: int, penalty: float) -> Iterate:
        training, first = folds.training[fold], first_passes[fold]
        return find_mode(training, first, table, control, penalty, tol).iterate

    curve = folds.measure(list(COARSE_GRID[-2:]), fit)
    while wanted := _next_penalties(curve):
        curve = folds.measure(wanted, fit)
    return curve


def _next_penalties(curve: ValidationCurve) -> list[float]:
    """The grid values next to the best λ that have not been measured."""
    totals, measured, best = curve.errors.sum(axis=1), curve.penalties.tolist(), curve.best
    # λ has ceased to matter: the curve is flat at this end.
    at_end = best in (measured[0], measured[-1]) and len(measured) > 4
    if at_end and np.sort(totals)[1] - totals.min() < _FLAT * totals.min():
        return []
    # Still at an end: strides of ten find the decade sooner than the fine grid would.
    if best == measured[-1] and len(measured) > 3 and best < _WIDEST[1]:
        return [10.0 ** (math.floor(math.log10(best) + 1e-9) + 1)]
    if best == measured[0] and len(measured) > 3 and best > _WIDEST[0]:
        return [10.0 ** (math.ceil(math.log10(best) - 1e-9) - 1)]
    position = int(np.abs(np.log(_GRID / best)).argmin())
    neighbours = _GRID[max(position - 1, 0) : position + 2].tolist()
    new = [value for value in neighbours if value not in measured]
    # Look between the measured values before looking beyond them.
    return [value for value in new if measured[0] < value < measured[-1]] or new
