"""From a row for each respondent and wave to one row for each respondent.

There are N respondents, T waves and J items. An *instance* is one item at one wave.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack

from pybjme._responses.codebook import Codebook
from pybjme._responses.parts import MemoryPart
from pybjme._responses.responses import Responses
from pybjme._wording import plain


def at_wave(name: Any, wave: Any) -> str:
    """The name of an item or a trait at one wave."""
    return f"{name} @ {plain(wave)}"


def by_respondent(responses: Responses) -> tuple[Responses, NDArray[np.bool_]]:
    """Return responses whose items are the instances that somebody answered, and their mask (T, J).

    The instances are in the order of the waves. The codes are in memory, wherever they were before.
    """
    occasions = responses.occasions
    assert occasions is not None
    n_items, n_waves = responses.n_items, len(occasions.waves)
    cells = vstack([csr_array(part.load()) for part in responses.parts]).tocoo()
    places = occasions.wave_numbers[cells.row] * n_items + cells.col
    is_asked = np.bincount(places, minlength=n_waves * n_items) > 0
    rows, columns = occasions.respondent_numbers[cells.row], is_asked.cumsum()[places] - 1
    codes = np.zeros((len(occasions.respondents), is_asked.sum()), np.int8)
    codes[rows, columns] = cells.data

    waves, items = np.divmod(np.flatnonzero(is_asked), n_items)
    names = [
        at_wave(responses.items[j], occasions.waves[t]) for t, j in zip(waves, items, strict=True)
    ]
    codebook = _repeated(responses.codebook, items.tolist(), names)
    wide = Responses(codebook, (MemoryPart(codes),), occasions.respondents, **occasions.columns)
    return wide, is_asked.reshape(n_waves, n_items)


def _repeated(codebook: Codebook, items: list[int], names: list[str]) -> Codebook:
    """The codebook of the items at these positions, which may repeat, under new `names`."""
    pairs = [(codebook.items[j], name) for j, name in zip(items, names, strict=True)]
    renamed: dict[str, Any] = {
        field: {name: by_item[item] for item, name in pairs if item in by_item}
        for field, by_item in vars(codebook).items()
        if isinstance(by_item, dict)
    }
    categories = tuple(codebook.categories[j] for j in items)
    return replace(Codebook(tuple(names), categories), **renamed)
