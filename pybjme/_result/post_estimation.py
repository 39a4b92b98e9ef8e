"""What goes back to the responses, and so is not computed until it is used."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from pybjme._assessment.fit_indices import ModelTest, model_test, model_test_of_groups
from pybjme._assessment.item_fit import ItemFit, item_fit
from pybjme._assessment.local_dependence import local_dependence
from pybjme._assessment.residuals import residual_sums
from pybjme._control import Control
from pybjme._engine.sample import LocalSample, Sample
from pybjme._engine.source import open_sample
from pybjme._engine.subsample import draw
from pybjme._engine.workers import Workers
from pybjme._errors import InputError
from pybjme._integration.information import StandardErrors, standard_errors
from pybjme._integration.likelihood import LogLikelihood, log_likelihood
from pybjme._kernels.layout import Floats
from pybjme._limits import MOST_CELLS_TO_ASSESS, MOST_ITEMS_FOR_POLYCHORICS, MOST_ITEMS_TO_ASSESS
from pybjme._responses import Responses
from pybjme._result.record import Record
from pybjme._start.correlations import Observed, polychoric_pairs
from pybjme._styles.careless import attentive_probabilities

ASSESSMENT = ("item_fit", "person_fit", "local_dependence", "fit_indices")


@dataclass(frozen=True)
class Source:
    """The responses of a fit, and where to work on them. A loaded fit has none."""

    responses: Responses | None = None
    threads: int | None = None
    client: Any = None
    dtype: DTypeLike = np.float32

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "client": None}

    @property
    def open_client(self) -> Any:
        """The fit's Dask client, while it is open."""
        return self.client if getattr(self.client, "status", None) == "running" else None


