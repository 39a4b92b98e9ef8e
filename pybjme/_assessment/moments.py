"""One group's part of C2: its margins and the moments of its pairs, as one vector."""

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
from pybjme._engine.subsample import draw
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
        """The pairs that enough respondents answered, shape (J, J)."""
        is_enough = self.size * self.missingness.pair_rates >= self.control.fewest_respondents
        return is_enough & (self.pairs[1] > 0) & ~np.eye(len(self.counts), dtype=bool)

    @property
    def obstacle(self) -> str:
        """Why these answers allow no test, if they do not.

        It is judged by how far an item's mean moves among those who also answered another, as a
        root mean square over the pairs, less what chance could add.
        """
        (_, sizes, sums), (shifts, variances) = self.pairs, self._margins()
        both = (sizes > 0) & ~np.eye(len(sums), dtype=bool)
        squared_z = ((sums - sizes * shifts[:, None]) ** 2 / variances[:, None])[both] / sizes[both]
        excess = squared_z.sum() - both.sum() - 3 * np.sqrt(2 * both.sum() * len(sums))
        if excess > self.control.selection_limit**2 * sizes[both].sum():
            return "which items respondents answered depends on their answers"
        if self.missingness.error > self.control.missingness_largest_error:
            return "the answers are missing in too many different blocks"
        return ""

    def independence(self) -> tuple[float, float, float]:
        """C2 of independent items, which is Σ n r²; its degrees of freedom; and the mean n."""
        (products, sizes, sums), (shifts, variances), used = self.pairs, self._margins(), self.used
        centred = products - sums * shifts - (sums * shifts).T + sizes * np.outer(shifts, shifts)
        c2 = ((centred**2 / np.outer(variances, variances))[used] / sizes[used]).sum() / 2
        return c2, used.sum() / 2, sizes[used].mean()

    def _margins(self) -> tuple[Floats, Floats]:
        """The means and the variances of the centred answers."""
        squares, sizes, sums = self.pairs.diagonal(axis1=1, axis2=2)
        squares, shifts = np.array([squares, sums]) / np.maximum(sizes, 1e-12)
        return shifts, np.maximum(squares - shifts**2, 1e-12)


def observe(sample: Sample, parameters: Parameters, control: Control) -> list[GroupSums]:
    """Pass over the respondents of all groups."""
    implied = [ImpliedMoments(parameters.of_group(g)) for g in range(parameters.n_groups)]
    sizes, counts = sample.sizes_by_group, sample.counts_by_group
    centred = [np.arange(counts.shape[2]) - own.means[:, None] for own in implied]
    pairs = sample.add_up(_pair_sums, None, centred)
    rates = counts.sum(axis=2) / np.maximum(sizes, 1e-12)[:, None]
    classes = [Missingness(np.ones(1), own[None].round(), 0.0) for own in rates]
    if np.abs(rates - rates.round()).max() > 1e-6:
        rows = draw(sample, control.pilot_answers * len(sizes))
        classes = sample.on_rows(rows, _missingness, rates, control)
    by_group = enumerate(zip(implied, classes, strict=True))
    return [GroupSums(own, sizes[g], counts[g], pairs[g], c, control) for g, (own, c) in by_group]


