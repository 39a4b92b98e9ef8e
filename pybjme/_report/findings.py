"""What the page shows beyond the estimates, as variables of its templates.

None stands for what the fit lacks, or what would take long to compute. A variable whose name ends
in `_size` is a plot's width and height in inches. The plots' modules are imported only where they
are needed, since Matplotlib is slow to load and many reports have no such plot.
"""

import math
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pybjme._appearance import number
from pybjme._errors import FitWarning, InputError
from pybjme._fitting.groups import means_in_doubt
from pybjme._limits import MOST_PARAMETERS_WITH_GROUPS
from pybjme._report.cautions import cautions
from pybjme._report.items import item_findings
from pybjme._report.waves import wave_findings
from pybjme._result.catalogue import RESULTS, as_table
from pybjme._result.coverage import coverage_of
from pybjme._result.curves import item_curve
from pybjme._result.differing import differing_facets
from pybjme._result.facets import facets_of
from pybjme._result.fit import FitTables, latest_stability, levels_of, offered, results_of
from pybjme._result.invariance import why_untested
from pybjme._result.over_waves import whole_results
from pybjme._result.record import Record
from pybjme._result.stability import FIRM_SHARE

_FEWEST_ROWS, _MOST_ROWS = 5, 20
_EDGE = 0.998  # a polychoric correlation is sought within ±0.999
_SHOWN = (
    "loadings_se intercepts_se factor_correlations_se log_likelihood srmr omega item_fit "
    "local_dependence person_fit invariance scales item_statistics factorability "
    "standardized_loadings_se regression defined"
)


def findings(fit: FitTables) -> dict[str, Any]:
    """The templates' variables: the results that are known or cheap, and figures made of them."""
    results = results_of(fit)
    record, post = results.record, results.post
    variables = {name: offered(fit, name, quietly=True) for name in _SHOWN.split()}
    grouping = whole_results(results).record.grouping
    test = None
    with suppress(InputError, OSError):  # the responses' file may have gone
        if post.offers("fit_indices"):
            test = post.get("fit_indices")
    left_out = () if test is None else test.left_out
    invariance = variables["invariance"]
    variables |= {
        "untested_invariance": "" if invariance is None else why_untested(invariance),
        "indices": None if test is None or test.obstacle else test.indices(),
        "obstacle": None if test is None else test.obstacle,
        "too_small": [grouping.groups.labels[g] for g in left_out] if grouping else [],
        "cautions": cautions(record, whole_results(results).record),
        "coverage": coverage_of(record, post),
        "most_tested": MOST_PARAMETERS_WITH_GROUPS,
        "stability": latest_stability(fit),
        "firm_share": FIRM_SHARE,
        "plain_tables": [
            (*row.report, as_table(result))
            for name, row in RESULTS.items()
            if row.report and (result := offered(fit, name, quietly=True)) is not None
        ],
    }
    variables |= item_findings(fit)
    variables |= _of_residuals(fit, variables["srmr"] is not None)
    variables |= _of_item_fit(fit, variables["item_fit"])
    variables |= _of_local_dependence(fit, variables["local_dependence"])
    if (levels := levels_of(fit)) is not None:
        from pybjme.plots._tree import tree_size  # Matplotlib is slow to load

        variables["tree_size"] = tree_size(levels)
    if record.facets:
        variables |= _of_facets(fit, variables["loadings_se"] is not None)
    if variables["regression"] is not None:
        variables |= _of_regressions(fit)
    if record.waves:
        variables |= wave_findings(fit)
    uncertainty = post.known.get("standard_errors")
    variables["route"] = None if uncertainty is None else uncertainty.route
    if record.grouping:
        variables |= _of_groups(fit)
    return variables


