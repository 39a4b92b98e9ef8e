"""All that a fit knows, as plain arrays.

N counts the respondents, J the items, K the factors and G the groups, of which group 0 is the
reference. `Record.factors` names the factors that users see. In the parameters they are followed by
any acquiescence factor and the facets. A named model is one that the option `model` describes. A
refined fit maximises the marginal likelihood, and a joint fit is the joint mode of scores and
parameters under a lasso of weight λ.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtrit

from pybjme._assessment.change import Changes
from pybjme._assessment.reliability import scale_keys
from pybjme._assessment.sum_scores import AnswerValues
from pybjme._bank.extending import HeldBank
from pybjme._control import Control
from pybjme._engine.scoring import Scores
from pybjme._integration.careless import Careless
from pybjme._joint.tuning import ValidationCurve
from pybjme._kernels.layout import Floats
from pybjme._model.blocks import Blocks
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, ParameterTable
from pybjme._model.vector import count_parameters, numbering_of, to_vector
from pybjme._model.waves import WaveLayout
from pybjme._responses import Codebook
from pybjme._responses.covariates import CovariateTerms
from pybjme._responses.groups import Groups
from pybjme._responses.survey import Survey, design_df
from pybjme._responses.waves import Occasions
from pybjme._start.rotation import Solution
from pybjme._wording import Message

Method = Literal["refined", "joint", "published"]
# What turned the factors. Only fits that were saved by releases 0.1 and 0.2 have "penalty".
Orientation = Literal["rotation", "penalty", "pattern"]


class Grouping(NamedTuple):
    """The groups of a fit, with the reference first."""

    groups: Groups
    sizes: Floats  # (G,): summed weights
    equal_means: Floats  # (G, K): the means when all items are held equal
    unlinked: NDArray[np.bool_]  # (G, K): no common item compares the group with the reference
    # Release 0.2 rotated the pooled correlations, chose DIF by BIC alone, and tested no equality.
    is_from_0_2: bool = False


class Waves(NamedTuple):
    """What a fit over T waves knows beyond the items of one occasion."""

    occasions: Occasions
    # The model of all waves at once. It has a row for each respondent, and an item and a factor for
    # each one at each wave.
    whole: "Record"
    tests: Floats  # (J, 4): of each item's shift, χ², its df, the p value and the adjusted one
    change: Changes  # since each respondent's first wave
    is_measured: NDArray[np.bool_]  # (respondents, T, K): the waves that count for a change
    together: Floats  # (G, T K, T K): how many answered items of both of the whole model's factors

    @property
    def layout(self) -> WaveLayout:
        """Which item and wave each of the whole model's items is."""
        assert self.whole.layout is not None
        return self.whole.layout


