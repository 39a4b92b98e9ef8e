"""The part of `Fit` that a reviewer asks for: fit and reliability.

N counts the respondents, J the items, K the factors and G the groups. `self._record` holds the
estimates, and `self._post.get(name)` computes a result from the responses once and keeps it.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr

from pybjme._assessment.correlations import residuals, srmr
from pybjme._assessment.local_dependence import holm
from pybjme._assessment.reliability import omega
from pybjme._errors import FitWarning, warn
from pybjme._kernels.layout import Floats
from pybjme._result.coverage import coverage_of
from pybjme._result.information import information_table
from pybjme._result.results import Attributes
from pybjme._wording import DEFAULT_METHOD, arg, listing


class Assessment(Attributes):
    """The attributes of `Fit` that judge the model. Each is computed on first use."""

    @property
    def residual_correlations(self) -> pd.DataFrame:
        """Polychoric less model-implied correlations, shape (J, J). Computed on use.

        The diagonal is zero, and a pair that cannot be estimated is NaN. With groups it is the mean
        of the residuals within them, each against the group's own model.
        """
        return pd.DataFrame(self._residuals()["means"], self._items, self._items, copy=True)

    @property
    def srmr(self) -> float:
        """The root mean square of the residual correlations of distinct items, within groups."""
        return srmr(self._residuals()["squares"])

    def _residuals(self) -> dict[str, Floats]:
        """The `means` and mean `squares` over the groups of the residual correlations; (J, J).

        A residual is a polychoric correlation less the one that the model implies. Without groups,
        or if the residuals within them can no longer be had, there is one matrix of residuals for
        the whole sample, and `squares` holds their squares.
        """
        record = self._record
        if record.grouping and (self._post.source.responses or "within" in self._post.known):
            return self._post.get("within")
        # Release 0.2 saved only the correlations of all groups together.
        means = residuals(self._post.get("polychorics"), record.whole_model.pooled(record.sizes))
        return {"means": means, "squares": means**2}

    @property
    def fit_indices(self) -> pd.Series:
        """The test of the whole model, and the usual indices.

        `c2` (M2 for binary items) with its `df` and `p_value`; `rmsea` with its 90 % interval
        `rmsea_low` and `rmsea_high`; `cfi`, `tli` and `srmr`. Where the data allow no test, a
        warning says why and its figures are NaN. With groups the test includes their equalities,
        and the RMSEA is that of lavaan and Mplus, which is √G times mirt's.
        """
        test = self._post.get("fit_indices")
        if test.obstacle:
            warn(
                f"C2, RMSEA, CFI and TLI are NaN, because {test.obstacle}. Judge the model by "
                "item_fit and local_dependence.",
                FitWarning,
            )
        elif self._record.grouping and test.left_out:
            labels = listing(self._record.grouping.groups.labels[g] for g in test.left_out)
            warn(
                f"The fit indices leave out these groups, which are too small: {labels}.",
                FitWarning,
            )
        return pd.Series({**test.indices(), "srmr": self.srmr}, dtype=float, name="fit_indices")

    @property
    def item_fit(self) -> pd.DataFrame:
        """Each item's mean answers against those that the other answers predict, worst first.

        Shape (J, 5): `chi_square`, `df`, `p_value`, Holm's `p_adjusted`, and the effect size
        `rmsd`, the root mean square difference beyond chance as a share of the answer scale.
        """
        chi_square, df, p_values, rmsd = self._post.get("item_fit").tests.T
        columns = {"chi_square": chi_square, "df": df, "p_value": p_values}
        columns |= {"p_adjusted": holm(p_values), "rmsd": rmsd}
        table = pd.DataFrame(columns, self._items)
        return table.iloc[np.lexsort((-chi_square, p_values))]

    @property
    def person_fit(self) -> pd.DataFrame:
        """Each respondent's standardised log-likelihood, shape (N, 3).

        `lz` is near standard normal under the model, and very negative for answers that contradict
        each other. `p_value` is its lower tail, and `n_answers` counts the answers.
        """
        lz, n_answers = self._post.get("person_fit").astype(np.float64).T
        columns = {"lz": lz, "p_value": ndtr(lz), "n_answers": n_answers.astype(np.int64)}
        return pd.DataFrame(columns, self._record.index)

    @property
    def local_dependence(self) -> pd.DataFrame:
        """The pairs of items that share more than the factors explain; at most 1,000 rows.

        `item_1`, `item_2`, the `n` who answered both, the `correlation` of their residuals, its
        `z`, the two-sided `p_value`, and Holm's `p_adjusted` for the number of all pairs. The
        significant pairs come first, and within that the largest correlations.
        """
        pairs = self._post.get("local_dependence")
        items = self._items
        first, second = pairs[:, :2].T.astype(np.intp)
        names = ("n", "correlation", "z", "p_value", "p_adjusted")
        figures = dict(zip(names, pairs[:, 2:].T, strict=True))
        return pd.DataFrame({"item_1": items[first], "item_2": items[second], **figures})

    @property
    def omega(self) -> pd.DataFrame:
        """The reliability of each factor's sum score, one row a factor.

        The sum is over the `n_items` of `sum_scores`, which are those that load most on the factor.
        `omega` is the share of its variance that the factors explain. With a general factor, whose
        sum is over all items, `omega_hierarchical` is the share that the row's own factor explains
        and `ecv` that factor's share of its items' common variance. With facets, `omega_facets` is
        the further share that they explain, which `omega` counts as error. All are those of the
        whole sample, with all its groups and any careless respondents, and of complete answers.
        They are NaN, with a warning, where hardly anyone has that sum, as in booklets.
        """
        record = self._record
        if record.method != "refined":
            warn(
                "This omega is that of a joint mode's slopes, which understate it on short scales. "
                f"For a scale's reliability use {DEFAULT_METHOD}.",
                FitWarning,
            )
        general = record.table.general_factor(record.parameters)
        columns = omega(
            record.whole_model, record.sizes, record.keys, general, record.scoring.values
        )
        table = pd.DataFrame(columns, self._factors)
        coverage = coverage_of(record, self._post)
        if coverage.is_unseen.any():
            table.loc[coverage.is_unseen, table.columns.str.startswith("omega")] = np.nan
            names = self._factors[coverage.is_unseen]
            share = coverage.share_of(coverage.is_unseen)
            warn(
                f"Omega is NaN for {listing(names)}, as hardly anyone has that sum: respondents "
                f"answered {share:.0%} of its items. Any alpha is that of all its items together. "
                "Report the reliability of the factor scores instead.",
                FitWarning,
            )
        return table

    def information(
        self,
        theta: ArrayLike | None = None,
        *,
        by_item: bool = False,
        scale: tuple[float, float] = (0, 1),
    ) -> pd.DataFrame:
        """The Fisher information about each factor, with the other factors known.

        One over its square root is the standard error of a score that uses no prior. Facets count
        as unknown, so the items of one set tell less together than they would apart.

        Parameters
        ----------
        theta : array of shape (n,) or (n, K), optional
            Values that each factor takes in turn while the others are at their means, or whole
            points such as `scores`. By default −4 to 4 in steps of 0.1.
        by_item : bool
            Give each item's part, in a column (factor, item) for each non-zero loading.
        scale : (float, float)
            The reporting scale, as for `score`. `theta` is then on it, and so is the standard error
            that is one over the root of the information.

        Returns
        -------
        DataFrame, shape (n, K), or (n, number of non-zero loadings) with `by_item`
        """
        factors = self._factors
        coverage = coverage_of(self._record, self._post)
        if coverage.is_unseen.any() and not by_item:
            warn(
                f"This is the information of all items together, but respondents answered "
                f"{coverage.share_of(coverage.is_unseen):.0%} of those of "
                f"{listing(factors[coverage.is_unseen])}. For a booklet, add up its items with "
                f"{arg.by_item(True)}.",
                FitWarning,
            )
        parameters = self._record.parameters
        return information_table(parameters, theta, self._items, factors, by_item, scale)


def describe_model_fit(fit: Assessment) -> str:
    """The fit indices and the table of omega as text. Without a C2, SRMR is the only index."""
    indices = fit.fit_indices
    lines = ["Model fit"]
    srmr_text = f"SRMR {indices.srmr:.3f}"
    if np.isnan(indices.c2):
        lines.append(srmr_text)
    else:
        p = "< 0.001" if indices.p_value < 0.001 else f"= {indices.p_value:.3f}"
        lines += [
            f"C2 {indices.c2:,.1f} on {indices['df']:,.0f} degrees of freedom, p {p}",
            f"RMSEA {indices.rmsea:.3f} (90% interval {indices.rmsea_low:.3f} to "
            f"{indices.rmsea_high:.3f}), CFI {indices.cfi:.3f}, TLI {indices.tli:.3f}, {srmr_text}",
        ]
    omegas = fit.omega.drop(columns="n_items").T.to_string(float_format="{:.2f}".format, na_rep="")
    return "\n".join([*lines, omegas])
