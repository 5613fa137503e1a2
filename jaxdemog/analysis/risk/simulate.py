"""Trajectories under parameter uncertainty, yearly variation and chance, summed as they come.

Each draw of the parameters is followed a few times, with luck of its own. The draws give the
Monte Carlo errors, and the likeness within a draw gives the share that is due to the parameters.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.analysis.loading import ModelLike, as_model
from jaxdemog.analysis.risk.result import Simulation
from jaxdemog.core.compiling import BULK, compiled
from jaxdemog.core.errors import InputError, checked_seed, either, warn, whole_number
from jaxdemog.core.precision import in_float64
from jaxdemog.engine.chunk import power_of_two
from jaxdemog.engine.designs import sample
from jaxdemog.engine.workers import Progress, cores, in_order
from jaxdemog.models.assumptions import assumptions
from jaxdemog.models.model import Model
from jaxdemog.outputs import simulation
from jaxdemog.outputs.blocks import DenseBlock, Form
from jaxdemog.outputs.dynamics import describe_course
from jaxdemog.outputs.requests import Requested
from jaxdemog.outputs.row_function import RowFunction
from jaxdemog.outputs.terms import Quantity

MOST_TRAJECTORIES, MOST_TRAJECTORY_YEARS = 10**8, 10**11
_IN_A_DRAW = 8
_VALUES_AT_ONCE, _VALUES_KEPT = 2**18, 2**22  # the latter for quantiles


def simulate(
    model: ModelLike,
    trajectories: int | None = None,
    *,
    samples: int | None = None,
    initial: float | str | Sequence[float] | Mapping[str, float] | None = None,
    horizon: int | None = None,
    threshold: float | None = None,
    goal: float | None = None,
    counted: str | None = None,
    ceiling: float | Mapping[str, float] | None = None,
    individuals: bool | None = None,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Follow a population into the future many times, and find its risk of falling too low.

    What is given here replaces the model's ``[population]``.

    Args:
        model: as for `sweep`. Parameters that have distributions are drawn from them.
        trajectories, samples: how many futures to follow, by either name: 10,000 by default, and
            rounded up to a multiple of 8.
        initial: one total at the stable stages, numbers by stage, or "equilibrium".
        horizon: how many time steps.
        threshold: the risk is that of ever being below this. By default, of dying out.
        goal: the count that means recovery. By default, twice the first.
        counted: the total or stage that is counted.
        ceiling: the most animals that there is room for, in all or by stage.
        individuals: follow whole animals, each with its own chance fate.
        seed: the same seed gives the same result.
        progress: called with the trajectories done and those in all.

    >>> result = simulate("manta", 4096, initial=500, threshold=50, horizon=30)
    >>> 0.3 < result.extinction_risk.value < 0.7
    True
    """
    keys = "initial", "horizon", "threshold", "goal", "counted", "ceiling", "individuals", "seed"
    given = initial, horizon, threshold, goal, counted, ceiling, individuals, seed
    changes = {key: value for key, value in zip(keys, given, strict=True) if value is not None}
    asked = either(10_000, samples=samples, trajectories=trajectories)
    count = whole_number("trajectories", asked, 4 * _IN_A_DRAW, MOST_TRAJECTORIES)
    return _simulated(as_model(model).with_population(**changes), -(-count // _IN_A_DRAW), progress)


@compiled(BULK, static=1)
def _paths(form: Form, constants: Any, inputs: list[Any], draws: Any) -> Any:
    block = DenseBlock(form, dict(zip(form.varying, inputs, strict=True)), constants, len(draws))
    course: Any = form.course

    def of_draw(parameters: list[Array], start: Array, draw: Array) -> simulation.Paths:
        return simulation.paths(
            course, parameters, start, draw * _IN_A_DRAW + jnp.arange(_IN_A_DRAW)
        )

    start = jnp.where(block.valid, simulation.starting_numbers(block).values, jnp.nan)
    return simulation.over_rows(block, course, of_draw, start, draws)


@in_float64
def _simulated(model: Model, draws: int, progress: Progress | None) -> Simulation:
    years = model.population.horizon + 1
    if draws * _IN_A_DRAW * years > MOST_TRAJECTORY_YEARS:
        raise InputError(
            f"trajectories times years may be at most {MOST_TRAJECTORY_YEARS:,}. Ask for fewer."
        )
    design = sample(draws, seed=checked_seed(model.population.seed))
    extents = design.extents(model) if model.sources else {}
    function = RowFunction(
        model, {"risk": Requested(Quantity("extinction_risk"))}, extents, sparse=False
    )
    size = power_of_two(_VALUES_AT_ONCE / (_IN_A_DRAW * years), 8, 256) * jax.local_device_count()
    columns = design.columns(model, size, "float64") if extents else lambda _: []

    @in_float64
    def one_block(start: int) -> tuple[dict[str, Any], Any]:
        inputs, numbers = [np.asarray(x) for x in columns(start)], np.arange(start, start + size)
        found = jax.device_get(_paths(function.form, function.constants, inputs, numbers))
        known = (numbers < draws) & np.isfinite(found.counts).all(axis=(1, 2))
        found = simulation.Paths(*(x[known & ~np.isnan(found.threshold)] for x in found))
        return _sums(found), found.counts

    sums: dict[str, Any] = {}
    kept, starts = [], range(0, draws, size)
    for start, (more, counts) in zip(starts, in_order(one_block, starts, cores()), strict=True):
        sums = {key: sums.get(key, 0) + value for key, value in more.items()}
        kept += [counts] if start * _IN_A_DRAW * years < _VALUES_KEPT else []
        if progress:
            progress(min(start + size, draws) * _IN_A_DRAW, draws * _IN_A_DRAW)
    _warn_of_faults(model, sums, draws)
    notes = [*model.notes, *describe_course(model)]
    if not extents:
        notes.append("No parameter is uncertain, so this leaves out what is not known of them.")
    paths = np.concatenate(kept).transpose(1, 0, 2).reshape(years, -1)
    found = Simulation.of(model, sums, paths, _IN_A_DRAW, draws, bool(extents), notes)
    return found._assuming(assumptions(model, function.form.life_cycle))


def _sums(found: simulation.Paths) -> dict[str, Any]:
    """For each measure, the sums of each draw's mean and of its square."""
    below = np.minimum.accumulate(found.counts, axis=1) < found.threshold[:, None, None]
    means = {
        "risk": below.mean(axis=2),
        "count": found.counts.mean(axis=2),
        "recovered": found.recovered,
        "minimum": found.lowest.mean(axis=1),
        "impossible": found.impossible.mean(axis=1),
        "threshold": found.threshold,
        "goal": found.goal,
    }
    sums = {key: np.array([x.sum(axis=0), (x**2).sum(axis=0)]) for key, x in means.items()}
    return {"draws": len(below), **sums}


def _warn_of_faults(model: Model, sums: Mapping[str, Any], draws: int) -> None:
    causes = (
        "A yearly distribution or a rate is impossible there, the numbers overflow, or the start "
        "is undefined."
    )
    if sums["draws"] < 2:
        raise InputError(f"no draw of the parameters gives a trajectory. {causes} Try `analyze`.")
    if failed := draws - sums["draws"]:
        warn(f"{failed:,} of {draws:,} draws of the parameters are left out. {causes}")
    if (share := sums["impossible"][0] / sums["draws"]) > 0:
        used = (
            "Chances were held between 0 and 1"
            if model.population.individuals
            else "They were used as they came"
        )
        count = math.ceil(share * sums["draws"] * _IN_A_DRAW * model.population.horizon - 1e-6)
        warn(
            f"{count:,} simulated years ({100 * share:.2g} %) had a negative entry, or a chance "
            f"above 1. {used}. Check the distributions under [years]."
        )
