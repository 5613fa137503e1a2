"""A term's values with how each row went, and what a term may ask of the block that computes it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxdemog.outputs.terms import Term


class Computed(NamedTuple):
    """A term's values, each row's `Status`, and whether the sparse solver vouches for the row."""

    values: Any
    status: Any = 0
    trusted: Any = True

    def after(self, *others: Computed) -> Computed:
        """These values, with the faults of those that they came from."""
        status, trusted = self.status, self.trusted
        for other in others:
            status, trusted = _first_cause(status, other.status), trusted & other.trusted
        return Computed(self.values, status, trusted)


def _first_cause(a: Any, b: Any) -> Any:
    if a is b or isinstance(b, int):
        return a
    return b if isinstance(a, int) else jnp.where((a == 0) | ((b != 0) & (b < a)), b, a)


class Evaluator(Protocol):
    """A block of rows. Its `state` is all its arrays, to hand to a derivative's rule."""

    form: Any
    rows: int
    values: dict[str, Array]
    placed: dict[Term, Any]  # for each search, the block at the place that it found

    @property
    def valid(self) -> Array: ...

    @property
    def state(self) -> Any: ...

    def __getitem__(self, term: Term) -> Computed: ...

    @property
    def stationary_stage(self) -> Computed: ...
    def changed(self, values: Mapping[str, Array], state: Any = None) -> Evaluator: ...

    def each_row(self, trace: Any, *more: Array) -> list[Array]: ...


def number(block: Evaluator, term: Term) -> Array:
    """A term of one column, which is NaN in rows with no possible matrix."""
    return block[term].values * jnp.where(block.valid, 1.0, jnp.nan)
