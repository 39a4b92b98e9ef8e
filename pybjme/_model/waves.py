"""The model of all waves at once, in which a respondent has one row.

There are J items, K traits and T waves. An *instance* is one item at one wave, and there are I of
them, since an item may be absent from a wave. The model has the instances as its items. Its factor
t K + k is trait k at wave t. An item with several instances also has a facet over them, which is
its *stable part*: what a respondent's answers to it keep from wave to wave beyond the traits.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from pybjme._families.kinds import ItemKinds
from pybjme._kernels.layout import Floats
from pybjme._model.factor_model import FactorModel
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, FREE, Label, Marks, NamedStructure, ParameterTable

Numbers = NDArray[np.intp]

# The start of the correlations between waves and of the stable parts' slopes. EM is slow to leave
# a slope of zero.
_STARTING_STABILITY = 0.5


@dataclass(frozen=True, eq=False)
class WaveLayout:
    """Which item each instance is, and at which wave. They are in the order of the waves."""

    is_asked: Marks  # (T, J)

    @property
    def n_waves(self) -> int:
        """The number of waves, T."""
        return len(self.is_asked)

    @cached_property
    def waves(self) -> Numbers:
        """Each instance's wave, shape (I,)."""
        return np.nonzero(self.is_asked)[0]

    @cached_property
    def items(self) -> Numbers:
        """Each instance's item, shape (I,)."""
        return np.nonzero(self.is_asked)[1]

    @cached_property
    def firsts(self) -> Numbers:
        """Each item's earliest instance, shape (J,)."""
        return np.unique(self.items, return_index=True)[1]

    @property
    def repeated(self) -> Marks:
        """Which items are at several waves, shape (J,)."""
        return self.is_asked.sum(axis=0) > 1

    @property
    def members(self) -> Marks:
        """The instances of each stable part, shape (I, repeated items)."""
        return self.items[:, None] == np.flatnonzero(self.repeated)

    def spread(self, by_trait: Floats) -> Floats:
        """Put the items' values on the traits (J, K) at their instances' waves; shape (I, T K)."""
        values = np.zeros((len(self.items), self.n_waves, by_trait.shape[1]))
        values[np.arange(len(self.items)), self.waves] = by_trait[self.items]
        return values.reshape(len(self.items), -1)

    def gathered(self, by_factor: NDArray) -> NDArray:
        """Each instance's values on the traits of its own wave; from shape (I, T K) to (I, K)."""
        values = by_factor.reshape(len(self.items), self.n_waves, -1)
        return values[np.arange(len(self.items)), self.waves]

    def of_firsts(self, by_factor: NDArray) -> NDArray:
        """Each item's values on the traits at its earliest instance; from (I, T K) to (J, K)."""
        return self.gathered(by_factor)[self.firsts]

    def kinds_of(self, kinds: ItemKinds) -> ItemKinds:
        """The kinds of the instances. Those of one item share the prior of its guessing."""
        kinds = kinds.of(self.items.tolist())
        if not kinds.has_guessing.any():
            return kinds
        prior = kinds.asymptote_prior
        weights = prior.weights / self.is_asked.sum(axis=0)[self.items]
        return replace(kinds, given_prior=prior._replace(weights=weights))

    def origins(self, has_slope: Marks) -> Numbers:
        """For each wave and trait, the earliest wave to which common items link it; shape (T, K).

        `has_slope` (J, K) marks the items that count as common. It is −1 where a wave has none.
        """
        origins = np.full((self.n_waves, has_slope.shape[1]), -1)
        for k, is_member in enumerate(has_slope.T):
            is_asked = self.is_asked[:, is_member]
            sets = connected_components(is_asked @ is_asked.T)[1]
            origins[:, k] = np.where(is_asked.any(axis=1), (sets[:, None] == sets).argmax(1), -1)
        return origins


def wave_start(layout: WaveLayout, items: Parameters, n_groups: int) -> Parameters:
    """Starting values for all waves, from a model of the J `items` that pools the waves."""
    stability = _STARTING_STABILITY + (1 - _STARTING_STABILITY) * np.eye(layout.n_waves)
    covariance = np.kron(stability, items.covariance)
    loadings = layout.spread(items.loadings)
    is_measured = loadings.any(axis=0)
    covariance = np.where(np.outer(is_measured, is_measured), covariance, np.eye(len(covariance)))
    kinds = layout.kinds_of(items.kinds)
    start = Parameters.plain(loadings, items.intercepts[layout.items], kinds, covariance)
    start = start.with_facets(_STARTING_STABILITY * layout.members)
    factors = FactorModel.saturated(
        start.prior.means.repeat(n_groups, axis=0), start.covariances.repeat(n_groups, axis=0)
    )
    dif, shares = start.dif.repeat(n_groups, axis=0), start.shares.repeat(n_groups, axis=0)
    return replace(start, dif=dif, shares=shares, factors=factors)


