"""What a call asks for: the model, and the settings of its estimation.

There are J items and K traits. A pattern (J, K) has 1 for a free slope, 0 for a zero, and NaN for a
slope that the fit may keep or drop.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pybjme._bank.extending import HeldBank
from pybjme._control import Control
from pybjme._families.kinds import ItemKinds
from pybjme._kernels.layout import Floats
from pybjme._model.factor_model import ObservedMoments
from pybjme._model.specification import Specification
from pybjme._model.table import TIED, Members, NamedStructure, ParameterTable
from pybjme._model.waves import WaveLayout
from pybjme._naming import GENERAL, factor_names
from pybjme._responses import Responses
from pybjme._responses.covariates import CovariateTerms
from pybjme._start.rotation import random_axes


@dataclass(frozen=True)
class Settings:
    """The checked options of `fit`, other than the model."""

    penalty: float | tuple[float, ...] | None  # λ, a grid of it, or None for a search
    n_folds: int
    refine: bool
    min_loading: float | None  # None stands for "auto"
    n_starts: int
    tol: float
    seed: int
    factor_criterion: str
    control: Control

    def more_axes(self, n_factors: int) -> Floats:
        """Random axes for each start after the first, shape (n_starts − 1, K, K)."""
        return random_axes(self.n_starts - 1, n_factors, np.random.default_rng([self.seed, 1]))


@dataclass(frozen=True)
class Model:
    """The model that a call asks for.

    `candidates` are the numbers of factors to choose from, or None for "auto".
    """

    kinds: ItemKinds
    candidates: tuple[int, ...] | None
    names: tuple[Hashable, ...] | None
    pattern: Floats | None
    factor_cov: str | Floats
    response_styles: tuple[str, ...] = ()
    has_general: bool = False
    n_groups: int = 1
    may_differ: NDArray[np.bool_] | None = None  # (J,): the items that can have DIF
    facets: bool | Members = False  # True has them found
    facet_names: tuple[Hashable, ...] = ()  # of those that are given
    specification: Specification | None = None  # of the options `model` and `fixed`
    # By the positions of a bank's items: the covariance of their non-zero slopes and intercepts.
    bank_covariances: dict[int, Floats] = field(default_factory=dict)
    bank: HeldBank | None = None
    terms: CovariateTerms | None = None  # of the covariates and outcomes
    observed: ObservedMoments | None = None
    # What the user is to be told of how the model was read.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def n_items(self) -> int:
        """The number of items, J."""
        return len(self.kinds.types)

    def table(
        self, n_factors: int, has_acquiescence: bool = False, facets: Members | None = None
    ) -> ParameterTable:
        """Build the table that says which parameters are estimated with this many traits.

        It starts from the pattern and the factors' covariance. Then come any general factor,
        acquiescence, careless classes, groups, facets and covariates, and last what the option
        `model` states.
        """
        pattern = self.pattern
        if pattern is None:
            pattern = np.full((self.n_items, n_factors), np.nan)
        covariance = None if isinstance(self.factor_cov, str) else self.factor_cov
        if covariance is None and self.factor_cov == "identity":
            covariance = np.eye(n_factors)
        table = ParameterTable.from_pattern(self.kinds, pattern, covariance)
        if self.has_general:
            table = table.with_general_factor()
        if has_acquiescence:
            table = table.with_factor("style", TIED)
        if "careless" in self.response_styles:
            table = table.with_careless_classes()
        if self.may_differ is not None:
            table = table.in_groups(self.n_groups, self.may_differ)
        if facets is not None:
            table = table.with_facets(facets)
        if self.terms:
            table = table.with_covariates(len(self.terms.covariates))
        if self.specification:
            table = self.specification.applied(table)
        return table

    def for_joint_stage(self, n_columns: int) -> "Model":
        """The model reduced to what the joint mode can fit, with `n_columns` factors in all.

        The joint stage knows no styles, groups, facets or covariates. A general factor becomes a
        first column of free slopes in the pattern, with uncorrelated factors. Otherwise, of the
        option `model` the keys, the items' markers and any wholly fixed covariance remain.
        """
        plain = Model(self.kinds, (n_columns,), self.names, self.pattern, self.factor_cov)
        if self.specification is not None and not self.has_general:
            named, fixed = self.specification.named, self._stated_covariance
            keys = NamedStructure.of_keys(named.keys, named.is_key)._replace(carried=named.carried)
            keys.markers[: self.n_items] = named.markers[: self.n_items, :n_columns]
            factor_cov = self.factor_cov if fixed is None else fixed
            return replace(plain, specification=Specification(keys), factor_cov=factor_cov)
        if not self.has_general:
            return plain
        pattern = np.column_stack([np.ones(self.n_items), plain.table(n_columns - 1).pattern])
        names = self.factor_names(n_columns - 1)
        return replace(plain, pattern=pattern, factor_cov="identity", names=names)

    def factor_names(self, n_factors: int) -> tuple[Hashable, ...]:
        """The names of the factors: any general factor's, and then the given ones or F1, F2, …."""
        names = self.names or tuple(factor_names(n_factors))
        return (GENERAL, *names) if self.has_general else names

    @property
    def covariance_kind(self) -> str:
        """How the factors' covariance is set: the option `factor_cov` if a word, or else "matrix".

        If the option `model` fixes the whole covariance, it is "identity" or "matrix".
        """
        if (fixed := self._stated_covariance) is not None:
            return "identity" if np.array_equal(fixed, np.eye(len(fixed))) else "matrix"
        return self.factor_cov if isinstance(self.factor_cov, str) else "matrix"

    @cached_property
    def _stated_covariance(self) -> Floats | None:
        """The traits' covariance, if there are several and the option `model` fixes all of it."""
        if self.specification is None or self.names is None or len(self.names) < 2:
            return None
        if not any(entry.block == "covariances" for entry in self.specification.entries):
            return None
        table = self.table(len(self.names))
        traits = table.having("trait")
        if table.fixed_covariance is None or table.statuses["covariances"][0, traits, traits].any():
            return None
        return table.fixed_covariance[np.ix_(traits, traits)]


@dataclass(frozen=True)
class WaveRequest:
    """What a call with `waves` asks for."""

    layout: WaveLayout
    # The model of the J items, and its data with a row for each respondent and wave.
    pooled: Model
    pooled_responses: Responses
    whole: Model  # the groups and the covariates of the model of all waves
    may_shift: NDArray[np.bool_]  # (J,)
