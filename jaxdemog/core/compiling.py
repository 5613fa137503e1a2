"""`jax.jit`, tuned on a CPU for a program that runs a few times, or for one that runs in bulk."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])

# A single fit takes milliseconds to run and seconds to compile. These nearly halve the seconds.
BRIEF = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
# XLA leaves half of an AVX-512 register unused unless it is asked not to.
WIDE = {"xla_cpu_prefer_vector_width": 512}
# Handing a batch's short sums to the YNN library costs more than they do.
BULK = {"xla_cpu_experimental_ynn_fusion_type": "", **WIDE}
# Where every core runs a call of its own, an operation that is split among them only waits.
SIDE_BY_SIDE = {**BULK, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


@functools.cache
def _is_known(option: str, value: object) -> bool:
    """Another release of XLA has other options."""
    try:
        jax.jit(lambda: 0).lower().compile({option: value})  # type: ignore[dict-item]
    except jax.errors.JaxRuntimeError:
        return False
    return True


def usable(options: Mapping[str, object]) -> dict[str, Any]:
    """Those of the `options` that apply here."""
    on_cpu = jax.default_backend() == "cpu"
    return {key: value for key, value in options.items() if on_cpu and _is_known(key, value)}


def compiled(options: Mapping[str, object], static: int = 0) -> Callable[[F], F]:
    """Compile a function whose first `static` arguments are constants. It cannot be nested."""

    def decorate(function: F) -> F:
        @functools.cache
        def jitted() -> Any:
            return jax.jit(function, static_argnums=range(static), compiler_options=usable(options))

        return cast(F, functools.wraps(function)(lambda *arguments: jitted()(*arguments)))

    return decorate
