"""Putting one calibration's items on the scale of another, through the items that both have.

A link says that θ on the target's scale is slope × θ + intercept. Each factor is linked by itself,
through the common items that measure no other factor in either calibration. Any acquiescence and
facets are taken at zero, and stay as they are. K counts the factors that users see.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pybjme._bank.calibration import Calibration, parameters_of_items, transformed
from pybjme._bank.metric import to_difficulties
from pybjme._errors import DataWarning, InputError, warn
from pybjme._kernels.layout import Floats
from pybjme._model.parameters import Parameters
from pybjme._responses.selection import Columns, near_misses
from pybjme._wording import arg, listing, show

LINK_METHODS = ("stocking_lord", "haebara", "mean_sigma", "mean_mean")
# Where curves are compared, with equal weights, in the target population's standard deviations.
_POINTS = np.linspace(-4, 4, 81)


class Linked(NamedTuple):
    """A link, and what it makes of the calibration."""

    slopes: Floats  # (K,)
    intercepts: Floats  # (K,)
    items: list[Hashable]  # those that it rests on
    calibration: Calibration
    notes: tuple[str, ...]


def link(source: Calibration, target: Calibration, method: str, items: Any) -> Linked:
    """Link `source` to `target` by one of the `LINK_METHODS`, through the selected common `items`.

    The moved calibration takes the target's population, so that the same answers to the same items
    get the same score from both.
    """
    factors = _matching_factors(source, target)
    pairs = _common_items(source, target, items)
    slopes, intercepts = np.empty((2, len(factors)))
    used: set[int] = set()
    is_pure, is_pure_in_target = _pure(source), _pure(target)
    for k, m in enumerate(factors):
        pure = [(j, i) for j, i in pairs if is_pure[j, k] and is_pure_in_target[i, m]]
        if not pure:
            raise InputError(
                f"No common item measures {show(source.factors[k])} alone in both banks, so that "
                "factor cannot be linked. Add items that do."
            )
        here, there = (list(positions) for positions in zip(*pure, strict=True))
        _refuse_unlike(source, target, here, there)
        moving, fixed = _on_factor(source, here, k), _on_factor(target, there, m)
        names = [source.codebook.items[j] for j in here]
        _refuse_opposite(names, moving.loadings[:, 0], fixed.loadings[:, 0])
        slopes[k], intercepts[k] = _constants(moving, fixed, method)
        used.update(here)
    moved = _moved(source, target, factors, slopes, intercepts)
    if items is None:
        _warn_of_misnamed(source, target)
    notes = _notes_on_names(source, moved) if len(target.factors) > 1 else ()
    common = [source.codebook.items[j] for j in sorted(used)]
    return Linked(slopes, intercepts, common, moved, notes)


def _matching_factors(source: Calibration, target: Calibration) -> list[int]:
    """The position of each of the source's factors among the target's.

    It is the one that has most of its common items, since two free fits number their factors as
    they come. Where the items do not decide, the name does.
    """
    if len(source.factors) == len(target.factors) == 1:
        return [0]
    here, there = (list(items) for items in zip(*_common_items(source, target, None), strict=True))
    shared = _pure(source)[here].T.astype(int) @ _pure(target)[there]
    factors: list[int] = []
    for name, counts in zip(source.factors, shared, strict=True):
        best = np.flatnonzero(counts == counts.max()).tolist()
        if len(best) > 1 or not counts.any():
            best = [m for m in best if target.factors[m] == name]
        if not best:
            raise InputError(
                f"The common items do not tell which of the target's factors, "
                f"{listing(target.factors)}, is {show(name)}. A link needs items that measure it "
                f"alone in both banks. Fit both with the same {arg.model}."
            )
        if best[0] in factors:
            raise InputError(
                f"The common items of both {show(source.factors[factors.index(best[0])])} and "
                f"{show(name)} belong to the target's {show(target.factors[best[0]])}, so the "
                f"banks have different factors. Fit both with the same {arg.model}."
            )
        factors += best
    return factors


def _notes_on_names(source: Calibration, moved: Calibration) -> tuple[str, ...]:
    """A note, or none, on the factors that took another name from the target."""
    pairs = zip(source.factors, moved.factors, strict=True)
    if renamed := [f"{show(old)} is the target's {show(new)}" for old, new in pairs if old != new]:
        return (f"By the common items, {'; '.join(renamed)}. The result has the target's names.",)
    return ()


def _warn_of_misnamed(source: Calibration, target: Calibration) -> None:
    """Warn of the items that are not common, but have nearly the same name in both."""
    if pairs := near_misses(source.codebook.items, target.codebook.items):
        warn(
            f"The link does not use {listing(pairs)}, although the target has "
            f"{listing(pairs.values())}. If those are the same items, give them the same names.",
            DataWarning,
        )


def _common_items(source: Calibration, target: Calibration, items: Any) -> list[tuple[int, int]]:
    """The positions in both calibrations of the selected `items`, or of all that they share."""
    names, in_target = source.codebook.items, Columns(target.codebook.items).get
    chosen = range(len(names)) if items is None else Columns(names).select(items)
    pairs = [(j, i) for j in chosen if (i := in_target(names[j])) is not None]
    if items is not None and len(pairs) < len(chosen):
        absent = [names[j] for j in chosen if in_target(names[j]) is None]
        raise InputError(f"The target lacks {listing(absent)}. Take that out of {arg.items}.")
    if not pairs:
        raise InputError(
            f"The banks share no item: one has {listing(names, 4)}, and the target has "
            f"{listing(target.codebook.items, 4)}. Give common items the same names."
        )
    return pairs


def _pure(calibration: Calibration) -> NDArray[np.bool_]:
    """Mark where an item has a slope on a factor, and on no other that users see; (J, K)."""
    has_slope = calibration.parameters.loadings[:, : len(calibration.factors)] != 0
    return has_slope & (has_slope.sum(axis=1, keepdims=True) == 1)


def _refuse_opposite(names: list[Hashable], moving: Floats, fixed: Floats) -> None:
    """Refuse common items whose slopes on a factor change their sign, unless all of them do.

    Then the factor itself is turned round, which a link undoes.
    """
    is_turned = moving * fixed < 0
    if is_turned.all() or not is_turned.any():
        return
    is_odd = is_turned if 2 * is_turned.sum() <= len(names) else ~is_turned
    raise InputError(
        f"Against the other common items, {listing(names[j] for j in np.flatnonzero(is_odd))} "
        "would have a rising slope in one bank and a falling one in the other, as if scored the "
        f"other way round. Score such an item alike in both, or choose the others with {arg.items}."
    )


def _refuse_unlike(
    source: Calibration, target: Calibration, here: list[int], there: list[int]
) -> None:
    """Refuse common items whose parameters do not mean the same in both calibrations."""

    def forms(calibration: Calibration, items: list[int]) -> list[tuple]:
        """Each item's categories, type and used thresholds.

        Binary items are of one type, since a table may give some of them a guessing of zero. They
        differ only between a model that has guessing and one that has none.
        """
        kinds = calibration.parameters.kinds
        binary = "3pl" if kinds.has_guessing.any() else "graded"
        n_used = _is_used(calibration.parameters).sum(axis=1)
        return [
            (n, binary if n == 2 else kinds.types[j], n_used[j])
            for j, n in zip(items, kinds.n_categories[items], strict=True)
        ]

    pairs = zip(here, forms(source, here), forms(target, there), strict=True)
    if unlike := [source.codebook.items[j] for j, first, second in pairs if first != second]:
        raise InputError(
            f"The banks differ in the type or the number of categories of {listing(unlike)}. "
            f"Choose the other common items with {arg.items}."
        )


def _is_used(model: Parameters) -> NDArray[np.bool_]:
    """Mark each item's thresholds, except those of categories that nobody chose; (J, C − 1)."""
    return model.is_estimated_threshold[:, : model.kinds.n_categories.max() - 1]


