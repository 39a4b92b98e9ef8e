"""The results that need the responses, each from a sample and the record of a fit.

The public functions are the `compute` of rows in `RESULTS` (catalogue.py). A row also says whether
its `sample` is weighted by each respondent's probability of being attentive, and whether it keeps
its groups. N counts the respondents, J the items, C the categories, K the factors, G the groups and
P the terms, which are the columns made of covariates and outcomes.
"""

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
from pybjme._assessment.wave_invariance import wave_invariance
from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock, hash_numbers
from pybjme._engine.sample import LocalSample, Sample, States
from pybjme._engine.scoring import states_from_scores
from pybjme._engine.subsample import draw_subsample
from pybjme._integration.likelihood import LogLikelihood, log_likelihood
from pybjme._integration.uncertainty import Uncertainty, uncertainty
from pybjme._kernels.layout import Floats
from pybjme._kernels.patterns import pattern_keys
from pybjme._limits import MOST_ITEMS_TO_ASSESS
from pybjme._model.waves import shifted_items
from pybjme._refinement.finish import TOL_RATIO
from pybjme._responses import Codebook
from pybjme._result.record import Record
from pybjme._start.correlations import ObservedAnswers, polychoric_pairs


class Several(dict[str, Any]):
    """The results, by name, that one pass over the responses gives together."""


def likelihood(sample: Sample, record: Record) -> LogLikelihood:
    """The marginal log-likelihood of the whole model, with its Monte Carlo error.

    It is the sum of three parts: that of the answers, with each respondent weighted as attentive;
    what any careless classes add to that; and that of any outcomes given the covariates.
    """
    value, error = log_likelihood(
        sample, record.parameters, record.control, _states(sample, record)
    )
    careless_part = record.careless.rest if record.careless else 0
    return LogLikelihood(value + careless_part + record.outcome_log_likelihood, error)


def standard_errors(sample: Sample, record: Record) -> Uncertainty:
    """The standard errors of a refined fit, and if they are not too many their correlations."""
    return uncertainty(
        sample, record.parameters, record.table, record.control, _states(sample, record)
    )


def _states(sample: Sample, record: Record) -> States | None:
    """Gaussian posteriors with the saved scores' means and variances, as a warm start.

    None if the sample is on a Dask cluster.
    """
    return states_from_scores(sample, record.scores, record.parameters.n_dense)


def polychorics(sample: Sample, record: Record) -> Floats:
    """The items' polychoric correlations, shape (J, J), unsmoothed.

    Large data are subsampled, to as many answers an item as `control.residual_work` allows.
    """
    answers_per_item = record.control.pair_answers(
        record.control.residual_work, len(record.codebook.items)
    )
    return sample.on_rows(
        draw_subsample(sample, answers_per_item, answers_per_item), _polychorics, record.control
    )


def _polychorics(sample: LocalSample, control: Control) -> Floats:
    """The polychoric correlations of a sample in memory, with its groups pooled; shape (J, J)."""
    return polychoric_pairs(ObservedAnswers.of(sample).pooled, sample.workers, control).matrix


def moments_of_answers(sample: Sample, record: Record) -> dict[str, Floats]:
    """The answers' statistics when each counts as the number that it has in a sum score.

    These are the categories' `counts` (J, C), and for each pair of items the `sizes` (how many
    answered both), `covariances` and Pearson `correlations`, each (J, J).
    """
    return answer_moments(sample, record.scoring.values)


def scale_sums(sample: Sample, record: Record) -> dict[str, Any]:
    """Each respondent's sum score on each factor's scale, prorated for missing answers.

    Returns the `sums` and `n_answered`, both (N, K), and the sums' means and standard deviations as
    `moments`, shape (2, K).
    """
    return sum_scores(sample, record.scoring, record.keys)


def scale_coverage(sample: Sample, record: Record) -> dict[str, Floats]:
    """How much of each factor's scale the respondents answered.

    Returns the mean `shares` of its items that were answered (K,), the weight `n_complete` of those
    who answered all (K,), and the items' correlations `item_rest` with the other items that were
    answered (J, K).
    """
    return coverage(sample, record.scoring.values, record.keys, record.control)


def fingerprint(sample: Sample, record: Record) -> dict[str, Floats]:
    """Two numbers that other answers or weights would change, and another order would not.

    They are the weighted means over the respondents of two hashes of a respondent's answers.
    """
    totals = sample.add_up(_hashed, None, _salts(record.codebook))
    return {"values": totals[1:] / totals[0]}


def regressor_prints(sample: Sample, record: Record) -> dict[str, Floats]:
    """Two numbers for each of the `groups` and `terms`, which depend on whose answers go with them.

    They are the correlations of a group's indicator, or of a term, with two hashes of a
    respondent's answers, so a term's origin and unit change only their signs. The shapes are (G, 2)
    and (P, 2).
    """
    parameters = record.parameters
    n_groups = parameters.n_groups
    if parameters.observed is None:
        term_means = np.zeros((n_groups, 0))
    else:
        term_means = parameters.observed.means - parameters.observed.means[0]
    # The rows and columns are a constant, the two hashes, the G indicators and the P terms.
    products = sample.add_up(_hash_products, None, _salts(record.codebook), term_means)
    total_weight, totals = products[0, 0], products[0, 1:]
    covariances = products[1:, 1:] / total_weight - np.outer(totals, totals) / total_weight**2
    deviations = np.sqrt(np.maximum(covariances.diagonal(), 1e-300))
    correlations = covariances[2:, :2] / np.outer(deviations[2:], deviations[:2])
    return {"groups": correlations[:n_groups], "terms": correlations[n_groups:]}


