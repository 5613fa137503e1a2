"""Sensitivity measures as bars with their intervals."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from jaxdemog.report.result import Estimate
from jaxdemog.report.style import panels, plain

_MOST_BARS = 25


def bars(outputs: Mapping[str, Mapping[str, Mapping[str, Estimate]]], axis: str) -> Figure:
    """A panel for each output, and in it a bar for each measure and parameter, in their order."""
    first = next(iter(outputs.values()))
    count = len(next(iter(first.values())))
    shown = min(count, _MOST_BARS)
    figure, axes = panels(len(outputs), columns=2, size=(6.4, 1.8 + 0.2 * shown * len(first)))
    for panel, (output, measures) in zip(axes, outputs.items(), strict=True):
        height = 0.8 / len(measures)
        for i, (name, estimates) in enumerate(measures.items()):
            found = list(estimates.values())[:shown]
            at = np.arange(shown) + (i + 0.5) * height - 0.4
            reach = [e.upper - e.value for e in found]
            panel.barh(at, [e.value for e in found], height, xerr=reach, capsize=2, label=name)
            for y in at[np.isnan([e.value for e in found])]:  # no bar would read as zero
                panel.text(0, y, " not available", va="center", fontsize="small")
        panel.set_yticks(range(shown), [plain(label) for label in estimates][:shown])
        cut = f" (the first {shown} of {count})" if shown < count else ""
        panel.set(xlabel=axis, ylim=(shown - 0.5, -0.5), title=plain(output) + cut)
        panel.axvline(0, color="black", linewidth=0.8)
        if len(measures) > 1:
            panel.legend(frameon=False)
    return figure
