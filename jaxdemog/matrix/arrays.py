"""Small pieces of non-negative matrix arithmetic, none of which calls LAPACK."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdemog.core.errors import InputError


def as_matrices(A: ArrayLike, name: str = "A") -> Array:
    """`A` as floating-point square matrices. Shapes are static, so they can be refused."""
    A = jnp.asarray(A)
    if A.ndim < 2 or A.shape[-1] != A.shape[-2] or A.shape[-1] == 0:
        raise InputError(f"{name} must be square, of shape (..., n, n), not {A.shape}.")
    if jnp.issubdtype(A.dtype, jnp.complexfloating):
        raise InputError(f"{name} must be real, not {A.dtype}.")
    if not jnp.issubdtype(A.dtype, jnp.floating):
        return A.astype(float)
    return A.astype(jnp.float32 if A.dtype.itemsize < 4 else A.dtype)


def product(a: Array, b: Array) -> Array:
    """``a @ b`` at full precision, which is not a GPU's default for float32."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def take(values: Array, positions: Sequence[int]) -> Array:
    """The rows of `values` at fixed positions, as a slice or a broadcast where it can be one."""
    index = np.asarray(positions, np.int32)
    if np.all(index == index[0]):
        return jnp.broadcast_to(values[index[0]], (len(index), *values.shape[1:]))
    if np.all(np.diff(index) == 1):
        return values[index[0] : index[-1] + 1]
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def row(array: Array, index: Array) -> Array:
    """One row of `array`, at a traced position that is known to be in range."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def apart(function: Callable[..., Any], count: Array, *arrays: Array) -> Any:
    """``function(*arrays)``, which XLA cannot fuse with its uses, and so computes once.

    `count` is any traced number that is never negative.
    """

    def never(*arrays: Array) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arrays))

    return lax.cond(count >= 0, function, never, *arrays)


def is_valid(A: Array) -> Array:
    """Whether every entry of one matrix is finite and not negative."""
    return jnp.all((A >= 0) & (jnp.inf > A))


def links(a: Array, b: Array) -> Array:
    """The product of two Boolean matrices."""
    return product(a.astype(jnp.float32), b.astype(jnp.float32)) > 0


def reachable(arcs: Array) -> Array:
    """Entry ``[i, j]`` is whether stage `j` leads to stage `i` in none or more steps."""
    n = arcs.shape[-1]
    doublings = math.ceil(math.log2(n))
    return lax.fori_loop(0, doublings, lambda _, r: links(r, r), arcs | jnp.eye(n, dtype=bool))


def _times(a: Array, b: Array) -> Array:
    """A product in which zero times infinity is zero: no one takes that path."""
    return jnp.where((a == 0) | (b == 0), 0, a * b)


@jax.custom_jvp
def path_sums(B: Array) -> Array:
    """``I + B + B @ B + ...`` for one non-negative matrix: ``inv(I - B)`` where that converges.

    Entries whose sum diverges are infinite. This is Gauss-Jordan elimination in Kleene's form,
    which needs no pivoting and subtracts only on the diagonal.
    """
    n = B.shape[-1]

    def allow_stage(k: Array, paths: Array) -> Array:
        loop = paths[k, k]
        returns = jnp.where(loop >= 1, jnp.inf, 1 / (1 - loop))
        return paths + _times(_times(paths[:, k], returns)[:, None], paths[k][None, :])

    return lax.fori_loop(0, n, allow_stage, B) + jnp.eye(n, dtype=B.dtype)


@path_sums.defjvp
def _path_sums_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    sums = path_sums(*primals)
    finite = jnp.where(jnp.isinf(sums), 0, sums)
    return sums, product(product(finite, *tangents), finite)
