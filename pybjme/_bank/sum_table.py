"""The posterior of a factor given only a sum of answers, by the recursion of Lord and Wingersky.

There are J items with at most C categories. The recursion gives the probability of every sum at
each of M nodes of all factors, and those that are not scored are then averaged over.
"""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pybjme._errors import InputError
from pybjme._families.normal import normal_weights
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters

# Values of the scored factor, in its standard deviations: alone, and with points of the others.
_FINE, _COARSE = np.linspace(-8, 8, 801), np.linspace(-6, 6, 121)
_OTHER_POINTS = 512  # at each of its values
_MOST_SUMS = 20_000
_ENTRIES_AT_ONCE = 1 << 17


def sum_posteriors(
    parameters: Parameters, k: int, values: Floats, theta: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """Every possible sum, rising, with the mean and standard deviation of factor k given it.

    `values` (J, C) says what each category of the model's items counts as. `theta` has evenly
    spaced values to which factor k is confined, or is None for the whole normal distribution.
    """
    n_categories = parameters.n_categories.tolist()
    lowest, unit, steps = _whole_steps(
        [row[:n] for row, n in zip(values, n_categories, strict=True)]
    )
    n_sums = 1 + sum(max(item_steps) for item_steps in steps)
    if n_sums > _MOST_SUMS:
        raise InputError(
            f"These items have over {_MOST_SUMS:,} different sums. Take fewer items, or score the "
            "answers themselves."
        )
    mean, deviation = parameters.prior.means[0, k], parameters.covariance[k, k] ** 0.5
    z, weights, eta = _nodes(parameters, k, None if theta is None else (theta - mean) / deviation)
    totals = np.zeros((n_sums, 3))
    length = max(_ENTRIES_AT_ONCE // n_sums, 64)
    for start in range(0, len(z), length):
        run = slice(start, start + length)
        probabilities = parameters.kinds.probabilities(eta[run], parameters.intercepts)
        powers = weights[run, None] * z[run, None] ** np.arange(3)
        totals += _sum_probabilities(probabilities.transpose(1, 2, 0).copy(), steps) @ powers
    possible = np.flatnonzero(totals[:, 0] > 0)
    first, second = (totals[possible, 1:] / totals[possible, :1]).T
    sums = np.array([float(lowest + unit * int(n)) for n in possible])
    return sums, mean + deviation * first, deviation * np.sqrt(np.maximum(second - first**2, 0))


def _whole_steps(values: list[Floats]) -> tuple[Fraction, Fraction, list[list[int]]]:
    """The lowest sum, the unit of the sums, and each category's units above its item's lowest."""
    exact = [[Fraction(value).limit_denominator(1000) for value in row] for row in values]
    distances = [[value - min(row) for value in row] for row in exact]
    denominator = math.lcm(*(distance.denominator for row in distances for distance in row))
    numerator = math.gcd(*(int(distance * denominator) for row in distances for distance in row))
    unit = Fraction(numerator, denominator)
    steps = [[int(distance / unit) for distance in row] for row in distances]
    return sum(map(min, exact), Fraction(0)), unit, steps


def _sum_probabilities(probabilities: Floats, steps: list[list[int]]) -> Floats:
    """The probability of each sum at each node (sums, M), from those of the answers (J, C, M)."""
    sums = np.ones((1, probabilities.shape[2]))
    for by_category, item_steps in zip(probabilities, steps, strict=True):
        longer = np.zeros((len(sums) + max(item_steps), sums.shape[1]))
        for probability, step in zip(by_category, item_steps, strict=False):
            longer[step : step + len(sums)] += sums * probability
        sums = longer
    return sums


def _nodes(parameters: Parameters, k: int, z: Floats | None) -> tuple[Floats, Floats, Floats]:
    """Nodes of the population: factor k standardised (M,), their weights (M,), and each η (M, J).

    Any `z` has the standardised values to take. Each η is its regression on factor k plus a normal
    residual from the other factors. Where there is one, it takes Sobol's points, with its largest
    components on their first coordinates.
    """
    slopes, covariance = parameters.loadings, parameters.covariance
    with_factor = covariance[k] / covariance[k, k] ** 0.5
    variances, axes = np.linalg.eigh(covariance - np.outer(with_factor, with_factor))
    is_left = variances > 1e-10 * covariance.trace()
    residual_slopes = slopes @ (axes[:, is_left] * np.sqrt(variances[is_left]))
    directions, sizes, _ = np.linalg.svd(residual_slopes, full_matrices=False)
    components: NDArray = (directions * sizes)[:, sizes > 1e-6]
    if z is None:
        z = _COARSE if components.size else _FINE
    if components.size:
        z = np.repeat(z, _OTHER_POINTS)
    eta = slopes @ parameters.prior.means[0] + np.outer(z, slopes @ with_factor)
    if components.size:
        from scipy.stats import qmc  # slow to import, and seldom needed

        sobol = qmc.Sobol(components.shape[1], seed=0)
        points = sobol.random_base2(math.ceil(math.log2(len(z))))[: len(z)]
        eta += ndtri(np.clip(points, 1e-9, 1 - 1e-9)) @ components.T
    return z, normal_weights(z), eta
