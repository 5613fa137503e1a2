"""Proving which entries of a life cycle are always zero, by reading its trace.

Each array of the traced function is replaced by an array of node numbers in a `Graph`. Operations
that only move values about are applied to those numbers; arithmetic is applied to each distinct
combination of them. Whatever is not understood is kept whole, and all its results count as
possibly non-zero, so no transition can be lost.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxdemog.outputs.sparse import primitives
from jaxdemog.outputs.sparse.graph import (
    MOST_NODES,
    Call,
    Graph,
    Node,
    Operation,
    TooIntricateError,
)

_LARGEST_PRODUCT = 10_000_000


@dataclasses.dataclass(frozen=True)
class _Traced:
    """An array that depends on the parameters, as node numbers."""

    nodes: np.ndarray


_Value = np.ndarray | _Traced


def graph_of(
    trace: core.ClosedJaxpr, fixed: Sequence[float | None], *, fold: bool = False
) -> tuple[Graph, list[np.ndarray]]:
    """The graph of a function of scalars, and the node numbers of each of its results.

    The inputs that are `fixed` at a value become settings, or constants if they are to `fold`.
    """
    reader = _TraceReader()
    graph, inputs = reader.graph, []
    for i, (aval, value) in enumerate(zip(trace.in_avals, fixed, strict=True)):
        if value is None:
            number = graph.add(Node(i, (), aval.dtype, 0))
        else:
            number = graph.setting(aval.dtype.type(value), i)
            number = graph.fold(number) if fold else number
        inputs.append(reader.settled(_Traced(np.array(number))))
    with np.errstate(all="ignore"):
        return reader.graph, [reader.nodes(result) for result in reader.run(trace, inputs)]


def work_in(jaxpr: core.Jaxpr, *, loops_only: bool = False) -> int:
    """Roughly how many values a function computes. Its derivative may have to keep them all."""
    total = 0
    for equation in jaxpr.eqns:
        inner = list(core.jaxprs_in_params(equation.params))
        steps = {"scan": equation.params.get("length"), "while": 30}.get(equation.primitive.name)
        if inner:
            nested = loops_only and steps is None
            total += (steps or 1) * sum(work_in(part, loops_only=nested) for part in inner)
        elif not loops_only:
            total += sum(math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars)
    return total


def is_slow(jaxpr: core.Jaxpr) -> bool:
    """Whether one row takes about a millisecond or more."""
    return work_in(jaxpr, loops_only=True) > 10**6


class _TraceReader:
    def __init__(self) -> None:
        self.graph = Graph()
        self._wild: set[int] = set()  # nodes that may be NaN, or have a derivative that is

    def settled(self, value: _Value) -> _Value:
        """A plain array, if every node of `value` is a constant."""
        if isinstance(value, _Traced) and all(
            self.graph.value(number) is not None for number in value.nodes.flat
        ):
            return self.present(value) if value.nodes.size else value
        return value

    def present(self, value: _Value) -> np.ndarray:
        if not isinstance(value, _Traced):
            return value
        return np.array([self.graph.present[n] for n in value.nodes.flat]).reshape(
            value.nodes.shape
        )

    def run(self, closed: core.ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = closed.jaxpr
        values: dict[Any, _Value] = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, constant in zip(jaxpr.constvars, closed.consts, strict=True):
            values[variable] = np.asarray(constant, _plain_dtype(variable))

        def read(atom: Any) -> _Value:
            if isinstance(atom, core.Literal):
                return np.asarray(atom.val, _plain_dtype(atom))
            return values[atom]

        for equation in jaxpr.eqns:
            for variable in equation.outvars:
                _plain_dtype(variable)
            results = self.apply(jaxpr, equation, [read(atom) for atom in equation.invars])
            for variable, result in zip(equation.outvars, results, strict=True):
                is_index = variable.aval.dtype.kind in "iu"
                values[variable] = self.settled(result) if is_index else result
        return [read(atom) for atom in jaxpr.outvars]

    def apply(self, jaxpr: core.Jaxpr, equation: Any, operands: list[_Value]) -> list[_Value]:
        name, settings = equation.primitive.name, equation.params
        if name in ("jit", "pjit"):
            return self.run(settings["jaxpr"], operands)
        if _known(operands):
            return list(primitives.evaluate(jaxpr, equation, *operands))

        dtype = equation.outvars[0].aval.dtype if equation.outvars else None
        moved = primitives.MOVING.get(name, 0)
        if name in primitives.ELEMENTWISE:
            operation = Operation(equation.primitive, tuple(settings.items()))
            return [_Traced(self.elementwise(operation, dtype, *map(self.nodes, operands)))]
        if name in primitives.MOVING and _known(operands[moved:] if moved else []):
            return self.move(equation, operands, moved or len(operands), dtype)
        # A scatter with an update function of its own comes from ``.at[].apply``.
        applies = name == "scatter" and settings["update_jaxpr"] is not None
        if name in primitives.SCATTERING and _known(operands[1:2]) and not applies:
            return [_Traced(self.scatter(equation, dtype, *operands))]
        if name in primitives.REDUCING and (nodes := self.nodes(operands[0])).size:
            combine = primitives.REDUCING[name]
            return [_Traced(self.reduce(combine, dtype, nodes, settings["axes"]))]
        if name == "dot_general" and (terms := self.products(equation, operands)) is not None:
            return [_Traced(self.reduce(primitives.ADD, dtype, terms, (terms.ndim - 1,)))]
        if name == "cond" and not equation.effects:
            return self.choose(equation, self.nodes(operands[0]), operands[1:])
        return self.opaque(primitives.as_function(jaxpr, equation), equation, operands)

    def choose(self, equation: Any, index: np.ndarray, operands: list[_Value]) -> list[_Value]:
        """Run every branch. One that is not taken passes back no derivative, not even a NaN."""
        branches, select = equation.params["branches"], Operation(lax.select_n_p)

        def guarded(operand: _Value, dtype: Any, taken: int) -> _Value:
            if not isinstance(operand, _Traced) or dtype.kind != "f":
                return operand
            cut = self.elementwise(primitives.STOP_GRADIENT, dtype, operand.nodes)
            cases = [operand.nodes if k == taken else cut for k in range(len(branches))]
            return _Traced(self.elementwise(select, dtype, index, *cases))

        typed = list(zip(operands, (atom.aval.dtype for atom in equation.invars[1:]), strict=True))
        results = [
            self.run(branch, [guarded(operand, dtype, k) for operand, dtype in typed])
            for k, branch in enumerate(branches)
        ]
        return [
            _Traced(self.elementwise(select, out.aval.dtype, index, *map(self.nodes, cases)))
            for out, *cases in zip(equation.outvars, *results, strict=True)
        ]

    def nodes(self, value: _Value) -> np.ndarray:
        if isinstance(value, _Traced):
            return value.nodes
        distinct, which = np.unique(value, return_inverse=True)
        numbers = np.array([self.graph.constant(item) for item in distinct], int)
        return np.asarray(numbers[which]).reshape(value.shape)

    def elementwise(self, operation: Operation, dtype: Any, *operands: np.ndarray) -> np.ndarray:
        operands = np.broadcast_arrays(*operands)
        columns = [operand.ravel() for operand in operands]
        key = columns[0]
        for i, column in enumerate(columns[1:]):
            key = (np.unique(key, return_inverse=True)[1] if i > 1 else key) * MOST_NODES + column
        _, first, which = np.unique(key, return_index=True, return_inverse=True)
        results = np.empty(len(first), int)
        graph, valued = self.graph, {}
        # In order of appearance, so that neighbours in an array stay neighbours in the graph.
        for case in np.argsort(first).tolist():
            arguments = tuple(int(column[first[case]]) for column in columns)
            if all(argument in graph.present for argument in arguments):
                valued[case] = arguments
            if not all(map(graph.is_fixed, arguments)):
                results[case] = self.simplified(operation, arguments, dtype)
        if valued:
            values = [self.present(_Traced(side)) for side in np.array([*valued.values()]).T]
            folded = primitives.fold(operation, values, dtype)
            for (case, arguments), value in zip(valued.items(), folded, strict=True):
                if not all(map(graph.is_fixed, arguments)):
                    graph.present.setdefault(int(results[case]), value)
                elif any(map(graph.is_setting, arguments)):
                    results[case] = graph.setting(value, (operation, arguments))
                else:
                    results[case] = graph.constant(value)
        return results[which].reshape(operands[0].shape)

    def simplified(self, operation: Operation, arguments: tuple[int, ...], dtype: Any) -> int:
        """The node for one operation. A structural zero absorbs any factor, even a NaN."""
        name, nodes = operation.primitive.name, self.graph.nodes
        arguments, present = self.decided(name, arguments)
        known = [self.graph.value(argument) for argument in arguments]
        same = None
        if name == "select_n":
            if known[0] is not None:
                same = arguments[1 + int(known[0])]
            elif len(set(arguments[1:])) == 1:
                same = arguments[1]
        elif name == "convert_element_type":
            same = arguments[0]
        elif name in primitives.NEUTRAL:
            neutral, commutes, absorbs = primitives.NEUTRAL[name]
            for side in (0, 1):
                if known[side] == 0 and absorbs and (commutes or side == 0):
                    same = arguments[side]
                elif known[side] == neutral and (commutes or side == 1):
                    same = arguments[1 - side]
        if same is not None and nodes[same].dtype == dtype:
            return same
        depth = 1 + max(nodes[argument].depth for argument in arguments)
        number = self.graph.add(Node(operation, arguments, dtype, depth))
        if present is not None:
            self.graph.present[number] = dtype.type(present)
        tame = name in primitives.TAME or (name == "div" and self.graph.present.get(arguments[1]))
        if not tame or any(map(self.is_wild, arguments)):
            self._wild.add(number)
        return number

    def is_wild(self, number: int) -> bool:
        value = self.graph.present.get(number, 0)
        return number in self._wild or not np.isfinite(value)

    def decided(self, name: str, arguments: tuple[int, ...]) -> tuple[tuple[int, ...], Any]:
        """The arguments to use, and the result if a setting decides it by a zero or a choice.

        What the setting shuts out is still computed, so that another value needs no new program.
        Only if that could leak a NaN is the setting folded into the graph.
        """
        present = self.graph.present
        deciding, result = None, None
        if name == "select_n" and arguments[0] in present:
            deciding, result = 0, present.get(arguments[1 + int(present[arguments[0]])])
        for side in {"mul": (0, 1), "div": (0,)}.get(name, ()):
            if present.get(arguments[side]) == 0:
                deciding, result = side, 0
        if deciding is None:
            return arguments, None
        if any(map(self.is_wild, arguments)) or (name == "div" and not present.get(arguments[1])):
            folded = self.graph.fold(arguments[deciding])
            return (*arguments[:deciding], folded, *arguments[deciding + 1 :]), result
        return arguments, result

    def move(self, equation: Any, operands: list[_Value], count: int, dtype: Any) -> list[_Value]:
        numbers = [self.nodes(operand) for operand in operands[:count]]
        fill = equation.params.get("fill_value")
        outside = None
        if equation.primitive.name == "gather":
            outside = int(self.nodes(np.array(0 if fill is None else fill, dtype)))
        results = primitives.move(equation, numbers, operands[count:], outside)
        return [_Traced(np.asarray(result, int)) for result in results]

    def scatter(
        self, equation: Any, dtype: Any, target: _Value, indices: Any, updates: _Value
    ) -> np.ndarray:
        result, new = self.nodes(target).copy(), self.nodes(updates)
        places = primitives.destinations(equation, result.shape, indices, new.shape).ravel()
        flat, combine = result.reshape(-1), primitives.SCATTERING[equation.primitive.name]
        waiting = np.flatnonzero(places >= 0)
        while waiting.size:  # several updates of one place are applied in turn
            now = waiting[np.sort(np.unique(places[waiting], return_index=True)[1])]
            values = new.ravel()[now]
            if combine is not None:
                values = self.elementwise(combine, dtype, flat[places[now]], values)
            flat[places[now]] = values
            waiting = np.setdiff1d(waiting, now)
        return result

    def reduce(
        self, combine: Operation, dtype: Any, nodes: np.ndarray, axes: Sequence[int]
    ) -> np.ndarray:
        nodes = np.moveaxis(nodes, axes, range(len(axes)))
        nodes = nodes.reshape(-1, *nodes.shape[len(axes) :])
        while len(nodes) > 1:
            half = len(nodes) // 2
            pairs = self.elementwise(combine, dtype, nodes[:half], nodes[half : 2 * half])
            nodes = np.concatenate([pairs, nodes[2 * half :]])
        return nodes[0, ...]

    def products(self, equation: Any, operands: list[_Value]) -> np.ndarray | None:
        """The terms of a matrix product, to be summed over the last axis, unless too many."""
        summed, batch = equation.params["dimension_numbers"]
        out = equation.outvars[0].aval
        terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed[0])
        mixed = any(atom.aval.dtype != out.dtype for atom in equation.invars)
        if mixed or not 0 < out.size * terms <= _LARGEST_PRODUCT:
            return None
        sides = []
        for operand, inner, outer in zip(operands, summed, batch, strict=True):
            nodes = self.nodes(operand)
            free = [axis for axis in range(nodes.ndim) if axis not in (*inner, *outer)]
            count = math.prod(nodes.shape[axis] for axis in outer)
            sides.append(nodes.transpose(*outer, *free, *inner).reshape(count, -1, terms))
        nodes = self.elementwise(primitives.MUL, out.dtype, sides[0][:, :, None], sides[1][:, None])
        return nodes.reshape(*out.shape, terms)

    def opaque(
        self, function: Callable[..., Any], equation: Any, operands: list[_Value]
    ) -> list[_Value]:
        traced = [o.nodes for o in operands if isinstance(o, _Traced)]
        shapes = [out.aval.shape for out in equation.outvars]
        if sum(map(math.prod, shapes)) > MOST_NODES or not all(nodes.size for nodes in traced):
            raise TooIntricateError

        if all(self.graph.is_fixed(number) for nodes in traced for number in nodes.flat):
            found, origin = function(*map(self.present, operands)), len(self.graph.nodes)
            settings = [
                [self.graph.setting(x, (origin, i, k)) for k, x in enumerate(np.ravel(array))]
                for i, array in enumerate(map(np.asarray, found))
            ]
            pairs = zip(settings, shapes, strict=True)
            return [_Traced(np.array(nodes, int).reshape(shape)) for nodes, shape in pairs]

        def of_traced(*arrays: Any) -> Any:
            given = iter(arrays)
            return function(*[next(given) if isinstance(o, _Traced) else o for o in operands])

        depth = 1 + max(self.graph.nodes[n].depth for nodes in traced for n in np.unique(nodes))
        call = Call(of_traced, traced, depth)
        results: list[_Value] = []
        for i, (out, shape) in enumerate(zip(equation.outvars, shapes, strict=True)):
            nodes = (Node(call, (i, at), out.aval.dtype, depth) for at in range(math.prod(shape)))
            numbers = [*map(self.graph.add, nodes)]
            self._wild.update(numbers)
            results.append(_Traced(np.array(numbers, int).reshape(shape)))
        return results


def _known(operands: Sequence[_Value]) -> bool:
    return not any(isinstance(operand, _Traced) for operand in operands)


def _plain_dtype(atom: Any) -> np.dtype:
    """Random keys and tokens have no NumPy form."""
    dtype = getattr(atom.aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype == jax.dtypes.float0:
        raise TooIntricateError
    return dtype
