"""Figures of energy budgets, and of the cohorts that couple them to demography."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdemog.report.style import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    panels,
    plain,
)

if TYPE_CHECKING:
    import pandas as pd

    from jaxdemog.bioenergetics.demography import Scenario, WarmingResponse
    from jaxdemog.report.result import Estimate

_MOST_IN_LEGEND = 15  # the styles repeat after this many
_GROWTH_RATE = "Population growth rate (per year)"
_P = "p (proportion of maximum consumption)"


def daily_growth(days: pd.DataFrame, which: str) -> Figure:
    """Weight, consumption and temperature through the run, a line for each fish."""
    figure, axes = panels(3, columns=1, size=(7.0, 2.3))
    labels = {"weight": "Weight (g)", "consumption": "Eaten (g a day)", "temperature": "Water (°C)"}
    time = "date" if "date" in days and days["date"].notna().all() else "day"
    for panel, (column, label) in zip(axes, labels.items(), strict=True):
        for _, fish in days.groupby(level=0):
            panel.plot(fish[time], fish[column], label=plain(fish["fish"].iloc[0]))
        panel.set_ylabel(label)
    axes[0].set_title(f"Daily growth{which}")
    axes[-1].set_xlabel(time.capitalize())
    if days.index.nunique() > 1:
        figure.legend(*axes[0].get_legend_handles_labels(), title="Fish", loc="outside right upper")
    return figure


def budget(energy: pd.DataFrame, which: str) -> Figure:
    """Where each fish's energy went. Reserves that were used up lie to the left of zero."""
    figure, (panel,) = panels(size=(7.0, 2.0 + 0.35 * len(energy)))
    rows, left = np.arange(len(energy)), np.zeros(len(energy))
    for name, values in energy.drop(columns="consumed").items():
        panel.barh(rows, values, 0.6, np.where(values < 0, 0, left), label=name)
        left = left + np.maximum(values.to_numpy(), 0)
    panel.plot(energy["consumed"], rows, "k|", markersize=14, markeredgewidth=2, label="eaten")
    panel.set_yticks(rows, [plain(name) for name in energy.index])
    panel.invert_yaxis()
    panel.use_sticky_edges = False
    panel.set(xlabel="Energy over the run (kJ)", ylabel="Fish", title=f"Energy budget{which}")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def feeding(outcome: pd.DataFrame) -> Figure:
    """Each fish's p against its final weight."""
    figure, (panel,) = panels()
    for status, fish in outcome.dropna(subset="p").groupby("status"):
        panel.plot(fish["final_weight"], fish["p"], ".", label=status, rasterized=True)
    panel.set(xlabel="Final weight (g)", ylabel=_P)
    panel.legend(title="Status", frameon=False)
    return figure


def _styled(scenarios: Mapping[str, Scenario]) -> Iterator[tuple[Scenario, dict[str, Any]]]:
    """Each scenario with its line's style. The baseline is black."""
    # Neighbours differ in dashes, so that one shows through where they coincide.
    colours, dashes = (ORANGE, VERMILION, SKY, BLUE, GREEN, PURPLE, GREY), ("-", "--")
    others = zip(itertools.cycle(dashes), itertools.cycle(colours))
    looks = itertools.chain([("-", "black")], others)
    for (name, scenario), (line, colour) in zip(scenarios.items(), looks, strict=False):
        yield scenario, {"label": plain(name), "color": colour, "linestyle": line}


def _lines(
    panel: Any,
    scenarios: Mapping[str, Scenario],
    values: Callable[[Scenario], np.ndarray | None],
    label: str,
    start: int = 1,
) -> None:
    for scenario, style in _styled(scenarios):
        if (series := values(scenario)) is not None:
            panel.plot(np.arange(len(series)) + start, series, **style)
    panel.set(xlabel="Age (years)", ylabel=label)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))


def _with_legend(figure: Figure, panel: Any) -> Figure:
    lines, labels = panel.get_legend_handles_labels()
    if len(labels) <= _MOST_IN_LEGEND:
        figure.legend(lines, labels, loc="outside right upper", frameon=False)
    return figure


def growth_rates(
    scenarios: Mapping[str, Scenario], spread: Mapping[str, Mapping[str, Estimate]]
) -> Figure:
    """Growth rate in each scenario, with the middle 95 % of any individual-based cohorts."""
    figure, (panel,) = panels(size=(6.4, 1.6 + 0.4 * len(scenarios)))
    for row, (name, (scenario, style)) in enumerate(
        zip(scenarios, _styled(scenarios), strict=True)
    ):
        panel.plot(scenario.growth_rate, row, "o", color=style["color"], markersize=8)
        if name in spread:
            rate = spread[name]["growth_rate"]
            panel.plot([rate.lower, rate.upper], [row, row], color=style["color"])
    panel.axvline(1, color=GREY, linestyle=":")
    panel.set_yticks(range(len(scenarios)), [plain(name) for name in scenarios])
    panel.set(xlabel=_GROWTH_RATE, ylim=(len(scenarios) - 0.5, -0.5))
    panel.set_title("With p held" + ("; bars span 95 % of cohorts" if spread else ""))
    return figure