class PostEstimation:
    """Computes each figure once. For a loaded fit, `known` holds what was saved.

    `deferred` has the parts of the fitting itself that had no say in the result, by name.
    """

    def __init__(
        self,
        record: Record,
        source: Source,
        known: dict[str, Any] | None = None,
        deferred: dict[str, Callable[[Sample], Any]] | None = None,
    ) -> None:
        self._record, self.source = record, source
        self.known, self._deferred = known or {}, deferred or {}

    def joint_stage(self) -> Record:
        """The joint mode that goes with a refined fit."""
        joint = self._once("joint_stage", lambda sample: self._deferred["joint_stage"](sample))
        return replace(joint, factor_choice=self._record.factor_choice)

    def for_stage(self, record: Record) -> "PostEstimation":
        """The same for another stage of the fit."""
        return PostEstimation(record, self.source, deferred=self._deferred)

    def factor_choice(self) -> pd.DataFrame | None:
        """The evidence on the number of factors, with BIC."""
        if "factor_choice" not in self._deferred:
            return self._record.factor_choice
        return self._once("factor_choice", self._deferred["factor_choice"])

    def log_likelihood(self) -> LogLikelihood:
        """The marginal log-likelihood."""
        record = self._record

        def compute(sample: Sample) -> LogLikelihood:
            value, error = log_likelihood(sample, record.parameters, record.control)
            return LogLikelihood(value + (record.careless.rest if record.careless else 0), error)

        return self._once("log_likelihood", compute)

    def standard_errors(self) -> StandardErrors:
        """Those of a refined fit; a joint mode has none, and gets NaN."""
        record, parameters = self._record, self._record.parameters
        if record.method != "refined":
            return StandardErrors(parameters.loadings * np.nan, parameters.intercepts * np.nan)
        attentive = None
        if record.careless and record.careless.classes.n_parameters:
            attentive = partial(attentive_probabilities, record.careless.classes, record.control)
        return self._once(
            "standard_errors",
            lambda s: standard_errors(s, parameters, record.table, record.control, attentive),
        )

    def polychorics(self) -> Floats:
        """The items' polychoric correlations, shape (J, J), unsmoothed."""
        control = self._record.control
        answers = control.residual_answers(len(self._record.codebook.items))
        return self._once(
            "polychorics", lambda s: s.on_rows(draw(s, answers, answers), _polychorics, control)
        )

    def fit_indices(self) -> ModelTest:
        """C2, of the model and of independent items."""
        record = self._record
        self._check_pairs("fit_indices")
        model = (record.whole_model, record.table, record.control)

        def compute(sample: Sample) -> ModelTest:
            if record.grouping is None:
                return model_test(sample, *model)
            return model_test_of_groups(
                sample, sample.by_row(record.grouping.groups.numbers), *model
            )

        return self._once("fit_indices", compute)

    def item_fit(self) -> ItemFit:
        """The items' tests, and the groups of respondents behind them."""
        return self._once("item_fit", lambda sample: self._of_residuals(sample, "item_fit"))

    def person_fit(self) -> Floats:
        """Each respondent's lz and number of answers, shape (N, 2)."""
        return self._once("person_fit", lambda sample: self._of_residuals(sample, "person_fit"))

    def local_dependence(self) -> Floats:
        """See the function of this name."""
        self._check_pairs("local_dependence")
        return self._once("local_dependence", lambda s: self._of_residuals(s, "local_dependence"))

    def _of_residuals(self, sample: Sample, wanted: str) -> Any:
        """One pass gives three figures, so all are kept; the pairs only if they cost little."""
        record = self._record
        parameters, control = record.whole_model, record.control
        with_pairs = wanted == "local_dependence" or len(sample.counts) <= MOST_ITEMS_TO_ASSESS
        sums = residual_sums(sample, parameters, with_pairs)
        self.known["item_fit"] = item_fit(sums.bins, parameters, control)
        self.known["person_fit"] = sample.by_respondent(np.concatenate(sums.persons))
        if with_pairs:
            self.known["local_dependence"] = local_dependence(sums.pairs, control)
        return self.known[wanted]

    def _check_pairs(self, name: str) -> None:
        n_items = len(self._record.codebook.items)
        if n_items > MOST_ITEMS_FOR_POLYCHORICS:
            raise InputError(
                f"{name} looks at all pairs of items, and takes at most "
                f"{MOST_ITEMS_FOR_POLYCHORICS:,} items, not {n_items:,}. Use item_fit, or fit some "
                "of the items."
            )

    def routine_assessment(self) -> list[str]:
        """The figures of model fit that are known, or cheap enough to save and report unasked."""
        record, n_items = self._record, len(self._record.codebook.items)
        names = []
        if (
            self.source.responses is not None
            and len(record.index) * n_items <= MOST_CELLS_TO_ASSESS
        ):
            names = list(ASSESSMENT if n_items <= MOST_ITEMS_TO_ASSESS else ASSESSMENT[:2])
        return [name for name in ASSESSMENT if name in names or name in self.known]

    def _once(self, name: str, compute: Callable[[Sample], Any]) -> Any:
        if name not in self.known:
            source, words = self.source, name.replace("_", " ")
            if source.responses is None:
                raise InputError(
                    f"This fit was saved without its {words}, and a saved fit does not hold the "
                    "responses. Fit the data again to get them."
                )
            with Workers(source.threads, None) as workers:
                workers.stage(words, 0)
                # The joint stage pools the groups, and its folds must not follow their order.
                responses = source.responses
                responses = replace(responses, groups=None) if name == "joint_stage" else responses
                sample = open_sample(responses, workers, source.open_client, source.dtype)
                # The deferred parts of the fitting begin from the respondents as they came.
                if self._record.careless and name not in self._deferred:
                    attentive = 1 - self._record.careless.probabilities
                    sample = sample.reweighted(sample.by_row(attentive))
                self.known[name] = compute(sample)
        return self.known[name]


def _polychorics(sample: LocalSample, control: Control) -> Floats:
    return polychoric_pairs(Observed.of(sample), sample.workers, control).matrix
