"""Item banks for R, where a bank is a plain list of class `bjme_bank`, described in docs/r.md.

The functions of `BANK_ACTIONS` take R's data unread, as a path or a file, or None. A bank reads
answers by rules of its own, and a table of items holds no answers at all.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pybjme import __version__
from pybjme._api.bank import Bank, calibration_of, item_bank
from pybjme._api.fit import Fit, load
from pybjme._naming import intercept_names
from pybjme._saving.banks import bank_to_bytes
from pybjme.r._object import r_frame, r_labels
from pybjme.r._values import Tagged, strings

_FORMAT = 1  # of the R list; the saved bank inside it has its own


def r_bank(bank: Bank) -> Tagged:
    """The content of the R object. Fields that a fit also has are named and shaped as there."""
    calibration = calibration_of(bank)
    parameters, kinds = calibration.parameters, calibration.parameters.kinds
    items, factors = strings(bank.items), strings(calibration.factors)
    width = int(kinds.n_categories.max()) - 1
    intercepts = np.where(parameters.is_estimated_threshold, parameters.intercepts, np.nan)[
        :, :width
    ]
    content = {
        "format": _FORMAT,
        "version": __version__,
        "items": items,
        "item_parameters": r_frame(bank.item_parameters.set_axis(items)),
        "slopes": pd.DataFrame(parameters.traits.loadings, items, factors),
        "intercepts": pd.DataFrame(intercepts, items, intercept_names(width)),
        "guessing": pd.Series(parameters.asymptotes, items) if kinds.has_guessing.any() else None,
        "item_types": pd.Series(strings(kinds.types), items),
        "categories": {item: np.array(codes) for item, codes in bank.categories.items()},
        "labels": r_labels(calibration.codebook),
        "factor_means": bank.factor_means,
        "factor_cov": bank.factor_cov,
        "text": repr(bank),
        "model": bank_to_bytes(calibration),
    }
    return Tagged(content, {"class": "bjme_bank"})


def _item_bank(table: Any, fit: Fit | Bank | None = None, **options: Any) -> Tagged:
    """`item_bank` of a table of items, or else of the `fit`."""
    if isinstance(options.get("factor_means"), dict):
        options["factor_means"] = pd.Series(options["factor_means"])
    return r_bank(item_bank(table if fit is None else fit, **options))


def _link(_: None, fits: list[Any], **options: Any) -> dict[str, Any]:
    """The result of `Bank.link` as a list for R. `fits` are the bank and its target."""
    bank, target = fits
    link = item_bank(bank).link(target, **options)
    factors = link.bank.factor_means.index
    return {
        "slope": pd.Series(link.slope, factors),
        "intercept": pd.Series(link.intercept, factors),
        "bank": r_bank(link.bank),
        "items": strings(link.items),
        "method": link.method,
        "text": repr(link),
    }


def _score_table(_: None, fit: Fit | Bank, **options: Any) -> Tagged:
    """`score_table` of a fit or a bank, with the sums as its first column."""
    return r_frame(fit.score_table(**options).reset_index())


BANK_ACTIONS: dict[str, Callable[..., Any]] = {
    "item_bank": _item_bank,
    "load_bank": lambda _, path: r_bank(item_bank(load(path))),
    "save_bank": lambda _, fit, path: fit.save(path),
    "bank_scores": lambda answers, fit, **options: fit.score(answers, **options),
    "score_table": _score_table,
    "link": _link,
    "drop_items": lambda _, fit, items: r_bank(fit.drop(items)),
}
