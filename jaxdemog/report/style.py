"""The look that all figures share. No matplotlib setting is changed, and pyplot is not used."""

import io
import math
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, YELLOW, GREY = "#CC79A7", "#56B4E9", "#F0E442", "#555555"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY, YELLOW)
SEQUENTIAL = "viridis"
DIVERGING = "RdBu"
DOTS_PER_INCH = 130
_MOST_IN_ONE_PANEL = 3


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Show in a notebook even when pyplot was never imported."""
        return png(self)


def png(figure: Figure) -> bytes:
    """The figure as a PNG file's content."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DOTS_PER_INCH)
    return buffer.getvalue()


def panels(
    count: int = 1, *, columns: int = 3, size: tuple[float, float] = (6.4, 4.2)
) -> tuple[Figure, list[Any]]:
    """A new figure and its `count` axes, each `size` inches, in rows of `columns`."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = _Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel in axes:
        panel.set_prop_cycle(color=COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: object) -> str:
    """Users' text as a label: never read as mathematics, nor hidden from a legend."""
    label = str(text).encode(errors="backslashreplace").decode().replace("$", r"\$")
    return " " + label if label.startswith("_") else label


def group_panels(names: Sequence[str | None]) -> tuple[Figure, list[tuple[Any, str, str]]]:
    """A panel, a colour and a legend prefix for each group. A few groups share one panel."""
    if len(names) <= _MOST_IN_ONE_PANEL:
        figure, (axes,) = panels()
        prefixes = ["" if name is None else f"{plain(name)}: " for name in names]
        return figure, [(axes, COLOURS[i], prefix) for i, prefix in enumerate(prefixes)]
    figure, several = panels(len(names), size=(4.4, 3.3))
    for axes, name in zip(several, names, strict=True):
        axes.set_title(plain(name))
    return figure, [(axes, BLUE, "") for axes in several]
