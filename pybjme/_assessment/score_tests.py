"""Score tests of whether some items' parameters differ from the values at which a fit holds them.

An item is tested for changes in a few *directions*: a shift of its linear predictor η = aᵀθ, each
of its slopes a on the traits and, unless it is binary, a stretch of its intercepts about their
middle. All that the fit estimated is solved out. An item has K slopes and W intercepts, and the
items under test have D directions in all. A `Chain` has every parameter that either can change.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from pybjme._control import Control
from pybjme._engine.sample import Sample
from pybjme._integration.sandwich import unit_deviations
from pybjme._kernels.layout import Floats
from pybjme._model.chain import Chain, item_numbers
from pybjme._model.normal import scaled_inverse
from pybjme._model.parameters import Parameters
from pybjme._refinement.dif_tests import benjamini_hochberg

# A direction with less than this share of its information left beside the estimated parameters is
# one that those take up entirely, as the mean does the shift of a single bank item.
_LEAST_SHARE_LEFT = 1e-3


class Quadratic(NamedTuple):
    """The log-likelihood near the estimates, in the directions of some items alone."""

    gradient: Floats  # (D,)
    information: Floats  # (D, D)
    # (D, D): the covariance of the gradient if nothing has moved. It exceeds the information by
    # what a survey's design and the errors of the bank's own estimates add.
    covariance: Floats

    def solved_out(self, places: NDArray[np.intp]) -> "Quadratic":
        """The same with the parameters at `places` at their maximum, which leaves zeros there."""
        inverse = scaled_inverse(self.information[np.ix_(places, places)])
        regression = self.information[:, places] @ inverse
        one_sided = self.covariance - regression @ self.covariance[places]
        return Quadratic(
            self.gradient - regression @ self.gradient[places],
            self.information - regression @ self.information[places],
            one_sided - one_sided[:, places] @ regression.T,
        )

    def blind_to(self, moves: Floats, scales: Floats) -> "Quadratic":
        """The same with no gradient and no information along the columns of `moves` (D, n).

        They are projected out, in the metric in which direction d has the weight `scales[d]`.
        """
        weighted = moves.T * scales
        kept = np.eye(len(moves)) - moves @ np.linalg.pinv(weighted @ moves) @ weighted
        return Quadratic(
            self.gradient @ kept, kept.T @ self.information @ kept, kept.T @ self.covariance @ kept
        )


class ItemQuadratic(NamedTuple):
    """A `Quadratic`, with what the tests need to know of each direction."""

    quadratic: Quadratic
    scales: Floats  # (D,): its information before anything was solved out
    items: NDArray[np.intp]  # (D,): the item in whose test it counts


def directions_of(parameters: Parameters, j: int) -> list[Floats]:
    """How item j's slopes and intercepts change in each of its directions; each (K + W,)."""
    no_slopes = np.zeros(parameters.n_factors)
    shift = parameters.kinds.eta_multiples[j] * parameters.has_intercept[j]
    units = np.eye(parameters.n_factors + len(shift))
    directions = [np.r_[no_slopes, shift], *units[np.flatnonzero(parameters.traits.loadings[j])]]
    if parameters.n_categories[j] > 2:
        intercepts = parameters.intercepts[j] * parameters.has_intercept[j]
        spread = intercepts - shift * (shift @ intercepts) / (shift @ shift)
        directions.append(np.r_[no_slopes, spread])
    return directions


def item_directions(
    parameters: Parameters, items: Iterable[int], chain: Chain
) -> tuple[sparse.csr_array, NDArray[np.intp]]:
    """The directions of some items as columns over the chain's parameters, and each one's item."""
    numbers = item_numbers(chain.numbering)
    rows, columns, values = [], [], []
    owners: list[int] = []
    for j in items:
        has_number = numbers[j] >= 0
        for direction in directions_of(parameters, j):
            rows.append(numbers[j, has_number])
            columns.append(np.full(has_number.sum(), len(owners)))
            values.append(direction[has_number])
            owners.append(j)
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, (chain.n_parameters, len(owners))), np.array(owners)


