"""How a link looks in a figure. Its colour and marker follow from its name alone.

What comes after a comma or a colon marks a variant, as in ``precoded, perfect knowledge``. Curves
of one colour differ in their dashes and in the filling of their markers.
"""

import hashlib
import re
from collections.abc import Sequence
from typing import Any

Style = dict[str, Any]

_RESERVED = {
    "precoded": ("tab:blue", "o"),
    "conventional": ("tab:orange", "s"),
    "precoded-rzf": ("tab:green", "^"),
    "ofdm": ("tab:red", "D"),
    "predicted": ("tab:purple", "P"),
    "iterative": ("tab:brown", "X"),
    "precoded-thp": ("tab:cyan", "p"),
}
# Few and far apart: two names with one colour get different dashes, two with like colours do not.
_OTHER_COLOURS = ("black", "deeppink", "goldenrod", "teal", "indigo", "darkgray", "yellowgreen")
_OTHER_MARKERS = "<>d*"
# Seven dashes and five fillings come round together only after 35 curves.
_DASHES = (
    *("-", "--", ":", "-."),
    *((0, (8, 2)), (0, (4, 1.5, 1, 1.5, 1, 1.5)), (0, (2, 4))),
)
_FILLINGS = ("full", "none", "left", "bottom", "right")


def styles_of(names: Sequence[str]) -> list[Style]:
    """Keywords of ``Axes.plot`` for each curve of a figure, given the name of its link."""
    parts = [re.split("[,:]", name, maxsplit=1) for name in names]
    styles: dict[int, Style] = {}
    next_free: dict[str, int] = {}
    # The solid line is kept for the link itself, whether or not it is in this figure.
    for index in sorted(range(len(names)), key=lambda index: len(parts[index])):
        link, *variant = parts[index]
        colour, marker = _colour_and_marker(link.strip().casefold())
        turn = max(next_free.get(colour, 0), len(variant))
        next_free[colour] = turn + 1
        styles[index] = {
            "color": colour,
            "marker": marker,
            "markersize": 5.5,
            "linestyle": _DASHES[turn % len(_DASHES)],
            "fillstyle": _FILLINGS[turn % len(_FILLINGS)],
        }
    return [styles[index] for index in range(len(names))]


def _colour_and_marker(link: str) -> tuple[str, str]:
    if link in _RESERVED:
        return _RESERVED[link]
    # Python's own hash differs from run to run.
    number = int.from_bytes(hashlib.sha256(link.encode(errors="replace")).digest())
    rest, colour = divmod(number, len(_OTHER_COLOURS))
    return _OTHER_COLOURS[colour], _OTHER_MARKERS[rest % len(_OTHER_MARKERS)]
