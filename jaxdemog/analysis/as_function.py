"""The row function in the user's hands, as a JAX primitive.

Under `jax.vmap` a primitive is handed all the rows at once, so it can take them in blocks as a
sweep does. Its derivative is the same primitive with more columns, so every order is exact.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxdemog.analysis.loading import ModelLike, as_model
from jaxdemog.core.compiling import BULK, compiled
from jaxdemog.core.errors import InputError, one_of, warn
from jaxdemog.engine.chunk import sizes
from jaxdemog.outputs.blocks import DenseBlock, Form
from jaxdemog.outputs.requests import OutputsLike
from jaxdemog.outputs.row_function import RowFunction
from jaxdemog.outputs.sparse.block import SparseBlock
from jaxdemog.outputs.steps import Extent
from jaxdemog.outputs.terms import Joined, Slopes
from jaxdemog.outputs.work import work_of

_ROWS_REDONE_AT_ONCE = 16


def as_function(model: ModelLike, outputs: OutputsLike = "growth_rate") -> Callable[..., Any]:
    """A model's outputs as a JAX function of a mapping from parameters to values.

    Parameters that are left out stay at their central values. The function works under `jax.jit`,
    `vmap`, `grad` and `hessian`, at a sweep's speed, and follows JAX's precision. Where an output
    is undefined it is NaN.

    Args:
        model: as for `sweep`.
        outputs: as for `sweep`. One name gives a number, and a list gives a dict of columns.

    >>> growth = as_function("manta", "growth_rate")
    >>> rate, slopes = jax.value_and_grad(growth)({"sigma_a": 0.95})
    >>> print(f"{rate:.4f} {slopes['sigma_a']:.2f}")
    1.0676 0.55
    """
    model = as_model(model)
    RowFunction(model, outputs, {}, all_slopes=True, sparse=False)  # to refuse a wrong name now

    def function(values: Mapping[str, Any] | None = None) -> Any:
        if not isinstance(values := {} if values is None else values, Mapping):
            raise InputError('give a mapping from parameters to values, as in {"survival": 0.9}.')
        given = {one_of("parameter", name, model.parameters) for name in values}
        extents = {name: Extent.of(model, name) for name in model.parameters if name in given}
        precision = jnp.result_type(float).name
        row = RowFunction(model, outputs, extents, precision=precision, all_slopes=True)
        inputs = jnp.broadcast_arrays(*[jnp.asarray(values[name], precision) for name in extents])
        widths = tuple(len(request.columns("")) for request in row.requests.values())
        columns = _ROWS.bind(jnp.asarray(row.constants), *inputs, call=_Call(row.form, widths, row))
        is_one = len(columns) == 1 or row.columns[0] == outputs
        if is_one and (isinstance(outputs, str) or callable(outputs)):
            return columns[0]
        return dict(zip(row.columns, columns, strict=True))

    return function


@dataclasses.dataclass(frozen=True)
class _Call:
    form: Form = dataclasses.field(repr=False)
    widths: tuple[int, ...]  # the number of columns of each term
    row: RowFunction = dataclasses.field(compare=False, repr=False)


def _rows(constants: Array, *inputs: Array, call: _Call) -> list[Array]:
    form, shape = call.form, inputs[0].shape if inputs else ()
    count = math.prod(shape)
    if not count:
        return [jnp.zeros(shape, form.precision)] * sum(call.widths)
    rows = min(sizes(work_of(form)[0])[0], count)
    blocks = -(-count // rows)
    padded = [jnp.pad(x.ravel(), (0, blocks * rows - count), mode="edge") for x in inputs]
    stacked = [x.reshape(blocks, rows) for x in padded]
    with jax.enable_x64(form.precision == "float64"):
        block = functools.partial(_block, form, constants, rows)
        arrays = lax.scan(lambda _, part: (None, block(part)), None, stacked, blocks)[1]
    columns = [array[:, i] for array in arrays for i in range(array.shape[1])]
    return [column.ravel()[:count].reshape(shape) for column in columns]


@compiled(BULK, static=1)
def _stacked(call: _Call, constants: Any, inputs: Sequence[Any]) -> Array:
    return jnp.stack(_rows(constants, *inputs, call=call))


def rows_of(row: RowFunction, inputs: Sequence[Any]) -> Array:
    """All that `row` computes ``(columns, rows)``, for a few thousand rows that are asked often."""
    return _stacked(_Call(row.form, (), row), row.constants, inputs)


def _block(form: Form, constants: Array, rows: int, inputs: Sequence[Array]) -> list[Array]:
    """Rows for which the sparse solver cannot vouch are done again, a few at a time."""

    def by(kind: type[DenseBlock], inputs: Sequence[Array], rows: int) -> Any:
        return kind(form, dict(zip(form.varying, inputs, strict=True)), constants, rows).results()

    def redo(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        (arrays, trusted), few = state, min(rows, _ROWS_REDONE_AT_ONCE)
        (chosen,) = jnp.nonzero(~trusted, size=few, fill_value=rows)
        again = by(DenseBlock, [x.at[chosen].get(mode="clip") for x in inputs], few).values
        arrays = [a.at[:, chosen].set(b, mode="drop") for a, b in zip(arrays, again, strict=True)]
        return arrays, trusted.at[chosen].set(True, mode="drop")

    arrays, _, trusted = by(SparseBlock if form.pattern else DenseBlock, inputs, rows)
    if form.pattern:
        arrays, _ = lax.while_loop(lambda state: ~state[1].all(), redo, (arrays, trusted))
    return list(arrays)


def _shapes(constants: Any, *inputs: Any, call: _Call) -> list[Any]:
    shape = inputs[0].shape if inputs else ()
    return [jax.core.ShapedArray(shape, constants.dtype)] * sum(call.widths)


def _batched(operands: Any, axes: Any, *, call: _Call) -> tuple[list[Array], list[int]]:
    pairs = list(zip(operands[1:], axes[1:], strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    inputs = [batching.bdim_at_front(x, axis, size) for x, axis in pairs]
    return _ROWS.bind(operands[0], *inputs, call=call), [0] * sum(call.widths)


def _jvp(operands: Any, tangents: Any, *, call: _Call) -> tuple[list[Array], list[Array]]:
    form, count = call.form, sum(call.widths)
    pairs = zip(form.varying, tangents[1:], strict=True)
    changes = {name: change for name, change in pairs if not isinstance(change, ad.Zero)}
    for name in call.row.steps_in(list(changes)):
        warn(
            f"{name} acts in steps, which JAX's derivative leaves out. For the difference across "
            f"them, ask for the output sensitivity.{name}."
        )
    # One pass backwards for several terms would spread the NaN of one to all. Forwards it cannot.
    groups = zip(form.terms, call.widths, strict=True)
    together = [(Joined(form.terms), count)] if count > len(form.live) else list(groups)
    slopes = tuple(Slopes(term, tuple(changes), across_steps=False) for term, _ in together)
    wider = dataclasses.replace(form, terms=form.terms + slopes)
    widths = call.widths + tuple(width * len(changes) for _, width in together)
    found = _ROWS.bind(*operands, call=_Call(wider, widths, call.row))
    rest, moved = iter(found[count:]), []
    for _, width in together:
        parts = [[next(rest) * change for _ in range(width)] for change in changes.values()]
        moved += [functools.reduce(jnp.add, column) for column in zip(*parts, strict=True)]
    return found[:count], moved


_ROWS = Primitive("jaxdemog_rows")
_ROWS.multiple_results = True
_ROWS.def_impl(jax.jit(_rows, static_argnames="call"))
_ROWS.def_abstract_eval(_shapes)
mlir.register_lowering(_ROWS, mlir.lower_fun(_rows, multiple_results=True))
batching.primitive_batchers[_ROWS] = _batched
ad.primitive_jvps[_ROWS] = _jvp
