"""The tables of a fitted model.

N counts the respondents, J the items, K the factors that users see and C the categories. The arrays
of a `Record` may have further columns after those K, for acquiescence and the facets. a stands for
an item's slopes, Σ for the factors' covariance and λ for the joint stage's penalty.
`self._post.get(name)` computes a result from the responses once and keeps it.
"""

import warnings
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from pybjme._bank.scoring import METHODS
from pybjme._engine.passes import POINT, Iterate
from pybjme._engine.scoring import Scores, score
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._errors import FitWarning, InputError, warn
from pybjme._integration.standardized import standardized_errors
from pybjme._kernels.layout import Floats
from pybjme._naming import intercept_names
from pybjme._options import one_of, switch
from pybjme._responses import Responses
from pybjme._result.assessment import describe_model_fit
from pybjme._result.calibration import reference_model
from pybjme._result.catalogue import RESULTS
from pybjme._result.distractors import DistractorAttributes
from pybjme._result.facets import FacetAttributes
from pybjme._result.fixed import FixedAttributes
from pybjme._result.groups import GroupAttributes
from pybjme._result.guessing import GuessingAttributes
from pybjme._result.invariance import why_untested
from pybjme._result.item_parameters import ItemParameters
from pybjme._result.levels import LevelTables
from pybjme._result.named import SecondOrderAttributes
from pybjme._result.new_respondents import read_answers_only, read_for_fit, refuse_reading_nothing
from pybjme._result.regression import RegressionAttributes
from pybjme._result.reporting_scale import checked_scale, on_scale
from pybjme._result.results import Results
from pybjme._result.scales import Scales
from pybjme._result.scoring import estimate_scores, posterior_scores
from pybjme._result.stability import Stability, labelled
from pybjme._result.styles import StyleAttributes, acquiescence_scores
from pybjme._result.summary import describe
from pybjme._result.waves import WaveAttributes
from pybjme._wording import Summary, arg

_PROBABILITIES_AT_ONCE = 50_000  # so that the intermediate arrays stay in the processor's cache


