"""The bootstrap of a whole fit: every resample turns the factors and chooses the zeros again.

There are J items and K traits. Resamples get a "coarse" fit, which stops early and maximises the
variational bound without its correction. Their slopes are rescaled item by item to make up for
that.
"""

from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from pybjme._control import Control
from pybjme._engine.cluster import map_jobs
from pybjme._engine.sample import LocalSample, Subsample
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._errors import InputError
from pybjme._fitting.common_space import CommonSpace
from pybjme._fitting.structure import Near, find_structure
from pybjme._fitting.styles import without_careless
from pybjme._kernels.layout import Floats
from pybjme._model.factors import match_columns
from pybjme._model.parameters import Parameters
from pybjme._model.table import ParameterTable
from pybjme._options import whole_number
from pybjme._refinement.pipeline import estimate
from pybjme._responses.survey import Survey
from pybjme._result.results import Results
from pybjme._result.stability import Resamples
from pybjme._wording import arg

FEWEST_RESAMPLES = 10


@dataclass(frozen=True)
class _OriginalFit:
    """What a resample needs to know of the fit."""

    estimates: Parameters
    table: ParameterTable  # with the zeros still to be chosen
    model_error: float
    control: Control
    seed: int
    weights: Floats  # of the rows
    groups: np.ndarray  # of the rows
    survey: Survey | None  # of the rows
    # (J, 1): the fit's slopes over those of a coarse fit to all respondents, as resamples get.
    to_exact: Floats | float = 1.0


def resample(
    results: Results, n_resamples: int, seed: int, client: Any, progress: bool | None
) -> Resamples:
    """Refit the model to `n_resamples` resamples, and summarise their slopes and loadings.

    The resamples run on threads, or on a Dask `client`, with the same result. An `InputError` is
    raised if the fit is not a refined one, has too few respondents, or was saved without its
    pattern or its responses.
    """
    record, source = results.record, results.post.source
    n_resamples = whole_number("n_resamples", n_resamples, FEWEST_RESAMPLES)
    seed = whole_number("seed", seed, 0)
    _refuse_unsuitable_fit(results)
    assert source.responses is not None
    client = source.open_client if client is None else client
    with Workers(source.threads, progress) as workers:
        workers.stage("resamples", 0)
        sample = open_sample(source.responses, workers, None, source.dtype)
        done = count(1)
        assert isinstance(sample, LocalSample)
        weights = np.concatenate([block.row_weights for block in sample.blocks])
        parameters, table = record.without_covariates
        refit = _OriginalFit(
            estimates=parameters,
            table=table,
            model_error=record.model_error,
            control=record.control,
            seed=seed,
            weights=weights,
            groups=sample.groups,
            survey=sample.survey,
        )
        coarse = np.maximum(_coarse_fit(sample, refit, weights).eta_variance, 1e-12)[:, None]
        exact = np.maximum(record.parameters.traits.eta_variance, 1e-12)[:, None]
        refit = replace(refit, to_exact=np.sqrt(exact / coarse))

        def advance() -> None:
            """Report that one more resample is done."""
            workers.stage("resamples", next(done) / n_resamples)

        def refit_here(number: int) -> Floats:
            estimates = _refit_resample(sample, refit, number)
            advance()
            return estimates

        if client is None:
            estimates = workers.parallel_map(refit_here, range(n_resamples))
        else:
            shared = (sample.blocks, sample.n_categories, refit)
            estimates = map_jobs(client, _on_worker, shared, range(n_resamples), workers, advance)
    slopes, standardized = np.stack(estimates, axis=1)
    return Resamples.of(slopes, standardized, record.on_unit_scale.standardized, seed)


