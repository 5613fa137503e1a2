"""A digest of traced arithmetic, constants included: equal digests compute equal numbers."""

import contextlib
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

# These hold names, places, and derivative rules, whose text differs between processes.
_IGNORED = ("name", "debug_info", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")


def digest(*things: Any) -> str:
    """For traces, arrays, and nested tuples of those and of whatever has a faithful ``repr``."""
    found = hashlib.sha256()
    for piece in _pieces(things):
        found.update(len(piece).to_bytes(8, "little") + piece)
    return found.hexdigest()


def with_rules(trace: core.ClosedJaxpr) -> list[core.ClosedJaxpr]:
    """A trace and, if it has derivative rules of its own, the trace of what those compute."""

    def has_rules(jaxpr: core.Jaxpr) -> bool:
        own = any(equation.primitive.name.startswith("custom_") for equation in jaxpr.eqns)
        return own or any(map(has_rules, core.subjaxprs(jaxpr)))

    def pulled_back(*inputs: Any) -> Any:
        results, pull_back = jax.vjp(core.jaxpr_as_fun(trace), *inputs)
        return pull_back(results)

    if has_rules(trace.jaxpr):
        with contextlib.suppress(ValueError, TypeError, NotImplementedError):  # it has no gradient
            return [trace, jax.make_jaxpr(pulled_back)(*trace.in_avals)]
    return [trace]


def _pieces(thing: Any) -> Iterator[bytes]:
    if isinstance(thing, core.ClosedJaxpr):
        yield from _pieces(thing.consts)
        yield from _equations(thing.jaxpr)
    elif isinstance(thing, core.Jaxpr):
        yield from _equations(thing)
    elif isinstance(thing, list | tuple):
        yield b"(%d" % len(thing)
        for item in thing:
            yield from _pieces(item)
    elif hasattr(thing, "__array__"):
        if jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key):
            thing = jax.random.key_data(thing)
        array = np.asarray(thing)
        yield f"{array.dtype}{array.shape}".encode() + array.tobytes()
    else:
        yield repr(thing).encode()


def _equations(jaxpr: core.Jaxpr) -> Iterator[bytes]:
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> bytes:
        for variable in variables:
            numbers[variable] = len(numbers)
        return repr([variable.aval for variable in variables]).encode()

    def use(atoms: Any) -> Iterator[bytes]:
        return _pieces([[a.val] if isinstance(a, core.Literal) else numbers[a] for a in atoms])

    yield define([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        settings = sorted(item for item in equation.params.items() if item[0] not in _IGNORED)
        yield from _pieces([equation.primitive.name, settings])
        yield from use(equation.invars)
        yield define(equation.outvars)
    yield from use(jaxpr.outvars)
