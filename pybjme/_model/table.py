"""The parameter table: whether each parameter of each block is estimated, and how."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._families.kinds import ItemKinds
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import (
    BLOCKS,
    Axis,
    Blocks,
    Role,
    along,
    for_groups,
    of_factors,
    place_of,
    with_factor,
)
from pybjme._model.parameters import Parameters
from pybjme._model.paths import PathModel

# FIXED: zero or, for a covariance of the reference group, the table's value. FREE: estimated.
# PENALISED: estimated if the data need it, and otherwise zero.
# TIED: estimated, with one size along the first axis, as for all tied slopes of a factor. Each
# keeps its sign, and the parameter is the first of them. Slopes with label n have TIED + n.
# IMPLIED: a covariance that follows from the paths.
IMPLIED, FIXED, FREE, PENALISED, TIED = range(-1, 4)

Members = NDArray[np.bool_]  # (J, F): the items of each facet. An item is in one at most.


class Named(NamedTuple):
    """What the option `model` says of its K traits, beyond their zeros. Their order is kept."""

    keys: Floats  # (J, K): 1 for a named item, −1 for a reversed one, and otherwise 0
    ties: NDArray[np.intp]  # (J, K): each slope's label, counted from 1, or 0
    labels: tuple[str, ...]
    paths: PathModel | None
    is_key: bool  # a mapping, which says what each sum score is made of

    @property
    def is_signed(self) -> NDArray[np.bool_]:
        """The traits whose keys say which items are reversed, shape (K,)."""
        return (self.keys.min(axis=0) < 0) & self.is_key

    @property
    def sharing(self) -> NDArray[np.bool_]:
        """The traits that have a label in common with another, and so one unit; shape (K,)."""
        has = (self.ties[..., None] == 1 + np.arange(len(self.labels))).any(axis=0)
        return has[:, has.sum(axis=0) > 1].any(axis=1)


@dataclass(frozen=True)
class ParameterTable:
    """A model without its estimates."""

    kinds: ItemKinds
    roles: tuple[Role, ...]
    # In the shapes of `Parameters`. The reference group's means and variances are fixed. Free
    # covariances form sets of correlated factors, between which the covariances are zero. With
    # covariates, a fixed correlation is that of what they leave.
    statuses: Blocks
    # (K, K): the value of a fixed covariance, and the centre of a free correlation's prior.
    covariance_values: Floats
    prior_weight: float = 0.0  # that prior counts as this many respondents for each real one
    min_loading: float = 0.0  # a penalised slope is zero if it is smaller, standardised
    named: Named | None = None

    @classmethod
    def from_pattern(
        cls, kinds: ItemKinds, pattern: Floats, covariance: Floats | None = None
    ) -> "ParameterTable":
        """From a user's `pattern` of 0, 1 and NaN, and the factor covariance if it is fixed."""
        (n_items, n_factors), identity = pattern.shape, np.eye(pattern.shape[1])
        statuses = {
            "loadings": np.where(np.isnan(pattern), PENALISED, FREE * (pattern == 1)),
            "intercepts": FREE * kinds.is_estimated,
            "coefficients": np.full((1, n_factors), FIXED),
            "covariances": FREE * ((identity == 0) & (covariance is None))[None],
            "dif": np.full((1, n_items, n_factors + kinds.n_categories.max()), FIXED),
            "shares": np.full((1, 0), FIXED),
            "regression": np.full((0, n_factors), FIXED),
            "paths": np.full((1, 0), FIXED),
        }
        return cls(
            kinds, ("trait",) * n_factors, statuses, identity if covariance is None else covariance
        )

    @classmethod
    def exploratory(cls, kinds: ItemKinds, n_factors: int) -> "ParameterTable":
        """Every slope penalised, and every correlation free."""
        return cls.from_pattern(kinds, np.full((len(kinds.types), n_factors), np.nan))

    @property
    def n_factors(self) -> int:
        """K, with the factors of all roles."""
        return len(self.roles)

    @property
    def n_groups(self) -> int:
        """G."""
        return len(self.statuses["covariances"])

    @property
    def n_terms(self) -> int:
        """The covariates' terms that have an effect on some factor."""
        return int(self.statuses["regression"].any(axis=1).sum())

    @property
    def has_general(self) -> bool:
        """Whether the first factor is a general one."""
        return "general" in self.roles

    def general_factor(self, parameters: Parameters) -> int | None:
        """The factor that was asked to be general, or that is so by a bifactor pattern.

        Such a one is uncorrelated with the others, and loads on most of the items of each and on
        three quarters of all. An ordinary factor with many cross-loadings can meet the first two.
        """
        loads, n = parameters.traits.loadings != 0, parameters.n_traits
        if self.has_general or self.is_exploratory or n < 2:
            return 0 if self.has_general else None
        is_apart = (self.statuses["covariances"][0] == FIXED) & (self.covariance_values == 0)
        covers = 2 * (1 * loads).T @ loads >= loads.sum(axis=0)
        is_broad = 4 * loads.sum(axis=0) >= 3 * loads.any(axis=1).sum()
        found = np.flatnonzero(is_broad & ((is_apart[:n, :n] & covers).sum(axis=1) == n - 1))
        return int(found[loads.sum(axis=0)[found].argmax()]) if len(found) else None

    @property
    def prior_share(self) -> float:
        """The share of the weight that the prior on the correlations has."""
        return self.prior_weight / (1 + self.prior_weight)

    def having(self, role: Role) -> NDArray[np.intp]:
        """The numbers of the factors with a role."""
        return np.flatnonzero(np.array(self.roles) == role)

    @property
    def facets(self) -> Members:
        """The items of each facet."""
        return self.statuses["loadings"][:, self.having("facet")] != FIXED

    @cached_property
    def penalised(self) -> NDArray[np.bool_]:
        """The slopes that the data may set to zero, shape (J, K)."""
        return self.statuses["loadings"] == PENALISED

    @cached_property
    def free(self) -> NDArray[np.bool_]:
        """The slopes that are always in the model, each with its own value; shape (J, K)."""
        return self.statuses["loadings"] == FREE

    @cached_property
    def tied(self) -> NDArray[np.bool_]:
        """The slopes that share a size with others, shape (J, K)."""
        return self.statuses["loadings"] >= TIED

    @cached_property
    def ties(self) -> list[tuple[NDArray[np.intp], ...]]:
        """For each size that slopes share, their items and their factors."""
        statuses = self.statuses["loadings"]
        keys = np.where(statuses == TIED, -1 - np.arange(self.n_factors), statuses)
        return [np.nonzero(keys == key) for key in np.unique(keys[self.tied])]

    @property
    def path_model(self) -> PathModel | None:
        """That of the traits, if they have one."""
        return self.named and self.named.paths

    @property
    def pattern(self) -> Floats:
        """The slopes as a user's pattern: 0 fixed, NaN penalised and 1 otherwise."""
        return np.where(self.penalised, np.nan, self.statuses["loadings"] != FIXED)

    @property
    def is_exploratory(self) -> bool:
        """Whether all the traits' slopes are penalised."""
        return bool(self.penalised[:, self.having("trait")].all())

    @cached_property
    def fixed_covariance(self) -> Floats | None:
        """The reference group's factor covariance, if no part of it is estimated."""
        return None if self.statuses["covariances"][0].any() else self.covariance_values

    @property
    def is_orthogonal(self) -> bool:
        """Whether the covariance is fixed at the identity."""
        fixed = self.fixed_covariance
        return fixed is not None and np.array_equal(fixed, np.eye(self.n_factors))

    def with_statuses(self, **statuses: NDArray) -> "ParameterTable":
        """With other statuses for some blocks."""
        return replace(self, statuses=self.statuses | statuses)

    def deciding(
        self, block: str, where: NDArray[np.bool_] | bool, status: int
    ) -> "ParameterTable":
        """With this status for the penalised parameters of a block that are marked in `where`."""
        old = self.statuses[block]
        return self.with_statuses(**{block: np.where((old == PENALISED) & where, status, old)})

    def with_factor(self, role: Role, status: int | NDArray) -> "ParameterTable":
        """With one more factor, uncorrelated with all others, whose slopes have this status."""
        k, roles = place_of(role, self.roles)
        statuses = with_factor(self.statuses, k)
        statuses["loadings"][:, k] = status
        values = np.insert(np.insert(self.covariance_values, k, 0, 0), k, 0, 1)
        values[k, k] = 1
        return replace(self, roles=roles, statuses=statuses, covariance_values=values)

    def with_facets(self, members: Members) -> "ParameterTable":
        """With a facet for each column of `members`. Two items identify one slope.

        A facet's mean in a group after the first is in the model if the data need it. Its
        variance is one in every group, as a few items hardly tell it from their slopes.
        """
        table = self
        for own in members.T:
            table = table.with_factor("facet", own * (TIED if own.sum() == 2 else FREE))
            table.statuses["coefficients"][1:, -1] = PENALISED
        return table

    def with_general_factor(self) -> "ParameterTable":
        """With a general factor, and with all factors uncorrelated."""
        table = self.from_pattern(self.kinds, self.pattern, np.eye(self.n_factors))
        return table.with_factor("general", PENALISED if self.penalised.any() else FREE)

    def with_named(self, named: Named) -> "ParameterTable":
        """With the equal slopes and the paths of a named model. The table must have one group."""
        slopes, covariances = (self.statuses[name].copy() for name in ("loadings", "covariances"))
        traits, paths = self.having("trait"), named.paths
        slopes[:, traits] = np.where(named.ties > 0, TIED + named.ties, slopes[:, traits])
        if paths is not None:
            covariances[0][np.ix_(traits, traits)] = IMPLIED * paths.is_related
        of_paths = np.full((1, paths.n_paths if paths else 0), FREE)
        table = self.with_statuses(loadings=slopes, covariances=covariances, paths=of_paths)
        return replace(table, named=named)

    def with_careless_classes(self) -> "ParameterTable":
        """With a class of random answers, and one for each answer that is given throughout."""
        return self.with_statuses(shares=np.full((1, 1 + self.kinds.common_scale), PENALISED))

    def with_covariates(
        self, is_distinct: NDArray[np.bool_], is_asked: NDArray[np.bool_] | None = None
    ) -> "ParameterTable":
        """With an effect of each distinct covariate on the factors that users see, or on some."""
        is_seen = np.isin(self.roles, ("general", "trait"))
        is_free = np.outer(is_distinct, is_seen)
        is_free[:, is_seen] &= True if is_asked is None else is_asked
        return self.with_statuses(regression=FREE * is_free)

    def in_groups(self, n_groups: int, may_differ: NDArray[np.bool_]) -> "ParameterTable":
        """With groups, in which the items that `may_differ`, shape (J,), have penalised effects.

        After the first, a group's means are free, and so are its covariances that are not zero.
        """
        statuses = {name: s.copy() for name, s in for_groups(self.statuses, n_groups).items()}
        statuses["coefficients"][1:] = FREE
        statuses["covariances"][1:, self.covariance_values != 0] = FREE
        statuses["dif"][1:, may_differ] = PENALISED
        statuses["dif"][:, :, : self.n_factors][:, self.tied] = FIXED
        return replace(self, statuses=statuses)

    def reordered(self, order: NDArray[np.intp], signs: Floats) -> "ParameterTable":
        """The factors `order`, each multiplied by its sign."""
        return replace(
            self,
            roles=tuple(self.roles[k] for k in order),
            statuses=of_factors(self.statuses, order),
            covariance_values=self.covariance_values[np.ix_(order, order)] * np.outer(signs, signs),
        )

    def numbering(self, parameters: Parameters) -> Blocks:
        """Where each parameter of a fit stands in one vector, or −1 if it was not estimated.

        Tied slopes share a number, and so do the two places of a covariance.
        """

        def in_use(marks: NDArray, position: int, axis: Axis) -> NDArray:
            shape = (-1, *[1] * (marks.ndim - position - 1))
            return marks & parameters.in_use.reshape(shape) if axis == "factor" else marks

        numbers, first = {}, 0
        estimated = along({name: s > FIXED for name, s in self.statuses.items()}, in_use)
        for name, marks in estimated.items():
            marks = marks & (parameters.blocks[name] != 0) if BLOCKS[name].is_sparse else marks
            places = np.arange(marks.size).reshape(marks.shape)
            places = np.where(self.statuses[name] == TIED, marks.size + places[:1], places)
            places = np.where(
                self.statuses[name] > TIED, 2 * marks.size + self.statuses[name], places
            )
            if name == "covariances":
                places = np.maximum(places, places.mT)
            distinct, own = np.unique(places[marks], return_inverse=True)
            numbers[name] = np.full(marks.shape, -1)
            numbers[name][marks], first = first + own, first + len(distinct)
        return numbers


def by_number(blocks: Blocks, numbering: Blocks) -> Floats:
    """The values of the estimated parameters in one vector."""
    values = np.zeros(count(numbering) + 1)  # the last takes all that is not estimated
    for name, numbers in numbering.items():
        # Of tied values the first is written last.
        values[numbers.ravel()[::-1]] = blocks[name].ravel()[::-1]
    return values[:-1]


def count(numbering: Blocks) -> int:
    """The number of estimated parameters."""
    return 1 + max(int(numbers.max(initial=-1)) for numbers in numbering.values())
