"""`polychoric`: the polychoric correlations of J items, from N respondents, as a table."""

from typing import Any

import numpy as np
import pandas as pd

from pybjme._control import DEFAULT
from pybjme._engine.sample import LocalSample
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._errors import DataWarning, warn
from pybjme._fitting.survey import with_relative_weights
from pybjme._model.normal import positive_definite
from pybjme._responses import read_with
from pybjme._start.correlations import ObservedAnswers, polychoric_pairs
from pybjme._wording import arg, listing


def polychoric(
    data: Any,
    *,
    weights: Any = None,
    items: Any = None,
    missing: Any = None,
    smooth: bool = True,
    **reading: Any,
) -> pd.DataFrame:
    """Two-step polychoric correlations, each from the respondents who answered both items.

    Empty cells get no continuity correction, and estimates stop at ±0.999.

    Parameters
    ----------
    data : DataFrame, array, path or Responses, shape (N, J)
    weights, items, missing
        As for `fit`.
    smooth : bool
        Make the matrix positive definite, with a warning, if it is not: pairs that cannot be
        estimated become 0 and negative eigenvalues are raised. With False such pairs are NaN.
    **reading
        Any other option of `read_responses`, such as `sampling_weights`.

    Returns
    -------
    DataFrame, shape (J, J)

    Examples
    --------
    >>> import pybjme
    >>> answers = pybjme.simulate(n_respondents=500, n_items=6, n_factors=1).responses
    >>> pybjme.polychoric(answers).shape
    (6, 6)
    """
    responses = read_with(
        data, "polychoric", items=items, missing=missing, weights=weights, **reading
    )
    with Workers() as workers:
        sample = open_sample(with_relative_weights(responses), workers)
        assert isinstance(sample, LocalSample)
        matrix = polychoric_pairs(ObservedAnswers.of(sample).pooled, workers, DEFAULT).matrix
    names = pd.Index(responses.items, tupleize_cols=False)
    unknown_pairs = np.argwhere(np.triu(np.isnan(matrix)))
    if len(unknown_pairs):
        pairs = listing([f"{names[j]} with {names[m]}" for j, m in unknown_pairs])
        warn(
            f"These items were never answered together, or do not vary when they are: {pairs}. "
            f"Their correlations are {'taken as 0' if smooth else 'NaN'}.",
            DataWarning,
        )
    if smooth:
        estimated = np.nan_to_num(matrix)
        matrix = positive_definite(estimated, 1e-6)
        if matrix is not estimated:
            warn(
                "The polychoric matrix was not positive definite and has been smoothed, by at "
                f"most {np.abs(matrix - estimated).max():.2g}. Pass {arg.smooth(False)} for the "
                "raw estimates.",
                DataWarning,
            )
    return pd.DataFrame(matrix, names, names)
