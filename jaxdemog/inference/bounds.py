"""Bounds by transforms: the minimiser moves freely, and the parameters stay inside."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# A start on a bound would map to infinity, so it is moved this share of the range inside.
_NUDGE = 1e-3


class Bounds(NamedTuple):
    """Limits of each parameter. A logit serves two finite limits, and a logarithm one."""

    lower: Array
    upper: Array

    def _finite(self) -> tuple[Array, Array, Array, Array]:
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        return below, above, jnp.where(below, self.lower, 0), jnp.where(above, self.upper, 1)

    def constrain(self, free: Array) -> Array:
        """Parameters from their unbounded coordinates."""
        below, above, low, high = self._finite()
        gap = jnp.exp(jnp.where(below ^ above, free, 0))
        between = low + (high - low) * jax.nn.sigmoid(free)
        one_sided = jnp.where(below, low + gap, high - gap)
        return jnp.where(below & above, between, jnp.where(below | above, one_sided, free))

    def release(self, x: Array) -> Array:
        """Unbounded coordinates of parameters; those on or past a bound are moved just inside."""
        below, above, low, high = self._finite()
        nudge = _NUDGE * jnp.where(below & above, high - low, 1)
        over = jnp.log(jnp.where(x > low, x - low, nudge))
        under = jnp.log(jnp.where(x < high, high - x, nudge))
        one_sided = jnp.where(below, over, under)
        return jnp.where(below & above, over - under, jnp.where(below | above, one_sided, x))

    def slopes(self, free: Array) -> tuple[Array, Array]:
        """First and second derivatives of each parameter by its own coordinate."""
        ones = jnp.ones_like(free)
        return jax.jvp(lambda at: jax.jvp(self.constrain, (at,), (ones,))[1], (free,), (ones,))

    def distance(self, x: Array) -> Array:
        """From each parameter to its nearer bound."""
        return jnp.minimum(x - self.lower, self.upper - x)
