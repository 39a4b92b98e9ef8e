"""The bootstrap of a whole fit: every resample turns the factors and chooses the zeros again."""

from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from pybjme._control import Control
from pybjme._engine.cluster import map_jobs
from pybjme._engine.passes import Iterate
from pybjme._engine.sample import LocalSample, Sample, Subsample
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._errors import InputError
from pybjme._fitting.common_space import CommonSpace
from pybjme._fitting.structure import zeros_of_rotation
from pybjme._groups.em import GroupEM
from pybjme._kernels.layout import Floats
from pybjme._model.factors import match_columns
from pybjme._model.parameters import Parameters
from pybjme._model.table import FIXED, PENALISED, ParameterTable
from pybjme._options import whole_number
from pybjme._refinement.em import VariationalEM
from pybjme._refinement.selection import explore, polish, select_coarsely
from pybjme._result.record import Record, Selection
from pybjme._result.results import Results
from pybjme._result.stability import Resamples
from pybjme._start.misfit import Misfit
from pybjme._start.orientation import reorient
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
    weights: Floats  # of the rows
    attentive: Floats | float  # each row's probability of not being careless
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
    if record.size < record.control.fewest_pair_answers:
        raise InputError(
            f"The respondents count as {record.size:.3g}, which is too few to resample. Weights "
            "are frequencies, so divide survey weights by their mean."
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
    slopes, standardized = np.stack(found, axis=1)
    return Resamples.of(slopes, standardized, record.on_unit_scale.standardized, seed)


def _open_table(record: Record) -> ParameterTable:
    """The model as the call gave it, except that a factor which came back empty stays so."""
    penalised, table = record.penalised, record.table
    if penalised is None:
        assert record.selection is not None
        if record.settings.get("pattern") and record.selection.orientation != "pattern":
            raise InputError(
                "This fit was saved without its pattern, which stability() needs. Fit it again."
            )
        penalised = np.full(record.on_unit_scale.loadings.shape, not record.settings.get("pattern"))
    penalised = np.pad(penalised, [(0, 0), (0, table.n_factors - penalised.shape[1])])
    used = record.parameters.loadings.any(axis=0)
    slopes = np.where(penalised, np.where(used, PENALISED, FIXED), table.slopes)
    return replace(table, slopes=slopes.astype(np.int8))


def _on_worker(shared: tuple, number: int) -> Floats:
    blocks, n_categories, refit = shared
    with Workers(1) as workers:
        return _refit(LocalSample(blocks, n_categories, workers), refit, number)


def _prepared(everyone: LocalSample, record: Record, seed: int) -> _Refit:
    """Resamples stop at the variational bound, so the fit is taken back to its maximum."""
    assert record.selection is not None
    exact, kept, control = record.parameters, record.table, record.control
    weights = np.concatenate([block.unpack(block.weights)[:, 0] for block in everyone.blocks])
    attentive = everyone.by_row(1 - record.careless.probabilities) if record.careless else 1.0
    sample, tol = _weighted(everyone, weights * attentive), record.settings["tol"]
    if record.selection.is_anchored:
        # The rotation's correlations are not kept, and the fit's own hold the factors in place.
        fixed = np.full_like(kept.covariances, FIXED)
        kept = replace(kept, covariances=fixed, covariance_values=exact.covariance)
    bound = _polished(sample, exact, kept, control, 0, tol)
    sizes = [np.sqrt(np.maximum(p.traits.eta_variance, 1e-12))[:, None] for p in (exact, bound)]
    refit = _Refit(
        estimates=bound,
        to_exact=sizes[0] / sizes[1],
        table=_open_table(record),
        selection=record.selection,
        control=control,
        tol=tol * control.resample_tol_ratio,
        seed=seed,
        weights=weights,
        attentive=attentive,
    )
    if record.selection.orientation != "rotation":
        return refit
    return replace(refit, rotation=_rotated(sample, refit)[0])


def _polished(
    sample: Sample,
    start: Parameters,
    table: ParameterTable,
    control: Control,
    floor: float,
    tol: float,
) -> Parameters:
    """With groups, the items that differ are those of the fit, and their effects are estimated."""
    solver = VariationalEM
    if start.dif is not None:
        start, solver = replace(start, dif=start.dif * start.dif_possible), GroupEM
        table = table.in_groups(start.n_groups, np.zeros(len(start.loadings), bool))
    return polish(sample, start, table, control, floor, tol, exact=False, solver=solver).parameters


def _weighted(everyone: LocalSample, weights: Floats) -> LocalSample:
    return everyone.subset(Subsample(np.flatnonzero(weights), weights[weights != 0], True))


def _refit(everyone: LocalSample, refit: _Refit, number: int) -> Floats:
    """The slopes and standardised loadings of one resample, shape (2, J, K)."""
    # Each respondent counts twice or not at all. That has the mean and variance of drawing with
    # replacement, and fewer rows to fit. Poisson counts do the same for a fraction of a weight.
    rng, (fractions, whole) = np.random.default_rng([refit.seed, number]), np.modf(refit.weights)
    drawn = 2.0 * rng.binomial(whole.astype(np.int64), 0.5) + rng.poisson(fractions)
    sample, control = _weighted(everyone, drawn * refit.attentive), refit.control
    start, table = refit.estimates, refit.table
    if refit.rotation is not None:
        start, table = _after_rotation(sample, refit)
    elif table.penalised.any() and start.dif is None:
        # As in a fit, the penalty does not turn a general factor.
        select = select_coarsely if table.has_general else explore
        start = select(
            VariationalEM(sample, Iterate(start), table, control, coarse=True)
        ).parameters
    found = _polished(sample, start, table, control, refit.selection.min_loading, refit.tol).traits
    if refit.table.is_exploratory and not table.has_general:
        found = found.reordered(
            *match_columns(found.standardized, refit.estimates.traits.standardized)
        )
    found = replace(found, loadings=found.loadings * refit.to_exact)
    return np.stack([found.loadings, found.standardized])


def _after_rotation(sample: LocalSample, refit: _Refit) -> tuple[Parameters, ParameterTable]:
    """A warm start, and the table with the zeros of the resample's own rotation."""
    assert refit.rotation is not None
    estimates, (rotated, table) = refit.estimates, _rotated(sample, refit)
    if refit.table.has_general:
        is_small = np.zeros(estimates.loadings.shape, bool)
        is_small[:, 1 : estimates.n_traits] = table.slopes == FIXED
        return replace(estimates, loadings=estimates.loadings * ~is_small), refit.table.without(
            is_small
        )
    # The estimates move as far as the rotation has moved.
    slopes = estimates.traits.loadings
    is_kept = (rotated.loadings != 0) & (slopes != 0)
    loadings = rotated.loadings + is_kept * (slopes - refit.rotation.loadings)
    start = replace(rotated, loadings=loadings, intercepts=estimates.intercepts)
    if estimates.has_acquiescence:
        start, table = (
            start.with_acquiescence(estimates.acquiescence_slope),
            table.with_acquiescence(),
        )
    if estimates.dif is not None:
        start = replace(start, prior=estimates.prior, dif=estimates.dif)
    return start, table


def _rotated(sample: LocalSample, refit: _Refit) -> tuple[Parameters, ParameterTable]:
    """Correlated factors of a sample's own correlations, rotated from the fit's orientation.

    The model error is the fit's, as a resample would count the sampling error twice.
    """
    estimates, whole, control = refit.estimates, refit.table, refit.control
    columns = slice(int(whole.has_general), estimates.n_traits)
    earlier, fixed = estimates.standardized[:, columns], whole.fixed_covariance
    fixed = None if fixed is None or whole.has_general else fixed[columns, columns]
    table = ParameterTable.from_pattern(whole.kinds, whole.pattern[:, columns], fixed)
    space = CommonSpace(sample, table.kinds, control)
    if estimates.has_acquiescence:
        space = space.less(space.acquiescence(table.n_factors))
    unrotated, misfit = space.unrotated(table.n_factors), Misfit(refit.selection.model_error)
    solution = reorient(unrotated, earlier, misfit, sample.workers, control)
    if fixed is not None:
        solution = under_fixed_covariance(solution, unrotated, table)
    solution = solution.matched(earlier)
    table = zeros_of_rotation(solution, table, refit.selection.min_loading)
    return in_logistic_metric(solution, sample, table, control), table
