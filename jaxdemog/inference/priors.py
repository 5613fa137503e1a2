"""Priors: distributions whose arguments may be formulas, as in ``normal(3100 * kappa, 100)``."""

from __future__ import annotations

import dataclasses
import graphlib
import math
import os
import re
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxdemog.core.errors import InputError, at, one_of, suggest
from jaxdemog.io.toml import read_toml
from jaxdemog.models.distributions import POSITIVE, Distribution, TruncatedNormal
from jaxdemog.models.expressions import Expression
from jaxdemog.models.parameter_specs import KINDS

PriorSource: TypeAlias = Mapping[str, str | Distribution] | str | os.PathLike[str]

FORMAT = 1
MOST_PRIORS = 20
FAMILIES = {name: kind for name, kind in KINDS.items() if name != "integer"}
_INFINITE = {"inf": math.inf, "-inf": -math.inf}  # for an open end of a truncated normal
_NUMBER = re.compile(r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.])")


@dataclasses.dataclass(frozen=True)
class Prior:
    """One parameter's prior. If `positive`, the part below 0 is cut off.

    The numbers in its text are taken out into `constants`. Priors that differ only in those are
    equal, and share one compiled sampler.
    """

    name: str
    family: str
    positive: bool
    formulas: tuple[str, ...]
    text: str = dataclasses.field(compare=False)
    constants: dict[str, float] = dataclasses.field(compare=False)
    arguments: tuple[Expression | float, ...] = dataclasses.field(compare=False)

    def distribution(self, values: Mapping[str, Any]) -> Distribution:
        """Given its constants and the parameters that it depends on."""
        return self._with([x if isinstance(x, float) else x(values) for x in self.arguments])

    def _with(self, given: list[Any]) -> Distribution:
        if self.family == "normal" and self.positive:
            return TruncatedNormal._unchecked(*given, 0.0, math.inf)
        return FAMILIES[self.family]._unchecked(*given)

    def sample(self, values: Mapping[str, Any], n: int, rng: np.random.Generator) -> np.ndarray:
        """Draws by NumPy, which has nothing to compile. Impossible arguments are refused."""
        values = {**values, **{key: np.float64(x) for key, x in self.constants.items()}}
        given = [x if isinstance(x, float) else np.asarray(x(values)) for x in self.arguments]
        for label, value in zip(_labels(self.family), given, strict=True):
            if label in POSITIVE and not np.all(np.isfinite(value) & (value > 0)):
                raise InputError(f"its {label} must always be above 0.")
            if not isinstance(value, float) and not np.isfinite(value).all():
                raise InputError(f"its {label} must always be a finite number.")
        low, high = (distribution := self._with(given)).bounds
        if np.any(low >= high):
            raise InputError("its low must be below its high.")
        if self.positive and np.any(low < 0):
            raise InputError(f"{self.name} cannot be negative, so its low must be 0 or more.")
        drawn = distribution.quantile(rng.random(n))
        mode = getattr(distribution, "mode", low)
        if np.isnan(drawn).any() or np.any((mode < low) | (mode > high)):
            raise InputError(
                f"no {self.family}({', '.join(_labels(self.family))}) has these values."
            )
        return drawn


def _labels(family: str) -> list[str]:
    return [field.name for field in dataclasses.fields(FAMILIES[family])]  # type: ignore[arg-type]


def _as_text(given: Any) -> Any:
    for family, kind in FAMILIES.items():
        if isinstance(given, kind):
            return f"{family}({', '.join(repr(getattr(given, x)) for x in _labels(family))})"
    return given


def read_priors(source: PriorSource) -> dict[str, str]:
    """The text of each prior, from a mapping or from the ``[priors]`` section of a TOML file."""
    if isinstance(source, Mapping):
        return {str(name): _as_text(given) for name, given in source.items()}
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"priors must be a mapping or a TOML file, not {source!r:.60}.")
    if not os.path.isfile(os.path.expanduser(source)):
        raise InputError(f"there is no file of priors named {os.fspath(source)!r}.")
    document, _, label = read_toml(source)
    with at(label):
        if document.get("format", FORMAT) != FORMAT:
            raise InputError(f"this release reads format {FORMAT} only. Upgrade jaxdemog.")
        if not isinstance(document.get("priors"), dict):
            raise InputError('write a [priors] section, with lines such as k = "beta(1, 2)".')
        for key in document:
            one_of("section", key, ("format", "priors"))
    return dict(document["priors"])


