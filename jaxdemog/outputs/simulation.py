"""Trajectories through good and bad years, for one row of parameters, and what they come to.

As an output, every row lives through the same years and has the same luck. So two rows differ by
their parameters alone, and a parameter that does nothing shows no effect.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxdemog.matrix import sampling
from jaxdemog.matrix.arrays import apart
from jaxdemog.models.model import LUCK
from jaxdemog.models.years import value_of
from jaxdemog.outputs.computed import Computed, Evaluator
from jaxdemog.outputs.dynamics import Course, year_of
from jaxdemog.outputs.terms import Quantity

RELATIVE_STEP = 0.02  # of a parameter, either side, for the slopes of what is simulated
SETTLING_YEARS = 20  # before a growth rate is measured
_SHORT_YEAR = 100  # operations


class Paths(NamedTuple):
    """For one row. Trajectories are on the last axis, after the years where there are such."""

    counts: Array
    lowest: Array
    last: Array
    recovered: Array  # by year, the share that has reached the goal
    impossible: Array  # the share of each one's years in which the matrix was
    threshold: Array
    goal: Array


class Fates(NamedTuple):
    """What a row's trajectories come to."""

    extinction_risk: Array
    minimum_size: Array
    final_size: Array
    recovery_time: Array
    impossible_years: Array


class _Luck:
    """Random numbers, each of which depends on the seed, the trajectory and the year alone."""

    def __init__(self, course: Course, trajectories: Array, prepared: Sequence[Array]) -> None:
        seed = np.array(divmod(course.settings.seed, 2**32), np.uint32)
        self.course, self._key = course, sampling.keys(jnp.asarray(seed), trajectories)
        self._memory, *rest = prepared
        ends = np.cumsum([0, *course.arguments]).tolist()
        self._arguments = [rest[a:b] for a, b in itertools.pairwise(ends)]
        self._usual: Any = np.linalg.cholesky(np.reshape(course.correlation, (len(ends) - 1,) * 2))
        self._fresh: Any = self._usual
        if course.remembers:
            # What is new each year is so correlated that the values keep the correlation asked for.
            kept = 1 - jnp.outer(self._memory, self._memory)
            self._fresh = _cholesky(jnp.array(course.correlation) * kept)

    def uniform(self, step: Array, first: int, count: int | None = None) -> Array:
        """Number `first` of a year, or so many from there on."""
        slots = (
            np.uint32(first)
            if count is None
            else np.arange(first, first + count, dtype=np.uint32)[:, None]
        )
        return sampling.uniform(self._key, step.astype(np.uint32) * np.uint32(429_467) + slots)

    def scores(self, step: Array, before: list[Array] | None) -> list[Array]:
        """The normal score of each yearly value."""
        course, mixing = self.course, self._usual if before is None else self._fresh
        drawn = [
            self.uniform(step, i * course.size, course.size if by_class else None)
            for i, by_class in enumerate(course.by_class)
        ]
        own = [apart(sampling.normal, step, u).astype(float) for u in drawn]
        linked = [[j for j in range(i + 1) if _joined(course, j, i)] for i in range(len(own))]
        new: list[Any] = [sum(mixing[i, j] * own[j] for j in linked[i]) for i in range(len(own))]
        if before is None or not course.remembers:
            return new
        return [self._memory[i] * before[i] + new[i] for i in range(len(own))]

    def values(self, scores: Sequence[Array], step: Array) -> list[Array]:
        """Each yearly value, and for one that differs by age each age's."""
        triples = zip(self.course.kinds, self._arguments, scores, strict=True)
        found = [
            value_of(kind, arguments, z.astype(np.float32), step) for kind, arguments, z in triples
        ]
        return [row for value in found for row in (value if value.ndim == 2 else [value])]


def _joined(course: Course, i: int, j: int) -> bool:
    """Whether a chain of correlations leads from one yearly value to the other."""
    linked = np.array(course.correlation) != 0
    return bool(np.linalg.matrix_power(linked, len(linked))[i, j])


