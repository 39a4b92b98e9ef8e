"""The parameter table as statements in lavaan's syntax, from which R's `as_lavaan` writes its text.

There is a row for all that lavaan or pybjme would otherwise take differently. The items' plain
loadings have none, as R lists those by their size.
"""

import re
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pybjme._model.frame import HELD, equality_classes, fixed_item_values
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
    is_own: bool = False  # the groups do not share it
    latent: str = ""  # which sides are factors: "lhs", "rhs" or "both"
    is_hidden: bool = False  # lavaan cannot read it


def statement_table(record: Record) -> pd.DataFrame:
    """The rows of a fit."""
    writer = _Writer(record)
    rows = [*writer.items(), *writer.relations(), *writer.moments(), *writer.equalities]
    if record.table.named is not None:
        rows += [StatementRow(name, ":=", text) for name, text in record.table.named.definitions]
    return pd.DataFrame(rows, columns=StatementRow._fields).astype(
        {"is_own": bool, "is_hidden": bool}
    )


class _Writer:
    def __init__(self, record: Record) -> None:
        self._record, self._table = record, record.table
        self._names = list(map(str, record.variables))
        self._n_latent = self._table.n_variables - self._table.n_outcomes
        self._labels = list(self._table.named.labels if self._table.named else ())
        self._free_in_each = _for_groups(["NA"] * self._table.n_groups, spells_groups=True)
        shared = np.concatenate([own[own > 0] for own in self._table.shared_labels.values()])
        self._is_written = np.array([False, *(bool(own.name) for own in self._labels)])
        self._is_written[shared] = True
        self.equalities: list[StatementRow] = []

    def _name(self, label: int) -> str:
        """A label's own name, or one that is made for it."""
        name = self._labels[label - 1].name
        return name if _PLAIN_NAME.fullmatch(name) else f"par.{label}"

    def _modifiers(
        self, values: NDArray, labels: NDArray, spells_groups: bool = False
    ) -> tuple[str, str]:
        """From each group's fixed value or NaN, and its label or 0."""
        texts = ["NA" if np.isnan(value) else f"{value + 0.0:.12g}" for value in values]
        names = [self._name(label) if label else '""' for label in labels]
        value = "" if np.isnan(values).all() else _for_groups(texts)
        return value, _for_groups(names, spells_groups) if labels.any() else ""

    def _is_needed(self, labels: NDArray) -> NDArray:
        """The labels, without those that have no name and join nothing."""
        return labels * self._is_written[labels]

    def items(self) -> Iterator[StatementRow]:
        """The slopes and thresholds that are fixed or labelled."""
        table, parameters, k = self._table, self._record.parameters, self._table.n_factors
        if table.named is None:
            return
        values = np.where(equality_classes(table) == HELD, fixed_item_values(table), np.nan)
        is_own, own_labels = (
            np.delete(own, k, axis=2) for own in (table.by_group, table.labels["dif"])
        )
        labels = np.where(
            is_own, own_labels, np.hstack([table.labels["loadings"], table.labels["intercepts"]])
        )
        is_stated = (
            is_own
            | (labels > 0)
            | (~np.isnan(values) & ((values != 0) | (np.arange(values.shape[2]) >= k)))
        )
        of_labels = label_values(parameters, table)
        for j, place in np.argwhere(is_stated.any(axis=0)).tolist():
            item, differs = str(self._record.codebook.items[j]), bool(is_own[:, j, place].any())
            own = labels[:, j, place] if differs else self._is_needed(labels[:, j, place])
            signed = values[:, j, place] * (1 if place < k else -1)
            value, label = self._modifiers(signed, own)
            if differs and not value and not own.all():
                value = self._free_in_each
            if place >= k:
                yield StatementRow(item, "|", f"t{place - k + 1}", value, label, differs)
                continue
            if label in of_labels and of_labels[label] * parameters.loadings[j, place] < 0:
                opposite = StatementRow(f"{label}.opposite", "==", f"-{label}")
                self.equalities += [opposite] if opposite not in self.equalities else []
                label = opposite.lhs
            yield StatementRow(self._names[place], "=~", item, value, label, differs, "lhs")

    def _cells(self, block: str, *place: int, spells_groups: bool = False) -> tuple[str, str, bool]:
        """The modifiers of an entry of the factors' blocks, and whether the groups differ in it."""
        columns = self._record.numbering, self._table.values, self._table.labels
        numbers, values, labels = (np.moveaxis(column[block], 0, -1)[place] for column in columns)
        values = np.where(numbers < 0, values, np.nan)
        modifiers = self._modifiers(values, self._is_needed(labels), spells_groups)
        return *modifiers, len(set(numbers)) > 1 or len(set(np.nan_to_num(values))) > 1

    def _row(
        self, left: int, op: str, right: int, value: str, label: str, is_own: bool
    ) -> StatementRow:
        sides = left < self._n_latent, right < self._n_latent
        latent = "both" if all(sides) else "lhs" if sides[0] else "rhs" if sides[1] else ""
        return StatementRow(self._names[left], op, self._names[right], value, label, is_own, latent)

    def relations(self) -> Iterator[StatementRow]:
        """The second-order loadings, the regressions and the correlations."""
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
        is_under = has_loading.sum(axis=1) > 0
        is_top = ~is_regressed & ~is_under & (np.arange(table.n_variables) < self._n_latent)
        for first, second in combinations(self._record.shown_variables.tolist(), 2):
            value, label, is_own = self._cells("covariances", first, second, spells_groups=True)
            is_joined = has_path[first, second] or has_path[second, first]
            usual = None  # lavaan's default for the other pairs depends on the whole model
            if is_top[first] and is_top[second]:
                usual = ""
            elif is_joined or is_under[first] or is_under[second]:
                usual = "0"
            if label or value != usual:
                yield self._row(first, "~~", second, value, label, is_own)
        # An outcome that nothing is related to still belongs to the likelihood.
        is_alone = ~is_regressed & (table.in_any_group("covariances").sum(axis=0) == 1)
        for outcome in range(self._n_latent, table.n_variables):
            if is_alone[outcome]:
                yield self._row(outcome, "~", 0, "0", "", False)

    def _effect(self, left: int, term: int) -> StatementRow:
        terms = self._record.terms
        assert terms is not None
        value, label, is_own = self._cells("regression", term, left)
        if is_own and not (value or label):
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
            self._names[left], "~", ":".join(parts), value, label, is_own, latent, not is_plain
        )

    def moments(self) -> Iterator[StatementRow]:
        """The variances and the means."""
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
        usual_means = _for_groups(["0", *["NA"] * (table.n_groups - 1)])
        for v in range(self._n_latent):
            role = table.roles[v] if v < table.n_factors else None
            if role == "facet" and np.count_nonzero(table.is_present("loadings")[:, v]) == 2:
                continue  # it is written as the correlation of two items
            is_facet_in_groups = role == "facet" and has_groups
            if has_units or role == "style" or is_facet_in_groups:
                value, label, is_own = self._cells("covariances", v, v)
                yield self._row(v, "~~", v, value or "NA", label, is_own)
            value, label, is_own = self._cells("means", v)
            if label or value != usual_means or is_facet_in_groups:
                yield StatementRow(self._names[v], "~", "1", value or "NA", label, is_own, "lhs")
        for v in range(self._n_latent, table.n_variables):
            yield self._row(v, "~~", v, *self._cells("covariances", v, v))
            value, label, is_own = self._cells("means", v)
            if value or label or is_own:
                yield StatementRow(self._names[v], "~", "1", value, label, is_own)


def _for_groups(texts: list[str], spells_groups: bool = False) -> str:
    """One modifier for all groups if they agree, and otherwise one for each."""
    is_one = len(texts) == 1 or (len(set(texts)) == 1 and not spells_groups)
    return texts[0] if is_one else f"c({', '.join(texts)})"
