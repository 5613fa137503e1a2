"""How a model file writes a parameter: a number, or a distribution with a central value."""

import inspect
from typing import Any

from jaxdemog.core.errors import InputError, one_of, real_number, warn
from jaxdemog.models import distributions
from jaxdemog.models.dependence import Dirichlet
from jaxdemog.models.distributions import Distribution

KINDS: dict[str, type[Distribution]] = {
    "uniform": distributions.Uniform,
    "log_uniform": distributions.LogUniform,
    "normal": distributions.Normal,
    "truncated_normal": distributions.TruncatedNormal,
    "lognormal": distributions.LogNormal,
    "beta": distributions.Beta,
    "triangular": distributions.Triangular,
    "gamma": distributions.Gamma,
    "exponential": distributions.Exponential,
    "half_normal": distributions.HalfNormal,
    "half_cauchy": distributions.HalfCauchy,
    "integer": distributions.Integer,
}
_BY_LETTERS = {name.replace("_", ""): name for name in KINDS}


def parameter(spec: Any) -> tuple[float | Distribution, float | None]:
    """The fixed value or distribution that `spec` describes, and any stated central value."""
    if isinstance(spec, str):
        if spec.partition("(")[0].strip().lower() in KINDS:
            raise InputError("write a distribution without quotes, as in { uniform = [0.4, 0.7] }.")
        raise InputError("write a number without quotes. A formula belongs under [derived].")
    if isinstance(spec, list):
        raise InputError("write a range as { uniform = [low, high] }.")
    if not isinstance(spec, dict):
        return real_number("the value", spec), None
    if spec.keys() & {"mean", "sd", "se"}:
        raise InputError(
            "name the distribution: { beta = { mean = m, sd = s } } for a probability, or "
            "{ lognormal = { mean = m, sd = s } } for a positive quantity."
        )
    if spec.keys() & {"min", "max", "low", "high", "range"}:
        raise InputError("write a range as { uniform = [low, high] }.")
    for key, inner in spec.items():
        if isinstance(inner, dict) and key != "value" and inner.keys() & {*KINDS, "value"}:
            raise InputError(f"a name cannot hold a dot. Write _{key} in place of .{key}.")
    value = real_number("value", spec["value"]) if "value" in spec else None
    found = [_distribution(key, arguments) for key, arguments in spec.items() if key != "value"]
    if len(found) == 1:
        return found[0], value
    if found or value is None:
        raise InputError("give a value, one distribution, or both.")
    return value, None


def warn_if_misread(place: str, spec: Any, found: float | Distribution) -> None:
    """``normal = [mean, sd]`` invites the same of beta and lognormal, which mean something else."""
    if not isinstance(spec, dict) or not any(isinstance(item, list) for item in spec.values()):
        return
    if isinstance(found, distributions.Beta) and found.b**2 < found.a * (1 - found.a):
        kind, first, second, names = "beta", found.a, found.b, ("a", "b")
        reading = "shapes, which put most values near 0 or 1"
    elif isinstance(found, distributions.LogNormal) and found.meanlog > found.sdlog:
        kind, first, second, names = "lognormal", found.meanlog, found.sdlog, ("meanlog", "sdlog")
        reading = f"those of the logarithm, so the median is exp({first:g})"
    else:
        return
    warn(
        f"{place}: {kind}'s two numbers are read as {reading}. For an estimate, write "
        f"{kind} = {{ mean = {first:g}, sd = {second:g} }}. To keep this reading without the "
        f"warning, write {{ {names[0]} = {first:g}, {names[1]} = {second:g} }}."
    )


def shares(names: tuple[str, ...], spec: Any) -> Dirichlet:
    """The distribution of shares that sum to 1."""
    if not isinstance(spec, list) or len(spec) != len(names):
        raise InputError('give one concentration for each name: "stay, grow, die" = [12, 5, 3].')
    return Dirichlet(spec)


def _distribution(key: str, arguments: Any) -> Distribution:
    name = _BY_LETTERS.get(key.lower().replace("_", "").replace("-", ""), key)
    kind = KINDS[one_of("distribution", name, [*KINDS, "value"])]
    fields = inspect.signature(kind).parameters
    listed = ", ".join(f for f, about in fields.items() if about.kind is not about.KEYWORD_ONLY)
    usage = InputError(f"write {name} = [{listed}], with points in decimals.")
    if not isinstance(arguments, list | dict):
        raise usage
    if isinstance(arguments, dict):
        for field in arguments:
            one_of(f"argument of {name}", field, fields)
    try:
        return kind(**arguments) if isinstance(arguments, dict) else kind(*arguments)
    except TypeError:
        raise usage from None
