"""What a column is, as a small tree. Equal terms are computed once, and compiled once."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import TypeAlias

from jaxdemog.core.traces import Trace
from jaxdemog.matrix.elimination import Arc


@dataclasses.dataclass(frozen=True)
class Parameter:
    name: str


@dataclasses.dataclass(frozen=True)
class Quantity:
    """A matrix, or an entry of the table. One by transition is taken at `arcs`."""

    name: str
    arcs: tuple[Arc, ...] | None = None


@dataclasses.dataclass(frozen=True)
class Applied:
    """A user's function or formula, of every parameter and then of `needs`."""

    trace: Trace
    needs: tuple[Term, ...]


@dataclasses.dataclass(frozen=True)
class Pick:
    """One of several columns, or one of a function's several results."""

    of: Term
    index: int


@dataclasses.dataclass(frozen=True)
class Joined:
    """Several terms' columns, one after another."""

    parts: tuple[Term, ...]


@dataclasses.dataclass(frozen=True)
class Gradient:
    """The derivatives along some live parameters, which one pass finds together."""

    of: Term
    names: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Slopes:
    """Sensitivities to the parameters `names`, or if `relative` elasticities."""

    of: Term
    names: tuple[str, ...]
    relative: bool = False
    across_steps: bool = True  # if false, the derivative on the flat of a step


@dataclasses.dataclass(frozen=True)
class Searched:
    """The value of the parameter `name` at which `of` is 0, or is greatest."""

    of: Term
    name: str
    within: tuple[Term, Term]
    is_maximum: bool


@dataclasses.dataclass(frozen=True)
class AtSolution:
    """A term, at the place that a search found."""

    of: Term
    search: Searched


Term: TypeAlias = (
    Parameter | Quantity | Applied | Pick | Joined | Gradient | Slopes | Searched | AtSolution
)

GROWTH_RATE = Quantity("growth_rate")


def within(term: Term) -> Iterator[Term]:
    """`term` and all that it is made of."""
    yield term
    match term:
        case Applied(_, parts) | Joined(parts):
            for part in parts:
                yield from within(part)
        case Pick(of) | Gradient(of) | Slopes(of):
            yield from within(of)
        case Searched(of, _, ends):
            yield from within(Joined((of, *ends)))
        case AtSolution(of, search):
            yield from within(Joined((of, search)))
