"""The numbers of animals through the years of the data.

Without chance fates they follow from the rates. With them they are integrated out by an extended
Kalman filter, whose noise has the variances of binomial survival and Poisson or Bernoulli births
(Besbeas et al. 2002).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdemog.analysis.as_function import as_function
from jaxdemog.core.errors import InputError
from jaxdemog.fitting.integrated.tables import Measured
from jaxdemog.inference.likelihoods import FAMILIES, blurred
from jaxdemog.matrix.eigen import stable_stage
from jaxdemog.models.model import Model
from jaxdemog.models.population import is_by_stage
from jaxdemog.models.scope import Scope
from jaxdemog.models.years import value_of

_FEW_STAGES = 8
_JITTER = 1e-9  # of a covariance's size, added so that one without full rank can be factored


class Trajectory(NamedTuple):
    """By year. The fields after `possible` are the filter's."""

    numbers: Array  # given the data up to that year
    possible: Array
    log_densities: Any = None  # by data set, each row's given all before it
    covariance: Any = None
    jacobian: Any = None
    following: Any = None  # the next year's mean and covariance, before its data


def _times(a: Array, b: Array) -> Array:
    """``a @ b``. Small ones are sums, which XLA fuses with their neighbours."""
    if len(b) > _FEW_STAGES:
        return a @ b
    return jnp.sum(a * b, axis=-1) if b.ndim == 1 else jnp.sum(a[..., None] * b, axis=-2)


def _remembered(memory: Array, new: Array) -> Array:
    return lax.scan(lambda before, x: (memory * before + x,) * 2, 0 * new[0], new)[1]


def one_number(name: str, value: Array) -> Array:
    if value.ndim:
        raise InputError(f"{name} differs by age, and an observation needs one number.")
    return value


def yearly_values(
    model: Model, p: Mapping[str, Array], noise: Mapping[str, Array], years: int
) -> Any:
    """Each yearly value, with the years first, from independent standard normal `noise`."""
    scope, names = model.unchanging(p), list(model.years)
    memory = jnp.array(
        [y.autocorrelation(scope) if y.autocorrelation else 0.0 for y in model.years.values()]
    )
    usual = fresh = np.linalg.cholesky(model.year_correlation)
    if any(yearly.autocorrelation for yearly in model.years.values()):
        fresh = jnp.linalg.cholesky(model.year_correlation * (1 - jnp.outer(memory, memory)))
    linked = np.linalg.matrix_power(model.year_correlation != 0, len(names))
    found = {}
    for i, (name, yearly) in enumerate(model.years.items()):
        prepared = yearly.prepared(scope, len(model.stages))
        if yearly.kind == "series":
            found[name] = prepared[0][np.minimum(np.arange(years), len(prepared[0]) - 1)]
            continue
        joined = [j for j in range(i + 1) if linked[i, j]]
        z: Any = sum(usual[i, j] * noise[names[j]] for j in joined)
        if fresh is not usual:
            new: Any = sum(fresh[i, j] * noise[names[j]] for j in joined)
            z = _remembered(memory[i], new.at[0].set(z[0]))
        found[name] = value_of(yearly.kind, prepared, z.T, jnp.zeros((), int)).T
    return found


def value_in(model: Model, scope: Scope, numbers: Array | None, name: str) -> Array:
    """A name's value in one year. A stage's name, unless it has another meaning, is its number."""
    if numbers is None or name in (*model.formulas.known, *model.totals, *scope, "year"):
        return one_number(name, scope[name])
    return numbers[model.stages.index(name)]


def _initial(model: Model, p: Mapping[str, Array], given: Array) -> Array:
    if is_by_stage(model.population.initial):
        return given
    if isinstance(model.population.initial, str) and model.population.initial == "equilibrium":
        columns = [f"equilibrium.{stage}" for stage in model.stages]
        varying = {name: p[name] for source in model.sources for name in source.names}
        found = as_function(model, columns)(lax.stop_gradient(varying))

        def change(n: Array) -> Array:
            return model.on_average(p, model.built, n)[0] @ n - n

        # A Newton step from the root has its slopes, and compiles faster than the search would.
        n = jnp.stack([found[column] for column in columns])
        return jnp.maximum(n - jnp.linalg.solve(jax.jacfwd(change)(n), change(n)), 0)
    return given * stable_stage(model.on_average(p, model.built)[0])