def weights(scenarios: Mapping[str, Scenario], cohorts: np.ndarray | None) -> Figure:
    """Mean weight at age, shaded over the range of any individual-based cohorts."""
    figure, (panel,) = panels(size=(7.6, 4.2))
    _lines(panel, scenarios, lambda scenario: scenario.weight, "Mean weight (g)")
    for i, (_, style) in enumerate(_styled(scenarios) if cohorts is not None else ()):
        low, high = (extreme.reduce(cohorts[:, i]) for extreme in (np.fmin, np.fmax))  # type: ignore[index]
        ages = np.arange(len(low)) + 1
        panel.fill_between(ages, low, high, color=style["color"], alpha=0.15, linewidth=0)
    panel.set_title("With p held" + ("" if cohorts is None else "; shading spans the cohorts"))
    return _with_legend(figure, panel)


def temperatures(scenarios: Mapping[str, Scenario]) -> Figure:
    """The daily mean temperature that the animals live at."""
    figure, (panel,) = panels(size=(7.6, 4.2))
    _lines(panel, scenarios, lambda scenario: scenario.temperature, "Temperature experienced (°C)")
    panel.set_xlabel("Day of the cohort's year")
    return _with_legend(figure, panel)


def feeding_levels(scenarios: Mapping[str, Scenario]) -> Figure:
    """The p of each age that gives the baseline's weights."""
    figure, (panel,) = panels(size=(7.6, 4.2))
    _lines(panel, scenarios, lambda one: one.recalibrated.p if one.recalibrated else one.p, _P)
    panel.set_title("Feeding that keeps the baseline's weights")
    return _with_legend(figure, panel)


def demography(scenarios: Mapping[str, Scenario]) -> Figure:
    """Vital rates by age, and what the Leslie matrix makes of them."""
    figure, axes = panels(6, size=(4.2, 3.2))
    _lines(axes[0], scenarios, lambda one: np.cumprod(np.r_[1, one.survival]), "Share alive", 0)
    _lines(axes[1], scenarios, lambda one: one.fecundity, "Daughters for each female")
    _lines(axes[2], scenarios, lambda one: one.stable_age, "Share of the stable population", 0)
    _lines(axes[3], scenarios, lambda one: one.reproductive_value, "Reproductive value", 0)
    _lines(axes[4], scenarios, lambda one: one.survival_elasticity, "Elasticity to survival")
    _lines(axes[5], scenarios, lambda one: one.fertility_elasticity, "Elasticity to fertility")
    return _with_legend(figure, axes[0])


def elasticities(by_name: Mapping[str, float]) -> Figure:
    """The elasticity of growth rate to each parameter, the largest first."""
    names = sorted(by_name, key=lambda name: abs(by_name[name]))
    values = np.array([by_name[name] for name in names])
    figure, (panel,) = panels(size=(6.4, 1.2 + 0.24 * len(names)))
    panel.barh([plain(name) for name in names], values, color=np.where(values > 0, BLUE, VERMILION))
    panel.axvline(0, color=GREY, linewidth=0.8)
    panel.set_xlabel("Elasticity of growth rate (% for each 1 %)")
    return figure


def warming(responses: Mapping[str, WarmingResponse]) -> Figure:
    """Growth rate against warming, marked where growth stops."""
    figure, (panel,) = panels()
    limits = [found.limit for found in responses.values() if np.isfinite(found.limit)]
    # Far from the limits the population collapses, which would flatten the rest of the curve.
    low, high = (min(0, *limits) - 4, max(0, *limits) + 1) if limits else (-np.inf, np.inf)
    for (movement, found), colour in zip(responses.items(), COLOURS, strict=False):
        shown = (found.warming >= low) & (found.warming <= high)
        label = movement + (f": stops at {found.limit:+.2f} °C" if np.isfinite(found.limit) else "")
        panel.plot(found.warming[shown], found.growth_rate[shown], color=colour, label=label)
        panel.plot(found.limit, 1, "o", color=colour)
    panel.axhline(1, color=GREY, linestyle=":")
    panel.set(xlabel="Warming (°C)", ylabel=_GROWTH_RATE)
    panel.legend(title="Movement", frameon=False)
    return figure


def with_caveat(figure: Figure, reconstructed: list[str]) -> Figure:
    """The figure with a line on its stand-in inputs, as it may be shown without its page."""
    if reconstructed:
        text = plain("Reconstructed inputs: " + ", ".join(reconstructed))
        figure.supxlabel(text, x=0.01, ha="left", fontsize="small", color=GREY)
    return figure
