"""`fit_published`: sparse joint modal estimation (BJME) by the protocol of the paper.

There are N respondents, J items, K factors and at most C categories. λ is the penalty on the
slopes. Σθ is the covariance of the scores' prior, which is not estimated with them: it is fixed, or
is a *plug-in* from a rotated factor analysis. A `Start` is a pair of the parameters and the scores,
shape (N, K).
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pybjme._api.fit import Fit
from pybjme._api.options import read_model
from pybjme._control import DEFAULT, Control
from pybjme._engine.passes import POINT
from pybjme._engine.sample import LocalSample, Subsample
from pybjme._engine.scoring import score
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._errors import InputError
from pybjme._fitting.common_space import CommonSpace
from pybjme._fitting.diagnosis import about_data
from pybjme._fitting.plug_in import psych_plug_in
from pybjme._fitting.recording import make_record
from pybjme._fitting.saved_settings import penalty_setting
from pybjme._fitting.validation import about_grid
from pybjme._joint.published import Start, best_of_starts, draw_start, published_cv
from pybjme._kernels.layout import Floats
from pybjme._option_table import checked_options, refuse_idle_validation
from pybjme._options import whole_number
from pybjme._responses import Responses, read_with
from pybjme._responses.unknown import responses_of_kept
from pybjme._result.post_estimation import FittedData, PostEstimation
from pybjme._result.results import Results
from pybjme._start.rotation import oblimin
from pybjme._wording import Option, listing


def fit_published(
    data: Any,
    n_factors: int,
    penalty: float | Iterable[float] | str = "cv",
    factor_cov: Any = "polychoric",
    n_starts: int = 1,
    start: Any = None,
    seed: int = 0,
    *,
    n_folds: int = 5,
    threads: int | None = None,
    progress: bool | None = None,
    _control: Control = DEFAULT,
    **reading: Any,
) -> Fit:
    """Sparse BJME as Hijikata, Oka and Okada published it, for reproducing and citing.

    Gradient and proximal gradient steps run from a random start until the objective changes by
    less than 5. To choose λ the rows are split at random: one half tunes, and only the other is
    fitted and scored. Slopes of at most 0.01 are set to zero. `fit` is faster and more accurate.

    Parameters
    ----------
    data : DataFrame, array, path or Responses, shape (N, J)
    n_factors : int
        K.
    penalty : "cv", float or list of float
        λ. "cv" searches the paper's coarse grid and then its fine one, and a list takes the place
        of both. These values are for half of the rows. A single λ is used on all rows.
    factor_cov : {"polychoric", "psych", "identity"} or array of shape (K, K)
        The plug-in Σθ; the first two come from all rows.
    n_starts : int
        Every fit, in the cross-validation too, keeps the best of this many starts.
    start : Fit, Simulation, mapping or list of these, optional
        Starting `loadings` (J, K), `intercepts` (J, C − 1) and `scores` (N, K). What is not given
        is drawn at random, as are the starts beyond those given.
    seed : int
        Draws the split, the folds and the starts.
    n_folds : int
        The number of folds of the cross-validation, from 2 to 100.
    threads, progress
        As for `fit`.
    **reading
        Any option of `read_responses`, such as `items`, `missing` or `key`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import pybjme
    >>> answers = pybjme.simulate(n_respondents=300, n_items=20, n_factors=2).responses
    >>> fit = pybjme.fit_published(answers, 2, penalty=10)
    >>> fit.method, fit.loadings.shape
    ('published', (20, 2))
    """
    n_factors = whole_number("n_factors", n_factors)
    options = checked_options(locals())
    refuse_idle_validation(options)
    asked = options["penalty"]  # λ, a grid of it, or None for the paper's two grids
    n_folds, seed, threads = options["n_folds"], options["seed"], options["threads"]
    responses = read_with(data, "fit_published", **reading)
    unsupported: dict[str, Any] = {"groups": responses.groups, "covariates": responses.covariates}
    if responses.survey:
        unsupported |= responses.survey.given
    for name, value in unsupported.items():
        if value is not None:
            raise InputError(
                f"fit_published knows no {name}. Use pybjme.fit, or read without {Option(name)}."
            )
    model = read_model(responses, (n_factors,), None, factor_cov)
    table = model.table(n_factors)
    given_starts = []
    if start is not None:
        given_starts = list(start) if isinstance(start, list | tuple) else [start]
    rng = np.random.default_rng(seed)

    with Workers(threads, progress) as workers:
        workers.stage("plug-in", 0)
        sample = open_sample(responses, workers, collapse=False)
        assert isinstance(sample, LocalSample)
        rows = np.arange(sample.n_rows)
        space = CommonSpace(sample, model.kinds, _control)
        plug_in = None
        if model.covariance_kind == "psych":
            plug_in = psych_plug_in(sample, Subsample(rows), n_factors)
        elif table.fixed_covariance is None:
            plug_in = oblimin(space.unrotated(n_factors), workers)
        covariance = plug_in.correlations if plug_in else table.fixed_covariance
        assert covariance is not None

        starts = []
        for number in range(max(options["n_starts"], len(given_starts))):
            drawn = draw_start(len(rows), sample.n_categories, covariance, rng)
            parameters, scores = drawn
            if number < len(given_starts):
                parameters, scores = _with_given_values(drawn, given_starts[number], responses)
            if plug_in and parameters.loadings is not drawn[0].loadings:
                # The user gave these loadings, so the plug-in's factors are matched with theirs.
                aligned = plug_in.matched(parameters.loadings).correlations
                parameters = parameters.with_covariance(aligned)
            starts.append((parameters, scores))

        curve = None
        if isinstance(asked, float):
            chosen_penalty = asked
        else:
            workers.stage("cross-validation", 0.05)
            # One random half of the rows chooses λ, and only the other half is fitted.
            tuning, rows = map(np.sort, np.split(rng.permutation(rows), [len(rows) // 2]))
            halved = [(parameters, scores[tuning]) for parameters, scores in starts]
            chosen_penalty, curve = published_cv(
                sample.subset(Subsample(tuning)), halved, asked, n_folds, seed, _control
            )
            starts = [(parameters, scores[rows]) for parameters, scores in starts]
            sample = sample.subset(Subsample(rows))
            responses = _fitted_half(responses, rows, len(tuning))
        workers.stage("final fit", 0.9)
        # An iterate's states are the respondents' scores, packed block by block.
        mode = best_of_starts(sample, starts, chosen_penalty, _control)
        assert mode.iterate.states is not None
        pairs = zip(sample.blocks, mode.iterate.states, strict=True)
        points = np.concatenate([block.unpack(state) for block, state in pairs])
        slopes = mode.iterate.parameters.loadings
        slopes = np.where(np.abs(slopes) > _control.published_zero, slopes, 0)
        estimates = replace(mode.iterate.parameters, loadings=slopes)
        # The scores stay those of the mode. This pass adds their errors, and who answered anything.
        settled = score(sample, replace(mode.iterate, parameters=estimates), POINT)[1]
        record = make_record(
            responses,
            estimates,
            settled._replace(means=points * settled.answered[:, None]),
            table,
            curve,
            about_data(responses, space.data_issues()) + about_grid(curve),
            method="published",
            control=_control,
            factors=model.factor_names(n_factors),
            size=sample.size,
            penalty=chosen_penalty,
            trace=tuple(mode.trace),
            n_iterations=len(mode.trace),
            converged=mode.converged,
            settings={
                "penalty": penalty_setting(asked),
                "n_folds": n_folds,
                "factor_cov": model.covariance_kind,
                "n_starts": len(starts),
                "start": bool(given_starts),
                "seed": seed,
                "weights": responses.weights is not None,
            },
        )
    return Fit(Results(record, PostEstimation(record, FittedData(responses, threads))))


def _fitted_half(responses: Responses, rows: np.ndarray, n_tuning: int) -> Responses:
    """The responses of these `rows`, with a note on the others."""
    half = responses_of_kept(responses, np.isin(np.arange(len(responses.index)), rows))
    note = f"{n_tuning:,} other respondents were used to choose the penalty."
    return replace(half, notes=(*half.notes, note))


def _with_given_values(drawn: Start, start: Any, responses: Responses) -> Start:
    """Replace parts of a random start by the user's `loadings`, `intercepts` and `scores`.

    `start` has any of these as keys or as attributes. Their shapes and values are checked.
    """
    parameters, scores = drawn
    names = ("loadings", "intercepts", "scores")
    values = start
    if not isinstance(start, Mapping):
        values = {name: getattr(start, name) for name in names if hasattr(start, name)}
    if not values or set(values) - set(names):
        raise InputError(
            "start must be a Fit, a Simulation, or a mapping with any of the keys "
            f"{listing(names)}; it has {listing(values) if values else 'none of them'}."
        )
    items = pd.Index(responses.items)

    def given_or_drawn(
        name: str, random_values: Floats, labels: pd.Index, must_be_finite: Any = True
    ) -> Floats:
        """The user's array `name`, ordered by any row `labels`, or else the random values."""
        value = values.get(name)
        if value is None:
            return random_values
        is_labelled = isinstance(value, pd.DataFrame) and value.index.is_unique
        if is_labelled and labels.isin(value.index).all():
            value = value.loc[labels]
        array = np.array(value, dtype=np.float64, order="C")
        if array.shape != random_values.shape or (~np.isfinite(array) & must_be_finite).any():
            raise InputError(
                f"start's {name} must be finite numbers of shape {random_values.shape}; they have "
                f"shape {array.shape}. Correct them, or leave them out to have them drawn."
            )
        return np.nan_to_num(array)

    intercepts = given_or_drawn(
        "intercepts", parameters.intercepts, items, parameters.has_intercept
    )
    disordered = ~parameters.kinds.are_valid(intercepts)
    if disordered.any():
        raise InputError(
            f"start's intercepts for {listing(items[np.flatnonzero(disordered)])} do not fall "
            "along the row. Put each item's largest intercept first."
        )
    loadings = given_or_drawn("loadings", parameters.loadings, items)
    overlaid = replace(parameters, loadings=loadings, intercepts=intercepts)
    return overlaid, given_or_drawn("scores", scores, responses.index)