def in_directions(
    sample: Sample,
    parameters: Parameters,
    chain: Chain,
    gradient: Floats,
    information: Floats,
    columns: tuple[sparse.csr_array, sparse.csr_array],
    held_covariances: dict[int, Floats],
    control: Control,
) -> tuple[Quadratic, Floats]:
    """The quadratic model in some directions, and each one's information before any is solved out.

    The `gradient` and the `information` are those of the chain's parameters. The two sets of
    `columns` say how the fit's own parameters move those, and how the directions do.
    `held_covariances` has, by item, the sampling covariance of the non-zero slopes and intercepts
    at which it is held, if those are estimates from other data.
    """
    to_columns = sparse.hstack(columns, "csr")
    with_parameters = to_columns.T @ information  # (the columns, the chain's parameters)
    in_columns = with_parameters @ to_columns
    covariance = in_columns
    if sample.survey is not None:
        deviations = unit_deviations(sample, parameters, chain, control) @ to_columns
        covariance = deviations.T @ deviations
    # An error e in the held values adds (information) e to the gradient.
    numbers = item_numbers(chain.numbering)
    exists = np.hstack([parameters.loadings != 0, parameters.has_intercept])
    roots = [np.zeros((len(in_columns), 0))]
    for j, item_covariance in held_covariances.items():
        item_parameters = numbers[j, exists[j]]
        has_number = item_parameters >= 0
        values, vectors = np.linalg.eigh(item_covariance[np.ix_(has_number, has_number)])
        root = vectors * np.sqrt(np.maximum(values, 0))
        roots.append(with_parameters[:, item_parameters[has_number]] @ root)
    from_held = np.hstack(roots)
    whole = Quadratic(to_columns.T @ gradient, in_columns, covariance + from_held @ from_held.T)

    n_estimated = columns[0].shape[1]
    reduced = whole.solved_out(np.arange(n_estimated))
    kept = slice(n_estimated, None)
    quadratic = Quadratic(
        reduced.gradient[kept], reduced.information[kept, kept], reduced.covariance[kept, kept]
    )
    return quadratic, np.abs(in_columns.diagonal()[kept])


def stepwise_tests(
    model: ItemQuadratic, design_df: float, level: float, n_before: int, n_items: int
) -> tuple[Floats, NDArray[np.bool_]]:
    """Each item's χ², degrees of freedom and p value (n, 3), and which to free next (n,).

    Of the `n_items` that set the scale, `n_before` are free already. The one with the smallest p
    value is solved out, and keeps its test, for as long as that passes Benjamini and Hochberg's
    threshold for one more discovery. It stops before half of all items are gone, as the scale is
    that of the majority. It also stops when their number has doubled, as the quadratic model is
    poor beside an item that has moved far. The others have their tests from the last round.
    """
    quadratic, scales, items = model
    places = [np.flatnonzero(items == j) for j in np.unique(items)]
    tests = np.full((len(places), 3), np.nan)
    is_held = np.ones(len(places), bool)
    for n_found in range(n_before + 1, max(2 * n_before, 1) + 1):
        for row in np.flatnonzero(is_held):
            tests[row] = _score_test(quadratic, places[row], scales, design_df)
        p_values = np.where(is_held, np.nan_to_num(tests[:, 2], nan=1), 1)
        # Very small p values all round to zero.
        clearest = np.lexsort((-np.nan_to_num(tests[:, 0]), p_values))[0]
        if p_values[clearest] > level * n_found / n_items or 2 * n_found >= n_items:
            break
        is_held[clearest] = False
        quadratic = quadratic.solved_out(places[clearest])
    return tests, ~is_held


def with_adjusted(tests: Floats) -> Floats:
    """Add to the `tests` (n, 3) a column of false discovery rates among those that are not NaN."""
    is_tested = ~np.isnan(tests[:, 2])
    adjusted = np.full(len(tests), np.nan)
    adjusted[is_tested] = benjamini_hochberg(tests[is_tested, 2], int(is_tested.sum()))
    return np.column_stack([tests, adjusted])


def _score_test(
    quadratic: Quadratic, places: NDArray[np.intp], scales: Floats, design_df: float
) -> tuple[float, float, float]:
    """The score test's χ², degrees of freedom and p value for the directions at `places`.

    Only those combinations of them count that have information left. Without any, all three are
    NaN. In a survey the p value is that of Hotelling's F, on the design's degrees of freedom.
    """
    unit = 1 / np.sqrt(np.maximum(scales[places], 1e-100))
    block = np.ix_(places, places)
    shares, vectors = np.linalg.eigh(quadratic.information[block] * np.outer(unit, unit))
    basis = unit[:, None] * vectors[:, np.abs(shares) > _LEAST_SHARE_LEFT]
    df = basis.shape[1]
    if not df or not design_df >= df:
        return np.nan, np.nan, np.nan
    gradient = quadratic.gradient[places] @ basis
    # Far from an item's maximum its observed information can be negative. Its size still serves.
    variances, axes = np.linalg.eigh(basis.T @ quadratic.covariance[block] @ basis)
    chi_square = float(((gradient @ axes) ** 2 / np.abs(variances)).sum())
    if np.isinf(design_df):
        return chi_square, df, float(chdtrc(df, chi_square))
    residual_df = design_df - df + 1
    return chi_square, df, float(fdtrc(df, residual_df, chi_square * residual_df / design_df / df))
