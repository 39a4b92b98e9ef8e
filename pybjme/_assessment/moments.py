"""One group's part of the test C2: its margins and the moments of its pairs, as one vector.

There are J items with at most C categories. xⱼ is the category number of an answer, less the mean
that the model implies. The "singles" or margins (J, C) are the counts of the categories, and the
"pairs" (J, J) are the sums of xⱼxₖ over those who answered both items. A pair is "net of the
margins" once what the intercepts would change in following the margins is taken from it.

Ξ is the covariance of the moments, Δ their Jacobian in the parameters, and M a cheap approximation
of Ξ⁻¹ that preconditions the iteration for C2.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pybjme._assessment.curves import ImpliedMoments
from pybjme._assessment.jacobian import Jacobian, weighted
from pybjme._assessment.missingness import Missingness, find_missingness
from pybjme._assessment.moment_covariance import MomentCovariance
from pybjme._assessment.pair_sums import pair_moments
from pybjme._control import Control
from pybjme._engine.blocks import RespondentBlock
from pybjme._engine.sample import ByGroup, LocalSample, Sample
from pybjme._engine.subsample import draw_subsample
from pybjme._kernels.layout import Floats
from pybjme._model.chain import Chain
from pybjme._model.parameters import Parameters


@dataclass(frozen=True)
class GroupSums:
    """What one group answered, with the answers centred on the means that its model implies."""

    implied: ImpliedMoments
    size: float
    counts: Floats  # (J, C)
    pairs: Floats  # (3, J, J): Σ xⱼxₖ, Σ 1 and Σ xⱼ over those who answered both items
    missingness: Missingness
    control: Control

    @property
    def used(self) -> Floats:
        """Mark the pairs of different items that enough respondents answered, shape (J, J)."""
        is_enough = self.size * self.missingness.pair_rates >= self.control.fewest_respondents
        return is_enough & (self.pairs[1] > 0) & ~np.eye(len(self.counts), dtype=bool)

    @property
    def obstacle(self) -> str:
        """Why these answers allow no test, or an empty string if they do.

        The test needs answers that are missing completely at random. That is judged by how far an
        item's mean moves among those who also answered another, in standard deviations, as a root
        mean square over the pairs, less what chance could add. The classes of missingness must also
        give the pairs' sizes well enough.
        """
        _, sizes, sums = self.pairs
        shifts, variances = self._item_moments()
        is_answered = (sizes > 0) & ~np.eye(len(sums), dtype=bool)
        squared_z = ((sums - sizes * shifts[:, None]) ** 2 / variances[:, None])[
            is_answered
        ] / sizes[is_answered]
        excess = (
            squared_z.sum() - is_answered.sum() - 3 * np.sqrt(2 * is_answered.sum() * len(sums))
        )
        if excess > self.control.selection_limit**2 * sizes[is_answered].sum():
            return "which items respondents answered depends on their answers"
        if self.missingness.error > self.control.missingness_largest_error:
            return "the answers are missing in too many different blocks"
        return ""

    def independence(self) -> tuple[float, float, float]:
        """C2 of independent items, its degrees of freedom, and the mean size n of a pair.

        That C2 is Σ n r² over the used pairs, where r is the correlation of the two answers. There
        is one degree of freedom for each pair.
        """
        products, sizes, sums = self.pairs
        shifts, variances = self._item_moments()
        used = self.used
        centred = products - sums * shifts - (sums * shifts).T + sizes * np.outer(shifts, shifts)
        c2 = ((centred**2 / np.outer(variances, variances))[used] / sizes[used]).sum() / 2
        return c2, used.sum() / 2, sizes[used].mean()

    def _item_moments(self) -> tuple[Floats, Floats]:
        """The observed mean and variance of each item's centred answer xⱼ; both of shape (J,)."""
        squares, sizes, sums = self.pairs.diagonal(axis1=1, axis2=2)
        squares, shifts = np.array([squares, sums]) / np.maximum(sizes, 1e-12)
        return shifts, np.maximum(squares - shifts**2, 1e-12)


