"""The colours and the forms of numbers and names that the plots and the report share.

Matplotlib is not imported here, as most reports need none of it and it is slow to load.
"""

import numpy as np

INK, ACCENT, FAINT, WARM = "#1f2933", "#17508f", "#b8c0c8", "#c2571a"
# The middle is grey, so that a small loading differs from a blank, which is an exact zero.
SIGNED = ("#9e1b2c", "#e5917a", "#ededed", "#7db4d6", "#17508f")
_ORDERED = ("#440154", "#443983", "#31688e", "#21918c", "#35b779", "#90d743")  # from viridis
_UNORDERED = (WARM, "#2a9d6f", "#9b59b6", "#d4a017", "#d6568c", "#3bb3d0", "#7a5c3e", "#8a9a1b")


def blended(colours: tuple[str, ...], share: float) -> str:
    """The colour at a `share`, from 0 to 1, of the way along evenly spaced `colours`.

    Colours are "#rrggbb". The two nearest are interpolated linearly in each channel, and a share
    outside that range gives the colour of the nearer end.
    """
    position = min(max(share, 0), 1) * (len(colours) - 1)
    first = min(int(position), len(colours) - 2)
    fraction = position - first
    below, above = (bytes.fromhex(colour[1:]) for colour in colours[first : first + 2])
    channels = (
        round(low + (high - low) * fraction) for low, high in zip(below, above, strict=True)
    )
    return "#" + bytes(channels).hex()


def category_colours(n: int) -> list[str]:
    """Colours for n ordered categories, evenly spaced from dark purple to light green."""
    return [blended(_ORDERED, share) for share in np.linspace(0, 1, n).tolist()]


def option_colours(is_key: list[bool]) -> list[str]:
    """Colours for the options of a multiple-choice item: dark blue for a key, else by its place."""
    return [
        ACCENT if is_right else _UNORDERED[place % len(_UNORDERED)]
        for place, is_right in enumerate(is_key)
    ]


def caption(name: object, limit: int = 48) -> str:
    """Write a name as one printable line of at most `limit` characters, with … if it is cut."""
    text = " ".join("".join(c if c.isprintable() else " " for c in str(name)).split())
    return text if len(text) <= limit else text[: limit - 1] + "…"


def number(value: float, digits: int = 2) -> str:
    """Write a number with `digits` decimals, commas for thousands, a true minus, and no −0."""
    return f"{value:z,.{digits}f}".replace("-", "−")


def text_colour_on(share: float) -> str:
    """White or black, whichever can be read on the colour of `SIGNED` at `share`, from −1 to 1."""
    return "#ffffff" if abs(share) > 0.73 else "#000000"