def _cholesky(matrix: Array) -> Array:
    """Without LAPACK. It is NaN if the correlations contradict each other."""
    columns = []
    for i in range(len(matrix)):
        columns.append(
            jnp.where(np.arange(len(matrix)) >= i, matrix[i] / jnp.sqrt(matrix[i, i]), 0)
        )
        matrix = matrix - jnp.outer(columns[-1], columns[-1])
    return jnp.stack(columns, axis=1)


def _chance_fates(
    luck: _Luck, step: Array, numbers: list[Array], U: Sequence[Array], F: Sequence[Array]
) -> list[Array]:
    """Next year's whole animals. Those of a stage try each way out of it in turn."""
    course = luck.course
    survival, births = year_of(course.year).places[2:]
    slot, following = len(course.kinds) * course.size, [jnp.zeros_like(numbers[0])] * course.size

    def draw(sampler: Callable[..., Array], *columns: Sequence[Array]) -> list[Array]:
        nonlocal slot
        u, slot = luck.uniform(step, slot, len(columns[0])), slot + len(columns[0])
        return list(apart(sampler, step, u, *map(jnp.stack, columns)))

    left, unspent = list(numbers), list[Any]([1.0] * course.size)
    waiting = list(zip(survival, U, strict=True))
    while waiting:
        turn = {origin: (to, rate) for (to, origin), rate in reversed(waiting)}
        waiting = [((to, j), rate) for (to, j), rate in waiting if turn[j][0] != to]
        chances = [
            jnp.clip(rate / jnp.maximum(unspent[j], 1e-30), 0, 1) for j, (_, rate) in turn.items()
        ]
        moved = draw(sampling.binomial, [left[j] for j in turn], chances)
        for (j, (to, rate)), count in zip(turn.items(), moved, strict=True):
            following[to], left[j] = following[to] + count, left[j] - count
            unspent[j] = unspent[j] - jnp.maximum(rate, 0)
    if births and course.settings.births == "bernoulli":
        mothers, places = [numbers[j] for _, j in births], [to for to, _ in births]
        born = draw(sampling.binomial, mothers, [jnp.clip(rate, 0, 1) for rate in F])
    else:
        means: dict[int, Any] = {}
        for (to, j), rate in zip(births, F, strict=True):
            means[to] = means.get(to, 0) + jnp.maximum(rate, 0) * numbers[j]
        places, born = list(means), draw(sampling.poisson, list(means.values())) if means else []
    for to, count in zip(places, born, strict=True):
        following[to] = following[to] + count
    return following


def _rounded(numbers: Sequence[Array], luck: Any) -> list[Array]:
    """Whole numbers with the same sum. With uniform `luck`, each is right on average."""
    running, found = numbers[0] * 0 + luck, []
    for count in numbers:
        found.append(jnp.floor(running + count) - jnp.floor(running))
        running = running + count
    return found


