"""What goes back to the responses, and so is not computed until it is used."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pybjme._engine.sample import Sample
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._errors import InputError
from pybjme._limits import MOST_ITEMS_FOR_POLYCHORICS
from pybjme._responses import Responses
from pybjme._result.catalogue import RESULTS
from pybjme._result.computations import Several
from pybjme._result.record import Record
from pybjme._result.wave_errors import occasion_errors


@dataclass(frozen=True)
class FittedData:
    """The responses of a fit, and where to work on them. A loaded fit has none."""

    responses: Responses | None = None
    threads: int | None = None
    client: Any = None
    dtype: DTypeLike = np.float32

    def __getstate__(self) -> dict[str, Any]:
        """The fields to pickle, without the Dask client."""
        return {**vars(self), "client": None}

    @property
    def open_client(self) -> Any:
        """The fit's Dask client, while it is open."""
        return self.client if getattr(self.client, "status", None) == "running" else None


class PostEstimation:
    """Computes each result of `RESULTS` on first use, and keeps it in `known` by name.

    For a loaded fit, `known` starts with what was saved. `deferred` holds, by name, the parts of
    the fitting itself that had no say in the estimates and so were put off, such as the joint
    stage. Each is a function of the sample. In a fit over waves, `whole` is the store of its model
    of all waves at once, which gives the results that belong to that.
    """

    def __init__(
        self,
        record: Record,
        source: FittedData,
        known: dict[str, Any] | None = None,
        deferred: dict[str, Callable[[Sample], Any]] | None = None,
        whole: "PostEstimation | None" = None,
    ) -> None:
        self._record, self.source, self.whole = record, source, whole
        self.known, self._deferred = known or {}, deferred or {}

    def for_stage(self, record: Record) -> "PostEstimation":
        """A store with no known results, for another stage's record and the same responses."""
        return PostEstimation(record, self.source, deferred=self._deferred)

    def offers(self, name: str) -> bool:
        """Whether a result is known, or can be computed at a cost that needs no asking."""
        row = RESULTS[name]
        if name in self.known:
            return True
        if self.whole is not None and (row.of_whole_model or name == "standard_errors"):
            return self.whole.offers(name)
        has_function = row.compute is not None or name in self._deferred
        if self.source.responses is None or not has_function:
            return False
        return bool(row.unasked(self._record))

    def get(self, name: str) -> Any:
        """A result as plain arrays, computed if it is not yet known."""
        if self.whole is not None and RESULTS[name].of_whole_model:
            return self.whole.get(name)
        if self.whole is not None and name == "standard_errors" and name not in self.known:
            self.known[name] = occasion_errors(self._record, self.whole.get(name))
        if name not in self.known:
            result = self._compute(name)
            self.known.update(result if isinstance(result, Several) else {name: result})
        return self.known[name]

    def _compute(self, name: str) -> Any:
        """Open the fitted responses as a sample, and run the function of the result `name` on it.

        The result's row in `RESULTS` says whether the groups and covariates are dropped first
        ("pooled"), or the respondents weighted by their probability of not being careless
        ("attentive"). An InputError is raised if the fit holds no responses, or has too many items
        for a result that looks at all their pairs.
        """
        row, record, source = RESULTS[name], self._record, self.source
        responses = source.responses
        words = name.replace("_", " ")
        n_items = len(record.codebook.items)
        if row.of_pairs and n_items > MOST_ITEMS_FOR_POLYCHORICS:
            raise InputError(
                f"{name} looks at all pairs of items, and takes at most "
                f"{MOST_ITEMS_FOR_POLYCHORICS:,} items, not {n_items:,}. Use item_fit, or fit some "
                "of the items."
            )
        if responses is None:
            raise InputError(
                f"This fit was saved without its {words}, and a saved fit does not hold the "
                "responses. Fit the data again to get them."
            )
        if row.compute and row.respondents == "read":
            return row.compute(responses, record)
        if row.respondents == "pooled":
            responses = replace(responses, groups=None, terms=None)
        with Workers(source.threads, None) as workers:
            workers.stage(words, 0)
            sample = open_sample(responses, workers, source.open_client, source.dtype)
            if record.careless and row.respondents == "attentive":
                sample = sample.reweighted(sample.by_row(1 - record.careless.probabilities))
            return row.compute(sample, record) if row.compute else self._deferred[name](sample)
