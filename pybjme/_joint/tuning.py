"""Choosing λ, the rate of the loadings' Laplace prior, by cross-validation over cells.

A cell is one respondent's answer to one item. The cells are dealt into folds, so a respondent's
score comes from their training cells and predicts their held-out ones. The error is −log P summed
over the held-out cells. Shapes use L values of λ, J items and K factors. "The paper" is that of
Hijikata, Oka and Okada, which searches a coarse grid of decades and then a fine grid.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock, hash_numbers, make_blocks
from pybjme._engine.passes import POINT, Iterate, e_step, point_likelihoods
from pybjme._engine.sample import LocalSample
from pybjme._joint.solver import find_mode
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable

COARSE_GRID = (0.01, 0.1, 1.0, 10.0, 100.0)
_PENALTY_RANGE = (1e-4, 1e12)  # the search strides no further than this
_FLAT_TOLERANCE = 1e-5  # errors that differ by less than this share count as equal
_FEWEST_TO_DRAW = 8  # values of λ; the search often ends after four


@dataclass(frozen=True)
class ValidationCurve:
    """The held-out errors of each fold, and the first fold's loadings, at every λ tried."""

    penalties: Floats  # (L,), rising; in the published protocol, one grid after the other
    errors: Floats  # (L, folds): −log P summed over a fold's cells
    path: Floats  # (L, J, K): the loadings of the first fold
    # The same at further λ, which were measured for the plots and had no say in the choice.
    filling: "ValidationCurve | None" = None

    @property
    def best(self) -> float:
        """The λ with the least error, summed over the folds; of several such, the first."""
        return float(self.penalties[self.errors.sum(axis=1).argmin()])

    @property
    def errors_at_best(self) -> Floats:
        """Each fold's error at the best λ, shape (folds,)."""
        return self.errors[self.penalties == self.best][0]

    def grids(self) -> list["ValidationCurve"]:
        """The curve cut where λ ceases to rise: the published protocol's two grids, or else itself.

        Each grid has folds of its own, and the last one chose λ.
        """
        starts = np.flatnonzero(np.diff(self.penalties) <= 0) + 1
        parts = (np.split(values, starts) for values in (self.penalties, self.errors, self.path))
        return [ValidationCurve(*grid) for grid in zip(*parts, strict=True)]

    def scaled(self, factor: float) -> "ValidationCurve":
        """The curve with every λ multiplied by `factor`."""
        filling = self.filling and self.filling.scaled(factor)
        return replace(self, penalties=self.penalties * factor, filling=filling)


def deal_cells(
    block: RespondentBlock, salt: int, item_keys: NDArray[np.intp], n_folds: int
) -> NDArray[np.int8]:
    """Assign each of a block's stored cells to a fold.

    The fold comes from a hash of the `salt`, the cell's row in the sample and its item's entry in
    `item_keys` (J,), so that layout and blocking make no difference.
    """
    rows, items = block.positions()
    cell_numbers = (rows + block.first_row) * len(item_keys) + item_keys[items]
    high_bits = hash_numbers(cell_numbers.astype(np.uint64), salt) >> np.uint64(32)
    # This scales the range [0, 2³²) down to [0, n_folds).
    return ((high_bits * np.uint64(n_folds)) >> np.uint64(32)).astype(np.int8)


class Folds:
    """A sample's cells dealt into folds.

    `training[f]` is the sample with the cells of fold f missing, and `held_out[f]` the sample with
    only those cells. Both have all the respondents.
    """

    def __init__(
        self, sample: LocalSample, seed: int, item_keys: NDArray[np.intp], n_folds: int
    ) -> None:
        """Deal each cell by a hash of `seed`, its row, and its item's entry in `item_keys`."""
        salt = int(np.random.default_rng(seed).integers(2**62))
        # Each thread has folds of its own.
        blocks = make_blocks(*sample.take(), 0, sample.dtype, is_shared=False)
        blocks_with_folds = [
            (block, deal_cells(block, salt, item_keys, n_folds)) for block in blocks
        ]

        def view(fold: int, is_held_out: bool) -> LocalSample:
            """Return the sample with only this fold's cells, or else with all the others."""
            masked_blocks = [
                block.masked((cell_folds == fold) == is_held_out)
                for block, cell_folds in blocks_with_folds
            ]
            return LocalSample(masked_blocks, sample.n_categories, sample.workers)

        self.training = [view(fold, False) for fold in range(n_folds)]
        self.held_out = [view(fold, True) for fold in range(n_folds)]
        self._workers = sample.workers

    def measure(
        self,
        penalties: Sequence[float],
        fit: Callable[[int, float], Iterate],
        empty_errors: dict[int, float],
    ) -> ValidationCurve:
        """Measure the held-out errors of these values of λ, and return their curve.

        `fit(fold, λ)` must return the scores and item parameters fitted to `training[fold]`. The
        fits run side by side.

        A fold without any loading has the same model at every λ, which then changes only how soon
        the solver stops. So all such fits of a fold get the error of the first one. `empty_errors`
        has those errors by fold, from any earlier calls, and is updated.
        """

        def error_and_loadings(job: tuple[float, int]) -> tuple[float, Floats]:
            """Fit one (λ, fold), and return −log P of the held-out cells, and the loadings."""
            penalty, fold = job
            iterate = fit(fold, penalty)
            error = -float(point_likelihoods(self.held_out[fold], iterate)[1].sum())
            return error, iterate.parameters.loadings

        n_folds = len(self.training)
        jobs = list(product(penalties, range(n_folds)))
        measured, loadings = zip(*self._workers.parallel_map(error_and_loadings, jobs), strict=True)
        errors = [
            error if slopes.any() else empty_errors.setdefault(fold, error)
            for (_, fold), error, slopes in zip(jobs, measured, loadings, strict=True)
        ]
        return ValidationCurve(
            np.array(penalties), np.reshape(errors, (-1, n_folds)), np.array(loadings[::n_folds])
        )


