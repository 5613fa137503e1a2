"""What `catch_curve` returns: one curve, or one for each group."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdemog.inference.estimates import (
    by_group,
    draw_count,
    draws_by_group,
    estimate_rows,
    generator,
    normal_draws,
    resampled,
    table_of,
)
from jaxdemog.report.result import Estimate, Result, with_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False)
class CatchCurve(Result):
    """Total mortality `z` per unit of age, and `survival`, the share that lives through one.

    Attributes:
        method, group: the estimator, and the group that this curve is of, if there are several.
        catch: by age, the catch, whether it was used, and the fitted catch with its 95 % band.
        c_hat: for Chapman-Robson, the overdispersion; above 1 it has widened the intervals.
        subsampled_z: the median and central 95 % of Z over the subsamples, if any were taken.
    """

    method: str
    z: Estimate
    survival: Estimate
    catch: pd.DataFrame
    c_hat: float
    subsampled_z: Estimate | None
    _subsamples: np.ndarray | None
    _df: float
    _source: str
    _remarks: list[str]
    group: str | None = None

    def draws(self, n: int = 4000, seed: int = 0) -> pd.DataFrame:
        """Draws of `z`: the subsamples if any were taken, else from its sampling distribution."""
        n, rng = draw_count(n), generator(seed)
        if self._subsamples is not None:
            return resampled(pd.DataFrame({"z": self._subsamples}), n, rng)
        drawn = normal_draws(self.z.value, np.array([[self.z.se**2]]), n, rng, self._df)
        return pd.DataFrame(drawn, columns=["z"])

    def _title(self) -> str:
        return f"Catch curve of {self._source} ({self.method})"

    def _finding(self) -> str:
        return f"Total mortality Z is {with_interval(self.z)}."

    def _notes(self) -> Sequence[str]:
        return self._remarks

    def _tables(self) -> dict[str, pd.DataFrame]:
        estimates = {"z": self.z, "survival": self.survival}
        if self.subsampled_z is not None:
            estimates["subsampled_z"] = self.subsampled_z
        return {
            "Estimates (95 % intervals)": table_of(estimate_rows(estimates)),
            "Catch at age": self.catch,
        }

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {"draws": self.draws()}

    def _json(self) -> Mapping[str, Any]:
        names = ("method", "z", "survival", "subsampled_z", "c_hat")
        return {name: getattr(self, name) for name in names} | {
            "catch": self.catch.to_dict("records"),
            "notes": self._remarks,
        }

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.fitting.catch_curve.figures import catch_curve_figure

        return {
            "catch_curve": lambda: catch_curve_figure(self.catch, self.z.value, self._subsamples)
        }


@dataclasses.dataclass(frozen=True, repr=False)
class CatchCurves(Result):
    """Catch curves, one in `models` for each group."""

    models: list[CatchCurve]
    _source: str
    _remarks: list[str]

    def draws(self, n: int = 4000, seed: int = 0, *, group: str | None = None) -> pd.DataFrame:
        """Draws of `z` in one group, or independently in all, with names such as ``z_north``."""
        n, rng, models = draw_count(n), generator(seed), {m.group: m for m in self.models}
        return draws_by_group(models, group, lambda x: models[x].draws(n, int(rng.integers(2**62))))

    def _title(self) -> str:
        return f"Catch curves of {self._source} ({self.models[0].method})"

    def _finding(self) -> str:
        return by_group({m.group: with_interval(m.z) for m in self.models}, "Total mortality Z is")

    def _notes(self) -> Sequence[str]:
        own = (f"Group {m.group!r}: {note}" for m in self.models for note in m._notes())
        return [*self._remarks, *own]

    def _tables(self) -> dict[str, pd.DataFrame]:
        parts = {model.group: model._tables() for model in self.models}
        return {
            caption: pd.concat(
                {group: own[caption] for group, own in parts.items()}, names=["group"]
            )
            .reset_index("group")
            .reset_index(drop=True)
            for caption in self.models[0]._tables()
        }

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {"draws": self.draws()}

    def _json(self) -> Mapping[str, Any]:
        models = [{"group": model.group, **model._json()} for model in self.models]
        return {"models": models, "notes": self._remarks}

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.fitting.catch_curve.figures import catch_curves_figure

        curves = {str(model.group): (model.catch, model.z.value) for model in self.models}
        return {"catch_curve": lambda: catch_curves_figure(curves)}