def _on_factor(calibration: Calibration, items: list[int], k: int) -> Parameters:
    """The model of some items on factor k alone, with that factor's mean and variance."""
    model = parameters_of_items(calibration.parameters, items)
    return model.reordered(np.array([k]), np.ones(1))


def _constants(moving: Parameters, fixed: Parameters, method: str) -> tuple[float, float]:
    """The slope and the intercept that take the same items, on one factor, from scale to scale."""
    is_known = np.nonzero((_is_used(moving) & _is_used(fixed)).cumprod(axis=1))
    difficulties = [
        to_difficulties(model.kinds, model.loadings, model.intercepts)[is_known]
        for model in (moving, fixed)
    ]
    # Reversed items must not cancel the others, and one factor may be the other turned round.
    sign = -1.0 if np.vdot(moving.loadings, fixed.loadings) < 0 else 1.0
    slope = sign * np.abs(moving.loadings).mean() / np.abs(fixed.loadings).mean()
    if method == "mean_sigma":
        if min(values.std() for values in difficulties) < 1e-8:
            raise InputError(
                f"{arg.method('mean_sigma')} needs common items with different difficulties. Use "
                "more items, or another method."
            )
        slope = sign * difficulties[1].std() / difficulties[0].std()
    intercept = difficulties[1].mean() - slope * difficulties[0].mean()
    if method in ("mean_sigma", "mean_mean"):
        return slope, intercept
    return _closest_curves(moving, fixed, method == "haebara", slope, intercept)


