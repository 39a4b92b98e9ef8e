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
    """A step in each of the Q parameters that act on a group, for all groups side by side."""

    def __init__(self, numbering: Blocks) -> None:
        blocks = {name: numbering[name] for name in FACTOR_BLOCKS}
        self._numbering = {name: own for name, own in blocks.items() if (own >= 0).any()}
        n_groups = len(blocks["means"])
        rows = np.hstack([own.reshape(n_groups, own[0].size) for own in blocks.values()])
        used = [np.unique(row[row >= 0]) for row in rows]
        # (G, Q): the numbers of each group's parameters, padded with −1.
        self.numbers = np.full((n_groups, max(map(len, used))), -1)
        for row, own in zip(self.numbers, used, strict=True):
            row[: len(own)] = own

    def taken(self, factors: FactorModel, parameters: slice = slice(None)) -> FactorModel:
        """The model after each step, along a first axis. `derivative` takes its results apart."""
        wanted, blocks = self.numbers.T[parameters], {}
        for name, numbers in self._numbering.items():
            shape = (*wanted.shape, *[1] * (numbers.ndim - 1))
            is_moved = (numbers == wanted.reshape(shape)) & (numbers >= 0)
            blocks[name] = factors.blocks[name] + _STEP * 1j * is_moved
        return _stacked(factors.with_blocks(blocks), len(wanted))

    def in_runs(self, factors: FactorModel) -> Iterator[tuple[NDArray[np.intp], FactorModel]]:
        """For a model of one group: a few parameters' numbers at a time, with their steps."""
        size = (factors.n_variables + factors.n_covariates) ** 2
        length = max(_VALUES_AT_ONCE // size, 1)
        for first in range(0, self.numbers.shape[1], length):
            run = slice(first, first + length)
            yield self.numbers[0, run], self.taken(factors, run)


def with_other_covariates(
    factors: FactorModel, of_centre: Floats, of_spreads: Floats
) -> FactorModel:
    """The model after Q steps in the moments of the covariates, as `ComplexSteps.taken` gives it.

    The reference group's means move by `of_centre` (Q, P), and the groups' covariances by
    `of_spreads` (Q, G, P, P).
    """
    assert factors.observed is not None
    n, (means, covariances) = factors.n_covariates, factors.observed
    centre = means[0, :n] if factors.centre is None else factors.centre
    observed = ObservedMoments(means, covariances[:, :n, :n] + _STEP * 1j * of_spreads)
    moved = replace(factors, observed=observed, centre=centre + _STEP * 1j * of_centre[:, None])
    return _stacked(moved, len(of_centre))


def _stacked(factors: FactorModel, n_steps: int) -> FactorModel:
    """With the axis of the steps on the blocks that reach the moments unchanged."""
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
