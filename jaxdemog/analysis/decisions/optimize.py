"""The best plan: a statistic at its greatest or least, under limits on others."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdemog.analysis.calibration.limits import Free, read_free
from jaxdemog.analysis.decisions.planning import Condition, Planning
from jaxdemog.analysis.loading import ModelLike, as_model
from jaxdemog.core.errors import InputError, listed
from jaxdemog.core.precision import in_float64
from jaxdemog.inference.estimates import estimate_rows, table_of
from jaxdemog.models.assumptions import assumptions
from jaxdemog.models.model import Model
from jaxdemog.report.result import Estimate, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHANCES = (0.01, 0.05, 0.1, 0.2, 0.35, 0.5)


@in_float64
def optimize(
    model: ModelLike,
    free: Free,
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    subject_to: str | Sequence[str] = (),
    samples: int | None = None,
    seed: int = 0,
) -> Optimum:
    """Find the values of the `free` parameters that do best, over the uncertainty of the others.

    A formula here may use ``mean(x)``, ``sd(x)``, ``quantile(x, q)`` and ``chance(condition)`` of
    any outputs, and the free parameters themselves. An output that stands alone is its mean.

    Args:
        model: as for `sweep`.
        free: names, or a mapping from each to its ``(low, high)``, as for `calibrate`.
        maximize, minimize: the objective. Give one.
        subject_to: constraints, such as ``"chance(growth_rate < 1) <= 0.1"``.
        samples: draws that the search sees: 4,096, or 128 for a slow model.
        seed: the same seed gives the same result.

    >>> plan = optimize("manta", {"fertility": (0, 5)}, minimize="fertility",
    ...                 subject_to="chance(growth_rate < 1) <= 0.5")
    >>> round(plan.parameters["fertility"], 1), plan.converged
    (1.2, True)
    """
    if (maximize is None) == (minimize is None):
        raise InputError("give one objective: --maximize FORMULA or --minimize FORMULA.")
    model, sign = as_model(model), -1 if minimize is None else 1
    objective = str(maximize if minimize is None else minimize)
    conditions = [*map(Condition.of, [subject_to] if isinstance(subject_to, str) else subject_to)]
    planning = Planning(model, read_free(free, model), objective, conditions, samples, seed)

    def cost(_: np.ndarray, values: np.ndarray, jacobian: np.ndarray) -> tuple[float, np.ndarray]:
        return sign * values[0], sign * jacobian[0]

    found = planning.search(cost, conditions)
    planning.explain(found)
    reached, *others = planning.sampled.checked(found.x)
    constraints = {
        str(c): {
            **dataclasses.asdict(x),
            "limit": c.limit,
            "met": not unmet,
            "binding": bool(binding),
        }
        for c, x, unmet, binding in zip(conditions, others, found.unmet, found.binding, strict=True)
    }
    values = dict(zip(planning.free, found.x.tolist(), strict=True))
    aim = ("greatest" if sign < 0 else "least", objective)
    best = Optimum(values, found.status, reached, constraints, aim, planning, cost)
    return best._assuming(assumptions(model, given=dict.fromkeys(values, "free")))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Optimum(Result):
    """The best value of each free parameter, in `parameters`.

    Attributes:
        status: "optimal", "unreachable" or "no convergence". Failing, it holds the nearest plan.
        objective: its value on fresh draws, with its sampling error.
        constraints: by their text: the same, with the `limit`, and whether the search `met` it and
            found it `binding`.
    """

    parameters: dict[str, float]
    status: str
    objective: Estimate
    constraints: dict[str, dict[str, Any]]
    _aim: tuple[str, str]
    _planning: Planning
    _cost: Callable[..., Any]

    @property
    def converged(self) -> bool:
        """Whether the constraints are met, and no small change does better."""
        return self.status == "optimal"

    @property
    def model(self) -> Model:
        """The model, with the free parameters fixed at these values."""
        return self._planning.model.with_parameters(**self.parameters)

    @cached_property
    @in_float64
    def trade_off(self) -> pd.DataFrame:
        """The best objective at other limits on the first constraint. Each is a new search."""
        if not self.constraints:
            raise InputError("a trade-off needs a constraint.")
        planning, x, rows = self._planning, np.array([*self.parameters.values()]), []
        (first, *rest), is_chance = planning.conditions, planning.is_chance(0)
        others = [a if first.sign > 0 else 1 - a for a in _CHANCES]
        others = (
            others
            if is_chance
            else [first.limit + (abs(first.limit) or 1) * k / 4 for k in range(-2, 3)]
        )
        for limit in sorted({first.limit, *others}):
            found = planning.search(self._cost, [first._replace(limit=limit), *rest], x)
            if found.status == "optimal":
                reached = planning.sampled.evaluate(found.x, 1)[0][0]
                rows.append([limit, reached, *found.x])
        return pd.DataFrame(rows, columns=["limit", "objective", *self.parameters])

    def _title(self) -> str:
        return "{}: the {} {}".format(self._planning.model.name, *self._aim)

    def _notes(self) -> Sequence[str]:
        values = listed(f"{name} = {x:.4g}" for name, x in self.parameters.items())
        opening = {
            "optimal": "The best plan is",
            "unreachable": "No plan meets the constraints. The nearest is",
        }
        opening_words = opening.get(self.status, "The search did not converge. It stopped at")
        idle = [text for text, found in self.constraints.items() if not found["binding"]]
        return [
            f"{opening_words} {values}, which gives {self.objective.value:.4g}.",
            *([f"It is not held back by {listed(idle)}."] if idle and self.converged else []),
            *self._planning.said(),
        ]

    def _changes(self) -> pd.DataFrame:
        planning = self._planning
        columns = {"before": planning.anchor, "after": [*self.parameters.values()]}
        columns |= {"lowest": planning.low, "highest": planning.high}
        return pd.DataFrame(columns, pd.Index(planning.free, name="parameter"))

    def _tables(self) -> dict[str, pd.DataFrame]:
        found = {text: Estimate(*list(one.values())[:4]) for text, one in self.constraints.items()}
        table = table_of(estimate_rows({self._aim[1]: self.objective, **found}))
        return {
            "Parameters (and the limits searched)": self._changes(),
            "On fresh draws": table.rename(columns={"parameter": "formula"}),
        }

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {"trade-off": self.trade_off} if self.constraints else {}

    def _json(self) -> Mapping[str, Any]:
        document = {
            key: getattr(self, key)
            for key in ("parameters", "objective", "constraints", "converged", "status")
        }
        return document | {"notes": self._notes()}

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.analysis.decisions import figures

        drawn = {"plan": lambda: figures.plan(self._changes())}
        if not self.constraints:
            return drawn
        formula, _, limit = self._planning.conditions[0]
        return {
            "trade_off": lambda: figures.trade_off(self.trade_off, formula, self._aim[1], limit),
            **drawn,
        }