def merged(first: ValidationCurve, second: ValidationCurve) -> ValidationCurve:
    """One curve, in rising order of λ, from two that were measured on the same folds."""
    penalties = np.concatenate([first.penalties, second.penalties])
    order = penalties.argsort()
    return ValidationCurve(
        penalties[order],
        np.concatenate([first.errors, second.errors])[order],
        np.concatenate([first.path, second.path])[order],
    )


def fine_grid(centre: float) -> list[float]:
    """Return the paper's second grid: five evenly spaced λ from `centre` / 5 to 5 × `centre`.

    They are rounded to ten digits, so that equal values compare equal.
    """
    return [float(f"{value:.10g}") for value in np.linspace(centre / 5, 5 * centre, 5)]


# Every decade with its second grid, less the value that nearly repeats one of the decade below.
_GRID = np.array(
    [value for power in range(-4, 13) for value in (10.0**power, *fine_grid(10.0**power)[1:])]
)


def keys_of_items(start: Parameters) -> NDArray[np.intp]:
    """The items' keys for dealing folds: the ranks of their linear predictors' variances; (J,).

    Unlike their positions, these follow the items through a shuffle or a reversal.
    """
    return np.argsort(np.argsort(start.eta_variance, kind="stable"))


class Validation:
    """The fast solver's cross-validation of one model, on folds that others may share.

    Each fit is `find_mode` on one fold's training cells, with the tolerance `tol`. It begins at the
    moment-based `start` with scores from its own training cells. A chain of warm starts would add
    up its iterations and drift toward the collapsed mode.
    """

    def __init__(
        self, folds: Folds, start: Parameters, table: ParameterTable, control: Control, tol: float
    ) -> None:
        """Score each fold's respondents under the `start`, which all values of λ then share."""
        self._folds, self._table, self._control, self._tol = folds, table, control, tol
        self._empty_errors: dict[int, float] = {}
        self._first_passes = folds.training[0].workers.parallel_map(
            lambda training: e_step(training, Iterate(start), POINT), folds.training
        )

    def measure(self, penalties: Sequence[float]) -> ValidationCurve:
        """The curve of these values of λ."""
        return self._folds.measure(penalties, self._fit, self._empty_errors)

    def search(self) -> ValidationCurve:
        """Search for the λ with the least held-out error, and return the curve of those tried.

        The search begins with λ = 10 and 100, and walks downhill on the paper's grids, past their
        ends if need be, until the error rises.
        """
        curve = self.measure(COARSE_GRID[-2:])
        while penalties := _next_penalties(curve):
            curve = merged(curve, self.measure(penalties))
        return curve

    def filled(self, curve: ValidationCurve) -> ValidationCurve:
        """A search's curve with the `filling` that it needs for its shape to be seen.

        The search stops one step under the best λ, so the first further value is a quarter of the
        best. The others halve the widest gaps on a log scale.
        """
        logs = sorted(np.log(curve.penalties))
        added = []
        if len(logs) < _FEWEST_TO_DRAW and curve.penalties[0] > curve.best / 3:
            added.append(np.log(curve.best / 4))
        while len(points := np.sort([*logs, *added])) < _FEWEST_TO_DRAW:
            widest = np.diff(points).argmax()
            added.append(points[widest : widest + 2].mean())
        if not added:
            return curve
        return replace(curve, filling=self.measure(np.exp(sorted(added)).tolist()))

    def _fit(self, fold: int, penalty: float) -> Iterate:
        """Find the joint mode of one fold's training cells under this λ."""
        training, first = self._folds.training[fold], self._first_passes[fold]
        return find_mode(training, first, self._table, self._control, penalty, self._tol).iterate


def _next_penalties(curve: ValidationCurve) -> list[float]:
    """Return the values of λ to measure next, or an empty list if the search is over.

    These are the best λ's neighbours on the fine grid that have not been measured. If the best λ is
    the smallest or the largest of four or more, it is the next power of ten beyond that end
    instead. The search also ends at an end of five or more values if the two least errors are equal
    to within _FLAT_TOLERANCE, unless even the smallest λ leaves no loading.
    """
    totals = curve.errors.sum(axis=1)
    measured = curve.penalties.tolist()
    best = curve.best
    # λ has ceased to matter: the curve is flat at this end.
    at_end = best in (measured[0], measured[-1]) and len(measured) > 4 and curve.path[0].any()
    if at_end and np.sort(totals)[1] - totals.min() < _FLAT_TOLERANCE * totals.min():
        return []
    # Still at an end: strides of ten find the decade sooner than the fine grid would.
    if best == measured[-1] and len(measured) > 3 and best < _PENALTY_RANGE[1]:
        return [10.0 ** (math.floor(math.log10(best) + 1e-9) + 1)]
    if best == measured[0] and len(measured) > 3 and best > _PENALTY_RANGE[0]:
        return [10.0 ** (math.ceil(math.log10(best) - 1e-9) - 1)]
    position = int(np.abs(np.log(_GRID / best)).argmin())
    neighbours = _GRID[max(position - 1, 0) : position + 2].tolist()
    unmeasured = [value for value in neighbours if value not in measured]
    # Look between the measured values before looking beyond them.
    between = [value for value in unmeasured if measured[0] < value < measured[-1]]
    if between:
        return between
    return unmeasured
