"""One fitted ogive, and the figure of several."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdemog.inference.estimates import delta_method, normal_draws
from jaxdemog.inference.selection import Z_95
from jaxdemog.report.result import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OGIVE_BINS = 15
LOGIT_95 = math.log(19)


@dataclasses.dataclass(frozen=True)
class Ogive:
    """One group's ogive. `estimates` holds x50, x95, and the intercept and slope of the logit."""

    group: str | None
    n: int
    estimates: dict[str, Estimate]
    _covariance: np.ndarray = dataclasses.field(repr=False)
    observed: pd.DataFrame = dataclasses.field(repr=False)

    @property
    def _coefficients(self) -> np.ndarray:
        return np.array([self.estimates[name].value for name in ("intercept", "slope")])

    def predict(self, x: np.ndarray) -> pd.DataFrame:
        from scipy.special import expit

        design = np.column_stack([np.ones_like(x), x])
        logit = design @ self._coefficients
        reach = Z_95 * delta_method(design, self._covariance)
        band = {"mature": logit, "lower": logit - reach, "upper": logit + reach}
        return pd.DataFrame({"group": self.group, "x": x} | {k: expit(v) for k, v in band.items()})

    def draws(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        # A falling ogive has no x95 above its x50.
        fit = self._coefficients, self._covariance
        intercept, slope = normal_draws(*fit, n, rng, possible=lambda drawn: drawn[:, 1] > 0).T
        return pd.DataFrame({"x50": -intercept / slope, "x95": (LOGIT_95 - intercept) / slope})


def ogive_figure(models: Sequence[Ogive], column: str) -> Figure:
    """The ogive with its band, over the share mature in classes of age or size."""
    from jaxdemog.report.style import group_panels, plain

    figure, places = group_panels([model.group for model in models])
    for (axes, colour, prefix), model in zip(places, models, strict=True):
        x, mature, total = model.observed[["x", "mature", "total"]].to_numpy().T
        edges = x if len(x) <= 2 * _OGIVE_BINS else np.linspace(x[0], x[-1], _OGIVE_BINS + 1)[:-1]
        classes = np.unique(np.digitize(x, edges), return_inverse=True)[1]
        examined = np.bincount(classes, total)
        centres, shares = (np.bincount(classes, sums) / examined for sums in (x * total, mature))
        area = 10 + 70 * examined / examined.max()
        axes.scatter(centres, shares, area, colour, alpha=0.5, linewidths=0)
        curve, x50 = model.predict(np.linspace(x[0], x[-1], 200)), model.estimates["x50"].value
        axes.fill_between(curve["x"], curve["lower"], curve["upper"], color=colour, alpha=0.2, lw=0)
        axes.plot(curve["x"], curve["mature"], color=colour, label=f"{prefix}x50 = {x50:.4g}")
        axes.vlines(x50, 0, 0.5, colour, ":")
        axes.set(xlabel=plain(column), ylabel="share mature, with 95 % band")
        axes.legend(frameon=False, fontsize="small", loc="upper left")
    return figure
