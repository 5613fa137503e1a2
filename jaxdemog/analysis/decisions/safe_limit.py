"""`calibrate`, for targets that are statistics of the draws, such as a chance of decline."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdemog.analysis.calibration.limits import Range
from jaxdemog.analysis.calibration.result import Calibration
from jaxdemog.analysis.calibration.targets import Target
from jaxdemog.analysis.decisions.planning import Condition, Planning
from jaxdemog.analysis.decisions.statistics import is_statistic
from jaxdemog.core.errors import listed, real_number
from jaxdemog.models.model import Model
from jaxdemog.outputs.table import SIMULATED, rests_on


def needs_sample(target: object, model: Model) -> bool:
    """Whether a target is a statistic, or is simulated, and so is a mean over the uncertainty."""
    names = re.findall(r"\w+", target) if isinstance(target, str) else []
    own = {*model.parameters, *model.formulas.known, *model.outputs}
    simulated = any(name not in own and rests_on(name) & {*SIMULATED} for name in names)
    return simulated or (is_statistic(target) and target not in own)


class _Targets(Planning):
    """As much of a `Search` as a calibration's result and figures use."""

    series = None

    @property
    def targets(self) -> list[Target]:
        return [Target(formula, "", limit) for formula, _, limit in self.conditions]

    def possible(self, x: np.ndarray) -> bool:
        return True

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.sampled.evaluate(x, 1)[0]

    def outputs(self, values: np.ndarray) -> np.ndarray:
        return values


def safe_limit(
    model: Model,
    targets: Mapping[str, Any],
    free: Mapping[str, Range],
    weights: np.ndarray,
    samples: int | None,
    seed: int,
) -> Calibration:
    """The least sum of ``(weights * change) ** 2`` that meets the targets."""
    conditions = [
        Condition(
            str(name), 0, real_number(f"the target {name}, which takes no standard error,", value)
        )
        for name, value in targets.items()
    ]
    problem: Any = _Targets(model, free, None, conditions, samples, seed)
    has_choice = len(free) > len(conditions)

    def cost(x: np.ndarray, *_: Any) -> tuple[float, np.ndarray]:
        change = has_choice * weights * (x - problem.anchor)
        return float(change @ change), 2 * weights * change

    found = problem.search(cost, conditions)
    problem.explain(found)
    after, values = problem.sampled.checked(found.x), dict(zip(free, found.x.tolist(), strict=True))
    columns = {"target": [c.limit for c in conditions], "before": problem.at(problem.anchor)}
    columns |= {"after": [x.value for x in after], "after_se": [x.se for x in after]}
    table = pd.DataFrame(columns, pd.Index(list(map(str, targets)), name="output"))
    place = listed(f"{name} = {x:.3g}" for name, x in values.items())
    nearest = listed(f"{name} = {x:.3g}" for name, x in table["after"].items())
    status, note = {
        "optimal": ("reached", f"Reached {listed(conditions)} at {place}."),
        "unreachable": (
            found.status,
            f"Unreachable. The nearest reachable is {nearest}, at {place}.",
        ),
    }.get(
        found.status,
        (found.status, f"The search did not converge. It stopped with {nearest}, at {place}."),
    )
    choice = (
        ["Many values would do. This is the smallest change found."]
        if has_choice and status == "reached"
        else []
    )
    return Calibration(values, status, table, problem, found.x, [note, *choice, *problem.said()])
