"""A life cycle as arrows between named stages: ``[survival]`` and ``[reproduction]``."""

import functools
from collections.abc import Collection, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.core.errors import InputError, at, one_of, warn
from jaxdemog.models.expressions import Expression
from jaxdemog.models.forms.sections import LifeCycle, Sections
from jaxdemog.models.stages import stage_names

MOST_TRANSITIONS = 10_000

Arrow = tuple[int, int]  # to, from


def read(file: Sections) -> LifeCycle:
    with at(file.label):
        if "stages" not in file.document:
            raise InputError(
                "give stages = [...] above the first section, or an [ages] or [sizes] section."
            )
        stages = stage_names(file.document["stages"])
        count = len(file.entries("survival")) + len(file.entries("reproduction"))
        if not 0 < count <= MOST_TRANSITIONS:
            raise InputError(
                f"[survival] and [reproduction] must hold from 1 to {MOST_TRANSITIONS:,} "
                'transitions, such as "juvenile -> adult" = 0.5.'
            )
    survival, reproduction = (_arrows(file, name, stages) for name in ("survival", "reproduction"))
    if not reproduction:
        warn(f"{file.label} has no [reproduction], so no one is ever born.")
    elif gap := _gap(stages, survival, reproduction):
        warn(f'{file.label}: {gap}. Is an arrow missing, or not written as "from -> to"?')

    def matrix(arrows: dict[Arrow, Expression], values: Mapping[str, Array]) -> Array:
        empty = jnp.zeros((len(stages), len(stages)))
        if not arrows:
            return empty
        rows, columns = np.array(list(arrows)).T
        return empty.at[rows, columns].set(jnp.stack([rate(values) for rate in arrows.values()]))

    return LifeCycle(stages, lambda p: (matrix(survival, p), matrix(reproduction, p)))


def _arrows(file: Sections, section: str, stages: tuple[str, ...]) -> dict[Arrow, Expression]:
    arrows: dict[Arrow, Expression] = {}
    for key, source, place in file.entries(section):
        with at(place):
            ends = [end.strip() for end in key.replace("\N{RIGHTWARDS ARROW}", "->").split("->")]
            if len(ends) != 2:
                raise InputError('write a transition as "from -> to".')
            origin, destination = (stages.index(one_of("stage", end, stages)) for end in ends)
            if (destination, origin) in arrows:
                raise InputError("this transition is given twice.")
            arrows[destination, origin] = file.formula(source)
    return arrows


def _gap(
    stages: tuple[str, ...], survival: Collection[Arrow], reproduction: Collection[Arrow]
) -> str | None:
    """What keeps the arrows from making a life cycle, if anything does."""
    onward: list[set[int]] = [set() for _ in stages]
    for destination, origin in (*survival, *reproduction):
        onward[origin].add(destination)

    @functools.cache
    def reached_from(start: int) -> set[int]:
        reached, fresh = {start}, {start}
        while fresh:
            fresh = set().union(*(onward[stage] for stage in fresh)) - reached
            reached |= fresh
        return reached

    if not any(parent in reached_from(young) for young, parent in reproduction):
        young, parent = (stages[stage] for stage in next(iter(reproduction)))
        return f"no offspring ever breeds, as nothing leads from {young!r} to {parent!r}"
    entered = {to for to, origin in survival if to != origin} | {to for to, _ in reproduction}
    empty = [repr(stage) for i, stage in enumerate(stages) if i not in entered]
    return f"no one ever enters {', '.join(empty[:12])}" if empty else None