def follow(
    model: Model,
    p: Mapping[str, Array],
    yearly: Mapping[str, Array],
    years: range,
    counts: Mapping[str, tuple[Measured, Array]],
) -> Trajectory:
    """Project the population. With chance fates, the `counts` correct it as they come."""
    settings, steps = model.population, np.arange(len(years))
    given, _, _, ceiling = model.population_numbers(settings, model.unchanging(p))

    def rates(now: Any, numbers: Array | None) -> list[Array]:
        return model.built(model.scope({**p, **now[0]}, numbers, now[1]))

    def capped(n: Array) -> Array:
        return jnp.minimum(n, ceiling) if ceiling.ndim else n * jnp.minimum(1, ceiling / n.sum())

    def possible(parts: list[Array]) -> Array:
        fine = functools.reduce(jnp.logical_and, [jnp.all(x >= 0) for x in parts[1:] or parts])
        if settings.individuals:
            fine &= jnp.all(parts[1].sum(axis=0) <= 1 + 1e-6)
            fine &= jnp.all(parts[2] <= 1) | (settings.births == "poisson")
        return fine

    def projected(numbers: Array, year: Any) -> tuple[Array, Trajectory]:
        parts = year[1] or rates(year[0], numbers)
        following = _times(parts[0], numbers)
        found = Trajectory(numbers, possible(parts) if model.feedback else year[2])
        return following if settings.ceiling is None else capped(following), found

    def filtered(state: Any, year: Any) -> tuple[Any, Trajectory]:
        now, densities = year[0], {}
        for name, (data, values) in counts.items():

            def named(n: Array, key: str) -> Array:
                return value_in(model, model.scope({**p, **now[0]}, n, now[1]), n, key)

            update = functools.partial(_corrected, data, values, named)
            state, densities[name] = lax.scan(update, state, year[3][name])
        n, P = state
        A, U, F = parts = year[1] or rates(now, n)
        J = jax.jacfwd(lambda n: _times(rates(now, n)[0], n))(n) if model.feedback else A
        births = F * (1 - F) if settings.births == "bernoulli" else F
        noise = np.eye(len(n)) * _times(U + births, n) - _times(U * n, U.T)
        mean, covariance = _times(A, n), _times(_times(J, P), J.T) + noise
        if settings.ceiling is not None:
            C = jax.jacfwd(capped)(mean)
            mean, covariance, J = capped(mean), C @ covariance @ C.T, C @ J
        following = mean, covariance
        return following, Trajectory(
            n, possible(parts) if model.feedback else year[2], densities, P, J, following
        )

    # Rates that do not depend on the numbers are found for all years at once.
    now = dict(yearly), steps
    parts = None if model.feedback else jax.vmap(lambda now: rates(now, None))(now)
    each_year = now, parts, parts and jax.vmap(possible)(parts)
    start = _initial(model, p, given)
    if not settings.individuals:
        return lax.scan(projected, start, each_year)[1]
    rows = {name: _rows_by_year(data, years) for name, (data, _) in counts.items()}
    found = lax.scan(filtered, (start, jnp.zeros(2 * start.shape)), (*each_year, rows))[1]
    in_order = {
        name: found.log_densities[name][used][np.argsort(row[used])]
        for name, (row, used) in rows.items()
    }
    return found._replace(log_densities=in_order)


def _rows_by_year(data: Measured, years: range) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each year, padded to one length, and which of them are real."""
    listed = [np.flatnonzero(data.years == year) for year in years]
    used = np.arange(max(map(len, listed))) < np.array([len(rows) for rows in listed])[:, None]
    rows = np.zeros(used.shape, int)
    rows[used] = np.concatenate(listed)
    return rows, used


def _corrected(
    data: Measured, values: Array, named: Callable[[Array, str], Array], state: Any, place: Any
) -> tuple[Any, Array]:
    """The mean and covariance of the numbers after one more row, and that row's log density."""
    (row, used), y = place, jnp.asarray(values)[place[0]]

    def moments(n: Array) -> tuple[Array, Array]:
        return FAMILIES[data.family].moments(*data.arguments(functools.partial(named, n), row))

    # A row of padding is given harmless values, and no effect. A branch would be slower.
    n, P = state
    (mean, variance), slopes = jax.value_and_grad(moments, has_aux=True)(jnp.where(used, n, 1))
    shared = jnp.where(used, _times(P, slopes), 0)
    mean, variance = jnp.where(used, mean, 1), jnp.where(used, variance + _times(slopes, shared), 1)
    gain = shared / jnp.where(variance == 0, 1, variance)
    surprise = (jnp.log(y) if data.family == "lognormal" else y) - mean
    corrected = n + gain * surprise
    after = jnp.where(corrected < 0, 0, corrected), P - gain[:, None] * shared
    return after, blurred(data.family, y, mean, variance)


def smoothed(found: Trajectory, noise: Array) -> Array:
    """One draw of all years' numbers given all the data, backwards (Carter & Kohn 1994)."""

    def earlier(later: Array, year: Any) -> tuple[Array, Array]:
        n, P, J, (mean, covariance), z, matters = year
        jitter = _JITTER * (1 + jnp.trace(P) + jnp.trace(covariance)) * np.eye(len(n))
        gain = matters * jnp.linalg.solve(covariance + jitter, J @ P).T
        drawn = n + gain @ (later - mean) + jnp.linalg.cholesky(P - gain @ J @ P + jitter) @ z
        return drawn, drawn

    years = found.numbers, found.covariance, found.jacobian, found.following, noise
    before_last = np.arange(len(noise)) < len(noise) - 1
    return jnp.maximum(lax.scan(earlier, 0 * noise[0], (*years, before_last), reverse=True)[1], 0)
