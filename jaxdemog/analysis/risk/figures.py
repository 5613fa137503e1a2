"""Figures of a simulation: a fan of trajectories, and the risk over time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxdemog.report.style import BLUE, GREY, VERMILION, panels, plain


def bands(axes: Any, x: Any, table: Any) -> None:
    """The median of `table`, with its middle 50 % and 95 %."""
    for low, high, label, shade in (("2.5%", "97.5%", "95", 0.15), ("25%", "75%", "50", 0.3)):
        axes.fill_between(
            x,
            table[low],
            table[high],
            color=BLUE,
            alpha=shade,
            linewidth=0,
            label=f"middle {label} %",
        )
    axes.plot(x, table["median"], color=BLUE, linewidth=2, label="median")


def fan(by_year: pd.DataFrame, examples: np.ndarray, counted: str, threshold: float) -> Figure:
    figure, (axes,) = panels()
    lines = axes.plot(by_year.index, examples, color=GREY, linewidth=0.5, alpha=0.6)
    lines[0].set_label("examples")
    bands(axes, by_year.index, by_year)
    axes.axhline(threshold, color=VERMILION, linestyle="--", label="threshold")
    top = 1.1 * max(by_year["97.5%"].max(), threshold)
    if top > 30 * max(by_year["median"].max(), threshold):  # a few have grown without bound
        axes.set_yscale("symlog", linthresh=max(threshold, 1))
    axes.set(xlabel="year", ylabel=plain(counted), ylim=(0, top), xmargin=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper left", ncols=3, frameon=False)
    return figure


def risk_curve(by_year: pd.DataFrame, counted: str, threshold: float) -> Figure:
    figure, (axes,) = panels()
    risk, reach = by_year["extinction_risk"], 1.96 * by_year["risk_se"]
    axes.fill_between(
        by_year.index, risk - reach, risk + reach, color=VERMILION, alpha=0.25, linewidth=0
    )
    axes.plot(by_year.index, risk, color=VERMILION, linewidth=2, clip_on=False, zorder=3)
    label = f"chance that {plain(counted)} has been below {threshold:.5g}"
    axes.set(
        xlabel="year", ylabel=label, ylim=(0, min(1.02, max(1.2 * risk.max(), 0.01))), xmargin=0
    )
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
