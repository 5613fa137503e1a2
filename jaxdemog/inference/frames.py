"""The sampler's own coordinates, in which the posterior is as near to round as can be arranged.

Data often fix a sum, such as the first year's total, and leave its parts open. That ridge is
straight in the parameters' own units, and bent on the logit scale, where NUTS crawls along it. With
a product it is the other way round. So both scales are tried.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from jaxdemog.inference.bounds import Bounds

_TRIALS = 100
_HOPELESS = 20  # a trial's error in the log posterior, past which all count alike


class SamplerFrame(NamedTuple):
    """``centre + root @ x`` gives the parameters' coordinates. Any further ones are left alone.

    Where `reach` is above 0, a coordinate is linear in its parameter from ``-reach`` to ``reach``,
    and nears the bounds exponentially beyond. Elsewhere it is that of `Bounds`.
    """

    centre: np.ndarray
    root: np.ndarray
    reach: np.ndarray

    def free(self, x: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """The coordinates of `Bounds`, and the logarithm of the Jacobian, less a constant."""
        count, linear = len(self.centre), self.reach > 0
        given = self.centre + x[..., :count] @ self.root.T
        u, a = xp.where(linear, given, 0), xp.where(linear, self.reach, 1)
        # The distances to both bounds, each a difference of two softplus functions.
        rising, falling = -xp.logaddexp(0, -u - a), -xp.logaddexp(0, u - a)
        rest = xp.log(-xp.expm1(-2 * a))
        over = xp.log(xp.logaddexp(0, rest + u + a + falling))
        under = xp.log(xp.logaddexp(0, rest + a - u + rising))
        slopes = xp.where(linear, rising + falling - over - under, 0)
        found = xp.where(linear, over - under, given)
        return xp.concatenate([found, x[..., count:]], axis=-1), slopes.sum(axis=-1)


def best_frame(
    bounds: Bounds,
    mode: np.ndarray,
    hessian: np.ndarray,
    potential: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
) -> tuple[SamplerFrame, np.ndarray]:
    """The frame in which the posterior is nearer to normal, and scattered points to start from."""
    count = len(bounds.lower)
    free, curvature = mode[:count], hessian[:count, :count] + 0.1 * np.eye(count)
    size = np.sqrt(np.abs(np.diag(curvature)))
    values, vectors = np.linalg.eigh(curvature / np.outer(size, size))
    root = vectors / np.sqrt(np.maximum(np.abs(values), 1e-8)) @ vectors.T / size[:, None]

    # A bound is softened over the parameter's sd given all the others.
    share, rest = expit(free), expit(-free)
    linear = np.isfinite(bounds.upper - bounds.lower) & (share * rest > 1e-6)
    a = np.where(linear, size / np.maximum(2 * share * rest, 1e-6), 1)
    over, under = (-np.expm1(-2 * a * np.where(linear, x, 0.5)) for x in (share, rest))
    centre = np.where(linear, a * (share - rest) + np.log(over / under), free)
    stretch = np.where(linear, 2 * a * share * rest * (1 / over + 1 / under - 1), 1)
    frames = (
        SamplerFrame(free, root, 0 * a),
        SamplerFrame(centre, stretch[:, None] * root, a * linear),
    )

    points = np.tile(mode, (_TRIALS, 1))
    points[:, :count] = steps = (
        rng.normal(size=(_TRIALS, count)) * (np.arange(_TRIALS) > 0)[:, None]
    )
    errors = []
    for frame in frames:
        vectors, slopes = frame.free(points, np)
        found = potential(vectors) - slopes - np.sum(steps**2, axis=1) / 2
        errors.append(np.minimum(np.abs(found - found[0]), _HOPELESS))
    best = int(np.argmin(np.mean(errors, axis=1)))
    return frames[best], np.vstack([points[errors[best] < _HOPELESS][::-1], *[points[:1]] * 3])
