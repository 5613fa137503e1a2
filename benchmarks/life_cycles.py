"""The benchmarks' life cycles, written as a user would write them. Their numbers are invented."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import jaxdemog as jd

Values = Mapping[str, Array]


def three_stages() -> jd.Model:
    """The reef manta's life cycle."""

    def life_cycle(p: Values) -> tuple[Array, Array]:
        young, juvenile, adult = p["young"], p["juvenile"], p["adult"]
        U = jnp.array([[0, 0, 0], [young, juvenile * 7 / 8, 0], [0, juvenile / 8, adult * 30 / 31]])
        return U, jnp.zeros((3, 3)).at[0, 2].set(0.5)

    wide = jd.Uniform(0.5, 1.0)
    return jd.Model(life_cycle, {"young": wide, "juvenile": wide, "adult": jd.Uniform(0.54, 0.95)})


def seven_stages() -> jd.Model:
    """A turtle-like cycle of 15 transitions, with a survival for each stage."""

    def life_cycle(p: Values) -> tuple[Array, Array]:
        survival = jnp.stack([p[f"s{i}"] for i in range(7)])
        moving = jnp.array([1, 0.07, 0.03, 0.08, 0.6, 0.5, 0])
        U = jnp.diag(survival * (1 - moving)) + jnp.diag((survival * moving)[:-1], k=-1)
        return U, jnp.zeros((7, 7)).at[0, 4:].set(p["eggs"] * jnp.array([1.0, 0.03, 0.6]))

    survivals = {f"s{i}": jd.Uniform(0.55, 0.9) for i in range(7)}
    return jd.Model(life_cycle, {**survivals, "eggs": jd.Uniform(60, 140)})


def leslie(ages: int) -> jd.Model:
    """Survival rises with length, and every age from the 13th breeds."""
    age = np.arange(1, ages + 1)

    def life_cycle(p: Values) -> tuple[Array, Array]:
        length = p["l_inf"] - (p["l_inf"] - 0.58) * jnp.exp(-p["k"] * age)
        survival = jax.nn.sigmoid(p["intercept"] + p["slope"] * (length - 7.2) / 1.4)
        U = jnp.diag(survival[:-1], k=-1)
        return U, jnp.zeros((ages, ages)).at[0].set(survival * p["daughters"] * (age >= 13))

    ranges = {
        "l_inf": (12.5, 15),
        "k": (0.05, 0.08),
        "intercept": (0.6, 1.3),
        "slope": (0.2, 0.6),
        "daughters": (75, 225),
    }
    return jd.Model(life_cycle, {name: jd.Uniform(*ends) for name, ends in ranges.items()})


def dense(stages: int) -> jd.Model:
    """Size classes that may grow or shrink to any other."""
    size = np.linspace(0, 1, stages)

    def life_cycle(p: Values) -> tuple[Array, Array]:
        distance = size[:, None] - (0.8 * size[None, :] + p["growth"])
        kernel = jnp.exp(-0.5 * (distance / p["spread"]) ** 2)
        U = kernel / kernel.sum(axis=0) * p["survival"] * (0.5 + 0.5 * size)
        return U, jnp.outer(np.exp(-5 * size) / np.exp(-5 * size).sum(), p["recruits"] * size)

    ranges = {
        "growth": (0.1, 0.2),
        "spread": (0.1, 0.3),
        "survival": (0.7, 0.99),
        "recruits": (0.3, 1.5),
    }
    return jd.Model(life_cycle, {name: jd.Uniform(*ends) for name, ends in ranges.items()})


def size_kernel(points: int) -> jd.Model:
    """An integral projection model of log mass, by the midpoint rule. Every rate is uncertain."""
    width = 2.2 / points
    size = 1.5 + width * (np.arange(points) + 0.5)

    def life_cycle(p: Values) -> tuple[Array, Array]:
        def next_size(of: str) -> Array:
            mean = p[f"{of}_intercept"] + p[f"{of}_slope"] * size
            return width * norm.pdf(size[:, None], mean, p[f"{of}_sd"])

        survival = jax.nn.sigmoid(p["survival_intercept"] + p["survival_slope"] * size)
        breeding = jax.nn.sigmoid(p["breeding_intercept"] + p["breeding_slope"] * size)
        recruits = survival * breeding * jax.nn.sigmoid(p["recruitment"]) / 2
        return next_size("growth") * survival, next_size("offspring") * recruits

    centres = {
        "survival_intercept": -9.0,
        "survival_slope": 3.5,
        "growth_intercept": 1.35,
        "growth_slope": 0.56,
        "growth_sd": 0.08,
        "breeding_intercept": -7.0,
        "breeding_slope": 2.5,
        "recruitment": 2.0,
        "offspring_intercept": 0.35,
        "offspring_slope": 0.7,
        "offspring_sd": 0.15,
    }
    ranges = {name: jd.Uniform(*sorted([0.95 * x, 1.05 * x])) for name, x in centres.items()}
    return jd.Model(life_cycle, ranges)


MODELS = {
    "3 stages": three_stages,
    "7 stages": seven_stages,
    "54 ages": functools.partial(leslie, 54),
    "200 ages": functools.partial(leslie, 200),
    "dense 10": functools.partial(dense, 10),
    "dense 60": functools.partial(dense, 60),
    "100 sizes": functools.partial(size_kernel, 100),
}
