"""The derivatives of the model of the factors in its estimated parameters.

They are taken by complex steps (Squire and Trapp, 1998, SIAM Review): the imaginary part of
f(x + ih) is h f′(x), to rounding. So the model's formulas are all there is to write, and a
derivative that is zero comes out as exactly zero.

A "stepped" model is a `FactorModel` with complex blocks and a new first axis of length Q, along
which one parameter after the other has ih added. A `numbering` gives each entry of each block its
index in the vector of estimated parameters (its "number"), or −1. Shapes use G groups and P
covariates.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pybjme._kernels.layout import Floats
from pybjme._model.blocks import FACTOR_BLOCKS, Blocks
from pybjme._model.factor_model import FactorModel, ObservedMoments
from pybjme._model.normal import NormalRegression

_STEP = 1e-30  # h
_VALUES_AT_ONCE = 500_000  # limits the memory of a batch of steps


class ComplexSteps:
    """Takes a complex step in each parameter of a group's factors, for all groups at once.

    Step q moves, in each group g, the parameter with the number `numbers[g, q]`. A group's moments
    depend only on its part of the blocks, so the groups can share a step.
    """

    def __init__(self, numbering: Blocks) -> None:
        blocks = {name: numbering[name] for name in FACTOR_BLOCKS}
        # Blocks without an estimated parameter need no step.
        self._numbering = {name: block for name, block in blocks.items() if (block >= 0).any()}
        n_groups = len(blocks["means"])
        by_group = np.hstack([block.reshape(n_groups, block[0].size) for block in blocks.values()])
        distinct = [np.unique(numbers[numbers >= 0]) for numbers in by_group]
        # (G, Q): the sorted numbers of each group's parameters, padded with −1.
        self.numbers = np.full((n_groups, max(map(len, distinct))), -1)
        for row, group_numbers in zip(self.numbers, distinct, strict=True):
            row[: len(group_numbers)] = group_numbers

    def taken(self, factors: FactorModel, parameters: slice = slice(None)) -> FactorModel:
        """Return the model with ih added to one parameter after the other, along a new first axis.

        `parameters` selects which of the Q steps are taken. All entries that share a number move
        together. The function `derivative` turns any result of that model into its derivatives.
        """
        stepped_numbers = self.numbers.T[parameters]  # (steps, G)
        blocks = {}
        for name, numbers in self._numbering.items():
            broadcast_shape = (*stepped_numbers.shape, *[1] * (numbers.ndim - 1))
            is_moved = (numbers == stepped_numbers.reshape(broadcast_shape)) & (numbers >= 0)
            blocks[name] = factors.blocks[name] + _STEP * 1j * is_moved
        return _with_step_axis(factors.with_blocks(blocks), len(stepped_numbers))

    def in_runs(self, factors: FactorModel) -> Iterator[tuple[NDArray[np.intp], FactorModel]]:
        """Take the steps of a one-group model in batches, to limit the memory.

        Yields the numbers of a batch's parameters, and the model after a step in each of them.
        """
        values_per_step = (factors.n_variables + factors.n_covariates) ** 2
        batch_size = max(_VALUES_AT_ONCE // values_per_step, 1)
        for first in range(0, self.numbers.shape[1], batch_size):
            batch = slice(first, first + batch_size)
            yield self.numbers[0, batch], self.taken(factors, batch)


def with_covariate_steps(
    factors: FactorModel, mean_moves: Floats, covariance_moves: Floats
) -> FactorModel:
    """Return the model after Q complex steps in the covariates' moments, along a new first axis.

    The reference group's mean covariates, at which the model is centred, move in the directions
    `mean_moves` (Q, P). The groups' covariances of the covariates move in the directions
    `covariance_moves` (Q, G, P, P).
    """
    assert factors.observed is not None
    n_covariates = factors.n_covariates
    means, covariances = factors.observed
    centre = means[0, :n_covariates] if factors.centre is None else factors.centre
    stepped_centre = centre + _STEP * 1j * mean_moves[:, None]
    covariate_covariances = covariances[:, :n_covariates, :n_covariates]
    observed = ObservedMoments(means, covariate_covariances + _STEP * 1j * covariance_moves)
    stepped = replace(factors, observed=observed, centre=stepped_centre)
    return _with_step_axis(stepped, len(mean_moves))


def _with_step_axis(factors: FactorModel, n_steps: int) -> FactorModel:
    """Broadcast the means, covariances and regression to a first axis of length `n_steps`.

    These blocks can pass into the implied moments unchanged, so they need that axis even if no step
    moves them.
    """
    blocks = {}
    for name, n_axes in (("means", 2), ("covariances", 3), ("regression", 3)):
        values = factors.blocks[name]
        blocks[name] = np.broadcast_to(values, (n_steps, *values.shape[-n_axes:]))
    return factors.with_blocks(blocks)


def derivative(stepped: NDArray) -> Floats:
    """The derivatives Im(f) / h of an array f that was computed from a stepped model."""
    return np.imag(stepped) / _STEP


def derivatives(stepped: NormalRegression) -> NormalRegression:
    """The derivatives Im(f) / h of the means, slopes and covariances of a stepped regression.

    They are returned in the fields of a `NormalRegression`, with the parameters along a first axis.
    """
    return NormalRegression(*map(derivative, (stepped.means, stepped.slopes, stepped.covariances)))