class ResidualMoments:
    """The residual moments of a group over √n, with products by Ξ, by Δ and by M ≈ Ξ⁻¹.

    The vector has the categories' counts and then the pairs. Without other groups and without
    constraints the intercepts use the counts up, and those are left out.
    """

    def __init__(
        self, sums: GroupSums, whole: Parameters, whole_chain: Chain, group: int, control: Control
    ) -> None:
        implied, used, missingness = sums.implied, sums.used, sums.missingness
        sizes, pair_sizes, root = sums.counts.sum(axis=1), sums.pairs[1] * used, np.sqrt(sums.size)
        self._places, self._shape = np.nonzero(np.triu(used)), sums.counts.shape
        jacobian = Jacobian(implied, whole_chain.in_items, whole_chain.pairs, sizes, pair_sizes)
        n_points = control.c2_points_a_factor * whole.n_factors // len(missingness.shares)
        n_points = max(n_points, control.c2_fewest_points)
        self._jacobian, self._covariance = (
            jacobian,
            MomentCovariance(implied, missingness, n_points),
        )
        self._normal_theory = _normal_theory(implied, missingness, used)

        # The commonest answer follows from the others. One that nobody is expected to give is not
        # near normal, and is counted with it.
        expected = sizes[:, None] * implied.shares
        kept = (expected >= 1) & used.any(axis=1, keepdims=True) & whole_chain.binds_intercepts
        kept[np.arange(len(kept)), expected.argmax(axis=1)] = False
        self._singles, items = np.flatnonzero(kept), np.nonzero(kept)[0]
        rests = (sizes - (expected * kept).sum(axis=1))[items]
        by_item = sparse.csr_array(
            (rests**-0.5, (np.arange(len(items)), items)), (len(items), len(kept))
        )
        multinomial = sparse.diags_array(1 / expected[kept]) + by_item @ by_item.T
        self._of_singles = sums.size * multinomial

        numbers, chain = whole_chain.of_group(group)
        chain = sparse.diags_array(jacobian.multiples(chain.shape[0])) @ chain
        of_pairs = chain[jacobian.moving] / root
        of_margins = jacobian.of_margins()[self._singles]
        of_margins = of_margins @ chain[: of_margins.shape[1]] / root
        moves = np.union1d(of_pairs.indices, of_margins.indices)
        self.numbers, self._chains = numbers[moves], (of_margins[:, moves], of_pairs[:, moves])
        self.residuals = self._joined(
            sums.counts - expected, used * sums.pairs[0] - pair_sizes * implied.covariances
        )
        self.residuals /= root
        self.n_moments = len(self.residuals)

    def covariance_times(self, weights: Floats) -> Floats:
        """Ξ times a vector."""
        own, pairs = self._parted(weights)
        singles = self._jacobian.margin_weights(pairs)
        singles.flat[self._singles] += own
        return self._joined(*self._covariance.times(singles, pairs))

    def weighted(self, moments: Floats) -> Floats:
        """M times a vector. M affects only how soon the iteration ends."""
        singles, pairs = self._parted(moments)
        return np.r_[
            self._of_singles @ singles, weighted(pairs, *self._normal_theory)[self._places]
        ]

    def times(self, step: Floats) -> Floats:
        """Δ times a step in the parameters that have these `numbers`."""
        singles, own = (chain @ step for chain in self._chains)
        return np.r_[singles, self._jacobian.times(own)[self._places]]

    def transposed_times(self, weights: Floats) -> Floats:
        """Δᵀ times a vector."""
        singles, pairs = self._parted(weights)
        return singles @ self._chains[0] + self._jacobian.transposed_times(pairs) @ self._chains[1]

    def gram(self) -> Floats:
        """ΔᵀMΔ."""
        margins, pairs = self._chains
        of_pairs = pairs.T @ (pairs.T @ self._jacobian.gram(*self._normal_theory)).T
        return of_pairs + (margins.T @ self._of_singles @ margins).toarray()

    def _joined(self, singles: Floats, pairs: Floats) -> Floats:
        net = self._jacobian.net_of_margins(singles, pairs)
        return np.r_[singles.ravel()[self._singles], net[self._places]]

    def _parted(self, vector: Floats) -> tuple[Floats, Floats]:
        pairs, n = np.zeros((self._shape[0],) * 2), len(self._singles)
        pairs[self._places] = vector[n:]
        return vector[:n], pairs + pairs.T


def _missingness(sample: LocalSample, rates: Floats, control: Control) -> list[Missingness]:
    """A subsample shows which answers go together, but each item's own rate is known exactly."""
    by_group = []
    for g, own in enumerate(rates):
        found = find_missingness(sample.of_group(g), control)
        drawn = found.shares @ found.rates
        corrected = np.where(drawn > 0, found.rates * own / np.maximum(drawn, 1e-12), own)
        by_group.append(found._replace(rates=np.minimum(corrected, 1)))
    return by_group


def _pair_sums(block: RespondentBlock, _: None, centred: list[Floats]) -> tuple[None, ByGroup]:
    sizes, sums, _, products = pair_moments(block, None, centred[block.group])[1]
    return None, ByGroup({block.group: np.array([products, sizes, sums])})


def _normal_theory(
    implied: ImpliedMoments, missingness: Missingness, used: Floats
) -> tuple[Floats, Floats]:
    """The arguments of `weighted`."""
    rates = np.maximum(missingness.shares @ missingness.rates, 1e-12)
    pair_rates = np.maximum(missingness.pair_rates, 1e-24)
    covariances = implied.covariances * pair_rates
    np.fill_diagonal(covariances, np.maximum(implied.variances, 1e-9) * rates)
    return used * np.sqrt(np.outer(rates, rates) / pair_rates), np.linalg.inv(covariances)