def observe(sample: Sample, parameters: Parameters, control: Control) -> list[GroupSums]:
    """Collect each group's counts, sums for pairs and classes of missingness.

    The sums take one pass over all respondents. The classes are found on a subsample, unless every
    item was answered by all of a group or by none, when one class is exact.
    """
    implied = [ImpliedMoments(parameters.of_group(g)) for g in range(parameters.n_groups)]
    sizes, counts = sample.sizes_by_group, sample.counts_by_group
    centred = [np.arange(counts.shape[2]) - moments.means[:, None] for moments in implied]
    pairs = sample.add_up(_pair_sums, None, centred)
    rates = counts.sum(axis=2) / np.maximum(sizes, 1e-12)[:, None]
    classes = [Missingness(np.ones(1), group_rates[None].round(), 0.0) for group_rates in rates]
    if np.abs(rates - rates.round()).max() > 1e-6:
        rows = draw_subsample(sample, control.pilot_answers * len(sizes))
        classes = sample.on_rows(rows, _missingness_by_group, rates, control)
    return [
        GroupSums(moments, sizes[g], counts[g], pairs[g], missingness, control)
        for g, (moments, missingness) in enumerate(zip(implied, classes, strict=True))
    ]


class ResidualMoments:
    """The residual moments of a group over √n, with products by Ξ, by Δ and by M ≈ Ξ⁻¹.

    A vector of moments has the categories' counts, and then the upper triangle of the used pairs,
    net of the margins. Without other groups and without constraints the intercepts use the counts
    up, and those are left out.

    `residuals` is that vector of observed minus implied moments, and `n_moments` is its length.
    `numbers` lists the parameters of the whole model that move it, one for each column of Δ.
    """

    def __init__(
        self,
        sums: GroupSums,
        all_groups: Parameters,
        whole_chain: Chain,
        group: int,
        control: Control,
    ) -> None:
        implied, used, missingness = sums.implied, sums.used, sums.missingness
        sizes = sums.counts.sum(axis=1)
        pair_sizes = sums.pairs[1] * used
        root_size = np.sqrt(sums.size)
        self._pair_places = np.nonzero(np.triu(used))
        self._shape = sums.counts.shape
        jacobian = Jacobian(
            implied, whole_chain.item_parameter_mask, whole_chain.pairs, sizes, pair_sizes
        )
        n_points = control.c2_points_a_factor * all_groups.n_factors // len(missingness.shares)
        n_points = max(n_points, control.c2_fewest_points)
        self._jacobian = jacobian
        self._covariance = MomentCovariance(implied, missingness, n_points)
        self._normal_theory = _normal_theory(implied, missingness, used)

        # The commonest answer follows from the others. One that nobody is expected to give is not
        # near normal, and is counted with it.
        expected = sizes[:, None] * implied.shares
        kept = (expected >= 1) & used.any(axis=1, keepdims=True) & whole_chain.constrains_intercepts
        kept[np.arange(len(kept)), expected.argmax(axis=1)] = False
        self._single_places = np.flatnonzero(kept)
        # The inverse of an item's multinomial covariance is diag(1 / expected), plus one over the
        # expected count of its other categories in every entry.
        items = np.nonzero(kept)[0]
        remaining_counts = (sizes - (expected * kept).sum(axis=1))[items]
        by_item = sparse.csr_array(
            (remaining_counts**-0.5, (np.arange(len(items)), items)), (len(items), len(kept))
        )
        multinomial = sparse.diags_array(1 / expected[kept]) + by_item @ by_item.T
        self._single_precision = sums.size * multinomial

        # The chain rule takes Δ from the group's parameters to those of the whole model.
        numbers, chain = whole_chain.of_group(group)
        chain = sparse.diags_array(jacobian.multiples(chain.shape[0])) @ chain
        pair_chain = chain[jacobian.moving] / root_size
        margin_jacobian = jacobian.of_margins()[self._single_places]
        margin_jacobian = margin_jacobian @ chain[: margin_jacobian.shape[1]] / root_size
        moving = np.union1d(pair_chain.indices, margin_jacobian.indices)
        self.numbers = numbers[moving]
        self._margin_jacobian = margin_jacobian[:, moving]
        self._pair_chain = pair_chain[:, moving]
        self.residuals = self._to_vector(
            sums.counts - expected, used * sums.pairs[0] - pair_sizes * implied.covariances
        )
        self.residuals /= root_size
        self.n_moments = len(self.residuals)

    def covariance_times(self, weights: Floats) -> Floats:
        """Ξ times a vector of `weights`, one for each kept count and each net pair."""
        count_weights, pairs = self._from_vector(weights)
        singles = self._jacobian.margin_weights(pairs)
        singles.flat[self._single_places] += count_weights
        return self._to_vector(*self._covariance.times(singles, pairs))

    def weighted(self, moments: Floats) -> Floats:
        """M times a vector of moments. M affects only how soon the iteration for C2 ends.

        For the counts M is the inverse of their multinomial covariance. For the pairs it is the
        inverse of the covariance that normal answers would give.
        """
        singles, pairs = self._from_vector(moments)
        return np.r_[
            self._single_precision @ singles,
            weighted(pairs, *self._normal_theory)[self._pair_places],
        ]

    def times(self, step: Floats) -> Floats:
        """Δ times a `step` in the parameters `self.numbers`: the change in the moments."""
        singles = self._margin_jacobian @ step
        group_step = self._pair_chain @ step
        return np.r_[singles, self._jacobian.times(group_step)[self._pair_places]]

    def transposed_times(self, weights: Floats) -> Floats:
        """Δᵀ times a vector of the moments' `weights`, with an entry for each of `self.numbers`."""
        singles, pairs = self._from_vector(weights)
        from_singles = singles @ self._margin_jacobian
        return from_singles + self._jacobian.transposed_times(pairs) @ self._pair_chain

    def gram(self) -> Floats:
        """The dense matrix ΔᵀMΔ over the parameters `self.numbers`, from the pairs and counts."""
        margins, pairs = self._margin_jacobian, self._pair_chain
        pair_gram = pairs.T @ (pairs.T @ self._jacobian.gram(*self._normal_theory)).T
        return pair_gram + (margins.T @ self._single_precision @ margins).toarray()

    def _to_vector(self, singles: Floats, pairs: Floats) -> Floats:
        """Pack `singles` (J, C) and `pairs` (J, J) as the kept counts and the used net pairs."""
        net = self._jacobian.net_of_margins(singles, pairs)
        return np.r_[singles.ravel()[self._single_places], net[self._pair_places]]

    def _from_vector(self, vector: Floats) -> tuple[Floats, Floats]:
        """Unpack a vector into its kept counts, still flat, and a symmetric matrix of pairs."""
        pairs = np.zeros((self._shape[0],) * 2)
        n = len(self._single_places)
        pairs[self._pair_places] = vector[n:]
        return vector[:n], pairs + pairs.T


