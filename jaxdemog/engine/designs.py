"""Designs: which combinations of parameter values a sweep visits."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxdemog.core.errors import InputError, checked_seed, either, one_of, whole_number
from jaxdemog.core.names import find_name
from jaxdemog.engine import uniforms
from jaxdemog.engine.chunk import Step, first_row, on_cpu, on_every_device
from jaxdemog.models.dependence import Source
from jaxdemog.models.inputs import Inputs
from jaxdemog.outputs.steps import Extent

if TYPE_CHECKING:
    from jaxdemog.io.tables import ReadOptions

MOST_ROWS = 2**uniforms.ROW_BITS

# From a row on, the columns of the varying parameters: a chunk's worth, or up to the design's end.
Columns = Callable[[int], Sequence[Any]]


class Design(ABC):
    """Combinations of parameter values. ``len(design)`` is their number."""

    notes: Sequence[str] = ()  # on how its table was read

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def varying(self, model: Inputs) -> tuple[str, ...]:
        """The parameters that it varies, checked against the model."""

    @abstractmethod
    def extents(self, model: Inputs) -> dict[str, Extent]:
        """The values that each of those takes."""

    @abstractmethod
    def columns(self, model: Inputs, rows: int, precision: str) -> Columns:
        """A function that gives chunks of so many `rows`."""

    @abstractmethod
    def record(self, model: Inputs) -> dict[str, Any]:
        """What a stored result says of it: equal only for equal rows."""


def sample(
    n: int | None = None, *, samples: int | None = None, seed: int = 0, method: str = "sobol"
) -> Design:
    """Draws from the parameters' distributions: `n` of them, also called `samples`.

    `method` is "sobol" (a scrambled Sobol sequence, the most even), "lhs" (a Latin hypercube) or
    "random". The same seed gives the same rows, on any device.
    """
    return Sample(
        whole_number("the number of samples", either(samples=samples, n=n), 1, MOST_ROWS),
        checked_seed(seed),
        one_of("sampling method", method, uniforms.METHODS),
    )


def grid(**values: ArrayLike) -> Design:
    """Every combination of these values, the last name changing fastest.

    Parameters that are not named stay at their central values.

    >>> len(grid(s=np.linspace(0.5, 1, 101), f=[0.25, 0.5]))
    202
    """
    if not values:
        raise InputError("a grid needs a parameter, as in grid(s=[0.5, 0.75, 1]).")
    axes = {name: _axis(name, given) for name, given in values.items()}
    size = math.prod(map(len, axes.values()))
    if size > MOST_ROWS:
        raise InputError(
            f"the grid has {size:,} rows, and a sweep has at most {MOST_ROWS:,}. Use fewer values."
        )
    return GridDesign(axes)


def rows(table: Any, *, read: ReadOptions | None = None) -> Design:
    """The rows of a `table`, in order: a DataFrame, a dict of columns or a file.

    Each column is named for a parameter; the others stay at their central values. A row with a
    missing value gets a status that says so.
    """
    from jaxdemog.models.given import GivenTable

    given = GivenTable(table, read)
    design = Rows({column: given.numbers(column) for column in given.columns}, given.name)
    design.notes = given.notes
    return design


def _axis(name: str, given: ArrayLike) -> np.ndarray:
    axis = np.atleast_1d(np.asarray(given, object if isinstance(given, list) else None))
    numeric = axis.dtype.kind in "iuf" or not any(isinstance(x, str | bytes) for x in axis.flat)
    try:
        values = axis.astype(float) if numeric else np.array([])
    except (TypeError, ValueError):
        values = np.array([])
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"the grid's {name} must be a list of finite numbers, not {given!r:.60}.")
    return values


@dataclasses.dataclass(frozen=True)
class Sample(Design):
    size: int
    seed: int
    method: str

    def __len__(self) -> int:
        return self.size

    def varying(self, model: Inputs) -> tuple[str, ...]:
        drawn = {name for source in model.sources for name in source.names}
        if not drawn:
            raise InputError(
                "every parameter is fixed, so there is nothing to sample. Give one a distribution "
                "such as uniform = [low, high], or use a grid."
            )
        return tuple(name for name in model.parameters if name in drawn)

    def extents(self, model: Inputs) -> dict[str, Extent]:
        return {name: Extent.of(model, name) for name in self.varying(model)}

    def columns(self, model: Inputs, rows: int, precision: str) -> Columns:
        return self.drawn(_Values(model.sources, self.varying(model), precision), 1, model, rows)

    def drawn(self, transform: Callable[..., Any], sets: int, model: Inputs, rows: int) -> Columns:
        """A hashable `transform` of so many `sets` of uniforms for the varying parameters."""
        devices, dimensions = jax.local_device_count(), sets * len(self.varying(model))
        share = -(-rows // devices)
        tile = math.gcd(rows, share, uniforms.LONGEST_TILE)
        tables = on_every_device(uniforms.tables(self.method, self.seed, dimensions, tile))
        draw = _drawing(transform, self.method, tuple(table.shape for table in tables), share)

        def columns(start: int) -> Any:
            assert start % tile == 0
            found = draw((np.array([self.size, start], np.uint64), *tables))
            return jax.tree.map(lambda x: np.asarray(x)[:rows], found) if rows % devices else found

        return columns

    def record(self, model: Inputs) -> dict[str, Any]:
        sources = [repr(source) for source in model.sources]
        return {"kind": self.method, "rows": self.size, "seed": self.seed, "sources": sources}


@dataclasses.dataclass(frozen=True)
class _Values:
    sources: tuple[Source, ...]
    names: tuple[str, ...]
    precision: str

    def __call__(self, u: Sequence[Array]) -> list[Array]:
        return [x.astype(self.precision) for x in draw(self.sources, self.names, u)]


def draw(sources: Iterable[Source], names: Sequence[str], u: Sequence[Array]) -> list[Array]:
    """The values of the parameters `names`, from one column of uniforms for each."""
    by_name, values = dict(zip(names, u, strict=True)), dict[str, Array]()
    for source in sources:
        drawn = source.draw([by_name[name] for name in source.names])
        values.update(zip(source.names, drawn, strict=True))
    return [values[name] for name in names]


@functools.lru_cache(maxsize=32)
def _drawing(
    transform: Callable[..., Any], method: str, tables: tuple[tuple[int, ...], ...], rows: int
) -> Step:
    """Each device draws its own `rows`."""

    def columns(arguments: Sequence[Array]) -> Any:
        (size, start), *tables = arguments
        start += first_row(rows).astype(np.uint64)
        return transform(uniforms.uniforms(method, tables, size, start, rows))

    return Step(columns, [tuple(jax.ShapeDtypeStruct(s, np.uint64) for s in ((2,), *tables))])


class _Given(Design):
    """Values that the user lists."""

    def __init__(self, values: dict[str, np.ndarray]) -> None:
        self._values = values

    def _checked(self, model: Inputs, names: Iterable[str]) -> tuple[str, ...]:
        varying = tuple(names)
        model._require_whole_shares(varying)
        return varying

    def extents(self, model: Inputs) -> dict[str, Extent]:
        found = {}
        for name, column in zip(self.varying(model), self._values.values(), strict=True):
            some = np.sort(column[:: 1 + len(column) // 100_000])
            known = some[np.isfinite(some)].tolist() or [model.central[name]]
            found[name] = Extent(known[0], known[len(known) // 2], known[-1])
        return found

    def _digest(self) -> str:
        digest = hashlib.sha256()
        for column in self._values.values():
            digest.update(np.ascontiguousarray(column, "<f8").data)
        return digest.hexdigest()


class GridDesign(_Given):
    def __len__(self) -> int:
        return math.prod(map(len, self._values.values()))

    def __repr__(self) -> str:
        return "A grid of " + " x ".join(f"{len(v):,} {name}" for name, v in self._values.items())

    def varying(self, model: Inputs) -> tuple[str, ...]:
        return self._checked(
            model, (one_of("parameter", n, model.parameters) for n in self._values)
        )

    def columns(self, model: Inputs, rows: int, precision: str) -> Columns:
        if not on_cpu() and rows % jax.local_device_count() == 0:
            axes = on_every_device([axis.astype(precision) for axis in self._values.values()])
            step = _gridding(tuple(map(len, axes)), precision, rows // jax.local_device_count())
            return lambda start: step((np.int64(start), *axes))

        # A CPU repeats values faster than it divides, and then has nothing to compile.
        def columns(start: int) -> list[np.ndarray]:
            stop, stride, found = min(start + rows, len(self)), len(self), []
            for axis in self._values.values():
                stride //= len(axis)
                runs = np.arange(start // stride, (stop - 1) // stride + 2)
                values = axis[runs[:-1] % len(axis)]
                if stride > 1:
                    ends = np.clip(runs * stride, start, stop)
                    values = np.repeat(values, ends[1:] - ends[:-1])
                found.append(values)
            return found

        return columns

    def record(self, model: Inputs) -> dict[str, Any]:
        axes = {
            name: {"first": axis[0], "last": axis[-1], "count": len(axis)}
            for name, axis in self._values.items()
        }
        return {"kind": "grid", "rows": len(self), "axes": axes, "digest": self._digest()}


@functools.lru_cache(maxsize=8)
def _gridding(lengths: tuple[int, ...], precision: str, rows: int) -> Step:
    """Each device finds its own `rows` of a grid. After the last row, the grid begins again."""

    def columns(arguments: Sequence[Array]) -> list[Array]:
        start, *axes = arguments
        row = start + first_row(rows) + jax.lax.iota(np.int64, rows)
        return [x[row // math.prod(lengths[i + 1 :]) % len(x)] for i, x in enumerate(axes)]

    axes = (jax.ShapeDtypeStruct((length,), precision) for length in lengths)
    return Step(columns, [(jax.ShapeDtypeStruct((), np.int64), *axes)])


class Rows(_Given):
    def __init__(self, values: dict[str, np.ndarray], label: str) -> None:
        super().__init__(values)
        self._label = label
        if not values or not len(self):
            raise InputError(f"{label} has no rows.")

    def __len__(self) -> int:
        return len(next(iter(self._values.values())))

    def __repr__(self) -> str:
        return f"{len(self):,} given rows of {', '.join(self._values)}"

    def varying(self, model: Inputs) -> tuple[str, ...]:
        parameters, names = list(model.parameters), []
        for column in self._values:
            try:
                name = one_of("parameter", find_name(column, parameters) or column, parameters)
            except InputError as error:
                raise InputError(f"{self._label}: {error} Rename or remove that column.") from None
            if name in names:
                raise InputError(f"two columns of {self._label} name the parameter {name!r}.")
            names.append(name)
        return self._checked(model, names)

    def columns(self, model: Inputs, rows: int, precision: str) -> Columns:
        return lambda start: [column[start : start + rows] for column in self._values.values()]

    def record(self, model: Inputs) -> dict[str, Any]:
        return {"kind": "rows", "rows": len(self), "digest": self._digest()}
