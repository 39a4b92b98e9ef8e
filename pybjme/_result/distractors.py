"""The attribute of a fit that describes the options of its multiple-choice items."""

import pandas as pd

from pybjme._assessment.distractors import OptionFigures
from pybjme._result.choices import named_places
from pybjme._result.estimates import Estimates


class DistractorAttributes(Estimates):
    """A part of `Fit`."""

    @property
    def distractors(self) -> pd.DataFrame | None:
        """One row for each option of each multiple-choice item; None without `key`.

        Beside `item`, `option` and `is_key` it has the `share` of the item's answers that are this
        option, its choosers' `mean_score` on the item's main factor, and the `correlation` of
        choosing it with the share of the other multiple-choice items answered right.

        The option "omitted" stands for the codes in `omitted`. The option "missing" stands for
        those whose answer does not count, and its share and correlation are among all respondents.
        """
        codebook = self._record.codebook
        if not codebook.keys:
            return None
        sums = self._post.get("distractors")["sums"]
        rows = [
            (j, place, item, option, option in key.right and place < len(key.options))
            for j, item in enumerate(codebook.items)
            if (key := codebook.keys.get(item))
            for place, option in named_places(key, sums[j]).items()
        ]
        table = pd.DataFrame(rows, columns=["j", "place", "item", "option", "is_key"], dtype=object)
        cells = table.pop("j").to_numpy(int), table.pop("place").to_numpy(int)
        figures = OptionFigures.of(sums)
        return table.astype({"is_key": bool}).assign(
            share=figures.shares[cells],
            mean_score=figures.mean_scores[cells],
            correlation=figures.correlations[cells],
        )
