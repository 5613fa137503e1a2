"""A study's sums over each tile of a chunk, taken on the devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdemog.engine.chunk import Step, each, first_row, stacked
from jaxdemog.engine.reducing import code_counts

# From one tile's values ``(points, outputs, rows)``, which are 0 in rows that are dropped, and from
# what was drawn for it, to arrays with the outputs on their last axis.
Summing = Callable[[Array, Any], dict[str, Array]]


class SumsForm(NamedTuple):
    """All that the compiled sums depend on, but for the shapes of their arguments."""

    summing: Summing
    tile: int
    rows: int  # of each device's share, those that the design can reach
    replaces: bool  # whether stand-ins take the place of failed values, which are otherwise dropped
    brief: bool  # whether there are so few values that optimising the code would not pay


def step_for(plan: SumsForm, arguments: Sequence[Any]) -> Step:
    """The step that takes these `arguments`: those of `_sums` after the plan."""
    leaves, tree = jax.tree.flatten(arguments)
    return _step(plan, tree, tuple((x.shape, x.dtype) for x in leaves))


@functools.lru_cache(maxsize=32)
def _step(plan: SumsForm, tree: Any, leaves: tuple[Any, ...]) -> Step:
    shapes = tree.unflatten([jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
    return Step(functools.partial(_sums, plan), shapes, brief=plan.brief)


def _sums(
    plan: SumsForm, common: Sequence[Array], outputs: list[Array], codes: list[Array], drawn: Any
) -> tuple[dict[str, Array], Array]:
    """Sums by tile, and the codes of all evaluations and of those that failed.

    `outputs` and `codes` are those of each point in turn. A point's outputs may be followed by
    their slopes, if it is the only one.
    """
    (count, centre, stand_ins), points = common, len(codes)
    wanted = first_row(codes[0].size) + lax.iota(np.int32, plan.rows) < count
    values = stacked(outputs)[:, : plan.rows].reshape(-1, len(centre), plan.rows)
    values -= jnp.where(np.arange(len(values))[:, None] < points, centre, 0)[..., None]
    good = lax.is_finite(values)
    failed = wanted & ~good.reshape(points, -1, plan.rows).all(axis=1)
    coded = jnp.stack([code.ravel()[: plan.rows] for code in codes])
    counts = jnp.stack([code_counts(coded, wanted), code_counts(coded, failed)])
    totals = jnp.stack([points * wanted.sum(dtype=np.int64), failed.sum(dtype=np.int64)])
    counts = counts.astype(np.int64).at[:, 0].set(totals - counts.sum(axis=1))

    def of_tile(arguments: Any) -> dict[str, Array]:
        values, wanted, drawn = arguments
        if plan.replaces:
            values = jnp.where(lax.is_finite(values), values, (stand_ins - centre)[:, None])
        used = wanted & lax.is_finite(values).all(axis=0)
        sums = plan.summing(lax.optimization_barrier(jnp.where(used, values, 0)), drawn)
        return {**sums, "count": used.sum(axis=1, dtype=np.int32).astype(float)}

    def tiled(x: Array) -> Array:
        return jnp.moveaxis(x[..., : plan.rows].reshape(*x.shape[:-1], -1, plan.tile), -2, 0)

    return each(of_tile, jax.tree.map(tiled, (values, wanted, drawn))), counts[None]
