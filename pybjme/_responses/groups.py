"""The groups of the respondents, and how those of new respondents are matched with a fit's."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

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
        """With that group first, for a fit. By default the first stays first."""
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
        codes = self.codes and tuple(self.codes[g] for g in order)
        return replace(self, labels=labels, codes=codes, numbers=np.argsort(order)[self.numbers])

    def within(self, kept: NDArray[np.bool_]) -> "Groups":
        """Those of the data's respondents who are `kept`, all of whom have a group."""
        rows = kept if self.kept is None or len(kept) == len(self.numbers) else kept[self.kept]
        present, numbers = np.unique(self.numbers[rows], return_inverse=True)
        labels, codes = (
            own and tuple(own[g] for g in present) for own in (self.labels, self.codes)
        )
        return replace(self, labels=labels, codes=codes, numbers=numbers, kept=kept)

    def like(self, fitted: "Groups") -> "Groups":
        """These respondents, numbered by the groups of a fit."""
        places = fitted.places(self.labels, self.codes)
        if unseen := [label for label, g in zip(self.labels, places, strict=True) if g is None]:
            raise InputError(
                f"The fit has no group {listing(unseen)}; its groups are {fitted.listed()}. "
                "Give these respondents one of those, or fit again with them included."
            )
        return replace(fitted, numbers=np.array(places, np.intp)[self.numbers], kept=self.kept)

    def with_saved(self, codes: Any, missing: Any, kept: NDArray[np.bool_] | None) -> "Groups":
        """With the fields that a saved fit may lack."""
        is_short = kept is not None and kept.sum() != len(self.numbers)
        if is_short or len(codes) not in (0, len(self.labels)):
            raise ValueError("the groups' codes or rows do not suit the groups")
        return replace(self, codes=codes, missing=MissingCodes.of(*missing or [()]), kept=kept)

    def places(self, labels: Sequence[Any], codes: Sequence[Any] = ()) -> list[int | None]:
        """The numbers of some groups, by their names or else by their codes."""
        by_name, by_code = [], []
        for label, code in zip(labels, codes or labels, strict=True):
            name = _find(label, self.labels)
            if name is None and codes and not self.codes:  # these names never got a code added
                name = _find(str(label).removesuffix(f" ({code})"), self.labels)
            by_name.append(name)
            # Two files that label a code differently do not mean the same group by it.
            is_bare = not codes or label == code
            by_code.append(_find(code, self.codes if is_bare else self.labels))
        if None in by_name:
            first, second = (by_name, by_code) if None in by_code else (by_code, by_name)
            return [g if g is not None else other for g, other in zip(first, second, strict=True)]
        if None not in by_code and by_code != by_name and not set(labels) <= set(self.labels):
            warn(
                f"The groups {listing(labels)} were matched by name with {self.listed()}. By "
                "their codes they would be other groups; if those are meant, recode them to the "
                "names.",
                DataWarning,
            )
        return by_name

    def listed(self) -> str:
        """The groups, for a message."""
        return listing(self.labels) + f", with the codes {listing(self.codes)}" * bool(self.codes)


def _find(label: Any, among: Sequence[Hashable]) -> int | None:
    """The group 1 of a frame is the group "1" of its file."""
    if isinstance(label, Hashable) and label in among:
        return among.index(label)
    *texts, text = (str(x if (v := parse(x)) is None else v).casefold() for x in (*among, label))
    return texts.index(text) if text in texts else None
