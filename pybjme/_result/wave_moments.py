"""Which of the traits' moments at the waves the data identify.

There are G groups, T waves and K traits. Factor t K + k of the whole model is trait k at wave t.
"""

import numpy as np

from pybjme._model.table import Marks
from pybjme._model.waves import first_factors, shifted_items
from pybjme._result.record import Waves


def known_means(waves: Waves) -> Marks:
    """Which means and variances are on the scale of the trait's first wave, shape (G, T K).

    Somebody of the group must have answered there, and items that have not shifted must link the
    wave with the first.
    """
    layout, whole = waves.layout, waves.whole
    has_slope = layout.of_firsts(whole.parameters.traits.loadings != 0)
    origins = layout.origins(has_slope & ~shifted_items(layout, whole.table)[:, None])
    first_waves = first_factors(layout, whole.parameters) // has_slope.shape[1]
    is_linked = (origins == first_waves).ravel()
    has_answers = waves.together.diagonal(axis1=1, axis2=2) > 0
    return is_linked & has_answers & ~np.isnan(whole.shown["means"][:, : len(is_linked)])


def known_pairs(waves: Waves) -> Marks:
    """Which correlations of the reference group rest on some respondent; shape (T K, T K)."""
    return waves.together[0] > 0
