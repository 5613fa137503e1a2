"""Growth rate, its eigenvectors and its derivatives, for any non-negative matrix.

Derivatives come from the implicit function theorem, never from the solver's iterations. Each rule
is written with the differentiable functions themselves, so derivatives of any order are exact.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdemog.core.errors import one_of
from jaxdemog.matrix import perron
from jaxdemog.matrix.arrays import as_matrices, path_sums, product
from jaxdemog.matrix.perron import Eigenpair


@jax.custom_jvp
def _dominant(A: Array) -> Eigenpair:
    return perron.solve(A)


@_dominant.defjvp
def _dominant_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Eigenpair, Eigenpair]:
    (A,), (dA,) = primals, tangents
    value, w, v, status = pair = _dominant(A)
    d_value = product(v, product(dA, w))
    no_change: Any = np.zeros(status.shape, jax.dtypes.float0)
    if len(w) == 1:
        return pair, Eigenpair(d_value, 0 * w * d_value, 0 * v * d_value, no_change)
    # Leaving out the loops through one dominant stage makes ``value * I - A`` invertible, and
    # picks the solution that is zero at that stage. The scaling conventions then fix the rest.
    others = (jnp.arange(len(w)) != jnp.argmax(w * v)).astype(A.dtype)
    mask = others[:, None] * others[None, :]
    inverse = path_sums(A * mask / value) * mask / value
    dw = product(inverse, product(dA, w) - d_value * w)
    dw = dw - jnp.sum(dw) * w
    dv = product(product(v, dA) - d_value * v, inverse)
    dv = dv - (product(dv, w) + product(v, dw)) * v
    return pair, Eigenpair(d_value, dw, dv, no_change)


@jax.jit
def _dominant_of_each(A: Array) -> Eigenpair:
    solve = _dominant
    for _ in range(A.ndim - 2):
        solve = jax.vmap(solve)
    return solve(A)


def dominant(A: ArrayLike) -> Eigenpair:
    """Growth rate, stable stage, reproductive value and status of matrices ``(..., n, n)``."""
    return _dominant_of_each(as_matrices(A))


def growth_rate(A: ArrayLike) -> Array:
    """The factor by which the population multiplies each time step in the long run (lambda).

    The spectral radius of `A`, where ``A[i, j]`` is the contribution of stage `j` to stage `i`.
    It is NaN if an entry is negative or missing. Where two eigenvalues tie for dominance the
    value is right, and its derivatives, which do not exist, are NaN.

    >>> print(f"{growth_rate([[0.0, 2.0], [0.5, 0.5]]):.4f}")
    1.2808
    """
    return dominant(A).value


def stable_stage(A: ArrayLike) -> Array:
    """The share of the population in each stage in the long run (w, summing to 1).

    The right eigenvector of the growth rate. A periodic population cycles around it. It is NaN if
    the growth rate is zero, or if separate groups of stages tie and so leave it undetermined.

    >>> print(f"{stable_stage([[0.0, 1.5], [0.5, 0.25]])[0]:.2f}")
    0.60
    """
    return dominant(A).right


def reproductive_value(A: ArrayLike, scale: str = "stable_stage") -> Array:
    """What one individual of each stage contributes to the distant future (v).

    The dominant left eigenvector of `A`, scaled so that ``v . w = 1``. With
    ``scale="first_stage"``, ``v[0] = 1`` as in popbio; that is NaN if the first stage has no value.

    >>> print(reproductive_value([[0.0, 1.5], [0.5, 0.25]], scale="first_stage").round(2))
    [1. 2.]
    """
    v = dominant(A).left
    if one_of("scale", scale, ("stable_stage", "first_stage")) == "first_stage":
        return v / jnp.where(v[..., :1] > 0, v[..., :1], jnp.nan)
    return v


def sensitivity(A: ArrayLike) -> Array:
    """The derivative of growth rate with respect to each entry of `A`, zero entries included.

    ``v[i] * w[j] / (v . w)`` (Caswell 2001, section 9.1): the rule that ``jax.grad(growth_rate)``
    applies.

    >>> print(f"{sensitivity([[0.0, 1.5], [0.5, 0.25]])[1, 0]:.4f}")
    0.8571
    """
    pair = dominant(A)
    return pair.left[..., :, None] * pair.right[..., None, :]


def elasticity(A: ArrayLike) -> Array:
    """The proportional change in growth rate for a proportional change in each entry.

    ``A * sensitivity(A) / growth_rate(A)``, which sums to 1 (Caswell 2001, section 9.2).

    >>> print(f"{elasticity([[0.0, 1.5], [0.5, 0.25]])[1, 1]:.4f}")
    0.1429
    """
    A = as_matrices(A)
    value, w, v, _ = dominant(A)
    return v[..., :, None] * (A / value[..., None, None]) * w[..., None, :]
