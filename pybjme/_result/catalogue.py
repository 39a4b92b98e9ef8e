"""The table of results, from which a fit is saved, given to R, written as files and reported.

A new result needs its computation, its attribute of the fit, and a row here under that name. The
predicates `_has_…` serve as a row's `unasked`: they say whether saving and reporting may compute
that result although the user did not ask for it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from pybjme._limits import (
    MOST_CELLS_TO_ASSESS,
    MOST_INSTANCES_TO_COMPARE,
    MOST_ITEMS_FOR_POLYCHORICS,
    MOST_ITEMS_TO_ASSESS,
    MOST_PARAMETERS_TO_COMPARE,
    MOST_PARAMETERS_TO_WRITE,
)
from pybjme._model.chain import item_numbers
from pybjme._result import computations
from pybjme._result.choices import choice_sums
from pybjme._result.record import Record


@dataclass(frozen=True)
class Result:
    """Where a result comes from, and where it goes.

    Attributes
    ----------
    rows : str, optional
        What a row of its table is, such as "item". None if the rows are only numbered.
    compute : function of a Sample and the Record, optional
        For a result that needs the responses. `PostEstimation.get` calls it once.
    saved : mapping of names to shapes, optional
        The arrays in the dict that `compute` returns, which are saved under these names. A length
        is a number or a letter. N, J and K count the respondents, items and factors, and any other
        letter is a length that is the same wherever it stands. The results of release 0.2 have
        fields of their own instead.
    respondents : {"attentive", "all", "pooled", "read"}
        Whether `compute` gets them weighted by their probability of not being careless, as they
        came, or as they came and without their groups. With "read" it gets the `Responses`
        themselves, in place of a Sample.
    of_pairs : bool
        Whether it looks at all pairs of items, and is therefore refused for very many.
    needs : str, optional
        The other row whose `compute` the attribute rests on.
    unasked : function of the Record
        Whether the fit has it, and at a cost that saving and reporting may take on.
    of_whole_model : bool
        Whether a fit over waves takes it from its model of all waves at once.
    csv : bool
        Whether the command writes it to a file of its name.
    r : bool or str
        Whether the R object has a field for it, or the field's name if that is another.
    on_request : bool
        R gets it from a function and not from a field, so `bjme()` does not wait for it.
    report : (str, str), optional
        The heading and the text of a section of the report that shows it as a plain table.
    """

    rows: str | None = None
    compute: Callable[[Any, Record], Any] | None = None
    saved: Mapping[str, tuple[int | str, ...]] | None = None
    respondents: Literal["attentive", "all", "pooled", "read"] = "attentive"
    of_pairs: bool = False
    needs: str | None = None
    unasked: Callable[[Record], bool] = lambda _: True
    of_whole_model: bool = False
    csv: bool = True
    r: bool | str = True
    on_request: bool = False
    report: tuple[str, str] | None = None


def _is_refined(record: Record) -> bool:
    return record.method == "refined"


def _has_facets(record: Record) -> bool:
    return bool(record.facets)


def _has_key(record: Record) -> bool:
    return bool(record.codebook.keys)


def _has_few_items(record: Record) -> bool:
    """Whether the items are few enough to compute all their polychoric correlations unasked."""
    return len(record.codebook.items) <= MOST_ITEMS_FOR_POLYCHORICS


def _has_few_cells(record: Record) -> bool:
    """Whether respondents times items is small enough for an unasked pass over all answers."""
    return len(record.index) * len(record.codebook.items) <= MOST_CELLS_TO_ASSESS


def _has_few_pairs(record: Record) -> bool:
    """Whether both the cells and the items are few enough to look at all pairs of items unasked."""
    return _has_few_cells(record) and len(record.codebook.items) <= MOST_ITEMS_TO_ASSESS


def _has_few_group_parameters(record: Record) -> bool:
    """Whether the models of measurement invariance exist, and are small enough to fit unasked.

    They exist if the fit has groups and its items have no constraints but zeros and equal slopes.
    The largest is the configural model, which has all the items' parameters once for each group.
    The model of all waves always has them.
    """
    if record.layout is not None:
        return _has_few_cells(record) and len(record.codebook.items) <= MOST_INSTANCES_TO_COMPARE
    if not record.grouping or record.table.fixes_items:
        return False
    n_item_parameters = np.count_nonzero(item_numbers(record.numbering) >= 0)
    n_configural = n_item_parameters * len(record.sizes)
    return bool(_has_few_pairs(record) and n_configural <= MOST_PARAMETERS_TO_COMPARE)


def _has_few_parameters(record: Record) -> bool:
    """Whether the covariance matrix of the estimates is small enough to write out unasked."""
    return record.n_parameters <= MOST_PARAMETERS_TO_WRITE


# Kinds of row. An internal result is neither written as a file nor given to R. A test is computed
# unasked only for small data, and R gets it on request.
_internal = partial(Result, csv=False, r=False)
_without_file = partial(Result, csv=False)
_test = partial(Result, unasked=_has_few_cells, on_request=True, of_whole_model=True)
_test_of_pairs = partial(_test, unasked=_has_few_pairs, of_pairs=True)

RESULTS: dict[str, Result] = {
    # What attributes rest on. `fit` defers the joint stage, whose folds must not follow the groups.
    "standard_errors": _internal(
        compute=computations.standard_errors, respondents="all", unasked=_is_refined
    ),
    "polychorics": _internal(
        compute=computations.polychorics, unasked=_has_few_items, of_whole_model=True
    ),
    "within": _internal(
        compute=computations.residuals_within_groups,
        saved={"means": ("J", "J"), "squares": ("J", "J")},
        unasked=lambda record: bool(record.grouping) and _has_few_items(record),
        of_whole_model=True,
    ),
    "answer_moments": _internal(
        compute=computations.moments_of_answers,
        saved={"counts": ("J", "C")}
        | dict.fromkeys(("sizes", "covariances", "correlations"), ("J", "J")),
        respondents="pooled",
        of_pairs=True,
        unasked=_has_few_pairs,
    ),
    "coverage": _internal(
        compute=computations.scale_coverage,
        saved={"shares": ("K",), "n_complete": ("K",), "item_rest": ("J", "K")},
        respondents="pooled",
    ),
    "fingerprint": _internal(
        compute=computations.fingerprint,
        saved={"values": (2,)},
        respondents="pooled",
        unasked=_is_refined,
        of_whole_model=True,
    ),
    "regressor_prints": _internal(
        compute=computations.regressor_prints,
        saved={"groups": ("G", 2), "terms": ("P", 2)},
        respondents="all",
        unasked=lambda record: bool(record.grouping or record.terms),
        of_whole_model=True,
    ),
    "joint_stage": _internal(respondents="pooled", unasked=_is_refined),
    # The items and the factors. R's names are those that psych reads.
    "loadings": Result("item", r="slopes"),
    "loadings_se": Result("item", needs="standard_errors", r="slopes_se"),
    "standardized_loadings": Result("item", r="loadings"),
    "standardized_loadings_se": Result("item", needs="standard_errors", r="loadings_se"),
    "intercepts": Result("item"),
    "intercepts_se": Result("item", needs="standard_errors"),
    "item_parameters": Result("item"),
    "item_parameters_se": Result("item", needs="standard_errors"),
    "guessing": Result("item"),
    "guessing_se": Result("item", needs="standard_errors"),
    "guessing_prior_share": Result("item", needs="standard_errors"),
    "communalities": _without_file("item", r="communality"),
    "item_types": _without_file("item"),
    "factor_correlations": Result("factor", r="Phi"),
    "factor_correlations_se": Result("factor", needs="standard_errors", r="Phi_se"),
    "parameters": Result("name", needs="standard_errors"),
    "vcov": Result("name", needs="standard_errors", unasked=_has_few_parameters),
    "explained_variance": _without_file("statistic", r="Vaccounted"),
    "reliability": _without_file("factor"),
    "omega": _without_file("factor", unasked=_has_few_items, on_request=True),
    "facets": Result(unasked=_has_facets),
    "second_order_loadings": Result("factor"),
    "distractors": Result(
        compute=choice_sums,
        saved={"sums": ("J", "O", "S"), "centres": ("K", "B")},
        respondents="read",
        unasked=_has_key,
    ),
    # The factors as scales.
    "item_statistics": Result("item", needs="answer_moments"),
    "scales": Result("factor", needs="answer_moments"),
    "factorability": Result("statistic", needs="answer_moments"),
    "sum_scores": Result(
        "respondent",
        computations.scale_sums,
        saved={"sums": ("N", "K"), "n_answered": ("N", "K"), "moments": (2, "K")},
        respondents="pooled",
        unasked=_has_few_cells,
    ),
    # The respondents.
    "scores": Result("respondent"),
    "scores_se": Result("respondent"),
    "second_order_scores": Result("respondent"),
    "facet_scores": Result("respondent", unasked=_has_facets),
    "acquiescence": _without_file("respondent"),
    "acquiescence_slope": _without_file(),
    "careless": _without_file("respondent"),
    # The groups.
    "group_means": Result("group"),
    "group_means_se": Result("group"),
    "group_covariances": Result("group"),
    "group_covariances_se": Result("group"),
    "dif": Result(),
    "dif_impact": Result("group"),
    "invariance": Result(
        "model",
        computations.invariance,
        saved={"figures": ("M", "W")},
        of_pairs=True,
        unasked=_has_few_group_parameters,
        of_whole_model=True,
        on_request=True,
    ),
    # The waves.
    "waves": _without_file(),
    "wave_means": Result("wave"),
    "wave_means_se": Result("wave", needs="standard_errors"),
    "wave_sds": Result("wave"),
    "wave_sds_se": Result("wave", needs="standard_errors"),
    "wave_correlations": Result("wave"),
    "wave_correlations_se": Result("wave", needs="standard_errors"),
    "mean_changes": Result("wave", needs="standard_errors"),
    "change_differences": Result("wave", needs="standard_errors"),
    "change": Result("respondent"),
    # With a bank's items. The fit itself tests them for drift.
    "fixed_items": _without_file(),
    "population": Result("factor", needs="standard_errors"),
    "drift": Result(saved={"tests": ("J", 4), "values": ("J", "D"), "effect_sizes": ("J",)}),
    # The regressions.
    "regression": Result(),
    "defined": Result("name"),
    "r_squared": _without_file("factor"),
    # How the fit went. `fit` defers the BIC in the choice of the number of factors.
    "method": _without_file(),
    "converged": _without_file(),
    "n_parameters": _without_file(),
    "cv": Result(),
    "factor_choice": Result(respondents="all", r="choice"),
    "factor_levels": Result(),
    # Model fit. `Fit.stability` computes the last.
    "log_likelihood": _without_file(compute=computations.likelihood, of_whole_model=True),
    "log_likelihood_se": _without_file(needs="log_likelihood"),
    "residual_correlations": _without_file("item", needs="polychorics", r="residual"),
    "srmr": _without_file(needs="polychorics"),
    "item_fit": _test("item", computations.residual_tests),
    "person_fit": _test("respondent", computations.residual_tests),
    "local_dependence": _test_of_pairs(None, partial(computations.residual_tests, with_pairs=True)),
    "fit_indices": _test_of_pairs("index", computations.c2),
    "stability": _internal(),
}


def as_table(result: Any) -> pd.DataFrame:
    """A result as one DataFrame.

    A number or a Series becomes the column "value". A dict of the groups' tables is stacked under
    an index of group and factor, and a DataFrame is returned as it is.
    """
    if isinstance(result, dict):
        return pd.concat(result, names=["group", "factor"])
    return result if isinstance(result, pd.DataFrame) else pd.Series(result).to_frame("value")
