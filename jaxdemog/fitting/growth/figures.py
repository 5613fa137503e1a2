"""Figures of growth curves, and of their priors and posteriors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from jaxdemog.core.precision import in_float64
from jaxdemog.report.style import BLUE, GREY, VERMILION, group_panels, panels, plain

if TYPE_CHECKING:
    import pandas as pd

    from jaxdemog.fitting.growth.models import BayesianModel, GrowthModel

    Groups = Mapping[str | None, Sequence[GrowthModel]]

_DASHES = {"von-bertalanffy": "-", "gompertz": "--", "logistic": ":"}


def _animals(data: pd.DataFrame, group: str | None) -> pd.DataFrame:
    return data if group is None else data[data["group"] == group]


def _scatter(axes: Any, x: Any, y: Any, colour: str) -> None:
    axes.plot(x, y, "o", color=colour, markersize=3.5, alpha=0.45, markeredgewidth=0)


@in_float64
def growth_figure(groups: Groups, data: pd.DataFrame, columns: tuple[str, str]) -> Figure:
    """The animals, each curve, and the band of the best."""
    figure, places = group_panels(list(groups))
    for (axes, colour, prefix), (group, models) in zip(places, groups.items(), strict=True):
        animals = _animals(data, group)
        _scatter(axes, animals["age"], animals["size"], colour)
        ages = np.linspace(0, animals["age"].max() * 1.04, 101)
        for model in models:
            band, label = model._band(ages), prefix + model.name
            if model is models[0]:
                axes.fill_between(ages, band["lower"], band["upper"], color=colour, alpha=0.2, lw=0)
                label += ", with 95 % band"
            axes.plot(ages, band["size"], _DASHES[model.name], color=colour, label=label)
        axes.set(xlabel=plain(columns[0]), ylabel=plain(columns[1]))
        axes.legend(frameon=False, fontsize="small", loc="lower right")
    for axes in figure.axes:
        axes.set_ylim(bottom=0)
    return figure


@in_float64
def residual_figure(
    groups: Groups, data: pd.DataFrame, columns: tuple[str, str], error: str
) -> Figure:
    """Residuals of the best curve. If they fan out with age, the error should be lognormal."""
    age, size = map(plain, columns)
    figure, places = group_panels(list(groups))
    for (axes, colour, prefix), (group, models) in zip(places, groups.items(), strict=True):
        animals = _animals(data, group)
        ages, index = np.unique(animals["age"], return_inverse=True)
        grid = ages if len(ages) <= 500 else np.linspace(ages[0], ages[-1], 500)
        fitted = np.interp(ages, grid, models[0]._band(grid)["size"])[index]
        if error == "lognormal":
            residuals, label = np.log(animals["size"] / fitted), f"log of {size} over fitted"
        else:
            residuals, label = animals["size"] - fitted, f"{size} minus fitted"
        _scatter(axes, animals["age"], residuals, colour)
        axes.lines[-1].set_label(prefix + models[0].name)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set(xlabel=age, ylabel=label)
        axes.legend(frameon=False, fontsize="small")
    return figure


def prior_and_posterior(axes: Any, prior: Any, posterior: Any) -> None:
    """The densities of both sets of draws, where the posterior lies."""
    low, high = np.quantile(posterior, [0.001, 0.999])
    edges = np.linspace(max(low - (high - low) / 2, prior.min()), high + (high - low) / 2, 50)
    if not edges[0] < low:
        edges = np.linspace(low, high + (high - low) / 2 + 1e-12, 50)
    for draws, label, colour in ((posterior, "posterior", BLUE), (prior, "prior", VERMILION)):
        density = np.histogram(draws, edges)[0] / len(draws) / np.diff(edges)
        # A line that dropped to 0 at the edges of the panel would look like a limit.
        shape = {"fill": True} if draws is posterior else {"baseline": None, "lw": 1.5}
        axes.stairs(density, edges, label=label, color=colour, **shape)


def prior_figure(models: Sequence[BayesianModel], columns: tuple[str, str]) -> Figure:
    """Each posterior over its prior. Where they coincide, the data have said nothing."""
    age, size = map(plain, columns)
    units = {"l_inf": size, "l0": size, "k": f"per unit of {age}", "t0": age}
    cells = [(model, name) for model in models for name in model._posterior.checks.index]
    figure, several = panels(len(cells), columns=len(cells) // len(models), size=(3.0, 2.8))
    for axes, (model, name) in zip(several, cells, strict=True):
        posterior, prior = model._posterior.draws[name], model._posterior.prior_draws[name]
        prior_and_posterior(axes, prior, posterior)
        axes.set(xlabel=plain(name) + (f" ({units[name]})" if name in units else ""), yticks=[])
        axes.set_ylabel("density" if model.group is None else f"density, {plain(model.group)}")
    figure.legend(
        *several[0].get_legend_handles_labels(), loc="outside upper left", ncols=2, frameon=False
    )
    return figure
