"""A life cycle as a graph of scalar operations, and that graph run on a block of rows.

Equal operations are stored once, and those with a known result are not stored at all, so a matrix
entry that is always zero is the constant zero. To run the graph, like operations at the same depth
are put back together into arrays: a model of 200 ages compiles as quickly as one of 20.

What follows from fixed parameters alone is a setting. Its value is worked out on the host and given
to the compiled program, so that changing it compiles nothing.
"""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.matrix.arrays import take

MOST_NODES = 200_000
SETTING = "setting"

# Fewer like operations than this run faster one by one, as XLA fuses them with their neighbours.
_SMALLEST_ARRAY = 8
_SMALL_GRAPH = 150
# The derivative of a slice is a padding, which XLA does slowly. So arrays are gathered from,
# or taken apart at once, where that saves slices.
_MOST_PIECES, _MOST_UNSTACKED = 2, 128


class TooIntricateError(Exception):
    """The function is better run as it was written."""


@dataclasses.dataclass(frozen=True)
class Operation:
    """An elementwise JAX primitive with its settings."""

    primitive: Any
    settings: tuple[tuple[str, Hashable], ...] = ()

    def __call__(self, *operands: Any) -> Array:
        return self.primitive.bind(*operands, **dict(self.settings))


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """An operation on whole arrays that the graph does not look into, such as a loop."""

    function: Callable[..., Sequence[Array]]
    operands: Sequence[np.ndarray]  # node numbers, in the shape of each operand
    depth: int


class Node(NamedTuple):
    """A constant (`action` is None), a SETTING, an input (its number), or a result."""

    action: Operation | Call | int | str | None
    arguments: tuple[Any, ...]  # operands; or a constant's value; or a Call's output and position
    dtype: np.dtype
    depth: int


class Graph:
    """Nodes in order of creation, referred to by their numbers."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.present: dict[int, Any] = {}  # values that are the same in every row, as things stand
        self.folded: list[tuple[int, bytes]] = []  # those that the graph's shape depends on
        self._numbers: dict[Hashable, int] = {}

    def add(self, node: Node, key: Hashable = None) -> int:
        key = node if key is None else key
        if key not in self._numbers:
            if len(self.nodes) >= MOST_NODES:
                raise TooIntricateError
            self._numbers[key] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[key]

    def constant(self, value: np.generic) -> int:
        number = self.add(Node(None, (value,), value.dtype, 0), (value.dtype, value.tobytes()))
        self.present[number] = value
        return number

    def setting(self, value: np.generic, origin: Hashable) -> int:
        """Settings are told apart by where they come from, and not by their present values."""
        number = self.add(Node(SETTING, (origin,), value.dtype, 0))
        self.present[number] = value
        return self.fold(number) if value.dtype.kind in "iu" else number  # it may be an index

    def is_setting(self, number: int) -> bool:
        return self.nodes[number].action == SETTING

    def is_fixed(self, number: int) -> bool:
        """Whether it is a constant or a setting."""
        return self.nodes[number].action in (None, SETTING)

    def fold(self, number: int) -> int:
        """The constant of a node's present value. Another value will then need another program."""
        if self.nodes[number].action is not None:
            self.folded.append((number, self.present[number].tobytes()))
        return self.constant(self.present[number])

    def value(self, number: int) -> Any:
        """The node's value if it is constant, and otherwise None."""
        node = self.nodes[number]
        return node.arguments[0] if node.action is None else None

    def needed(self, numbers: Iterable[int]) -> list[int]:
        """These nodes and all that they depend on, in order."""
        seen: set[int] = set()
        calls: set[Call] = set()
        waiting = list(numbers)
        while waiting:
            number = waiting.pop()
            if number not in seen:
                seen.add(number)
                action, arguments, _, _ = self.nodes[number]
                if isinstance(action, Operation):
                    waiting += arguments
                elif isinstance(action, Call) and action not in calls:
                    calls.add(action)
                    waiting += [n for operand in action.operands for n in operand.ravel().tolist()]
        return sorted(seen)


