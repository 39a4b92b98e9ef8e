"""The costly figures of a fit, which go back to the responses and so wait until they are used."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pybjme._control import Control
from pybjme._engine.sample import LocalSample, Sample
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._errors import InputError
from pybjme._kernels.layout import Floats
from pybjme._refinement.information import StandardErrors, standard_errors
from pybjme._refinement.marginal import log_likelihood
from pybjme._responses import Responses
from pybjme._result.record import Record
from pybjme._start.correlations import Observed, polychoric_pairs


class PostEstimation:
    """Computes each figure once. A loaded fit has no responses; `known` holds what was saved."""

    def __init__(
        self,
        record: Record,
        responses: Responses | None,
        threads: int | None = None,
        client: Any = None,
        known: dict[str, Any] | None = None,
    ) -> None:
        self._record, self._responses = record, responses
        self.threads, self._client = threads, client
        self.known: dict[str, Any] = known or {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_client": None}

    @property
    def client(self) -> Any:
        """The fit's Dask client, while it is open."""
        return self._client if getattr(self._client, "status", None) == "running" else None

    def log_likelihood(self) -> float:
        """The marginal log-likelihood."""
        parameters, control = self._record.parameters, self._record.control
        return self._once("log_likelihood", lambda s: log_likelihood(s, parameters, control))

    def standard_errors(self) -> StandardErrors:
        """Those of a refined fit; a joint mode has none, and gets NaN."""
        parameters, table, control = (
            self._record.parameters,
            self._record.table,
            self._record.control,
        )
        if self._record.method != "refined":
            return StandardErrors(parameters.loadings * np.nan, parameters.intercepts * np.nan)
        return self._once(
            "standard_errors", lambda sample: standard_errors(sample, parameters, table, control)
        )

    def polychorics(self) -> Floats:
        """The items' polychoric correlations, shape (J, J), unsmoothed."""
        # The work grows with the square of the number of items.
        control, n_items = self._record.control, len(self._record.codebook.items)
        answers = int(np.clip(control.residual_work / n_items**2, 5000, 50_000))
        return self._once(
            "polychorics",
            lambda sample: sample.on_rows(sample.draw_rows(answers, 0), _polychorics, control),
        )

    def _once(self, name: str, compute: Callable[[Sample], Any]) -> Any:
        if name not in self.known:
            if self._responses is None:
                raise InputError(
                    f"This fit was saved without its {name.replace('_', ' ')}, and a saved fit "
                    "does not hold the responses. Fit the data again to get them."
                )
            with Workers(self.threads, None) as workers:
                workers.stage(name.replace("_", " "), 0)
                self.known[name] = compute(open_sample(self._responses, workers, self.client))
        return self.known[name]


def _polychorics(sample: LocalSample, control: Control) -> Floats:
    return polychoric_pairs(Observed.of(sample), sample.workers, control).matrix
