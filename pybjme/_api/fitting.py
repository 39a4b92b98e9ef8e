"""`fit`: its options, and which estimator they call for.

`prepare` checks the arguments, reads the data and builds the model. `opened` packs the respondents
for the estimator. That is the *refined* fit on the marginal likelihood or, with `refine=False`, the
*joint stage* alone, which is the paper's joint modal estimate (BJME). Shapes use N respondents, J
items, K factors and P covariates.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pybjme._api.compiling import compile_alongside
from pybjme._api.facets import with_facets
from pybjme._api.fit import Fit, fit_of
from pybjme._api.fixed import FixedItems, as_calibration
from pybjme._api.fixed_model import with_bank_pattern, with_fixed_items
from pybjme._api.guessing import refuse_joint_guessing, with_guessing
from pybjme._api.model_of_fit import ModelOfFit
from pybjme._api.model_sources import named_model
from pybjme._api.named import check_stated_model, named_facets, with_statements
from pybjme._api.options import (
    read_model,
    read_named_model,
    with_general_factor,
    with_groups,
    with_spacing,
)
from pybjme._api.reading import reading_for_fit
from pybjme._api.waves import refuse_statements, wave_request
from pybjme._control import DEFAULT, Control
from pybjme._engine.sample import Sample
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._errors import FitWarning, InputError, warn
from pybjme._fitting.covariates import with_covariates
from pybjme._fitting.guessing import with_prior_note
from pybjme._fitting.joint import fit_joint
from pybjme._fitting.pilot import evidence_with_bic
from pybjme._fitting.refined import fit_refined
from pybjme._fitting.request import Model, Settings, WaveRequest
from pybjme._fitting.survey import at_effective_size, with_relative_weights
from pybjme._fitting.waves import fit_waves, pooled_evidence
from pybjme._option_table import READING, checked_options, refuse_conflicts
from pybjme._options import PAPERS_FOLDS
from pybjme._responses import Responses, read_with
from pybjme._result.post_estimation import FittedData, PostEstimation
from pybjme._result.results import Results
from pybjme._result.wave_errors import occasion_errors
from pybjme._syntax.named_model import NamedModel
from pybjme._wording import Message, Term, arg

# Gains below this, per respondent, drown in float32's rounding.
_FLOAT64_BELOW = 1e-4


def fit(
    data: Any,
    n_factors: int | Iterable[int] | str | None = None,
    penalty: float | Iterable[float] | str = "cv",
    refine: bool = True,
    factor_cov: Any = "polychoric",
    pattern: Any = None,
    min_loading: float | str = "auto",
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
    model: Any = None,
    cross_loadings: bool = False,
    factor_criterion: str = "auto",
    n_folds: int = 5,
    item_type: str | Mapping[Any, str] = "graded",
    response_styles: bool | str | Iterable[str] = (),
    general_factor: bool = False,
    facets: Any = False,
    groups: Any = None,
    reference: Any = None,
    dif: bool = True,
    anchors: Any = None,
    drop_unknown: bool = False,
    covariates: Any = None,
    sampling_weights: Any = None,
    clusters: Any = None,
    strata: Any = None,
    key: Any = None,
    fixed: Any = None,
    guessing: float | Mapping[Any, float] | None = None,
    waves: Any = None,
    wave_order: Any = None,
    _control: Control = DEFAULT,
    **reading: Any,
) -> Fit:
    """Find which items measure which factors, with exact zeros.

    Fits the multidimensional graded response model. The factors are turned to a sparse orientation,
    loadings that stand out neither from sampling error nor from model error are set to zero, and
    the rest are estimated on the marginal likelihood. The sparse Bayesian joint modal estimate of
    Hijikata, Oka and Okada is `fit.joint`, or the whole result with ``refine=False``.

    Parameters
    ----------
    data : DataFrame, array, path or Responses, shape (N, J)
        One row a respondent and one column an ordinal item; see `read_responses`.
    n_factors : int, range or "auto"
        K, or the values to choose it from by `factor_criterion`. "auto" allows any. It may be left
        out with `model` or `pattern`.
    penalty : "cv", float or list of float
        The rate λ of the loadings' Laplace prior in the joint stage, for all N respondents. "cv"
        searches for the value with the least held-out error, and a list is a grid to choose from.
        With the refinement it changes only `fit.joint`, and a warning says so: use `min_loading`
        to get more zeros there.
    refine : bool
        False gives the joint stage alone, which is the paper's BJME.
    factor_cov : {"polychoric", "psych", "identity"} or array of shape (K, K)
        The first two are plug-ins for the joint stage, from minres with oblimin, computed here or
        by R's psych; they change only `fit.joint` of a refined fit, which estimates the
        correlations, and "psych" then gives a warning. The others stay fixed.
    pattern : DataFrame or array of shape (J, K), optional
        0 fixes a loading at zero, 1 frees it and NaN penalises it. A DataFrame is matched by item
        name and names the factors.
    min_loading : "auto" or float
        Penalised standardised loadings smaller than this are set to zero, and the rest refitted.
        "auto" takes it from the measured misfit, and is 0 if the model holds. 0 keeps every
        significant loading. With one factor no loading is set to zero.
    weights : column name or array of shape (N,), optional
        Frequencies: a weight of 2 counts as two respondents. A survey's are `sampling_weights`.
    items, missing
        Which columns to use, and which codes mean "no answer"; see `read_responses`.
    n_starts : int
        Each start after the first adds a rotation from random axes, in both stages.
    tol : float
        The joint stage stops when an iteration gains less than this for each respondent. A smaller
        value tightens the refinement in proportion.
    seed : int
        Draws the joint stage's folds and any further starts. With one start a refined fit does not
        depend on it. Every result is the same for any `threads`.
    threads : int, optional
        All cores by default.
    progress : bool, optional
        By default a bar appears during long work in a terminal or a notebook.
    client : dask.distributed.Client, optional
        Keep the respondents on this cluster's workers.
    model : str, mapping, DataFrame, Fit or path, optional
        A confirmatory model with named factors. A mapping gives each factor's items, selected as by
        `items`, with "-" before a reversed one. Text is lavaan's syntax: ``=~`` for items and
        second-order factors, ``~~`` for variances and correlations, ``~`` for means and for
        regressions of factors and numeric outcomes, ``|`` for thresholds, and ``:=`` for figures
        such as indirect effects. Any parameter can be fixed or given a label, in all groups or in
        each. The factors have unit variance unless the model says otherwise. Unless `items` is
        given, only the named items are used. A table has the columns "item" and "factor" or
        "scale". A fit gives its items, its factors with their non-zero loadings and directions, and
        any general factor, facets and acquiescence. A path names a file of any of these.
    cross_loadings : bool
        With `model`, keep the named loadings and let the data add others.
    factor_criterion : {"auto", "bic", "cv"}
        How K is chosen. "auto" counts the major factors, as the clearest of the solutions. "bic"
        takes the lowest BIC, which on real data includes minor factors. "cv" chooses K together
        with λ by the held-out error, on the same folds, and needs ``refine=False`` and a range. It
        finds what predicts best, which on real data is also more than the major factors.
    n_folds : int
        The number of folds, from 2 to 100, into which the joint stage's cross-validation deals the
        answers.
    item_type : {"graded", "gpcm", "3pl"} or mapping
        The graded response model, the generalised partial credit model, or the three-parameter
        logistic model for right and wrong answers. The keys of a mapping select items as those of
        `missing` do, and items that it does not name are graded. A partial credit item is scored
        0, 1, 2, ... along its declared `categories`, used or not.
    response_styles : bool, "acquiescence", "careless" or a list of these
        Styles to allow for; True is both. Acquiescence is one more factor with one slope for all
        items, and needs reversed items in their raw coding. Careless respondents, who answer at
        random or give one answer throughout, are weighted down by their probability.
    general_factor : bool
        Add a first factor, "General", to the `n_factors` group factors. All are then uncorrelated.
    facets : bool or mapping
        True finds small sets of items that share more than the traits explain, such as facets and
        twin items, and fits each as a minor factor that is uncorrelated with all others. A mapping
        of names to items, selected as by `items`, fixes the sets, and so does a table with the
        columns "facet" and "item", such as `Fit.facets`. An item is in one set at most. Facets
        that `model` has are kept whatever this is, and may only be repeated here.
    groups : column name or array of shape (N,), optional
        Each respondent's group. All groups share the loading structure, and each has its own factor
        means and covariances.
    reference : optional
        The group whose factors are standard. By default it is the first in sorted order. A group
        with a value label may be given by its code.
    dif : bool
        Whether items may differ among the groups, in their intercepts and slopes. Those that do
        are found at a false discovery rate of 5 %, without anchors. False holds all items equal.
    anchors : optional
        Items that never get DIF, selected as by `items`.
    drop_unknown : bool
        Leave out the respondents without a group or a covariate, who are otherwise refused. A note
        counts them.
    covariates : column names, formula, or table of shape (N, P), optional
        The factors' means are a linear function of these, as in ``["age", "sex"]`` or
        ``"age + I(age**2) + C(region)"``. Text, categoricals and fully labelled codes become
        contrasts with their first level. The effects are in `Fit.regression`.
    sampling_weights : column name or array of shape (N,), optional
        A survey's weights, on any scale. The estimates maximise the weighted likelihood.
    clusters, strata : column name or array of shape (N,), optional
        The units that were sampled first, such as schools, and the strata that they lie in. With
        any of these three, the standard errors, the tests and the choices allow for the design.
    key : list, str or dict, optional
        The right options of multiple-choice items, which are then scored 0 and 1.
    fixed : Bank, Fit or path of a saved one, optional
        The items that this bank has keep its parameters, and the others are estimated on its scale.
        The respondents' means and variances are then free, and are in `Fit.population`. `Fit.drift`
        names the fixed items that they answer differently. `n_factors` may be left out.
    guessing : float or mapping, optional
        Fix the lower asymptote of every "3pl" item, or of those that a mapping selects, but never
        one of `fixed`. The others have a beta prior with the weight of 20 answers. Its mode is one
        over the item's number of options where `key` shows them, and otherwise 0.2.
    waves : column name or list, optional
        For respondents who answered on several occasions. It names the column of each row's wave,
        and `respondent` that of their ids. Or it lists the waves that end the columns' names, as
        ``["pre", "post"]`` does for `q1_pre` and `q1_post`. All waves share the structure. The
        results are in `Fit.wave_means` and `Fit.change`, and `dif` and `anchors` then say which
        items may shift between the waves.
    wave_order : list, optional
        The values of the column `waves`, from first to last. Only text such as "pre" needs it.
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

    Examples
    --------
    >>> import pybjme
    >>> answers = pybjme.simulate(n_respondents=1000, n_items=15, n_factors=3).responses
    >>> fit = pybjme.fit(answers, "auto")
    >>> fit.n_factors
    3
    >>> fit.standardized_loadings.shape, fit.scores.shape
    ((15, 3), (1000, 3))

    With `model` a fit is confirmatory, here of the same structure:

    >>> pybjme.fit(answers, model=fit).n_parameters == fit.n_parameters
    True
    """
    call = prepare(locals())
    if call.waves is not None:
        return _fit_over_waves(call, call.waves)
    settings, requested = call.settings, call.model
    option_warnings = _warnings_on_joint_options(settings, requested)
    for message in option_warnings:
        warn(message, FitWarning)

    with opened(call) as (sample, responses):
        if settings.refine:
            record, computed = fit_refined(sample, responses, requested, settings)
        else:
            record, computed = fit_joint(sample, responses, requested, settings), {}

    record = replace(record, warnings=(*record.warnings, *option_warnings))
    # These parts have no say in the estimates, and so are computed only when they are first used.
    deferred: dict[str, Callable[[Sample], Any]] = {}
    request: dict[str, Any] = {"model": requested, "settings": settings}
    if settings.refine and not requested.kinds.has_guessing.any():
        traits = record.parameters.traits
        deferred["joint_stage"] = partial(fit_joint, responses=responses, like=traits, **request)
    if record.factor_choice is not None and "bic" not in record.factor_choice:
        deferred["factor_choice"] = partial(
            evidence_with_bic, evidence=record.factor_choice, **request
        )
    post = PostEstimation(record, replace(call.source, responses=responses), computed, deferred)
    if requested.covariance_kind == "psych" and "joint_stage" in deferred:
        post.get("joint_stage")  # the option is for the joint stage alone, and R must be there now
    return Fit(Results(record, post))


class Call(NamedTuple):
    """A call of `fit` after its arguments have been checked and its data have been read."""

    settings: Settings
    model: Model
    read: Responses  # the responses as they were read
    responses: Responses  # the same with the model's order of groups, scores, weights and terms
    source: FittedData  # the threads, the cluster and the precision, as yet without the responses
    progress: bool | None
    waves: WaveRequest | None = None  # with those, `responses` has a row for each respondent


def _fit_over_waves(call: Call, request: WaveRequest) -> Fit:
    """Fit a call with `waves`. Its results go back to the occasions, or to the respondents."""
    with opened(call) as (sample, wide):
        record = fit_waves(sample, wide, request, call.settings, call.source)
    assert record.waves is not None
    whole = PostEstimation(record.waves.whole, replace(call.source, responses=wide))
    deferred: dict[str, Callable[[Sample], Any]] = {}
    if record.factor_choice is not None and "bic" not in record.factor_choice:
        deferred["factor_choice"] = partial(
            pooled_evidence, record=record, model=request.pooled, settings=call.settings
        )
    if record.parameters.kinds.has_guessing.any():
        errors = occasion_errors(record, whole.get("standard_errors"))
        record = with_prior_note(sample, record, {"standard_errors": errors})[0]
    source = replace(call.source, responses=request.pooled_responses)
    return fit_of(Results(record, PostEstimation(record, source, None, deferred, whole)))


def prepare(arguments: Mapping[str, Any]) -> Call:
    """Check all arguments of `fit`, given by name, read the data, and build the model."""
    _refuse_misplaced_model(arguments["data"], arguments["n_factors"])
    options = checked_options(arguments)
    names = [field.name for field in fields(Settings) if field.name in options]
    estimation = {name: options[name] for name in names}
    settings = Settings(**estimation, control=arguments["_control"])
    named = named_model(options["model"])
    bank = None if options["fixed"] is None else as_calibration(options["fixed"])
    has_no_count = arguments["n_factors"] is None and named is None and bank is None
    if has_no_count and options["pattern"] is None:
        raise InputError(
            f"Give the number of factors, as in {arg.n_factors(3)} or {arg.n_factors('auto')}, or "
            f"name them with {arg.model}."
        )

    reading = arguments["reading"] | {name: options[name] for name in READING if name in options}
    has_waves = options["waves"] is not None or _has_waves(arguments["data"])
    if isinstance(named, ModelOfFit):
        options = named.options(options, has_waves)
    if named is not None and has_waves:
        refuse_statements(named)
    reading = reading_for_fit(reading, arguments["data"], named, bank, options["item_type"])
    read = read_with(arguments["data"], "fit", **reading)
    if isinstance(named, ModelOfFit):
        read = named.on_its_scales(read)

    # Responses that were read beforehand may bring these along, so the data say what is given.
    in_data = {name: getattr(read, name) for name in ("groups", "covariates", "weights", "survey")}
    if read.occasions is not None:
        in_data = read.occasions.columns | {"waves": True}
    if survey := in_data.pop("survey"):
        in_data |= survey.given
    # Without groups or waves all items are held equal anyway.
    may_differ = in_data["groups"] is not None or read.occasions is not None
    refuse_conflicts(options | in_data | {"dif": options["dif"] or not may_differ})

    if has_no_count:
        options["n_factors"] = np.shape(options["pattern"])[-1:]
    fixed = None
    if bank is not None:
        fixed = FixedItems.among(read, bank)
        read = fixed.recoded(read)
        options = fixed.options(options, read)
    model, responses = _build_model(read, named, fixed, options)
    if fixed is not None and named is None and isinstance(arguments["n_factors"], str):
        warning = (
            f"With {arg.fixed:name}, {arg.n_factors('auto')} chooses nothing, and takes the "
            "factors of the bank. If the new items may measure more, give a larger number and "
            "compare the fits. Otherwise leave it out."
        )
        model = replace(model, warnings=(*model.warnings, warning))
    dtype = np.float64 if settings.tol < _FLOAT64_BELOW else np.float32
    source = FittedData(None, options["threads"], options["client"], dtype)
    request = None
    if read.occasions is not None:
        request, responses = wave_request(model, responses, options)
    return Call(settings, model, read, responses, source, options["progress"], request)


def _refuse_misplaced_model(data: Any, n_factors: Any) -> None:
    """Refuse a model in the place of the data, where lavaan has it, or of the number of factors."""
    lines = [data, *(n_factors if isinstance(n_factors, list | tuple) else [n_factors])]
    is_text = any(isinstance(line, str) and "=~" in line for line in lines)
    if is_text or isinstance(n_factors, Mapping | Fit):
        raise InputError(f"Give the data first, and the model by name, as {arg.model}.")


def _has_waves(data: Any) -> bool:
    """Whether the data were read beforehand, with waves."""
    return isinstance(data, Responses) and data.occasions is not None


def _build_model(
    read: Responses, named: NamedModel | None, fixed: FixedItems | None, options: Mapping[str, Any]
) -> tuple[Model, Responses]:
    """Build the model that the checked options ask for, and adapt the responses to it.

    `named` is the option `model`, if it is given. Its statements are added last, as they refer to
    the final groups, categories and covariates. So are the `fixed` items of a bank.
    """
    styles, facets = options["response_styles"], options["facets"]
    if named is None:
        model = read_model(
            read,
            options["n_factors"],
            options["pattern"],
            options["factor_cov"],
            options["item_type"],
            is_checked=fixed is None,
        )
        if fixed is not None:
            model = with_bank_pattern(fixed, model)
    else:
        if isinstance(named, ModelOfFit):
            named.refuse_left_out(read)
        model = read_named_model(named, read, options)
        facets = named_facets(named, read, facets)
        if "acquiescence" in named.roles.values():
            styles = tuple(sorted({*styles, "acquiescence"}))
    banked = () if fixed is None else fixed.positions.tolist()
    kinds = with_guessing(model.kinds, read, options["guessing"], banked)
    refuse_joint_guessing(kinds, options)
    model = replace(model, kinds=kinds, response_styles=styles)
    if options["general_factor"]:
        model = with_general_factor(model)
    model = with_facets(model, read, facets, () if fixed is None else fixed.bank.facets)
    model, responses = with_groups(
        model, read, options["reference"], options["dif"], options["anchors"]
    )
    model, responses = with_spacing(model, responses)
    outcomes = () if named is None else tuple(map(str, named.outcomes))
    model, responses = with_covariates(model, with_relative_weights(responses), outcomes)
    if named is not None:
        model = with_statements(model, named, responses, options)
    if isinstance(named, ModelOfFit):
        model = named.completed(model, read)
    if fixed is not None:
        model = with_fixed_items(fixed, model, responses.items)
    if model.specification is not None:
        check_stated_model(model, named)
    return model, responses


@contextmanager
def opened(call: Call) -> Iterator[tuple[Sample, Responses]]:
    """Start the threads and pack the respondents into a `Sample`, for the length of a `with`.

    Yields the sample and the responses. A survey's weights are scaled in both to add up to its
    effective size. Unless the fit has one thread or a cluster, a second process may compile kernels
    meanwhile.
    """
    if call.source.threads != 1 and call.source.client is None:
        compile_alongside()
    with Workers(call.source.threads, call.progress) as workers:
        workers.stage("packing", 0)
        sample = open_sample(call.responses, workers, call.source.client, call.source.dtype)
        yield at_effective_size(sample, call.responses, call.settings.control)


def _warnings_on_joint_options(settings: Settings, model: Model) -> list[Message]:
    """Return one warning if a refined fit is given options of the joint stage, or else none.

    Readers of the paper expect λ, the folds and psych's covariance to change the estimates, but
    they change only the joint stage.
    """
    given = []
    if settings.penalty is not None:
        given.append(f"{arg.penalty:name}")
    if settings.n_folds != PAPERS_FOLDS:
        given.append(f"{arg.n_folds:name}")
    if model.covariance_kind == "psych":
        given.append(f"{arg.factor_cov('psych')}")
    if not (given and settings.refine):
        return []
    joint = Term("fit.joint", "the joint stage", "the joint stage")
    return [
        Message(
            f"The estimates do not depend on {' or '.join(given)}, which can change only {joint}. "
            f"For the paper's BJME, give {arg.refine(False)}."
        )
    ]