def _salts(codebook: Codebook) -> np.ndarray:
    """A random-looking number for each answer to each item, which depends on their names alone.

    The shape is (J, 1 + C), and column 0 stands for a missing answer.
    """
    salts = np.zeros((len(codebook.items), 1 + codebook.n_categories.max()), np.uint64)
    for item_salts, item, codes in zip(salts, codebook.items, codebook.categories, strict=True):
        item_salts[1 : 1 + len(codes)] = [
            zlib.crc32(f"{item}={code}".encode(errors="replace")) for code in codes
        ]
    return hash_numbers(salts, 0)


def _hashes(block: RespondentBlock, salts: np.ndarray) -> Floats:
    """A row of ones and two rows of hashes for a block's n respondents, shape (3, n).

    A hash is uniform between 0 and 1, and is made of the sum of the `salts` of a respondent's
    answers.
    """
    keys = pattern_keys(block.cells, block.weights.shape[2], salts, np.zeros(salts.shape))[0]
    hashes = (hash_numbers(keys[: block.n_rows], seed) / 2.0**64 for seed in (1, 2))
    return np.array([np.ones(block.n_rows), *hashes])


def _hashed(block: RespondentBlock, _: None, salts: np.ndarray) -> tuple[None, Floats]:
    """No new state, and a block's total weight and weighted sums of its two hashes; shape (3,)."""
    return None, _hashes(block, salts) @ block.row_weights


def _hash_products(
    block: RespondentBlock, _: None, salts: np.ndarray, term_means: Floats
) -> tuple[None, Floats]:
    """No new state, and the weighted sum of v vᵀ over a block's respondents.

    A respondent's v has 3 + G + P entries: a one, two hashes of their answers, the indicators of
    the groups, and the terms. A block holds the terms less their group's means, so `term_means` (G,
    P) are added back.
    """
    indicators = np.zeros((len(term_means), block.n_rows))
    indicators[block.group] = 1
    rows = [_hashes(block, salts), indicators]
    if block.covariates is not None:
        rows.append((block.unpack(block.covariates) + term_means[block.group]).T)
    values = np.vstack(rows)
    return None, (values * block.row_weights) @ values.T


def residuals_within_groups(sample: Sample, record: Record) -> dict[str, Floats]:
    """The `means` and mean `squares` over the groups of their residual correlations; (J, J).

    A group's residuals are its polychoric correlations less those that its parameters imply.
    """
    model = list(map(record.parameters.of_group, range(record.parameters.n_groups)))
    return residuals_within(sample, [model], record.control)[0]


def invariance(sample: Sample, record: Record) -> dict[str, Floats]:
    """Fit the models of measurement invariance, and return `figures` with a row for each.

    A row holds the log-likelihood, the number of parameters, the SRMR, the five figures of the C2
    test and, in a survey, the sum of the design effects. Who is careless is taken as the fit found
    it, so the careless classes add the same log-likelihood and parameters to every model.
    """
    parameters, table = record.without_covariates
    tol = record.tol / TOL_RATIO
    if (layout := record.layout) is not None:
        shifted = shifted_items(layout, table)
        return {
            "figures": wave_invariance(sample, layout, parameters, shifted, record.control, tol)
        }
    assert record.grouping is not None
    groups = record.grouping.groups.numbers
    known = (record.parameters, record.table) if record.converged else None
    figures = invariance_models(sample, parameters, table, groups, record.control, tol, known)
    if record.careless:
        share_numbers = record.numbering["shares"]
        n_shares = len(np.unique(share_numbers[share_numbers >= 0]))
        figures[:, :2] += record.careless.rest, n_shares
    return {"figures": figures}


def c2(sample: Sample, record: Record) -> ModelTest:
    """The limited-information test C2, of the model and of independent items.

    A joint fit's slopes are first put on the scale of scores with unit variance.
    """
    parameters = record.parameters if record.factor_units is None else record.on_unit_scale
    return model_test(sample, parameters, record.table, record.control)


def residual_tests(sample: Sample, record: Record, with_pairs: bool = False) -> Several:
    """Item fit, person fit and local dependence, from one pass over the answers' residuals.

    Local dependence needs sums over all pairs of items. It is included if `with_pairs` asks for it,
    or if the items are so few that it costs little.
    """
    parameters, control = record.whole_model, record.control
    with_pairs = with_pairs or len(sample.counts) <= MOST_ITEMS_TO_ASSESS
    totals = residual_sums(sample, parameters, with_pairs)
    results = Several(
        item_fit=item_fit(totals.bins, parameters, control),
        person_fit=sample.by_respondent(np.concatenate(totals.persons)),
    )
    if with_pairs:
        results["local_dependence"] = local_dependence(totals.pairs, totals.by_group, control)
    return results
