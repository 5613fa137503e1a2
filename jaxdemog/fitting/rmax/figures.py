"""Figures of rmax."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from jaxdemog.report.style import BLUE, GREY, VERMILION, panels, plain

if TYPE_CHECKING:
    import pandas as pd

_MOST_SPECIES_NAMED = 120


def rmax_figure(draws: pd.DataFrame) -> Figure:
    """The distribution of rmax, with that of fishing mortality if it is known."""
    figure, (axes,) = panels()
    shown = {"rmax": ("rmax", BLUE), "fishing_mortality": ("fishing mortality, Z - M", VERMILION)}
    for column, (label, colour) in shown.items():
        if column not in draws:
            continue
        low, high = np.quantile(draws[column], [0.001, 0.999])
        if high - low < 1e-9:
            axes.axvline(low, color=colour, label=f"{label} = {low:.3g}")
        else:
            look = {"color": colour, "alpha": 0.6, "label": label}
            axes.hist(draws[column], 50, range=(low, high), density=True, **look)
    axes.set(xlabel="rate (per year)", ylabel="density", yticks=[])
    axes.legend(frameon=False)
    return figure


def ranking_figure(table: pd.DataFrame) -> Figure:
    """Each species' rmax with its interval, the least productive at the top."""
    named = len(table) <= _MOST_SPECIES_NAMED
    figure, (axes,) = panels(size=(7.0, max(2.5, 1 + 0.16 * len(table)) if named else 6.0))
    place, published = np.arange(1, len(table) + 1), table["lower"].isna().to_numpy()
    axes.hlines(place, table["lower"], table["upper"], BLUE)
    axes.plot(
        table["rmax"][~published], place[~published], "o", color=BLUE, ms=5, label="estimated"
    )
    if published.any():
        axes.plot(table["rmax"][published], place[published], ".", color=GREY, label="published")
        axes.legend(frameon=False, loc="upper right")
    if named:
        axes.set_yticks(place, [plain(name[:50]) for name in table["species"]], fontsize="small")
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel="rmax (per year), with 95 % of draws", ylim=(len(table) + 0.7, 0.3))
    axes.set_ylabel("" if named else "rank")
    return figure
