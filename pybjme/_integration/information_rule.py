"""Which rule integrates over θ for the standard errors, and how many nodes it has.

K counts all factors, and η is an item's linear predictor. The limits are those of the default
`Control`.

| when      | rule       | its size is set by                   |
|-----------|------------|--------------------------------------|
| K ≤ 2     | fine grids | the spread of η: 5, 9 or 21 a factor |
| facets    | spheres    | the answers' skew; at least 18 nodes |
| otherwise | spheres    | the spread of η: 2 to 4 spheres      |

Without facets, a steep item with guessing raises the spheres for one matrix to 32.

- A *fine grid* has evenly spaced nodes on the axes along which a respondent's items are too steep
  for Gauss-Hermite nodes of the size given.
- *Spheres* have 2 K nodes each, and exact second moments.

Spheres for one matrix of all parameters cover the dense factors, and each facet is integrated out
at every node. Grids cover all K factors, as do the spheres for the sandwich or for the items one by
one. Every rule is handed out as `Integral`s, each of which pairs some of a block's respondents with
their rule.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pybjme._control import Control
from pybjme._engine.passes import eta_deviations
from pybjme._engine.sample import Sample
from pybjme._integration.facets import facet_nodes
from pybjme._integration.grids import FINE_GRIDS_UP_TO, eta_spreads, on_fine_grids
from pybjme._integration.integral import Integral
from pybjme._integration.posterior import Posterior
from pybjme._integration.rules import (
    alternating_rule,
    shared_spherical_rule,
    spherical_rule,
)
from pybjme._model.parameters import Parameters

Rows = NDArray[np.intp]


def has_flat_ridges(parameters: Parameters, control: Control) -> bool:
    """Whether an item with guessing is so steep that almost nothing is known along its ridge."""
    is_steep = parameters.eta_variance > control.rough_sandwich_slope**2
    return bool((is_steep & parameters.kinds.has_guessing).any())


def _n_spheres(sample: Sample, parameters: Parameters, n_covered: int, control: Control) -> int:
    """Two to four spheres, by the widest posterior of any item's η; two for over eight factors."""
    if n_covered > 8:
        return 2
    widest = eta_deviations(sample, parameters).max()
    return 2 + int(np.searchsorted(control.sphere_limits, widest))


def _typical_share_at_an_end(sample: Sample) -> float:
    """The median item's share of answers in the fuller of its two end categories.

    Such an answer bounds θ on one side only, and so skews its posterior.
    """
    counts = sample.counts
    highest = counts[np.arange(len(counts)), sample.n_categories - 1]
    return float(np.median(np.maximum(counts[:, 0], highest) / np.maximum(counts.sum(axis=1), 1)))


