"""The factors' unit, which the likelihood leaves to the priors."""

import numpy as np

from pybjme._kernels.compiling import brief_kernel
from pybjme._kernels.layout import Floats


@brief_kernel
def best_scale(scatter: Floats, linear: Floats, quadratic: Floats, log_weight: float) -> Floats:
    """The s > 0 that minimises ½ Σ scatterₖₘ / (sₖ sₘ) + Σ (linear s + ½ quadratic s² + c log s).

    Dividing θ by s and multiplying the loadings by it changes no probability, so s is settled
    without a pass over the data. The cost is convex in 1 / s, and is descended factor by factor.
    """
    inverse = np.zeros(len(linear))
    for k in range(len(inverse)):
        inverse[k] = 1
    for _ in range(8):
        for k in range(len(inverse)):
            # Nothing holds the scale of a factor without loadings.
            if linear[k] + quadratic[k] + log_weight > 0 and scatter[k, k] > 1e-8:
                x, slope = inverse[k], 0.0
                for m in range(len(inverse)):
                    slope += scatter[k, m] * inverse[m]
                slope -= (log_weight + (linear[k] + quadratic[k] / x) / x) / x
                bend = (log_weight + (2 * linear[k] + 3 * quadratic[k] / x) / x) / x / x
                bend += scatter[k, k]
                # Within this distance the curvature less than doubles, so the step cannot lose.
                inverse[k] = x + max(-slope / bend, -0.15 * x)
    for k in range(len(inverse)):
        inverse[k] = 1 / inverse[k]
    return inverse
