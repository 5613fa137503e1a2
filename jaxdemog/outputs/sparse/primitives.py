"""What the trace reader knows about JAX's primitives.

The NumPy forms only save time: JAX would compile a program for each constant that it folds.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxdemog.outputs.sparse.graph import Operation, TooIntricateError

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow rem round
    rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
# How many leading operands are moved (0 for all). The rest are indices, and must be constant.
MOVING = dict.fromkeys(
    """broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose
    unstack""".split(),  # noqa: SIM905
    0,
) | {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}

ADD, _MAX, _MIN = (Operation(primitive) for primitive in (lax.add_p, lax.max_p, lax.min_p))
MUL = Operation(lax.mul_p, tuple(jax.make_jaxpr(lax.mul)(1.0, 1.0).eqns[0].params.items()))
STOP_GRADIENT = Operation(jax.make_jaxpr(lax.stop_gradient)(1.0).eqns[0].primitive)
SCATTERING = {
    "scatter": None,
    "scatter-add": ADD,
    "scatter-sub": Operation(lax.sub_p),
    "scatter-mul": MUL,
    "scatter-max": _MAX,
    "scatter-min": _MIN,
}
REDUCING = {"reduce_sum": ADD, "reduce_prod": MUL, "reduce_max": _MAX, "reduce_min": _MIN}
# The operand that changes nothing, whether it may come first, and whether a zero absorbs.
NEUTRAL = {
    "add": (0, True, False),
    "sub": (0, False, False),
    "mul": (1, True, True),
    "div": (1, False, True),
}

# From finite operands these give no NaN, in value or in derivative.
TAME = frozenset(
    """abs add and ceil convert_element_type copy eq exp floor ge gt le logistic lt max min mul ne
    neg not or select_n square stop_gradient sub tanh""".split()  # noqa: SIM905
)

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{
        n: getattr(operator, n)
        for n in ("add", "sub", "mul", "neg", "eq", "ne", "lt", "le", "gt", "ge")
    },
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "floor": np.floor,
    "ceil": np.ceil,
    "rem": np.fmod,
    "convert_element_type": lambda x: x,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}
_ON_FLOATS: dict[str, Callable[..., Any]] = {"div": np.divide, "exp": np.exp, "log": np.log}


def _broadcast(
    x: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return x[index]


def _iota(dtype: Any, shape: Sequence[int], dimension: int, **_: Any) -> np.ndarray:
    return _broadcast(np.arange(shape[dimension], dtype=dtype), shape, (dimension,))


_MOVEMENT: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "iota": _iota,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
}


def as_function(jaxpr: core.Jaxpr, equation: Any) -> Callable[..., Sequence[Any]]:
    """One equation of `jaxpr` as a function of its operands, custom derivatives and all."""
    if equation.effects:
        raise TooIntricateError
    variables = [core.Var(atom.aval) for atom in equation.invars]
    results = [core.Var(out.aval) for out in equation.outvars]
    alone = jaxpr.replace(
        constvars=[],
        invars=variables,
        outvars=results,
        eqns=[equation.replace(invars=variables, outvars=results)],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    function: Callable[..., Sequence[Any]] = core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))
    return function


def fold(operation: Operation, values: Sequence[np.ndarray], dtype: Any) -> np.ndarray:
    """An elementwise operation on constants."""
    name = operation.primitive.name
    function = _ARITHMETIC.get(name) or (_ON_FLOATS.get(name) if dtype.kind == "f" else None)
    return np.asarray((function or operation)(*values)).astype(dtype)


def evaluate(jaxpr: core.Jaxpr, equation: Any, *values: Any) -> list[np.ndarray]:
    """Any operation on constants."""
    name = equation.primitive.name
    if name in ELEMENTWISE:
        operation = Operation(equation.primitive, tuple(equation.params.items()))
        return [fold(operation, values, equation.outvars[0].aval.dtype)]
    if name in _MOVEMENT:
        return [_MOVEMENT[name](*values, **equation.params)]
    return [np.asarray(result) for result in as_function(jaxpr, equation)(*values)]


def move(
    equation: Any, numbers: Sequence[np.ndarray], indices: Sequence[Any], outside: int | None
) -> Sequence[Any]:
    """A moving operation on node numbers. `outside` is what an index out of range gathers."""
    primitive, settings = equation.primitive, dict(equation.params)
    if primitive.name in _MOVEMENT:
        return [_MOVEMENT[primitive.name](*numbers, **settings)]
    if outside is not None:
        settings["fill_value"] = outside
    results = primitive.bind(*[array.astype(np.int32) for array in numbers], *indices, **settings)
    return results if primitive.multiple_results else [results]


def destinations(
    equation: Any, shape: tuple[int, ...], indices: np.ndarray, updates: tuple[int, ...]
) -> np.ndarray:
    """The flat position at which each update of a scatter lands, or -1 if it is dropped."""
    settings = equation.params
    layout = settings["dimension_numbers"]
    single = (*layout.inserted_window_dims, *layout.operand_batching_dims)
    windows = iter(updates[axis] for axis in layout.update_window_dims)
    mirrored = lax.GatherDimensionNumbers(
        layout.update_window_dims,
        layout.inserted_window_dims,
        layout.scatter_dims_to_operand_dims,
        layout.operand_batching_dims,
        layout.scatter_indices_batching_dims,
    )
    sizes = [1 if axis in single else next(windows) for axis in range(len(shape))]
    if not np.prod(updates):
        return np.empty(updates, int)
    positions = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    mode = "clip" if settings["mode"] == lax.GatherScatterMode.CLIP else "fill"
    return np.asarray(lax.gather(positions, indices, mirrored, sizes, mode=mode, fill_value=-1))