def wave_table(
    layout: WaveLayout,
    start: Parameters,
    *,
    own_slopes: Marks | bool = False,
    own_intercepts: Marks | bool = False,
    by_group: Marks | bool = False,
) -> ParameterTable:
    """The table of a model with the zeros, the groups and the covariates of `start`.

    An item's instances share their parameters, unless the masks (J,) give it its `own_slopes` or
    `own_intercepts` at every wave. They always share the stable part's slope and any guessing.
    The groups share the instances, except that those of the items `by_group` have a shift and
    slopes of their own in each.

    A trait's mean is free where shared intercepts link its wave to an earlier one, and its variance
    where shared slopes do. Elsewhere it is standard in the reference group.
    """
    n_dense, n_items = start.n_dense, layout.is_asked.shape[1]
    slopes = start.loadings[:, :n_dense]
    own_slopes, own_intercepts = (np.broadcast_to(m, n_items) for m in (own_slopes, own_intercepts))
    table = ParameterTable.from_pattern(start.kinds, (slopes != 0).astype(float))
    if start.n_groups > 1:
        table = table.in_groups(start.n_groups, np.zeros(len(slopes), bool))
    if start.has_facets:
        table = table.with_factors("facet", FREE * (start.loadings[:, n_dense:] != 0))
    if start.observed is not None:
        table = table.with_covariates(start.observed.means.shape[1])

    has_slope = layout.of_firsts(slopes != 0)
    waves = np.arange(layout.n_waves)[:, None]
    for block, is_own in (("means", own_intercepts), ("covariances", own_slopes)):
        origins = layout.origins(has_slope & ~is_own[:, None])
        linked = np.flatnonzero((origins >= 0) & (origins < waves))
        table.statuses[block][(0, linked) if block == "means" else (0, linked, linked)] = FREE
    absent = np.flatnonzero(~slopes.any(axis=0))
    table.statuses["means"][:, absent] = table.statuses["regression"][:, :, absent] = FIXED
    table.statuses["covariances"][:, absent] = table.statuses["covariances"][:, :, absent] = FIXED

    differs = np.broadcast_to(by_group, n_items)[layout.items]
    table.statuses["dif"][1:, differs, :n_dense] = FREE * (slopes[differs] != 0)
    table.statuses["dif"][1:, differs, table.n_factors] = FREE

    labels = _item_labels(layout, table, own_slopes, own_intercepts)
    n_labels = max(int(block.max()) for block in labels.values())
    named = NamedStructure.of_keys(np.sign(slopes), is_key=False)
    named = named._replace(labels=(Label(""),) * n_labels)
    return replace(table, labels=table.labels | labels, named=named, is_structured=True)


def _item_labels(
    layout: WaveLayout,
    table: ParameterTable,
    own_slopes: Marks,
    own_intercepts: Marks,
) -> dict[str, NDArray[np.int32]]:
    """Number the slopes and the intercepts from 1, with one number for those that are shared."""
    n_factors, n_intercepts = table.n_factors, table.kinds.row_length
    n_traits = len(table.having("trait")) // layout.n_waves
    instances, firsts = np.arange(len(layout.items)), layout.firsts[layout.items]

    # The instance that owns each parameter, and which of that instance's parameters it is.
    slope_owners = np.where(own_slopes[layout.items], instances, firsts)[:, None].repeat(
        n_factors, axis=1
    )
    slope_owners[:, table.having("facet")] = firsts[:, None]
    slope_places = np.arange(n_factors) % n_traits
    slope_places[table.having("facet")] = n_traits

    is_own = own_intercepts[layout.items, None] & ~table.kinds.is_asymptote
    intercept_owners = np.where(is_own, instances[:, None], firsts[:, None])

    owners = np.hstack([slope_owners, intercept_owners])
    places = np.r_[slope_places, n_traits + 1 + np.arange(n_intercepts)]
    is_estimated = np.hstack([table.statuses["loadings"], table.statuses["intercepts"]]) != FIXED
    keys = (owners * (places.max() + 1) + places)[is_estimated]
    labels = np.zeros(owners.shape, np.int32)
    labels[is_estimated] = 1 + np.unique(keys, return_inverse=True)[1]
    return {"loadings": labels[:, :n_factors], "intercepts": labels[:, n_factors:]}


def shifted_items(layout: WaveLayout, table: ParameterTable) -> Marks:
    """Which items have parameters of their own at some wave in this table, shape (J,)."""
    n_dense = len(table.having("trait"))
    slopes = layout.gathered(table.labels["loadings"][:, :n_dense])
    labels = np.hstack([slopes, table.labels["intercepts"]])
    differs = (labels != labels[layout.firsts[layout.items]]).any(axis=1)
    return np.bincount(layout.items, differs) > 0


def one_occasion(layout: WaveLayout, parameters: Parameters) -> Parameters:
    """The model of the J items on one occasion, in the reference group at the first wave.

    An item has the parameters of its earliest instance, and its stable part as a facet of its own.
    """
    n_dense, firsts = parameters.n_dense, layout.firsts
    slopes = layout.of_firsts(parameters.loadings[:, :n_dense])
    factors = first_factors(layout, parameters)
    covariance = parameters.covariance[np.ix_(factors, factors)]
    kinds = parameters.kinds.of(firsts.tolist())
    if kinds.has_guessing.any():
        prior = kinds.asymptote_prior
        weights = prior.weights * layout.is_asked.sum(axis=0)
        kinds = replace(kinds, given_prior=prior._replace(weights=weights))
    model = Parameters.plain(slopes, parameters.intercepts[firsts], kinds, covariance)
    return model.with_facets(np.abs(parameters.loadings[firsts, n_dense:]))


def first_factors(layout: WaveLayout, parameters: Parameters) -> Numbers:
    """The factor that is each trait at the first wave that measures it, shape (K,)."""
    is_measured = parameters.in_use[: parameters.n_dense].reshape(layout.n_waves, -1)
    n_traits = is_measured.shape[1]
    return is_measured.argmax(axis=0) * n_traits + np.arange(n_traits)


def freeing(layout: WaveLayout, start: Parameters, items: Marks) -> ParameterTable:
    """The table in which these `items` (J,) differ by wave and group, and so measure no change."""
    return wave_table(layout, start, own_slopes=items, own_intercepts=items, by_group=items)
