"""Rules for integrating over a standard normal vector: grids, random points and spheres.

A rule has M nodes in K dimensions, in opposite pairs. They are laid out for a block of respondents
in tiles of `width` columns, and `place_nodes` later carries them to each respondent's posterior.
This file builds the rules, and `rule_choice.py` and `information_rule.py` choose among them.
"""

from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, roots_genlaguerre

from pybjme._engine.blocks import RespondentBlock
from pybjme._families.normal import normal_weights
from pybjme._kernels.lanes import WIDTH
from pybjme._kernels.layout import Floats, hermite_rule
from pybjme._kernels.marginal import GridRuns
from pybjme._kernels.nodes import draw_points
from pybjme._start.rotation import random_axes

_POOL_SIZE = 1 << 18
# In standard deviations: evenly spaced axes usually end here, and a grid's corners begin no sooner.
GRID_RADIUS = 6.5


class QuadratureRule(NamedTuple):
    """M nodes for each respondent of a block: M / 2 points, each followed by its opposite."""

    # (tiles, M / 2, K, width). All tiles may share one, which is WIDTH wide if all lanes do too.
    points: Floats
    weights: Floats  # (M,)
    # (M, K): the nodes before any respondent's random turn. Random points have none.
    coordinates: Floats | None = None
    is_grid: bool = False

    @property
    def nodes(self) -> Floats:
        """The points with their opposites, shape (tiles, M, K, width)."""
        return with_opposites(self.points)


class GridAxis(NamedTuple):
    """One axis of a grid: `n_nodes` Gauss-Hermite nodes, or if that is zero, evenly spaced ones."""

    n_nodes: int = 0
    spacing: float = 0.0
    radius: float = GRID_RADIUS  # where evenly spaced nodes end

    @property
    def rule(self) -> Floats:
        """The axis's nodes and their weights under a standard normal density, shape (n, 2)."""
        if self.n_nodes:
            return hermite_rule(self.n_nodes)
        n_steps = int(self.radius / self.spacing)
        nodes = self.spacing * np.arange(-n_steps, n_steps + 1)
        return np.column_stack([nodes, normal_weights(nodes)])


def with_opposites(points: Floats) -> Floats:
    """Follow each of n `points` (…, n, K, width) by its negative; shape (…, 2 n, K, width)."""
    pairs = np.stack([points, -points], axis=-3)
    return pairs.reshape(*points.shape[:-3], -1, *points.shape[-2:])


def grid_runs(rule: QuadratureRule, loadings: Floats) -> GridRuns:
    """Find the runs of a rule's points along which each item needs to be evaluated only once.

    On a grid, set k has the items whose last non-zero slope is on factor k. Its runs are the
    consecutive points that agree in their coordinates 0 to k. Any other rule has one set of all
    items, in which each point is a run. Factor k depends only on those coordinates, as a point goes
    to θ by the lower triangular root of the posterior covariance.

    The result has the items set by set, the edges of the runs set by set, and where each set starts
    in those two arrays, shape (sets + 1, 2).
    """
    n_items, n_factors = loadings.shape
    if rule.is_grid:
        last_factors = ((loadings != 0) * np.arange(n_factors)).max(axis=1)
        # (points + 1, K): where a coordinate differs from the previous point's, and at both ends.
        changes = np.diff(rule.points[0, :, :, 0], axis=0, prepend=np.inf, append=np.inf) != 0
        items = [np.flatnonzero(last_factors == k) for k in range(n_factors)]
        edges = [np.flatnonzero(changes[:, : k + 1].any(axis=1)) for k in range(n_factors)]
    else:
        items = [np.arange(n_items)]
        edges = [np.arange(rule.points.shape[1] + 1)]
    sizes = [(0, 0), *zip(map(len, items), map(len, edges), strict=True)]
    return GridRuns(np.concatenate(items), np.concatenate(edges), np.cumsum(sizes, axis=0))


def product_rule(block: RespondentBlock, n_factors: int, per_factor: int) -> QuadratureRule:
    """The grid with `per_factor` Gauss-Hermite nodes on every axis, in the block's precision."""
    return grid_rule((GridAxis(per_factor),) * n_factors, block.weights.dtype)


