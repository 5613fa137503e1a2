"""Figures of one projection matrix, and of the growth rates of many."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdemog.io.matrices import Matrix
from jaxdemog.report import style

if TYPE_CHECKING:
    import pandas as pd

MOST_BARS = 15

_MOST_TICKS = 20
_MOST_ANNOTATED = 10
_LONGEST_LABEL = 24


def label(name: object) -> str:
    """A stage or transition as a short label."""
    ends = [
        end if len(end) <= _LONGEST_LABEL else end[: _LONGEST_LABEL - 1] + "\u2026"
        for end in str(name).split(" -> ")
    ]
    return style.plain(" \u2192 ".join(ends))


def bars(axes: Any, names: Sequence[object], series: Mapping[str, Any], title: str) -> None:
    """Horizontal bars for the first few names, from the top down, side by side for each series."""
    shown = min(len(names), MOST_BARS)
    height = 0.8 / len(series)
    for index, (name, values) in enumerate(series.items()):
        offset = (index - (len(series) - 1) / 2) * height
        axes.barh(np.arange(shown) + offset, np.asarray(values)[:shown], height, label=label(name))
    axes.set_yticks(range(shown), [label(name) for name in names[:shown]])
    axes.invert_yaxis()
    axes.axvline(0, color=style.GREY, linewidth=0.8)
    axes.locator_params(axis="x", nbins=5)
    axes.set_title(title + (f" (largest {shown} of {len(names):,})" if shown < len(names) else ""))
    if len(series) > 1:
        axes.legend(frameon=False)


def elasticity_bars(transitions: pd.DataFrame, parameters: pd.DataFrame | None) -> Figure:
    """The transitions, and a model's parameters, to which growth rate responds most."""
    tables = {"Transitions": transitions}
    if parameters is not None:
        tables["Parameters"] = parameters.sort_values("elasticity", key=abs, ascending=False)
    figure, panels = style.panels(len(tables))
    for axes, (title, table) in zip(panels, tables.items(), strict=True):
        bars(axes, list(table.index), {"elasticity": table["elasticity"]}, title)
        axes.set_xlabel("Elasticity of growth rate (% per %)")
    return figure


def _stage_ticks(axis: Any, stages: Sequence[str], **text: Any) -> None:
    ticks = range(0, len(stages), -(-len(stages) // _MOST_TICKS))
    axis.set_ticks(ticks, [label(stages[tick]) for tick in ticks], **text)


def _stages_along_x(axes: Any, stages: Sequence[str]) -> None:
    _stage_ticks(axes.xaxis, stages, rotation=45, ha="right", rotation_mode="anchor")


def heat_maps(matrix: Matrix, sensitivity: np.ndarray, elasticity: np.ndarray) -> Figure:
    """Sensitivity and elasticity laid out as the matrix is, for the transitions that occur."""
    figure, panels = style.panels(2, size=(5.8, 5.0))
    occurs = matrix.A > 0
    arrays = {"Sensitivity": sensitivity, "Elasticity": elasticity}
    for axes, (title, values) in zip(panels, arrays.items(), strict=True):
        image = axes.imshow(np.where(occurs, values, np.nan), cmap=style.SEQUENTIAL, vmin=0)
        figure.colorbar(image, ax=axes, shrink=0.8, label=f"{title} of growth rate")
        axes.set(title=title, xlabel="From stage", ylabel="To stage")
        _stages_along_x(axes, matrix.stages)
        _stage_ticks(axes.yaxis, matrix.stages)
        for i, j in np.argwhere(occurs) if len(values) <= _MOST_ANNOTATED else ():
            colour = "black" if image.norm(values[i, j]) > 0.6 else "white"
            text = f"{values[i, j]:.2f}" if values[i, j] < 10 else f"{values[i, j]:.0f}"
            axes.text(j, i, text, ha="center", va="center", color=colour, fontsize=8)
    return figure


def stage_bars(by_stage: pd.DataFrame) -> Figure:
    """The stable stage distribution beside reproductive value."""
    figure, (left, right) = style.panels(2, size=(5.4, 4.2))
    positions = np.arange(len(by_stage))
    left.bar(positions, 100 * by_stage["stable_stage"], color=style.BLUE)
    left.set(title="Stable stage distribution", ylabel="Share of the population (%)")
    right.bar(positions, by_stage["reproductive_value"], color=style.GREEN)
    right.set(title="Reproductive value", ylabel="Relative value of one individual")
    for axes in (left, right):
        _stages_along_x(axes, list(by_stage.index))
        axes.set_xlabel("Stage")
    return figure


def life_table(table: pd.DataFrame) -> Figure:
    """Survivorship and fecundity by age."""
    figure, (left, right) = style.panels(2, size=(5.4, 4.0))
    marker = "o" if len(table) <= 30 else None
    left.semilogy(table.index, table["survivorship"], marker=marker)
    left.set(title="Survivorship", ylabel="Share of the cohort alive")
    right.plot(table.index, table["fecundity"], marker=marker, color=style.VERMILION)
    right.set(title="Fecundity", ylabel="Offspring per survivor per time step", ylim=(0, None))
    for axes in (left, right):
        axes.set_xlabel("Age (time steps)")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def growth_rates(rates: np.ndarray) -> Figure:
    """How growth rates are spread. The few enormous ones of real collections are left off."""
    figure, (axes,) = style.panels()
    rates = rates[np.isfinite(rates)]
    top = max(1.5, 1.1 * np.quantile(rates, 0.95)) if rates.size else 1.5
    axes.hist(rates, bins=np.linspace(0, top, 61))
    axes.axvline(1, color=style.GREY, linestyle="--")
    beyond = f"; {np.sum(rates > top):,} above {top:.3g} not shown" if (rates > top).any() else ""
    axes.set_title(textwrap.fill(f"Growth rates of {rates.size:,} matrices{beyond}", 60))
    axes.set(xlabel="Growth rate (per time step)", ylabel="Matrices")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