def _missingness_by_group(
    sample: LocalSample, rates: Floats, control: Control
) -> list[Missingness]:
    """Find each group's classes of missingness in a subsample, and rescale their rates.

    A subsample shows which answers go together, but each item's overall rate is known exactly. So
    the classes' rates are scaled to average to `rates` (groups, J), and capped at one.
    """
    by_group = []
    for g, exact_rates in enumerate(rates):
        classes = find_missingness(sample.of_group(g), control)
        drawn_rates = classes.shares @ classes.rates
        corrected = np.where(
            drawn_rates > 0,
            classes.rates * exact_rates / np.maximum(drawn_rates, 1e-12),
            exact_rates,
        )
        by_group.append(classes._replace(rates=np.minimum(corrected, 1)))
    return by_group


def _pair_sums(block: RespondentBlock, _: None, centred: list[Floats]) -> tuple[None, ByGroup]:
    """One block's Σ xⱼxₖ, Σ 1 and Σ xⱼ for all pairs, shape (3, J, J), filed under its group.

    `centred` has each group's values x of the categories, shape (J, C).
    """
    sizes, sums, _, products = pair_moments(block, None, centred[block.group])[1]
    return None, ByGroup({block.group: np.array([products, sizes, sums])})


def _normal_theory(
    implied: ImpliedMoments, missingness: Missingness, used: Floats
) -> tuple[Floats, Floats]:
    """The scale S and the precision P with which M takes the pairs V to S ∘ (P (S ∘ V) P).

    P is the inverse of the answers' implied covariance, where missing answers count as zero. Sⱼₖ is
    √(rateⱼ rateₖ / rateⱼₖ) in the rates of answering, and zero for a pair that is not used.
    """
    rates = np.maximum(missingness.shares @ missingness.rates, 1e-12)
    pair_rates = np.maximum(missingness.pair_rates, 1e-24)
    covariances = implied.covariances * pair_rates
    np.fill_diagonal(covariances, np.maximum(implied.variances, 1e-9) * rates)
    return used * np.sqrt(np.outer(rates, rates) / pair_rates), np.linalg.inv(covariances)