def random_rule(
    block: RespondentBlock, n_factors: int, n_points: int, keys: NDArray[np.uint64]
) -> QuadratureRule:
    """`n_points` standard normal nodes of equal weight for each respondent, in opposite pairs.

    A respondent's nodes depend only on their entry in `keys`, shape (n,).
    """
    n_tiles, _, width = block.weights.shape
    padded_keys = np.pad(keys, (0, n_tiles * width - len(keys))).reshape(n_tiles, width)
    values = np.empty((n_tiles, n_points // 2 * n_factors, width), block.weights.dtype)
    draw_points(_shuffled_quantiles(), padded_keys, values)
    points = values.reshape(n_tiles, -1, n_factors, width)
    return QuadratureRule(points, np.full(n_points, 1 / n_points))


def fresh_rule(
    block: RespondentBlock, n_factors: int, n_points: int, rng: np.random.Generator
) -> QuadratureRule:
    """`n_points` random nodes for each respondent, from a key that is newly drawn from `rng`."""
    keys = rng.bit_generator.random_raw(block.n_rows)
    return random_rule(block, n_factors, n_points, keys)


def spherical_rule(
    block: RespondentBlock, n_factors: int, n_spheres: int, aligned: bool = False
) -> QuadratureRule:
    """The 2 K ends of K orthogonal axes, on each of the spheres of a Gauss rule for the radius.

    The nodes' covariance is exactly the identity. The axes are turned at random for each
    respondent, so that the errors in higher moments average out. If `aligned`, all of a
    respondent's spheres have the same axes. The seed is the block's first row.
    """
    radii, sphere_weights = _sphere_radii(n_factors, n_spheres)
    rng = np.random.default_rng(block.first_row)
    axes = np.eye(n_factors) if aligned else random_axes(n_spheres, n_factors, rng)
    ends = (axes * radii[:, None, None]).reshape(-1, n_factors)
    turns = random_axes(block.n_rows, n_factors, rng)
    return _turned_rule(block, ends, sphere_weights.repeat(n_factors), turns)


def alternating_rule(block: RespondentBlock, n_factors: int) -> QuadratureRule:
    """Two spheres that take every other one of K orthogonal axes, and so have half the nodes.

    The two hold equal parts of the variance, so the nodes' covariance is still the identity. Over
    the respondents' random turns, the mean is that of `spherical_rule`. An odd K borrows one more
    axis, whose coordinate is dropped after the turn.
    """
    n_axes = n_factors + n_factors % 2
    radii = np.tile(_sphere_radii(n_axes, 2)[0], n_axes // 2)
    turns = random_axes(block.n_rows, n_axes, np.random.default_rng(block.first_row))
    return _turned_rule(block, np.diag(radii), 1 / radii**2, turns[:, :, :n_factors])


def _sphere_radii(n_factors: int, n_spheres: int) -> tuple[Floats, Floats]:
    """The Gauss rule for the length of a standard normal vector: its radii and their weights."""
    # Half the squared length has a gamma density with shape K / 2.
    half_squared_radii, weights = roots_genlaguerre(n_spheres, n_factors / 2 - 1)
    return np.sqrt(2 * half_squared_radii), weights


def _turned_rule(
    block: RespondentBlock, ends: Floats, weights: Floats, turns: Floats
) -> QuadratureRule:
    """The `ends` (M / 2, axes) with their opposites, times the `turns` (n, axes, K) of each row."""
    points = block.pack((ends @ turns).reshape(block.n_rows, -1))
    points = points.reshape(len(points), len(ends), turns.shape[2], -1)
    coordinates = with_opposites(ends[..., None])[..., 0]
    return QuadratureRule(points, weights.repeat(2) / weights.sum() / 2, coordinates)


def shared_spherical_rule(block: RespondentBlock, n_factors: int, n_spheres: int) -> QuadratureRule:
    """Nodes on spheres, with one random turn that all of the block's respondents share.

    That is enough for each respondent's posterior means.
    """
    first_respondent = replace(block, weights=block.weights[:1], n_rows=1)
    rule = spherical_rule(first_respondent, n_factors, n_spheres)
    width = block.weights.shape[2]
    return rule._replace(points=rule.points[..., :1].repeat(width, axis=3))


@lru_cache(64)
def grid_rule(axes: tuple[GridAxis, ...], dtype: np.dtype) -> QuadratureRule:
    """Every combination of the nodes of the `axes`, one axis a factor, but for the far corners.

    A node's weight is the product of its axes' weights. The last axis varies fastest, and all
    respondents share the rule.
    """
    axis_rules = [axis.rule for axis in axes]
    indices = np.indices([len(rule) for rule in axis_rules]).reshape(len(axis_rules), -1)
    grid = np.stack([rule[index] for rule, index in zip(axis_rules, indices, strict=True)], axis=1)
    points = grid[:, :, 0]
    weights = grid[:, :, 1].prod(axis=1)
    # The corners of a fine grid are most of its nodes, and far beyond the reach of its axes.
    is_kept = np.linalg.norm(points, axis=1) <= max(points.max() + 0.5, GRID_RADIUS)
    # The grid's second half mirrors its first, and a node at the centre is its own opposite.
    is_kept[(len(is_kept) + 1) // 2 :] = False
    weights[len(weights) // 2] /= 2
    first_half = points[is_kept, :, None]
    in_lanes = np.ascontiguousarray(first_half[None].repeat(WIDTH, axis=3), dtype)
    coordinates = with_opposites(first_half)[..., 0]
    return QuadratureRule(in_lanes, weights[is_kept].repeat(2), coordinates, is_grid=True)


@cache
def _shuffled_quantiles() -> Floats:
    """The standard normal quantiles at 2¹⁸ evenly spaced probabilities, in a fixed random order."""
    quantiles = ndtri((np.arange(_POOL_SIZE) + 0.5) / _POOL_SIZE).astype(np.float32)
    return np.random.default_rng(0).permutation(quantiles)
