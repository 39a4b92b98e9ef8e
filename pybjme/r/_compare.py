"""Several estimators on the same data, in one order, sign and metric.

A peer is one of R's estimators. N counts the respondents, J the items, K the factors and C the
categories. A cut is the size under which a rotated loading is set to zero.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pybjme._errors import FitWarning, InputError, warn
from pybjme._model.factors import match_columns
from pybjme._model.parameters import Parameters
from pybjme._naming import factor_names, in_item_order, intercept_names
from pybjme._options import number, whole_number
from pybjme._responses import read_responses
from pybjme._wording import arg, listing
from pybjme.metrics import recovery
from pybjme.r._methods import PEERS, PYBJME_METHODS, Run, run_peer, run_pybjme

_ROTATIONS = ("quartimin", "geomin", "bentler", "infomax", "varimax")
_FIRST_COLUMNS = ["method", "rotation", "cut", "standardized_cut", "seconds", "cpu_seconds"]
_FIRST_COLUMNS += ["penalty", "zeros", "congruence"]
# These come after any measures of recovery.
_LAST_COLUMNS = ["n_respondents", "estimator", "version", "note"]
_NO_CUT = [(0.0, False)]


@dataclass(frozen=True)
class Estimate:
    """One row of a comparison, with its factors aligned.

    Attributes
    ----------
    loadings, standardized_loadings : DataFrame, shape (J, K)
        Logistic slopes, and the same in the factor-analytic metric.
    intercepts : DataFrame, shape (J, C − 1)
    factor_correlations : DataFrame, shape (K, K)
    penalty : float
        On the method's own scale; NaN if it has none.
    seconds, cpu_seconds : float
        For tuning, fitting and this row's rotation.
    """

    loadings: pd.DataFrame
    standardized_loadings: pd.DataFrame
    intercepts: pd.DataFrame
    factor_correlations: pd.DataFrame
    penalty: float
    seconds: float
    cpu_seconds: float


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found.

    Attributes
    ----------
    table : DataFrame
        One row for each method or, if it is rotated, each of its rotations and cuts. The column
        `estimator` says in words what the method estimates.
    estimates : dict of Estimate
        By the table's row labels, for the methods that ran.
    notes : list of str
        The table's column `note`, as messages whose options R can spell in its own way.
    """

    table: pd.DataFrame
    estimates: dict[str, Estimate]
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        """The figures of the methods that ran, and then each method's notes."""
        shown = self.table.loc[list(self.estimates), "seconds":].select_dtypes("number")
        shown.insert(0, "estimator", self.table["estimator"])
        lines = []
        if self.estimates:
            lines.append(shown.to_string(float_format="{:.3g}".format, na_rep=""))
        notes = self.table[self.table["note"] != ""].drop_duplicates(["method", "note"])
        return "\n".join(lines + [f"{row.method}: {row.note}" for row in notes.itertuples()])