def _of_residuals(fit: FitTables, has_residuals: bool) -> dict[str, Any]:
    """The templates' variables on residual correlations: the largest, and the pairs set aside.

    An empty cell in the table of two binary items sends their tetrachoric correlation to ±1,
    however little they share, so such a pair's residual is no finding.
    """
    if not has_residuals:
        return {"largest_residual": None, "empty_pairs": []}
    whole, residuals = whole_results(results_of(fit)), fit.residual_correlations
    is_binary = whole.record.parameters.n_categories == 2
    is_empty = np.outer(is_binary, is_binary)
    if is_empty.any():
        is_empty &= np.abs(whole.post.get("polychorics")) > _EDGE
    items = residuals.index
    return {
        "largest_residual": _largest(residuals.mask(is_empty)),
        "empty_pairs": [
            f"{items[j]} with {items[m]}" for j, m in np.argwhere(np.triu(is_empty, 1))
        ],
    }


def _of_item_fit(fit: FitTables, items: pd.DataFrame | None) -> dict[str, Any]:
    """The templates' variables on misfitting items, from the table `Fit.item_fit` if there is one.

    An item is notable if its adjusted p value is significant and its RMSD is large. With waves the
    notable ones have names such as "q1 @ 2", and `misfitting` has them without the wave.
    """
    if items is None:
        return {"notable_items": [], "misfitting": []}
    record = results_of(fit).record
    control = record.control
    names = dict(zip(items.index, _own_items(record), strict=True))
    items = items.dropna()
    is_notable = (items.p_adjusted < control.flag_level) & (items.rmsd >= control.notable_rmsd)
    return {
        "notable_items": list(items.index[is_notable]),
        "misfitting": [names[item] for item in items.index[is_notable]],
        "worst_items": _leading(items, is_notable),
        "item_curve": partial(item_curve, fit),
    }


def _own_items(record: Record) -> list[Any]:
    """For each row of `Fit.item_fit`, the name of its item without any wave."""
    items = record.codebook.items
    return [items[j] for j in record.waves.layout.items] if record.waves else list(items)


def _of_local_dependence(fit: FitTables, pairs: pd.DataFrame | None) -> dict[str, Any]:
    """The templates' variables on dependent pairs, from any table `Fit.local_dependence`.

    A pair is notable if its adjusted p value is significant and its correlation is large.
    """
    if pairs is None:
        return {"notable_pairs": []}
    control = results_of(fit).record.control
    is_large = pairs.correlation.abs() >= control.notable_dependence
    is_notable = (pairs.p_adjusted < control.flag_level) & is_large
    names = pairs.loc[is_notable, ["item_1", "item_2"]].itertuples(index=False)
    return {
        "notable_pairs": [f"{first} with {second}" for first, second in names],
        "worst_pairs": _leading(pairs, is_notable),
    }


def _leading(rows: pd.DataFrame, is_notable: pd.Series) -> pd.DataFrame:
    """The notable rows in their order, at most 20, filled up to 5 with the first of the others."""
    order = np.argsort(~is_notable.to_numpy(), kind="stable")
    return rows.iloc[order[: np.clip(is_notable.sum(), _FEWEST_ROWS, _MOST_ROWS)]]


def _largest(table: pd.DataFrame) -> tuple[float, Any, Any] | None:
    """The entry of a table that is largest in size, with the labels of its row and its column.

    Of equal ones it is the first. None if all entries are zero or NaN.
    """
    values = np.nan_to_num(table.to_numpy())
    row, column = divmod(int(np.abs(values).argmax()), table.shape[1])
    return (values[row, column], table.index[row], table.columns[column]) if values.any() else None


def _of_facets(fit: FitTables, has_errors: bool) -> dict[str, Any]:
    """The templates' variables on facets.

    They are the table `Fit.facets`, a function from a factor's position to its facets, the standard
    error of each item's slope on its facet (if the fit `has_errors`), the groups' means on the
    facets where they differ, and the plot's size.
    """
    from pybjme.plots._facets import facets_size  # Matplotlib is slow to load

    record = results_of(fit).record
    table = fit.facets
    errors = None
    if has_errors:
        errors = results_of(fit).post.get("standard_errors").errors["loadings"]
        # An item has at most one facet, so this picks the one error in its row that is not NaN.
        errors = np.fmax.reduce(errors[:, record.parameters.n_dense :], axis=1)
    return {
        "facets": table,
        "by_facet": lambda k: facets_of(table, record.factors[k]),
        "facet_errors": errors,
        "facet_means": differing_facets(record) if record.grouping else None,
        "facets_size": facets_size(fit),
    }


