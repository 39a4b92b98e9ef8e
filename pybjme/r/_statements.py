"""The parameter table as statements in lavaan's syntax, from which R's `as_lavaan` writes its text.

There is a row for all that lavaan or pybjme would otherwise take differently. The items' plain
loadings have none, as R lists those by their size.

A statement has two modifiers, which lavaan writes before a star: a fixed value ("NA" for free) and
a label. Each is one text for all G groups, or `c(…)` with one for each. In the table, labels are
numbers from 1, and 0 is no label. The variables are numbered with the latent ones (factors, then
second-order factors) before the observed outcomes.
"""

import re
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._model.frame import FIXED_CLASS, equality_classes, fixed_item_values
from pybjme._model.labels import label_values
from pybjme._result.record import Record

_PLAIN_NAME = re.compile(r"[^\W\d_][\w.]*")


class StatementRow(NamedTuple):
    """One statement. Its two modifiers are empty where it needs none."""

    lhs: str
    op: str
    rhs: str
    value: str = ""
    label: str = ""
    differs_by_group: bool = False  # the groups do not share it
    latent: str = ""  # which sides are factors: "lhs", "rhs" or "both"
    is_hidden: bool = False  # lavaan cannot read it


def statement_table(record: Record) -> pd.DataFrame:
    """A fit's statements, one a row: on items, relations, moments, equalities and definitions."""
    writer = _Writer(record)
    rows = [*writer.items(), *writer.relations(), *writer.moments(), *writer.equalities]
    if record.table.named is not None:
        rows += [StatementRow(name, ":=", text) for name, text in record.table.named.definitions]
    table = pd.DataFrame(rows, columns=StatementRow._fields)
    table = table.astype({"differs_by_group": bool, "is_hidden": bool})
    return table.rename(columns={"differs_by_group": "is_own"})  # its name in R's saved objects


def markers(record: Record) -> dict[str, list[str]]:
    """For each factor that has any, the items or traits that the model made its markers."""
    if (named := record.table.named) is None:
        return {}
    traits = [record.factors[k] for k in record.table.having("trait")]
    indicators = np.array([*map(str, record.codebook.items), *map(str, traits)])
    return {
        str(factor): indicators[signs != 0].tolist()
        for factor, signs in zip([*traits, *named.second_order], named.markers.T, strict=True)
        if signs.any()
    }


