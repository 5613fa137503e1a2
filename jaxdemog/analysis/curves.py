"""What a model's searches look through, such as yield against effort."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxdemog.analysis import rows
from jaxdemog.core.errors import warn
from jaxdemog.engine.designs import Rows
from jaxdemog.engine.prepared import PreparedSweep
from jaxdemog.models.inputs import Inputs
from jaxdemog.outputs.requests import searched
from jaxdemog.report.tables import BANDS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS, _DRAWS, _DRAWS_IF_SLOW = 81, 1024, 128


def curves(
    model: Inputs, columns: Collection[str], uncertain: bool
) -> dict[str, Callable[[], Figure]]:
    """A figure for each maximum or minimum among `columns` whose range is two numbers."""
    return {
        f"curve of {name}": functools.partial(
            _curve, model, spec, uncertain and bool(model.sources)
        )
        for name, spec in _extremes(model, columns).items()
    }


def warn_of_limits(model: Inputs, found: Mapping[str, ArrayLike]) -> None:
    """Say which searches ended at a limit, other than 0, in any of the values `found`."""
    for name, spec in _extremes(model, found).items():
        for end in spec["within"]:
            if end and np.isclose(found[name], end, rtol=1e-6, atol=0).any():
                warn(
                    f"{name} reaches {end:g}, the end of its range, so the best {spec['for']} may "
                    "lie beyond. Widen `within`, unless that is a real limit."
                )


def _extremes(model: Inputs, columns: Collection[str]) -> dict[str, Mapping[str, Any]]:
    return {
        name: spec
        for name, spec in model.outputs.items()
        if name in columns and isinstance(spec, Mapping) and "solve" not in spec
        if all(isinstance(end, int | float) for end in spec["within"])
    }


def _curve(model: Inputs, spec: Mapping[str, Any], uncertain: bool) -> Figure:
    from jaxdemog.analysis.risk.figures import bands
    from jaxdemog.report.style import BLUE, VERMILION, panels, plain

    name, what = spec["for"], str(spec.get("maximize", spec.get("minimize")))
    sign = 1 if searched(spec) == what else -1
    count, draws = 1, {}
    if uncertain:
        one = PreparedSweep(model, Rows({name: np.array(spec["within"], float)}, ""), {" ": what})
        count = _DRAWS if one.affordable(2**20) >= 4 * _POINTS * _DRAWS else _DRAWS_IF_SLOW
        draws = rows.drawn(model, rows.uniforms(rows.uncertain(model), count, 0))

    def along(x: np.ndarray) -> np.ndarray:
        given = {key: np.repeat(column, len(x)) for key, column in draws.items()}
        given[name] = np.tile(x, count)
        return rows.outputs_at(model, given, {" ": what})[0][" "].reshape(-1, len(x))

    x = np.linspace(spec["within"][0], spec["within"][1], _POINTS)
    # Most of the range may be flat, past the effort that ends the population.
    changing = np.flatnonzero((np.abs(np.diff(along(x))) > 0).mean(axis=0) > 0.02)
    x = np.linspace(x[0], x[min(changing.max(initial=0) + 2, _POINTS - 1)], _POINTS)
    heights = np.ma.masked_invalid(along(x))
    figure, (axes,) = panels()
    table = {
        key: np.array([np.quantile(c.compressed(), q) if c.count() else np.nan for c in heights.T])
        for key, q in BANDS.items()
    }
    if uncertain:
        bands(axes, x, table)
    else:
        axes.plot(x, table["median"], color=BLUE, label="at the central values")
    best = np.nan_to_num(sign * table["median"], nan=-np.inf).argmax()
    axes.plot(x[best], table["median"][best], "o", color=VERMILION, label="best of this curve")
    axes.set(xlabel=plain(name), ylabel=plain(what), xmargin=0)
    figure.legend(loc="outside upper left", ncols=4, frameon=False)
    return figure
