"""The observed marginal information of a sample, in one matrix or item by item."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.passes import Iterate, item_models
from pybjme._engine.sample import LocalSample, Sample
from pybjme._integration.careless import class_likelihoods
from pybjme._integration.louis import InformationTask, louis_terms
from pybjme._integration.prior_terms import prior_information
from pybjme._integration.rule_choice import InformationRule
from pybjme._kernels.layout import Floats
from pybjme._model.chain import Chain, item_numbers
from pybjme._model.normal import CrossProducts
from pybjme._model.parameters import Parameters

_SCORES_AT_ONCE = 16_000_000


def information(
    drawn: LocalSample, parameters: Parameters, chain: Chain, together: bool, control: Control
) -> tuple[Floats, Floats]:
    """That of the items and the factors, and that of the careless classes' shares alone.

    If all are taken `together`, the first has a row for each of the chain's columns, and includes
    the second. Otherwise it is each item's own, shape (J, D, D), its estimated parameters first.
    """
    n_factors, estimated, numbering = parameters.n_factors, chain.in_items, chain.numbering
    everyone, of_shares = drawn, np.zeros((0, 0))
    if parameters.shares.any():
        likelihoods = class_likelihoods(drawn, Iterate(parameters), control)[1]
        members = [likelihoods.of_rows(likelihoods.groups == g) for g in range(parameters.n_groups)]
        scores = [own.share_gradients(parameters.shares) * np.sqrt(own.weights) for own in members]
        of_shares = sparse.block_diag([own @ own.T for own in scores]).toarray()
        drawn = drawn.reweighted(likelihoods.memberships(parameters.shares)[0])
    pairs, rule = chain.pairs, InformationRule.for_louis(drawn, parameters, control)
    n_nodes = rule.n_nodes
    n_random = _random_columns(drawn, parameters, chain.n_parameters * together, n_nodes, control)
    n_columns = n_factors + max(n_random) if all(n_random) else n_nodes
    sample = _repacked(drawn, together, int(estimated.sum()) * n_columns + n_factors**2 * n_nodes)
    unit = max(drawn.size / max(control.ample_answers, drawn.n_rows), 1)
    task = InformationTask(parameters, estimated, pairs, rule, together, n_random, unit, control)
    terms = sample.add_up(louis_terms, None, task)
    counts = sample.counts_for(parameters.n_groups, parameters.kinds.unused)
    complete = [
        item_models(counts[g], parameters.of_group(g), terms[g].sums)[:, :-1, :-1]
        for g in range(parameters.n_groups)
    ]
    complete[0] += control.slope_precision * np.diag(np.arange(estimated.shape[1]) < n_factors)
    if not together:
        places = np.argsort(~estimated, axis=1, kind="stable")[:, : terms[0].missing.shape[1]]
        rows = np.arange(len(places))[:, None, None]
        own = complete[0][rows, places[..., None], places[:, None]] - terms[0].missing
        is_unused = np.take_along_axis(item_numbers(numbering) < 0, places, 1)
        places = np.argsort(is_unused, axis=1, kind="stable")
        return own[rows, places[..., None], places[:, None]], of_shares

    total, (items, places) = np.zeros((chain.n_columns,) * 2), np.nonzero(estimated)
    first, second = np.nonzero(items[:, None] == items)
    of_prior = slice(len(items), len(items) + len(pairs[0]))
    for g, models in enumerate(complete):
        own = np.negative(terms[g].missing, dtype=np.float64)
        own[first, second] += models[items[first], places[first], places[second]]
        sums = terms[g].sums
        known = sample.covariate_sums[g] if parameters.observed else np.array([[sums.size]])
        own[of_prior, of_prior] += prior_information(parameters.of_group(g), pairs, sums, known)
        used, jacobian = chain.of_group(g)
        where = np.ix_(used, used) if len(used) < len(total) else ...
        total[where] += jacobian.T @ (jacobian.T @ own).T
        if parameters.factors.n_outcomes:
            used, of_outcomes = _of_outcomes(everyone, parameters, chain, g)
            total[np.ix_(used, used)] += of_outcomes
    shares = numbering["shares"][numbering["shares"] >= 0]
    total[np.ix_(shares, shares)] = of_shares
    return total, of_shares


def _of_outcomes(
    sample: Sample, parameters: Parameters, chain: Chain, group: int
) -> tuple[NDArray[np.intp], Floats]:
    """The information of a group's outcomes given its covariates, with its parameters' numbers."""
    own, (numbers, derivatives) = slice(group, group + 1), chain.of_outcomes(group)
    products = CrossProducts.split(sample.covariate_sums[own], parameters.factors.n_outcomes)
    regression = parameters.factors.of_groups(own).of_outcomes
    return numbers, regression.scoring_terms(derivatives, products)[1][0]


def _random_columns(
    drawn: LocalSample, parameters: Parameters, n_scores: int, n_nodes: int, control: Control
) -> tuple[int, ...]:
    """How many each respondent of each group needs; zero where a sketch would save little.

    An incomplete design gets none. So much of its information is missing that a sketch's noise can
    exceed what is left, and in booklets can make standard errors twice too large, or NaN.
    """
    if drawn.counts.sum() < control.incomplete_below * drawn.size * len(drawn.counts):
        return (0,) * parameters.n_groups
    squares = np.zeros(parameters.n_groups)
    for block in drawn.blocks:
        squares[parameters.group_of(block.group)] += np.sum(block.weights**2, dtype=float)
    sizes = drawn.sizes_by_group if parameters.n_groups > 1 else drawn.size
    needed = np.maximum(np.round(control.sketch_columns * squares / sizes**2), 1)
    is_dear = n_scores**2 * n_nodes * drawn.n_rows > control.sketch_from
    return tuple(
        int(n) * (is_dear and parameters.n_factors + n < 0.7 * n_nodes) for n in needed.tolist()
    )


def _repacked(drawn: LocalSample, together: bool, scores_a_row: int) -> LocalSample:
    """In small blocks, so that all threads have work and all items' scores fit into memory."""
    blocks: list[RespondentBlock] = []
    for block in drawn.blocks:
        step, is_sparse = 2048, block.cells.columns is not None
        if together:
            step = (
                int(np.clip(_SCORES_AT_ONCE // scores_a_row // 64, 1, 16 if is_sparse else 4)) * 64
            )
        blocks += block.in_runs(step, is_sparse)
    return LocalSample(blocks, drawn.n_categories, drawn.workers)
