"""Figures of change over time, and of comparisons among matrices."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdemog.analysis.matrices.figures import bars, label
from jaxdemog.report import style

if TYPE_CHECKING:
    import pandas as pd

_WIDEST_LINEAR_RANGE = 1e3


def projection(numbers: pd.DataFrame, growth_rate: float) -> Figure:
    """Total size against the long-run path, beside the changing stage structure."""
    figure, (left, right) = style.panels(2)
    time, counts = numbers.index.to_numpy(), numbers.to_numpy()
    total = counts.sum(axis=1)
    with np.errstate(over="ignore"):
        stable = total[0] * growth_rate**time
    left.plot(time, total, label="Projected")
    left.plot(time, stable, "--", color=style.GREY, label="From the stable stage distribution")
    if total.max() > _WIDEST_LINEAR_RANGE * total.min() > 0:
        left.set_yscale("log")
    else:
        left.set_ylim(bottom=0)
    left.set(title="Population size", ylabel="Individuals")
    left.legend(frameon=False)

    # With more stages than colours, neighbours are drawn together.
    groups = np.array_split(np.arange(counts.shape[1]), min(counts.shape[1], len(style.COLOURS)))
    shares = [100 * counts[:, g].sum(axis=1) / np.where(total > 0, total, np.nan) for g in groups]
    ends = [dict.fromkeys(numbers.columns[group[[0, -1]]]) for group in groups]
    right.stackplot(time, shares, labels=[" to ".join(map(label, names)) for names in ends])
    right.set(title="Stage structure", ylabel="Share of the population (%)", ylim=(0, 100))
    right.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
    for axes in (left, right):
        axes.set(xlabel="Time (steps)", xlim=(0, time[-1]))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def contributions(table: pd.DataFrame, design: str) -> Figure:
    """What each transition contributes in a life table response experiment."""
    figure, (axes,) = style.panels(size=(7.4, 5.2))
    shown = list(table.columns[: len(style.COLOURS)])
    title = "Contributions"
    if len(shown) < table.shape[1]:
        title += f" in the first {len(shown)} treatments"
    bars(axes, list(table.index), {name: table[name] for name in shown}, title)
    what = "difference in" if design == "fixed" else "variance of"
    axes.set_xlabel(f"Contribution to the {what} growth rate")
    return figure


def stochastic_elasticity(table: pd.DataFrame) -> Figure:
    """How stochastic growth responds to each transition's mean, and to its variability."""
    figure, (axes,) = style.panels(size=(7.4, 5.2))
    series = {"To its mean": table["elasticity_to_mean"], "To its SD": table["elasticity_to_sd"]}
    bars(axes, list(table.index), series, "Transitions")
    axes.set_xlabel("Elasticity of stochastic growth rate (% per %)")
    return figure


def extinction(table: pd.DataFrame) -> Figure:
    """The chance of having fallen below the threshold, over time."""
    figure, (axes,) = style.panels()
    low, high = 100 * table["lower"], 100 * table["upper"]
    axes.fill_between(
        table.index, low, high, step="post", alpha=0.25, label="95 % simulation error"
    )
    axes.step(table.index, 100 * table["risk"], where="post", color=style.BLUE, label="Risk")
    axes.set(title="Quasi-extinction", xlabel="Time (steps)", xlim=(0, table.index[-1]))
    axes.set(ylabel="Chance of having fallen below the threshold (%)", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    return figure
