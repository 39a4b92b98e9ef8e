"""pybjme as a scikit-learn transformer. Needs the `[sklearn]` extra."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pybjme._errors import require
from pybjme._fitting.fast import fit

require("sklearn", "sklearn", "pybjme.sklearn")

from sklearn.base import BaseEstimator, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["SparseIFA"]


class SparseIFA(TransformerMixin, BaseEstimator):
    """Sparse item factor analysis that turns answers, shape (n, J), into scores, shape (n, K).

    Parameters
    ----------
    n_factors, penalty, refine, factor_cov, pattern, min_loading, items, missing, n_starts, tol, \
seed, threads, item_type
        As for `pybjme.fit`.

    Attributes
    ----------
    fit_ : pybjme.Fit
    components_ : ndarray of shape (K, J)
        The loadings, transposed as scikit-learn has them.
    n_features_in_ : int
    feature_names_in_ : ndarray of str, if the data had names
    """

    def __init__(
        self,
        n_factors: Any = "auto",
        *,
        penalty: float | str = "cv",
        refine: bool = True,
        factor_cov: Any = "polychoric",
        pattern: Any = None,
        min_loading: float = 0.0,
        items: Any = None,
        missing: Any = None,
        n_starts: int = 1,
        tol: float = 0.01,
        seed: int = 0,
        threads: int | None = None,
        item_type: Any = "graded",
    ) -> None:
        self.n_factors = n_factors
        self.penalty = penalty
        self.refine = refine
        self.factor_cov = factor_cov
        self.pattern = pattern
        self.min_loading = min_loading
        self.items = items
        self.missing = missing
        self.n_starts = n_starts
        self.tol = tol
        self.seed = seed
        self.threads = threads
        self.item_type = item_type

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the answers `X`, shape (n, J), with case weights of shape (n,); `y` is ignored."""
        validate_data(self, X, skip_check_array=True)
        self.fit_ = fit(X, weights=sample_weight, progress=False, **self.get_params(deep=False))
        self.components_ = self.fit_.loadings.to_numpy().T
        return self

    def transform(self, X: Any) -> NDArray[np.float64]:
        """Score the answers `X`, shape (n, J). Returns shape (n, K)."""
        check_is_fitted(self)
        return self.fit_.score(X).to_numpy()

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """The factors' names, shape (K,)."""
        check_is_fitted(self)
        return np.array([str(name) for name in self.fit_.loadings.columns], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = True
        return tags
