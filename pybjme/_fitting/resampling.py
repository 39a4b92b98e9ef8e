"""The bootstrap of a whole fit: every resample turns the factors and chooses the zeros again."""

from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from pybjme._control import Control
from pybjme._engine.cluster import map_jobs
from pybjme._engine.passes import Iterate
from pybjme._engine.sample import LocalSample, Subsample
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._errors import InputError
from pybjme._fitting.common_space import CommonSpace
from pybjme._fitting.options import whole_number
from pybjme._fitting.structure import zeros_of_rotation
from pybjme._kernels.layout import Floats
from pybjme._model.factors import match_columns
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, PENALISED, ParameterTable
from pybjme._refinement.em import VariationalEM
from pybjme._refinement.selection import explore, polish
from pybjme._result.record import Record, Selection
from pybjme._result.results import Results
from pybjme._result.stability import Resamples
from pybjme._start.misfit import Misfit
from pybjme._start.orientation import reorient
from pybjme._start.rotation import Solution
from pybjme._start.values import in_logistic_metric, under_fixed_covariance

FEWEST_RESAMPLES = 10


@dataclass(frozen=True)
class _Refit:
    """What a resample needs to know of the fit."""

    estimates: Parameters  # at the maximum of the variational bound
    to_exact: Floats  # (J, 1): the fit's slopes over those
    table: ParameterTable  # with the zeros still to be chosen
    selection: Selection
    control: Control
    tol: float
    seed: int
    rotation: Parameters | None = None  # of all respondents, if a rotation chose the zeros


def resample(
    results: Results, n_resamples: int, seed: int, client: Any, progress: bool | None
) -> Resamples:
    """Refit to resamples of the respondents. The result does not depend on where they are run."""
    record, source = results.record, results.post.source
    n_resamples = whole_number("n_resamples", n_resamples, FEWEST_RESAMPLES)
    seed = whole_number("seed", seed, 0)
    if record.selection is None:
        raise InputError(
            "stability() needs a refined fit, as a joint mode's slopes have no fixed scale. "
            "Fit with refine=True."
        )
    if source.responses is None:
        what = "without a stability analysis"
        if saved := results.post.known.get("stability"):
            what = (
                f"with the result of stability({len(saved.congruences)}, seed={saved.seed}) alone"
            )
        raise InputError(
            f"This fit was saved {what}, and a saved fit does not hold the responses. Fit the data "
            "again, and call stability() before save()."
        )
    client = source.open_client if client is None else client
    with Workers(source.threads, progress) as workers:
        workers.stage("resamples", 0)
        sample, done = open_sample(source.responses, workers, None, source.dtype), count(1)
        assert isinstance(sample, LocalSample)
        refit = _prepared(sample, record, seed)

        def advance() -> None:
            workers.stage("resamples", next(done) / n_resamples)

        def here(number: int) -> Floats:
            found = _refit(sample, refit, number)
            advance()
            return found

        if client is None:
            found = workers.parallel_map(here, range(n_resamples))
        else:
            shared = (sample.blocks, sample.n_categories, refit)
            found = map_jobs(client, _on_worker, shared, range(n_resamples), workers, advance)
    slopes, standardized = np.stack(found, axis=1)[..., : len(record.factors)]
    reference = record.parameters.standardized[:, : len(record.factors)]
    return Resamples.of(slopes, standardized, reference, seed)


def _open_table(record: Record) -> ParameterTable:
    """The model as the call gave it, except that a factor which came back empty stays so."""
    penalised, table = record.penalised, record.table
    if penalised is None:
        assert record.selection is not None
        if record.settings.get("pattern") and record.selection.orientation != "pattern":
            raise InputError(
                "This fit was saved without its pattern, which stability() needs. Fit it again."
            )
        penalised = np.full(table.slopes.shape, not record.settings.get("pattern"))
    used = record.parameters.loadings.any(axis=0)
    slopes = np.where(penalised, np.where(used, PENALISED, FIXED), table.slopes)
    return replace(table, slopes=slopes.astype(np.int8))


