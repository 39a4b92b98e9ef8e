"""The observed marginal information of a sample, in one matrix or item by item.

By Louis's identity it is the *complete-data* information, which the answers would hold if θ were
known, less the *missing* information, which is the posterior covariance of the complete-data
gradient. Both are computed for each group's model: its J items' slopes and intercepts, its `pairs`
(the entries of the factors' covariances, means and regression), and its careless shares. The
`Chain` then carries them to the numbered parameters of the whole model. An item has at most D
estimated parameters.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.guessing import with_asymptote_prior
from pybjme._engine.passes import Iterate, item_models
from pybjme._engine.sample import LocalSample, Sample
from pybjme._integration.careless import class_likelihoods
from pybjme._integration.information_rule import InformationRule
from pybjme._integration.louis import InformationTask, LouisSums, louis_terms
from pybjme._integration.prior_terms import prior_information
from pybjme._kernels.layout import Floats
from pybjme._model.chain import Chain, item_numbers
from pybjme._model.normal import CrossProducts
from pybjme._model.parameters import Parameters

_GRADIENTS_AT_ONCE = 16_000_000


def information(
    sample: LocalSample, parameters: Parameters, chain: Chain, in_one_matrix: bool, control: Control
) -> tuple[Floats, Floats]:
    """Return the observed information of the model, and that of the careless shares alone.

    `in_one_matrix`, the first has a row for each of the chain's columns, and includes the second.
    Otherwise it has a matrix for each item, shape (J, D, D), with its estimated parameters first.
    The priors of the slopes and of any lower asymptotes are included.
    """
    attentive, share_information = _attentive_and_share_information(sample, parameters, control)
    task = _information_task(attentive, parameters, chain, in_one_matrix, control)
    attentive = _in_small_blocks(attentive, task)
    louis_sums = attentive.add_up(louis_terms, None, task)

    # For each group, the items' complete-data information; shape (J, K + C − 1, K + C − 1).
    counts = attentive.counts_for(parameters.n_groups, parameters.kinds.unused)
    complete = []
    for g in range(parameters.n_groups):
        models = item_models(counts[g], parameters.of_group(g), louis_sums[g].complete)
        complete.append(with_asymptote_prior(models, parameters, parameters.n_groups)[:, :-1, :-1])
    is_slope = np.arange(chain.item_parameter_mask.shape[1]) < parameters.n_factors
    complete[0] += control.slope_precision * np.diag(is_slope)
    if not in_one_matrix:
        return _item_information(complete[0], louis_sums[0].missing, chain), share_information

    total = np.zeros((chain.n_columns, chain.n_columns))
    for g in range(parameters.n_groups):
        if parameters.observed:
            covariate_sums = attentive.covariate_sums[g]
        else:
            covariate_sums = np.array([[louis_sums[g].complete.size]])
        in_group = _group_information(
            complete[g], louis_sums[g], parameters.of_group(g), chain, covariate_sums
        )
        numbers, jacobian = chain.of_group(g)
        entries = np.ix_(numbers, numbers) if len(numbers) < len(total) else ...
        total[entries] += jacobian.T @ (jacobian.T @ in_group).T
        if parameters.factors.n_outcomes:
            # Outcomes are informative even where the answers are careless.
            numbers, outcome_information = _outcome_information(sample, parameters, chain, g)
            total[np.ix_(numbers, numbers)] += outcome_information
    share_numbers = chain.numbering["shares"][chain.numbering["shares"] >= 0]
    total[np.ix_(share_numbers, share_numbers)] = share_information
    return total, share_information


def _attentive_and_share_information(
    sample: LocalSample, parameters: Parameters, control: Control
) -> tuple[LocalSample, Floats]:
    """The sample weighted by the probability of being attentive, and the shares' information.

    That of the careless shares is the weighted sum of the outer products of their gradients, with a
    diagonal block for each group. Without careless classes it is empty, and the sample unchanged.
    """
    if not parameters.shares.any():
        return sample, np.zeros((0, 0))
    _, likelihoods = class_likelihoods(sample, Iterate(parameters), control)
    by_group = []
    for g in range(parameters.n_groups):
        members = likelihoods.of_rows(likelihoods.groups == g)
        gradients = members.share_gradients(parameters.shares) * np.sqrt(members.weights)
        by_group.append(gradients @ gradients.T)
    attentive = likelihoods.memberships(parameters.shares)[0]
    return sample.reweighted(attentive), sparse.block_diag(by_group).toarray()


def _information_task(
    sample: LocalSample, parameters: Parameters, chain: Chain, in_one_matrix: bool, control: Control
) -> InformationTask:
    """Settle the rule, the sketch and the weight of an ordinary row for the pass over `sample`."""
    choose = InformationRule.for_one_matrix if in_one_matrix else InformationRule.for_louis
    rule = choose(sample, parameters, control)
    n_in_matrix = chain.n_parameters if in_one_matrix else 0
    return InformationTask(
        parameters=parameters,
        is_estimated=chain.item_parameter_mask,
        pairs=chain.pairs,
        rule=rule,
        in_one_matrix=in_one_matrix,
        n_random_columns=_n_random_columns(sample, parameters, n_in_matrix, rule, control),
        usual_weight=max(sample.size / max(control.ample_answers, sample.n_rows), 1),
        control=control,
    )


def _item_information(complete: Floats, missing: Floats, chain: Chain) -> Floats:
    """Each item's complete-data less its missing information, shape (J, D, D).

    `complete` has rows for all K + C − 1 slopes and intercepts, and `missing` only for the item's
    `chain.item_parameter_mask`. In the result, those that have a number come first, in their order.
    """
    items = np.arange(len(complete))[:, None, None]
    positions = np.argsort(~chain.item_parameter_mask, axis=1, kind="stable")[:, : missing.shape[1]]
    observed = complete[items, positions[..., None], positions[:, None]] - missing
    lacks_number = np.take_along_axis(item_numbers(chain.numbering) < 0, positions, 1)
    order = np.argsort(lacks_number, axis=1, kind="stable")
    return observed[items, order[..., None], order[:, None]]


def _group_information(
    complete: Floats, sums: LouisSums, parameters: Parameters, chain: Chain, covariate_sums: Floats
) -> Floats:
    """One group's complete-data less its missing information, in the rows of `Chain.of_group`.

    The complete-data information is block diagonal. Each item's block is taken from `complete`, and
    that of the factors' distribution is computed from the E-step's sums and the `covariate_sums`.
    """
    items, positions = np.nonzero(chain.item_parameter_mask)
    observed = np.negative(sums.missing, dtype=np.float64)
    rows, columns = np.nonzero(items[:, None] == items)  # two parameters of the same item
    observed[rows, columns] += complete[items[rows], positions[rows], positions[columns]]
    pair_rows = slice(len(items), len(items) + len(chain.pairs[0]))
    observed[pair_rows, pair_rows] += prior_information(
        parameters, chain.pairs, sums.complete, covariate_sums
    )
    return observed


def _outcome_information(
    sample: Sample, parameters: Parameters, chain: Chain, group: int
) -> tuple[NDArray[np.intp], Floats]:
    """Some parameters' numbers, and the information on them in a group's observed outcomes.

    It is the expected information of the outcomes' normal regression on the covariates.
    """
    only_group = slice(group, group + 1)
    numbers, derivatives = chain.of_outcomes(group)
    products = CrossProducts.split(sample.covariate_sums[only_group], parameters.factors.n_outcomes)
    regression = parameters.factors.of_groups(only_group).of_outcomes
    _, informations = regression.scoring_terms(derivatives, products)
    return numbers, informations[0]


def _n_random_columns(
    sample: LocalSample,
    parameters: Parameters,
    n_parameters: int,
    rule: InformationRule,
    control: Control,
) -> tuple[int, ...]:
    """For each group, how many random columns a respondent's sketch has; zero means no sketch.

    A sketch takes the gradients at the nodes to an exact column a factor and these random ones.
    They number `sketch_columns` over the group's effective size (Σ w)² / Σ w², and at least one.
    There is no sketch where the exact products are cheap, or where it would keep 70 % of the
    columns.

    An incomplete design gets none. So much of its information is missing that a sketch's noise can
    exceed what is left, and in booklets can make standard errors twice too large, or NaN. The same
    holds on the ridges of items with guessing.
    """
    n_items = len(sample.counts)
    is_incomplete = sample.counts.sum() < control.incomplete_below * sample.size * n_items
    is_dear = n_parameters**2 * rule.n_nodes * sample.n_rows > control.sketch_from
    if is_incomplete or parameters.kinds.has_guessing.any() or not is_dear:
        return (0,) * parameters.n_groups
    squared_weights = np.zeros(parameters.n_groups)
    for block in sample.blocks:
        squared_weights[parameters.group_of(block.group)] += np.sum(block.weights**2, dtype=float)
    sizes = sample.sizes_by_group if parameters.n_groups > 1 else sample.size
    needed = np.maximum(np.round(control.sketch_columns * squared_weights / sizes**2), 1)
    return tuple(int(n) if rule.n_factors + n < 0.7 * rule.n_nodes else 0 for n in needed.tolist())


def _in_small_blocks(sample: LocalSample, task: InformationTask) -> LocalSample:
    """Repack the sample so that all threads have work, and a block's gradients fit into memory.

    Item by item a block has up to 2,048 rows. For one matrix it has a multiple of 64, up to 256 if
    it is dense and up to 1,024 if it is sparse.
    """
    n_factors, n_nodes = task.rule.n_factors, task.rule.n_nodes
    n_columns = n_factors + max(task.n_random_columns) if all(task.n_random_columns) else n_nodes
    if task.rule.integrates_facets:
        n_columns += 2 * n_nodes  # the means given each dense node, and their transpose
    gradients_a_row = int(task.is_estimated.sum()) * n_columns + n_factors**2 * n_nodes
    blocks: list[RespondentBlock] = []
    for block in sample.blocks:
        is_sparse = block.cells.columns is not None
        if task.in_one_matrix:
            most_rows = 1024 if is_sparse else 256
            n_rows = int(np.clip(_GRADIENTS_AT_ONCE // gradients_a_row // 64 * 64, 64, most_rows))
        else:
            n_rows = 2048
        blocks += block.in_runs(n_rows, is_sparse)
    return LocalSample(blocks, sample.n_categories, sample.workers)
