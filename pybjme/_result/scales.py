"""The attributes of a fit that treat its factors as scales: sums of the answers to their items.

J counts the items, K the factors and C the categories. The `keys` (J, K) are 1 where an item counts
toward a factor's sum, −1 where it counts reversed, and otherwise 0.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pybjme._assessment.classical import (
    Adequacy,
    adequacy,
    alpha,
    htmt,
    item_rest_and_alpha_without,
    keyed,
    share_items,
)
from pybjme._assessment.sum_scores import (
    LEAST_ANSWERED,
    AnswerValues,
    sum_scores,
    sums_with_enough_answers,
)
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._errors import DataWarning, FitWarning, InputError, warn
from pybjme._kernels.layout import Floats
from pybjme._options import number
from pybjme._responses import read_like
from pybjme._responses.shared_scales import scale_text
from pybjme._result.assessment import Assessment
from pybjme._result.calibration import plain_calibration
from pybjme._result.coverage import coverage_of
from pybjme._result.new_respondents import refuse_reading_nothing
from pybjme._result.reporting_scale import checked_scale
from pybjme._result.score_table import score_table
from pybjme._result.short_form import ShortForm, short_form, targeted_form
from pybjme._wording import arg, listing


class Scales(Assessment):
    """A part of `Fit`. Its figures are those of the whole sample, and are computed on first use.

    An item counts toward the factor on which it loads most, and toward any general factor, unless
    `model` gave keys. Answers count as their codes or, if those are no rising numbers, as 1, 2, …
    along the item's whole answer scale.
    """

    @property
    def item_statistics(self) -> pd.DataFrame:
        """The classical statistics of each item, shape (J, 10).

        `factor` is its scale, in which it may be `reversed`. `n`, `mean` and `sd` are those of its
        answers as they were given, and `floor` and `ceiling` the shares in its lowest and highest
        answer. `item_rest` is its correlation with the sum of the scale's other items, whose alpha
        is `alpha_if_dropped`. In booklets it is that with the other items that were answered. `msa`
        is Kaiser's measure of sampling adequacy.
        """
        record, moments = self._record, self._moments()
        counts = moments["counts"]
        values, ends = record.scoring
        keys = record.keys
        sizes = counts.sum(axis=1)
        coverage = coverage_of(record, self._post)
        names = np.full(len(keys), None, object)
        signs, item_rest, alpha_if_dropped = np.full((3, len(keys)), np.nan)
        # An item that is in several scales is listed with the smallest.
        for k in np.argsort(-np.count_nonzero(keys, axis=0), kind="stable"):
            members = np.flatnonzero(keys[:, k])
            signs[members] = keys[members, k]
            covariances = keyed(moments["covariances"], keys[:, k])
            item_rest[members], alpha_if_dropped[members] = item_rest_and_alpha_without(covariances)
            if coverage.is_unseen[k] or np.isnan(item_rest[members]).all():
                item_rest[members] = coverage.item_rest[members, k]
            names[members] = np.fromiter([record.factors[k]], object)
        self._warn_of_pairs(keys)
        floor, ceiling = (counts * (values == ends[:, :, None])).sum(axis=2) / sizes
        columns = {
            "factor": pd.Series(names, self._items, object),
            "reversed": signs < 0,
            "n": (sizes * record.design_effect).round(3),
            "mean": (counts * values).sum(axis=1) / sizes,
            "sd": np.sqrt(moments["covariances"].diagonal()),
            "floor": floor,
            "ceiling": ceiling,
            "item_rest": item_rest,
            "alpha_if_dropped": alpha_if_dropped,
            "msa": self._adequacy().by_item,
        }
        return pd.DataFrame(columns, self._items)

    @property
    def scales(self) -> pd.DataFrame:
        """The statistics of each factor's sum score, shape (K, 7).

        `n_items`, the `mean` and `sd` of `sum_scores`, Cronbach's `alpha` and `omega`. `ave` is the
        mean of its items' squared standardised loadings, and `htmt` its largest heterotrait-
        monotrait ratio with a scale of other items, which is NaN if there is none.
        """
        record, moments = self._record, self._moments()
        keys = record.keys
        n_items = np.count_nonzero(keys, axis=0)
        covariances = [keyed(moments["covariances"], key) for key in keys.T]
        summed_item_variances = np.array([np.trace(matrix) for matrix in covariances])
        sum_score_variances = np.array([matrix.sum() for matrix in covariances])
        squared_loadings = (record.on_unit_scale.standardized * keys) ** 2
        self._warn_of_pairs(keys)
        self._warn_of_shared_items(keys)
        self._warn_of_assumed_scales()
        means, deviations = self._post.get("sum_scores")["moments"]
        columns = {
            "n_items": n_items,
            "mean": means,
            "sd": deviations,
            "alpha": alpha(n_items, summed_item_variances, sum_score_variances),
            "omega": self.omega.omega.to_numpy(),
            "ave": squared_loadings.sum(axis=0) / np.where(n_items, n_items, np.nan),
            "htmt": np.fmax.reduce(htmt(moments["correlations"], keys)),
        }
        return pd.DataFrame(columns, self._factors)

    @property
    def factorability(self) -> pd.Series:
        """The Kaiser-Meyer-Olkin measure `kmo`, and Bartlett's `chi_square`, `df` and `p_value`.

        As in psych, they are those of the answers' Pearson correlations.
        """
        return pd.Series(self._adequacy()[1:], Adequacy._fields[1:], name="factorability")

    def sum_scores(
        self, data: Any = None, *, min_answered: float = LEAST_ANSWERED, **reading: Any
    ) -> pd.DataFrame:
        """The sum of the answers to each factor's items, with reversed items turned round.

        A missing answer counts as the mean of the respondent's other answers to that scale. Where
        the items' ranges differ, it counts as the same share of its range as those have.

        Parameters
        ----------
        data : DataFrame, array, path or Responses, shape (n, J), optional
            Other respondents than the fitted ones, with a column for every item.
        min_answered : float
            A sum is NaN if a smaller share of its items was answered. 1 allows no missing answer.
        **reading
            As for `score`. Groups and covariates are not needed.

        Returns
        -------
        DataFrame, shape (n, K)
        """
        record, index = self._record, self._record.index
        share = number("min_answered", min_answered, "a share from 0 to 1", 0, 1 + 1e-12)
        refuse_reading_nothing(data, reading)
        self._warn_of_assumed_scales()
        if data is None:
            totals = self._post.get("sum_scores")
        else:
            # A sum needs no parameter, so an answer that no fitted respondent gave counts too.
            codebook = record.codebook.with_whole_scales()
            responses = read_like(data, codebook, **reading)
            scoring = AnswerValues(*codebook.as_numbers())
            with Workers(self._post.source.threads) as workers:
                totals = sum_scores(open_sample(responses, workers), scoring, record.keys)
            index = responses.index
        sums = sums_with_enough_answers(totals["sums"], totals["n_answered"], record.keys, share)
        return pd.DataFrame(sums, index, self._factors)

    def score_table(
        self,
        items: Any = None,
        scale: tuple[float, float] = (0, 1),
        *,
        factor: Hashable | None = None,
        reverse: Any = None,
        nodes: Any = None,
    ) -> pd.DataFrame:
        """The score that goes with each sum of answers, for respondents who answered every item.

        It is the posterior mean given only the sum. With groups, the items and the prior are the
        reference group's, and with `fixed` the prior is the bank's. By default the sums are those
        of `sum_scores`.

        Parameters
        ----------
        items, scale, factor, reverse, nodes
            As in `Bank.score_table`.

        Returns
        -------
        DataFrame
            Indexed by the `sum`, with the columns `score` and `se`.
        """
        calibration, keys = plain_calibration(self._record), self._record.keys
        return score_table(calibration, keys, items, scale, factor, reverse, nodes)

    def short_form(
        self,
        n_items: int | Mapping[Hashable, int],
        *,
        theta: float | tuple[float, float] | None = None,
        scale: tuple[float, float] = (0, 1),
        include: Any = None,
        exclude: Any = None,
    ) -> ShortForm:
        """Choose the items whose sum best measures what each scale's items share.

        Items that repeat each other are seldom chosen together, and facets count as error. The
        figures are those to expect in other respondents. A general factor gets no form of its own.

        Parameters
        ----------
        n_items : int, or mapping of factors to int
            The length of each form. A mapping leaves out the factors that it does not name.
        theta : float or (float, float), optional
            Choose instead the items that measure best at this point or over this range of each
            factor, by their information.
        scale : (float, float)
            The reporting scale in which `theta` and the standard errors are, as for `score`.
        include, exclude : optional
            Items that must be in their scale's form, and items that must not be; selected as by
            `items`.

        Returns
        -------
        ShortForm
        """
        record = self._record
        if theta is not None:
            calibration = plain_calibration(record)
            return targeted_form(calibration, record.keys, n_items, include, exclude, theta, scale)
        if checked_scale(scale) != (0, 1):
            raise InputError(f"{arg.scale} is that of {arg.theta}. Give both, or neither.")
        return short_form(record, self._post.get("answer_moments"), n_items, include, exclude)

    def _moments(self) -> dict[str, Floats]:
        """The answers' `counts` (J, C), and pairwise `sizes`, `covariances` and `correlations`.

        The last three have shape (J, J). All are returned in float64.
        """
        return {
            name: array.astype(np.float64)
            for name, array in self._post.get("answer_moments").items()
        }

    def _adequacy(self) -> Adequacy:
        """The items' MSA, the KMO measure and Bartlett's test, with a warning if they are NaN."""
        measures = adequacy(self._moments()["correlations"], self._record.size)
        if np.isnan(measures.kmo):
            warn(
                "KMO, the items' MSA and Bartlett's test are NaN, because the answers' "
                "correlations have no inverse: some pairs have too few respondents, or an item "
                "repeats others.",
                FitWarning,
            )
        return measures

    def _warn_of_pairs(self, keys: Floats) -> None:
        """Warn of the scales that have no alpha, as two of their items have no covariance."""
        is_member = keys != 0
        lacks_covariance = np.isnan(self._post.get("answer_moments")["covariances"])
        lacks_one_with_scale = lacks_covariance @ is_member  # (J, K)
        lacking = (lacks_one_with_scale & is_member).any(axis=0)
        if lacking.any():
            warn(
                f"Alpha of {listing(self._factors[lacking])} is NaN, because some of the items "
                "were never answered together. Each item-rest correlation is that with the other "
                "items that a respondent answered.",
                FitWarning,
            )

    def _warn_of_assumed_scales(self) -> None:
        """Warn if a reversed item's answer scale was guessed and not declared.

        A reversed item's part in a sum depends on the ends of its scale.
        """
        codebook, keys = self._record.codebook, self._record.keys
        by_scale: dict[str, list[Hashable]] = {}
        for j, item in enumerate(codebook.items):
            if keys[j].min() < 0 and item in codebook.assumed:
                by_scale.setdefault(scale_text(codebook.assumed[item]), []).append(item)
        if by_scale:
            scales = "; ".join(f"{text} for {listing(items)}" for text, items in by_scale.items())
            warn(
                "No answer scale was declared, and the items' ranges differ. Reversed items were "
                f"turned round on the scale {scales}. If that is wrong, fit again with "
                f"{arg.categories}.",
                DataWarning,
            )

    def _warn_of_shared_items(self, keys: Floats) -> None:
        """Warn of scales that have items in common, since HTMT leaves out such pairs.

        A general factor shares its items by design, and does not count.
        """
        record = self._record
        is_shared = share_items(keys)  # (K, K)
        is_scale = np.arange(len(is_shared)) != record.table.general_factor(record.parameters)
        is_shared &= np.outer(is_scale, is_scale) & ~np.eye(len(is_shared), dtype=bool)
        if is_shared.any():
            sharing = self._factors[np.flatnonzero(is_shared.any(axis=0))]
            warn(
                f"The scales {listing(sharing)} share items. HTMT leaves out the pairs of scales "
                "that do, and is NaN where no pair is left. Report the factor correlations "
                "instead.",
                FitWarning,
            )
