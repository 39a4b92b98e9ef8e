"""`fit`: the fast joint solver, then the refinement."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pybjme._control import DEFAULT, Control
from pybjme._engine.passes import POINT, e_step
from pybjme._engine.sample import Sample
from pybjme._engine.scoring import SCORING_NODES, score
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._errors import InputError
from pybjme._fitting.diagnosis import about_data
from pybjme._fitting.options import Settings, number, read_model, read_penalty, whole_number
from pybjme._fitting.pilot import Plan, plan_fit
from pybjme._fitting.recording import make_record
from pybjme._joint.priors import Priors
from pybjme._joint.solver import FLOAT64_BELOW, find_mode
from pybjme._model.table import ParameterTable
from pybjme._refinement.selection import polish
from pybjme._responses import read_with
from pybjme._result.fit import Fit
from pybjme._result.post_estimation import PostEstimation
from pybjme._result.results import Results

# Respondents. Beyond this one stage keeps all cores busy, and two at once would need more memory.
_OVERLAP_UP_TO = 250_000


def fit(
    data: Any,
    n_factors: int | Iterable[int] | str,
    penalty: float | str = "cv",
    refine: bool = True,
    factor_cov: Any = "polychoric",
    pattern: Any = None,
    min_loading: float = 0.0,
    weights: Any = None,
    items: Any = None,
    missing: Any = None,
    n_starts: int = 1,
    tol: float = 0.01,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    *,
    item_type: str | Mapping[Any, str] = "graded",
    key: Any = None,
    _control: Control = DEFAULT,
    **reading: Any,
) -> Fit:
    """Find which items measure which factors, with exact zeros.

    Fits the multidimensional graded response model by sparse Bayesian joint modal estimation, and
    then refines the zeros, loadings and factor correlations on the marginal likelihood.

    Parameters
    ----------
    data : DataFrame, array, path or Responses, shape (N, J)
        One row a respondent and one column an ordinal item; see `read_responses`.
    n_factors : int, range or "auto"
        K, or the values to choose it from by BIC. "auto" finds them by parallel analysis.
    penalty : "cv" or float
        The rate λ of the loadings' Laplace prior in the joint stage, for all N respondents.
        The refinement chooses its own zeros: use `min_loading` to get more of them.
    refine : bool
        False stops after the joint stage.
    factor_cov : {"polychoric", "psych", "identity"} or array of shape (K, K)
        The first two are plug-ins for the joint stage, from minres with oblimin, computed here or
        by R's psych; the refinement then estimates the correlations. The others stay fixed.
    pattern : DataFrame or array of shape (J, K), optional
        0 fixes a loading at zero, 1 frees it and NaN penalises it. A DataFrame is matched by item
        name and names the factors.
    min_loading : float
        Penalised standardised loadings smaller than this are set to zero, and the rest refitted.
    weights : column name or array of shape (N,), optional
        Case weights. A weight of 2 counts as two respondents.
    items, missing
        Which columns to use, and which codes mean "no answer"; see `read_responses`.
    n_starts : int
        Each start after the first adds a rotation from random axes, in both stages.
    tol : float
        The joint stage stops when an iteration gains less than this for each respondent. A smaller
        value tightens the refinement in proportion.
    seed : int
        Draws the folds, subsamples and rotations. The result is the same for any `threads`.
    threads : int, optional
        All cores by default.
    progress : bool, optional
        By default a bar appears during long work in a terminal or a notebook.
    client : dask.distributed.Client, optional
        Keep the respondents on this cluster's workers.
    item_type : {"graded", "gpcm"} or mapping
        The graded response model or the generalised partial credit model. The keys of a mapping
        select items as those of `missing` do, and items that it does not name are graded.
    key : list, str or dict, optional
        The right options of multiple-choice items, which are then scored 0 and 1.
    **reading
        Any other option of `read_responses`, such as `categories`, `labels`, `sheet` or `long`.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the data or an option cannot be used.

    Warns
    -----
    DataWarning, FitWarning, ConvergenceWarning
    """
    settings = Settings(
        penalty=read_penalty(penalty),
        refine=bool(refine),
        min_loading=number("min_loading", min_loading, "at least 0 and under 1", 0, 1),
        n_starts=whole_number("n_starts", n_starts, 1),
        tol=number("tol", tol, "a positive number", 1e-300),
        seed=whole_number("seed", seed, 0),
        control=_control,
    )
    if settings.min_loading and not settings.refine:
        raise InputError("min_loading needs the refinement. Drop refine=False, or raise penalty.")
    threads = None if threads is None else whole_number("threads", threads, 1)
    reading |= {"items": items, "missing": missing, "weights": weights, "key": key}
    responses = read_with(data, "fit", **reading)
    model = read_model(responses, n_factors, pattern, factor_cov, item_type)

    with Workers(threads, progress) as workers:
        workers.stage("packing", 0)
        dtype = np.float64 if settings.tol < FLOAT64_BELOW else np.float32
        sample = open_sample(responses, workers, client, dtype)
        plan = plan_fit(sample, model, settings)
        table = model.table(plan.start.n_factors)
        workers.stage("all respondents", 0.75)
        overlap = settings.refine and sample.n_rows <= _OVERLAP_UP_TO
        joint_stage = workers.submit(partial(_joint_stage, sample, plan, table, settings), overlap)
        refinement = _refinement(sample, plan, table, settings) if settings.refine else None
        stages = [refinement, joint_stage()] if refinement else [joint_stage()]

    shared: dict[str, Any] = {
        "table": table,
        "control": _control,
        "curve": plan.curve,
        "about_data": about_data(responses, plan.data_issues),
        "factors": model.factor_names(plan.start.n_factors),
        "size": sample.size,
        "penalty": plan.penalty,
        "factor_choice": plan.factor_choice,
        "settings": {
            **{name: value for name, value in vars(settings).items() if name != "control"},
            "penalty": settings.penalty or "cv",
            "factor_cov": model.covariance_kind,
            "pattern": not table.is_exploratory,
            "weights": responses.weights is not None,
        },
    }
    del sample, joint_stage, refinement  # the blocks are as large as the data
    record = make_record(responses, **stages.pop(0), **shared)
    joint = None
    if stages:
        behind = make_record(
            responses, aloud=False, like=record.parameters, **stages.pop(), **shared
        )
        joint = Fit(Results(behind, PostEstimation(behind, responses, threads, client)))
    return Fit(Results(record, PostEstimation(record, responses, threads, client)), joint)


def _joint_stage(
    sample: Sample, plan: Plan, table: ParameterTable, settings: Settings
) -> dict[str, Any]:
    mode = find_mode(sample, plan.start, table, settings.control, plan.penalty, settings.tol)
    states, scores = score(sample, mode.iterate, POINT)
    # Scoring takes the respondents the rest of the way, which raises the objective a little.
    settled = e_step(sample, replace(mode.iterate, states=states), POINT)
    objective = Priors(plan.start, table, plan.penalty, sample.size).objective(settled)
    return {
        "method": "joint",
        "parameters": mode.iterate.parameters,
        "scores": scores,
        "trace": (*mode.trace, objective),
        "n_iterations": len(mode.trace),
        "converged": mode.converged,
    }


def _refinement(
    sample: Sample, plan: Plan, table: ParameterTable, settings: Settings
) -> dict[str, Any]:
    assert plan.pilot_estimates is not None
    end = polish(
        sample, plan.pilot_estimates, table, settings.control, settings.min_loading, settings.tol
    )
    return {
        "method": "refined",
        "parameters": end.parameters,
        "scores": score(sample, end.iterate, SCORING_NODES)[1],
        "trace": (end.bound,),
        "n_iterations": end.n_iterations,
        "converged": end.converged,
    }
