"""A sweep's distribution of an output, and its elasticities."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxdemog.report.style import BLUE, VERMILION, panels, plain

STABLE_AT_ONE = ("growth_rate", "net_reproductive_rate")

_LABELS = {
    "growth_rate": "Population growth rate λ (per time step)",
    "net_reproductive_rate": "Net reproductive rate R0 (offspring per lifetime)",
    "generation_time": "Generation time (time steps)",
    "generation_time_parent_age": "Mean age of parents (time steps)",
    "generation_time_cohort": "Cohort generation time (time steps)",
}
_MOST_BARS = 25


def label(column: str) -> str:
    """An axis label for a column, with its unit where that is known."""
    return _LABELS.get(column, plain(column))


def distribution(histogram: pd.DataFrame, column: str) -> Figure:
    """A histogram. For a growth rate, the part that declines has its own colour."""
    figure, (axes,) = panels()
    edges = np.append(histogram["from"], histogram["to"].iloc[-1])
    share = 100 * histogram["count"].to_numpy() / max(histogram["count"].sum(), 1)
    if column in STABLE_AT_ONE:
        for cut, colour, name in (
            (np.minimum(edges, 1), VERMILION, "declining"),
            (np.maximum(edges, 1), BLUE, "growing"),
        ):
            if cut[0] < cut[-1]:
                axes.stairs(share * (np.diff(cut) > 0), cut, fill=True, color=colour, label=name)
        axes.axvline(1, color="black", linewidth=1, label="stable")
        axes.legend(frameon=False)
    else:
        axes.stairs(share, edges, fill=True)
    axes.set(xlabel=label(column), ylabel="Share of combinations (% in each bin)")
    return figure


def elasticities(ranked: Sequence[tuple[str, Mapping[str, float]]]) -> Figure:
    """Mean elasticities, with the range of the middle 95 % of combinations."""
    shown = ranked[:_MOST_BARS]
    figure, (axes,) = panels(size=(6.4, 1.8 + 0.3 * len(shown)))
    mean, low, high = (
        np.array([row[key] for _, row in shown]) for key in ("mean", "2.5%", "97.5%")
    )
    at = np.arange(len(shown))
    axes.barh(at, mean, color=np.where(mean < 0, VERMILION, BLUE))
    axes.hlines(at, low, high, color="black")
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(at, [plain(name) for name, _ in shown])
    cut = f"; the first {len(shown)} of {len(ranked)}" if len(shown) < len(ranked) else ""
    axes.set(xlabel="Elasticity (% change in growth rate for 1 % more)", ylim=(len(at) - 0.5, -0.5))
    axes.set_title(f"Mean, and the middle 95 % of combinations{cut}", fontsize="medium")
    return figure
