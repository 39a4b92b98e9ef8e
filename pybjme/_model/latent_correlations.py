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
_PAIRS_IN_PANEL = 10_000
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
    total = np.empty(correlations.shape)
    for rows in _panels(*correlations.shape):
        total[rows] = _polynomial(_products(first[rows], second), correlations[rows])
    return total


def answer_covariances(counts: Floats, correlations: Floats) -> Floats:
    """The covariances (J, J) of answers with these `counts` (J, C) and latent `correlations`."""
    coefficients = _coefficients(counts)
    covariances = np.empty(correlations.shape)
    for rows in _panels(*correlations.shape):
        covariances[rows] = _series(_products(coefficients[rows], coefficients), correlations[rows])
    return covariances


def latent_correlations(counts: Floats, covariances: Floats) -> Floats:
    """The latent correlations (J, J) that give answers with these `counts` their `covariances`.

    The matrix is symmetric. They lie within ±0.99, and NaN stays NaN.
    """
    coefficients = _coefficients(counts)
    correlations = np.empty(covariances.shape)
    for rows in _panels(*covariances.shape):
        columns = slice(rows.start, None)
        terms = _products(coefficients[rows], coefficients[columns])
        found = _inverse_series(terms, covariances[rows, columns])
        square = found[:, : len(found)]
        square[:] = (square + square.T) / 2  # which differ by rounding
        correlations[columns, rows] = found.T
        correlations[rows, columns] = found
    return correlations


def _inverse_series(terms: Floats, covariances: Floats) -> Floats:
    """The correlations at which `_series` has these values, by bisection and a last linear step."""
    low = np.full(covariances.shape, -_LARGEST_CORRELATION)
    width = 2 * _LARGEST_CORRELATION
    for _ in range(_BISECTIONS):
        width /= 2
        low += width * (_series(terms, low + width) < covariances)
    below, above = _series(terms, low), _series(terms, low + width)
    return low + width * np.clip((covariances - below) / np.maximum(above - below, 1e-300), 0, 1)


def _panels(n_rows: int, n_columns: int) -> list[slice]:
    """Cut a matrix's rows into runs whose terms fit into the processor's cache."""
    height = max(_PAIRS_IN_PANEL // max(n_columns, 1), 1)
    return [slice(start, start + height) for start in range(0, n_rows, height)]


def _products(first: Floats, second: Floats) -> Floats:
    """The products of two sets of items' coefficients, (J, n) and (J′, n); shape (n, J, J′)."""
    return np.multiply(first.T[:, :, None], second.T[:, None], order="C")


def _polynomial(terms: Floats, x: Floats) -> Floats:
    """Σₙ termsₙ xⁿ from n = 0, by Horner's rule."""
    total = np.zeros(x.shape)
    for term in terms[::-1]:
        total *= x
        total += term
    return total


def _coefficients(counts: Floats) -> Floats:
    """Each item's coefficients f₁, f₂, …, from the thresholds of its `counts`; (J, _N_TERMS)."""
    terms = threshold_densities(counts) * hermite_polynomials(normal_thresholds(counts), _N_TERMS)
    return terms.sum(axis=2).T / np.sqrt(np.arange(1, _N_TERMS + 1))


def _series(terms: Floats, correlations: Floats) -> Floats:
    """The tetrachoric series with these `_products`, kept at or beyond a share of its tangent."""
    slopes = _polynomial(terms, correlations)
    return correlations * np.maximum(slopes, _LEAST_SHARE_OF_TANGENT * terms[0])
