"""`infer`: the mode of the joint posterior, and draws from around it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxdemog.analysis.loading import ModelLike, as_model
from jaxdemog.core.compiling import BRIEF, compiled
from jaxdemog.core.errors import InputError, at, one_of, real_number, warn, whole_number
from jaxdemog.core.faults import first_true
from jaxdemog.core.precision import in_float64
from jaxdemog.engine.workers import Progress
from jaxdemog.fitting.integrated.joint import Evaluated, Joint, Traced
from jaxdemog.fitting.integrated.observations import read_observations, years_of
from jaxdemog.fitting.integrated.result import Inference
from jaxdemog.inference import sampler
from jaxdemog.inference.bounds import Bounds
from jaxdemog.inference.estimates import generator, normal_draws
from jaxdemog.inference.frames import best_frame
from jaxdemog.inference.minimise import Minimum, minimise
from jaxdemog.io.tables import ReadOptions
from jaxdemog.models.assumptions import assumptions

MOST_SAMPLES = 100_000
_BLOCK = 100  # vectors evaluated at once
_CANDIDATES, _SEARCHES = 400, 4  # draws from the priors, and how many of the best start a search
_KEPT, _VALUES_KEPT = 2000, 10**7  # draws whose predictions are kept, and numbers in all


@in_float64
def infer(
    model: ModelLike,
    *,
    observations: Mapping[str, Mapping[str, Any]] | None = None,
    log_likelihood: Callable[[Mapping[str, Array]], Any] | None = None,
    method: str = "nuts",
    samples: int = 2000,
    acceptance: float = sampler.ACCEPTANCE,
    seed: int = 0,
    read: ReadOptions | None = None,
    progress: Progress | None = None,
) -> Inference:
    """Fit a life cycle to counts, resightings and other data at once. Its distributions are priors.

    Args:
        model: as for `sweep`.
        observations: data sets by name, in place of the model's ``[observations]`` and with the
            same keys. A DataFrame may stand for a file.
        log_likelihood: a JAX function of `p`, whose sum is added to that of the observations. In
            `p`, yearly values, totals and ``year`` are arrays with one value a year.
        method: "nuts" samples the posterior, and "mode" takes it as normal around its peak.
        samples: the draws kept from each of the four chains.
        acceptance: the share of its steps that the sampler aims to accept. Nearer 1 it takes
            smaller ones, and diverges less.
        seed: the same seed gives the same result.
        read: overrides for the table reader, for all the files.
        progress: called with the sampler's steps done and those in all.
    """
    model, rng = as_model(model), generator(seed)
    one_of("method", method, ("nuts", "mode"))
    samples = whole_number("samples", samples, 100, MOST_SAMPLES)
    if not 0.5 <= real_number("acceptance", acceptance) < 1:
        raise InputError(f"acceptance must be from 0.5 to below 1, not {acceptance:g}.")
    specs = model.observations if observations is None else observations
    with at(model.name):
        if not (log_likelihood is None or callable(log_likelihood)):
            raise InputError("log_likelihood must be a function of p.")
        if not (specs or log_likelihood):
            raise InputError("it has no [observations]. `jaxdemog init songbird` shows some.")
        if not model.sources:
            raise InputError(
                "every parameter is fixed. Give a distribution to each one to estimate."
            )
        sets = read_observations(
            model, specs, model.folder if observations is None else Path(), read
        )
        years = years_of(model, sets, model.population.horizon if log_likelihood else 0)
        joint = Joint(model.with_population(first_year=years[0]), sets, years, log_likelihood)
        evaluate = _evaluator(joint, rng)
        mode: Any = _mode(joint, evaluate, rng)

    count, checks, divergences = sampler.CHAINS * samples, None, 0
    if method == "mode":
        converged = _is_peak(mode, joint)
        free = normal_draws(mode.x, mode.covariance, count, rng)
    else:
        frame, starts = best_frame(
            joint.coordinates.bounds, mode.x, mode.hessian, lambda x: evaluate(x).potential, rng
        )
        chains, divergences = sampler.run_chains(
            joint.traced(joint.potential, (joint.data, frame), mode.x),
            (joint.data, frame),
            list(starts[: sampler.CHAINS]),
            samples,
            rng,
            acceptance=acceptance,
            progress=progress,
        )
        free = frame.free(np.concatenate(chains), np)[0]
    found = evaluate(free)
    if method == "nuts":
        drawn = {name: found.parameters[name] for name in joint.coordinates.names}
        for name, places in joint.noise.items():
            for (step, *stage), place in np.ndenumerate(places):
                own = "".join(f", {model.stages[i]}" for i in stage)
                drawn[f"{name} in {years[step]}{own}"] = free[:, place]
        checks = sampler.checks_of({k: x.reshape(sampler.CHAINS, -1) for k, x in drawn.items()})
        cure = f"Give --acceptance {1 - (1 - acceptance) / 5:g}, or narrower priors."
        converged = sampler.sampled_well(checks, divergences, model.name, cure)
    peak = evaluate(mode.x[None]).parameters if method == "mode" else None
    fit = Inference.of(model, joint, found, peak, converged, checks, divergences, rng)
    return fit._assuming(assumptions(model))


@compiled(BRIEF, static=1)
def _block(function: Traced, data: Any, free: Any, luck: Any) -> Any:
    return lax.map(lambda row: function(data, *row), (free, luck))


def _evaluator(joint: Joint, rng: np.random.Generator) -> Callable[..., Evaluated]:
    """Evaluates many vectors. What is by year or by row is kept for an even sample of them."""
    shape = len(joint.years), len(joint.model.stages)

    def whole(data: Any, free: Array, luck: Array) -> Any:
        found = joint.evaluated(data, free, luck)
        last = {f"{key}.last": x[-1] for key, x in found.numbers.items()}
        return found._replace(parameters=found.parameters | last)

    function = joint.traced(whole, joint.data, np.zeros(joint.size), np.zeros(shape))
    width = sum(aval.size for aval in function.trace.jaxpr.out_avals)

    def evaluate(free: np.ndarray, impossible_too: bool = False) -> Evaluated:
        stride, parts = -(-len(free) // np.clip(_VALUES_KEPT // width, _CANDIDATES, _KEPT)), []
        for start in range(0, len(free), _BLOCK):
            rows = np.arange(start, start + _BLOCK)
            luck = (rng.standard_normal if joint.by_chance else np.zeros)((_BLOCK, *shape))
            found = jax.device_get(_block(function, joint.data, free[rows % len(free)], luck))
            real = rows < len(free)
            kept = real & (rows % stride == 0) & (np.isfinite(found.potential) | impossible_too)
            parts.append([_rows(found[:2], real), _rows(found[2:], kept)])
        every, some = jax.tree.map(lambda *blocks: np.concatenate(blocks), *parts)
        return Evaluated(*every, *some)

    return evaluate


def _rows(arrays: Any, chosen: np.ndarray) -> Any:
    return jax.tree.map(lambda x: x[chosen], arrays)


@compiled(BRIEF, static=1)
def _minimum(potential: Traced, data: Any, start: Any) -> Minimum:
    return minimise(lambda x: potential(data, x), start, tolerance=1e-8)


_released: Any = compiled(BRIEF)(Bounds.release)


def _mode(joint: Joint, evaluate: Any, rng: np.random.Generator) -> Minimum:
    """The best of several searches, from the likeliest of the priors' medians and draws."""
    priors = joint.coordinates.priors
    shares = np.vstack([np.full(len(priors), 0.5), rng.random((_CANDIDATES - 1, len(priors)))])
    drawn = np.column_stack([prior.quantile(u) for prior, u in zip(priors, shares.T, strict=True)])
    candidates = np.zeros((_CANDIDATES, joint.size))
    candidates[:, : len(priors)] = _released(joint.coordinates.bounds, drawn)
    found = evaluate(candidates, impossible_too=True)
    best = [i for i in np.argsort(found.potential)[:_SEARCHES] if np.isfinite(found.potential[i])]
    if not best:
        raise InputError(_why_impossible(joint, found))
    potential = joint.traced(lambda *x: joint.evaluated(*x).potential, joint.data, candidates[0])
    ends = [jax.device_get(_minimum(potential, joint.data, candidates[i])) for i in best]
    ends = [end for end in ends if np.isfinite(end.covariance).all()]
    if not ends:
        raise InputError(
            "the likelihood has no slope at the values tried. Look for a formula that takes the "
            "root, logarithm or power of 0, even in the unused side of a where(...)."
        )
    peak: Minimum = min(ends, key=lambda end: end.value - 1e-4 * end.converged)
    for end in ends:
        apart = (end.x - peak.x) @ peak.hessian @ (end.x - peak.x)
        if end.converged and end.value < peak.value + 3 and apart > 16:
            warn(
                "the posterior has another peak about as high, which the result may leave out. "
                "Give priors that rule out one of them."
            )
    return peak