def _closest_curves(
    moving: Parameters, fixed: Parameters, by_category: bool, slope: float, intercept: float
) -> tuple[float, float]:
    """The constants that bring the curves closest in least squares, from a start near them.

    Haebara's method compares the curves `by_category`, and Stocking and Lord's the expected sum.
    """
    from scipy.optimize import least_squares  # slow to import, and seldom needed

    theta = (fixed.prior.means[0, 0] + fixed.covariance[0, 0] ** 0.5 * _POINTS)[:, None]
    wanted = fixed.probabilities(theta)
    # A reversed item counts turned round, or the expected sum of a balanced scale would be flat.
    values = np.sign(fixed.loadings) * np.arange(wanted.shape[2])

    def differences(constants: Floats) -> Floats:
        """The target's curves less the moved ones, at the points."""
        gaps = wanted - moving.probabilities((theta - constants[1]) / constants[0])
        return gaps.ravel() if by_category else (gaps * values).sum(axis=(1, 2))

    best = least_squares(differences, [slope, intercept], x_scale=abs(slope), xtol=1e-12).x
    return best[0], best[1]


def _moved(
    source: Calibration, target: Calibration, factors: list[int], slopes: Floats, intercepts: Floats
) -> Calibration:
    """The source's items on the target's scale, with the population of the target's `factors`."""
    parameters, k = source.parameters, len(factors)
    n_all = parameters.n_factors
    shift, scale = np.zeros(n_all), np.ones(n_all)
    shift[:k], scale[:k] = -intercepts / slopes, 1 / slopes
    means, covariance = parameters.prior.means[0].copy(), parameters.covariance.copy()
    means[:k] = target.parameters.prior.means[0, factors]
    covariance[:k, k:] = covariance[k:, :k] = 0
    covariance[:k, :k] = target.parameters.covariance[np.ix_(factors, factors)]
    moved = parameters.restandardized(shift, scale).with_covariance(covariance, means)

    item_covariances = source.item_covariances
    if item_covariances is not None:
        # New values are linear in the old ones, and the link's own error is left out.
        jacobians = np.tile(np.eye(item_covariances.shape[1]), (len(item_covariances), 1, 1))
        jacobians[:, :n_all, :n_all] = np.diag(scale)
        multiples = parameters.kinds.eta_multiples * parameters.has_intercept
        jacobians[:, n_all:, :n_all] = multiples[:, :, None] * shift
        item_covariances = transformed(item_covariances, jacobians)
    names = tuple(target.factors[m] for m in factors)
    return replace(source, factors=names, parameters=moved, item_covariances=item_covariances)