def parse_priors(
    texts: Mapping[str, str], parameters: Collection[str], signed: Collection[str]
) -> tuple[Prior, ...]:
    """The priors, each after those it depends on. Of `parameters`, only `signed` may be negative.

    Any other name is a hyperparameter, and must be used by some prior.
    """
    if len(texts) > MOST_PRIORS:
        raise InputError(f"at most {MOST_PRIORS} priors can be given.")
    priors = {}
    for name, text in texts.items():
        with at(f"the prior of {name}"):
            positive = name in parameters and name not in signed
            priors[name] = _parse(name, text, list(texts), positive)
    needs = {
        name: sorted(
            {n for part in prior.arguments for n in getattr(part, "names", ())} & {*priors}
        )
        for name, prior in priors.items()
    }
    for name in priors:
        if name not in parameters and not any(name in used for used in needs.values()):
            raise InputError(
                f"{name!r} has a prior, but is no parameter and no other prior uses it. "
                f"Remove it, or correct its name. {suggest(name, parameters)}"
            )
    try:
        return tuple(priors[name] for name in graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = ", ".join(error.args[1][1:])
        raise InputError(f"the priors of {circle} depend on themselves.") from None


def sample_priors(
    priors: tuple[Prior, ...], n: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Joint draws from the priors."""
    values: dict[str, np.ndarray] = {}
    for prior in priors:
        with at(f"the prior of {prior.name}, {prior.text}"):
            values[prior.name] = prior.sample(values, n, rng)
    return values


def _parse(name: str, text: object, known: list[str], positive: bool) -> Prior:
    call = re.fullmatch(r"\s*([A-Za-z][\w -]{0,30})\((.*)\)\s*", str(text), re.DOTALL)
    if not call:
        raise InputError(f"write a distribution, such as normal(880, 200), not {text!r:.60}.")
    spellings = {family.replace("_", ""): family for family in FAMILIES}
    written = re.sub(r"[ _-]", "", call[1]).lower()
    family = spellings.get(written) or one_of("distribution", call[1], FAMILIES)
    parts, labels = _split_arguments(call[2]), _labels(family)
    # Papers write halfCauchy(0, scale), as Stan does.
    if family.startswith("half") and len(parts) == 2 and _is_zero(parts[0]):
        parts = parts[1:]
    if len(parts) != len(labels) or any(re.match(r"\s*\w+\s*=[^=]", part) for part in parts):
        raise InputError(
            f"write {family}({', '.join(labels)}), with the values alone and in that order, "
            f"not {text!r:.60}."
        )
    open_ends = _INFINITE if family == "truncated_normal" else {}
    for part in (part for part in parts if part not in open_ends):
        Expression(part, known)  # so that a refusal quotes what the user wrote
    constants: dict[str, float] = {}

    def named(number: re.Match[str]) -> str:
        key = f"constant__{known.index(name)}_{len(constants)}"
        constants[key] = float(number[0])
        return key

    formulas = tuple(_NUMBER.sub(named, part) for part in parts)
    arguments = tuple(open_ends.get(f) or Expression(f, [*known, *constants]) for f in formulas)
    tidied = f"{family}({', '.join(parts)})"
    return Prior(name, family, positive, formulas, tidied, constants, arguments)


def _is_zero(text: str) -> bool:
    return re.fullmatch(r"0+(\.0*)?", text) is not None


def _split_arguments(text: str) -> list[str]:
    """Split at the commas that are outside brackets."""
    depth, cuts = 0, [-1]
    for position, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if character == "," and not depth:
            cuts.append(position)
    return [
        text[start + 1 : end].strip() for start, end in zip(cuts, [*cuts[1:], None], strict=True)
    ]
