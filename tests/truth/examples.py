"""The values that the test of combinations tries for each option, and the data that they need.

Besides the items, those data have the columns "id", "group" and "weight". `truth` is the
`Simulation` that they come from.
"""

from functools import partial

import numpy as np
import pandas as pd

import pybjme

# Where the true factors' zero lies on a bank's scale, and how long their unit is there.
BANK_ORIGINS, BANK_UNITS = np.array([1.5, -1.0, 0.5]), np.array([2.0, 0.6, 1.3])


def trait_loadings(truth):
    """The true slopes on F1, F2, and so on, without any general factor."""
    return truth.loadings.filter(like="F")


def true_pattern(truth):
    """A pattern that frees the non-zero slopes, and fixes all others at zero."""
    return trait_loadings(truth) != 0


def main_loadings(truth):
    """A pattern that frees each item's largest slope, and penalises all others."""
    sizes = trait_loadings(truth).abs()
    return (sizes / sizes).where(sizes.eq(sizes.max(axis=1), axis=0))


def as_keys(truth):
    """The true model as a mapping of each factor to its items."""
    return {name: [*slopes.index[slopes != 0]] for name, slopes in trait_loadings(truth).items()}


def as_syntax(truth, more=""):
    """The true model in lavaan's syntax, followed by the text `more`."""
    lines = [f"{name} =~ {' + '.join(items)}\n" for name, items in as_keys(truth).items()]
    return "".join(lines) + more


def bank_table(truth, is_gpcm):
    """Some items' true slopes, intercepts and any asymptotes c, on a scale of their own.

    They are without DIF and facets, and come after those whose answers awkward data change.
    """
    is_plain = pd.Series(np.arange(len(truth.loadings)) > 6, truth.loadings.index)
    if truth.dif is not None:
        is_plain &= ~truth.dif.any()
    if truth.facets is not None:
        is_plain &= ~is_plain.index.isin(truth.facets.item)
    if truth.guessing is not None:
        is_plain &= truth.guessing > 0
    items = is_plain.index[is_plain]
    items, slopes = [*items[:7], *items[7::2]], trait_loadings(truth)
    k, width = slopes.shape[1], truth.intercepts.shape[1]
    slopes = slopes / BANK_UNITS[:k]
    along = np.arange(1, width + 1) if is_gpcm else np.ones(width)
    table = slopes.join(truth.intercepts - np.outer(slopes @ BANK_ORIGINS[:k], along))
    return (table if truth.guessing is None else table.assign(c=truth.guessing)).loc[items]


def as_bank(table, is_gpcm, codes):
    """The bank of the items in a `bank_table`, whose answers are the `codes`."""
    item_type = "3pl" if "c" in table else "gpcm" if is_gpcm else "graded"
    table = table.rename(columns=lambda name: name.replace("F", "a"))
    return pybjme.item_bank(table, [*codes], item_type=item_type)


# An example that is a function is called with the truth. A switch needs no example.
EXAMPLES = {
    "penalty": (40, [15, 40, 120]),
    "n_folds": (3,),
    "min_loading": (0, 0.15),
    "n_starts": (2,),
    "tol": (0.003,),
    "seed": (7,),
    "threads": (1,),
    "n_factors": ("auto", range(2, 5)),
    "factor_criterion": ("bic", "cv"),
    "factor_cov": ("identity", lambda truth: truth.factor_correlations.to_numpy()),
    "facets": (True, lambda truth: truth.facets),
    "response_styles": (True,),
    "pattern": (true_pattern, main_loadings),
    "model": (as_keys, as_syntax, partial(as_syntax, more="G =~ c*F1 + d*F2 + F3; product := c*d")),
    "item_type": ("gpcm",),
    # These are tried with items of the type "3pl". None leaves all asymptotes to be estimated.
    "guessing": (None, {"item1": 0.2, "item4": 0.2}, None, 0.2),
    "fixed": (bank_table,),  # a bank is made of it once the answers' codes are known
    "groups": ("group",),
    "reference": ("G2",),
    "anchors": (lambda truth: [*truth.dif.columns[~truth.dif.any()][:3]],),
    "covariates": ("weight", lambda truth: truth.responses.index.to_numpy()[:, None] % [2, 7]),
    "sampling_weights": ("weight",),
    "clusters": (lambda truth: truth.responses.index // 10,),
    "strata": (lambda truth: truth.responses.index // 500,),
    "items": ("item*",),
    "weights": ("weight",),
    "categories": ([0, 1, 2, 3, 4],),
    "key": (lambda truth: {"item1": [2, 3] if truth.guessing is None else [1]},),
    "omitted": (8,),  # which takes the place of some wrong answers to items with a key
    "labels": ({"item1": "I <like> it."},),
    "missing": (-9, {"item2": 3}),
    "respondent": ("id",),
    "plausible_values": (2,),
    "stability": (10,),
}

# On short tests the joint mode is biased, and a factor may collapse onto one item.
LONG_TEST = {"n_items": 60}

# What `simulate` is given when an option takes part.
SIMULATED = {
    "refine": LONG_TEST,
    "factor_cov": {"correlation": 0},
    "general_factor": {"general_factor": True},
    "facets": {"facets": (3, 2), "n_items": 36},
    "response_styles": {"acquiescence": 0.5, "careless": 0.06},
    "item_type": {"item_type": "gpcm"},
    "guessing": {"item_type": "3pl"},
    "fixed": {},
    "groups": {"n_groups": 3, "dif": 0.05},
    "published": LONG_TEST,
}
