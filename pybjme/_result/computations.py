"""The results that need the responses, each from a sample and the record of a fit."""

import zlib
from typing import Any

import numpy as np

from pybjme._assessment.correlations import residuals_within
from pybjme._assessment.coverage import coverage
from pybjme._assessment.fit_indices import ModelTest, model_test
from pybjme._assessment.invariance import invariance_models
from pybjme._assessment.item_fit import item_fit
from pybjme._assessment.local_dependence import local_dependence
from pybjme._assessment.residuals import residual_sums
from pybjme._assessment.sum_scores import answer_moments, sum_scores
from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock, mixed_bits
from pybjme._engine.sample import LocalSample, Sample, States
from pybjme._engine.scoring import states_near
from pybjme._engine.subsample import draw
from pybjme._integration.likelihood import LogLikelihood, log_likelihood
from pybjme._integration.uncertainty import Uncertainty, uncertainty
from pybjme._kernels.layout import Floats
from pybjme._kernels.patterns import pattern_keys
from pybjme._limits import MOST_ITEMS_TO_ASSESS
from pybjme._refinement.pipeline import TOL_RATIO
from pybjme._responses import Codebook
from pybjme._result.record import Record
from pybjme._start.correlations import ObservedAnswers, polychoric_pairs


class Several(dict[str, Any]):
    """The results, by name, that one pass over the responses gives together."""


def likelihood(sample: Sample, record: Record) -> LogLikelihood:
    """The marginal log-likelihood."""
    value, error = log_likelihood(
        sample, record.parameters, record.control, _states(sample, record)
    )
    of_careless = record.careless.rest if record.careless else 0
    return LogLikelihood(value + of_careless + record.outcome_log_likelihood, error)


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
    return polychoric_pairs(ObservedAnswers.of(sample).pooled, sample.workers, control).matrix


def moments(sample: Sample, record: Record) -> dict[str, Floats]:
    """Those of the answers as numbers."""
    return answer_moments(sample, record.scoring.values)


def sums(sample: Sample, record: Record) -> dict[str, Any]:
    """The sum scores."""
    return sum_scores(sample, record.scoring, record.keys)


def answered(sample: Sample, record: Record) -> dict[str, Floats]:
    """The `coverage` of the scales."""
    return coverage(sample, record.scoring.values, record.keys, record.control)


def fingerprint(sample: Sample, record: Record) -> dict[str, Floats]:
    """Two numbers that other answers or weights would change, and another order would not."""
    totals = sample.add_up(_hashed, None, _salts(record.codebook))
    return {"values": totals[1:] / totals[0]}


def regressor_prints(sample: Sample, record: Record) -> dict[str, Floats]:
    """Two numbers for each of the `groups` and `terms`, which depend on whose answers go with them.

    They are correlations with two hashes of a respondent's answers, so a term's origin and unit
    change only their signs.
    """
    parameters = record.parameters
    means = np.zeros((parameters.n_groups, 0))
    if parameters.observed is not None:
        means = parameters.observed.means - parameters.observed.means[0]
    sums = sample.add_up(_hash_products, None, _salts(record.codebook), means)
    covariances = sums[1:, 1:] / sums[0, 0] - np.outer(sums[0, 1:], sums[0, 1:]) / sums[0, 0] ** 2
    deviations = np.sqrt(np.maximum(covariances.diagonal(), 1e-300))
    correlations = covariances[2:, :2] / np.outer(deviations[2:], deviations[:2])
    return {"groups": correlations[: len(means)], "terms": correlations[len(means) :]}


def _salts(book: Codebook) -> np.ndarray:
    """A random-looking number for each answer to each item, which depends on their names alone."""
    salts = np.zeros((len(book.items), 1 + book.n_categories.max()), np.uint64)
    for own, item, codes in zip(salts, book.items, book.categories, strict=True):
        own[1 : 1 + len(codes)] = [
            zlib.crc32(f"{item}={code}".encode(errors="replace")) for code in codes
        ]
    return mixed_bits(salts, 0)


def _hashes(block: RespondentBlock, salts: np.ndarray) -> Floats:
    """A one and two uniform hashes of each respondent's answers, shape (3, n)."""
    keys = pattern_keys(block.cells, block.weights.shape[2], salts, np.zeros(salts.shape))[0]
    parts = (mixed_bits(keys[: block.n_rows], seed) / 2.0**64 for seed in (1, 2))
    return np.array([np.ones(block.n_rows), *parts])


def _hashed(block: RespondentBlock, _: None, salts: np.ndarray) -> tuple[None, Floats]:
    return None, _hashes(block, salts) @ block.row_weights


def _hash_products(
    block: RespondentBlock, _: None, salts: np.ndarray, means: Floats
) -> tuple[None, Floats]:
    """The weighted products of the `_hashes`, the groups' indicators and the terms."""
    indicators = np.zeros((len(means), block.n_rows))
    indicators[block.group] = 1
    rows = [_hashes(block, salts), indicators]
    if block.covariates is not None:
        rows.append((block.unpack(block.covariates) + means[block.group]).T)
    values = np.vstack(rows)
    return None, (values * block.row_weights) @ values.T


def within(sample: Sample, record: Record) -> dict[str, Floats]:
    """The residual correlations within the groups."""
    model = list(map(record.parameters.of_group, range(record.parameters.n_groups)))
    return residuals_within(sample, [model], record.control)[0]


def invariance(sample: Sample, record: Record) -> dict[str, Floats]:
    """The `figures` of `invariance_models`. Who is careless is taken as the fit found it."""
    assert record.grouping is not None
    groups, tol = record.grouping.groups.numbers, record.tol / TOL_RATIO
    figures = invariance_models(sample, *record.without_covariates, groups, record.control, tol)
    if record.careless:
        shares = record.numbering["shares"]
        figures[:, :2] += record.careless.rest, len(np.unique(shares[shares >= 0]))
    return {"figures": figures}


def c2(sample: Sample, record: Record) -> ModelTest:
    """C2, of the model and of independent items."""
    parameters = record.parameters if record.factor_units is None else record.on_unit_scale
    return model_test(sample, parameters, record.table, record.control)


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
