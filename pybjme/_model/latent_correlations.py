"""From the correlations of items' latent normal responses to the covariances of answers, and back.

An answer counts the thresholds τ that its standard normal response exceeds. Two answers whose
responses correlate by ρ have the covariance Σₙ fₙ gₙ ρⁿ, which is the tetrachoric series. There
fₙ = Σ φ(τ) Hₙ₋₁(τ) / √n is an item's *coefficient*, with φ the normal density and H the orthonormal
Hermite polynomials. There are J items with at most C categories.
"""

import numpy as np

from pybjme._families.normal import normal_thresholds, threshold_densities
from pybjme._kernels.layout import Floats

_N_TERMS = 16
_BISECTIONS = 6
_LARGEST_CORRELATION = 0.99
# Two rare answers can hardly covary negatively, so sampling error alone would give many such pairs
# a correlation of −1. Beyond where the series falls under this share of its tangent, that stands
# in.
_LEAST_SHARE_OF_TANGENT = 0.4


def hermite_polynomials(z: Floats, n_terms: int) -> Floats:
    """The first Hermite polynomials H₀, H₁, … at the points z; shape (n_terms, *z.shape).

    They are scaled to be orthonormal under the standard normal distribution.
    """
    polynomials = [np.ones_like(z), z]
    for n in range(1, n_terms - 1):
        polynomials.append((z * polynomials[n] - n**0.5 * polynomials[n - 1]) / (n + 1) ** 0.5)
    return np.array(polynomials)


def mehler(first: Floats, second: Floats, correlations: Floats) -> Floats:
    """Mehler's series Σₙ firstⱼₙ secondₖₙ ρⱼₖⁿ for all j and k, by Horner's rule.

    The coefficients have the shapes (J, n) and (J′, n). The `correlations` ρ and the result have
    the shape (J, J′).
    """
    total = np.zeros(correlations.shape)
    for left, right in zip(first.T[::-1], second.T[::-1], strict=True):
        total *= correlations
        total += left[:, None] * right
    return total


def answer_covariances(counts: Floats, correlations: Floats) -> Floats:
    """The covariances (J, J) of answers with these `counts` (J, C) and latent `correlations`."""
    coefficients = _coefficients(counts)
    return _series(coefficients, correlations)


def latent_correlations(counts: Floats, covariances: Floats) -> Floats:
    """The latent correlations (J, J) that give answers with these `counts` their `covariances`.

    They are found by bisection and a last linear step, within ±0.99. NaN stays NaN.
    """
    coefficients = _coefficients(counts)
    low = np.full(covariances.shape, -_LARGEST_CORRELATION)
    width = 2 * _LARGEST_CORRELATION
    for _ in range(_BISECTIONS):
        width /= 2
        low += width * (_series(coefficients, low + width) < covariances)
    below, above = _series(coefficients, low), _series(coefficients, low + width)
    return low + width * np.clip((covariances - below) / np.maximum(above - below, 1e-300), 0, 1)


def _coefficients(counts: Floats) -> Floats:
    """Each item's coefficients f₁, f₂, …, from the thresholds of its `counts`; (J, _N_TERMS)."""
    terms = threshold_densities(counts) * hermite_polynomials(normal_thresholds(counts), _N_TERMS)
    return terms.sum(axis=2).T / np.sqrt(np.arange(1, _N_TERMS + 1))


def _series(coefficients: Floats, correlations: Floats) -> Floats:
    """The tetrachoric series of all pairs, kept at or beyond a share of its tangent at zero."""
    tangents = np.outer(coefficients[:, 0], coefficients[:, 0])
    slopes = mehler(coefficients, coefficients, correlations)
    return correlations * np.maximum(slopes, _LEAST_SHARE_OF_TANGENT * tangents)
