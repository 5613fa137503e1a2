"""Finding the parameters that act in steps, as an age at maturity does.

A derivative sees only the flat of a step, so it can even have the wrong sign. The trace shows which
parameters reach a comparison or a rounding. The life cycle is then run along each of those, to see
whether it really jumps and how far apart the jumps are.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxdemog.core.compiling import BRIEF, BULK, compiled
from jaxdemog.core.traces import Trace
from jaxdemog.models.distributions import Distribution
from jaxdemog.models.inputs import Inputs
from jaxdemog.outputs.sparse.tracing import is_slow

_JUMPING = {"ceil", "floor", "round", "sign", "rem", "argmax", "argmin"}
_JUMPING |= {"lt", "le", "gt", "ge", "eq", "ne"}
_PIECES, _ROUNDS = 8, 9  # a jump is located to one part in 8 ** 9 of the first spacing
_SMALLEST_JUMP = 1e-5  # as a share of the entry
_BATCH = 36
_TAILS = np.array([1e-6, 1 - 1e-6])


class Extent(NamedTuple):
    """The values that a parameter takes in a run."""

    low: float
    typical: float
    high: float

    @classmethod
    def of(cls, model: Inputs, name: str) -> "Extent":
        """All but the far tails of a parameter's distribution."""
        known, central = model.parameters[name], model.central[name]
        ends = known.quantile(_TAILS) if isinstance(known, Distribution) else [central] * 2
        return cls(min(float(ends[0]), central), central, max(float(ends[1]), central))


class Stride(NamedTuple):
    """A slope is the difference from `width` below to `width` above, within `low` and `high`."""

    width: float
    low: float = -math.inf
    high: float = math.inf

    def __str__(self) -> str:
        if math.isfinite(self.width):
            return f"from {self.width:g} below to {self.width:g} above"
        return f"from {self.low:.4g} to {self.high:.4g}"


def describe_steps(steps: Mapping[str, Stride | str]) -> list[str]:
    """The sentences that mark these parameters in a result."""
    return [
        f"{name} acts in steps, so its sensitivity and elasticity are differences across them, "
        f"{step}."
        for name, step in steps.items()
    ]


def may_jump(jaxpr: core.Jaxpr) -> set[int]:
    """The inputs that reach a comparison or a rounding."""
    sources: dict[Any, set[int]] = {variable: {i} for i, variable in enumerate(jaxpr.invars)}
    found: set[int] = set()
    for equation in jaxpr.eqns:
        name, atoms = equation.primitive.name, equation.invars
        each = [set() if isinstance(a, core.Literal) else sources.get(a, set()) for a in atoms]
        reaching = set().union(*each)
        sources.update(dict.fromkeys(equation.outvars, reaching))
        if name in ("jit", "pjit"):
            found.update(*(each[i] for i in may_jump(equation.params["jaxpr"].jaxpr)))
        elif name == "convert_element_type":
            found |= reaching if np.dtype(equation.params["new_dtype"]).kind != "f" else set()
        elif name in _JUMPING:
            found |= set() if name == "ne" and atoms[0] is atoms[1] else reaching  # that is isnan
        elif any(map(may_jump, core.jaxprs_in_params(equation.params))):
            found |= reaching
    return found


@compiled(BRIEF, static=1)
def _entries(life_cycle: Trace, points: Array) -> Array:
    """For each point, sums that change with any entry of the matrices. Each stage has its own."""
    matrices = jax.vmap(life_cycle)(*points.T)
    weights = jnp.sqrt(jnp.arange(2.0, len(matrices[0][0]) + 2))[:, None]
    return jnp.concatenate([(matrix * weights).sum(axis=1) for matrix in matrices], axis=1)


_slow_entries = compiled(BULK, static=1)(_entries.__wrapped__)  # type: ignore[attr-defined]


@functools.lru_cache(maxsize=256)
def steps_of(life_cycle: Trace, index: int, extents: tuple[Extent, ...]) -> Stride | None:
    """How parameter `index` steps, with the others at typical values. None if it is smooth."""
    slow, (low, typical, high) = is_slow(life_cycle.jaxpr.jaxpr), extents[index]

    def along(values: np.ndarray) -> np.ndarray:
        points = np.tile([extent.typical for extent in extents], (values.size, 1))
        points[:, index] = values.ravel()
        padded = np.resize(points, (-(-len(points) // _BATCH), _BATCH, len(extents)))
        with jax.core.eval_context(), jax.enable_x64(True):
            found = [(_slow_entries if slow else _entries)(life_cycle, part) for part in padded]
        return np.concatenate(jax.device_get(found))[: len(points)].reshape(*values.shape, -1)

    with np.errstate(all="ignore"):
        if typical == round(typical):
            below, at, above = along(typical + np.array([-1e-9, 0, 1e-9]))
            apart = ~np.isclose([below, above], at, rtol=_SMALLEST_JUMP, atol=1e-7)
            if np.isfinite(at).all() and apart.any(axis=1).all():  # only whole values mean anything
                return Stride(1.0)
        near = 0.01 * (abs(typical) or 1) * (low == high)
        count, lone = 17 if slow else 129, list[float]()
        for reach in (near, max(abs(typical) / 2, near), max(abs(typical), 4))[: 1 if slow else 3]:
            jumps = _jumps(along, np.linspace(low - reach, high + reach, count), slow)
            lone = lone or [x for x in jumps if low - near <= x <= high + near]
            if len(jumps) >= 3:
                # Where the matrix is undefined no jump can be seen, so such a gap is no measure.
                between = along(np.linspace(jumps[:-1], jumps[1:], 9)[1:-1])
                gaps = np.diff(jumps)[np.isfinite(between).all(axis=(0, 2))]
                width = float(f"{gaps.max(initial=0):.6g}")
                if width and jumps[0] - width < high and jumps[-1] + width > low:
                    return Stride(width)
    margin = near or 1e-6 * (high - low)
    return Stride(math.inf, low - margin, high + margin) if lone else None


def _jumps(along: Callable[[np.ndarray], np.ndarray], x: np.ndarray, slow: bool) -> Sequence[float]:
    """Where the entries jump. As a stretch is cut finer, only a jump's roughness stays."""
    x = x + np.ptp(x) * np.linspace(-1.3e-7, 1.7e-7, len(x))  # off the round numbers
    values = along(x)
    scale = np.fmax.reduce(np.where(np.isfinite(values), np.abs(values), 0), axis=0)

    def roughness(values: np.ndarray) -> np.ndarray:
        change = np.diff(values / scale, axis=-2)
        beside = np.pad(change, [(0, 0)] * (change.ndim - 2) + [(1, 1), (0, 0)], mode="reflect")
        # The nearer neighbour, so that a jump does not make the stretches beside it look rough.
        odd = np.fmin(np.abs(change - beside[..., 2:, :]), np.abs(change - beside[..., :-2, :]))
        return np.fmax.reduce(np.where(np.isfinite(odd), odd, 0), axis=-1)

    rough, width = roughness(values), x[1] - x[0]
    kept = rough > _SMALLEST_JUMP * (100 if slow else 1)
    starts, rough = x[:-1][kept], rough[kept]
    for _ in range(_ROUNDS):
        if not starts.size:
            break
        width /= _PIECES
        finer = roughness(along(starts[:, None] + width * np.arange(-1, _PIECES + 2)))[:, 1:-1]
        kept = finer.max(axis=1) > np.maximum(rough / 4, _SMALLEST_JUMP)
        starts, rough = (starts + width * finer.argmax(axis=1))[kept], finer.max(axis=1)[kept]
    return list(starts.tolist())
