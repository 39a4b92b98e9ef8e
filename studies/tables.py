"""Summaries of one study's tidy results, as tables of text."""

from typing import Any

import pandas as pd

from studies import paper
from studies.design import CONDITIONS
from studies.results import MEASURES

_DATA_SET = ["condition", "replication"]
_SPI = {
    "point_biserial": "point-biserial",
    "on_key": "mean size on the key",
    "off_key": "off the key",
    "zeros_off_key": "zeros off the key",
    "on_own_factor": "items on own factor",
}


def accuracy(rows: pd.DataFrame) -> pd.DataFrame:
    """Mean MSR and loading error, and the number of data sets, by method and condition."""
    cells = {
        key: f"{group['msr'].mean():.3f}, {group['loadings_error'].mean():.3f} ({len(group)})"
        for key, group in rows.groupby(["method", "condition"], observed=True)
    }
    return _by_condition(cells, rows)


def beside_paper(rows: pd.DataFrame, study: str, column: str) -> pd.DataFrame:
    """The means of `penalty` or `seconds` by method and condition, and the paper's below them."""
    numbers = {"penalty": paper.PENALTIES, "seconds": paper.SECONDS}[column]
    printed = {method: values for (of, method), values in numbers.items() if of == study}
    # The rotations and cuts of one fit differ little in time and have no λ.
    rows = rows[~rows["method"].str.contains(r"geomin|0\.3\)")].dropna(subset=column)
    means: Any = rows.groupby(["method", "condition"], observed=True)[column].mean()
    cells: dict[Any, str] = {}
    # The paper's numbers are shown for methods that have not been run, too.
    for method in dict.fromkeys([*means.index.unique("method"), *printed]):
        cells |= {
            key: _significant(value) for key, value in means.to_dict().items() if key[0] == method
        }
        if method in printed:
            source = f"*{method}, in the paper{' (other hardware)' * (column == 'seconds')}*"
            for condition, value in zip(CONDITIONS[study], printed[method], strict=True):
                cells[source, condition.label] = f"*{value:,}*"
    return _by_condition(cells, rows)


def in_full(rows: pd.DataFrame) -> pd.DataFrame:
    """Every measure by condition and method."""
    return _averages(rows, ["condition", "method"])


def matched(rows: pd.DataFrame) -> pd.DataFrame:
    """Every method on just those data sets that all have fitted, pooled over the conditions."""
    n_methods = rows.groupby(_DATA_SET, observed=True)["method"].transform("nunique")
    shared = rows[n_methods == rows["method"].nunique()]
    return _averages(shared, ["method"])


def against_fit(rows: pd.DataFrame) -> pd.DataFrame:
    """Each method less `fit`, over the data sets of a condition that both have fitted."""
    own = rows[rows["method"] == "fit"]
    pairs = rows[rows["method"] != "fit"].merge(own, on=_DATA_SET, suffixes=("", "_fit"))
    lines = []
    for (method, condition), group in pairs.groupby(["method", "condition"], observed=True):
        line = {"method": method, "condition": condition, "data sets": len(group)}
        for measure in ("msr", "loadings_error", "intercepts_error"):
            excess: Any = group[measure] - group[f"{measure}_fit"]
            error = f" ± {excess.sem():.3f}" * (len(group) > 1)
            line[MEASURES[measure]] = f"{excess.mean():+.3f}{error} ({(excess < 0).sum()})"
        lines.append(line)
    return pd.DataFrame(lines)


def convergence(rows: pd.DataFrame) -> pd.DataFrame:
    """The sampler's diagnostics by condition."""
    return pd.DataFrame(
        {
            "condition": condition,
            "data sets": len(group),
            "with all R-hat < 1.1": (group["r_hat"] < 1.1).sum(),
            "largest R-hat": f"{group['r_hat'].max():.2f}",
            "divergent draws": int(group["divergent"].sum()),
        }
        for condition, group in rows.dropna(subset="r_hat").groupby("condition", observed=True)
    )


def spi(rows: pd.DataFrame) -> pd.DataFrame:
    """Medians over the seeds, with their ranges, below the paper's figures."""
    printed = {_SPI[name]: value for name, value in paper.SPI.items()} | {
        "λ": paper.PENALTIES["spi", "published-zeros"][0],
    }
    lines = [{"method": "*paper*"} | {name: f"*{value}*" for name, value in printed.items()}]
    for method, group in rows.groupby("method", observed=True):
        line = {"method": str(method), "seeds": str(len(group))}
        line |= {title: _spread(group[name], "{:.2f}") for name, title in _SPI.items()}
        line["λ"] = _spread(group["penalty"], "{:.0f}")
        lines.append(line)
    return pd.DataFrame(lines, columns=list(lines[-1])).fillna("")


def markdown(table: pd.DataFrame) -> str:
    """A pipe table, unpadded so that a changed number changes one line."""
    lines = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _averages(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    groups = rows.groupby(keys, observed=True)
    values = groups[list(MEASURES)].mean()
    # Some true intercepts are next to zero, so their relative errors have no mean.
    values["intercepts_bias"] = groups["intercepts_bias"].median()
    table = (values.round(3) + 0.0).map("{:.3f}".format).rename(columns=MEASURES)
    table.insert(0, "data sets", groups.size())
    return table.reset_index()


def _by_condition(cells: dict, rows: pd.DataFrame) -> pd.DataFrame:
    conditions = list(rows["condition"].cat.categories)
    methods = dict.fromkeys(method for method, _ in cells)
    lines = [[method, *(cells.get((method, c), "") for c in conditions)] for method in methods]
    return pd.DataFrame(lines, columns=["method", *conditions])


def _significant(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _spread(values: pd.Series, form: str) -> str:
    middle, low, high = (form.format(v) for v in values.quantile([0.5, 0, 1]))
    return middle if low == high else f"{middle} ({low}–{high})"
