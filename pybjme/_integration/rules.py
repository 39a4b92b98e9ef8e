"""Points for integrating over a standard normal vector, laid out for `place_nodes`."""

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

_POOL = 1 << 18
_CORNERS_FROM = 6.5


class QuadratureRule(NamedTuple):
    """M nodes for each respondent of a block: M / 2 points, each followed by its opposite."""

    # (tiles, M / 2, K, width). All tiles may share one, which is WIDTH wide if all lanes do too.
    points: Floats
    weights: Floats  # (M,)
    coordinates: Floats | None = None  # (M, K): the nodes before each respondent's own turn
    is_grid: bool = False

    @property
    def nodes(self) -> Floats:
        """The points with their opposites, shape (tiles, M, K, width)."""
        return with_opposites(self.points)


class GridAxis(NamedTuple):
    """One axis of a grid: so many Gauss-Hermite nodes, or else nodes with an even spacing."""

    n_nodes: int = 0
    spacing: float = 0.0

    @property
    def rule(self) -> Floats:
        """The nodes and their weights, shape (n, 2)."""
        if self.n_nodes:
            return hermite_rule(self.n_nodes)
        n_steps = int(_CORNERS_FROM / self.spacing)
        nodes = self.spacing * np.arange(-n_steps, n_steps + 1)
        return np.column_stack([nodes, normal_weights(nodes)])


def with_opposites(points: Floats) -> Floats:
    """Each point (…, n, K, width) followed by its opposite."""
    return np.stack([points, -points], axis=-3).reshape(*points.shape[:-3], -1, *points.shape[-2:])


def levels_for(rule: QuadratureRule, loadings: Floats) -> GridRuns:
    """The items by their last factor, with the runs of points that are the same up to that one."""
    n_items, n_factors = loadings.shape
    items, edges = [np.arange(n_items)], [np.arange(rule.points.shape[1] + 1)]
    if rule.is_grid:
        last = ((loadings != 0) * np.arange(n_factors)).max(axis=1)
        changes = np.diff(rule.points[0, :, :, 0], axis=0, prepend=np.inf, append=np.inf) != 0
        items = [np.flatnonzero(last == k) for k in range(n_factors)]
        edges = [np.flatnonzero(changes[:, : k + 1].any(axis=1)) for k in range(n_factors)]
    sizes = [(0, 0), *zip(map(len, items), map(len, edges), strict=True)]
    return GridRuns(np.concatenate(items), np.concatenate(edges), np.cumsum(sizes, axis=0))


def product_rule(block: RespondentBlock, n_factors: int, per_factor: int) -> QuadratureRule:
    """Gauss-Hermite nodes on every axis."""
    return grid_rule((GridAxis(per_factor),) * n_factors, block.weights.dtype)


def random_rule(
    block: RespondentBlock, n_factors: int, n_points: int, keys: NDArray[np.uint64]
) -> QuadratureRule:
    """Random points. A respondent's follow from their key."""
    n_tiles, _, width = block.weights.shape
    points = np.empty((n_tiles, n_points // 2 * n_factors, width), block.weights.dtype)
    padded = np.pad(keys, (0, n_tiles * width - len(keys))).reshape(n_tiles, width)
    draw_points(_pool(), padded, points)
    return QuadratureRule(
        points.reshape(n_tiles, -1, n_factors, width), np.full(n_points, 1 / n_points)
    )


def fresh_rule(
    block: RespondentBlock, n_factors: int, n_points: int, rng: np.random.Generator
) -> QuadratureRule:
    """The same with random keys."""
    return random_rule(block, n_factors, n_points, rng.bit_generator.random_raw(block.n_rows))


def spherical_rule(
    block: RespondentBlock, n_factors: int, n_spheres: int, aligned: bool = False
) -> QuadratureRule:
    """The ends of orthogonal axes on the spheres of a Gauss rule for the radius.

    Their covariance is exactly the identity. The axes are turned at random for each respondent, so
    that the errors in higher moments average out. If `aligned`, all spheres have the same axes.
    """
    half_squares, shares = roots_genlaguerre(n_spheres, n_factors / 2 - 1)
    rng = np.random.default_rng(block.first_row)
    axes = np.eye(n_factors) if aligned else random_axes(n_spheres, n_factors, rng)
    ends = (axes * np.sqrt(2 * half_squares)[:, None, None]).reshape(-1, n_factors)
    points = block.pack(
        (ends @ random_axes(block.n_rows, n_factors, rng)).reshape(block.n_rows, -1)
    )
    weights = np.repeat(shares, 2 * n_factors)
    points = points.reshape(len(points), len(ends), n_factors, -1)
    return QuadratureRule(points, weights / weights.sum(), with_opposites(ends[..., None])[..., 0])


def shared_spherical_rule(block: RespondentBlock, n_factors: int, n_spheres: int) -> QuadratureRule:
    """The same with one turn for the whole block, which is enough for each respondent's means."""
    one = spherical_rule(replace(block, weights=block.weights[:1], n_rows=1), n_factors, n_spheres)
    return one._replace(points=one.points[..., :1].repeat(block.weights.shape[2], axis=3))


@lru_cache(64)
def grid_rule(axes: tuple[GridAxis, ...], dtype: np.dtype) -> QuadratureRule:
    """Every combination of the nodes of the axes, one axis a factor."""
    rules = [axis.rule for axis in axes]
    places = np.indices([len(rule) for rule in rules]).reshape(len(rules), -1)
    grid = np.stack([rule[place] for rule, place in zip(rules, places, strict=True)], axis=1)
    points, weights = grid[:, :, 0], grid[:, :, 1].prod(axis=1)
    # The corners of a fine grid are most of its nodes, and far beyond the reach of its axes.
    kept = np.linalg.norm(points, axis=1) <= max(points.max() + 0.5, _CORNERS_FROM)
    # The grid's second half mirrors its first, and a node at the centre is its own opposite.
    kept[(len(kept) + 1) // 2 :] = False
    weights[len(weights) // 2] /= 2
    half = points[kept, :, None]
    lanes = np.ascontiguousarray(half[None].repeat(WIDTH, axis=3), dtype)
    return QuadratureRule(lanes, weights[kept].repeat(2), with_opposites(half)[..., 0], True)


@cache
def _pool() -> Floats:
    """The normal distribution's quantiles in a random order."""
    quantiles = ndtri((np.arange(_POOL) + 0.5) / _POOL).astype(np.float32)
    return np.random.default_rng(0).permutation(quantiles)
