"""Markers and variances: what sets each factor's direction and its unit.

A factor has a variance of one unless the model says otherwise. In lavaan a slope of 1 sets the unit
instead. That is the same model in another unit, so here such a *marker* sets only the direction.

A `Parameter` has one *cell* for each group, and `cells[0]` is that of the reference group. A cell's
`value` is None unless it is fixed, and it `is_freed` if the model gives it NA. Cells with a common
entry in `names` are later tied, and then share the number `label`, which is 0 for none. A parameter
`is_bare` if the model names it without a value, a label or NA. The `place` of a slope is (item,
factor), and that of a second-order loading is (trait, factor).
"""

from collections.abc import Hashable

from pybjme._model.specification import Variable
from pybjme._syntax.parameters import NamedParameters, Parameter
from pybjme._syntax.statements import MARKERS
from pybjme._wording import listing, show


class FactorUnits:
    """Rewrites the cells of slopes and variances from lavaan's meaning to the one they have here.

    The constructor reads the markers, and must run before the labels are settled.
    `settle_variances` runs after that. `markers` maps the place of each slope that sets a direction
    to a number with its sign, and `notes` tells the user where lavaan would differ.
    """

    def __init__(self, parameters: NamedParameters, variables: dict[Hashable, Variable]) -> None:
        self._parameters = parameters
        self._names = {variable: name for name, variable in variables.items()}
        self.markers: dict[tuple, float] = {}
        self.notes: list[str] = []
        # Each factor's slopes in the model's order, without those that are zero in all groups.
        self._slopes: dict[Variable, list[Parameter]] = {variable: [] for variable in self._names}
        for slope in parameters.of("loadings", "second_order"):
            if any(cell.value != 0 for cell in slope.cells):
                self._slopes[slope.place[1]].append(slope)
        for factor, slopes in self._slopes.items():
            if slopes and slopes[0].statement.role in MARKERS:
                self.markers[slopes[0].place] = MARKERS[slopes[0].statement.role]
            if factor.kind == "second_order":
                self._read_second_order_markers(factor, slopes)
            elif factor.kind in ("trait", "facet"):
                self._read_first_order_markers(factor, slopes)

    def _variance(self, factor: Variable) -> Parameter | None:
        """The parameter `factor ~~ factor`, or None if the model does not name it."""
        return self._parameters.get("covariances", factor, factor)

    def _read_first_order_markers(self, factor: Variable, slopes: list[Parameter]) -> None:
        """Record the fixed slopes of a trait or facet as markers, and free them if all are 1 or −1.

        Every slope that is fixed away from zero in the reference group sets the direction. The
        slopes stay fixed if one has another size than 1, or if the model gives the variance a
        value, a label or NA. Otherwise they are freed, and several are tied to one size, each with
        its sign. A note says if lavaan would have fixed the first slope too.
        """
        fixed_cells = [(slope, cell) for slope in slopes for cell in slope.cells if cell.value]
        self.markers |= {
            slope.place: slope.cells[0].value for slope in slopes if slope.cells[0].value
        }
        variance = self._variance(factor)
        if not any(slope.cells[0].value for slope in slopes) or (variance and not variance.is_bare):
            return
        if any(abs(cell.value or 0) != 1 for _, cell in fixed_cells):
            return
        is_single_marker = (
            len({slope.place for slope, _ in fixed_cells}) == 1
            and not fixed_cells[0][0].is_by_group
        )
        for _, cell in fixed_cells:
            if not is_single_marker:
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

    def _read_second_order_markers(self, factor: Variable, loadings: list[Parameter]) -> None:
        """Record the fixed loadings on a second-order factor as markers, and free those of size 1.

        These loadings are standardised and the factor's variance is one, so another variance is
        refused. A loading that is fixed between −1 and 1 stays fixed. A size of 1 or more is
        allowed only if the variance is not fixed too, and only as 1 or −1: for one loading, or
        alike for both of just two loadings, which are then tied within each group.
        """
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
        markers = [
            loading
            for loading in loadings
            if any(abs(cell.value or 0) >= 1 for cell in loading.cells)
        ]
        values = {cell.value for loading in markers for cell in loading.cells} - {None}
        is_pair = len(markers) == len(loadings) == 2
        is_variance_fixed = variance is not None and variance.cells[0].value is not None
        if markers and (
            is_variance_fixed or values not in ({1}, {-1}) or (markers[1:] and not is_pair)
        ):
            raise markers[-1].statement.refusal(
                "a second-order loading is standardised, so it can be fixed only between −1 and 1, "
                "or at 1 as the one marker. One label makes standardised loadings equal, which is "
                "not quite what several markers do in lavaan."
            )
        self.markers |= {
            loading.place: loading.cells[0].value for loading in loadings if loading.cells[0].value
        }
        for loading in markers:
            for g, cell in enumerate(loading.cells):
                cell.value = None
                if is_pair:
                    cell.names.append(("marker", factor, g))

    def settle_variances(self) -> None:
        """Decide which traits' variances are estimated in the reference group, and add notes.

        A variance with NA or a label is freed. Unless something else sets the trait's unit, its
        first slope is then fixed at 1. A variance that is only named is freed only if something
        else sets the unit. That can be a fixed slope, or a slope tied to a trait that has a unit.
        """
        traits = [factor for factor in self._slopes if factor.kind == "trait"]
        with_unit = {
            trait
            for trait in traits
            if self._has_fixed_slope(trait)
            or not (self._has_free_variance(trait) or self._has_bare_variance(trait))
        }
        for trait in traits:
            variance = self._variance(trait)
            partners = self._sharing_slopes(trait) - {trait}
            slopes_set_unit = self._has_fixed_slope(trait) or bool(partners & with_unit)
            if variance and self._has_bare_variance(trait):
                variance.cells[0].is_freed = slopes_set_unit
            elif variance and self._has_free_variance(trait):
                variance.cells[0].is_freed = True
                if not slopes_set_unit:
                    self._fix_first_slope(trait)
            with_unit.add(trait)
        self._note_differences_from_lavaan(traits)

    def _note_differences_from_lavaan(self, traits: list[Variable]) -> None:
        """Add notes on the traits for which lavaan would fix a slope or free the variance."""
        unmarked = [
            self._names[trait] for trait in traits if self._is_scaled_by_variance_alone(trait)
        ]
        if unmarked:
            self.notes.append(
                f"The variance alone sets the unit of {listing(unmarked)}. Unless it has std.lv = "
                "TRUE, lavaan also fixes the first slope at 1, and so has one parameter fewer."
            )
        standard = [trait for trait in traits if self._variance(trait) is None]
        if held := [self._names[trait] for trait in standard if self._has_fixed_slope(trait)]:
            self.notes.append(
                f"The fixed slopes of {listing(held)} hold at a variance of one. lavaan would "
                f"estimate the variance, for which write '{held[0]} ~~ NA*{held[0]}'."
            )
        # Of the traits that share slopes, the first keeps its variance of one in lavaan too.
        tied = [
            self._names[trait] for trait in standard if min(self._sharing_slopes(trait)) != trait
        ]
        if tied:
            self.notes.append(
                f"The slopes of {listing(tied)} are tied to another factor's at a variance of one "
                f"for both. To let the variance differ, as lavaan does, write "
                f"'{tied[0]} ~~ NA*{tied[0]}'."
            )

    def _has_fixed_slope(self, factor: Variable) -> bool:
        """Whether some slope of the factor is fixed at a value other than zero, in any group."""
        return any(cell.value for slope in self._slopes[factor] for cell in slope.cells)

    def _is_scaled_by_variance_alone(self, factor: Variable) -> bool:
        """Whether the first group fixes the variance, and gives the first slope no value or NA."""
        variance, first = self._variance(factor), self._slopes[factor][0].cells[0]
        is_fixed = variance is not None and variance.cells[0].value is not None
        return is_fixed and first.value is None and not first.is_freed

    def _has_bare_variance(self, factor: Variable) -> bool:
        """Whether the model names the factor's variance, but without a value, a label or NA."""
        variance = self._variance(factor)
        return variance is not None and variance.is_bare

    def _has_free_variance(self, factor: Variable) -> bool:
        """Whether the variance has NA or a label, and no value, in the reference group."""
        variance = self._variance(factor)
        return variance is not None and variance.cells[0].value is None and not variance.is_bare

    def _sharing_slopes(self, factor: Variable) -> set[Variable]:
        """The factor itself, and all that share a slope's label with it in the reference group."""
        labels = {slope.cells[0].label for slope in self._slopes[factor]} - {0}
        slopes = self._parameters.of("loadings")
        return {factor} | {slope.place[1] for slope in slopes if slope.cells[0].label in labels}

    def _fix_first_slope(self, factor: Variable) -> None:
        """Fix the factor's first slope at 1 in all groups, as lavaan does, and make it the marker.

        The slopes that share its label are fixed too, at 1 or −1 by their signs. Nothing is done if
        the slope has a value already or has NA. With NA the model is later refused as not
        identified.
        """
        first = self._slopes[factor][0]
        if first.cells[0].is_freed or first.cells[0].value is not None:
            return
        label, sign = first.cells[0].label, first.cells[0].sign
        for slope in self._parameters.of("loadings"):
            for cell in slope.cells:
                if slope is first or (label and cell.label == label):
                    cell.value = float(cell.sign * sign)
        self.markers[first.place] = 1
        self.notes.append(
            f"The variance of {show(self._names[factor])} is free, so the slope of its first item, "
            f"{show(first.statement.right)}, was fixed at 1, as lavaan does."
        )