class FitTables(
    Scales,
    StyleAttributes,
    FacetAttributes,
    SecondOrderAttributes,
    GroupAttributes,
    RegressionAttributes,
    ItemParameters,
    FixedAttributes,
    GuessingAttributes,
    DistractorAttributes,
    WaveAttributes,
):
    """Every table of a `Fit`. Saving, the plots and the report take this, and `Fit` calls them."""

    def __init__(self, results: Results, joint: Self | None = None) -> None:
        """Take one stage's results. `joint` is the joint stage's fit, if that is already known."""
        super().__init__(results)
        self._joint = joint

    @property
    def loadings(self) -> pd.DataFrame:
        """Logistic slopes, shape (J, K), with exact zeros."""
        return self._by_item(self._record.parameters.loadings)

    @property
    def standardized_loadings(self) -> pd.DataFrame:
        """Loadings in the factor-analytic metric, a / √(1.702² + aᵀΣa), shape (J, K).

        In a joint fit the slopes are first put on the scale of scores with unit variance.
        """
        return self._by_item(self._record.on_unit_scale.standardized)

    @property
    def communalities(self) -> pd.Series:
        """The share of each latent response's variance that the factors explain, shape (J,)."""
        return pd.Series(self._record.on_unit_scale.communalities, self._items, name="h2")

    @property
    def intercepts(self) -> pd.DataFrame:
        """Logistic intercepts as in mirt, shape (J, C − 1), with NaN past an item's last.

        A graded item's d1 belongs to P(above the lowest category). A partial credit item's dc is
        the log odds of category c against the lowest at θ = 0, and NaN if nobody chose it.
        """
        return self._by_threshold(self._record.parameters.intercepts)

    @property
    def factor_correlations(self) -> pd.DataFrame:
        """The factors' correlations, shape (K, K). In a joint fit they are the plug-in Σθ."""
        return pd.DataFrame(self._record.correlations, self._factors, self._factors)

    @property
    def categories(self) -> dict[Any, tuple]:
        """Each item's original codes, lowest first. Intercept c lies between codes c and c + 1."""
        codebook = self._record.codebook
        return dict(zip(codebook.items, codebook.categories, strict=True))

    @property
    def item_types(self) -> pd.Series:
        """Each item's model, "graded", "gpcm" or "3pl"; shape (J,)."""
        return pd.Series(self._record.parameters.kinds.types, self._items, name="item_type")

    @property
    def labels(self) -> dict[Any, str]:
        """Question text, for the items that have one."""
        return dict(self._record.codebook.labels)

    @property
    def key(self) -> dict[Any, tuple[Any, ...]]:
        """The right options, for the items that were scored as multiple choice."""
        return self._record.codebook.right_options

    @property
    def scores(self) -> pd.DataFrame:
        """Posterior means or, in a joint fit, modes, shape (N, K)."""
        return self._by_respondent(self._record.scores.means, self._record.index)

    @property
    def scores_se(self) -> pd.DataFrame:
        """Posterior standard deviations given the item parameters, shape (N, K)."""
        return self._by_respondent(self._record.scores.errors, self._record.index)

    @property
    def unanswered(self) -> pd.Series:
        """True for respondents without any answer, whose scores are the prior's; shape (N,)."""
        return pd.Series(~self._record.scores.answered, self._record.index, name="unanswered")

    @property
    def reliability(self) -> pd.Series:
        """Marginal reliability, var(score) / (var(score) + mean squared error), shape (K,)."""
        return pd.Series(self._record.reliability, self._factors, name="reliability", copy=True)

    @property
    def explained_variance(self) -> pd.DataFrame:
        """Each factor's sum of squared loadings as in psych, and its share, shape (3, K)."""
        sums = self._record.on_unit_scale.explained
        n_items = len(self._items)
        rows = [sums, sums / n_items, sums.cumsum() / n_items]
        return pd.DataFrame(
            rows, ["SS loadings", "Proportion var", "Cumulative var"], self._factors
        )

    @property
    def method(self) -> str:
        """The estimator, which is "refined" (the default), "joint" or "published"."""
        return self._record.method

    @property
    def n_factors(self) -> int:
        """The number of factors K, including any on which no item loads."""
        return self._record.parameters.n_traits

    @property
    def n_respondents(self) -> float:
        """The summed weight of the respondents who gave any answer; in a survey, their number."""
        size = self._record.n_respondents
        return round(size) if abs(size - round(size)) < 1e-3 else size

    @property
    def n_parameters(self) -> int:
        """The number of estimated parameters, among which the zero loadings do not count."""
        return self._record.n_parameters

    @property
    def penalty(self) -> float:
        """The λ of the joint stage, on the scale of the respondents that were fitted."""
        penalty = self._record.penalty
        return self.joint.penalty if penalty is None else penalty

    @property
    def min_loading(self) -> float:
        """The floor under which penalised standardised loadings were set to zero."""
        return self._record.table.min_loading

    @property
    def cv(self) -> pd.DataFrame | None:
        """The joint stage's cross-validation, with one row for each λ that was tried.

        The columns are `penalty`, `error` and its parts `fold1`, `fold2` and so on. The error is
        −log P of the held-out cells. None if one λ was given.
        """
        if self._record.parameters.kinds.has_guessing.any():
            return None
        curve = results_of(self.joint).record.curve
        if curve is None:
            return None
        folds = {f"fold{m + 1}": errors for m, errors in enumerate(curve.errors.T)}
        return pd.DataFrame(
            {"penalty": curve.penalties, "error": curve.errors.sum(axis=1), **folds}
        )

    @property
    def factor_choice(self) -> pd.DataFrame | None:
        """The evidence for each number of factors, one row a K; None if K was given.

        `eigenvalue` is the Kth of the polychoric matrix, and `parallel` that of shuffled answers.
        `common_eigenvalue` has communalities on the diagonal, and `gap` compares it with the next.
        After oblimin, `weakest` is the least variance that a factor explains beyond the others, and
        `fewest_items` the least number of items that load most on one. `modularity` says how well
        those items fall into separate sets. The highest `score` is `chosen`, and `finer` marks a
        solution with more factors that is also worth a look. `bic`, `bound`, `n_parameters` and
        `n_empty` are those of a quick fit. A figure is NaN where it was not needed. If oblimin left
        no solution with several factors a score, a column `rotation` names what took its place.

        With ``factor_criterion="cv"`` the least `cv_error` is chosen. It is the held-out error at
        that K's best `penalty`, and `cv_se` is the standard error of its excess over the chosen.
        """
        table = self._record.factor_choice
        if self._post.offers("factor_choice"):
            table = self._post.get("factor_choice")
        return None if table is None else table.copy()

    @property
    def factor_levels(self) -> pd.DataFrame | None:
        """Each item's main factor in the solutions that "auto" compared, as `explore` gives it.

        None if K was given, or chosen by BIC or cross-validation. `plots.factor_tree` draws it.
        """
        levels = levels_of(self)
        return None if levels is None else levels.factor_levels

    @property
    def objective(self) -> float:
        """The log joint posterior or, in a refined fit, the bound on the log-likelihood."""
        return self._record.trace[-1] * self._record.design_effect

    @property
    def converged(self) -> bool:
        """Whether the solver met its stopping rule."""
        return self._record.converged

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of every warning about the data and about this fit."""
        return tuple(f"{text}" for text in self._record.warnings)

    @property
    def joint(self) -> Self:
        """The joint mode, which is computed on use; the fit itself unless it was refined."""
        if self._record.parameters.kinds.has_guessing.any():
            raise InputError(
                f"A fit with {arg.item_type('3pl')} has no joint mode, and so no penalty. For the "
                "paper's BJME, fit the items as graded ones."
            )
        if self._joint is None and self.method == "refined":
            joint = self._post.get("joint_stage")
            record = replace(
                joint, factor_choice=self._record.factor_choice, levels=self._record.levels
            )
            self._joint = type(self)(Results(record, self._post.for_stage(record)))
        return self._joint or self

    @property
    def log_likelihood(self) -> float:
        """The marginal log-likelihood at the estimates, comparable with mirt's. Computed on use.

        With covariates it is that of the answers, and of any outcomes, given them. Sampling
        weights have a mean of one.
        """
        return self._post.get("log_likelihood").value * self._record.design_effect

    @property
    def log_likelihood_se(self) -> float:
        """The Monte Carlo standard error of `log_likelihood`; 0 with up to three factors."""
        return self._post.get("log_likelihood").error * self._record.design_effect

    @property
    def bic(self) -> float:
        """The BIC, which is −2 `log_likelihood` + `n_parameters` × log `n_respondents`.

        In a survey, the first and the last are divided by the design effect.
        """
        value = self._post.get("log_likelihood").value
        return float(self.n_parameters * np.log(self._record.size) - 2 * value)

    @property
    def loadings_se(self) -> pd.DataFrame:
        """Standard errors from the marginal information, shape (J, K). Computed on use.

        They are conditional on the chosen zeros, which get NaN, and ignore that the data chose
        them. A slope that `model` fixes at another value gets 0. A joint fit has none.
        """
        errors = self._errors("loadings", columns=self.n_factors).errors["loadings"]
        return self._by_item(np.where(self._record.table.values["loadings"] != 0, 0, errors))

    @property
    def standardized_loadings_se(self) -> pd.DataFrame:
        """Standard errors of `standardized_loadings`, shape (J, K); see `loadings_se`.

        They come from `vcov` by the delta method. Where a fit has too many parameters for that
        matrix, the loadings that depend on more than one parameter get NaN, with a warning.
        """
        record = self._record
        uncertainty = self._errors("loadings", columns=self.n_factors)
        errors = standardized_errors(record.parameters, record.table, record.numbering, uncertainty)
        is_lost = np.isnan(errors) & ~np.isnan(uncertainty.errors["loadings"])
        if uncertainty.correlations is None and is_lost[:, : self.n_factors].any():
            warn(
                "Some standard errors of standardised loadings are NaN, because they need vcov, "
                "which this fit does not keep. Use those of the slopes, or stability().",
                FitWarning,
            )
        return self._by_item(errors)

    @property
    def intercepts_se(self) -> pd.DataFrame:
        """Standard errors of `intercepts`, shape (J, C − 1); 0 for those that are fixed."""
        is_fixed = ~np.isnan(self._record.table.values["intercepts"])
        errors = self._errors("intercepts").errors["intercepts"]
        return self._by_threshold(np.where(is_fixed, 0, errors))

    @property
    def factor_correlations_se(self) -> pd.DataFrame:
        """Standard errors of `factor_correlations`, shape (K, K); 0 for those that are fixed."""
        covariance_errors = self._errors_or_zero("covariances")[0]
        derived = self._errors().derived or {}
        # Adding zero times an array copies its NaN, which mark what is not identified.
        errors = derived.get("correlations", covariance_errors) + 0 * covariance_errors
        errors = errors[: self.n_factors, : self.n_factors].copy()
        np.fill_diagonal(errors, 0)
        return pd.DataFrame(errors, self._factors, self._factors)

    def score(
        self,
        data: Any,
        *,
        method: str | None = None,
        se: bool = False,
        scale: tuple[float, float] = (0, 1),
        items: Any = None,
        answers_only: bool = False,
        styles: bool = False,
        facets: bool = False,
        **reading: Any,
    ) -> pd.DataFrame:
        """Score respondents with the fitted items. A row's score depends on that row alone.

        Parameters
        ----------
        data : DataFrame, dict, Series, array, path or Responses
            Columns are matched by name, those of an array by position; others are ignored. An item
            without a column counts as not asked, with a warning, unless some other column might be
            that item misnamed: then the data are refused. A row without answers gets the prior.
        method : {"eap", "map", "ml", "wle"}, optional
            As in `Bank.score`. By default the scores are computed as `scores` were.
        se : bool
            Add a column `<factor>_se` for each factor.
        scale : (float, float)
            What θ = 0 is reported as, and what one unit of θ is. (50, 10) gives T scores. Facets
            and styles keep their own scales.
        items : optional
            Score these items, selected as in `fit`. The others need no column, and are ignored.
        answers_only : bool
            Ignore groups and covariates, so that the same answers get the same score. Everyone
            then has the items and the prior of the reference group.
        styles : bool
            Add the columns `acquiescence` and `careless`, for the styles that the fit allowed for.
        facets : bool
            Add a column for each of the fit's facets, and with `se` one for its standard error.
        **reading
            `missing`, `respondent`, and the options of `read_responses` for files and long data.
            For a fit with groups also `groups`, by default the column that the fit took them from,
            and `drop_unknown`. A fit with covariates takes them from the columns of their names, or
            from a table in `covariates`.

        Returns
        -------
        DataFrame, shape (n, K), and any added columns
        """
        if method is not None:
            one_of("method", method, *METHODS)
        scale, answers_only = checked_scale(scale), switch("answers_only", answers_only)
        reading["items"] = items
        scores, careless, responses = self._score(data, reading, method, answers_only, styles)
        index = responses.index
        parts = [on_scale(scores, index, self._factors, se, scale)]
        if facets:
            parts.append(self._by_facet(scores.means, index))
            if se:
                parts.append(self._by_facet(scores.errors, index).add_suffix("_se"))
        if styles:
            columns = {
                "acquiescence": acquiescence_scores(self._record, scores.means),
                "careless": careless,
            }
            parts.append(pd.DataFrame({s: columns[s] for s in self._record.response_styles}, index))
        return pd.concat(parts, axis=1)

    def predict_proba(self, data: Any = None, **reading: Any) -> pd.DataFrame:
        """The probability of every answer to every item, at each respondent's score.

        Parameters
        ----------
        data, **reading
            As for `score`. Without `data` the respondents are the fitted ones.

        Returns
        -------
        DataFrame, shape (n, number of categories of all items)
            Columns are (item, original code); an item's columns sum to one.
        """
        record, parameters = self._record, self._record.parameters
        refuse_reading_nothing(data, reading)
        if data is None:
            scores, index = record.scores, record.index
            groups = record.grouping.groups if record.grouping else None
        else:
            scores, _, responses = self._score(data, reading)
            index, groups = responses.index, responses.groups
        columns = [(item, code) for item, codes in self.categories.items() for code in codes]
        exists = np.arange(parameters.n_categories.max()) < parameters.n_categories[:, None]
        table = np.empty((len(index), exists.sum()))
        length = max(_PROBABILITIES_AT_ONCE // exists.size, 16)
        for g in range(parameters.n_groups):
            model = parameters.of_group(g)
            rows = np.arange(len(index)) if groups is None else np.flatnonzero(groups.numbers == g)
            for first in range(0, len(rows), length):
                run = rows[first : first + length]
                table[run] = model.probabilities(scores.means[run].astype(np.float64))[:, exists]
        return pd.DataFrame(
            table, index, pd.MultiIndex.from_tuples(columns, names=["item", "code"]), copy=False
        )

    def summary(self, *, sort: bool = False, digits: int = 2, model_fit: bool = False) -> str:
        """The standardised loadings with zeros left blank, the factors, notes and warnings.

        Parameters
        ----------
        sort : bool
            Group the items by their main factor, like `psych::fa.sort`.
        digits : int
            Decimal places.
        model_fit : bool
            End with `fit_indices` and `omega`, which are computed if need be.
        """
        errors = offered(self, "group_means_se", quietly=True) if self._record.grouping else None
        untested = ""
        # The models of invariance are too slow to fit for a summary.
        is_known = "invariance" in (self._post.whole or self._post).known
        if is_known and (models := offered(self, "invariance", quietly=True)) is not None:
            untested = why_untested(models)
        text = describe(self._record, self.explained_variance, sort, digits, None, errors, untested)
        return Summary(f"{text}\n\n{describe_model_fit(self)}" if model_fit else text)

    def __repr__(self) -> str:
        return describe(self._record, self.explained_variance, False, 2, max_rows=80)

    def _score(
        self,
        data: Any,
        reading: dict[str, Any],
        method: str | None = None,
        answers_only: bool = False,
        needs_careless: bool = False,
    ) -> tuple[Scores, Floats | None, Responses]:
        """Read new respondents, and score them with the fitted parameters.

        Returns their scores on all factors, their probabilities of being careless (None if those
        were not computed), and the responses as read. Without a `method` they are scored as the
        fitted ones were: by posterior means in a refined fit, and by modes in a joint one.
        """
        record, threads = self._record, self._post.source.threads
        read = read_answers_only if answers_only else read_for_fit
        responses = read(record, data, **reading)
        parameters = reference_model(record) if answers_only else record.parameters
        if method is not None:
            estimate = partial(
                estimate_scores, parameters, responses, control=record.control, threads=threads
            )
            scores, careless = estimate(method)
            if needs_careless and careless is None and parameters.shares.size:
                careless = estimate("eap")[1]
            return scores, careless, responses
        iterate = Iterate(parameters)
        with Workers(threads) as workers:
            sample = open_sample(responses, workers)
            if self.method != "refined":
                return score(sample, iterate, POINT)[1], None, responses
            return *posterior_scores(sample, iterate, responses, record.control), responses

    def _by_item(self, values: Floats) -> pd.DataFrame:
        """The first K columns of an array with a row for each item, labelled by item and factor."""
        return pd.DataFrame(values[:, : self.n_factors], self._items, self._factors, copy=True)

    def _by_threshold(self, values: Floats) -> pd.DataFrame:
        """An array of shape (J, C − 1) as a table, with NaN where an item has no such intercept."""
        parameters = self._record.parameters
        width = parameters.n_categories.max() - 1
        estimated = np.where(parameters.is_estimated_threshold, values, np.nan)[:, :width]
        return pd.DataFrame(estimated, self._items, intercept_names(width))

    def _by_respondent(self, values: Floats, index: pd.Index) -> pd.DataFrame:
        """The first K columns of an array with a row for each respondent, as a float64 table."""
        return pd.DataFrame(
            values[:, : self.n_factors].astype(np.float64), index, self._factors, copy=False
        )


def results_of(fit: FitTables) -> Results:
    """A fit's record and its store of results that are computed on use, for the other modules."""
    if not isinstance(fit, FitTables):
        raise InputError(f"Give a Fit, from pybjme.fit or pybjme.load, not a {type(fit).__name__}.")
    return Results(fit._record, fit._post)  # noqa: SLF001


