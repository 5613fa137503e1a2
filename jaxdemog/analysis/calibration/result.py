"""What `calibrate` returns."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdemog.analysis.calibration.problem import Search
from jaxdemog.core.errors import InputError, listed
from jaxdemog.inference.estimates import (
    draw_count,
    estimate_rows,
    generator,
    normal_draws,
    table_of,
)
from jaxdemog.outputs.requests import SLOPES
from jaxdemog.report.result import Estimate, Result, with_interval
from jaxdemog.report.tables import with_errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False)
class Calibration(Result):
    """The calibrated value of each free parameter, in `parameters`.

    Attributes:
        status: "reached", "fitted", "unreachable" or "no convergence".
        targets: by name, each target's value, and the model's `before` and `after`. If it is
            unreachable, `after` is the nearest reachable value.
        alone: if several parameters share one target, what each could do by itself.
        estimates: of a fit, each parameter and initial number with its standard error.
        counts: of a fit to counts, each with its fitted value and 95 % band.
    """

    parameters: dict[str, float]
    status: str
    targets: pd.DataFrame
    _problem: Search
    _x: np.ndarray
    _remarks: list[str]
    alone: pd.DataFrame | None = None
    estimates: dict[str, Estimate] = dataclasses.field(default_factory=dict)
    counts: pd.DataFrame | None = None
    _covariance: np.ndarray | None = None
    _df: float = math.inf

    @property
    def converged(self) -> bool:
        """Whether the targets were reached, or the fit found its optimum."""
        return self.status in ("reached", "fitted")

    @property
    def model(self) -> Any:
        """The model, with the free parameters fixed at their calibrated values."""
        return self._problem.model.with_parameters(**self.parameters)

    def draws(self, n: int = 4000, seed: int = 0) -> pd.DataFrame:
        """Joint draws of a fit's free parameters, within their limits."""
        n, rng, count = draw_count(n), generator(seed), len(self.parameters)
        if self._covariance is None:
            raise InputError(
                "only a fit that determines its parameters has draws: one to counts, or to "
                "targets with standard errors."
            )
        low, high = self._problem.low[:count], self._problem.high[:count]

        def within(drawn: np.ndarray) -> np.ndarray:
            return np.all((drawn >= low) & (drawn <= high), axis=1)

        fit = self._x[:count], self._covariance[:count, :count]
        return pd.DataFrame(
            normal_draws(*fit, n, rng, self._df, within), columns=[*self.parameters]
        )

    def _title(self) -> str:
        series = self._problem.series
        names = dict.fromkeys(
            target.name if target.family in ("", *SLOPES) else target.family
            for target in self._problem.targets
        )
        aims = [*([f"the counts in {series.source}"] if series else []), *names]
        return f"Calibration of {self._problem.model.name} to {', '.join(aims)}"

    def _finding(self) -> str:
        if not self.estimates:
            return ""
        values = listed(f"{n} = {with_interval(self.estimates[n])}" for n in self.parameters)
        opening = "The best fit is" if self.converged else "The fit did not converge, and left"
        return f"{opening} {values}."

    def _notes(self) -> Sequence[str]:
        return self._remarks

    def _changes(self) -> pd.DataFrame:
        problem, count = self._problem, len(self.parameters)
        before, after = problem.anchor[:count], self._x[:count]
        percent = 100 * (after - before) / np.where(before == 0, np.nan, np.abs(before))
        columns = {"before": before, "after": after, "change_percent": percent}
        columns |= {"lowest": problem.low[:count], "highest": problem.high[:count]}
        return pd.DataFrame(columns, pd.Index(problem.free, name="parameter"))

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"Parameters (and the limits searched)": self._changes()}
        if self.estimates:
            tables["Estimates (95 % intervals)"] = table_of(estimate_rows(self.estimates))
        if len(self.targets):
            error = self.targets.get("after_se")
            errors = {} if error is None else dict.fromkeys(("before", "after", "after_se"), error)
            tables["Targets"] = with_errors(self.targets.copy(), errors)
        if self.alone is not None:
            tables["Each parameter alone"] = self.alone
        return tables

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        tables = {} if self.counts is None else {"counts": self.counts}
        try:
            return tables | {"draws": self.draws()}
        except InputError:
            return tables

    def _json(self) -> Mapping[str, Any]:
        return {
            "parameters": self.parameters,
            "converged": self.converged,
            "status": self.status,
            "changes": self._changes().to_dict("index"),
            "targets": self.targets.to_dict("index"),
            "alone": {} if self.alone is None else self.alone.to_dict("index"),
            "estimates": self.estimates,
            "counts": [] if self.counts is None else self.counts.to_dict("records"),
            "notes": self._remarks,
        }

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.analysis.calibration import figures as calibration

        figures: dict[str, Callable[[], Figure]] = {}
        if (counts := self.counts) is not None and (series := self._problem.series):
            figures["counts"] = lambda: calibration.counts_figure(counts, series.time_column)
        if len(self.targets):
            figures["response"] = lambda: calibration.response_figure(self._problem, self._x)
        if len(self.parameters) > 1:
            figures["changes"] = lambda: calibration.changes_figure(self._changes(), self.alone)
        return figures
