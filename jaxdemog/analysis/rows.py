"""Small samples held on the host, for verbs that pair or rearrange their rows."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxdemog.core.precision import in_float64
from jaxdemog.engine.designs import Rows, draw, sample
from jaxdemog.engine.prepared import PreparedSweep
from jaxdemog.engine.workers import feeders
from jaxdemog.models.distributions import Uniform
from jaxdemog.models.inputs import Inputs
from jaxdemog.outputs.requests import OutputsLike

Table = dict[str, np.ndarray]

_draw = jax.jit(draw, static_argnums=(0, 1))


def uncertain(model: Inputs) -> list[str]:
    """The parameters that have a distribution, in the model's order."""
    drawn = {name for source in model.sources for name in source.names}
    return [name for name in model.parameters if name in drawn]


def uniforms(names: Sequence[str], count: int, seed: int) -> Table:
    """A column of a Sobol sample for each name."""
    if not names:
        return {}
    unit, size = Inputs(dict.fromkeys(names, Uniform(0, 1))), 1024 * jax.local_device_count()
    columns = sample(count, seed=seed).columns(unit, size, "float64")
    parts = np.concatenate([jax.device_get(columns(i)) for i in range(0, count, size)], axis=1)
    return dict(zip(names, parts[:, :count], strict=True))


@in_float64
def drawn(model: Inputs, u: Mapping[str, np.ndarray]) -> Table:
    """The model's uncertain parameters at these uniforms."""
    names = tuple(uncertain(model))
    return dict(
        zip(names, jax.device_get(_draw(model.sources, names, [u[n] for n in names])), strict=True)
    )


def outputs_at(
    model: Inputs, rows: Table, outputs: OutputsLike
) -> tuple[Table, np.ndarray, PreparedSweep]:
    """Each column of the outputs at these rows, each row's code, and the sweep that gave them."""
    sweep = PreparedSweep(model, Rows(rows, "the rows"), outputs)
    values, codes = sweep.compute(range(sweep.rows), feeders())
    return dict(zip(sweep.outputs, values[-len(sweep.outputs) :], strict=True)), codes, sweep
