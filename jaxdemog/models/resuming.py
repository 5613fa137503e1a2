"""Starting a model where a fit to its data ended."""

from __future__ import annotations

import dataclasses
import operator
from typing import Any

import numpy as np

from jaxdemog.models.given import GivenTable


def resume(model: Any, table: GivenTable) -> dict[str, np.ndarray]:
    """If the draws hold a fit's last numbers, make a fresh copy of a model start from them.

    They become parameters, so that each row keeps its own. Returns their columns.
    """
    names = [f"last.{stage}" for stage in model.stages]
    if not {*names, "fitted.from", "fitted.to"} <= {*table.columns}:
        return {}
    first, last = (int(table.complete(key)[0]) for key in ("fitted.from", "fitted.to"))
    elapsed = last - (model.population.first_year if names[0] in model.parameters else first)
    model._parameters = model._parameters | dict.fromkeys(names, 0.0)
    start = [operator.itemgetter(name) for name in names]
    model.population = dataclasses.replace(model.population, initial=start, first_year=last)
    model.years = dict(model.years)
    for name, yearly in model.years.items():
        if yearly.kind == "series":
            items = list(yearly.arguments.items())
            rest = dict(items[min(max(elapsed, 0), len(items) - 1) :])
            model.years[name] = dataclasses.replace(yearly, arguments=rest)
    model.notes += (f"It starts in {last}, by default from the numbers estimated for that year.",)
    return {name: table.complete(name) for name in names}
