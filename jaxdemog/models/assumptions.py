"""What a report shows of the model behind it: its text, its parameters and its life cycle."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxdemog.core.compiling import BRIEF, compiled
from jaxdemog.core.traces import Trace
from jaxdemog.models.dependence import Copula, Draws, Empirical, Shares
from jaxdemog.models.distributions import Distribution, Integer
from jaxdemog.models.inputs import Inputs
from jaxdemog.models.model import LUCK, Model
from jaxdemog.report.assumed import Assumed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxdemog.io.matrices import Matrix

_BARS, _POINTS = 24, 4800


def assumptions(
    model: Inputs,
    trace: Trace | None = None,
    *,
    drawn: bool = True,
    given: Mapping[str, str] | None = None,
) -> Callable[[], Assumed]:
    """The model as it is now, to be described if a report is saved.

    Args:
        trace: of its life cycle, if that is at hand.
        drawn: whether the distributions were used, or only their central values.
        given: words for the parameters that took neither, such as "free".
    """
    trace = trace or (model.trace() if isinstance(model, Model) else None)
    return functools.partial(_of_model, model, model.source_text(), trace, drawn, given or {})


def _of_model(
    model: Inputs, text: str | None, trace: Trace | None, drawn: bool, given: Mapping[str, str]
) -> Assumed:
    known: dict[str, Any] = {name: x for name, x in model.parameters.items() if name != LUCK}
    known |= {} if drawn else {n: _held(x) for n, x in known.items() if isinstance(x, Distribution)}
    assumed = of_parameters(known | dict(given), model.central)
    notes = [_dependence(source) for source in model.sources if drawn and len(source.names) > 1]
    if not isinstance(model, Model) or trace is None:
        return dataclasses.replace(assumed, text=text, notes=notes)
    return dataclasses.replace(
        assumed, text=text, notes=notes, graph=graph_of(central_matrix(model, trace))
    )


def _held(distribution: Distribution) -> str:
    return f"held at its central value, though given as {in_words(distribution)}"


@compiled(BRIEF, static=1)
def _evaluated(trace: Trace, values: Any) -> Any:
    return trace(*values)


def central_matrix(model: Model, trace: Trace) -> Matrix:
    """The matrices of a model's `trace` at its central values."""
    from jaxdemog.io.matrices import Matrix

    values = [*model.central.values(), *[0.0] * len(model.feedback)]
    dtype = trace.jaxpr.out_avals[0].dtype
    with jax.enable_x64(dtype == np.float64):
        A, *parts = jax.device_get(_evaluated(trace, np.array(values, dtype)))
    return Matrix(np.asarray(A), model.stages, model.name, *parts)


def of_parameters(known: Mapping[str, Any], central: Mapping[str, float]) -> Assumed:
    """Parameters that are each a number, a distribution, draws, or words."""
    import pandas as pd

    rows, shapes = {}, {}
    for name, value in known.items():
        value = Empirical(value) if np.ndim(value) else value
        if isinstance(value, Distribution):
            low, median, high = value.quantile(np.array([0.025, 0.5, 0.975])).tolist()
            rows[name] = [central.get(name, median), low, high, in_words(value)]
            shapes[name] = _shape(value)
        elif isinstance(value, str):
            rows[name] = [central.get(name, np.nan), np.nan, np.nan, value]
        else:
            rows[name] = [value, np.nan, np.nan, "fixed"]
    columns = ["central", "2.5%", "97.5%", "taken as"]
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="parameter"), columns)
    table = table.dropna(axis=1, how="all")
    return Assumed({"Assumed parameters": table} if rows else {}, shapes)


def of_matrices(matrices: Sequence[Matrix]) -> Assumed:
    """The entries of matrices with the same stages, and the life cycle of their mean."""
    import pandas as pd

    entries, stages = np.array([matrix.A for matrix in matrices]), matrices[0].stages
    sources, targets = np.nonzero(entries.any(axis=0).T)
    names = [f"{stages[j]} -> {stages[i]}" for i, j in zip(targets, sources, strict=True)]
    table = pd.DataFrame(
        entries[:, targets, sources].T,
        pd.Index(names, name="transition"),
        [matrix.name for matrix in matrices] if len(matrices) > 1 else ["rate"],
    )
    if len(matrices) == 1:
        return Assumed({"Assumed rates": table}, graph=graph_of(matrices[0]))
    mean = dataclasses.replace(matrices[0], A=entries.mean(axis=0), U=None, F=None, C=None)
    notes = ["The life cycle is drawn for the plain mean of the matrices."]
    return Assumed({"Assumed rates": table}, notes=notes, graph=graph_of(mean))


def changes_table(scenarios: Mapping[str, Model], baseline: Model) -> pd.DataFrame:
    """Each scenario's parameters that differ from the baseline's."""
    import pandas as pd

    rows = [
        (name, key, in_words(baseline.parameters[key]), in_words(value))
        for name, model in scenarios.items()
        for key, value in model.parameters.items()
        if value != baseline.parameters[key]
    ]
    return pd.DataFrame(rows, columns=["scenario", "parameter", "baseline", "changed to"])


def in_words(value: float | Distribution) -> str:
    """A number or a distribution, without needless digits.

    >>> in_words(Integer(8, 10))
    'Integer(low=8, high=10)'
    """
    if not isinstance(value, Distribution):
        return f"{value:.6g}"
    if not dataclasses.is_dataclass(value):
        return repr(value)
    arguments = (f"{f.name}={getattr(value, f.name):.6g}" for f in dataclasses.fields(value))
    return f"{type(value).__name__}({', '.join(arguments)})"


def _shape(distribution: Distribution) -> list[float]:
    """The heights of a histogram, of which the highest is 1. Far tails are left out."""
    values = distribution.quantile(np.linspace(0.005, 0.995, _POINTS))
    bars = _BARS
    if isinstance(distribution, Integer) and np.ptp(values) < _BARS:
        bars = 2 * int(np.ptp(values)) + 1  # with a gap between whole numbers
    counts = np.histogram(values - values[0], bars)[0]
    return list(counts / counts.max())


def _dependence(source: Any) -> str:
    names = ", ".join(source.names)
    if isinstance(source, Copula):
        pairs = [
            f"{first} and {second} {source.correlation[i][j]:g}"
            for j, second in enumerate(source.names)
            for i, first in enumerate(source.names[:j])
            if source.correlation[i][j]
        ]
        return f"Correlations: {'; '.join(pairs)}."
    how = {Shares: "are shares that sum to 1", Draws: "come together, from the rows of a table"}
    return f"{names} {how[type(source)]}."


def graph_of(matrix: Matrix) -> Callable[[], Figure]:
    """A function that draws the life cycle. It can be pickled, and matplotlib is not yet loaded."""
    return functools.partial(_graph, matrix)


def _graph(matrix: Matrix) -> Figure:
    from jaxdemog.models.life_cycle_figure import graph

    return graph(matrix, np.zeros_like(matrix.A))
