"""The best unit of each of the K factors, which the likelihood leaves to the priors."""

import numpy as np

from pybjme._kernels.allocation import zeros
from pybjme._kernels.compiling import brief_kernel
from pybjme._kernels.layout import Floats


@brief_kernel
def best_scale(scatter: Floats, linear: Floats, quadratic: Floats, log_weight: float) -> Floats:
    """Return the scales s > 0 of the factors, shape (K,), that minimise the priors' cost.

    The cost is ½ Σₖₘ scatterₖₘ / (sₖ sₘ) + Σₖ (linearₖ sₖ + ½ quadraticₖ sₖ² + log_weight log sₖ).
    Dividing θ by s and multiplying the loadings by it changes no probability, so s is settled
    without a pass over the data. The cost is convex in x = 1 / s. From x = 1 it is descended by
    eight rounds of Newton steps, factor by factor, none of which lowers x by more than 15 %.
    """
    inverse = zeros(len(linear), np.float64)
    for k in range(len(inverse)):
        inverse[k] = 1
    for _ in range(8):
        for k in range(len(inverse)):
            # Nothing holds the scale of a factor without loadings.
            if linear[k] + quadratic[k] + log_weight > 0 and scatter[k, k] > 1e-8:
                x = inverse[k]
                gradient = 0.0
                for m in range(len(inverse)):
                    gradient += scatter[k, m] * inverse[m]
                gradient -= (log_weight + (linear[k] + quadratic[k] / x) / x) / x
                curvature = (log_weight + (2 * linear[k] + 3 * quadratic[k] / x) / x) / x / x
                curvature += scatter[k, k]
                # Within this distance the curvature less than doubles, so the step cannot lose.
                inverse[k] = x + max(-gradient / curvature, -0.15 * x)
    for k in range(len(inverse)):
        inverse[k] = 1 / inverse[k]
    return inverse
