"""Users' functions as they compute at this moment, and digests that tell when that has changed.

A function may read a global variable, which its user then changes. So compiled programs are looked
up by what the functions compute, never by which objects they are.
"""

import contextlib
import hashlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxdemog.core.errors import InputError

# These hold names, places, and derivative rules, whose text differs between processes.
_IGNORED = ("name", "debug_info", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
_MOMENT, _MOMENTS = jax.make_user_context(0), itertools.count(1)
_JITTED, _JAX_FOLDER = type(jax.jit(abs)), jax.__path__[0]


def _may_be_stale(source: object, jaxpr: core.Jaxpr) -> bool:
    """Whether JAX may have reused its trace of a part of the user's function.

    It keeps that of a named scan body, cond branch or jitted function, with the global variables
    that they read the first time. JAX's own functions and this package's read none.
    """
    if str(getattr(source, "__module__", "")).startswith("jaxdemog."):
        return False
    inlined = any(isinstance(x, _JITTED) for x in getattr(source, "__globals__", {}).values())
    return inlined or any(
        equation.primitive.name != "jit"
        or _JAX_FOLDER not in str(getattr(inner.debug_info, "func_src_info", None))
        or _may_be_stale(None, inner)
        for equation in jaxpr.eqns
        for inner in core.jaxprs_in_params(equation.params)
    )


class Trace:
    """The arithmetic of `function`, which wraps a user's `source`. Equal ones compute the same."""

    def __init__(
        self, what: str, source: object, function: Callable[..., Any], *shapes: Any
    ) -> None:
        try:
            self.jaxpr: core.ClosedJaxpr = jax.make_jaxpr(function)(*shapes)
            stale = _may_be_stale(source, self.jaxpr.jaxpr)
            # JAX's caches are kept by context, so a new one finds them empty.
            with _MOMENT(next(_MOMENTS)) if stale else contextlib.nullcontext():
                self.jaxpr = jax.make_jaxpr(function)(*shapes) if stale else self.jaxpr
                traces = _with_rules(self.jaxpr)
                pieces = list(_pieces(traces))
                # The digest stays that of the function as written, which stored sweeps hold.
                if any(_has(trace.jaxpr, _is_rough_product) for trace in traces):
                    with jax.default_matmul_precision("highest"):
                        self.jaxpr = _with_rules(jax.make_jaxpr(function)(*shapes))[0]
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"{what} uses a value as a plain Python number. Write it with jax.numpy: jnp.array "
                "and jnp.exp for np.array and math.exp, jnp.where for `if`. "
                f"({str(error).splitlines()[0]})"
            ) from error
        if any(isinstance(constant, jax.core.Tracer) for constant in self.jaxpr.consts):
            raise InputError(f"{what} reads a value that JAX is tracing. Make that a parameter.")
        self.jaxpr = core.ClosedJaxpr(self.jaxpr.jaxpr, [*map(_released, self.jaxpr.consts)])
        # A trace refers to the user's NumPy arrays, which may later be changed in place.
        self._arrays = [piece for piece in pieces if isinstance(piece, np.ndarray) and piece.ndim]
        self.digest, self._held = _hashed(pieces), _hashed(self._arrays)

    def __call__(self, *arguments: Array) -> list[Array]:
        return list(core.jaxpr_as_fun(self.jaxpr)(*arguments))

    def __repr__(self) -> str:
        return self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and all(
            (one.digest, one._held) == (self.digest, _hashed(one._arrays)) for one in (self, other)
        )


def _released(constant: Any) -> Any:
    """A copy. While its own form of an array lives, JAX reuses that, even in another precision."""
    return constant.copy() if isinstance(constant, np.ndarray) else constant


def digest(*things: Any) -> str:
    """For traces, arrays, and nested tuples of those and of whatever has a faithful ``repr``."""
    return _hashed(_pieces(things))


def _hashed(pieces: Iterable[bytes | np.ndarray]) -> str:
    found = hashlib.sha256()
    for piece in pieces:
        if isinstance(piece, np.ndarray):
            piece = f"{piece.dtype}{piece.shape}".encode() + piece.tobytes()
        found.update(len(piece).to_bytes(8, "little") + piece)
    return found.hexdigest()


def _has(jaxpr: core.Jaxpr, wanted: Callable[[Any], bool]) -> bool:
    """Whether any equation, at any depth, is one that is `wanted`."""
    return any(map(wanted, jaxpr.eqns)) or any(_has(part, wanted) for part in core.subjaxprs(jaxpr))


def _is_rough_product(equation: Any) -> bool:
    """Unless it is given a precision, a GPU multiplies float32 matrices to three digits (TF32)."""
    unset = equation.params.get("precision", "none to set") is None
    return unset and any(atom.aval.dtype == np.float32 for atom in equation.invars)


def _with_rules(trace: core.ClosedJaxpr) -> list[core.ClosedJaxpr]:
    """A trace and, if it has derivative rules of its own, the trace of what those compute."""

    def pulled_back(*inputs: Any) -> Any:
        results, pull_back = jax.vjp(core.jaxpr_as_fun(trace), *inputs)
        return pull_back(results)

    if _has(trace.jaxpr, lambda equation: equation.primitive.name.startswith("custom_")):
        with contextlib.suppress(ValueError, TypeError, NotImplementedError):  # it has no gradient
            return [trace, jax.make_jaxpr(pulled_back)(*trace.in_avals)]
    return [trace]


def _pieces(thing: Any) -> Iterator[bytes | np.ndarray]:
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
        yield np.asarray(thing)
    else:
        yield repr(thing).encode()


def _equations(jaxpr: core.Jaxpr) -> Iterator[bytes | np.ndarray]:
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> bytes:
        for variable in variables:
            numbers[variable] = len(numbers)
        return repr([variable.aval for variable in variables]).encode()

    def use(atoms: Any) -> Iterator[bytes | np.ndarray]:
        return _pieces([[a.val] if isinstance(a, core.Literal) else numbers[a] for a in atoms])

    yield define([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        settings = sorted(item for item in equation.params.items() if item[0] not in _IGNORED)
        yield from _pieces([equation.primitive.name, settings])
        yield from use(equation.invars)
        yield define(equation.outvars)
    yield from use(jaxpr.outvars)
