"""The paper's plug-in Σθ from R's psych."""

import numpy as np

from pybjme._engine.sample import LocalSample, Sample, Subsample
from pybjme._kernels.layout import Floats
from pybjme._responses.parts import dense
from pybjme._start.rotation import Solution


def psych_plug_in(sample: Sample, rows: Subsample, n_factors: int) -> Solution:
    """Call `psych::fa` on some rows, from this thread and this machine, which is where R is."""
    from pybjme.r._psych import psych_fa

    return Solution(*psych_fa(*sample.on_rows(rows, _as_numbers), n_factors))


def _as_numbers(sample: LocalSample) -> tuple[Floats, Floats]:
    codes, weights = sample.take()
    kept = dense(codes)[weights > 0]
    return np.where(kept > 0, kept, np.nan), weights[weights > 0]