def levels_of(fit: FitTables) -> LevelTables | None:
    """The solutions that the choice of the number of factors compared, or None if it kept none."""
    record = results_of(fit).record
    if not record.levels or record.factor_choice is None:
        return None
    fitted = record.on_unit_scale.standardized[:, record.table.having("trait")]
    return LevelTables(record.factor_choice, record.levels, record.codebook, [fitted])


def result_of(fit: FitTables, name: str) -> Any:
    """The fit's attribute of this name or, if that is a method, what it returns by default."""
    attribute = getattr(fit, name)
    return attribute() if callable(attribute) else attribute


def offered(fit: FitTables, name: str, quietly: bool = False) -> Any:
    """The result `name` of `RESULTS` for an output, or None if the fit lacks it or it is slow.

    `quietly` silences warnings about the fit. It is for an output that says in its own way which of
    the computed figures are NaN.
    """
    row, results = RESULTS[name], results_of(fit)
    if not row.compute and not row.unasked(results.record):
        return None
    quiet = warnings.catch_warnings(action="ignore", category=FitWarning)
    # The model may be too large, or the responses' file may have gone.
    with suppress(InputError, OSError), quiet if quietly else nullcontext():
        needs_responses = row.compute or row.needs
        if not needs_responses or results.post.offers(row.needs or name):
            return result_of(fit, name)
    return None


def latest_stability(fit: FitTables) -> Stability | None:
    """What the latest call of `Fit.stability` gave, if there was one."""
    resamples = results_of(fit).post.known.get("stability")
    return None if resamples is None else labelled(resamples, fit.standardized_loadings)
