"""Model error: how far the correlations are from any K factors, beyond what sampling explains.

No real questionnaire has exactly K factors. What is left over acts as a second source of error that
does not shrink with the sample (Wu and Browne, 2015, Psychometrika).

Notation: J items, K factors and C categories at most. `counts` (J, C) holds the answers in each
category. Loadings are standardised, and a residual is a correlation less the factors' fit of it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pybjme._control import Control
from pybjme._kernels.layout import Floats
from pybjme._start.correlations import ObservedAnswers, PairCorrelations, normal_scores
from pybjme._start.rotation import Solution


class Misfit(NamedTuple):
    """The root mean square of the residual correlations, in its two parts."""

    model_error: float = 0.0  # shrinks to zero as it stops standing out from the sampling error
    sampling_error: float = 0.0

    def min_loading(self, control: Control) -> float:
        """Return the floor under which a loading counts as zero: √(floor_share × model error).

        That is the size of the loadings of minor factors that would leave such residuals. It is
        rounded to three decimals, and is at most `largest_floor`.
        """
        return min(round((control.floor_share * self.model_error) ** 0.5, 3), control.largest_floor)

    def smoothing(self, control: Control) -> float:
        """Return the ε of the rotation's criterion Σ (l² + ε)^¼, which grows with model error."""
        return control.rotation_smoothing + control.smoothing_share * self.model_error


def measure_misfit(
    counts: Floats, correlations: PairCorrelations, loadings: Floats, control: Control
) -> Misfit:
    """Split the residuals of the unrotated `loadings` (J, K) into model error and sampling error.

    The model error's variance is (χ² / df − 1) × the typical sampling variance, less what the
    logistic link explains. It is shrunk to zero unless it is clearly beyond chance. Only pairs with
    enough respondents count, and without degrees of freedom both errors are zero.
    """
    n_items, n_factors = loadings.shape
    is_usable = np.tril(correlations.pair_sizes >= control.fewest_respondents, -1)
    is_usable &= ~np.isnan(correlations.matrix)
    df = is_usable.sum() - n_items * n_factors + n_factors * (n_factors - 1) / 2
    if df < 1:
        return Misfit()
    precisions = residual_precisions(correlations, counts, (loadings**2).sum(axis=1))[is_usable]
    residuals = (correlations.matrix - loadings @ loadings.T)[is_usable]
    chi_square_ratio = residuals**2 @ precisions / df
    sampling_variance = float(1 / precisions.mean())
    excess = float(chi_square_ratio - 1) * sampling_variance - control.link_misfit**2
    threshold = (control.misfit_ratio - 1 + control.misfit_z * np.sqrt(2 / df)) * sampling_variance
    model_error = 0.0
    if excess > threshold:
        # The non-negative garrote (Breiman, 1995) has no jump, and leaves a clear excess as it is.
        model_error = float(excess - threshold**2 / excess) ** 0.5
    return Misfit(model_error, sampling_variance**0.5)


def residual_precisions(pairs: PairCorrelations, counts: Floats, communalities: Floats) -> Floats:
    """Return one over the sampling variance of each residual correlation, shape (J, J).

    Where all pairs have the same respondents, the fitted factors take up the sampling error of the
    common parts, and the product of the unique variances is left. A pair that has respondents of
    its own keeps the whole error of its correlation. The two are mixed by the share of the items'
    respondents who answered both.
    """
    unique = unique_variances(counts, communalities)
    total = unique_variances(counts, 0 * communalities)
    # The variances for one respondent. The whole one is (1 − r²)² if the answers lose nothing.
    unique_products = np.outer(unique, unique)
    total_products = np.outer(total, total)
    whole_variances = (total_products - np.nan_to_num(pairs.matrix) ** 2) ** 2 / total_products
    whole_variances = np.maximum(whole_variances, unique_products)
    root_answers = np.sqrt(np.maximum(counts.sum(axis=1), 1e-9))
    overlap = pairs.pair_sizes / np.outer(root_answers, root_answers)
    return pairs.pair_sizes / (overlap * unique_products + (1 - overlap) * whole_variances)


def loading_variances(solution: Solution, counts: Floats) -> Floats:
    """Return roughly the sampling variances of a rotation's loadings, shape (J, K).

    They are those of a regression of each item on the factors' posterior means: ψⱼ / nⱼ times the
    diagonal of Φ⁻¹ + (Φ LᵀΨ⁻¹L Φ)⁻¹. L are the loadings, Φ the factors' correlations, ψ the unique
    variances and n the numbers of answers.
    """
    loadings, correlations = solution.loadings, solution.correlations
    unique = unique_variances(counts, solution.communalities)
    n_answers = np.maximum(counts.sum(axis=1), 1)
    information = correlations @ (loadings.T / unique) @ loadings @ correlations
    inflation = np.linalg.inv(correlations) + np.linalg.pinv(information)
    return np.outer(unique / n_answers, inflation.diagonal())


def unique_variances(counts: Floats, communalities: Floats) -> Floats:
    """Return each item's unique variance, raised by what its coarse categories lose; shape (J,).

    That is 1 / v − communality, where v is the share of the latent response's variance that the
    answer keeps. A communality counts as at most 0.95.
    """
    kept_shares = normal_scores(counts)[1][:, 0]
    return 1 / kept_shares - np.minimum(communalities, 0.95)


def design_follows_answers(answers: ObservedAnswers) -> bool:
    """Whether the items that a respondent saw depend on their answers, as in an adaptive test.

    Pairs then come from restricted ranges of θ, and their correlations say nothing about misfit.
    The test takes the squared z of each item's mean among those who also saw another. Under a
    random design these average one at most, and the answer is yes if they average over two.
    """
    codes = answers.codes
    by_group = map(normal_scores, answers.counts_by_group)
    standard_scores = np.array([scores / np.sqrt(variances) for scores, variances in by_group])
    # These three have an entry for each observed cell.
    weights = np.repeat(answers.weights, np.diff(codes.indptr))
    groups = np.repeat(answers.groups, np.diff(codes.indptr))
    cell_scores = standard_scores[groups, codes.indices, codes.data - 1]
    layout = (codes.indices, codes.indptr)
    observed = sparse.csr_array((np.ones(codes.nnz), *layout), codes.shape)

    def pair_sums(cells: Floats) -> Floats:
        """Sum the row item's cells over those who answered the column item too; shape (J, J)."""
        return (sparse.csr_array((cells, *layout), codes.shape).T @ observed).toarray()

    sums = pair_sums(cell_scores * weights)
    variances = pair_sums(weights**2)
    return bool(np.mean(sums[variances > 0] ** 2 / variances[variances > 0]) > 2)
