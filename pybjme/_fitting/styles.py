"""Response styles within a fit: finding them, and warning of those that were not asked for.

Careless respondents answer at random or give one answer throughout. Acquiescence is the tendency to
agree with any item, whichever way it is worded. A `CommonSpace` holds a sample's correlations and
their factors, and a `Finding` is a warning's text with its class.
"""

import numpy as np

from pybjme._engine.passes import Iterate
from pybjme._engine.sample import LocalSample
from pybjme._errors import FitWarning
from pybjme._fitting.common_space import CommonSpace
from pybjme._fitting.diagnosis import Finding
from pybjme._fitting.request import Model
from pybjme._integration.careless import weigh_attention
from pybjme._model.parameters import Parameters
from pybjme._start.acquiescence import has_reversed_items, loading_change
from pybjme._start.levels import fewest_main_items
from pybjme._wording import arg

_CURE = f"Fit again with {arg.response_styles(True)}."


def without_careless(space: CommonSpace, start: Parameters) -> CommonSpace:
    """The space of the same respondents, weighted by their chance of being attentive.

    That chance is judged under the model `start`. If nobody is weighted down, `space` is returned.
    """
    attentive = weigh_attention(space.sample, Iterate(start.of_group(0)), space.control)[0]
    assert isinstance(attentive, LocalSample)
    is_same = attentive is space.sample
    return space if is_same else CommonSpace(attentive, space.kinds, space.control)


def attentive_space(space: CommonSpace, n_factors: int) -> CommonSpace:
    """The space without the careless respondents, before any structure is known.

    Where all items are rarely endorsed, careless answers make them all correlate positively. That
    hides the reversed items, and a model without reversed items takes few respondents for careless.
    So the search is repeated while it finds more of them, in case reversed items come to light.
    """
    first = latest = without_careless(space, space.plain_start(n_factors))
    while first is not space and not latest.has_reversed_items(n_factors):
        again = without_careless(space, latest.plain_start(n_factors))
        share_found = (latest.sample.size - again.sample.size) / space.sample.size
        if share_found < space.control.more_careless:
            return first
        latest = again
    return latest


def without_acquiescence(space: CommonSpace, n_factors: int) -> tuple[CommonSpace, list[Finding]]:
    """Take acquiescence out of the space's correlations, beside this many traits.

    The space is returned unchanged if acquiescence is too weak by BIC. It is also unchanged, and
    comes with a warning, if too few items are reversed or if acquiescence would displace a trait.
    """
    acquiescence = space.acquiescence(n_factors)
    if not space.has_reversed_items(n_factors):
        reason = (
            "too few items are worded in opposite directions, so agreeing cannot be told from "
            "having the traits. If items were reverse-scored, give them in their raw coding"
        )
    elif acquiescence.z**2 < np.log(space.sample.size):
        return space, []
    elif not acquiescence.keeps_traits:
        reason = "it would take the place of a factor. If that is a style, ask for one fewer"
    else:
        return space.less_acquiescence(acquiescence), []
    return space, [(f"Acquiescence was left out of the model: {reason}.", FitWarning)]


def about_styles(
    space: CommonSpace, n_factors: int, start: Parameters, model: Model
) -> list[Finding]:
    """Warnings for styles that are not in the model and would change the loadings materially.

    Carelessness is checked first, under the model `start`, and acquiescence only if that gives no
    warning. Acquiescence is also named if one of the factors seems to be nothing else.
    """
    control = space.control
    modelled = model.response_styles
    causes = []
    if "careless" not in modelled:
        clean = without_careless(space, start)
        share = 1 - clean.sample.size / space.sample.size
        # Any few respondents move the loadings a little, by up to about their sampling error.
        least = max(control.material_carelessness, np.sqrt(n_factors / space.sample.size))
        if share > 0 and loading_change(space.factors(n_factors), clean.factors(n_factors)) > least:
            causes.append(
                f"About {max(share, 0.01):.0%} of the respondents seem to answer at random or with "
                "one answer throughout, and the loadings would be clearly different without them."
            )
    is_careless = bool(causes)
    if not is_careless and "acquiescence" not in modelled:
        acquiescence = space.acquiescence(n_factors)
        is_significant = acquiescence.z**2 > np.log(space.sample.size)
        is_material = acquiescence.change > control.material_acquiescence and is_significant
        # Factors that the user has named, or that look like ordinary scales, are no style.
        may_be_style = acquiescence.is_last_factor and model.table(n_factors).is_exploratory
        if may_be_style and space.has_style_factor(n_factors) and not _are_scales(space, n_factors):
            causes.append(
                f"One of the {n_factors} factors looks like a response style and not a trait. It "
                "is agreement with all items, whichever way they are worded."
            )
        elif is_material and acquiescence.keeps_traits and space.has_reversed_items(n_factors):
            causes.append(
                "Some respondents tend to agree with all items, whichever way they are worded, and "
                "the loadings would be clearly different if that acquiescence were allowed for."
            )
    if model.bank is not None and is_careless:
        cure = f"Fit again with {arg.response_styles('careless')}."
    elif model.bank is not None:
        cure = f"The items of {arg.fixed:name} cannot allow for that, but a fit without a bank can."
    else:
        cure = _CURE
    return [(f"{cause} {cure}", FitWarning) for cause in causes]


def _are_scales(space: CommonSpace, n_factors: int) -> bool:
    """Whether the rotated factors all look like ordinary scales.

    Each must be the main factor of enough items, hardly any items may be reversed, and no two
    factors may correlate so negatively that one mirrors the other.
    """
    level, control = space.level(n_factors), space.control
    return (
        fewest_main_items(level) >= control.fewest_main_items
        and not has_reversed_items(level.loadings, control)
        and level.correlations.min() > -control.opposite_traits
    )
