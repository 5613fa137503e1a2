"""Figures of an integrated fit. Each shows at most the first few dozen of its subjects."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdemog.analysis.risk.figures import bands
from jaxdemog.fitting.growth.figures import prior_and_posterior
from jaxdemog.report.style import BLUE, VERMILION, panels, plain

_MOST_PANELS = 36


def _with_legend(figure: Figure) -> Figure:
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper left", ncols=3, frameon=False, fontsize="small")
    return figure


def through_time(table: pd.DataFrame, *, from_zero: bool) -> Figure:
    groups = list(table.groupby("name", sort=False))[:_MOST_PANELS]
    figure, several = panels(len(groups), size=(4.4, 3.3))
    for axes, (name, rows) in zip(several, groups, strict=True):
        bands(axes, rows["year"], rows)
        axes.set(xlabel="year", ylabel=plain(name), ylim=(0 if from_zero else None, None))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return _with_legend(figure)


def predictions(table: pd.DataFrame) -> Figure:
    """Each observation beside the range of its replicates."""
    # Resightings are predicted among those known to be alive. On the last occasion that is all.
    last = table.groupby(["data_set", "quantity"]).cumcount(ascending=False) == 0
    certain = last & (table["quantity"] == "resightings") & (table["2.5%"] == table["97.5%"])
    table = table[~certain]
    groups = list(table.groupby(["data_set", "quantity"], sort=False))[:_MOST_PANELS]
    figure, several = panels(len(groups), size=(4.4, 3.3))
    for axes, ((name, quantity), rows) in zip(several, groups, strict=True):
        dated, years = rows["year"].notna().all(), rows.groupby("year")["year"]
        apart = 0.7 * ((years.cumcount() + 0.5) / years.transform("size") - 0.5)
        x = rows["year"] + apart if dated else np.arange(1, len(rows) + 1)
        axes.vlines(x, rows["2.5%"], rows["97.5%"], BLUE, alpha=0.4, label="predicted, 95 %")
        axes.plot(x, rows["median"], "_", color=BLUE, label="median")
        axes.plot(x, rows["observed"], "o", color=VERMILION, markersize=3.5, label="observed")
        axes.set(title=plain(name), xlabel="year" if dated else "row", ylabel=plain(quantity))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return _with_legend(figure)


def priors(prior: pd.DataFrame, posterior: pd.DataFrame) -> Figure:
    names = prior.columns[:_MOST_PANELS]
    figure, several = panels(len(names), columns=4, size=(3.0, 2.6))
    for axes, name in zip(several, names, strict=True):
        prior_and_posterior(axes, prior[name], posterior[name])
        axes.set(xlabel=plain(name), ylabel="density", yticks=[])
    return _with_legend(figure)
