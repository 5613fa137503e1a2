"""The elimination for long chains: life cycles in which one stays, moves on a stage, or is born.

Leslie, Lefkovitch and Usher matrices are chains. Both eigenvectors are then first-order
recurrences. If no one stays, the weight of the loops is a polynomial in ``1 / mu``.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdemog.matrix.arrays import row, take
from jaxdemog.matrix.elimination import Arc, Plan
from jaxdemog.matrix.passes import Loops, Stack, Vectors

# Stages written out in each turn of Newton's loop. More would compete for a CPU's lines of cache.
_STRIDE = 4
_MOST_IN_KERNEL = 64  # terms of a polynomial, and on a GPU stages of any loop


def is_chain(plan: Plan) -> bool:
    return plan.root == 0 and all(i in (0, j, j + 1) for i, j in plan.arcs)


def by_kind(arc: Arc) -> tuple[int, int]:
    """An order in which a chain's births, its arrivals and its stays are each a slice."""
    return (arc[0] != 0) + (arc[0] == arc[1] != 0), arc[1]


class Chained:
    """`Passes` for a plan that `is_chain`. Its arrays begin at the second stage."""

    def __init__(self, plan: Plan, arcs: Stack) -> None:
        self._slots, self._arcs = {arc: k for k, arc in enumerate(plan.arcs)}, jnp.asarray(arcs)
        self._size = len(plan.right)
        breeding = [j for i, j in sorted(plan.arcs) if i == 0 < j]
        stays = any(i == j > 0 for i, j in plan.arcs)
        polynomial = not stays and breeding[-1] - breeding[0] < _MOST_IN_KERNEL
        stride = 1 if polynomial else _STRIDE
        stages = range(1, 1 + math.ceil((self._size - 1) / stride) * stride)
        self._births = self._entries((0, j) for j in stages)
        self._arrivals = self._entries((j, j - 1) for j in stages)
        self._stays = self._entries((j, j) for j in stages) if stays else None
        self._first, self._offspring = breeding[0], None
        if polynomial:
            ages = slice(breeding[0] - 1, breeding[-1])
            alive = _scan(lambda x, s: (x * s,) * 2, jnp.ones_like(self._arcs[0]), self._arrivals)[
                1
            ]
            # Rows a power of two apart would compete for the same few lines of a CPU's cache.
            self._offspring = jnp.pad(alive[ages] * self._births[ages], ((0, 0), (0, 8)))

    def _entries(self, wanted: Iterable[Arc]) -> Array:
        found = np.array([self._slots.get(arc, -1) for arc in wanted])
        present = np.flatnonzero(found >= 0)
        inner = found[present[0] : present[-1] + 1, None]
        values = take(self._arcs, np.maximum(inner[:, 0], 0).tolist())
        values = values if inner.min() >= 0 else jnp.where(inner >= 0, values, 0)
        return jnp.pad(values, ((present[0], len(found) - 1 - present[-1]), (0, 0)))

    def _inverse_pivots(self, floor: Array, gap: Array) -> Array:
        return 1 / (gap + (floor if self._stays is None else floor - self._stays))

    def loops(self, floor: Array, gap: Array) -> Loops:
        inverses, count = self._inverse_pivots(floor, gap), len(self._births)
        if self._offspring is not None:
            terms = [self._offspring[k, : len(gap)] for k in range(len(self._offspring))]
            weight, decline = jax.jvp(
                lambda x: _polynomial(terms, x) * x**self._first, (inverses,), (inverses**2,)
            )
            return Loops(weight, decline, gap)

        def turn(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            # What an arrival at a stage will yield, and how fast that falls as mu rises.
            weight, decline = state
            for k in range(_STRIDE):
                stage = count - 1 - k - number * _STRIDE
                inverse = inverses if self._stays is None else row(inverses, stage)
                factor = row(self._arrivals, stage) * inverse
                weight = (row(self._births, stage) + weight) * factor
                decline = decline * factor + weight * inverse
            return weight, decline

        weight, decline = lax.fori_loop(
            0, count // _STRIDE, turn, (jnp.zeros_like(gap),) * 2, unroll=_unroll(_STRIDE)
        )
        return Loops(weight, decline, gap)

    def weight_at_one(self) -> Array:
        """The weight of the loops at mu = 1, in one kernel if the chain is short."""
        one = jnp.ones_like(self._arcs[0])
        if self._size > _MOST_IN_KERNEL:
            return self.loops(one, 0 * one).weight
        weight = 0 * one
        for j in reversed(range(self._size - 1)):
            weight = (self._births[j] + weight) * self._arrivals[j]
            weight = weight if self._stays is None else weight / (1 - self._stays[j])
        return weight

    def vectors(self, floor: Array, gap: Array) -> Vectors:
        inverses, one = self._inverse_pivots(floor, gap), jnp.ones_like(gap)
        each = None if self._stays is None else inverses

        def ahead(share: Array, stage: Any) -> tuple[Array, Array]:
            arrival, inverse = stage
            return (share * (arrival * (inverses if each is None else inverse)),) * 2

        def behind(weight: Array, stage: Any) -> tuple[Array, Array]:
            birth, arrival, inverse = stage
            value = (birth + weight) * (inverses if each is None else inverse)
            return value * arrival, value

        _, right = _scan(ahead, one, (self._arrivals, each))
        weight, left = _scan(behind, 0 * one, (self._births, self._arrivals, each), reverse=True)
        pivot = gap + (floor if self._stays is None else floor - self._stays.max(axis=0))
        right, left = (
            jnp.pad(x[: self._size - 1], ((1, 0), (0, 0)), constant_values=1) for x in (right, left)
        )
        return Vectors(weight, pivot, right, left)


def _unroll(stages: int) -> int:
    """On a GPU each turn of so many `stages` costs several launches, so turns are written out."""
    return 1 if jax.default_backend() == "cpu" else _MOST_IN_KERNEL // stages


def _scan(step: Callable[..., Any], first: Array, stages: Any, reverse: bool = False) -> Any:
    return lax.scan(step, first, stages, reverse=reverse, unroll=_unroll(1))


def _polynomial(terms: Sequence[Array], x: Array) -> Array:
    """By Estrin's scheme, whose products do not wait for each other as Horner's do."""
    if len(terms) == 1:
        return terms[0]
    pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
    return _polynomial([*pairs, *terms[2 * len(pairs) :]], x * x)