def paths(course: Course, parameters: Sequence[Array], start: Array, trajectories: Array) -> Paths:
    """Follow these numbered trajectories from the numbers `start`."""
    settings, year = course.settings, year_of(course.year)
    _, threshold, goal, ceiling, *prepared = course.setup(*parameters)
    luck, ones = _Luck(course, trajectories, prepared), jnp.ones(trajectories.shape)
    initial = _rounded(list(start), 0.5) if settings.individuals else list(start)

    def look(scores: list[Array], numbers: list[Array], step: Array) -> list[list[Array]]:
        return year(parameters, [*luck.values(scores, step), *numbers, step.astype(float)])

    def advance(state: tuple[Any, ...], step: Array) -> tuple[tuple[Any, ...], tuple[Array, Array]]:
        scores, numbers, lowest, highest, faults = state
        scores = scores if course.remembers else luck.scores(step, None)
        (count,), (excess,), *rest = look(scores, numbers, step)
        numbers = _chance_fates(luck, step, numbers, *rest) if settings.individuals else rest[0]
        if settings.ceiling == "by stage":
            most = jnp.floor(ceiling) if settings.individuals else ceiling
            numbers = [jnp.minimum(x, limit) for x, limit in zip(numbers, most, strict=True)]
        elif settings.ceiling:
            room = jnp.floor(ceiling) if settings.individuals else ceiling
            share = jnp.minimum(room / jnp.maximum(sum(numbers), 1e-30), 1)
            numbers = [x * share for x in numbers]
            if settings.individuals:
                numbers = _rounded(numbers, luck.uniform(step, 429_466))
        highest = jnp.maximum(highest, count)
        scores = luck.scores(step + 1, scores) if course.remembers else []
        state = (
            scores,
            numbers,
            jnp.minimum(lowest, count),
            highest,
            faults + (excess > 0) + 0 * excess,
        )
        return state, (count, jnp.mean(highest >= enough))

    first, end = jnp.int32(0), jnp.int32(settings.horizon)
    scores, numbers = luck.scores(first, None), [count * ones for count in initial]
    if settings.goal is None:
        goal = 2 * jnp.mean(look(scores, numbers, first)[0][0])
    enough = jnp.maximum(goal, jnp.finfo(ones.dtype).tiny)  # twice no animals is no recovery
    state = scores if course.remembers else [], numbers, jnp.inf * ones, -jnp.inf * ones, 0 * ones
    steps = jnp.arange(settings.horizon, dtype=np.int32)
    # Two years in a turn save copying the numbers, which is much of a short year's time.
    unroll = 2 if year.work < _SHORT_YEAR and not settings.individuals else 1
    (scores, numbers, lowest, highest, faults), (counts, recovered) = lax.scan(
        advance, state, steps, unroll=unroll
    )
    last = (
        look(scores if course.remembers else luck.scores(end, None), numbers, end)[0][0]
        + 0 * faults
    )
    recovered = jnp.append(recovered, jnp.mean(jnp.maximum(highest, last) >= enough))
    counts, lowest = jnp.concatenate([counts, last[None]]), jnp.minimum(lowest, last)
    return Paths(counts, lowest, last, recovered, faults / settings.horizon, threshold, goal)


def starting_numbers(block: Evaluator) -> Computed:
    """``(stages, rows)``."""
    course: Course = block.form.course
    given = block.each_row(course.setup)[0].T
    if course.settings.initial == "by stage":
        return Computed(given)
    if course.settings.initial == "total":
        shares = block[Quantity("stable_stage")]
        return shares._replace(values=given * jnp.asarray(shares.values))
    steady = block[Quantity("steady_state")]
    return steady._replace(values=steady.values[: course.size])


def over_rows(block: Evaluator, course: Course, function: Callable[..., Any], *more: Array) -> Any:
    """``function(parameters, *more)`` for each row. Its results have the rows first."""
    parameters = list(block.values.values())[: len(course.setup.jaxpr.in_avals)]
    axes = [0 if value.ndim else None for value in parameters], *[-1] * len(more)
    return jax.vmap(function, axes)(parameters, *more)


def _numbered(block: Evaluator, course: Course, parameters: Sequence[Array]) -> Array:
    """A row's trajectories, which are the first unless it is given luck of its own."""
    count, names = course.settings.trajectories, block.form.parameters
    first = parameters[names.index(LUCK)].astype(int) * count if LUCK in names else 0
    return first + jnp.arange(count)


def fates(block: Evaluator) -> Computed:
    course: Course = block.form.course

    def of_row(parameters: list[Array], start: Array) -> Fates:
        found = paths(course, parameters, start, _numbered(block, course, parameters))
        known = jnp.where(jnp.isnan(found.lowest + found.threshold).any(), jnp.nan, 1)
        half = found.recovered >= 0.5
        time = jnp.where(half[-1], jnp.argmax(half), jnp.inf)
        each = found.lowest < found.threshold, found.lowest, found.last, time, found.impossible
        return Fates(*(known * jnp.mean(x, dtype=float) for x in each))

    def simulate(block: Evaluator) -> Fates:
        found: Fates = over_rows(block, course, of_row, starting_numbers(block).values)
        return found

    return starting_numbers(block)._replace(values=_differenced(simulate, block))


