"""The pattern read from a trace is exact, however the matrix was written, and so are its values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxdemog.outputs.sparse.graph import Evaluation
from jaxdemog.outputs.sparse.tracing import graph_of

pytestmark = pytest.mark.usefixtures("x64")

MASK = np.eye(4, k=-1) + np.eye(4)[:, :1] * [0, 0, 1, 1]
AGE = np.arange(40.0)


def in_a_loop(a, b):
    A = jnp.zeros((4, 4))
    for i in range(3):
        A = A.at[i + 1, i].set(a / (i + 1))
    return A.at[0, 2:].add(b)


WAYS = {
    "literal": lambda a, b: jnp.array([[0, b], [a, a * b]]),
    "loop of at": in_a_loop,
    "diag": lambda a, b: jnp.diag(jnp.full(3, a), -1) + jnp.diag(jnp.array([b]), 3),
    "outer": lambda a, b: a * jnp.eye(4, k=-1) + jnp.outer(jnp.eye(4)[0], b * jnp.arange(4)),
    "where": lambda a, b: jnp.where(MASK > 0, jnp.exp(a * jnp.arange(4)) + b, 0),
    "mask": lambda a, b: MASK * (a + b * jnp.ones((4, 4))),
    "blocks": lambda a, b: jnp.block([[jnp.zeros((2, 2)), b * jnp.eye(2)], [a * jnp.eye(2, 4)]]),
    "product": lambda a, b: (a * MASK) @ jnp.diag(jnp.array([1, b, 0, 2])),
    "kron": lambda a, b: jnp.kron(jnp.array([[0, b], [a, 0]]), jnp.eye(2)),
    "roll and flip": lambda a, b: jnp.roll(jnp.diag(jnp.array([a, b, a])), 1, 0)[::-1].T,
    "stack and pad": lambda a, b: jnp.vstack(
        [b * jnp.ones(3), jnp.pad(a * jnp.eye(2), (0, 1))[:2]]
    ),
    "repeated index": lambda a, b: (
        jnp.zeros((2, 2)).at[[0, 0, 1], [1, 1, 0]].add(jnp.array([a, b, a]))
    ),
    "triangle": lambda a, b: jnp.tril(a + b * jnp.ones((3, 3))) / jnp.sum(a + jnp.arange(3)),
    "cumulative": lambda a, b: jnp.diag(jnp.cumprod(jnp.full(3, a)), -1).at[0, 3].set(b),
    "cond": lambda a, b: lax.cond(a > 0.5, lambda: b * MASK, lambda: a * jnp.eye(4)),
    "inner jit": lambda a, b: jax.jit(in_a_loop)(jax.nn.sigmoid(a), jax.nn.softplus(b)),
    "many ages": lambda a, b: jnp.diag(a ** AGE[1:], -1).at[0].set(b * (AGE % 3 == 2) * AGE),
}
ROWS = np.random.default_rng(0).uniform(0.1, 0.9, (2, 16))


def pattern_and_values(function):
    graph, (nodes,) = graph_of(jax.make_jaxpr(function)(0.5, 0.5), [None, None])
    pattern = np.vectorize(lambda number: graph.value(number) != 0)(nodes)
    numbers = nodes.ravel().tolist()
    values = jax.jit(lambda x: Evaluation(graph, x, numbers, 16, {}, None).many(numbers))(
        list(ROWS)
    )
    return pattern, np.asarray(values).T.reshape(16, *nodes.shape)


@pytest.mark.parametrize("way", WAYS)
def test_pattern_and_values(way):
    expected = jax.jit(jax.vmap(WAYS[way]))(*ROWS)
    pattern, values = pattern_and_values(WAYS[way])
    assert np.array_equal(pattern, (expected != 0).any(axis=0))
    assert_allclose(values, expected, rtol=1e-14)


@pytest.mark.parametrize(
    "rare",
    [
        lambda a, b: jnp.zeros((2, 2)).at[1, 1].set(jnp.where(a == 0.123456, b, 0)),
        lambda a, b: jnp.zeros((2, 2)).at[1, (a > 5).astype(int)].set(b),
        lambda a, b: jnp.zeros((2, 2)).at[1, 1].set(jnp.maximum(a - 1e9, 0)),
    ],
)
def test_a_transition_that_is_almost_always_zero_is_kept(rare):
    assert pattern_and_values(rare)[0][1, 1]