def _why_impossible(joint: Joint, found: Evaluated) -> str:
    tried = f"at any of {_CANDIDATES} draws from the priors"
    if (step := first_true(~found.possible.any(axis=0))) is not None:
        return (
            f"the life cycle is not possible in {joint.years[step]} {tried}: an entry is negative "
            "or undefined, or a chance is above 1."
        )
    for name, densities in found.log_densities.items():
        faults = np.isinf(densities).all(axis=0)
        if (
            row := first_true(faults if faults.any() else ~np.isfinite(densities).any(axis=0))
        ) is not None:
            return (
                f"[observations.{name}]: {joint.sets[name].describe(row)} is not possible {tried}. "
                "Check it, the formulas, and the initial numbers."
            )
    own = ", and that log_likelihood is finite" if joint.own else ""
    return f"the data are not all possible {tried}. Check that the priors suit the data{own}."


def _is_peak(mode: Minimum, joint: Joint) -> bool:
    if joint.noise:
        warn(
            f"at the mode, the spread of yearly values ({', '.join(joint.noise)}) is overstated, "
            "and the intervals are rough. For a result to report, leave out --method mode."
        )
    if not (found := bool(mode.converged) and not np.any(mode.flat)):
        warn(
            f"{joint.model.name}: the search found no single smooth peak, so the estimates cannot "
            "be trusted. Leave out --method mode, or give narrower priors."
        )
    return found