def long_run(block: Evaluator) -> Computed:
    """The stochastic growth rate, and the share of years that were impossible.

    Half of the trajectories have the opposite luck of the others, which cancels most of the noise.
    """
    course: Course = block.form.uncrowded
    year, horizon = year_of(course.year), course.settings.horizon

    def of_row(parameters: list[Array]) -> tuple[Array, Array]:
        number = _numbered(block, course, parameters)
        luck, ones = (
            _Luck(course, number // 2, course.setup(*parameters)[4:]),
            jnp.ones(len(number)),
        )

        def advance(state: tuple[Any, ...], step: Array) -> tuple[tuple[Any, ...], None]:
            scores, numbers, growth, faults = state
            since, mirrored = jnp.maximum(step, 0), [z * (1 - 2 * (number % 2)) for z in scores]
            changing = [*luck.values(mirrored, since), *numbers, since.astype(float)]
            _, (excess,), numbers = year(parameters, changing)
            size, counts = sum(numbers[1:], numbers[0]), step >= 0
            numbers = [x / jnp.where(size == 0, 1, size) for x in numbers]
            growth, faults = (
                growth + jnp.where(counts, jnp.log(size), 0),
                faults + counts * (excess > 0),
            )
            return (luck.scores(step + settling + 1, scores), numbers, growth, faults), None

        # A long life cycle takes longer to forget how it started.
        settling = SETTLING_YEARS + 2 * course.size
        numbers = [ones / course.size] * course.size
        state = luck.scores(jnp.int32(0), None), numbers, 0 * ones, 0 * ones
        steps = jnp.arange(-settling, horizon, dtype=np.int32)
        *_, growth, faults = lax.scan(advance, state, steps)[0]
        return jnp.exp(growth.mean() / horizon), faults.mean() / horizon

    def simulate(block: Evaluator) -> Any:
        return over_rows(block, course, lambda p, _: of_row(p), jnp.zeros(block.rows))

    return Computed(_differenced(simulate, block))


def _differenced(simulate: Callable[[Evaluator], Any], block: Evaluator) -> Any:
    """`simulate`, whose slopes are differences between nearby runs that have the same luck.

    A risk moves in steps of one trajectory, and whole animals in steps of one, so a derivative
    would be 0. The last result is the share of impossible years: a side that adds any is left out.
    """
    names = block.form.live

    @jax.custom_jvp
    def run(live: list[Array], constants: Array) -> Any:
        there = block.changed({}, (live, constants))
        return jax.tree.map(lambda x: jnp.where(there.valid, x, jnp.nan), simulate(there))

    def rule(primals: Any, tangents: Any) -> Any:
        (live, constants), here = primals, run(*primals)
        moving = [i for i, change in enumerate(tangents[0]) if not isinstance(change, SymbolicZero)]
        if not moving:
            return here, jax.tree.map(jnp.zeros_like, here)
        central = jnp.stack([constants[block.form.parameters.index(name)] for name in names])
        size = jnp.maximum(jnp.abs(jnp.stack(live)), jnp.abs(central)[:, None])
        width = RELATIVE_STEP * jnp.where(size > 0, size, 0.5)
        moves = np.array([[-1], [1]])[..., None] * np.eye(len(live))[moving]
        sides = lax.map(
            lambda move: run(list(jnp.stack(live) + move[:, None] * width), constants),
            moves.reshape(-1, len(live)),
        )
        sides = jax.tree.map(lambda x: x.reshape(2, len(moving), -1), sides)
        possible = sides[-1] <= here[-1] + 0.01
        changes = jnp.stack([tangents[0][i] for i in moving])

        def change(value: Array, beside: Array) -> Array:
            known = possible & jnp.isfinite(beside)
            below, above = jnp.where(known, beside, value)
            # A size compounds over the years, so its logarithm is the straighter.
            is_size = (below > 1) & (above > 1)
            rise = jnp.where(is_size, value * jnp.log(above / below), above - below)
            return jnp.sum(rise / (known.sum(axis=0) * width[np.array(moving)]) * changes, axis=0)

        return here, jax.tree.map(change, here, sides)

    run.defjvp(rule, symbolic_zeros=True)
    return run(*block.state)
