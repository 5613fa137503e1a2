"""Growth, maturity, natural mortality, crowding and rmax, as differentiable functions of arrays.

Each broadcasts its arguments, works under ``jit``, ``vmap`` and ``grad``, and may be called by
name in a model file. Ages are in years and rates are per year.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType

from jax import Array

from jaxdemog.life_history.crowding import (
    beverton_holt,
    beverton_holt_steepness,
    per_recruit,
    ricker,
    ricker_steepness,
)
from jaxdemog.life_history.curves import (
    gompertz,
    logistic_growth,
    maturity_ogive,
    von_bertalanffy,
    von_bertalanffy_t0,
)
from jaxdemog.life_history.euler_lotka import rmax
from jaxdemog.life_history.mortality import (
    mortality_chen_watanabe,
    mortality_hoenig,
    mortality_jensen_growth,
    mortality_jensen_maturity,
    mortality_lifespan,
    mortality_lorenzen,
    mortality_pauly,
    mortality_peterson_wroblewski,
    mortality_then_age,
    mortality_then_growth,
)

__all__ = [
    "beverton_holt",
    "beverton_holt_steepness",
    "gompertz",
    "logistic_growth",
    "maturity_ogive",
    "mortality_chen_watanabe",
    "mortality_hoenig",
    "mortality_jensen_growth",
    "mortality_jensen_maturity",
    "mortality_lifespan",
    "mortality_lorenzen",
    "mortality_pauly",
    "mortality_peterson_wroblewski",
    "mortality_then_age",
    "mortality_then_growth",
    "per_recruit",
    "ricker",
    "ricker_steepness",
    "rmax",
    "von_bertalanffy",
    "von_bertalanffy_t0",
]

# What a model file may call.
FORMULAS: Mapping[str, Callable[..., Array]] = MappingProxyType(
    {name: globals()[name] for name in __all__}
)
