"""`Bank`, a set of calibrated items, and `item_bank`, which makes one."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pybjme._assessment.change import own_items
from pybjme._assessment.reliability import scale_keys
from pybjme._bank.calibration import Calibration
from pybjme._bank.linking import LINK_METHODS, link
from pybjme._bank.population import with_population
from pybjme._bank.reading import read_calibration
from pybjme._bank.scoring import METHODS
from pybjme._bank.writing import item_table
from pybjme._control import Control
from pybjme._errors import DataWarning, InputError, warn
from pybjme._kernels.layout import Floats
from pybjme._model.table import Marks
from pybjme._options import number, one_of, switch
from pybjme._paths import destination, write_atomically
from pybjme._responses import Codebook, Responses
from pybjme._responses.like import read_for_bank, read_waves_for_bank
from pybjme._responses.selection import selected_items
from pybjme._result.bank_change import bank_change
from pybjme._result.calibration import whole_calibration
from pybjme._result.fit import FitTables, results_of
from pybjme._result.information import information_table
from pybjme._result.reporting_scale import checked_scale, on_scale
from pybjme._result.score_table import score_table
from pybjme._result.scoring import estimate_scores
from pybjme._result.short_form import ShortForm, targeted_form
from pybjme._saving.banks import bank_to_bytes, refuse_foreign_ending
from pybjme._wording import Option, arg, count, in_a_row, listing, show


class Bank:
    """Items with known parameters, which define a scale. It holds no respondents.

    Get one from `item_bank` or `load`; the constructor is internal. A bank never changes: `drop`
    and `link` give new ones. It has J items and K factors, and a population, which is the prior of
    its scores.
    """

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        self._items = pd.Index(calibration.codebook.items, tupleize_cols=False)
        self._factors = pd.Index(calibration.factors, tupleize_cols=False)

    @property
    def items(self) -> tuple[Hashable, ...]:
        """The items' names."""
        return self._calibration.codebook.items

    @property
    def categories(self) -> dict[Hashable, tuple]:
        """Each item's answers, lowest first."""
        return dict(zip(self.items, self._calibration.codebook.categories, strict=True))

    @property
    def item_parameters(self) -> pd.DataFrame:
        """Each item's slopes and difficulties, as in `Fit.item_parameters`; J rows.

        They are in the logistic metric, with any `scaling` multiplied in.
        """
        return item_table(self._calibration)

    @property
    def factor_means(self) -> pd.Series:
        """The factors' means in the bank's population, shape (K,)."""
        means = self._calibration.parameters.prior.means[0, : len(self._factors)]
        return pd.Series(means, self._factors, name="mean", copy=True)

    @property
    def factor_cov(self) -> pd.DataFrame:
        """The factors' covariance in the bank's population, shape (K, K)."""
        k = len(self._factors)
        covariance = self._calibration.parameters.covariance[:k, :k]
        return pd.DataFrame(covariance, self._factors, self._factors, copy=True)

    def score(
        self,
        data: Any,
        method: str = "eap",
        se: bool = False,
        scale: tuple[float, float] = (0, 1),
        *,
        items: Any = None,
        **reading: Any,
    ) -> pd.DataFrame:
        """Score respondents on whichever of the bank's items they answered.

        Parameters
        ----------
        data : DataFrame, dict, Series, array, path or Responses
            Columns are matched by name, and may be any of the items. A dict or a Series of answers
            is one respondent. An array has all the items in order. Ids, dates and background
            variables are ignored, but a column that might be a misnamed item is refused.
        method : {"eap", "map", "ml", "wle"}
            The posterior mean, the posterior mode, the maximum of the likelihood, or Warm's
            weighted likelihood estimate. The last two use no prior. "ml" is infinite for a perfect
            score, or one that guessing alone explains best, with a warning. Without answers the
            first two give the population's mean, and the others NaN. On a scale of which someone
            answered no item, the first two predict a score from the other scales, with a warning.
        se : bool
            Add a column `<factor>_se` for each factor.
        scale : (float, float)
            What θ = 0 is reported as, and what one unit of θ is. (50, 10) gives T scores.
        items : optional
            Score these items, selected as in `fit`, and ignore every other column. There is no
            warning of a scale that has none of them.
        **reading
            `missing`, `respondent`, and the options of `read_responses` for files and long data.

        Returns
        -------
        DataFrame, shape (n, K), or (n, 2 K) with `se`
        """
        one_of("method", method, *METHODS)
        se, scale = switch("se", se), checked_scale(scale)
        responses = read_for_bank(data, self._calibration.codebook, items, **reading)
        parameters = self._of_items(responses).parameters
        scores = estimate_scores(parameters, responses, method, Control())[0]
        if method in ("eap", "map"):
            self._warn_of_borrowed(responses, *self._own_items(responses, items))
        return on_scale(scores, responses.index, self._factors, se, scale)

    def change(
        self,
        data: Any,
        *,
        waves: Any = None,
        respondent: Any = None,
        scale: tuple[float, float] = (0, 1),
        items: Any = None,
        **reading: Any,
    ) -> pd.DataFrame:
        """Each respondent's change since their first wave, and whether it is reliable.

        The change is the difference of two "eap" scores, and its error the root of the sum of their
        squared errors. Several factors are taken as uncorrelated here, so that a change in one does
        not pass for a change in another. Nothing is fitted, so one respondent is enough.

        Parameters
        ----------
        data : DataFrame, path or Responses
            Answers to any of the items, which may differ from wave to wave.
        waves, respondent
            As in `fit`: the columns of each row's wave and id, or a list of the waves that end the
            columns' names.
        scale, items
            As for `score`.
        **reading
            `wave_order`, and the options of `score` for reading the data.

        Returns
        -------
        DataFrame
            It has a row for each respondent, later wave and factor. A wave counts for a factor if
            one of its own items was answered, which are those that load most on it. Beside `change`
            and `se`, `is_reliable` marks a change of over 1.96 errors that stays so without the
            prior's pull on the two scores. `baseline` is the first wave that counts, and
            `n_items_baseline` and `n_items` are the numbers of own items answered then and later.
        """
        unit = checked_scale(scale)[1]
        reading |= {"waves": waves, "respondent": respondent}
        responses = read_waves_for_bank(data, self._calibration.codebook, items, **reading)
        is_own, is_wanted = self._own_items(responses, items)
        return bank_change(self._of_items(responses), responses, is_own, is_wanted, unit)

    def score_table(
        self,
        items: Any = None,
        scale: tuple[float, float] = (0, 1),
        *,
        factor: Hashable | None = None,
        reverse: Any = None,
        nodes: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """The score that goes with each sum of answers, for respondents who answered every item.

        It is the posterior mean given only the sum. Answers count as their codes or, if those are
        no rising numbers, as 1, 2, ….

        Parameters
        ----------
        items : optional
            The items that are added up, selected as in `fit`. By default all that load most on the
            factor.
        scale : (float, float)
            As for `score`.
        factor : optional
            The factor to score. It is needed only if the items belong to several.
        reverse : optional
            The items that are turned round before they are added, or [] for none. By default those
            whose answers fall as the factor rises, with a warning.
        nodes : array, optional
            Evenly spaced values of θ, whatever `scale` is, to which the posterior is confined, to
            reproduce a table that was computed on them. By default it has the whole line.

        Returns
        -------
        DataFrame
            Indexed by the `sum`, with the columns `score` and `se`.
        """
        return score_table(self._calibration, self._keys(), items, scale, factor, reverse, nodes)

    def information(
        self,
        theta: ArrayLike | None = None,
        *,
        by_item: bool = False,
        scale: tuple[float, float] = (0, 1),
    ) -> pd.DataFrame:
        """The Fisher information about each factor, with the other factors known.

        Parameters
        ----------
        theta : array of shape (n,) or (n, K), optional
            As in `Fit.information`. By default −4 to 4 in steps of 0.1.
        by_item : bool
            Give each item's part, in a column (factor, item) for each non-zero slope.
        scale : (float, float)
            The reporting scale, as for `score`. `theta` is then on it, and so is the standard error
            that is one over the root of the information.

        Returns
        -------
        DataFrame, shape (n, K), or (n, number of non-zero slopes) with `by_item`
        """
        parameters = self._calibration.parameters
        return information_table(parameters, theta, self._items, self._factors, by_item, scale)

    def short_form(
        self,
        n_items: int | Mapping[Hashable, int],
        *,
        theta: float | tuple[float, float] | None = None,
        scale: tuple[float, float] = (0, 1),
        include: Any = None,
        exclude: Any = None,
    ) -> ShortForm:
        """Choose for each factor the items that measure best over a range of it.

        Parameters
        ----------
        n_items, include, exclude
            As in `Fit.short_form`.
        theta : float or (float, float), optional
            The point or the range to aim at. By default two standard deviations to either side of
            the population's mean.
        scale : (float, float)
            The reporting scale in which `theta` and the standard errors are, as for `score`.

        Returns
        -------
        ShortForm
        """
        calibration, keys = self._calibration, self._keys()
        return targeted_form(calibration, keys, n_items, include, exclude, theta, scale)

    def link(
        self, target: "Bank | FitTables", method: str = "stocking_lord", *, items: Any = None
    ) -> "Link":
        """Put this bank on the scale of another, through the items that have the same name in both.

        Parameters
        ----------
        target : Bank or Fit
            With several factors, each is linked through the common items that measure it alone, to
            the target's factor that has those items. It takes that factor's name.
        method : {"stocking_lord", "haebara", "mean_sigma", "mean_mean"}
            Match the curve of the expected sum, the curves of all categories, the mean and standard
            deviation of the difficulties, or the means of the slopes and of the difficulties.
        items : optional
            The common items to use, selected as in `fit`. By default all.

        Returns
        -------
        Link
        """
        one_of("method", method, *LINK_METHODS)
        if isinstance(target, FitTables):
            fixed = whole_calibration(results_of(target), with_errors=False)
        else:
            fixed = calibration_of(target)
        slopes, intercepts, used, moved, notes = link(self._calibration, fixed, method, items)
        bank = Bank(moved)
        if len(slopes) == 1:
            return Link(float(slopes[0]), float(intercepts[0]), bank, used, method, notes)
        slope = pd.Series(slopes, bank.factor_means.index, name="slope")
        intercept = pd.Series(intercepts, bank.factor_means.index, name="intercept")
        return Link(slope, intercept, bank, used, method, notes)

    def drop(self, items: Any) -> "Bank":
        """The bank without some items, which are selected as in `fit`. Its scale stays the same.

        Parameters
        ----------
        items : name, list of names or other selection
            An empty list drops none.

        Returns
        -------
        Bank
        """
        is_dropped = selected_items(self.items, items, "items")
        if is_dropped.all():
            raise InputError("That would drop every item of the bank. Keep at least one.")
        return Bank(self._calibration.of_items(np.flatnonzero(~is_dropped)))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the bank to a file that `load` opens. The ending of another format is refused."""
        refuse_foreign_ending(destination(path))
        write_atomically({destination(path): bank_to_bytes(self._calibration)})

    def __repr__(self) -> str:
        """The bank's size, answers and population, and its first and last items."""
        calibration = self._calibration
        scales = list(dict.fromkeys(calibration.codebook.categories))
        answers = "; ".join(map(listing, scales[:3])) + ("; and others" if scales[3:] else "")
        deviations = np.sqrt(np.diag(self.factor_cov))
        population = "; ".join(
            f"{factor} has mean {mean:z.2f} and sd {deviation:.2f}"
            for (factor, mean), deviation in zip(self.factor_means.items(), deviations, strict=True)
        )
        table = self.item_parameters.to_string(
            max_rows=40, float_format="{:z.2f}".format, na_rep=""
        )
        sizes = f"{count(len(self.items), 'item')} and {count(len(self._factors), 'factor')}"
        families = in_a_row(family.title for family in calibration.parameters.kinds.members)
        heading = f"Item bank of {sizes} ({families})"
        return f"{heading}\nAnswers: {answers}\nPopulation: {population}\n\n{table}"

    def _of_items(self, responses: Responses) -> Calibration:
        """The calibration of just the items that the responses have, in their order."""
        if responses.items == self.items:
            return self._calibration
        position = {item: j for j, item in enumerate(self.items)}
        return self._calibration.of_items([position[item] for item in responses.items])

    def _own_items(self, responses: Responses, items: Any) -> tuple[Marks, Marks]:
        """Each factor's own items among those read (J, K), and the factors (K,) asked for.

        A factor is asked for if one of its own items is among the selected `items`, or without a
        selection in the bank.
        """
        traits = self._calibration.parameters.traits
        in_bank = own_items(traits.standardized, 0 if "general" in traits.roles else None)
        is_own = in_bank[self._items.get_indexer(pd.Index(responses.items, tupleize_cols=False))]
        return is_own, (in_bank if items is None else is_own).sum(axis=0) > 0

    def _warn_of_borrowed(self, responses: Responses, is_own: Marks, is_wanted: Marks) -> None:
        """Warn once of the wanted scales that some respondents skipped, who answered others."""
        if len(self._factors) == 1:
            return
        n_borrowed = np.zeros(len(self._factors), int)
        for part in responses.parts:
            n_own = (part.load() > 0) @ is_own.astype(np.float32)
            n_borrowed += (n_own[n_own.any(axis=1)] == 0).sum(axis=0)
        if skipped := [
            f"{show(self._factors[k])} by {count(int(n_borrowed[k]), 'respondent')}"
            for k in np.flatnonzero(is_wanted & (n_borrowed > 0)).tolist()
        ]:
            warn(
                f"No item was answered of the scale {'; '.join(skipped)}. Such a score is no "
                "measurement, but a prediction from the population and the other scales. If a "
                f"scale was not given, choose the items that were with {arg.items}.",
                DataWarning,
            )

    def _keys(self) -> Floats:
        """1 or −1 where an item counts toward a factor's sum, and else 0; shape (J, K)."""
        traits, codebook = self._calibration.parameters.traits, self._calibration.codebook
        keys = scale_keys(traits.standardized, 0 if "general" in traits.roles else None)
        return np.where(codebook.has_key[:, None], np.abs(keys), keys)


@dataclass(frozen=True, eq=False, repr=False)
class Link:
    """The result of `Bank.link`. On the target's scale, θ is `slope` × θ + `intercept`.

    Attributes
    ----------
    slope, intercept : float, or Series of shape (K,) with several factors
        By the names of the target's factors.
    bank : Bank
        All the items on the target's scale, with the target's population.
    items : list
        The common items on which the link rests.
    method : str
    notes : tuple of str
        Which factors were linked to one of another name.
    """

    slope: Any
    intercept: Any
    bank: Bank
    items: list[Hashable]
    method: str
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        """The method, the number of common items and the constants."""
        constants = {"slope": self.slope, "intercept": self.intercept}
        table = pd.DataFrame(constants, self.bank.factor_means.index)
        heading = f"Link by {self.method} on {count(len(self.items), 'common item')}"
        return "\n".join([heading, table.to_string(float_format="{:z.3f}".format), *self.notes])


def item_bank(
    source: Any,
    categories: Any = None,
    scaling: float = 1.0,
    *,
    item_type: Any = None,
    factor_means: Any = None,
    factor_cov: Any = None,
) -> Bank:
    """Make an item bank from a fit, or from a table of item parameters.

    Parameters
    ----------
    source : Fit, DataFrame or path
        A fit gives the items and the population of its reference group. With `fixed` it gives the
        whole old bank, with its population, and the new items. It takes none of the next three
        arguments.

        A table has a row for each item, named in its index or in a column `item`. Its
        slopes are `a`, or `a1`, `a2`, … for several factors. It has either difficulties `b1`, `b2`,
        … or intercepts `d1`, `d2`, …, which are blank past an item's last. Any guessing is `g` or
        `c`, and an item for which that is 0 or blank has none.
    categories : list, list of lists or dict, optional
        The answers, lowest first: one list for all items, lists of different lengths of which each
        item takes the one that fits, or a dict by item. Without any, an item must be binary, and
        has the answers 0 and 1.
    scaling : float
        The constant D in D a (θ − b), which is 1.7 in some tables. It multiplies intercepts too.
    item_type : {"graded", "gpcm", "3pl"} or dict, optional
        For all items or by item. By default what the table says, and else "graded".
    factor_means : array of shape (K,), optional
        The means of the K factors in the bank's population. Those of a table are by default zero.
    factor_cov : array of shape (K, K), optional
        Their covariance. A table's are by default uncorrelated, with unit variance.

    Returns
    -------
    Bank

    Raises
    ------
    InputError
        If a column is unknown, thresholds are out of order, an item has an upper asymptote, or
        `categories` does not fit an item.
    """
    scaling = number("scaling", scaling, "a positive number, such as 1.7", 1e-12)
    if not isinstance(source, FitTables | Bank):
        calibration = read_calibration(source, categories, scaling, item_type)
        return Bank(with_population(calibration, factor_means, factor_cov))
    of_tables = {
        "categories": categories,
        "scaling": None if scaling == 1 else scaling,
        "item_type": item_type,
    }
    for name, value in of_tables.items():
        if value is not None:
            raise InputError(
                f"{Option(name)} describes a table of items, and a fit or a bank has its own. "
                "Leave it out."
            )
    if isinstance(source, Bank):
        bank = source
    else:
        bank = Bank(whole_calibration(results_of(source)))
        _warn_of_unchosen(results_of(source).record.codebook)
    if factor_means is None and factor_cov is None:
        return bank
    return Bank(with_population(calibration_of(bank), factor_means, factor_cov))


def _warn_of_unchosen(codebook: Codebook) -> None:
    """Warn of the declared categories that a fit's respondents never chose, and its bank lacks."""
    lacked = [
        f"{listing(steps)} in {show(item)}"
        for j, item in enumerate(codebook.items)
        if item in codebook.scales and (steps := codebook.unchosen(j))
    ]
    if lacked:
        more = f"; and those of {count(len(lacked) - 8, 'more item')}" if lacked[8:] else ""
        warn(
            f"Nobody in the fit gave the answers {'; '.join(lacked[:8])}{more}. So the bank has no "
            "thresholds for them, and will refuse them. When you score, recode such an answer to "
            "its neighbour on the scale.",
            DataWarning,
        )


def calibration_of(bank: Bank) -> Calibration:
    """A bank's items and population as plain arrays, for the other modules."""
    if not isinstance(bank, Bank):
        raise InputError(
            f"Give a Bank, from pybjme.item_bank or pybjme.load, not a {type(bank).__name__}."
        )
    return bank._calibration  # noqa: SLF001