@dataclass(frozen=True)
class Record:
    """The estimates of one stage, with the factors in their final order."""

    method: Method
    codebook: Codebook
    factors: tuple[Hashable, ...]
    parameters: Parameters
    table: ParameterTable  # with the statuses that the call gave
    control: Control
    index: pd.Index  # the rows of `scores`
    scores: Scores
    reliability: Floats  # (K,)
    size: float  # the summed weight of those who answered anything; in a survey, the effective N
    penalty: float | None  # None in a refined fit, as is `curve`
    curve: ValidationCurve | None  # with λ on the scale of all respondents
    trace: tuple[float, ...]  # the objective; after every iteration in the joint stage
    n_iterations: int
    converged: bool
    orientation: Orientation | None = None  # of a refined fit, as is `model_error`
    # The root mean square of the residual correlations beyond their sampling error.
    model_error: float = 0.0
    # (K,): in a joint fit, the scores' standard deviations over the prior's, which λ sets.
    factor_units: Floats | None = None
    careless: Careless | None = None
    grouping: Grouping | None = None
    survey: Survey | None = None
    terms: CovariateTerms | None = None  # of the covariates and the outcomes
    outcome_log_likelihood: float = 0.0  # given the covariates
    tol: float = 0.01  # the option, for the fits that a result may need
    response_styles: tuple[str, ...] = ()  # those that were asked for
    facets: tuple[Hashable, ...] = ()  # their names
    # Roughly the most by which facets would change the reliability of a trait's scores.
    facet_change: float = 0.0
    bank: HeldBank | None = None  # that of the option `fixed`
    # With waves the rows are occasions, and each item's stable part is a facet of its own.
    waves: Waves | None = None
    layout: WaveLayout | None = None  # only in the whole model of such a fit
    factor_choice: pd.DataFrame | None = None
    levels: tuple[Solution, ...] = ()  # the solutions that the choice of K compared
    settings: dict[str, Any] = field(default_factory=dict)  # the call's options, as JSON values
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """Read the marks of options in the notes and warnings, so that none can be shown raw."""
        for name in ("notes", "warnings"):
            object.__setattr__(self, name, tuple(map(Message, getattr(self, name))))

    @property
    def has_stated_units(self) -> bool:
        """Whether a named model or a bank gives a factor a reference variance other than one."""
        variances = self.parameters.traits.covariance.diagonal()
        return self.table.named is not None and not np.allclose(variances, 1)

    @property
    def stated_by(self) -> str:
        """What said which items belong to which factors: "model", "bank", "pattern", or no text."""
        if self.table.banked.any() and not self.settings.get("model"):
            return "bank"
        if self.table.named is not None:
            return "model"
        return "pattern" if self.settings.get("pattern") else ""

    @property
    def keeps_weak_slopes(self) -> bool:
        """Whether the refinement was free to choose zeros, but chose none as one trait is in use.

        A saved fit of an older release may have such zeros all the same, and then this is False.
        """
        slopes = self.parameters.traits.loadings
        used = np.flatnonzero(slopes.any(axis=0))
        if self.orientation in (None, "pattern") or len(used) != 1:
            return False
        return not (self.table.penalised[:, used] & (slopes[:, used] == 0)).any()

    @property
    def has_chosen_zeros(self) -> bool:
        """Whether the data had a say in which loadings are zero."""
        if self.orientation is None:
            return bool(self.table.penalised.any())
        is_all_kept = self.keeps_weak_slopes and len(self.factors) == 1
        return self.orientation != "pattern" and not is_all_kept

    @property
    def has_stated_scale(self) -> bool:
        """Whether the reference group's factors have stated units, or other means than zero."""
        return self.has_stated_units or bool(self.shown["means"][0].any())

    @property
    def covariance_is_fixed(self) -> bool:
        """Whether the user gave the factors' correlations, or one factor's variance."""
        fixed = self.table.fixed_covariance
        return fixed is not None and (len(self.factors) > 1 or bool(fixed[0, 0] != 1))

    @property
    def all_factors(self) -> list[Hashable]:
        """A name for each column of the parameters' loadings."""
        styles = ["acquiescence"] * self.parameters.roles.count("style")
        return [*self.factors, *styles, *self.facets]

    @property
    def variables(self) -> list[Hashable]:
        """The names of the model's variables: all factors, any second-order ones, any outcomes."""
        named, terms = self.table.named, self.terms
        return [
            *self.all_factors,
            *(named.second_order if named else ()),
            *(terms.outcomes if terms else ()),
        ]

    @property
    def shown_variables(self) -> NDArray[np.intp]:
        """The positions in `variables` of those that users see: all but a style and the facets."""
        return self.table.shown_variables

    @property
    def unidentified_means(self) -> NDArray[np.bool_]:
        """A mask (G, K) of the groups' means that were fixed for want of data.

        It leaves out the reference group, the facets, the factors on which no item loads, and the
        means that a named model fixes.
        """
        parameters, table = self.parameters, self.table
        is_fixed = table.statuses["means"][:, : table.n_factors] == FIXED
        is_held = is_fixed & parameters.in_use & ~table.stated_means[:, : table.n_factors]
        is_held[0] = is_held[:, parameters.n_dense :] = False
        return is_held

    @cached_property
    def numbering(self) -> Blocks:
        """For each entry of each block, its position in the vector of estimates, or −1.

        An entry has −1 if it is fixed, is a zero that the data chose, or belongs to an empty
        factor. Entries that are held equal share a position.
        """
        return numbering_of(self.table, self.parameters)

    @property
    def asymptote_numbers(self) -> NDArray[np.intp]:
        """The positions in the vector of estimates that hold the logits of lower asymptotes."""
        numbers = self.numbering["intercepts"][self.parameters.kinds.is_asymptote]
        return numbers[numbers >= 0]

    def by_number(self, blocks: Blocks) -> Floats:
        """The entries of `blocks` that belong to estimated parameters, as one vector in order."""
        return to_vector(blocks, self.numbering)

    @property
    def n_parameters(self) -> int:
        """The number of distinct parameters that were estimated."""
        return count_parameters(self.numbering)

    @property
    def whole_model(self) -> Parameters:
        """The parameters by which fit is judged.

        They include any acquiescence and facets, and have the factors' marginal moments in place of
        any covariates. In a joint fit they are those for scores of unit variance.
        """
        if self.factor_units is None:
            return self.parameters.with_observed(None)
        return self.on_unit_scale

    @property
    def without_covariates(self) -> tuple[Parameters, ParameterTable]:
        """The parameters and the table of the answers' model, without covariates and outcomes."""
        return self.parameters.with_observed(None), self.table.of_answers()

    @property
    def n_respondents(self) -> float:
        """The summed weight of those who answered anything or, in a survey, their plain number."""
        return self.size if self.survey is None else float(self.respondents_by_group.sum())

    @property
    def respondents_by_group(self) -> Floats:
        """Each group's summed weight, shape (G,).

        In a survey it is the plain number of its respondents who answered anything and whose
        sampling weight is not zero.
        """
        if self.survey is None:
            return self.sizes
        weights = self.survey.sampling_weights
        is_counted = self.scores.answered
        if weights is not None:
            is_counted = is_counted & (weights > 0)
        groups = (
            self.grouping.groups.numbers if self.grouping else np.zeros(len(is_counted), np.intp)
        )
        return np.bincount(groups, is_counted, len(self.sizes)).astype(float)

    @property
    def design_effect(self) -> float:
        """The number of respondents over the effective sample size; 1 without a survey.

        It is the design effect of the items' associations, from `_start/design_effect.py`.
        """
        return self.n_respondents / self.size

    @property
    def design_df(self) -> float:
        """The degrees of freedom of the standard errors; NaN if a survey leaves none."""
        return design_df(self.survey, self.table.n_terms)

    @property
    def margin_95(self) -> float:
        """Half the width of a 95 % interval in standard errors: a quantile of Student's t."""
        return float(stdtrit(self.design_df, 0.975))

    @property
    def kept(self) -> NDArray[np.bool_] | None:
        """A mask of the data's rows that were fitted, if some lacked a group or a covariate."""
        if self.grouping:
            return self.grouping.groups.kept
        return self.terms.kept if self.terms else None

    @property
    def sizes(self) -> Floats:
        """The summed weight of each group, shape (G,)."""
        return self.grouping.sizes if self.grouping else np.array([self.size])

    @cached_property
    def shown(self) -> Blocks:
        """The factors' "means" (G, K) and "covariances" (G, K, K), as they are reported.

        They are NaN for a factor on which no common item links the group with the reference. Here K
        includes any acquiescence and facets.
        """
        prior = self.parameters.prior
        is_unknown = self.grouping.unlinked if self.grouping else np.zeros(prior.means.shape, bool)
        pair_is_unknown = is_unknown[..., None] | is_unknown[:, None]
        means = self.parameters.factors.means[:, : is_unknown.shape[1]]
        return {
            "means": np.where(is_unknown, np.nan, means),
            "covariances": np.where(pair_is_unknown, np.nan, prior.covariances),
        }

    @cached_property
    def estimates(self) -> Blocks:
        """All blocks of parameters, with NaN for those that the groups leave unidentified.

        These are a group's mean and covariances on a factor that no common item links with the
        reference, and that group's coefficients in any regression that involves the factor. A
        coefficient is kept if it is held equal to one that is identified.
        """
        blocks = dict(self.parameters.blocks)
        k = self.parameters.n_factors
        means, covariances = blocks["means"].copy(), blocks["covariances"].copy()
        # Adding zero times an array copies its NaN.
        means[:, :k] += 0 * self.shown["means"]
        covariances[:, :k, :k] += 0 * self.shown["covariances"]
        blocks |= {"means": means, "covariances": covariances}
        if self.grouping and self.table.has_regressions:
            # Without one of its variables, no coefficient of a regression is identified.
            is_unlinked = np.pad(self.grouping.unlinked, [(0, 0), (0, self.table.n_variables - k)])
            has_unlinked_predictor = is_unlinked @ self.table.in_any_group("paths").T
            is_open = is_unlinked | has_unlinked_predictor  # (G, variables), by left side
            for name, mask in (("paths", is_open[:, :, None]), ("regression", is_open[:, None])):
                numbers = self.numbering[name]
                is_known_elsewhere = np.isin(numbers, numbers[~mask & (numbers >= 0)])
                is_estimated = (numbers >= 0).any(axis=0)
                is_nan = mask & is_estimated & ~is_known_elsewhere
                blocks[name] = np.where(is_nan, np.nan, blocks[name])
        return blocks

    @property
    def correlations(self) -> Floats:
        """The factors' correlations in the reference group, (K, K); NaN if not identified."""
        k = len(self.factors)
        is_known = ~np.isnan(self.shown["covariances"][0, :k, :k]) | np.eye(k, dtype=bool)
        return np.where(is_known, self.parameters.traits.correlations, np.nan)

    @cached_property
    def keys(self) -> Floats:
        """1 or −1 where an item counts toward a factor's sum score, and else 0; shape (J, K).

        An item counts toward the factor on which it loads most and toward any general factor, with
        the sign of its loading, unless `model` gives the keys. The right answer to a
        multiple-choice item counts 1 whatever its loading, unless `model` reverses it. Otherwise no
        sum would be the number right.
        """
        loadings = self.whole_model.pooled(self.sizes).traits.standardized
        keys = scale_keys(loadings, self.table.general_factor(self.parameters))
        is_multiple_choice = self.codebook.has_key
        keys[is_multiple_choice] = 1 if len(self.factors) == 1 else np.abs(keys[is_multiple_choice])
        named = self.table.named
        if named is not None and named.is_key:
            # The model says which items count. Where it gives no sign, the estimates decide.
            traits = self.table.having("trait")
            loading_signs = np.where(loadings < 0, -1, 1)
            signs = np.where(keys, keys, loading_signs)[:, traits]
            signs[is_multiple_choice] = 1
            keys[:, traits] = named.keys * np.where(named.is_signed, 1, signs)
        if named is not None and named.carried is not None and self.table.has_general:
            is_carried = (named.carried[:, 0] != 0) & ~is_multiple_choice
            keys[is_carried, 0] = named.carried[is_carried, 0]
        return keys

    @cached_property
    def scoring(self) -> AnswerValues:
        """The number that each answer counts as in a sum score, and the ends of each scale."""
        return AnswerValues(*self.codebook.as_numbers())

    @cached_property
    def on_unit_scale(self) -> Parameters:
        """The parameters of the factors that users see, from which standardised figures are made.

        In a joint fit the slopes are multiplied by `factor_units`, which undoes the shrinkage of
        the scores.
        """
        if self.factor_units is None:
            return self.parameters.traits
        return replace(self.parameters, loadings=self.parameters.loadings * self.factor_units)