def compare(
    data: Any,
    n_factors: int,
    methods: str | Iterable[str] = ("bjme", *PEERS),
    *,
    truth: Any = None,
    rotations: str | Iterable[str] = "quartimin",
    cuts: float | Iterable[float] = 0.1,
    standardized_cuts: float | Iterable[float] = (),
    options: Mapping[str, Mapping[str, Any]] | None = None,
    threads: int | None = None,
    seed: int = 0,
) -> Comparison:
    """Fit the same data with pybjme and with R's estimators, and tabulate the results.

    A peer that is absent, cannot take the data or fails gets a row whose `note` says so.

    Parameters
    ----------
    data : DataFrame, array, path or Responses, shape (N, J)
        Use `read_responses` first to choose items, declare missing codes or add weights.
    n_factors : int
    methods : str or list of str
        Any of "bjme", "bjme_joint", "bjme_published", "mirt", "lvmcomp", "lvmcomp_rotated",
        "mirtjml", "psych" and "lavaan". "bjme" is the default of `fit`, whose estimates are refined
        on the marginal likelihood and have no penalty. The next two are the paper's BJME.
    truth : Simulation, Fit or slopes of shape (J, K), optional
        The target of the alignment and the congruence, which is otherwise the first method that
        ran. It adds the columns of `metrics.recovery`.
    rotations : str or list of str
        For the peers that need one: "quartimin", "geomin", "bentler", "infomax" or "varimax".
    cuts, standardized_cuts : float or list of float
        Rotated loadings below a cut, as slopes or standardised, are set to zero. Every rotation and
        cut of a peer comes from one fit.
    options : dict, optional
        Further arguments by method, such as ``{"mirt": {"method": "MHRM"}}``.
    threads : int, optional
        For pybjme and mirtjml. The others run on one core.
    seed : int

    Returns
    -------
    Comparison
    """
    methods = _choices("methods", methods, (*PYBJME_METHODS, *PEERS))
    rotations = _choices("rotations", rotations, _ROTATIONS)
    named = _choices("options", options, (*PYBJME_METHODS, *PEERS)) if options else []
    if idle := [method for method in named if method not in methods]:
        warn(
            f"{arg.options:name} for {listing(idle)} have no effect, as {arg.methods:name} has "
            f"only {listing(methods)}. Give them under the name of a method that is run.",
            FitWarning,
        )
    all_cuts = [(cut, False) for cut in _checked_cuts("cuts", cuts)]
    all_cuts += [(cut, True) for cut in _checked_cuts("standardized_cuts", standardized_cuts)]
    n_factors = whole_number("n_factors", n_factors, 1)
    seed = whole_number("seed", seed, 0)
    responses = read_responses(data)
    if responses.occasions is not None:
        raise InputError(f"The peers have no waves. Read one wave, without {arg.waves}.")
    if responses.survey or responses.covariates:
        raise InputError(
            "The peers would ignore a survey's design and any covariates. Read the data without "
            f"{arg.covariates}, {arg.sampling_weights}, {arg.clusters} and {arg.strata}."
        )
    items = pd.Index(responses.items, tupleize_cols=False)
    target = None if truth is None else _true_slopes(truth, items, n_factors)

    runs: list[Run] = []
    for method in methods:
        method_options = dict((options or {}).get(method) or {})
        if threads is not None and method in (*PYBJME_METHODS, "mirtjml"):
            method_options.setdefault("threads", whole_number("threads", threads, 1))
        if method in PYBJME_METHODS:
            runs.append(run_pybjme(method, responses, n_factors, {"seed": seed} | method_options))
        else:
            runs += run_peer(method, responses, n_factors, method_options, rotations, seed)
    return _tabulate(runs, all_cuts or _NO_CUT, items, n_factors, truth, target)


def _checked_cuts(option: str, given: float | Iterable[float]) -> list[float]:
    """The distinct values of an option that takes one number or several, none of them negative."""
    cuts = given if isinstance(given, Iterable) else [given]
    return [number(option, cut, "zero or more", 0) for cut in dict.fromkeys(cuts)]


def _tabulate(
    runs: list[Run],
    cuts: list[tuple[float, bool]],
    items: pd.Index,
    n_factors: int,
    truth: Any,
    target: pd.DataFrame | None,
) -> Comparison:
    """Align each run's factors with the `target` slopes, and give it its rows of the comparison.

    Without a `truth` there is no target yet, and the first run that has estimates becomes it. A
    rotated run gets a row for each of the `cuts`, which are pairs of a size and whether that is of
    standardised loadings. Any other run gets one row, and a failed one has no estimate.
    """
    rows: dict[str, dict[str, Any]] = {}
    estimates = {}
    for run in runs:
        facts = {name: getattr(run, name, np.nan) for name in (*_FIRST_COLUMNS, *_LAST_COLUMNS)}
        if run.parameters is None:
            label = f"{run.method} ({run.rotation})" if run.rotation else run.method
            rows[label] = facts
            continue
        if target is None:
            target = pd.DataFrame(run.parameters.loadings, items, factor_names(n_factors))
        order, signs = match_columns(run.parameters.loadings, target.to_numpy())
        aligned = run.parameters.reordered(order, signs)
        for cut, standardized in cuts if run.rotation else _NO_CUT:
            label = run.method
            estimate = _estimate(run, aligned, target, cut, standardized)
            row = facts | {
                "zeros": (estimate.loadings == 0).to_numpy().mean(),
                "congruence": _congruence(estimate.loadings.to_numpy(), target.to_numpy()),
            }
            if run.rotation:
                metric = " standardised" if standardized else ""
                label += f" ({run.rotation}, {cut:g}{metric})"
                row["standardized_cut" if standardized else "cut"] = cut
            if truth is not None:
                row |= dict(recovery(estimate, truth if hasattr(truth, "loadings") else target))
            rows[label], estimates[label] = row, estimate
    table = pd.DataFrame(list(rows.values()), list(rows))
    table = table.astype(dict.fromkeys(["seconds", "cpu_seconds", "penalty"], float))
    table = table[[*table.columns.drop(_LAST_COLUMNS), *_LAST_COLUMNS]]
    notes = [row["note"] for row in rows.values()]
    return Comparison(table.assign(note=[f"{note}" for note in notes]), estimates, notes)


