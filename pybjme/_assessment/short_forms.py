"""Choosing a few of a scale's items, and what they keep in respondents who had no say in it.

A form is a subset of the scale's n items. It is best if its sum correlates most with what all the
scale's items share. Items that repeat each other are seldom chosen together, as what they share
counts twice in that sum's variance.

`covariances` (…, n, n) are those of the keyed answers. `is_apart` (n, n) marks the pairs of
different items that share no facet, so that only the scale's factor should relate them. `shared`
(…, n) is each item's covariance with the standardised common part of the scale's sum.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._assessment.classical import alpha
from pybjme._control import Control
from pybjme._kernels.layout import Floats
from pybjme._model.normal import as_correlations
from pybjme._model.table import Marks

Indices = NDArray[np.intp]

_STEP = 0.1  # of the finite differences, in sampling errors
_CELLS_A_BATCH = 100_000  # of the matrices that are formed at once, which then stay in the cache


class _Disturbed(NamedTuple):
    """B matrices, of which the bth is `base + steps[b] * draws[numbers[b]]`.

    They are never held all at once, and a form of L items needs only L rows of each.
    """

    base: Floats  # (n, n)
    draws: Floats  # (draws, n, n)
    numbers: Indices  # (B,)
    steps: Floats  # (B,)

    def some(self, which: Indices | slice) -> "_Disturbed":
        """These of the matrices."""
        return self._replace(numbers=self.numbers[which], steps=self.steps[which])

    def rows(self, items: Indices) -> Floats:
        """Each matrix's rows of its own `items` (B, L); shape (B, L, n)."""
        rows = self.draws[self.numbers[:, None], items]
        rows *= self.steps[:, None, None]
        rows += self.base[items]
        return rows

    def mapped(self, of_base: Floats, of_draws: Floats) -> Floats:
        """A linear function of each matrix (B, n), from its values for the base and the draws."""
        return of_base + self.steps[:, None] * of_draws[self.numbers]

    @property
    def variances(self) -> Floats:
        """The diagonals; (B, n)."""
        return self.mapped(self.base.diagonal(), self.draws.diagonal(axis1=1, axis2=2))

    @property
    def row_sums(self) -> Floats:
        """Each item's covariance with the whole scale's sum; (B, n)."""
        return self.mapped(self.base.sum(axis=1), self.draws.sum(axis=2))

    def shared(self, is_apart: Marks) -> Floats:
        """The `_common_covariances` of each matrix; (B, n)."""
        size = max(_CELLS_A_BATCH // self.base.size, 1)
        parts = []
        for first in range(0, len(self.steps), size):
            batch = self.some(slice(first, first + size))
            matrices = self.base + batch.steps[:, None, None] * self.draws[batch.numbers]
            parts.append(_common_covariances(matrices, is_apart))
        return np.concatenate(parts)


def short_forms(
    covariances: Floats,
    errors: Floats,
    is_apart: Marks,
    given: tuple[Marks, Marks],
    longest: int,
    control: Control,
) -> Iterator[tuple[Marks, Floats]]:
    """Yield the best form of each length up to `longest`, as a mask (n,) with three figures.

    The figures are its sum's correlation with the whole scale's, that sum's squared correlation
    with the scale's factor, and alpha. `errors` (n, n) scale the sampling errors of the
    `covariances`. `given` has two masks: the items that must be in, and those that may be.

    With E a draw of the sampling error of the covariances C, C + aE and C − E/a are independent,
    like the two parts of a split sample (Leiner, Duan, Wasserman and Ramdas, 2025). A form is
    chosen on the first and judged on the second, and the figures are the means over the draws. The
    form that is yielded is the one chosen on C itself.
    """
    n_draws = control.form_draws // 2
    draws = _sampling_errors(covariances, n_draws)
    draws *= errors
    # Each draw is also used with its sign turned.
    numbers, signs = np.tile(np.arange(n_draws), 2), np.repeat([1.0, -1.0], n_draws)
    share = control.form_held_out
    steps = np.r_[0, (share / (1 - share)) ** 0.5 * signs]
    for_choosing = _Disturbed(covariances, draws, np.r_[0, numbers], steps)
    shared = for_choosing.shared(is_apart)
    redundant = _redundant_covariances(covariances, errors, is_apart, control)
    for_choosing = for_choosing._replace(base=covariances + redundant)

    # The figures are taken as linear in E, or the larger error of the second part would bias them.
    points = [_Disturbed(covariances, draws, numbers, step * signs) for step in (0, _STEP, -_STEP)]
    shared_above = points[1].shared(is_apart)
    shared_at = [
        np.broadcast_to(shared[0], shared_above.shape),
        shared_above,
        np.roll(shared_above, n_draws, axis=0),  # a step down is one up the opposite draw
    ]
    sums = [(point.variances, point.row_sums) for point in points]
    for forms in _search_forms(for_choosing, shared, *given, longest):
        central, above, below = (
            _form_figures(point.rows(forms[1:]), *of_point, shared_there, forms[1:])
            for point, of_point, shared_there in zip(points, sums, shared_at, strict=True)
        )
        held_out = central - (above - below) / (2 * _STEP) * ((1 - share) / share) ** 0.5
        yield np.isin(np.arange(len(covariances)), forms[0]), np.minimum(held_out.mean(axis=1), 1)


def _sampling_errors(covariances: Floats, n_draws: int) -> Floats:
    """Draw sampling errors of the covariance matrix C, at the size of one normal respondent's.

    A draw is C^½ (Z + Zᵀ) C^½ / √2 for a standard normal Z. The seed is fixed, and the shape is
    (n_draws, n, n).
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T
    draws = np.random.default_rng(0).standard_normal((n_draws, *root.shape))
    for draw in draws:
        draw[:] = root @ (draw + draw.T) @ root / 2**0.5
    return draws


def _one_factor_covariances(covariances: Floats, is_apart: Marks) -> Floats:
    """The covariances λλᵀ of one factor, fitted by least squares to the pairs that are apart.

    The loadings λ take 30 half steps of alternating least squares. The shape is (…, n, n).
    """
    weights = is_apart.astype(float)
    fitted_pairs = covariances * weights
    loadings = np.sqrt(np.abs(covariances.diagonal(axis1=-2, axis2=-1)) / 2)
    for _ in range(30):
        least_squares = (fitted_pairs @ loadings[..., None])[..., 0] / np.maximum(
            loadings**2 @ weights, 1e-12
        )
        loadings = (loadings + least_squares) / 2
    return loadings[..., None] * loadings[..., None, :]


def _redundant_covariances(
    covariances: Floats, errors: Floats, is_apart: Marks, control: Control
) -> Floats:
    """The positive residual covariances of one factor, for the pairs that repeat each other.

    These are the pairs that share a facet, and any whose residual correlation is as large as that
    of a facet's items, beyond its sampling error. Other entries of the (n, n) result are zero. The
    pairs are found one at a time from the closest, as they would draw the factor onto themselves.
    """
    is_apart = is_apart.copy()
    for _ in range(len(is_apart)):
        residuals = covariances - _one_factor_covariances(covariances, is_apart)
        # An item keeps at least a tenth of its variance as residual.
        added_variances = np.maximum(covariances.diagonal() / 10 - residuals.diagonal(), 0)
        excess = as_correlations(residuals + np.diag(added_variances))
        has_others = is_apart.sum(axis=1) > 2
        excess = (excess - control.facet_z * errors) * is_apart * np.outer(has_others, has_others)
        if excess.max() < control.smallest_excess:
            break
        j, m = np.unravel_index(excess.argmax(), excess.shape)
        is_apart[j, m] = is_apart[m, j] = False
    return np.maximum(residuals, 0) * (~is_apart & ~np.eye(len(residuals), dtype=bool))


def _common_covariances(covariances: Floats, is_apart: Marks) -> Floats:
    """Each item's covariance with the standardised common part of the scale's sum; (…, n).

    It is the item's row sum of the common covariances, over the root of their total. Those are the
    observed ones, except that one factor's fit stands in for the items' variances and for the pairs
    that are not apart.
    """
    common = np.where(is_apart, covariances, _one_factor_covariances(covariances, is_apart)).sum(
        axis=-1
    )
    return common / np.sqrt(np.maximum(common.sum(axis=-1, keepdims=True), 1e-12))


def _search_forms(
    matrices: _Disturbed, shared: Floats, forced: Marks, allowed: Marks, longest: int
) -> Iterator[Indices]:
    """Yield the best form of each length L in each of B covariance matrices, as items (B, L).

    A form's merit is the sum of its items' `shared` over the standard deviation of its sum. The
    first form is the `forced` items, if any. Each further length adds the best `allowed` item, and
    then makes the best swap of one item for another until none raises the merit. A form's items
    are in rising order.
    """
    everyone = np.arange(len(shared))
    variances = matrices.variances
    forms = np.tile(np.flatnonzero(forced), (len(shared), 1))

    def merit(common: Floats, variance: Floats) -> Floats:
        """The sum's correlation with the common part."""
        return common / np.sqrt(np.maximum(variance, 1e-12))

    def describe(which: Indices, rows: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Describe `which` forms, whose items have these `rows` of covariances.

        The first two results are a form's summed `shared` and its sum's variance; (b, 1). The
        others are what each item would add to the first, which is −∞ if the item is not open, and
        each item's covariance with the sum; (b, n).
        """
        form, with_sum = forms[which], rows.sum(axis=1)
        gains = np.where(allowed, shared[which], -np.inf)
        np.put_along_axis(gains, form, -np.inf, axis=1)
        common = _of_form(shared[which], form).sum(axis=1, keepdims=True)
        return common, _of_form(with_sum, form).sum(axis=1, keepdims=True), gains, with_sum

    def swap(which: Indices) -> Indices:
        """Make the best swap in each of `which` forms that one improves, and return those."""
        form = forms[which]
        rows = matrices.some(which).rows(form)
        common, variance, gains, with_sum = describe(which, rows)
        common_left = np.where(forced[form], -np.inf, common - _of_form(shared[which], form))
        variance_left = variance + _of_form(variances[which] - 2 * with_sum, form)
        swapped = merit(
            common_left[..., None] + gains[:, None],
            variance_left[..., None] + (variances[which] + 2 * with_sum)[:, None] - 2 * rows,
        ).reshape(len(which), -1)
        is_better = swapped.max(axis=1) > merit(common, variance)[:, 0] + 1e-9
        better = which[is_better]
        place, inserted = np.divmod(swapped.argmax(axis=1)[is_better], len(forced))
        forms[better, place] = inserted
        forms[better] = np.sort(forms[better], axis=1)
        return better

    if forced.any():
        yield forms
    for _ in range(longest - forced.sum()):
        common, variance, gains, with_sum = describe(everyone, matrices.rows(forms))
        added = merit(common + gains, variance + 2 * with_sum + variances).argmax(axis=1)
        forms = np.sort(np.column_stack([forms, added]), axis=1)
        unsettled = everyone
        while len(unsettled):
            unsettled = swap(unsettled)
        yield forms


def _of_form(values: Floats, forms: Indices) -> Floats:
    """The `values` (B, n) of each form's own items (B, L)."""
    return np.take_along_axis(values, forms, axis=1)


def _form_figures(
    rows: Floats, variances: Floats, row_sums: Floats, shared: Floats, forms: Indices
) -> Floats:
    """Three figures for the sum of each of the `forms` (B, L); shape (3, B).

    They are its correlation with the whole scale's sum, its squared correlation with the scale's
    factor, and Cronbach's alpha. `rows` (B, L, n) are the covariances of the forms' items, and the
    other arrays have a value for every item.
    """
    variance, item_variances, with_whole, common = (
        _of_form(values, forms).sum(axis=1)
        for values in (rows.sum(axis=1), variances, row_sums, shared)
    )
    correlation = with_whole / np.sqrt(variance * row_sums.sum(axis=1))
    lengths = np.full(len(forms), forms.shape[1])
    return np.array([correlation, common**2 / variance, alpha(lengths, item_variances, variance)])
