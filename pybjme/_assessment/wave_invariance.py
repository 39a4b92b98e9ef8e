"""The conventional models of measurement invariance over waves, each with the zeros of a fit.

configural  Every wave has its own slopes and intercepts.
metric      The slopes are equal at all waves, and the traits' means are zero.
scalar      The slopes and the intercepts are equal at all waves.
partial     As scalar, but with the items free that the fit found shifted, if it found any.

In all of them an item has one stable part and one lower asymptote. Any groups share the items, but
for the free ones of the last model.
"""

from dataclasses import replace

import numpy as np

from pybjme._assessment.invariance import figures_of, fit_and_test
from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._kernels.layout import Floats
from pybjme._model.factor_model import FactorModel
from pybjme._model.normal import outer_products
from pybjme._model.parameters import Parameters
from pybjme._model.table import Marks
from pybjme._model.waves import WaveLayout, freeing, wave_table


def wave_invariance(
    sample: Sample,
    layout: WaveLayout,
    fit: Parameters,
    is_shifted: Marks,
    control: Control,
    tol: float,
) -> Floats:
    """Fit the models, and return a row for each as `invariance_models` does for groups.

    The `fit` has no covariates.
    """
    is_trait = np.arange(fit.n_factors) < fit.n_dense
    means = fit.prior.means[0] * is_trait
    deviations = np.sqrt(fit.covariance.diagonal())
    own = [(True, True), (False, True), (False, False)]
    starts = [_on_scale(fit, means, deviations), _on_scale(fit, means, deviations**0), fit]
    fitted = []
    for start, (own_slopes, own_intercepts) in zip(starts, own, strict=True):
        table = wave_table(layout, start, own_slopes=own_slopes, own_intercepts=own_intercepts)
        fitted.append(fit_and_test(sample, replace(start, dif=0 * fit.dif), table, control, tol))
    if is_shifted.any():
        fitted.append(fit_and_test(sample, fit, freeing(layout, fit, is_shifted), control, tol))
    by_group = [list(map(model.parameters.of_group, range(fit.n_groups))) for model in fitted]
    return figures_of(sample, fitted, by_group, control)


def _on_scale(fit: Parameters, origins: Floats, units: Floats) -> Parameters:
    """The same model for the factors (θ − `origins`) / `units`."""
    moments = (fit.prior.means - origins) / units, fit.covariances / outer_products(units)
    return replace(fit.restandardized(origins, units), factors=FactorModel.saturated(*moments))
