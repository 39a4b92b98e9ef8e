"""The results that need the responses, each from a sample and the record of a fit."""

import zlib
from typing import Any

import numpy as np

from pybjme._assessment.correlations import residuals_within
from pybjme._assessment.fit_indices import ModelTest, model_test
from pybjme._assessment.item_fit import item_fit
from pybjme._assessment.local_dependence import local_dependence
from pybjme._assessment.residuals import residual_sums
from pybjme._assessment.sum_scores import answer_moments, sum_scores
from pybjme._control import Control
from pybjme._engine.blocks import Block, mixed
from pybjme._engine.sample import LocalSample, Sample, States
from pybjme._engine.scoring import states_near
from pybjme._engine.subsample import draw
from pybjme._integration.likelihood import LogLikelihood, log_likelihood
from pybjme._integration.uncertainty import Uncertainty, uncertainty
from pybjme._kernels.layout import Floats
from pybjme._kernels.patterns import pattern_keys
from pybjme._limits import MOST_ITEMS_TO_ASSESS
from pybjme._result.record import Record
from pybjme._start.correlations import Observed, polychoric_pairs


class Several(dict[str, Any]):
    """The results, by name, that one pass over the responses gives together."""


def likelihood(sample: Sample, record: Record) -> LogLikelihood:
    """The marginal log-likelihood."""
    value, error = log_likelihood(
        sample, record.parameters, record.control, _states(sample, record)
    )
    return LogLikelihood(value + (record.careless.rest if record.careless else 0), error)


def errors(sample: Sample, record: Record) -> Uncertainty:
    """The standard errors of a refined fit."""
    return uncertainty(
        sample, record.parameters, record.table, record.control, _states(sample, record)
    )


def _states(sample: Sample, record: Record) -> States | None:
    return states_near(sample, record.scores, record.parameters.n_dense)


def polychorics(sample: Sample, record: Record) -> Floats:
    """The items' polychoric correlations, shape (J, J), unsmoothed."""
    answers = record.control.pair_answers(record.control.residual_work, len(record.codebook.items))
    return sample.on_rows(draw(sample, answers, answers), _polychorics, record.control)


def _polychorics(sample: LocalSample, control: Control) -> Floats:
    return polychoric_pairs(Observed.of(sample).pooled, sample.workers, control).matrix


def moments(sample: Sample, record: Record) -> dict[str, Floats]:
    """Those of the answers as numbers."""
    return answer_moments(sample, record.scoring.values)


def sums(sample: Sample, record: Record) -> dict[str, Any]:
    """The sum scores."""
    return sum_scores(sample, record.scoring, record.keys)


def fingerprint(sample: Sample, record: Record) -> dict[str, Floats]:
    """Two numbers that other answers or weights would change, and another order would not."""
    book = record.codebook
    salts = np.zeros((len(book.items), 1 + book.n_categories.max()), np.uint64)
    for own, item, codes in zip(salts, book.items, book.categories, strict=True):
        own[1 : 1 + len(codes)] = [
            zlib.crc32(f"{item}={code}".encode(errors="replace")) for code in codes
        ]
    totals = sample.add_up(_hashed, None, mixed(salts, 0))
    return {"values": totals[1:] / totals[0]}


def _hashed(block: Block, _: None, salts: np.ndarray) -> tuple[None, Floats]:
    keys = pattern_keys(block.cells, block.weights.shape[2], salts, np.zeros(salts.shape))[0]
    parts = (mixed(keys[: block.n_rows], seed) / 2.0**64 for seed in (1, 2))
    return None, np.array([np.ones(block.n_rows), *parts]) @ block.row_weights


def within(sample: Sample, record: Record) -> dict[str, Floats]:
    """The residual correlations within the groups."""
    model = list(map(record.parameters.of_group, range(record.parameters.n_groups)))
    return residuals_within(sample, [model], record.control)[0]


def c2(sample: Sample, record: Record) -> ModelTest:
    """C2, of the model and of independent items."""
    return model_test(sample, record.whole_model, record.without_covariates[1], record.control)


def of_residuals(sample: Sample, record: Record, with_pairs: bool = False) -> Several:
    """Item fit and person fit, and local dependence if it is wanted or costs little."""
    parameters, control = record.whole_model, record.control
    with_pairs = with_pairs or len(sample.counts) <= MOST_ITEMS_TO_ASSESS
    totals = residual_sums(sample, parameters, with_pairs)
    found = Several(
        item_fit=item_fit(totals.bins, parameters, control),
        person_fit=sample.by_respondent(np.concatenate(totals.persons)),
    )
    if with_pairs:
        found["local_dependence"] = local_dependence(totals.pairs, totals.by_group, control)
    return found