def _on_worker(shared: tuple, number: int) -> Floats:
    blocks, n_categories, refit = shared
    with Workers(1) as workers:
        return _refit(LocalSample(blocks, n_categories, workers), refit, number)


def _refit(everyone: LocalSample, refit: _Refit, number: int) -> Floats:
    """The slopes and standardised loadings of one resample, shape (2, J, K)."""
    weights = np.concatenate([block.unpack(block.weights)[:, 0] for block in everyone.blocks])
    # Each respondent counts twice or not at all. That has the mean and variance of drawing with
    # replacement, and fewer rows to fit. Poisson counts do the same for a fraction of a weight.
    rng, (fractions, whole) = np.random.default_rng([refit.seed, number]), np.modf(weights)
    drawn = 2.0 * rng.binomial(whole.astype(np.int64), 0.5) + rng.poisson(fractions)
    sample = everyone.subset(Subsample(np.flatnonzero(drawn), drawn[drawn > 0]))
    start, table, control = refit.estimates, refit.table, refit.control
    if refit.rotation is not None:
        solution = _rotated(sample, refit)
        table = zeros_of_rotation(solution, table, refit.selection.min_loading)
        start = _moved_with(
            in_logistic_metric(solution, sample, table, control), refit.rotation, start
        )
    elif table.penalised.any():
        start = explore(VariationalEM(sample, Iterate(start), table, control, True)).parameters
    floor = refit.selection.min_loading
    found = polish(sample, start, table, control, floor, refit.tol, exact=False).parameters
    found = found.reordered(*match_columns(found.standardized, refit.estimates.standardized))
    found = replace(found, loadings=found.loadings * refit.to_exact)
    return np.stack([found.loadings, found.standardized])


def _prepared(sample: LocalSample, record: Record, seed: int) -> _Refit:
    """Resamples stop at the variational bound, so the fit is taken back to its maximum."""
    assert record.selection is not None
    exact, control, tol = record.parameters, record.control, record.settings["tol"]
    table, kept = _open_table(record), record.table
    if record.selection.is_anchored:
        # The rotation's correlations are not kept, and the fit's own hold the factors in place.
        kept = replace(kept, covariances=0 * kept.covariances, covariance_values=exact.covariance)
    bound = polish(sample, exact, kept, control, 0, tol, exact=False).parameters
    sizes = [np.sqrt(np.maximum(p.eta_variance, 1e-12))[:, None] for p in (exact, bound)]
    tol *= control.resample_tol_ratio
    refit = _Refit(bound, sizes[0] / sizes[1], table, record.selection, control, tol, seed)
    if record.selection.orientation != "rotation":
        return refit
    return replace(
        refit, rotation=in_logistic_metric(_rotated(sample, refit), sample, table, control)
    )


def _rotated(sample: LocalSample, refit: _Refit) -> Solution:
    """A sample's own correlations, rotated from the fit's orientation.

    The model error is the fit's, as a resample would count the sampling error twice.
    """
    earlier, table, control = refit.estimates.standardized, refit.table, refit.control
    unrotated = CommonSpace(sample, table.kinds, control).unrotated(table.n_factors)
    misfit = Misfit(refit.selection.model_error)
    solution = reorient(unrotated, earlier, misfit, sample.workers, control)
    if table.fixed_covariance is not None:
        solution = under_fixed_covariance(solution, unrotated, table)
    return solution.matched(earlier)


def _moved_with(new: Parameters, old: Parameters, estimates: Parameters) -> Parameters:
    """A warm start: the estimates, moved as far as the rotation has moved from `old` to `new`."""
    is_kept = (new.loadings != 0) & (estimates.loadings != 0)
    loadings = new.loadings + is_kept * (estimates.loadings - old.loadings)
    return replace(new, loadings=loadings, intercepts=estimates.intercepts)
