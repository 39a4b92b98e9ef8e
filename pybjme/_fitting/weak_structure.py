"""Whether a sample says enough for the data's choice of the zeros to be trusted.

The standard errors take the zeros as given, and so do not show when another sample would choose
others. That happens when a factor's slopes stand only a few standard errors from zero.

Notation: J items and K traits. η = aᵀθ is an item's linear predictor, with the slopes a.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pybjme._assessment.curves import eta_information
from pybjme._engine.sample import Sample
from pybjme._errors import FitWarning, warn
from pybjme._fitting.diagnosis import WithCure
from pybjme._kernels.layout import Floats, hermite_rule
from pybjme._model.parameters import Parameters
from pybjme._result.record import Record
from pybjme._wording import Message, Term, arg, listing

_STABILITY = Term("fit.stability()", "--stability 200", "stability(fit)")


def with_weak_structure_warning(sample: Sample, record: Record, is_pilot: bool) -> Record:
    """Warn of the traits whose zeros the data chose, and whose slopes are too uncertain for that.

    Returns the record with that warning. With one trait there is no choice, and so no warning. If
    the fit `is_pilot` to one with waves, the cure leaves out the resamples, which that refuses.
    """
    parameters = record.parameters
    # A general factor is nearly a sum of the traits, and does not compete with them for the items.
    traits = np.flatnonzero(parameters.in_use & (np.array(parameters.roles) == "trait"))
    is_chosen = record.table.penalised[:, traits].any(axis=0)
    if len(traits) < 2 or not is_chosen.any():
        return record
    population = parameters.pooled(sample.sizes_by_group)
    z_values = typical_z_values(population, traits, sample.counts.sum(axis=1), sample.size)
    weak = traits[is_chosen & (z_values < record.control.weak_slopes_z)]
    if not len(weak):
        return record
    cure = f"Add respondents, or say which items belong together with {arg.model}."
    if not is_pilot:
        cure += f" {_STABILITY} shows which loadings are in doubt."
    message = WithCure(
        "These answers say too little about which items load on "
        f"{listing(record.factors[k] for k in weak)}, so another sample may give other zeros. "
        "The standard errors do not allow for that.",
        cure,
    )
    warn(message, FitWarning)
    return replace(record, warnings=(*record.warnings, Message(message)))


def typical_z_values(
    parameters: Parameters, traits: NDArray[np.intp], n_answers: Floats, size: float
) -> Floats:
    """Roughly the root mean square of slope / standard error, over each trait's non-zero slopes.

    `parameters` are those of one group of `size` respondents, who gave `n_answers` (J,). An item's
    slopes get the errors of a regression on the posterior means of all the `traits`, as if none
    were zero. That needs no pass over the data. The result has an entry for each of the `traits`.
    """
    slopes, covariance = parameters.loadings, parameters.covariance
    points, weights = hermite_rule(9).T
    eta = slopes @ parameters.prior.means[0] + np.outer(points, np.sqrt(parameters.eta_variance))
    informations = weights[:, None] * eta_information(parameters, eta) * n_answers  # (nodes, J)
    totals = informations.sum(axis=0)
    # A hard item tells only about the few at the top, among whom a slope has little to go by.
    centres = points @ informations / np.maximum(totals, 1e-300)
    about_slopes = points**2 @ informations - totals * centres**2

    posterior = parameters.posterior_covariance(totals / size)
    of_means = (covariance - posterior)[np.ix_(traits, traits)]
    inflations = np.linalg.inv(of_means + 1e-9 * np.eye(len(traits))).diagonal()
    squared_z = slopes[:, traits] ** 2 * about_slopes[:, None] / inflations
    return np.sqrt(squared_z.sum(axis=0) / np.count_nonzero(slopes[:, traits], axis=0))
