"""The groups of the respondents, and how those of new respondents are matched with a fit's.

N is the number of respondents who have a group.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from pybjme._errors import DataWarning, InputError, warn
from pybjme._files.cells import NO_CODES, MissingCodes, parse
from pybjme._wording import arg, listing, show


@dataclass(frozen=True)
class Groups:
    """The groups' names, and each respondent's number among them."""

    labels: tuple[Hashable, ...]
    numbers: NDArray[np.intp]  # (N,)
    column: Hashable | None = None  # where they were read from
    codes: tuple[Hashable, ...] = ()  # behind each name, if the names are value labels
    missing: MissingCodes = NO_CODES  # the codes that mean "no group"
    # If respondents without a group were left out: which of the data's respondents remain.
    kept: NDArray[np.bool_] | None = None

    def with_reference(self, reference: Any) -> "Groups":
        """Return the groups renumbered so that `reference`, a name or a code, is number 0.

        With None the first stays first. Fewer than two groups are refused, since this is for a fit.
        """
        if len(self.labels) < 2:
            raise InputError(
                f"{arg.groups} has only the group {show(self.labels[0])}. Give at least two, or "
                f"leave {arg.groups} out."
            )
        first = 0 if reference is None else self.places([reference])[0]
        if first is None:
            raise InputError(
                f"{arg.reference(reference)} is no group. The groups are {self.listed()}."
            )
        order = [first, *(g for g in range(len(self.labels)) if g != first)]
        labels = tuple(self.labels[g] for g in order)
        codes = tuple(self.codes[g] for g in order) if self.codes else self.codes
        return replace(self, labels=labels, codes=codes, numbers=np.argsort(order)[self.numbers])

    def within(self, kept: NDArray[np.bool_]) -> "Groups":
        """Return the groups of the respondents in the mask `kept`, without any that become empty.

        The mask is over these N respondents, or over all that the data had before those without a
        group were left out. All whom it marks have a group.
        """
        rows = kept if self.kept is None or len(kept) == len(self.numbers) else kept[self.kept]
        present, numbers = np.unique(self.numbers[rows], return_inverse=True)
        labels = tuple(self.labels[g] for g in present)
        codes = tuple(self.codes[g] for g in present) if self.codes else self.codes
        return replace(self, labels=labels, codes=codes, numbers=numbers, kept=kept)

    def like(self, fitted: "Groups") -> "Groups":
        """Return the `fitted` groups with these respondents in them; refuse any other group."""
        places = fitted.places(self.labels, self.codes)
        if unseen := [label for label, g in zip(self.labels, places, strict=True) if g is None]:
            raise InputError(
                f"The fit has no group {listing(unseen)}; its groups are {fitted.listed()}. "
                "Give these respondents one of those, or fit again with them included."
            )
        if pair := first_repeat(places):
            first, second = (show(self.labels[g]) for g in pair)
            meant = fitted.labels[cast(int, places[pair[0]])]
            warn(
                f"The groups {first} and {second} were both taken for the fit's group "
                f"{show(meant)}. If they are not the same, recode them to its groups, which are "
                f"{fitted.listed()}.",
                DataWarning,
            )
        return replace(fitted, numbers=np.array(places, np.intp)[self.numbers], kept=self.kept)

    def with_saved(self, codes: Any, missing: Any, kept: NDArray[np.bool_] | None) -> "Groups":
        """Return the groups with the `codes`, `missing` and `kept` that a saved fit may have.

        `missing` is a pair of codes and ranges, or empty. Raises ValueError if the sizes do not
        fit.
        """
        has_wrong_count = kept is not None and kept.sum() != len(self.numbers)
        if has_wrong_count or len(codes) not in (0, len(self.labels)):
            raise ValueError("the groups' codes or rows do not suit the groups")
        missing_codes = MissingCodes.of(*missing) if missing else NO_CODES
        return replace(self, codes=codes, missing=missing_codes, kept=kept)

    def places(self, labels: Sequence[Any], codes: Sequence[Any] = ()) -> list[int | None]:
        """Return the number, among these groups, of each group in `labels`, or None if it is none.

        `codes` are those behind the `labels`, if they are value labels. Groups are matched by name
        if all can be, and else by code if all can be. Failing both, each is matched by name or else
        by code. A warning says if names that are not spelled exactly alike give another match than
        the codes do.
        """
        by_name, by_code = [], []
        for label, code in zip(labels, codes or labels, strict=True):
            name = find_label(label, self.labels)
            if name is None and codes and not self.codes:  # these names never got a code added
                name = find_label(str(label).removesuffix(f" ({code})"), self.labels)
            by_name.append(name)
            # Two files that label a code differently do not mean the same group by it.
            is_bare = not codes or label == code
            by_code.append(find_label(code, self.codes if is_bare else self.labels))
        if None in by_name:
            preferred, secondary = (by_name, by_code) if None in by_code else (by_code, by_name)
            return [
                g if g is not None else fallback
                for g, fallback in zip(preferred, secondary, strict=True)
            ]
        if None not in by_code and by_code != by_name and not set(labels) <= set(self.labels):
            warn(
                f"The groups {listing(labels)} were matched by name with {self.listed()}. By "
                "their codes they would be other groups; if those are meant, recode them to the "
                "names.",
                DataWarning,
            )
        return by_name

    def listed(self) -> str:
        """Return the groups' names, and any codes behind them, as text for a message."""
        codes = f", with the codes {listing(self.codes)}" if self.codes else ""
        return listing(self.labels) + codes


def find_label(label: Any, among: Sequence[Hashable]) -> int | None:
    """Return the position of `label` in `among`, or None.

    Failing an exact match, the parsed values are compared as text. So the group 1 of a frame is the
    group "1" of its file. Last, case is disregarded, unless that leaves a choice.
    """
    if isinstance(label, Hashable) and label in among:
        return among.index(label)
    *texts, text = (str(x if (v := parse(x)) is None else v) for x in (*among, label))
    if text in texts:
        return texts.index(text)
    alike = {other for other in texts if other.casefold() == text.casefold()}
    return texts.index(alike.pop()) if len(alike) == 1 else None


def first_repeat(values: Sequence[Hashable]) -> tuple[int, int] | None:
    """Return the positions of the first value that comes a second time, or None if none does."""
    seen: dict[Hashable, int] = {}
    for place, value in enumerate(values):
        if seen.setdefault(value, place) != place:
            return seen[value], place
    return None
