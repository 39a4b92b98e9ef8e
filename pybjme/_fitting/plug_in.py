"""The paper's plug-in estimate of the factors' covariance Σθ, from R's package psych."""

import numpy as np

from pybjme._engine.sample import LocalSample, Sample, Subsample
from pybjme._kernels.layout import Floats
from pybjme._responses.parts import dense
from pybjme._start.rotation import Solution


def psych_plug_in(sample: Sample, rows: Subsample, n_factors: int) -> Solution:
    """The loadings and factor correlations that R's `psych::fa` finds in these rows.

    R is called from this thread and this machine, which is where it is, wherever the data are.
    """
    from pybjme.r._psych import psych_fa

    return Solution(*psych_fa(*sample.on_rows(rows, _as_numbers), n_factors))


def _as_numbers(sample: LocalSample) -> tuple[Floats, Floats]:
    """The answers (n, J) as 1, 2, … with NaN if missing, and the weights, of rows with weight."""
    codes, weights = sample.take()
    kept = dense(codes)[weights > 0]
    return np.where(kept > 0, kept, np.nan), weights[weights > 0]
