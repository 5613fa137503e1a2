"""Figures of a calibration: how the targets respond, what must change, and the fit to counts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdemog.core.precision import in_float64
from jaxdemog.outputs.table import TABLE
from jaxdemog.report.style import BLUE, GREY, ORANGE, VERMILION, panels, plain

if TYPE_CHECKING:
    import pandas as pd

    from jaxdemog.analysis.calibration.problem import Search
    from jaxdemog.analysis.calibration.targets import Target

_MOST_PARAMETERS = 6
_MOST_TARGETS = 4
_MOST_COLUMNS = 12
_POINTS = 61


def _label(target: Target) -> str:
    unit = TABLE[target.family].unit if target.family in TABLE else ""
    return plain(target.name) + (f" ({unit})" if unit else "")


@in_float64
def response_figure(problem: Search, x: np.ndarray) -> Figure:
    """Each target's quantity against each parameter, with the others at their new values."""
    moved = np.abs(x - problem.anchor)[: len(problem.free)] / problem.scale[: len(problem.free)]
    shown = sorted(np.argsort(-moved, kind="stable")[:_MOST_PARAMETERS])
    targets = problem.targets[:_MOST_TARGETS]
    count = len(shown) * len(targets)
    columns = len(shown) if len(shown) > 1 and len(targets) > 1 else 3
    figure, several = panels(count, columns=columns, size=(6.4, 4.2) if count == 1 else (3.9, 3.2))
    after = problem.outputs(problem.at(x))
    for column, i in enumerate(shown):
        ends = sorted([x[i], problem.anchor[i]])
        margin = max(ends[1] - ends[0], problem.scale[i] / 2)
        low, high = max(ends[0] - margin, problem.low[i]), min(ends[1] + margin, problem.high[i])
        values = np.linspace(low, high, _POINTS)
        curves = np.full((_POINTS, len(problem.targets)), np.nan)
        for row, value in enumerate(values):
            if problem.possible(trial := np.where(np.arange(len(x)) == i, value, x)):
                curves[row] = problem.outputs(problem.at(trial))
        for row, target in enumerate(targets):
            axes = several[row * len(shown) + column]
            axes.plot(values, curves[:, row], color=BLUE)
            axes.axhline(target.value, color=VERMILION, linestyle="--", label="target")
            axes.axvline(problem.anchor[i], color=GREY, linestyle=":", label="value before")
            axes.plot(x[i], after[row], "o", color=BLUE, label="calibrated")
            axes.set(xlabel=plain(problem.free[i]), ylabel=_label(target))
    figure.legend(
        *several[0].get_legend_handles_labels(), loc="outside upper left", ncols=3, frameon=False
    )
    return figure


def changes_figure(changes: pd.DataFrame, alone: pd.DataFrame | None) -> Figure:
    """The change in each parameter, beside the change that would do if it moved alone."""
    figure, (axes,) = panels(size=(6.4, max(2.6, 1.2 + 0.45 * len(changes))))
    before, place = changes["before"], np.arange(len(changes))
    relative = bool((before != 0).all())
    unit = before.abs() / 100 if relative else 1
    together = (changes["after"] - before) / unit
    if alone is None:
        axes.barh(place, together, 0.6, color=BLUE)
    else:
        enough = alone["status"] == "reached"
        single = ((alone["value"] - before) / unit).where(enough, 0)
        axes.barh(place - 0.19, together, 0.36, color=BLUE, label="all together")
        axes.barh(place + 0.19, single, 0.36, color=ORANGE, label="this one alone")
        for row in place[~enough]:
            axes.annotate(
                " not enough alone", (0, row + 0.19), va="center", size="small", color=GREY
            )
        figure.legend(loc="outside upper left", ncols=2, frameon=False)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(place, [plain(name) for name in changes.index])
    axes.set_xlabel("change (%)" if relative else "change (in each parameter's own units)")
    axes.invert_yaxis()
    return figure


def counts_figure(counts: pd.DataFrame, time: str) -> Figure:
    """Each column's counts, with the projection and its band."""
    columns = list(counts.groupby("column", sort=False))[:_MOST_COLUMNS]
    figure, several = panels(len(columns), size=(6.4, 4.2) if len(columns) == 1 else (3.9, 3.2))
    for axes, (name, rows) in zip(several, columns, strict=True):
        axes.fill_between(rows["time"], rows["lower"], rows["upper"], color=BLUE, alpha=0.2, lw=0)
        axes.plot(rows["time"], rows["fitted"], color=BLUE, label="fitted, with 95 % band")
        axes.plot(rows["time"], rows["count"], "o", color=GREY, markersize=4, label="counted")
        axes.set(xlabel=plain(time), ylabel=f"{plain(name)} (number)")
        axes.set_ylim(0, min(axes.get_ylim()[1], 3 * rows[["count", "fitted"]].max().max() + 1))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    several[0].legend(frameon=False, fontsize="small")
    return figure
