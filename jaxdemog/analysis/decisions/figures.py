"""Figures of a choice: scenarios side by side, a plan, and what more risk would buy."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxdemog.report.style import BLUE, GREY, VERMILION, panels, plain
from jaxdemog.report.tables import percent

_MOST_OUTPUTS = 4


def scenarios(found: Mapping[str, Mapping[str, Any]]) -> Figure:
    """For each output, its spread in each scenario, and that of its change from the baseline."""
    columns, places = (
        list(next(iter(found.values()))["summary"])[:_MOST_OUTPUTS],
        -np.arange(len(found)),
    )
    figure, several = panels(2 * len(columns), columns=2, size=(4.6, 1.3 + 0.42 * len(found)))
    labels = [
        f"{plain(name)}\ndeclines in {percent(one['share_declining'])}, "
        f"best in {percent(one['chance_best'])}"
        for name, one in found.items()
    ]
    for i, axes in enumerate(several):
        column, kind = columns[i // 2], ("summary", "difference")[i % 2]
        rows = pd.DataFrame([one[kind][column] for one in found.values()])
        axes.hlines(places, rows["2.5%"], rows["97.5%"], color=BLUE, linewidth=1)
        axes.hlines(places, rows["25%"], rows["75%"], color=BLUE, linewidth=4)
        axes.plot(rows["mean"], places, "o", color=VERMILION)
        if i % 2 or column == "growth_rate":
            axes.axvline(0 if i % 2 else 1, color=GREY, linestyle=":")
        axes.set_yticks(places, [""] * len(found) if i % 2 else labels, fontsize="small")
        axes.set(
            xlabel=plain(f"change in {column}" if i % 2 else column), ylim=(0.5 - len(found), 0.5)
        )
    figure.suptitle("Mean, with the middle 50 % and 95 % of the draws", fontsize="medium")
    return figure


def plan(changes: pd.DataFrame) -> Figure:
    """Each free parameter within its range, before and after."""
    figure, (axes,) = panels(size=(6.4, 1.4 + 0.24 * len(changes)))
    places = -np.arange(len(changes))
    axes.plot(changes["before"], places, "o", color=GREY, fillstyle="none", label="before")
    axes.plot(changes["after"], places, "o", color=BLUE, label="the plan")
    axes.set_yticks(places, map(plain, changes.index))
    axes.set(xlabel="value", ylim=(0.5 - len(changes), 0.5))
    figure.legend(loc="outside upper left", ncols=2, frameon=False)
    return figure


def trade_off(curve: pd.DataFrame, limited: str, objective: str, chosen: float) -> Figure:
    figure, (axes,) = panels()
    axes.plot(curve["limit"], curve["objective"], "o-", color=BLUE)
    axes.axvline(chosen, color=VERMILION, linestyle="--", label="the limit asked for")
    axes.set(xlabel=f"limit on {plain(limited)}", ylabel=f"best {plain(objective)}")
    axes.legend(frameon=False)
    return figure