def _of_regressions(fit: Any) -> dict[str, Any]:
    """The templates' variables on regressions: each R² by name, and the sizes of the two plots.

    The size of the path diagram is None unless `model` states regressions and some R² is not zero.
    """
    from pybjme.plots._paths import paths_size  # Matplotlib is slow to load
    from pybjme.plots._regression import regression_size

    has_arrows = results_of(fit).record.table.has_regressions and fit.r_squared.any()
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return {
            "shares": fit.r_squared.to_dict(),
            "regression_size": regression_size(fit),
            "paths_size": paths_size(fit) if has_arrows else None,
        }


def _of_groups(fit: Any) -> dict[str, Any]:
    """The templates' variables on groups.

    The means, variances and lower triangles of the covariances are text, with standard errors in
    brackets. The DIF effects are sorted from the largest down. The others are the widest gap
    between two groups' means, the largest change that DIF makes to a mean, and the plots' sizes.
    """
    from pybjme.plots._groups import dif_size, means_size  # Matplotlib is slow to load

    errors = fit.group_covariances_se
    lower = np.tri(fit.n_factors, dtype=bool)
    cells = {
        group: _bracketed(matrix, errors[group]) for group, matrix in fit.group_covariances.items()
    }
    variances = [np.diag(matrix) for matrix in cells.values()]
    effects = fit.dif.sort_values("effect_size", key=lambda sizes: -sizes.abs(), kind="stable")
    return {
        "means": _bracketed(fit.group_means, fit.group_means_se),
        "variances": pd.DataFrame(variances, *fit.group_means.axes),
        "covariances": {group: matrix.where(lower, "") for group, matrix in cells.items()},
        "effects": effects,
        "widest_gap": _widest_gap(fit.group_means, fit.group_means_se, results_of(fit).record),
        "largest_impact": _largest(fit.dif_impact),
        "means_size": means_size(*fit.group_means.shape),
        "dif_size": dif_size(fit) if len(effects) else None,
    }


def _widest_gap(means: pd.DataFrame, errors: pd.DataFrame, record: Record) -> dict[str, Any] | None:
    """The `factor` on which two groups differ most, the `high` and `low` one, and the `estimate`.

    Its `se` is NaN unless one of the two means is fixed. `in_doubt` lists those of the two groups
    whose mean a warning calls not identified, or not well. None if no known means differ.
    """
    gaps = (means.max() - means.min()).fillna(0)
    if not gaps.any():
        return None
    k = int(gaps.argmax())
    high, low = int(means.iloc[:, k].argmax()), int(means.iloc[:, k].argmin())
    both = errors.to_numpy()[[high, low], k]
    is_in_doubt = means_in_doubt(record)[:, k] | record.unidentified_means[:, k]
    return {
        "factor": means.columns[k],
        "high": means.index[high],
        "low": means.index[low],
        "estimate": gaps.iloc[k],
        "se": both.sum() if (both == 0).any() else math.nan,
        "in_doubt": [means.index[g] for g in (high, low) if is_in_doubt[g]],
    }


def _bracketed(estimates: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
    """A table of estimates as text, each `with_error`."""
    cells = np.vectorize(with_error, otypes=[object])(estimates.to_numpy(), errors.to_numpy())
    return pd.DataFrame(cells, estimates.index, estimates.columns)


def with_error(estimate: float, error: float) -> str:
    """An estimate as text such as "0.52 (0.04)", with the standard error unless that is zero.

    An estimate that is NaN becomes a dash, and an error that is NaN "(unknown)".
    """
    if math.isnan(estimate):
        return "–"
    if error == 0:
        return number(estimate)
    return f"{number(estimate)} ({'unknown' if math.isnan(error) else number(error)})"
