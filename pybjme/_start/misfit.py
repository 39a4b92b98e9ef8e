"""Model error: how far the correlations are from any K factors, beyond what sampling explains.

No real questionnaire has exactly K factors. What is left over acts as a second source of error that
does not shrink with the sample (Wu and Browne, 2015, Psychometrika).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pybjme._control import Control
from pybjme._kernels.layout import Floats
from pybjme._start.correlations import ObservedAnswers, PairCorrelations, normal_scores
from pybjme._start.rotation import Solution


class Misfit(NamedTuple):
    """Root mean squares of the residual correlations."""

    model_error: float = 0.0  # shrinks to zero as it stops standing out from the sampling error
    sampling_error: float = 0.0

    def min_loading(self, control: Control) -> float:
        """The size of the loadings of minor factors that would leave such residuals."""
        return min(round((control.floor_share * self.model_error) ** 0.5, 3), control.largest_floor)

    def smoothing(self, control: Control) -> float:
        """The ε of the rotation's criterion."""
        return control.rotation_smoothing + control.smoothing_share * self.model_error


def measure_misfit(
    counts: Floats, correlations: PairCorrelations, loadings: Floats, control: Control
) -> Misfit:
    """From the residuals of the unrotated `loadings`, shape (J, K), and the category `counts`."""
    n_items, n_factors = loadings.shape
    usable = np.tril(correlations.pair_sizes >= control.fewest_respondents, -1)
    usable &= ~np.isnan(correlations.matrix)
    freedom = usable.sum() - n_items * n_factors + n_factors * (n_factors - 1) / 2
    if freedom < 1:
        return Misfit()
    precisions = residual_precisions(correlations, counts, (loadings**2).sum(axis=1))[usable]
    ratio = (correlations.matrix - loadings @ loadings.T)[usable] ** 2 @ precisions / freedom
    noise = float(1 / precisions.mean())
    excess = float(ratio - 1) * noise - control.link_misfit**2
    # The non-negative garrote (Breiman, 1995) has no jump, and leaves a clear excess as it is.
    doubt = (control.misfit_ratio - 1 + control.misfit_z * np.sqrt(2 / freedom)) * noise
    return Misfit(float(excess - doubt**2 / excess) ** 0.5 if excess > doubt else 0.0, noise**0.5)


def residual_precisions(pairs: PairCorrelations, counts: Floats, communalities: Floats) -> Floats:
    """One over the sampling variance of each residual correlation, shape (J, J).

    Where all pairs have the same respondents, the fitted factors take up the sampling error of the
    common parts, and the product of the unique variances is left. A pair that has respondents of
    its own keeps the whole error of its correlation.
    """
    unique, whole = (unique_variances(counts, h) for h in (communalities, 0 * communalities))
    of_unique, of_whole = np.outer(unique, unique), np.outer(whole, whole)
    of_whole = np.maximum((of_whole - np.nan_to_num(pairs.matrix) ** 2) ** 2 / of_whole, of_unique)
    answers = np.sqrt(np.maximum(counts.sum(axis=1), 1e-9))
    shared = pairs.pair_sizes / np.outer(answers, answers)
    return pairs.pair_sizes / (shared * of_unique + (1 - shared) * of_whole)


def loading_variances(solution: Solution, counts: Floats) -> Floats:
    """Roughly the sampling variances of a rotation's loadings, shape (J, K).

    They are those of a regression of each item on the factors' posterior means.
    """
    loadings, correlations = solution.loadings, solution.correlations
    unique = unique_variances(counts, solution.communalities)
    answers = np.maximum(counts.sum(axis=1), 1)
    told = correlations @ (loadings.T / unique) @ loadings @ correlations
    inflation = np.linalg.inv(correlations) + np.linalg.pinv(told)
    return np.outer(unique / answers, inflation.diagonal())


def unique_variances(counts: Floats, communalities: Floats) -> Floats:
    """With what the answers' coarseness loses; shape (J,)."""
    return 1 / normal_scores(counts)[1][:, 0] - np.minimum(communalities, 0.95)


def design_follows_answers(answers: ObservedAnswers) -> bool:
    """Whether the items that a respondent saw depend on their answers, as in an adaptive test.

    Pairs then come from restricted ranges of θ, and their correlations say nothing about misfit.
    """
    codes, by_group = answers.codes, map(normal_scores, answers.counts_by_group)
    layout = (codes.indices, codes.indptr)
    weights = np.repeat(answers.weights, np.diff(codes.indptr))
    standard = np.array([scores / np.sqrt(variances) for scores, variances in by_group])
    groups = np.repeat(answers.groups, np.diff(codes.indptr))
    standard = standard[groups, codes.indices, codes.data - 1]
    seen = sparse.csr_array((np.ones(codes.nnz), *layout), codes.shape)
    sums, sizes = (
        (sparse.csr_array((values, *layout), codes.shape).T @ seen).toarray()
        for values in (standard * weights, weights**2)
    )
    # Each is the squared z of one item's mean among those who also saw another. Under a random
    # design they average one at most.
    return bool(np.mean(sums[sizes > 0] ** 2 / sizes[sizes > 0]) > 2)
