"""The figure of a catch curve."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from jaxdemog.report.style import BLUE, GREY, panels, plain


def catch_curve_figure(catch: pd.DataFrame, z: float, subsamples: np.ndarray | None) -> Figure:
    """Catch at age on a log scale with the fitted decline, and Z over the subsamples."""
    figure, several = panels(1 if subsamples is None else 2, size=(5.6, 4.2))
    _draw(several[0], catch, z)
    if subsamples is not None:
        several[1].hist(subsamples, 50, color=BLUE)
        several[1].set(xlabel="total mortality Z (per unit of age)", ylabel="subsamples")
    return figure


def catch_curves_figure(curves: Mapping[str, tuple[pd.DataFrame, float]]) -> Figure:
    """A panel for each group's catch and Z."""
    figure, several = panels(len(curves), size=(4.6, 3.5))
    for axes, (group, curve) in zip(several, curves.items(), strict=True):
        _draw(axes, *curve)
        axes.set_title(plain(group))
    return figure


def _draw(axes: Axes, catch: pd.DataFrame, z: float) -> None:
    caught = catch[catch["catch"] > 0]
    used, unused = caught[caught["used"]], caught[~caught["used"]]
    axes.plot(used["age"], used["catch"], "o", color=BLUE, label="used")
    if len(unused):
        axes.plot(
            unused["age"], unused["catch"], "o", color=GREY, fillstyle="none", label="not used"
        )
    axes.fill_between(used["age"], used["lower"], used["upper"], color=BLUE, alpha=0.2, lw=0)
    axes.plot(used["age"], used["fitted"], color=BLUE, label=f"Z = {z:.3g}, 95 % band")
    axes.set(xlabel="age", ylabel="catch (log scale)", yscale="log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2.5, 0.5)))
    axes.legend(frameon=False)
