"""Starts for a general factor, from a solution with correlated factors.

A rotation of K + 1 factors is a poor start: the general factor is nearly a sum of the others,
so the last dimension is mostly noise. The Schmid-Leiman transformation needs only K.
"""

from dataclasses import replace

import numpy as np

from pybjme._control import Control
from pybjme._engine.passes import Iterate
from pybjme._engine.sample import Sample
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, ParameterTable
from pybjme._refinement.em import VariationalEM
from pybjme._refinement.selection import Refined, select_coarsely

_SETTLING_STEPS = 8


def schmid_leiman(correlated: Parameters, control: Control) -> Parameters:
    """The traits' correlations as one more, first factor, with which all become uncorrelated."""
    n_traits = correlated.n_traits
    matrix = correlated.correlations[:n_traits, :n_traits].copy()
    shares = np.full(n_traits, 0.5)
    for _ in range(20):
        np.fill_diagonal(matrix, shares)
        values, vectors = np.linalg.eigh(matrix)
        shares = np.clip(
            values[-1] * vectors[:, -1] ** 2,
            control.least_general_share,
            control.most_general_share,
        )
    of_traits = correlated.loadings[:, :n_traits]
    general = of_traits @ (np.where(vectors[:, -1] < 0, -1, 1) * np.sqrt(shares))
    parts = [general, of_traits * np.sqrt(1 - shares), correlated.loadings[:, n_traits:]]
    loadings = np.column_stack(parts)
    return replace(correlated, loadings=loadings).with_covariance(np.eye(loadings.shape[1]))


def fit_bifactor(
    sample: Sample, start: Parameters, table: ParameterTable, control: Control
) -> Refined:
    """The better of two coarse fits: from all the start's loadings, and from its main ones.

    Items whose general and group slopes are not in proportion get false cross-loadings among
    correlated factors. Starting without any lets the general factor take their place.
    """
    groups = np.abs(start.loadings[:, 1 : start.n_traits])
    is_main = np.ones(start.loadings.shape, bool)
    is_main[:, 1 : start.n_traits] = groups == groups.max(axis=1, keepdims=True)

    def fitted(kept: np.ndarray) -> Refined:
        loadings = start.loadings * (table.keeping(kept).slopes != FIXED)
        em = VariationalEM(
            sample, Iterate(replace(start, loadings=loadings)), table, control, coarse=True
        )
        for _ in range(_SETTLING_STEPS):
            em.step(table.keeping(loadings != 0).penalty_weights(0))
        return select_coarsely(em)

    fits = sample.workers.parallel_map(fitted, [is_main, start.loadings != 0])
    return min(fits, key=lambda fit: fit.criterion)
