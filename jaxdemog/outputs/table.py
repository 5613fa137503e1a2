"""The built-in outputs. Each is one function of one row, whose arguments name what it needs.

An argument is `A`, `U`, `F` or another entry of this table. An entry works in every verb and in
formulas, with derivatives. Those are exact, except that what is simulated has differences.
"""

import dataclasses
import inspect
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxdemog.matrix import ages, damping, descriptors, eigen
from jaxdemog.matrix.arrays import links, product, reachable
from jaxdemog.matrix.status import Status

T = TypeVar("T", bound=Callable[..., Any])

MATRICES = ("A", "U", "F")
# Like the matrices, these come from the block of rows: see solving.py and simulation.py.
SOLVED, SIMULATED = ("steady_state", "stability"), ("fates", "long_run")
STAGE, TRANSITION, COUNT = "stage", "transition", "stage, then total"
LIFE_STAGES = ("fertility", "juvenile_survival", "adult_survival")


@dataclasses.dataclass(frozen=True)
class Output:
    """One entry. Without a `unit` it is only a step towards others, and cannot be asked for."""

    function: Callable[..., Any]
    unit: str | None = None
    axis: str | tuple[str, ...] = ()  # STAGE, TRANSITION, COUNT, or the labels of its columns
    if_infinite: Status = Status.OK
    positive: bool = False  # whether it is always above 0, so that ratios of it make sense

    @property
    def needs(self) -> tuple[str, ...]:
        return tuple(inspect.signature(self.function).parameters)


TABLE: dict[str, Output] = {}


def output(*about: Any, **more: Any) -> Callable[[T], T]:
    """Enter a function in the table under its own name."""

    def enter(function: T) -> T:
        TABLE[function.__name__] = Output(function, *about, **more)
        return function

    return enter


def rests_on(name: str) -> set[str]:
    """`name`, and all that it needs."""
    return {name}.union(*map(rests_on, TABLE[name].needs if name in TABLE else ()))


def of_matrices(names: Iterable[str], **known: Any) -> dict[str, Any]:
    """These entries for one life cycle, given its matrices and whatever else is `known`."""

    def find(name: str) -> Any:
        if name not in known:
            known[name] = TABLE[name].function(*map(find, TABLE[name].needs))
        return known[name]

    return {name: find(name) for name in names}


def _lifetime(function: Callable[..., Any], unit: str = "time steps", axis: Any = ()) -> Output:
    return Output(function, unit, axis, Status.IMMORTAL, positive=True)


TABLE |= {
    "eigenpair": Output(eigen.dominant),
    "growth_rate": Output(lambda eigenpair: eigenpair.value, "per time step", positive=True),
    "stable_stage": Output(lambda eigenpair: eigenpair.right, "share", STAGE),
    "reproductive_value": Output(lambda eigenpair: eigenpair.left, "", STAGE, positive=True),
    "damping_ratio": Output(damping.damping_ratio, "per time step"),
    "net_reproductive_rate": _lifetime(descriptors.net_reproductive_rate, "offspring"),
    "generation_time_log_ratio": _lifetime(lambda U, F: descriptors.generation_time(U, F)),
    "generation_time": _lifetime(lambda generation_time_log_ratio: generation_time_log_ratio),
    "generation_time_cohort": _lifetime(lambda U, F: descriptors.generation_time(U, F, "cohort")),
    "life_expectancy": _lifetime(descriptors.life_expectancy, axis=STAGE),
    "lifespan_variance": Output(
        ages.lifespan_variance, "time steps squared", STAGE, Status.IMMORTAL
    ),
    "maturity": Output(ages.maturity),
    "maturity_probability": Output(lambda maturity: maturity[0][0], "share"),
    "age_at_maturity": Output(lambda maturity: maturity[1][0], "time steps"),
    "equilibrium": Output(lambda steady_state: steady_state, "", COUNT),
    "equilibrium_stability": Output(lambda stability: stability, "per time step"),
    "stochastic_growth_rate": Output(lambda long_run: long_run[0], "per time step", positive=True),
    "extinction_risk": Output(lambda fates: fates.extinction_risk, "chance"),
    "minimum_size": Output(lambda fates: fates.minimum_size, ""),
    "final_size": Output(lambda fates: fates.final_size, ""),
    "recovery_time": Output(lambda fates: fates.recovery_time, "time steps"),
    "impossible_years": Output(lambda fates: fates.impossible_years, "share"),
}


@output("", TRANSITION)
def matrix_sensitivity(stable_stage: Array, reproductive_value: Array) -> Array:
    return jnp.outer(reproductive_value, stable_stage)


@output("", TRANSITION)
def matrix_elasticity(A: Array, growth_rate: Array, matrix_sensitivity: Array) -> Array:
    return matrix_sensitivity * A / growth_rate


@output("time steps", if_infinite=Status.IMMORTAL, positive=True)
def generation_time_parent_age(F: Array, eigenpair: Any) -> Array:
    return descriptors.parent_age(F, eigenpair)


@output("time steps")
def time_to_convergence(damping_ratio: Array) -> Array:
    """The time in which a departure from the stable stage shrinks tenfold (Caswell 2001, 4.7)."""
    return jnp.log(10.0) / jnp.log(damping_ratio)


@output("")
def keyfitz_entropy(U: Array) -> Array:
    """The life that a death cuts short, on average, over a newborn's life expectancy.

    This is the form of de Vries, Bernard & Salguero-Gomez (2023), which is 1 for constant
    mortality.
    """
    N = descriptors.fundamental_matrix(U)
    expectancy, deaths = N.sum(axis=0), (1 - U.sum(axis=0)) * N[:, 0]
    return product(jnp.where(N[:, 0] > 0, expectancy, 0), deaths) / expectancy[0]


@output("per time step")
def demetrius_entropy(
    A: Array, growth_rate: Array, stable_stage: Array, reproductive_value: Array
) -> Array:
    """The variety of the paths that lines of descent take through the stages (Demetrius 1974)."""
    flow = A * stable_stage / growth_rate
    occurs = flow > 0
    # Of the animals now in a stage, the share that came from each other.
    share = jnp.where(occurs, flow, 1) / jnp.where(occurs, stable_stage[:, None], 1)
    return -jnp.sum(reproductive_value[:, None] * flow * jnp.log(share))


def are_adult(fecundity: Array, stays: Array, follows_barren: Array) -> Array:
    """Stages at least half as fecund as any, and an age class at which breeding starts."""
    mostly = 2 * fecundity >= fecundity.max(axis=0)
    return (fecundity > 0) & (mostly | (follows_barren & ~stays))


@output()
def juveniles(U: Array, F: Array) -> Array:
    """The stages that a newborn can be in before it is first an adult."""
    fecundity = F.sum(axis=0)
    young = ~are_adult(fecundity, jnp.diagonal(U) > 0, links(U > 0, fecundity == 0))
    return links(reachable((U > 0) & young[:, None]), young & jnp.any(F > 0, axis=1))


@output("", LIFE_STAGES)
def life_stage_elasticity(
    U: Array, F: Array, growth_rate: Array, matrix_sensitivity: Array, juveniles: Array
) -> Array:
    """The elasticities of growth rate, summed as Heppell, Crowder & Menzel (1999) do."""
    survival = jnp.sum(matrix_sensitivity * U, axis=0)
    parts = matrix_sensitivity * F, survival * juveniles, survival * ~juveniles
    return jnp.stack([part.sum() for part in parts]) / growth_rate