class Evaluation:
    """The `wanted` nodes for a block of rows, which are on the last axis throughout.

    For a single row, `rows` is None and there is no such axis. One of length 1 would keep XLA from
    using vector instructions under `vmap`.
    """

    def __init__(
        self,
        graph: Graph,
        inputs: Sequence[Array],
        wanted: Iterable[int],
        rows: int | None,
        slots: Mapping[int, int],
        settings: Array,
    ) -> None:
        self._graph, self._slots, self._settings = graph, slots, settings
        self._rows = () if rows is None else (rows,)
        self._arrays: list[Array] = []  # each (rows,) or (nodes, rows)
        self._places: dict[int, tuple[int, int]] = {}  # node -> array, position
        self._unstacked: dict[int, Sequence[Array]] = {}
        alike: dict[tuple[Any, ...], list[int]] = defaultdict(list)
        needed = graph.needed(wanted)
        for number in needed:
            action, arguments, dtype, depth = graph.nodes[number]
            if isinstance(action, Operation):
                kinds = tuple(graph.nodes[operand].dtype for operand in arguments)
                alike[depth, action, dtype, kinds].append(number)
            elif isinstance(action, Call):
                alike[depth, action, dtype, ()].append(number)
            elif isinstance(action, int):
                self._keep([number], inputs[action])
        called: dict[Call, list[int]] = {}
        for (_, action, _, _), numbers in sorted(alike.items(), key=lambda item: item[0][0]):
            arguments = [graph.nodes[number].arguments for number in numbers]  # type: ignore[assignment]
            if isinstance(action, Call):
                if action not in called:
                    called[action] = self._call(action)
                for number, (output, position) in zip(numbers, arguments, strict=True):
                    self._places[number] = called[action][output], position
            elif len(numbers) < _SMALLEST_ARRAY or len(needed) <= _SMALL_GRAPH:
                for number, operands in zip(numbers, arguments, strict=True):
                    self._keep([number], action(*map(self.one, operands)))
            else:
                self._keep(numbers, action(*map(self.many, zip(*arguments, strict=True))))

    def one(self, number: int) -> Array:
        """A node's values, of shape ``(rows,)``."""
        if number not in self._places:
            return jnp.broadcast_to(self._fixed([number])[0], self._rows)
        array, position = self._places[number]
        values = self._arrays[array]
        if values.shape == self._rows:
            return values
        if len(values) > _MOST_UNSTACKED:
            return values[position]
        if array not in self._unstacked:
            self._unstacked[array] = jnp.unstack(values)
        return self._unstacked[array][position]

    def many(self, numbers: Sequence[int]) -> Array:
        """Several nodes' values, of shape ``(nodes, rows)``."""
        pieces = self._pieces(numbers)
        sources = list(dict.fromkeys(array for array, _ in pieces if array >= 0))
        if len(pieces) <= max(_MOST_PIECES, 2 * len(sources)):
            return jnp.concatenate([self._piece(*piece) for piece in pieces])
        fixed = [number for number in dict.fromkeys(numbers) if number not in self._places]
        pool = [self._arrays[array].reshape(-1, *self._rows) for array in sources]
        starts = dict(zip([*sources, -1], np.cumsum([0, *map(len, pool)]), strict=True))
        pool += [self._piece(-1, fixed)] if fixed else []
        places = {number: (-1, i) for i, number in enumerate(fixed)} | self._places
        return take(jnp.concatenate(pool), [starts[places[n][0]] + places[n][1] for n in numbers])

    def _pieces(self, numbers: Sequence[int]) -> list[tuple[int, list[int]]]:
        """Runs that are a slice of one array, one row of it repeated, or constants (array -1)."""
        pieces: list[tuple[int, list[int]]] = []
        for number in numbers:
            array, position = self._places.get(number, (-1, number))
            if pieces and pieces[-1][0] == array:
                run = pieces[-1][1]
                steps = (0, 1) if len(run) == 1 else (run[1] - run[0],)
                if array < 0 or position - run[-1] in steps:
                    run.append(position)
                    continue
            pieces.append((array, [position]))
        return pieces

    def _piece(self, array: int, run: list[int]) -> Array:
        if array < 0:
            values = self._fixed(run[:1] if len(set(run)) == 1 else run)
            values = values[:, None] if self._rows else values
        else:
            values = self._arrays[array].reshape(-1, *self._rows)[run[0] : run[-1] + 1]
        return jnp.broadcast_to(values, (len(run), *self._rows))

    def _fixed(self, numbers: Sequence[int]) -> Any:
        """The values of constants and settings, of shape ``(nodes,)``."""
        dtype, slots = self._graph.nodes[numbers[0]].dtype, [*map(self._slots.get, numbers)]
        constants = np.array(
            [0 if n in self._slots else self._graph.value(n) for n in numbers], dtype
        )
        if all(slot is None for slot in slots):
            return constants
        given = take(self._settings, [slot or 0 for slot in slots]).astype(dtype)
        return jnp.where(np.array([slot is None for slot in slots]), constants, given)

    def _keep(self, numbers: list[int], values: Array) -> None:
        self._places.update({number: (len(self._arrays), i) for i, number in enumerate(numbers)})
        self._arrays.append(values)

    def _call(self, call: Call) -> list[int]:
        operands, axes = [], []
        for operand in call.operands:
            numbers = operand.ravel().tolist()
            fixed = all(map(self._graph.is_fixed, numbers))
            values = self._fixed(numbers) if fixed else self.many(numbers)
            operands.append(values.reshape(operand.shape + values.shape[1:]))
            axes.append(None if fixed else -1)
        function = jax.vmap(call.function, axes, -1) if self._rows else call.function
        results = function(*operands)
        first = len(self._arrays)
        self._arrays += [result.reshape(-1, *self._rows) for result in results]
        return list(range(first, len(self._arrays)))
