"""pybjme as a scikit-learn transformer. Needs the `[sklearn]` extra."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pybjme._api.fitting import fit
from pybjme._errors import InputError, require
from pybjme._responses import Responses
from pybjme._responses.like import read_leniently
from pybjme._result.fit import results_of
from pybjme._wording import arg, listing

require("sklearn", "sklearn", "pybjme.sklearn")

from sklearn.base import BaseEstimator, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["SparseIFA"]


class SparseIFA(TransformerMixin, BaseEstimator):
    """Sparse item factor analysis that turns answers, shape (n, J), into scores, shape (n, K).

    An answer that the training rows lacked is scored as missing, with a warning. Groups and
    waves are refused.

    Parameters
    ----------
    n_factors, penalty, n_folds, refine, factor_cov, pattern, min_loading, items, missing, \
n_starts, tol, seed, threads, model, cross_loadings, factor_criterion, item_type, \
response_styles, general_factor, facets, categories, key, fixed, guessing
        As for `pybjme.fit`.

    Attributes
    ----------
    fit_ : pybjme.Fit
    components_ : ndarray of shape (K, number of columns)
        The loadings, transposed as scikit-learn has them; zero for a column that is no item.
    n_features_in_ : int
    feature_names_in_ : ndarray of str, if the data had names
    """

    def __init__(
        self,
        n_factors: Any = "auto",
        *,
        penalty: Any = "cv",
        n_folds: int = 5,
        refine: bool = True,
        factor_cov: Any = "polychoric",
        pattern: Any = None,
        min_loading: float | str = "auto",
        items: Any = None,
        missing: Any = None,
        n_starts: int = 1,
        tol: float = 0.01,
        seed: int = 0,
        threads: int | None = None,
        model: Any = None,
        cross_loadings: bool = False,
        factor_criterion: str = "auto",
        item_type: Any = "graded",
        response_styles: Any = (),
        general_factor: bool = False,
        facets: Any = False,
        categories: Any = None,
        key: Any = None,
        fixed: Any = None,
        guessing: Any = None,
    ) -> None:
        # scikit-learn wants each argument kept as it is, under its own name.
        self.__dict__.update({name: value for name, value in locals().items() if name != "self"})

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **others: Any) -> Self:
        """Fit the answers `X`, shape (n, J), with case weights of shape (n,); `y` is ignored."""
        # A parameter named `groups` would be routed the groups that are meant for a splitter.
        if of_waves := [name for name in ("waves", "wave_order") if name in others]:
            raise InputError(
                f"SparseIFA takes no {listing(of_waves)}, as its rows are independent. For the "
                f"same people at several waves use pybjme.fit({arg.waves})."
            )
        if others:
            raise InputError(
                f"SparseIFA takes no {listing(others)}. It fits one population, and its options "
                f"go to the constructor. To compare groups use pybjme.fit({arg.groups})."
            )
        if isinstance(X, Responses) and X.occasions is not None:
            raise InputError(
                f"SparseIFA takes no data that were read with {arg.waves:name}, as its rows are "
                "independent. Give them to pybjme.fit."
            )
        validate_data(self, X, skip_check_array=True)
        fitted = fit(X, weights=sample_weight, progress=False, **self.get_params(deep=False))
        if results_of(fitted).record.terms is not None:
            raise InputError(
                f"SparseIFA takes no covariates. Leave the lines with ~ out of {arg.model:name}, "
                "or use pybjme.fit."
            )
        self.fit_ = fitted
        loadings = fitted.loadings.to_numpy().T
        codebook = results_of(fitted).record.codebook
        self.components_ = loadings
        if codebook.positions and codebook.n_columns:
            self.components_ = np.zeros((len(loadings), codebook.n_columns))
            self.components_[:, codebook.positions] = loadings
        return self

    def transform(self, X: Any) -> NDArray[np.float64]:
        """Score the answers `X`, shape (n, J). Returns shape (n, K).

        An answer that the training data lacked, as a fold may, counts as missing, with a warning.
        """
        check_is_fitted(self)
        return self.fit_.score(read_leniently(X, results_of(self.fit_).record.codebook)).to_numpy()

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """The factors' names, shape (K,)."""
        check_is_fitted(self)
        return np.array([str(name) for name in self.fit_.loadings.columns], dtype=object)

    def __sklearn_tags__(self) -> Any:
        """Tell scikit-learn that the input is categorical and may have NaN."""
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = True
        return tags
