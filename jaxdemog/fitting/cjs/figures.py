"""Figures of mark-recapture: rates by occasion and along a covariate, and the bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxdemog.fitting.cjs.rates import BOUNDARY, ESTIMATE, FIXED, NOT_ESTIMABLE, OK
from jaxdemog.report.style import BLUE, COLOURS, GREY, SKY, VERMILION, panels, plain

if TYPE_CHECKING:
    from jaxdemog.fitting.cjs.bootstrap import Bootstrap
    from jaxdemog.fitting.cjs.estimate import FittedModel

Predict = Callable[..., pd.DataFrame]  # a fit's `predict`

_MOST_TICKS = 16
_MOST_IN_LEGEND = 12
_CURVE_POINTS = 60
_MARKERS = "osD^vP<>h"


def _rate_label(occasions: Sequence[str], parameter: str) -> str:
    if parameter == "p":
        return "Recapture probability (per occasion)"
    is_yearly = all(x[:4].isdigit() and len(x.split(".")[0]) >= 4 for x in occasions)
    return f"Apparent survival (per {'year' if is_yearly else 'unit of time'})"


def _series(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """The table split by its columns of labels, with a legend entry for each part."""
    labels = table.columns[: list(table.columns).index(ESTIMATE[0])]
    keys = [name for name in labels if table[name].nunique() > 1 and name != "_x"]
    if not keys:
        yield "", table
        return
    for values, part in table.groupby(keys, sort=False):
        words = (
            f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}"
            for key, value in zip(keys, values, strict=True)
        )
        yield plain(", ".join(words)), part


def _ticks(axes: Any, labels: Sequence[str]) -> None:
    step = -(-len(labels) // _MOST_TICKS)
    crowded = sum(len(label) + 1 for label in labels[::step]) > 55
    slant = {"rotation": 45, "ha": "right"} if crowded else {}
    axes.set_xticks(range(len(labels))[::step], [plain(x) for x in labels[::step]], **slant)
    axes.set_xlim(-0.6, len(labels) - 0.4)


def _finish(figure: Figure, axes: Any, model: FittedModel, rate: str) -> Figure:
    axes.set(ylim=(-0.03, 1.03), ylabel=rate)
    axes.set_title(plain(f"{model.name}, with 95 % intervals"), fontsize="medium", wrap=True)
    n_entries = len(axes.get_legend_handles_labels()[0])
    if 0 < n_entries <= _MOST_IN_LEGEND:
        figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure


def by_occasion(
    predict: Predict, model: FittedModel, occasions: Sequence[str], parameter: str
) -> Figure:
    """The best model's rate on each occasion, or by time since marking if it depends on that."""
    figure, (axes,) = panels()
    table = predict(parameter)
    if "age" in table and "occasion" not in table:
        across, places = "age", list(dict.fromkeys(table["age"]))
        axes.set_xlabel("Time since first release")
    else:
        across, places = "occasion", list(occasions[:-1] if parameter == "phi" else occasions[1:])
        axes.set_xlabel("Start of interval" if parameter == "phi" else "Occasion")
        if across not in table:
            table = pd.DataFrame({across: places}).merge(table, how="cross")
    # The mean of a covariate that changes over time is no reason for another series.
    covariates = model.predictors[parameter].covariates
    changing = [
        x for x in covariates if x in table and table.groupby(across)[x].mean().nunique() > 1
    ]
    table = table.drop(columns=changing)
    table.insert(0, "_x", table.pop(across).map(places.index))

    series = list(_series(table))
    for i, (label, part) in enumerate(series):
        x = part["_x"] + 0.6 * ((i + 0.5) / len(series) - 0.5)
        colour, marker = COLOURS[i % len(COLOURS)], _MARKERS[i % len(_MARKERS)]
        free, edge = part["status"] == OK, part["status"].isin([BOUNDARY, FIXED])
        axes.vlines(x[free], part["lower"][free], part["upper"][free], color=colour)
        axes.plot(x[free], part["value"][free], marker, color=colour, label=label)
        axes.plot(x[edge], part["value"][edge], marker, color=colour, markerfacecolor="white")
    if table["status"].isin([BOUNDARY, FIXED]).any():
        axes.plot([], "o", color=GREY, markerfacecolor="white", label="on the boundary, or fixed")
    for x, part in table.groupby("_x"):
        if (part["status"] == NOT_ESTIMABLE).all():
            axes.text(x, 0.5, NOT_ESTIMABLE, rotation=90, ha="center", va="center", color=GREY)
    _ticks(axes, places)
    return _finish(figure, axes, model, _rate_label(occasions, parameter))


def along_covariate(
    predict: Predict, model: FittedModel, occasions: Sequence[str], parameter: str, name: str
) -> Figure:
    """A rate over the observed range of a covariate, with its band."""
    figure, (axes,) = panels()
    values = np.linspace(*model.predictors[parameter].covariate_ranges()[name], _CURVE_POINTS)
    given: dict[str, Any] = {name: values}
    table = predict(parameter, **given)
    # The values given are the last of the labels, under a name that may have had to change.
    table = table.rename(columns={table.columns[list(table.columns).index("value") - 1]: "_x"})
    series = list(_series(table))
    for i, (label, part) in enumerate(series):
        colour, shade = COLOURS[i % len(COLOURS)], 0.25 / np.sqrt(len(series))
        style = ("-", "--", ":")[i // len(COLOURS) % 3]
        axes.fill_between(part["_x"], part["lower"], part["upper"], color=colour, alpha=shade, lw=0)
        axes.plot(part["_x"], part["value"], style, color=colour, label=label)
    axes.set_xlabel(plain(f"{name} (in the data's units)"))
    return _finish(figure, axes, model, _rate_label(occasions, parameter))


def simulated_deviances(test: Bootstrap) -> Figure:
    """Where the observed deviance lies among those of data that fit by construction."""
    figure, (axes,) = panels()
    axes.hist(test.deviances.round(4), bins=30, color=SKY, label="simulated from the model")
    axes.axvline(test.observed, color=VERMILION, label="observed")
    n = len(test.deviances)
    chance = f"P = {test.p_value:.3g}" if test.p_value else f"P < {1 / n:.2g}"
    axes.set_title(plain(f"{test.model}: {chance}, c-hat {test.c_hat:.3g}"), fontsize="medium")
    axes.set(xlabel="Deviance", ylabel=f"Replicates (of {n:,})")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure


def animals_seen(occasions: Sequence[str], new: np.ndarray, again: np.ndarray) -> Figure:
    """Animals seen on each occasion, for the first time and again."""
    figure, (axes,) = panels()
    axes.bar(range(len(occasions)), again, color=BLUE, label="seen before")
    axes.bar(range(len(occasions)), new, bottom=again, color=SKY, label="new")
    axes.set(xlabel="Occasion", ylabel="Animals seen")
    axes.locator_params(axis="y", integer=True)
    _ticks(axes, occasions)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure
