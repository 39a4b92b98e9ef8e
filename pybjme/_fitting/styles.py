"""Response styles within a fit: finding them, and warning of those that were not asked for."""

from dataclasses import dataclass

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import Iterate
from pybjme._engine.sample import LocalSample, Sample
from pybjme._errors import FitWarning
from pybjme._fitting.common_space import CommonSpace
from pybjme._fitting.diagnosis import Finding
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._refinement.em import VariationalEM
from pybjme._result.record import Careless
from pybjme._start.rotation import Solution
from pybjme._start.values import in_logistic_metric
from pybjme._styles.acquiescence import loading_change
from pybjme._styles.careless import class_likelihoods, estimate_classes

_CURE = "Fit again with response_styles=True."


@dataclass(frozen=True)
class Attention:
    """The careless classes, and the sample weighted by the probability of being attentive."""

    careless: Careless
    sample: Sample


def weigh_attention(
    sample: Sample, parameters: Parameters, ends_are_honest: bool, control: Control
) -> Attention:
    """Estimate the classes beside these items."""
    likelihoods = class_likelihoods(sample, parameters, control)[1]
    classes = estimate_classes(likelihoods, parameters.n_categories, ends_are_honest)
    attentive = classes.memberships(likelihoods)[0]
    rest = classes.log_likelihoods(likelihoods) - attentive * likelihoods.attentive
    careless = Careless(
        classes, sample.by_respondent(1 - attentive), float(likelihoods.weights @ rest)
    )
    return Attention(careless, sample.reweighted(attentive) if classes.n_parameters else sample)


def settle_attention(
    sample: Sample,
    start: Parameters,
    table: ParameterTable,
    ends_are_honest: bool,
    control: Control,
) -> tuple[Sample, Parameters]:
    """Alternate between the classes and a few steps of the items until the weights stay put."""
    found = weigh_attention(sample, start, ends_are_honest, control)
    lasso = table.keeping(start.loadings != 0).penalty_weights(0)
    for _ in range(control.careless_rounds if found.sample is not sample else 0):
        em = VariationalEM(found.sample, Iterate(start), table, control, coarse=True)
        for _ in range(control.careless_steps):
            em.step(lasso)
        before, start = found.careless.probabilities, em.estimates
        found = weigh_attention(sample, start, ends_are_honest, control)
        if np.abs(found.careless.probabilities - before).mean() < control.careless_tol:
            break
    return found.sample, start


def without_careless(
    space: CommonSpace, n_factors: int, control: Control, start: Parameters | None = None
) -> CommonSpace:
    """The space of the attentive respondents, as found by `start` or by the unrotated factors."""
    sample = space.sample
    start = start or _unrotated_model(space, n_factors, control)
    attentive = weigh_attention(
        sample, start, not space.has_reversed_items(n_factors), control
    ).sample
    assert isinstance(attentive, LocalSample)
    return space if attentive is sample else CommonSpace(attentive, space.kinds, control)


def without_acquiescence(space: CommonSpace, n_factors: int) -> tuple[CommonSpace, list[Finding]]:
    """The space of the traits alone; the same space if acquiescence is absent or not identified."""
    found = space.acquiescence(n_factors)
    if not space.shows_reversed_items(n_factors):
        reason = (
            "too few items are worded in opposite directions, so agreeing cannot be told from "
            "having the traits. If items were reverse-scored, give them in their raw coding"
        )
    elif found.z**2 < np.log(space.sample.size):
        return space, []
    elif not space.can_separate(found, n_factors):
        reason = "it would take the place of a factor. If that is a style, ask for one fewer"
    else:
        return space.less(found), []
    return space, [(f"Acquiescence was left out of the model: {reason}.", FitWarning)]


def about_styles(
    space: CommonSpace,
    n_factors: int,
    estimates: Parameters,
    modelled: tuple[str, ...],
    control: Control,
) -> list[Finding]:
    """Warnings for styles that are not `modelled` and would change the loadings materially."""
    causes = []
    if "careless" not in modelled:
        clean = without_careless(space, n_factors, control, estimates)
        share = 1 - clean.sample.size / space.sample.size
        if (
            share > 0
            and loading_change(space.factors(n_factors), clean.factors(n_factors))
            > control.material_carelessness
        ):
            causes.append(
                f"About {share:.0%} of the respondents seem to answer at random or with one answer "
                "throughout, and the loadings would be clearly different without them."
            )
    if not causes and "acquiescence" not in modelled:
        found = space.acquiescence(n_factors)
        is_material = found.change > control.material_acquiescence and found.z**2 > np.log(
            space.sample.size
        )
        if found.is_last_factor and space.has_style_factor(n_factors):
            causes.append(
                f"One of the {n_factors} factors looks like a response style and not a trait. It "
                "is agreement with all items, whichever way they are worded."
            )
        elif is_material and space.can_separate(found, n_factors):
            causes.append(
                "Some respondents tend to agree with all items, whichever way they are worded, and "
                "the loadings would be clearly different if that acquiescence were allowed for."
            )
    return [(f"{cause} {_CURE}", FitWarning) for cause in causes]


def _unrotated_model(space: CommonSpace, n_factors: int, control: Control) -> Parameters:
    table = ParameterTable.exploratory(space.kinds, n_factors)
    solution = Solution(space.unrotated(n_factors), np.eye(n_factors))
    return in_logistic_metric(solution, space.sample, table, control)
