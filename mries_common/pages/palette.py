"""Colours. A region or a device keeps its colour throughout a page."""

import colorsys
from collections.abc import Iterable

INK, MUTED, PALE, ALARM = "#1c2733", "#9aa5b1", "#c9d1d9", "#b3261e"
SLATE, METERED, PLANNED, AMBER, LIMIT = "#5b6b7c", "#7f8fa0", "#1f83c9", "#d9960f", "#d9534a"
"""These show on light and on dark pages."""
# Okabe and Ito's colours, which colour-blind readers can tell apart, without their pale yellow.
_FIRST = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7b5ea7", "#8c6d31")


def colours(names: Iterable[str]) -> dict[str, str]:
    return {name: _colour(index) for index, name in enumerate(dict.fromkeys(names))}


def _colour(index: int) -> str:
    if index < len(_FIRST):
        return _FIRST[index]
    # Steps of the golden angle keep neighbours in the list far apart in hue.
    red, green, blue = colorsys.hls_to_rgb(index * 0.381966 % 1, (0.34, 0.46)[index % 2], 0.55)
    return f"#{int(red * 255):02x}{int(green * 255):02x}{int(blue * 255):02x}"