def _refuse_unsuitable_fit(results: Results) -> None:
    """Raise an `InputError` unless the fit is refined, large enough, and has its data at hand."""
    record, source = results.record, results.post.source
    if record.waves is not None:
        raise InputError(
            f"stability() does not take a fit with {arg.waves:name}. To see how firm the zeros "
            "are, fit one wave."
        )
    if record.method != "refined":
        raise InputError(
            "stability() needs a refined fit, as a joint mode's slopes have no fixed scale. "
            f"Fit with {arg.refine(True)}."
        )
    if record.size < record.control.fewest_respondents:
        raise InputError(
            f"The respondents count as {record.size:.3g}, which is too few to resample. Weights "
            f"are frequencies, so give those of a survey as {arg.sampling_weights}."
        )
    if record.orientation != "pattern" and not record.table.penalised.any():
        raise InputError(
            "This fit was saved without its pattern, which stability() needs. Fit it again."
        )
    if source.responses is None:
        what = "without a stability analysis"
        if saved := results.post.known.get("stability"):
            what = f"with only stability({len(saved.congruences)}, {arg.seed(saved.seed)})"
        raise InputError(
            f"This fit was saved {what}, and a saved fit does not hold the responses. Fit the data "
            "again, and call stability() before save()."
        )


def _on_worker(shared: tuple, number: int) -> Floats:
    """Refit resample `number` on a Dask worker, with one thread; shape (2, J, K).

    `shared` has the respondents' blocks, the items' numbers of categories, and the original fit.
    """
    blocks, n_categories, refit = shared
    with Workers(1) as workers:
        return _refit_resample(LocalSample(blocks, n_categories, workers), refit, number)


def _refit_resample(everyone: LocalSample, refit: _OriginalFit, number: int) -> Floats:
    """Draw resample `number` and fit it; return its slopes and standardised loadings (2, J, K).

    The resample is a new weight for each row, and in a survey a half sample of the design. The
    slopes are multiplied by `refit.to_exact`, but those with a fixed value keep it.
    """
    # Each respondent counts twice or not at all. That has the mean and variance of drawing with
    # replacement, and fewer rows to fit. Poisson counts do the same for a fraction of a weight.
    rng = np.random.default_rng([refit.seed, number])
    fractions, whole = np.modf(refit.weights)
    drawn = 2.0 * rng.binomial(whole.astype(np.int64), 0.5) + rng.poisson(fractions)
    if refit.survey is not None:
        drawn = refit.weights * refit.survey.half_sample(rng)
    # A group of a few respondents must not vanish.
    drawn = np.where(np.bincount(refit.groups, drawn)[refit.groups] > 0, drawn, refit.weights)
    traits = _coarse_fit(everyone, refit, drawn)
    fixed = refit.table.values["loadings"][:, : traits.n_factors]
    traits = replace(traits, loadings=np.where(fixed != 0, fixed, traits.loadings * refit.to_exact))
    return np.stack([traits.loadings, traits.standardized])


def _coarse_fit(everyone: LocalSample, refit: _OriginalFit, weights: Floats) -> Parameters:
    """The traits of a coarse fit to the rows with these weights, begun from the original fit.

    If the table leaves zeros to choose, the resample's correlations are factored and rotated from
    the original orientation, with the same styles and facets taken out. The factors are then
    matched to the original ones in order and sign. Otherwise the original estimates are simply the
    start.
    """
    sample = everyone.subset(Subsample(np.flatnonzero(weights), weights[weights != 0]))
    fit, table, control = refit.estimates, refit.table, refit.control
    if not table.penalised.any():
        start = replace(fit, dif=fit.dif * table.by_group)
        return estimate(sample, start, table, control).parameters.traits
    # A factor that came back empty stays so.
    used = np.flatnonzero(fit.in_use), np.ones(fit.in_use.sum())
    fit, table = fit.reordered(*used), table.reordered(*used)
    space = CommonSpace(sample, table.kinds, control)
    traits = table.having("trait")
    if fit.shares.any():
        space = without_careless(space, fit)
    if "style" in table.roles:
        space = space.less_acquiescence(space.acquiescence(len(traits)))
    trait_model = fit.reordered(traits, np.ones(len(traits)))
    unrotated = fit.standardized[:, traits] @ np.linalg.cholesky(trait_model.correlations)
    space = space.without_facets(table.facets, len(traits), unrotated)
    near = Near(fit.standardized, refit.model_error)
    structure = find_structure(space, table, table.min_loading, near)
    refitted = estimate(sample, structure.start, structure.table, control)
    end = refitted.with_empty_factors(refit.estimates.n_traits).parameters.traits
    order, signs = match_columns(end.standardized, refit.estimates.traits.standardized)
    return end.reordered(order, signs)