class _Writer:
    """Writes the statements of one fit. `equalities` is filled while `items` is run through."""

    def __init__(self, record: Record) -> None:
        """Name the variables, and settle which of the table's labels are to be written."""
        self._record, self._table = record, record.table
        self._names = list(map(str, record.variables))
        self._n_latent = self._table.n_variables - self._table.n_outcomes
        self._labels = list(self._table.named.labels if self._table.named else ())
        self._free_in_each = _for_groups(["NA"] * self._table.n_groups, spells_groups=True)
        # By a label's number: it is written if it has a name, or makes parameters equal.
        shared = np.concatenate([block[block > 0] for block in self._table.shared_labels.values()])
        self._is_written = np.array([False, *(bool(label.name) for label in self._labels)])
        self._is_written[shared] = True
        self.equalities: list[StatementRow] = []

    def _name(self, label: int) -> str:
        """The name of label number n, or "par.n" if it has none that lavaan could read."""
        name = self._labels[label - 1].name
        return name if _PLAIN_NAME.fullmatch(name) else f"par.{label}"

    def _modifiers(
        self, values: NDArray, labels: NDArray, spells_groups: bool = False
    ) -> tuple[str, str]:
        """A parameter's two modifiers, from each group's fixed value or NaN and its label or 0.

        The first is empty if no group fixes it, and the second if none labels it. `spells_groups`
        writes the label once for each group even if they agree.
        """
        texts = ["NA" if np.isnan(value) else f"{value + 0.0:.12g}" for value in values]
        names = [self._name(label) if label else '""' for label in labels]
        value = "" if np.isnan(values).all() else _for_groups(texts)
        return value, _for_groups(names, spells_groups) if labels.any() else ""

    def _written_labels(self, labels: NDArray) -> NDArray:
        """The labels' numbers, with 0 for those that have no name and make no parameters equal."""
        return labels * self._is_written[labels]

    def items(self) -> Iterator[StatementRow]:
        """The statements on the slopes and thresholds that are fixed, labelled or differ by group.

        A slope whose sign is opposite to that of its label's value gets a label of its own, and a
        statement in `equalities` that ties the two.
        """
        table, parameters = self._table, self._record.parameters
        if table.named is None:
            return
        k = table.n_factors
        # These arrays have shape (G, items, places). The places are k slopes, then the intercepts.
        values = np.where(equality_classes(table) == FIXED_CLASS, fixed_item_values(table), np.nan)
        # The block "dif" has one more place, k, for a shift of all intercepts together.
        is_by_group = np.delete(table.by_group, k, axis=2)
        group_labels = np.delete(table.labels["dif"], k, axis=2)
        common_labels = np.hstack([table.labels["loadings"], table.labels["intercepts"]])
        labels = np.where(is_by_group, group_labels, common_labels)
        is_intercept = np.arange(values.shape[2]) >= k
        is_fixed = ~np.isnan(values) & ((values != 0) | is_intercept)  # a zero slope is not listed
        is_stated = is_by_group | (labels > 0) | is_fixed

        value_of_label = label_values(parameters, table)
        for j, place in np.argwhere(is_stated.any(axis=0)).tolist():
            item = str(self._record.codebook.items[j])
            differs = bool(is_by_group[:, j, place].any())
            written = labels[:, j, place] if differs else self._written_labels(labels[:, j, place])
            # A threshold is an intercept with its sign turned.
            signed = values[:, j, place] * (1 if place < k else -1)
            value, label = self._modifiers(signed, written)
            if differs and not value and not written.all():
                value = self._free_in_each
            if place >= k:
                yield StatementRow(item, "|", f"t{place - k + 1}", value, label, differs)
                continue
            if (
                label in value_of_label
                and value_of_label[label] * parameters.loadings[j, place] < 0
            ):
                opposite = StatementRow(f"{label}.opposite", "==", f"-{label}")
                if opposite not in self.equalities:
                    self.equalities.append(opposite)
                label = opposite.lhs
            yield StatementRow(self._names[place], "=~", item, value, label, differs, "lhs")

    def _cells(self, block: str, *place: int, spells_groups: bool = False) -> tuple[str, str, bool]:
        """The value and label modifiers of one entry of a block, and whether the groups differ.

        The block is one of the factors', and `place` is the entry's index after the axis of the
        groups.
        """
        columns = self._record.numbering, self._table.values, self._table.labels
        numbers, values, labels = (np.moveaxis(column[block], 0, -1)[place] for column in columns)
        values = np.where(numbers < 0, values, np.nan)
        modifiers = self._modifiers(values, self._written_labels(labels), spells_groups)
        differs = len(set(numbers)) > 1 or len(set(np.nan_to_num(values))) > 1
        return *modifiers, differs

    def _row(
        self, left: int, op: str, right: int, value: str, label: str, differs: bool
    ) -> StatementRow:
        """The statement `left op right` between two variables, which are given by their numbers."""
        if left < self._n_latent:
            latent = "both" if right < self._n_latent else "lhs"
        else:
            latent = "rhs" if right < self._n_latent else ""
        return StatementRow(
            self._names[left], op, self._names[right], value, label, differs, latent
        )

    def relations(self) -> Iterator[StatementRow]:
        """The statements on second-order loadings, regressions and covariances.

        A covariance is left out if it has no label and is what lavaan takes by default: free
        between exogenous factors, and zero where a path joins the pair or one loads on a higher
        factor.
        """
        table = self._table
        has_loading, has_path = (table.in_any_group(n) for n in ("second_order", "paths"))
        for higher, lower in np.argwhere(has_loading.T).tolist():
            yield self._row(
                higher, "=~", lower, *self._cells("second_order", lower, higher, spells_groups=True)
            )
        for left, right in np.argwhere(has_path).tolist():
            yield self._row(left, "~", right, *self._cells("paths", left, right))
        has_effect = table.in_any_group("regression")
        for left, term in np.argwhere(has_effect.T).tolist():
            yield self._effect(left, term)

        is_regressed = has_path.sum(axis=1) + has_effect.sum(axis=0) > 0
        has_higher_factor = has_loading.sum(axis=1) > 0  # it loads on a second-order factor
        is_exogenous_factor = (
            ~is_regressed & ~has_higher_factor & (np.arange(table.n_variables) < self._n_latent)
        )
        for first, second in combinations(self._record.shown_variables.tolist(), 2):
            value, label, differs = self._cells("covariances", first, second, spells_groups=True)
            is_joined = has_path[first, second] or has_path[second, first]
            default = None  # lavaan's default for the other pairs depends on the whole model
            if is_exogenous_factor[first] and is_exogenous_factor[second]:
                default = ""
            elif is_joined or has_higher_factor[first] or has_higher_factor[second]:
                default = "0"
            if label or value != default:
                yield self._row(first, "~~", second, value, label, differs)
        # An outcome that nothing is related to still belongs to the likelihood.
        is_alone = ~is_regressed & (table.in_any_group("covariances").sum(axis=0) == 1)
        for outcome in range(self._n_latent, table.n_variables):
            if is_alone[outcome]:
                yield self._row(outcome, "~", 0, "0", "", False)

    def _effect(self, left: int, term: int) -> StatementRow:
        """The statement that regresses the variable `left` on the covariates' column `term`.

        It is marked as hidden unless the term is made of numeric columns with plain names.
        """
        terms = self._record.terms
        assert terms is not None
        value, label, differs = self._cells("regression", term, left)
        if differs and not (value or label):
            value = self._free_in_each
        # A column of a categorical term stands for the whole term.
        parts = re.sub(r"\[.*?\](?=:|$)", "", terms.names[term]).split(":")
        is_plain = all(
            _PLAIN_NAME.fullmatch(n) and n in terms.codings and not terms.codings[n].levels
            for n in parts
        )
        if not is_plain:
            parts = [f"`{name}`" if name in terms.codings else name for name in parts]
        latent = "lhs" if left < self._n_latent else ""
        return StatementRow(
            self._names[left], "~", ":".join(parts), value, label, differs, latent, not is_plain
        )

    def moments(self) -> Iterator[StatementRow]:
        """The statements on variances and means: of the factors where needed, then of outcomes.

        A factor's mean needs none if it is the default, which is zero in the reference group and
        free in the others.
        """
        table, has_groups = self._table, self._table.n_groups > 1
        # Without these, lavaan's markers give the same model in other units.
        has_units = any(
            [
                table.is_structured,
                self._record.covariance_is_fixed,
                table.shared_labels["loadings"].any(),
                (table.values["covariances"][0].diagonal() != 1).any(),
            ]
        )
        default_means = _for_groups(["0", *["NA"] * (table.n_groups - 1)])
        for v in range(self._n_latent):
            role = table.roles[v] if v < table.n_factors else None
            if role == "facet" and np.count_nonzero(table.is_present("loadings")[:, v]) == 2:
                continue  # it is written as the correlation of two items
            is_facet_in_groups = role == "facet" and has_groups
            if has_units or role == "style" or is_facet_in_groups:
                value, label, differs = self._cells("covariances", v, v)
                yield self._row(v, "~~", v, value or "NA", label, differs)
            value, label, differs = self._cells("means", v)
            if label or value != default_means or is_facet_in_groups:
                yield StatementRow(self._names[v], "~", "1", value or "NA", label, differs, "lhs")
        for v in range(self._n_latent, table.n_variables):
            yield self._row(v, "~~", v, *self._cells("covariances", v, v))
            value, label, differs = self._cells("means", v)
            if value or label or differs:
                yield StatementRow(self._names[v], "~", "1", value, label, differs)


def _for_groups(texts: list[str], spells_groups: bool = False) -> str:
    """The groups' modifiers as one text: a single one if they agree, and otherwise `c(…)`.

    With `spells_groups`, several groups get `c(…)` even if they agree.
    """
    is_one = len(texts) == 1 or (len(set(texts)) == 1 and not spells_groups)
    return texts[0] if is_one else f"c({', '.join(texts)})"