@dataclass(frozen=True)
class InformationRule:
    """The rule for standard errors: fine grids for up to two factors in all, and otherwise spheres.

    In a long test nearly all information on the factors' origin and unit is missing. What is left
    would be lost in the error of plain random points, so these rules have exact second moments.
    """

    n_factors: int  # those that the rule covers
    size: int  # a grid's Gauss-Hermite nodes a factor, or the number of spheres
    # Each facet's own nodes, if the rule covers only the dense factors.
    nodes_per_facet: NDArray[np.intp] | None = None

    @classmethod
    def for_one_matrix(
        cls, sample: Sample, parameters: Parameters, control: Control
    ) -> "InformationRule":
        """The rule for the information of all parameters: Louis's, but with facets integrated out.

        Spheres over all factors would meet a steep facet at too few values.
        """
        rule = cls.for_louis(sample, parameters, control)
        if rule.is_grid:
            return rule
        if not parameters.has_facets:
            if has_flat_ridges(parameters, control):
                return replace(rule, size=control.spheres_for_ridges)
            return rule
        n_spheres = max(math.ceil(control.nodes_beside_facets / 2 / parameters.n_dense), 2)
        if _typical_share_at_an_end(sample) < control.skewing_share:
            return cls(parameters.n_dense, n_spheres, facet_nodes(parameters))
        n_spheres = max(n_spheres, 3, _n_spheres(sample, parameters, parameters.n_dense, control))
        # With the facets' nodes that do for the gradient, errors at a slope of 3 were 4 % too
        # large.
        return cls(parameters.n_dense, n_spheres, facet_nodes(parameters) + 2)

    @classmethod
    def for_louis(
        cls, sample: Sample, parameters: Parameters, control: Control
    ) -> "InformationRule":
        """The rule over all factors, which grows with the widest posterior of any item's η."""
        n_factors = parameters.n_factors
        if n_factors > FINE_GRIDS_UP_TO:
            return cls(n_factors, _n_spheres(sample, parameters, n_factors, control))
        if eta_deviations(sample, parameters).max() > control.node_limits[0]:
            return cls(n_factors, 21 if n_factors == 1 else 9)
        return cls(n_factors, 5)

    @classmethod
    def for_gradient_totals(
        cls, sample: Sample, parameters: Parameters, control: Control
    ) -> "InformationRule":
        """The rule for the clusters' summed gradients: Louis's grid, or half as many spheres.

        A posterior mean needs fewer nodes than a covariance does.
        """
        rule = cls.for_louis(sample, parameters, control)
        return rule if rule.is_grid else replace(rule, size=(rule.size + 1) // 2)

    @classmethod
    def for_gradient_products(
        cls, sample: Sample, parameters: Parameters, control: Control
    ) -> "InformationRule":
        """The rule for the gradients' outer products: Louis's grid, or four times the spheres."""
        rule = cls.for_louis(sample, parameters, control)
        return rule if rule.is_grid else replace(rule, size=rule.size * 4)

    @property
    def integrates_facets(self) -> bool:
        """Whether each facet is integrated out at every node of the dense factors."""
        return self.nodes_per_facet is not None

    @property
    def is_grid(self) -> bool:
        """Whether the nodes lie on fine grids, and not on spheres."""
        return self.n_factors <= FINE_GRIDS_UP_TO and not self.integrates_facets

    @property
    def n_nodes(self) -> int:
        """The nodes of a respondent. Steep items add to a grid's, and a sketch can halve them."""
        if self.is_grid:
            return self.size**self.n_factors
        return 2 * self.n_factors * self.size

    def tiles_for_covariances(
        self, posterior: Posterior, n_gradients: int, usual_weight: float, is_sketched: bool
    ) -> Iterator[Integral]:
        """Yield a block one tile at a time, in any order, for sums of posterior covariances.

        On grids, tiles are cut until `n_gradients` values at every node fit into memory. Spheres
        are turned at random for each respondent, so a row of several times the `usual_weight` is
        split into copies. If the gradients are to be sketched, all spheres have the same axes.
        Beside facets, where each node stands for many, two spheres then share those axes out.
        """
        if self.is_grid:
            spreads = eta_spreads(posterior, self.n_factors)
            for _rows, part, rule in on_fine_grids(posterior, spreads, self.size):
                for tile in part.in_short_tiles(n_gradients * len(rule.weights)):
                    yield Integral(tile, rule)
            return
        for part, _copy_numbers in posterior.split_heavy_rows(usual_weight):
            for tile in part.in_tiles():
                if is_sketched and self.integrates_facets and self.size == 2:
                    rule = alternating_rule(tile.block, self.n_factors)
                else:
                    rule = spherical_rule(tile.block, self.n_factors, self.size, is_sketched)
                yield Integral(tile, rule, self.nodes_per_facet)

    def tiles_for_means(self, posterior: Posterior) -> Iterator[tuple[Rows, Integral]]:
        """Yield a block one tile at a time, with the tile's rows in it, for posterior means.

        No row is repeated, and spheres have one turn for the whole block.
        """
        block = posterior.block
        if self.is_grid:
            spreads = eta_spreads(posterior, self.n_factors)
            parts = list(on_fine_grids(posterior, spreads, self.size))
        else:
            spheres = shared_spherical_rule(block, self.n_factors, self.size)
            parts = [(np.arange(block.n_rows), posterior, spheres)]
        for rows, part, rule in parts:
            for tile in part.in_tiles():
                yield rows[tile.rows_within(part)], Integral(tile, rule)