def _choices(name: str, given: str | Iterable[str], allowed: tuple[str, ...]) -> list[str]:
    """The distinct values `given` for the option `name`; an InputError if any is not `allowed`.

    At least one must be given.
    """
    chosen = list(dict.fromkeys([given] if isinstance(given, str) else given))
    unknown = [value for value in chosen if value not in allowed]
    if unknown or not chosen:
        problem = listing(unknown) if unknown else "nothing"
        raise InputError(f"{name} names {problem}. Choose from {', '.join(allowed)}.")
    return chosen


def _true_slopes(truth: Any, items: pd.Index, n_factors: int) -> pd.DataFrame:
    """The true slopes as a table (J, K) in the order of the data's items.

    `truth` is the slopes, or has them as `loadings`. Their shape is checked here, before any slow
    peer starts.
    """
    slopes = pd.DataFrame(getattr(truth, "loadings", truth), dtype=np.float64)
    if slopes.shape != (len(items), n_factors) or slopes.isna().any(axis=None):
        raise InputError(
            f"truth has shape {slopes.shape}. It needs a slope for each of the {len(items)} items "
            f"used and each of the {n_factors} factors."
        )
    if isinstance(slopes.columns, pd.RangeIndex):
        slopes.columns = pd.Index(factor_names(n_factors))
    return in_item_order(slopes, items, "truth").set_axis(items)


def _estimate(
    run: Run, parameters: Parameters, target: pd.DataFrame, cut: float, standardized: bool
) -> Estimate:
    """A run's aligned `parameters` as tables labelled like `target`, with small loadings zeroed.

    A loading is set to zero if its size is under `cut`, as a slope or, with `standardized`, in the
    standardised metric.
    """
    kept = np.abs(parameters.standardized if standardized else parameters.loadings) >= cut
    slopes = pd.DataFrame(np.where(kept, parameters.loadings, 0.0), target.index, target.columns)
    # Standardising before the cut leaves the other loadings as the peer reports them.
    loadings = pd.DataFrame(
        np.where(kept, parameters.standardized, 0.0), target.index, target.columns
    )
    intercepts = np.where(parameters.has_intercept, parameters.intercepts, np.nan)
    return Estimate(
        slopes,
        loadings,
        pd.DataFrame(intercepts, target.index, intercept_names(intercepts.shape[1])),
        pd.DataFrame(parameters.correlations, target.columns, target.columns),
        run.penalty,
        run.seconds,
        run.cpu_seconds,
    )


def _congruence(loadings: np.ndarray, target: np.ndarray) -> float:
    """Tucker's congruence, the cosine of matching columns, averaged over the factors.

    Both matrices have shape (J, K). An empty factor counts as zero.
    """
    lengths = np.linalg.norm(loadings, axis=0) * np.linalg.norm(target, axis=0)
    return float(np.mean((loadings * target).sum(axis=0) / np.where(lengths > 0, lengths, 1)))
