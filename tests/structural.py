"""Two traits, a covariate and an outcome in plain NumPy, to test constrained fits against.

A model is one dict of values for each group. Its keys are written as in lavaan, such as "A=~a1",
"a1|t2", "B~A" and "A~~A". A variance is a whole one, and a mean is at the first group's mean x.
"""

import numpy as np
import pandas as pd
from formulas import cell_log_p
from scipy.special import logsumexp

ITEMS = {"A": ["a1", "a2", "a3"], "B": ["b1", "b2", "b3"]}
NAMES = [*ITEMS["A"], *ITEMS["B"]]
_GRID = np.linspace(-5, 5, 23)
_A, _B = (own.ravel() for own in np.meshgrid(_GRID, _GRID))


def true_values():
    values = {f"{f}=~{item}": 1.5 for f, own in ITEMS.items() for item in own}
    values |= {f"{item}|t{c + 1}": (-0.8, 0.8)[c] for item in NAMES for c in range(2)}
    values |= {"A~1": 0.0, "B~1": 0.0, "A~~A": 1.0, "B~~B": 1.0, "A~~B": 0.0, "B~A": 0.0}
    return values | {"A~x": 0.3, "B~x": 0.3, "y~B": 0.3, "y~x": 0.3, "y~1": 5.0, "y~~y": 2.0}


def structure(values, spread):
    """The slopes of (A, B, y) on x, and their covariances given x, whose variance is `spread`."""
    paths = np.zeros((3, 3))
    paths[1, 0], paths[2, 1] = values["B~A"], values["y~B"]
    through = np.linalg.inv(np.eye(3) - paths)
    slopes = through @ [values["A~x"], values["B~x"], values["y~x"]]
    left = np.array([values["A~~A"], values["B~~B"], values["y~~y"]]) - slopes**2 * spread
    # A model has a path from A to B or their residuals' correlation, and not both.
    residuals = np.diag(left - (paths**2) @ left)
    residuals[0, 1] = residuals[1, 0] = values["A~~B"] * np.sqrt(left[0] * left[1])
    return slopes, through @ residuals @ through.T


def _items(values):
    slopes = np.array([[values.get(f"{f}=~{item}", 0) for f in ITEMS] for item in NAMES])
    return slopes, -np.array([[values[f"{item}|t{c}"] for c in (1, 2)] for item in NAMES])


def _means(values, x):
    return np.array([values["A~1"], values["B~1"], values["y~1"]]) + x


def draw(groups, size, rng):
    """A table with this many respondents of each group."""
    tables = []
    for g, values in enumerate(groups):
        x, (slopes, covariance) = rng.normal(0.5 * g, 1, size), structure(values, 1)
        drawn = _means(values, np.outer(x, slopes)) + rng.multivariate_normal(
            [0] * 3, covariance, size
        )
        item_slopes, intercepts = _items(values)
        latent = drawn[:, :2] @ item_slopes.T + rng.logistic(size=(size, 6))
        table = pd.DataFrame((latent[:, :, None] + intercepts > 0).sum(axis=2), columns=NAMES)
        tables.append(table.assign(x=x, y=drawn[:, 2], site=g))
    return pd.concat(tables, ignore_index=True)


def log_likelihoods(groups, data, weights=None):
    """Each respondent's, of the answers and y given x."""
    weights, found = np.ones(len(data)) if weights is None else weights, np.empty(len(data))
    centre = np.average(data.x[data.site == 0], weights=weights[data.site == 0])
    for g, values in enumerate(groups):
        rows = (data.site == g).to_numpy()
        own = data[rows]
        slopes, covariance = structure(values, np.cov(own.x, aweights=weights[rows], ddof=0))
        precision, (item_slopes, intercepts) = np.linalg.inv(covariance), _items(values)
        nodes = np.column_stack([_A, _B, 0 * _A])
        offsets = _means(values, np.outer(own.x - centre, slopes)) - np.outer(own.y, [0, 0, 1])
        logs = offsets @ precision @ nodes.T - np.vecdot(nodes @ precision, nodes) / 2
        eta = nodes[:, :2] @ item_slopes.T
        table = np.stack([cell_log_p(np.full(eta.shape, c), eta, intercepts) for c in range(3)], -1)
        chosen = (own[NAMES].to_numpy()[:, :, None] == np.arange(3)).reshape(len(own), -1)
        logs += chosen @ table.reshape(len(nodes), -1).T
        constant = (
            2 * np.log(_GRID[1] - _GRID[0]) - np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
        )
        found[rows] = (
            logsumexp(logs, axis=1) - np.vecdot(offsets @ precision, offsets) / 2 + constant
        )
    return found


def values_of(fit, n_groups):
    """The same dicts for a fit, from its public tables."""
    groups = []
    for g in range(n_groups):
        values = {f"{f}=~{item}": fit.loadings.loc[item, f] for f in ITEMS for item in ITEMS[f]}
        values |= {f"{j}|t{c}": -fit.intercepts.loc[j, f"d{c}"] for j in NAMES for c in (1, 2)}
        values |= {"A~1": 0.0, "B~1": 0.0, "A~~A": 1.0, "B~~B": 1.0, "A~~B": 0.0, "B~A": 0.0}
        for row in fit.regression.itertuples():
            if getattr(row, "group", None) in (None, g):
                values[f"{row.factor}~{row.term}"] = row.estimate
        for row in fit.parameters.itertuples():
            if row.group in (None, g) and row.parameter == "mean":
                values[f"{row.factor}~1"] = row.estimate
            elif row.group in (None, g) and row.factor_2 is not None:
                values[f"{row.factor}~~{row.factor_2}"] = row.estimate
        if n_groups > 1:
            values |= {f"{f}~1": fit.group_means.loc[g, f] for f in ITEMS}
            values |= {f"{f}~~{f}": fit.group_covariances[g].loc[f, f] for f in ITEMS}
            for row in fit.dif[fit.dif.group == g].itertuples():
                if row.parameter == "slope":
                    values[f"{row.factor}=~{row.item}"] += row.estimate
                else:
                    values[f"{row.item}|t{row.term[1:]}"] -= row.estimate
        groups.append(values)
    return groups
