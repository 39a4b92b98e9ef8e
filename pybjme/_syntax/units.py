"""Markers and variances: what sets each factor's direction and its unit.

A factor has a variance of one unless the model says otherwise. In lavaan a slope of 1 sets the unit
instead. That is the same model in another unit, so here such a marker sets only the direction.
"""

from collections.abc import Hashable

from pybjme._model.specification import Variable
from pybjme._syntax.parameters import NamedParameters, Parameter
from pybjme._syntax.statements import MARKER
from pybjme._wording import listing, show


class FactorUnits:
    """Changes the cells to what they mean here, and keeps the `markers` and the `notes`."""

    def __init__(self, parameters: NamedParameters, variables: dict[Hashable, Variable]) -> None:
        self._parameters, self._names = parameters, {own: name for name, own in variables.items()}
        self.markers: dict[tuple, float] = {}  # the sign of each, by its parameter's place
        self.notes: list[str] = []
        self._slopes: dict[Variable, list[Parameter]] = {own: [] for own in self._names}
        for own in parameters.of("loadings", "second_order"):
            if any(cell.value != 0 for cell in own.cells):
                self._slopes[own.place[1]].append(own)
        for factor, slopes in self._slopes.items():
            if slopes and slopes[0].statement.role == MARKER:
                self.markers[slopes[0].place] = 1
            if factor.kind == "second_order":
                self._of_second_order(factor, slopes)
            elif factor.kind in ("trait", "facet"):
                self._of_markers(factor, slopes)

    def _variance(self, factor: Variable) -> Parameter | None:
        return self._parameters.get("covariances", factor, factor)

    def _of_markers(self, factor: Variable, slopes: list[Parameter]) -> None:
        """Slopes of 1 and −1 are markers, unless the model states the variance or other slopes."""
        fixed = [(own, cell) for own in slopes for cell in own.cells if cell.value]
        self.markers |= {own.place: own.cells[0].value for own in slopes if own.cells[0].value}
        variance = self._variance(factor)
        if not any(own.cells[0].value for own in slopes) or (variance and not variance.is_bare):
            return
        if any(abs(cell.value or 0) != 1 for _, cell in fixed):
            return
        is_one = len({own.place for own, _ in fixed}) == 1 and not fixed[0][0].is_by_group
        for _, cell in fixed:
            if not is_one:
                cell.sign = int(cell.value or 0)
                cell.names.append(("marker", factor))
            cell.value = None
        first = slopes[0]
        if first.place not in self.markers and not first.cells[0].is_freed:
            self.notes.append(
                f"The slope of 1 in {show(self._names[factor])} was read as its marker, which sets "
                f"only its direction. By default lavaan also fixes the first slope, that of "
                f"{show(first.statement.right)}, and so has one parameter fewer. For that model, "
                "write 1* before both."
            )

    def _of_second_order(self, factor: Variable, loadings: list[Parameter]) -> None:
        variance, name = self._variance(factor), show(self._names[factor])
        if variance and any(cell.value not in (None, 1) or cell.names for cell in variance.cells):
            raise variance.statement.refusal(
                "a second-order factor has a variance of one, as its loadings are standardised."
            )
        if variance and any(cell.is_freed for cell in variance.cells):
            self.notes.append(
                f"The variance of {name} stays one, as the loadings on a second-order factor are "
                "standardised in each group. That only sets its unit."
            )
        markers = [own for own in loadings if any(abs(c.value or 0) >= 1 for c in own.cells)]
        values = {cell.value for own in markers for cell in own.cells} - {None}
        is_pair = len(markers) == len(loadings) == 2
        is_stated = variance is not None and variance.cells[0].value is not None
        if markers and (is_stated or values not in ({1}, {-1}) or (markers[1:] and not is_pair)):
            raise markers[-1].statement.refusal(
                "a second-order loading is standardised, so it can be fixed only between −1 and 1, "
                "or at 1 as the one marker. One label makes standardised loadings equal, which is "
                "not quite what several markers do in lavaan."
            )
        self.markers |= {own.place: own.cells[0].value for own in loadings if own.cells[0].value}
        for own in markers:
            for g, cell in enumerate(own.cells):
                cell.value = None
                if is_pair:
                    cell.names.append(("marker", factor, g))

    def settle_variances(self) -> None:
        """Free those that the model frees, once the labels are known."""
        traits = [factor for factor in self._slopes if factor.kind == "trait"]
        has_unit = {own for own in traits if self._has_fixed_slope(own) or not self._is_free(own)}
        has_unit -= {
            own for own in traits if self._is_only_named(own) and not self._has_fixed_slope(own)
        }
        for factor in traits:
            variance, partners = self._variance(factor), self._sharing_slopes(factor)
            is_set = self._has_fixed_slope(factor) or bool((partners - {factor}) & has_unit)
            if variance and self._is_only_named(factor):
                variance.cells[0].is_freed = is_set
            elif variance and self._is_free(factor):
                variance.cells[0].is_freed = True
                if not is_set:
                    self._fix_first_slope(factor)
            has_unit.add(factor)

        if unmarked := [self._names[own] for own in traits if self._has_only_variance(own)]:
            self.notes.append(
                f"The variance alone sets the unit of {listing(unmarked)}. Unless it has std.lv = "
                "TRUE, lavaan also fixes the first slope at 1, and so has one parameter fewer."
            )
        standard = [own for own in traits if self._variance(own) is None]
        if held := [self._names[own] for own in standard if self._has_fixed_slope(own)]:
            self.notes.append(
                f"The fixed slopes of {listing(held)} hold at a variance of one. lavaan would "
                f"estimate the variance, for which write '{held[0]} ~~ NA*{held[0]}'."
            )
        tied = [self._names[own] for own in standard if min(self._sharing_slopes(own)) != own]
        if tied:
            self.notes.append(
                f"The slopes of {listing(tied)} are tied to another factor's at a variance of one "
                f"for both. To let the variance differ, as lavaan does, write "
                f"'{tied[0]} ~~ NA*{tied[0]}'."
            )

    def _has_fixed_slope(self, factor: Variable) -> bool:
        return any(cell.value for own in self._slopes[factor] for cell in own.cells)

    def _has_only_variance(self, factor: Variable) -> bool:
        """Whether the variance is fixed, and the first slope has neither a value nor NA."""
        variance, first = self._variance(factor), self._slopes[factor][0].cells[0]
        is_fixed = variance is not None and variance.cells[0].value is not None
        return is_fixed and first.value is None and not first.is_freed

    def _is_only_named(self, factor: Variable) -> bool:
        variance = self._variance(factor)
        return variance is not None and variance.is_bare

    def _is_free(self, factor: Variable) -> bool:
        """Whether the variance has NA or a label, and no value, in the reference group."""
        variance = self._variance(factor)
        return variance is not None and variance.cells[0].value is None and not variance.is_bare

    def _sharing_slopes(self, factor: Variable) -> set[Variable]:
        """The factors that have a slope's label in common with this one, and itself."""
        labels = {own.cells[0].label for own in self._slopes[factor]} - {0}
        slopes = self._parameters.of("loadings")
        return {factor} | {own.place[1] for own in slopes if own.cells[0].label in labels}

    def _fix_first_slope(self, factor: Variable) -> None:
        """As lavaan does, unless it has NA. The model is then refused as not identified."""
        first = self._slopes[factor][0]
        if first.cells[0].is_freed or first.cells[0].value is not None:
            return
        label, sign = first.cells[0].label, first.cells[0].sign
        for own in self._parameters.of("loadings"):
            for cell in own.cells:
                if own is first or (label and cell.label == label):
                    cell.value = float(cell.sign * sign)
        self.markers[first.place] = 1
        self.notes.append(
            f"The variance of {show(self._names[factor])} is free, so the slope of its first item, "
            f"{show(first.statement.right)}, was fixed at 1, as lavaan does."
        )
